"""Figure 5: a stored cubic-phase state, limited by loss alone."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.paper.figures import marks
from cmm.plots.style import COLOURS, mark_bound, panels, styled

_STORAGE = "storage time (µs)"
_EVERY = 10  # of the output times carries a point


@styled()
def hardware(studies: Mapping[str, xr.Dataset]) -> Figure:
    figure, axes = panels(1, 3)
    for draw, panel in zip((_witness, _recovered, _lifetimes), axes.flat, strict=True):
        draw(panel, studies["hardware"])
    marks.explain(figure)
    return figure


def _t2_star(data: xr.Dataset) -> tuple[float, dict[str, Any]]:
    time = data.t2_star_us.item()
    return time, {"color": "black", "linestyle": ":", "label": f"$T_2^*$ = {time:g} µs"}


def _witness(axes: Axes, data: xr.Dataset) -> None:
    mark_bound(axes)
    time, style = _t2_star(data)
    axes.axvline(time, **style)
    marks.both_curves(axes, data.sel(eta=1), "xi", _EVERY)
    axes.set(title="(a) Storage at η = 1, without dephasing", xlabel=_STORAGE, ylabel=marks.XI)
    axes.legend(loc="lower right")


def _recovered(axes: Axes, data: xr.Dataset) -> None:
    time, style = _t2_star(data)
    axes.axvline(time, **style)
    for eta, colour, marker in zip(data.eta.values[::-1], COLOURS, "o^sDvP*", strict=False):
        percent = 100 * data.sel(eta=eta)
        marks.curve(axes, percent, "recovered", f"η = {eta:g}", colour, marker, _EVERY)
    axes.set(title="(b) What recentring removes", xlabel=_STORAGE, ylabel=marks.REMOVED)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(loc="upper right", ncols=3, columnspacing=0.6, handletextpad=0.3)


def _lifetimes(axes: Axes, data: xr.Dataset) -> None:
    time, style = _t2_star(data)
    axes.axhline(time, **style)
    marks.both_curves(axes, data, "lifetime")
    axes.set(
        title="(c) The witness's lifetime",
        xlabel=marks.EFFICIENCY,
        ylabel="time until ξ = 1 (µs)",
        ylim=(0, 1.05 * axes.get_ylim()[1]),
    )
    axes.legend(loc="center right")
