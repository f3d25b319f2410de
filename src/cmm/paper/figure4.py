"""Figure 4: higher degrees, and three coupled modes. Panels e and f add their joint witness."""

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.paper import marks
from cmm.paper.comparisons import Studies
from cmm.reports.plots.style import COLOURS, mark_bound, panels

_GATES = ("cubic", "quartic", "quintic")
# Blue and vermilion already mean recentred and ignored.
_SERIES = tuple(zip(COLOURS[2:], "o^sDv", strict=True))
_QUOTED_STORAGE = 0.25  # the κT at which the paper quotes its numbers
_JOINT_XI = "joint ξ (Σ variances / bound)"


def draw(studies: Studies) -> Figure:
    figure, axes = panels(2, 3)
    gates = {name: studies[name] for name in _GATES}
    _degrees(axes[0, 0], gates)
    _efficiencies(axes[0, 1], gates)
    _nullifiers(axes[0, 2], studies["triad"])
    _storage(axes[1, 0], studies["triad"])
    _joint(axes[1, 1], studies["triad"])
    _joint_efficiencies(axes[1, 2], studies["triad"])
    marks.explain(figure)
    return figure


def _degrees(axes: Axes, gates: Studies) -> None:
    ideal = [data.sel(eta=1) for data in gates.values()]
    labels = [
        f"{name}\nz = {data.z.item():g}, {data.squeezing_db.item():g} dB\n"
        f"κT = {data.kappa_t.item():g}"
        for name, data in gates.items()
    ]
    mark_bound(axes)
    stacked = xr.concat([data.reset_coords(drop=True) for data in ideal], "gate")
    marks.both_bars(axes, stacked, "xi", labels)
    axes.set(title="(a) Three degrees, at η = 1", ylabel=marks.XI)


def _efficiencies(axes: Axes, gates: Studies) -> None:
    mark_bound(axes)
    for (name, data), style in zip(gates.items(), _SERIES, strict=False):
        label = f"{name}: ξ < 1 above η = {data.least_eta.item():.2f}"
        marks.curve(axes, data, "xi_corr", label, *style, every=2)
    axes.set(title="(b) The same gates, recentred", xlabel=marks.EFFICIENCY, ylabel=marks.XI)
    axes.set_ylim(bottom=0.55)
    axes.legend(loc="lower left")


def _nullifiers(axes: Axes, triad: xr.Dataset) -> None:
    data = triad.sel(duration=_QUOTED_STORAGE, efficiency=1)
    marks.both_bars(axes, data, "variance", list(data.nullifier.values))
    axes.set(
        title=f"(c) The triad, at κT = {_QUOTED_STORAGE} and η = 1",
        xlabel="nullifier",
        ylabel="variance (ħ = 1)",
    )


def _storage(axes: Axes, triad: xr.Dataset) -> None:
    percent = 100 * triad.isel(nullifier=0)
    for duration, style in zip(triad.duration.values, _SERIES, strict=False):
        marks.curve(axes, percent.sel(duration=duration), "recovered", f"κT = {duration:g}", *style)
    axes.set(title="(d) Each nullifier of the triad", xlabel=marks.EFFICIENCY, ylabel=marks.REMOVED)
    axes.legend(title="storage time")


def _joint(axes: Axes, triad: xr.Dataset) -> None:
    """The triad's joint ξ. No single nullifier of it has a Gaussian bound, but their sum has."""
    data = triad.sel(efficiency=1)
    mark_bound(axes)
    marks.both_bars(axes, data, "xi_joint", [f"{duration:g}" for duration in data.duration.values])
    axes.set(title="(e) Its joint witness, at η = 1", xlabel="storage time κT", ylabel=_JOINT_XI)


def _joint_efficiencies(axes: Axes, triad: xr.Dataset) -> None:
    mark_bound(axes)
    for duration, style in zip(triad.duration.values, _SERIES, strict=False):
        data = triad.sel(duration=duration)
        marks.curve(axes, data, "xi_joint_corr", f"κT = {duration:g}", *style)
    axes.set(title="(f) The joint witness, recentred", xlabel=marks.EFFICIENCY, ylabel=_JOINT_XI)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])
    axes.legend(loc="upper right", ncols=2)
