"""Figure 1: cmm is given the records that QuTiP simulated, and must return the same moments."""

import warnings
from collections.abc import Iterator, Sequence
from math import isclose
from typing import Annotated, ClassVar, Self

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from pydantic import BeforeValidator, model_validator

import cmm
from cmm.api.filter_record import follow
from cmm.api.variables import Placed, model_dataset
from cmm.checks import POSITIVE, Count, PlacedError, Schema
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.paper.comparisons import Check, Studies, labelled
from cmm.paper.qutip_trajectories import TAIL_LEVELS, FockRun
from cmm.reports.plots.style import COLOURS, panels
from cmm.solvers.trajectories.engine import engine_for

PAPER_WIDTH = 5e-4  # the width of the record's bins in the paper's figure
LEAST_GAIN = 10  # Euler–Maruyama's error must be at least this many times the default's
TIME_UNIT = "in units of 1/(2κ)"
INTEGRATORS = {
    "splitting": ("cmm, default", COLOURS[0], "-"),
    "euler": ("cmm, Euler–Maruyama", COLOURS[1], "--"),
    "euler_without_moyal": ("Euler–Maruyama without the Moyal source", COLOURS[2], ":"),
}
_LONG_NAMES = {
    "integrator": "cmm's integrator",
    "width": "width of the record's bins, which is cmm's step",
    "reference": "conditional expectation in QuTiP, first record",
    "filtered": "conditional expectation in cmm, first record",
    "error": "RMS difference between cmm and QuTiP, over records and times",
    "endpoint_error": "RMS difference between cmm and QuTiP at the last time, over records",
    "gain": "error of Euler-Maruyama over that of the default integrator",
    "slope": "slope of log error against log width, by least squares",
    "reference_change": "RMS change in QuTiP with twice the step and a lower cutoff",
    "tail": "largest population of the highest five Fock levels",
    "largest_tail": "largest population of the highest five Fock levels, over the records",
}

Positive = Annotated[float, BeforeValidator(POSITIVE)]
Several = Annotated[int, BeforeValidator(Count(1))]
Cutoff = Annotated[int, BeforeValidator(Count(TAIL_LEVELS + 1))]


class Agreement(Schema):
    """The settings of QuTiP's runs for one of this figure's models."""

    name: ClassVar[str]
    model: ClassVar[cmm.Model]
    duration: ClassVar[float]
    least_widths: ClassVar[int] = 1

    records: Several
    cutoff: Cutoff
    step: Positive
    coarse_cutoff: Cutoff
    """Each record is run again at this cutoff and twice the step, to show QuTiP's own error."""
    widths: tuple[Positive, ...] = (PAPER_WIDTH,)
    """The widths of the bins that cmm is given, in increasing order."""

    @model_validator(mode="after")
    def _steps_fit(self) -> Self:
        require_increasing("widths", self.widths, self.least_widths)
        if PAPER_WIDTH not in self.widths:
            raise PlacedError(("widths",), f"must hold the paper's, {PAPER_WIDTH:g}")
        _require_divides("step", self.step, self.widths[0])
        _require_divides("widths", 2 * self.widths[0], self.duration)
        for width in self.widths:
            _require_divides("widths", self.widths[0], width)
            _require_divides("widths", width, self.duration)
        return self

    def runs(self, seed: int) -> list[list[FockRun]]:
        """The fine ensemble and the coarse one, with a run for each record."""
        return [
            [
                FockRun(
                    model=self.model,
                    duration=self.duration,
                    cutoff=cutoff,
                    finest=self.step,
                    step=factor * self.step,
                    width=factor * self.widths[0],
                    seed=seed,
                    stream=self.name,
                    records=(record, record + 1),
                )
                for record in range(self.records)
            ]
            for cutoff, factor in ((self.cutoff, 1), (self.coarse_cutoff, 2))
        ]

    def compare(self, ensembles: Sequence[xr.Dataset], _seed: int) -> xr.Dataset:
        return agreement(self.model, self.widths, *ensembles)


class SingleMode(Agreement):
    """Panels a to c. Figure 2a shows how the error in this study grows with the bins' width."""

    name = "single_mode"
    model = cmm.Model(
        modes=(cmm.Mode(kappa=0.5, eta=0.8, alpha="1+1j"),),
        hamiltonian="0.15*Q^3",
        observables={"P": "P", "P²": "P^2", "P³": "P^3"},
    )
    duration = 2.0
    least_widths = 2


class TwoModes(Agreement):
    """Panel d."""

    name = "two_modes"
    model = cmm.Model(
        modes=tuple(cmm.Mode(kappa=0.5, eta=0.8, alpha=a) for a in ("0.8+0.7j", "-0.45+0.65j")),
        hamiltonian="0.1*Q1^2*Q2",
        observables={"Q₁Q₂P₁": "Q1*Q2*P1"},
    )
    duration = 1.5


def _require_divides(key: str, part: float, total: float) -> None:
    if not isclose(total / part, round(total / part)):
        raise PlacedError((key,), f"{part:g} must go into {total:g} a whole number of times")


def require_increasing(key: str, values: Sequence[float], least: int) -> None:
    if len(values) < least or list(values) != sorted(set(values)):
        raise PlacedError((key,), f"must list at least {least} increasing values")


def record_of(fock: xr.Dataset, merged: int = 1) -> cmm.Record:
    """QuTiP's currents as a record, with every `merged` neighbouring bins averaged into one."""
    return cmm.Record(fock.current.coarsen(bin=merged).mean().values, fock.attrs["dt"] * merged)


def _expectations(model: cmm.Model, record: cmm.Record, integrator: str) -> np.ndarray:
    """The observables along a record.

    This calls the engine directly, because one of the integrators leaves out the Moyal term on
    purpose, and `filter_record` does not offer that one.
    """
    system = system_of(model)
    engine = engine_for(system, "current", Request(), integrator)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the record's bins")  # they are wide on purpose
        return follow(system, engine, record, None)[1]["expectation"]


def _rms(differences: np.ndarray) -> np.ndarray:
    """The root mean square over all axes but the last."""
    return np.sqrt(np.mean(differences.reshape(-1, differences.shape[-1]) ** 2, axis=0))


def agreement(
    model: cmm.Model, widths: Sequence[float], fock: xr.Dataset, coarse: xr.Dataset
) -> xr.Dataset:
    """Each integrator's error at each width of the bins, and an estimate of QuTiP's own error."""
    reference = fock.expectation.values
    error, endpoint = np.empty((2, len(INTEGRATORS), len(widths), len(model.observables)))
    variables: dict[str, Placed] = {}
    for k, width in enumerate(widths):
        merged = round(width / fock.attrs["dt"])
        record, theirs = record_of(fock, merged), reference[:, ::merged]
        ours = np.array([_expectations(model, record, name) for name in INTEGRATORS])
        error[:, k] = [_rms(difference) for difference in ours - theirs]
        endpoint[:, k] = [_rms(difference[:, -1]) for difference in ours - theirs]
        if width == PAPER_WIDTH:
            times = fock.time.values[::merged]
            variables["reference"] = ("time", "observable"), theirs[0]
            variables["filtered"] = ("integrator", "time", "observable"), ours[:, 0]
    variables |= {
        "error": (("integrator", "width", "observable"), error),
        "endpoint_error": (("integrator", "width", "observable"), endpoint),
        "gain": (("width", "observable"), error[1] / error[0]),
        "reference_change": (("observable",), _rms(coarse.expectation.values - reference[:, ::2])),
        "tail": (("trajectory",), fock["tail"].max("time")),
        "largest_tail": ((), fock["tail"].max()),
    }
    if len(widths) > 1:
        slopes = [np.polyfit(np.log(widths), np.log(errors), 1)[0] for errors in error]
        variables["slope"] = ("integrator", "observable"), slopes
    coordinates = {"integrator": list(INTEGRATORS), "width": list(widths)}
    data = model_dataset(model, times, variables, coordinates, cutoff=fock.attrs["cutoff"])
    return labelled(data, _LONG_NAMES)


def _moments(studies: Studies) -> Iterator[tuple[str, xr.Dataset]]:
    for study in ("single_mode", "two_modes"):
        for name in studies[study].observable.values:
            yield study, studies[study].sel(observable=name, width=PAPER_WIDTH)


def checks(studies: Studies) -> Iterator[Check]:
    for study, data in _moments(studies):
        name, change = f"⟨{data.observable.item()}⟩", data.reference_change.item()
        default, euler, wrong = data.error.values
        size = np.sqrt((data.reference**2).mean().item())
        yield Check(f"{name}: default's error over the moment's size", default / size, most=1e-3)
        yield Check(f"{name}: QuTiP's own change over its size", change / size, most=1e-3)
        gain = f"{name}: Euler–Maruyama's error over the default's"
        if study == "single_mode":
            yield Check(gain, euler / default, LEAST_GAIN)
        else:
            # No affordable reference of two modes is better than the default integrator, so the
            # ratio measures QuTiP. Only what exceeds QuTiP's own change is held against cmm. That
            # allowance is capped, so that a rough reference cannot hide a poor integrator.
            yield Check(gain, euler / default)
            allowed = euler / LEAST_GAIN + np.minimum(change, euler / 4)
            yield Check(
                f"{name}: default's error over a tenth of Euler–Maruyama's plus QuTiP's change",
                default / allowed,
                most=1,
            )
        if name == "⟨P³⟩":
            growth = wrong / default
            yield Check(f"{name}: error without the Moyal source over the default's", growth, 100)


def draw(studies: Studies) -> Figure:
    """Each moment along the first record, above its difference from QuTiP's."""
    moments = [data for _, data in _moments(studies)]
    figure, axes = panels(2, len(moments), sharex="col")
    figure.set_size_inches(12, 5.4)
    for (above, below), data, letter in zip(axes.T, moments, "abcd", strict=True):
        name = f"⟨{data.observable.item()}⟩"
        above.plot(data.time, data.reference, color="0.75", linewidth=4, label="QuTiP")
        for integrator, (label, colour, line) in INTEGRATORS.items():
            # The Moyal term changes only the third and higher moments of P.
            if integrator != "euler_without_moyal" or name == "⟨P³⟩":
                ours = data.filtered.sel(integrator=integrator)
                above.plot(data.time, ours, line, color=colour, linewidth=1.1, label=label)
                gap = abs(ours - data.reference)[1:].coarsen(time=20, boundary="trim").max()
                below.semilogy(gap.time, gap, line, color=colour, linewidth=1.1)
        above.set(title=f"({letter}) {name}", ylabel=f"{name}, given the record")
        below.set(
            xlabel=f"time, {TIME_UNIT}", ylabel="|cmm − QuTiP|, largest in 20 bins", ylim=(1e-8, 1)
        )
    figure.legend(*axes[0, 2].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure
