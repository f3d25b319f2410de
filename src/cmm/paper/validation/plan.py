"""A validation target's jobs, and the files that they make."""

import os
from math import ceil
from pathlib import Path

from cmm.checks.document import load
from cmm.errors import require
from cmm.jobs.plan import RESULTS
from cmm.paper.validation.config import Validation
from cmm.paper.validation.runs import FockRun
from cmm.studies.points import digest, source_digest

# All the code that QuTiP's runs depend on. The engine and the figures are not in it.
FOCK_CODE = ("model/*.py", "studies/validation/fock.py", "studies/validation/runs.py")
_SECONDS_PER_ELEMENT = 2e-7  # of the density matrix, in one step, with a margin of about three


class ValidationPlan:
    """A run's file is named after a hash of its settings and its code, so none is ever stale."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.config = load(Validation, path)
        self.folder = RESULTS / Path(path).stem / "qutip"
        self._code = [source_digest(*FOCK_CODE), require("qutip", "validation").__version__]
        self._studies = self.config.runs()
        self.runs = {
            self._name(run): run
            for ensembles in self._studies.values()
            for runs in ensembles
            for run in runs
        }

    def _name(self, run: FockRun) -> str:
        key = digest([run.model_dump_json(), self._code])[:12]
        return f"{run.stream}-cutoff{run.cutoff}-record{run.records[0]}-{key}"

    def files(self, study: str) -> list[list[str]]:
        """The files of each of a study's ensembles."""
        return [
            [str(self.folder / f"{self._name(run)}.nc") for run in runs]
            for runs in self._studies[study]
        ]

    def minutes(self, name: str) -> int:
        run = self.runs[name]
        steps, modes = len(range(*run.records)) * run.duration / run.step, len(run.model.modes)
        return 2 + ceil(steps * modes * run.cutoff ** (2 * modes) * _SECONDS_PER_ELEMENT / 60)

    def megabytes(self, name: str) -> int:
        """The libraries, and the Liouvillian's few dozen diagonals with the solver's copies."""
        run = self.runs[name]
        return 1000 + ceil(run.cutoff ** (2 * len(run.model.modes)) * 16 * 300 / 1e6)
