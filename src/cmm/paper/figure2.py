"""Figure 2: cmm's error against its step, and QuTiP's error and time against its cutoff."""

from collections.abc import Iterator, Sequence
from functools import partial
from time import process_time
from timeit import repeat
from typing import Self

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import model_validator

import cmm
from cmm.api.variables import Placed, dataset
from cmm.checks import Schema
from cmm.paper.comparisons import Check, Studies, labelled
from cmm.paper.figure1 import INTEGRATORS, TIME_UNIT, Cutoff, Several, record_of, require_increasing
from cmm.paper.qutip_trajectories import FockRun
from cmm.reports.plots.style import COLOURS, panels

# The paper gives only κT = 0.75. κ = 1 gives cutoff errors and tails of the size that it quotes.
TIMING_MODEL = cmm.Model(
    modes=(cmm.Mode(kappa=1, eta=0.8, squeezing_db=4),),
    hamiltonian="0.35*Q^3",
    nullifiers={"N": "P + 0.7875*Q^2"},
)
TIMING_DURATION = 0.75
TIMING_BINS = 3000

# Along one record, the error should grow as Δt for splitting and as √Δt for Euler–Maruyama. A fit
# to a few records is rough, so the least slopes that pass are somewhat below 1 and 1/2.
_LEAST_SLOPES = {"splitting": 0.75, "euler": 0.3}
# Euler–Maruyama's error is a random walk. With fewer records, its slope is mostly chance.
_RECORDS_FOR_EULER = 10
_MOMENTS = {"mean": "nullifier_mean", "variance": "nullifier_variance"}
_LONG_NAMES = {
    "cutoff": "Fock levels in each mode",
    "against": "Fock levels of the run that is compared with",
    "moment": "conditional moment of the nullifier",
    "truncation": "largest difference between QuTiP at two cutoffs",
    "deviation": "largest difference between QuTiP and cmm",
    "tail": "final population of the highest five Fock levels",
    "seconds": "CPU time of one record in QuTiP",
    "median_seconds": "median CPU time of one record in QuTiP",
    "cmm_seconds": "CPU time of one record in cmm",
    "speed_up": "QuTiP's CPU time over cmm's",
}


class CutoffScan(Schema):
    """QuTiP's runs of TIMING_MODEL at several cutoffs, all with the same noise."""

    records: Several
    cutoffs: tuple[Cutoff, ...]
    steps_per_bin: Several

    @model_validator(mode="after")
    def _cutoffs_rise(self) -> Self:
        require_increasing("cutoffs", self.cutoffs, 2)
        return self

    def runs(self, seed: int) -> list[list[FockRun]]:
        width = TIMING_DURATION / TIMING_BINS
        run = partial(
            FockRun,
            model=TIMING_MODEL,
            duration=TIMING_DURATION,
            finest=width / self.steps_per_bin,
            step=width / self.steps_per_bin,
            width=width,
            seed=seed,
            stream="timing",
            records=(0, self.records),
        )
        return [[run(cutoff=cutoff)] for cutoff in self.cutoffs]

    def compare(self, ensembles: Sequence[xr.Dataset], _seed: int) -> xr.Dataset:
        """For each cutoff: its difference from the others and from cmm, and how long it took."""

        def largest(one: xr.Dataset, other: xr.Dataset) -> list[float]:
            return [np.abs(one[key].values - other[key].values).max() for key in _MOMENTS.values()]

        filtered = [cmm.filter_record(TIMING_MODEL, record_of(fock)) for fock in ensembles]
        first = record_of(ensembles[-1].isel(trajectory=[0]))
        one_record = partial(cmm.filter_record, TIMING_MODEL, first)
        ours = np.median(repeat(one_record, timer=process_time, number=10)) / 10
        theirs = np.array([fock.seconds for fock in ensembles])
        pairs = [[largest(one, other) for other in ensembles] for one in ensembles]
        variables: dict[str, Placed] = {
            "truncation": (("cutoff", "against", "moment"), pairs),
            "deviation": (("cutoff", "moment"), list(map(largest, ensembles, filtered))),
            "tail": (("cutoff",), [fock["tail"][:, -1].max() for fock in ensembles]),
            "seconds": (("cutoff", "trajectory"), theirs),
            "median_seconds": (("cutoff",), np.median(theirs, axis=1)),
            "cmm_seconds": ((), ours),
            "speed_up": (("cutoff",), np.median(theirs, axis=1) / ours),
        }
        cutoffs = list(self.cutoffs)
        coordinates = {"cutoff": cutoffs, "against": cutoffs, "moment": list(_MOMENTS)}
        data = dataset(variables, coordinates, model=filtered[0].attrs["model"])
        return labelled(data, _LONG_NAMES)


def checks(studies: Studies) -> Iterator[Check]:
    single = studies["single_mode"]
    for integrator, least in _LEAST_SLOPES.items():
        if integrator == "splitting" or single.sizes["trajectory"] >= _RECORDS_FOR_EULER:
            slope = single.slope.sel(integrator=integrator).min(skipna=False).item()
            yield Check(f"Least slope of error against step, {integrator}", slope, least)
    variance = studies["cutoff_scan"].deviation.sel(moment="variance").values
    fall = variance[0] / variance[-1]
    yield Check("Nullifier variance: QuTiP's approach to cmm over the cutoffs", fall, 10)


def draw(studies: Studies) -> Figure:
    single, scan = studies["single_mode"], studies["cutoff_scan"]
    figure, axes = panels(2, 3)
    for panel, name in zip(axes[0], single.observable.values, strict=True):
        _refinement(panel, single.sel(observable=name))
    for panel, moment in zip(axes[1, :2], scan.moment.values, strict=True):
        _truncation(panel, scan.sel(moment=moment), scan.cutoff.values[-1])
    _seconds(axes[1, 2], scan)
    for panel in axes[1]:
        panel.set(xlabel="Fock cutoff", xticks=scan.cutoff.values, yscale="log")
    return figure


def _refinement(axes: Axes, data: xr.Dataset) -> None:
    for integrator, marker in (("euler", "s"), ("splitting", "o")):
        (label, colour, line), one = INTEGRATORS[integrator], data.sel(integrator=integrator)
        power = one.width ** one.slope.item()
        fit = power * np.exp(np.log(one.error / power).mean())
        axes.loglog(one.width, fit, line, color=colour, linewidth=1)
        label = f"{label}: slope {one.slope.item():.2f}"
        axes.plot(one.width, one.error, marker, color=colour, markersize=4, label=label)
    change = data.reference_change.item()
    axes.axhline(change, color="0.35", linestyle=":", label="change in QuTiP when made coarser")
    axes.set(
        title=f"(a) ⟨{data.observable.item()}⟩, {data.sizes['trajectory']} records",
        xlabel=f"step, {TIME_UNIT}",
        ylabel="RMS difference from QuTiP",
        ylim=(None, 40 * data.error.sel(integrator="euler").max().item()),
    )
    axes.set_xticks(data.width, [f"{width:g}" for width in data.width.values])
    axes.set_xticks([], minor=True)
    axes.legend(loc="upper left")


def _truncation(axes: Axes, data: xr.Dataset, highest: int) -> None:
    axes.plot(data.cutoff, data.deviation, "o-", label="from cmm")
    axes.plot(
        data.cutoff[:-1],
        data.truncation[:-1, -1],
        "s--",
        mfc="none",
        label=f"from cutoff {highest}",
    )
    axes.plot(data.cutoff, data["tail"], "^:", label="final population of the top 5 levels")
    axes.set(
        title=f"(b) QuTiP's nullifier {data.moment.item()}",
        ylabel="largest difference, or population",
        ylim=(data["tail"].min().item() / 300, 3 * data.deviation.max().item()),
    )
    axes.legend(loc="lower left")


def _seconds(axes: Axes, data: xr.Dataset) -> None:
    low, median, high = data.seconds.quantile([0.25, 0.5, 0.75], "trajectory").values
    spread = [median - low, high - median]
    label = "QuTiP: median and quartiles"
    axes.errorbar(data.cutoff, median, spread, fmt="s-", color="0.35", markersize=4, label=label)
    axes.axhline(data.cmm_seconds.item(), color=COLOURS[0], label="cmm, which has no cutoff")
    axes.set(title="(c) One record of 3000 bins", ylabel="CPU time (s)")
    axes.legend(loc="center right")
