"""A validation target's config, and the jobs in Fock space that it asks for."""

import os
from collections.abc import Sequence
from math import ceil
from pathlib import Path
from typing import Annotated

import pandas as pd
import xarray as xr
from pydantic import BeforeValidator

from cmm.checks import SEED, Schema
from cmm.checks.document import load
from cmm.errors import require
from cmm.jobs.staleness import RESULTS, code_digest
from cmm.paper import figure1, figure2, imperfections
from cmm.paper.comparisons import Studies, check_table
from cmm.paper.coupled import CoupledRuns
from cmm.paper.qutip_trajectories import FockRun
from cmm.runtime.digests import digest

Run = FockRun | CoupledRuns

# The code that a run in Fock space depends on. The engine and the figures are not in it, so a
# change to those does not repeat these slow runs.
_CODE = {
    FockRun: ("model/*.py", "paper/qutip_trajectories.py"),
    CoupledRuns: ("model/*.py", "paper/qutip_trajectories.py", "paper/coupled.py"),
}
# The time to update one element of a density matrix. It is about three times what was measured.
_SECONDS_PER_UPDATE = 2e-7


class Validation(Schema):
    """A validation's config: a seed, and each study's settings under the name of its file."""

    seed: Annotated[int, BeforeValidator(SEED)]
    single_mode: figure1.SingleMode
    two_modes: figure1.TwoModes
    cutoff_scan: figure2.CutoffScan
    imperfections: imperfections.ImperfectionCases

    def runs(self, study: str) -> Sequence[Sequence[Run]]:
        """The runs in Fock space that a study needs, in one group for each dataset it compares."""
        return getattr(self, study).runs(self.seed)

    def compare(self, study: str, solved: Sequence[xr.Dataset]) -> xr.Dataset:
        """A study's result, from the results of its runs in their order."""
        waiting = iter(solved)
        parts = [[next(waiting) for _ in runs] for runs in self.runs(study)]
        references = [xr.concat(part, "trajectory") if part[1:] else part[0] for part in parts]
        data = getattr(self, study).compare(references, self.seed)
        return data.assign_attrs(
            config=self.model_dump_json(), qutip_version=solved[0].attrs["qutip_version"]
        )


def all_checks(studies: Studies) -> pd.DataFrame:
    modules = figure1, figure2, imperfections
    return check_table(check for module in modules for check in module.checks(studies))


class ValidationPlan:
    """The runs in Fock space that a validation needs, and their files.

    A file is named after a hash of its run's settings and code, so it can never be out of date.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.config = load(Validation, path)
        self.runs: dict[str, Run] = {}
        self.files: dict[str, list[str]] = {}
        folder, version = (
            RESULTS / Path(path).stem / "qutip",
            require("qutip", "validation").__version__,
        )
        for study in (name for name in Validation.model_fields if name != "seed"):
            for run in (run for runs in self.config.runs(study) for run in runs):
                code = code_digest(*_CODE[type(run)], wording=False)
                name = f"{run.label}-{digest([run.model_dump_json(), code, version])[:12]}"
                self.runs[name] = run
                self.files.setdefault(study, []).append(str(folder / f"{name}.nc"))

    def words(self, name: str) -> list[str]:
        """A run's settings, as the arguments of `paper_jobs.reference`."""
        run = self.runs[name]
        return [
            f"{type(run).__module__}:{type(run).__name__}",
            run.model_dump_json(exclude_defaults=True),
        ]

    def minutes(self, name: str) -> int:
        run = self.runs[name]
        return 2 + ceil(run.updates * run.elements * _SECONDS_PER_UPDATE / 60)

    def megabytes(self, name: str) -> int:
        """The memory to ask for: the libraries, and a few hundred copies of the density matrix."""
        return 1000 + ceil(self.runs[name].elements * 16 * 400 / 1e6)
