from pathlib import Path

import pytest
import xarray as xr

from cmm.jobs import study_jobs
from cmm.jobs.config import Config
from cmm.jobs.run import Run


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run_jobs(monkeypatch):
    """Do all of a sweep's jobs in this process, as the workflow would, and give its file."""

    def run(sweep, generations=None, stages=("ensemble", "bootstrap", "exact"), **keys):
        run = Run(Config(sweeps={"s": sweep}, **keys), generations)
        monkeypatch.setenv("CMM_RUN", str(run.snapshot()))
        plan = run.plans["s"]
        for stage in stages:
            for marker in plan.markers[stage]:
                study_jobs.points("CMM_RUN", "s", stage, Path(marker), plan.threads(stage))
        study_jobs.gather("CMM_RUN", "s", Path(plan.result))
        return xr.load_dataset(plan.result)

    return run
