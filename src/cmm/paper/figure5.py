"""Figure 5: a stored cubic-phase state, limited by loss alone."""

from collections.abc import Callable

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cmm.paper import marks
from cmm.paper.comparisons import Studies
from cmm.reports.plots.style import COLOURS, mark_bound, panels

_STORAGE = "storage time (µs)"
_EVERY = 10  # the ensemble's value is drawn at every tenth output time


def draw(studies: Studies) -> Figure:
    figure, axes = panels(1, 3)
    for show, panel in zip((_witness, _recovered, _lifetimes), axes.flat, strict=True):
        show(panel, studies["hardware"])
    marks.explain(figure)
    return figure


def _mark_t2_star(line: Callable[..., Line2D], data: xr.Dataset) -> None:
    time = data.t2_star_us.item()
    line(time, color="black", linestyle=":", label=f"$T_2^*$ = {time:g} µs")


def _witness(axes: Axes, data: xr.Dataset) -> None:
    mark_bound(axes)
    _mark_t2_star(axes.axvline, data)
    marks.both_curves(axes, data.sel(eta=1), "xi", _EVERY)
    axes.set(title="(a) Storage at η = 1, without dephasing", xlabel=_STORAGE, ylabel=marks.XI)
    axes.legend(loc="lower right")


def _recovered(axes: Axes, data: xr.Dataset) -> None:
    _mark_t2_star(axes.axvline, data)
    for eta, colour, marker in zip(data.eta.values[::-1], COLOURS, "o^sDvP*", strict=False):
        percent = 100 * data.sel(eta=eta)
        marks.curve(axes, percent, "recovered", f"η = {eta:g}", colour, marker, _EVERY)
    axes.set(title="(b) What recentring removes", xlabel=_STORAGE, ylabel=marks.REMOVED)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(loc="upper right", ncols=3, columnspacing=0.6, handletextpad=0.3)


def _lifetimes(axes: Axes, data: xr.Dataset) -> None:
    _mark_t2_star(axes.axhline, data)
    marks.both_curves(axes, data, "lifetime")
    axes.set(
        title="(c) The witness's lifetime",
        xlabel=marks.EFFICIENCY,
        ylabel="time until ξ = 1 (µs)",
        ylim=(0, 1.05 * axes.get_ylim()[1]),
    )
    axes.legend(loc="center right")
