"""The validation's config, and the QuTiP runs that it asks for."""

import os
from functools import partial
from math import isclose
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from cmm.model.document import Document
from cmm.model.schema import POSITIVE, PlacedError, Schema, whole
from cmm.studies.validation import setups
from cmm.studies.validation.fock import TAIL_LEVELS
from cmm.studies.validation.runs import FockRun
from cmm.studies.validation.setups import PAPER_WIDTH, Setup

_STORED_PER_JOB = 500

Step = Annotated[float, BeforeValidator(POSITIVE)]
Count = Annotated[int, BeforeValidator(partial(whole, least=1))]
Cutoff = Annotated[int, BeforeValidator(partial(whole, least=TAIL_LEVELS + 1))]


class Agreement(Schema):
    """Records that QuTiP simulates and cmm filters."""

    records: Count
    cutoff: Cutoff
    step: Step
    coarse_cutoff: Cutoff
    """Each record is run again at this cutoff and twice the step, to show QuTiP's own error."""
    widths: tuple[Step, ...] = (PAPER_WIDTH,)
    """The bins that cmm is given, in increasing order."""


class CutoffScan(Schema):
    records: Count
    cutoffs: tuple[Cutoff, ...]
    step: Step


class Dephased(Schema):
    records: Annotated[int, BeforeValidator(partial(whole, least=30))]
    """For each kind of frequency noise."""
    cutoff: Cutoff
    steps: Count


class Validation(Schema):
    seed: Annotated[int, BeforeValidator(whole)]
    single_mode: Agreement
    two_modes: Agreement
    cutoff_scan: CutoffScan
    dephasing: Dephased

    @model_validator(mode="after")
    def _fits_the_setups(self) -> Self:
        for name, setup in (("single_mode", setups.SINGLE_MODE), ("two_modes", setups.TWO_MODES)):
            keys, least = getattr(self, name), 2 if name == "single_mode" else 1
            _increasing((name, "widths"), keys.widths, least)
            if PAPER_WIDTH not in keys.widths:
                raise PlacedError((name, "widths"), f"must hold the paper's, {PAPER_WIDTH:g}")
            _divides((name, "step"), keys.step, keys.widths[0])
            _divides((name, "widths"), 2 * keys.widths[0], setup.duration)
            for width in keys.widths:
                _divides((name, "widths"), keys.widths[0], width)
                _divides((name, "widths"), width, setup.duration)
        _increasing(("cutoff_scan", "cutoffs"), self.cutoff_scan.cutoffs, 2)
        _divides(("cutoff_scan", "step"), self.cutoff_scan.step, PAPER_WIDTH)
        return self

    def runs(self) -> dict[str, list[list[FockRun]]]:
        """For each study, its ensembles, each as the runs that make it up."""
        scan, stored = self.cutoff_scan, self.dephasing
        step = setups.STORAGE.duration / stored.steps
        return {
            "single_mode": self._agreement("single_mode", setups.SINGLE_MODE),
            "two_modes": self._agreement("two_modes", setups.TWO_MODES),
            "cutoff_scan": [
                self._ensemble("timing", setups.TIMING, scan, scan.records, cutoff=cutoff)
                for cutoff in scan.cutoffs
            ],
            "dephasing": [
                self._ensemble(
                    noise,
                    setups.STORAGE,
                    stored,
                    _STORED_PER_JOB,
                    **dict.fromkeys(("finest", "step", "width"), step) | strength,
                )
                for noise, strength in setups.NOISES.items()
            ],
        }

    def _agreement(self, name: str, setup: Setup) -> list[list[FockRun]]:
        keys = getattr(self, name)
        fine = {"width": keys.widths[0]}
        coarse = {"cutoff": keys.coarse_cutoff, "step": 2 * keys.step, "width": 2 * keys.widths[0]}
        return [self._ensemble(name, setup, keys, 1, **changes) for changes in (fine, coarse)]

    def _ensemble(
        self, stream: str, setup: Setup, keys: Any, per_job: int, **changes: Any
    ) -> list[FockRun]:
        given = {name: value for name, value in keys if name in ("cutoff", "step")}
        shared = {"seed": self.seed, "stream": stream, "width": PAPER_WIDTH, **setup._asdict()}
        shared |= given | {"finest": given.get("step")} | changes
        return [
            FockRun(**shared, records=(first, min(first + per_job, keys.records)))
            for first in range(0, keys.records, per_job)
        ]


def load_validation(path: str | os.PathLike[str]) -> Validation:
    document = Document(path)
    with document.located():
        return Validation(**document.data)


def _divides(place: tuple[str, str], part: float, total: float) -> None:
    if not isclose(total / part, round(total / part)):
        raise PlacedError(place, f"{part:g} must go into {total:g} a whole number of times")


def _increasing(place: tuple[str, str], values: tuple[float, ...], least: int) -> None:
    if len(values) < least or list(values) != sorted(set(values)):
        raise PlacedError(place, f"must list at least {least} increasing values")
