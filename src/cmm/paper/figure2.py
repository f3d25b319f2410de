"""cmm against QuTiP: the paper's Figures 1 and 2, and the witness under frequency noise."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.plots.style import COLOURS, IGNORED, RECENTRED, mark_bound, panels, styled

Studies = Mapping[str, xr.Dataset]

_INTEGRATORS = {
    "splitting": ("cmm, default", COLOURS[0], "-"),
    "euler": ("cmm, Euler–Maruyama", COLOURS[1], "--"),
    "euler_without_moyal": ("Euler–Maruyama without the Moyal source", COLOURS[2], ":"),
}
_TIME_UNIT = "in units of 1/(2κ)"


@styled()
def trajectories(studies: Studies) -> Figure:
    """Each moment along the first record, above its difference from QuTiP's."""
    moments = [
        studies[study].sel(observable=name)
        for study in ("single_mode", "two_modes")
        for name in studies[study].observable.values
    ]
    figure, axes = panels(2, len(moments), sharex="col")
    figure.set_size_inches(12, 5.4)
    for (above, below), data, letter in zip(axes.T, moments, "abcd", strict=True):
        name = f"⟨{data.observable.item()}⟩"
        above.plot(data.time, data.reference, color="0.75", linewidth=4, label="QuTiP")
        for integrator, (label, colour, line) in _INTEGRATORS.items():
            # The source first enters at the third order of momenta.
            if integrator != "euler_without_moyal" or name == "⟨P³⟩":
                ours = data.filtered.sel(integrator=integrator)
                above.plot(data.time, ours, line, color=colour, linewidth=1.1, label=label)
                gap = abs(ours - data.reference)[1:].coarsen(time=20, boundary="trim").max()
                below.semilogy(gap.time, gap, line, color=colour, linewidth=1.1)
        above.set(title=f"({letter}) {name}", ylabel=f"{name}, given the record")
        below.set(
            xlabel=f"time, {_TIME_UNIT}", ylabel="|cmm − QuTiP|, largest in 20 bins", ylim=(1e-8, 1)
        )
    figure.legend(*axes[0, 2].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


@styled()
def convergence(studies: Studies) -> Figure:
    single, scan = studies["single_mode"], studies["cutoff_scan"]
    figure, axes = panels(2, 3)
    for panel, name in zip(axes[0], single.observable.values, strict=True):
        _refinement(panel, single.sel(observable=name))
    for panel, moment in zip(axes[1, :2], scan.moment.values, strict=True):
        _truncation(panel, scan.sel(moment=moment), scan.cutoff.values[-1])
    _times(axes[1, 2], scan)
    for panel in axes[1]:
        panel.set(xlabel="Fock cutoff", xticks=scan.cutoff.values, yscale="log")
    return figure


def _refinement(axes: Axes, data: xr.Dataset) -> None:
    for integrator, marker in (("euler", "s"), ("splitting", "o")):
        (label, colour, line), one = _INTEGRATORS[integrator], data.sel(integrator=integrator)
        power = one.width ** one.slope.item()
        fit = power * np.exp(np.log(one.error / power).mean())
        axes.loglog(one.width, fit, line, color=colour, linewidth=1)
        label = f"{label}: slope {one.slope.item():.2f}"
        axes.plot(one.width, one.error, marker, color=colour, markersize=4, label=label)
    change = data.reference_change.item()
    axes.axhline(change, color="0.35", linestyle=":", label="change in QuTiP when made coarser")
    axes.set(
        title=f"(a) ⟨{data.observable.item()}⟩, {data.sizes['trajectory']} records",
        xlabel=f"step, {_TIME_UNIT}",
        ylabel="RMS difference from QuTiP",
        ylim=(None, 40 * data.error.sel(integrator="euler").max().item()),
    )
    axes.set_xticks(data.width, [f"{width:g}" for width in data.width.values])
    axes.set_xticks([], minor=True)
    axes.legend(loc="upper left")


def _truncation(axes: Axes, data: xr.Dataset, highest: int) -> None:
    axes.plot(data.cutoff, data.deviation, "o-", label="from cmm")
    axes.plot(
        data.cutoff[:-1], data.truncation[:-1], "s--", mfc="none", label=f"from cutoff {highest}"
    )
    axes.plot(data.cutoff, data["tail"], "^:", label="final population of the top 5 levels")
    axes.set(
        title=f"(b) QuTiP's nullifier {data.moment.item()}",
        ylabel="largest difference, or population",
        ylim=(data["tail"].min().item() / 300, 3 * data.deviation.max().item()),
    )
    axes.legend(loc="lower left")


def _times(axes: Axes, data: xr.Dataset) -> None:
    low, median, high = data.seconds.quantile([0.25, 0.5, 0.75], "trajectory").values
    spread = [median - low, high - median]
    label = "QuTiP: median and quartiles"
    axes.errorbar(data.cutoff, median, spread, fmt="s-", color="0.35", markersize=4, label=label)
    axes.axhline(data.cmm_seconds.item(), color=COLOURS[0], label="cmm, which has no cutoff")
    axes.set(title="(c) One record of 3000 bins", ylabel="CPU time (s)")
    axes.legend(loc="center right")


@styled()
def dephasing(studies: Studies) -> Figure:
    data = studies["dephasing"]
    figure, axes = panels(2, data.sizes["dephasing"], sharex=True, sharey="row")
    for (above, below), noise in zip(axes.T, data.dephasing.values, strict=True):
        one = data.sel(dephasing=noise)
        _band(above, one, "xi_unc", IGNORED, "record ignored", "--")
        _band(above, one, "xi_corr", RECENTRED, "recentred", "-")
        label = "recentred, no frequency noise"
        above.plot(data.time, data.xi_corr_loss_limited, ":", color="k", label=label)
        mark_bound(above)
        _band(below, one, "recovered", RECENTRED, "", "-")
        above.set_title(f"{noise} noise, T₂* = {data.t2_star_us:g} µs, T₁ = {data.t1_us:g} µs")
        below.set_xlabel("storage time (µs)")
    axes[0, 0].set_ylabel("ξ")
    axes[1, 0].set_ylabel("fraction of the variance recovered")
    title = f"Lines: cmm. Bands: 95 % intervals from {data.records} QuTiP trajectories."
    handles = axes[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4, title=title)
    return figure


def _band(axes: Axes, data: xr.Dataset, name: str, colour: str, label: str, line: str) -> None:
    low, high = data[f"{name}_low"], data[f"{name}_high"]
    axes.fill_between(data.time, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(data.time, data[f"{name}_exact"], line, color=colour, label=label)


FIGURES = {"figure1": trajectories, "figure2": convergence, "dephasing": dephasing}
