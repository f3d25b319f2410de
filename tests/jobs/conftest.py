import pytest
import xarray as xr

from cmm.jobs.config import Config
from cmm.jobs.run import Run


@pytest.fixture
def run_jobs(tmp_path, monkeypatch):
    """Do all of a sweep's jobs in this process, as the workflow would, and give its file."""
    monkeypatch.chdir(tmp_path)

    def run(sweep, **keys):
        plan = Run(Config(sweeps={"s": sweep}, **keys)).plans["s"]
        for stage, jobs in plan.jobs.items():
            for name, output in zip(jobs, plan.files[stage], strict=True):
                plan.run_job(stage, name, output, plan.threads(stage))
        plan.gather()
        return xr.load_dataset(plan.result)

    return run
