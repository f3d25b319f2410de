"""The validation's config, and the QuTiP runs that it asks for."""

from functools import partial
from math import isclose
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, model_validator

from cmm.checks.schema import POSITIVE, PlacedError, Schema, counted
from cmm.paper.validation import setups
from cmm.paper.validation.fock import TAIL_LEVELS
from cmm.paper.validation.runs import FockRun
from cmm.paper.validation.setups import PAPER_WIDTH, Setup

_STORED_PER_JOB = 500

Positive = Annotated[float, BeforeValidator(POSITIVE)]
Count = Annotated[int, counted(1)]
Cutoff = Annotated[int, counted(TAIL_LEVELS + 1)]


class Agreement(Schema):
    """Records that QuTiP simulates and cmm filters."""

    records: Count
    cutoff: Cutoff
    step: Positive
    coarse_cutoff: Cutoff
    """Each record is run again at this cutoff and twice the step, to show QuTiP's own error."""
    widths: tuple[Positive, ...] = (PAPER_WIDTH,)
    """The bins that cmm is given, in increasing order."""


class CutoffScan(Schema):
    """The same noise at each cutoff, on the timing workload."""

    kappa: Positive
    """With κT fixed, a lower κ leaves the gate on for longer, and so needs a higher cutoff."""
    records: Count
    cutoffs: tuple[Cutoff, ...]
    steps_per_bin: Count


class Dephased(Schema):
    """Ensembles of the stored state under frequency noise."""

    records: Annotated[int, counted(30)]
    """For each kind of frequency noise."""
    cutoff: Cutoff
    steps: Count


class Validation(Schema):
    seed: Annotated[int, counted(0)]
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
        return self

    def runs(self) -> dict[str, list[list[FockRun]]]:
        """For each study, its ensembles, each as the runs that make it up."""
        return {
            "single_mode": self._agreement("single_mode", setups.SINGLE_MODE, self.single_mode),
            "two_modes": self._agreement("two_modes", setups.TWO_MODES, self.two_modes),
            "cutoff_scan": self._cutoff_scan(self.cutoff_scan),
            "dephasing": self._dephasing(self.dephasing),
        }

    def _agreement(self, name: str, setup: Setup, keys: Agreement) -> list[list[FockRun]]:
        ensemble = partial(self._ensemble, name, setup, keys.records, per_job=1, finest=keys.step)
        return [
            ensemble(cutoff=cutoff, step=factor * keys.step, width=factor * keys.widths[0])
            for cutoff, factor in ((keys.cutoff, 1), (keys.coarse_cutoff, 2))
        ]

    def _cutoff_scan(self, keys: CutoffScan) -> list[list[FockRun]]:
        setup = setups.timing(keys.kappa)
        width = setup.duration / setups.TIMING_BINS
        step = width / keys.steps_per_bin
        ensemble = partial(self._ensemble, "timing", setup, keys.records, per_job=keys.records)
        return [ensemble(cutoff=n, finest=step, step=step, width=width) for n in keys.cutoffs]

    def _dephasing(self, keys: Dephased) -> list[list[FockRun]]:
        step = setups.STORAGE.duration / keys.steps
        shared = {"cutoff": keys.cutoff, "finest": step, "step": step, "width": step}
        return [
            self._ensemble(noise, setups.STORAGE, keys.records, _STORED_PER_JOB, **shared, **rate)
            for noise, rate in setups.NOISES.items()
        ]

    def _ensemble(
        self, stream: str, setup: Setup, records: int, per_job: int, **keys: Any
    ) -> list[FockRun]:
        keys |= {"seed": self.seed, "stream": stream, **setup._asdict()}
        return [
            FockRun(**keys, records=(first, min(first + per_job, records)))
            for first in range(0, records, per_job)
        ]


def _divides(place: tuple[str, str], part: float, total: float) -> None:
    if not isclose(total / part, round(total / part)):
        raise PlacedError(place, f"{part:g} must go into {total:g} a whole number of times")


def _increasing(place: tuple[str, str], values: tuple[float, ...], least: int) -> None:
    if len(values) < least or list(values) != sorted(set(values)):
        raise PlacedError(place, f"must list at least {least} increasing values")
