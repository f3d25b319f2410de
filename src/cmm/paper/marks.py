"""How these figures show a statistic: exact as a line or a bar, simulated as points on top."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from cmm.reports.plots.style import IGNORED, RECENTRED

KINDS = {"unc": ("record ignored", IGNORED, "s"), "corr": ("recentred", RECENTRED, "o")}
EFFICIENCY = "homodyne efficiency η"
XI = "ξ (variance / Gaussian bound)"
REMOVED = "variance removed (%)"


def points(
    axes: Axes, x: ArrayLike, data: xr.Dataset, name: str, color: str, marker: str, label: str = ""
) -> None:
    """The ensemble's values with their intervals."""
    value = data[name].values
    reach = value - data[f"{name}_low"].values, data[f"{name}_high"].values - value
    axes.errorbar(
        x,
        value,
        reach,
        linestyle="",
        markersize=3,
        elinewidth=0.9,
        color=color,
        marker=marker,
        label=label,
    )


def curve(
    axes: Axes, data: xr.Dataset, name: str, label: str, colour: str, marker: str, every: int = 1
) -> None:
    """A statistic along its one dimension. `every` thins the points, and keeps the last."""
    (along,) = data[name].dims
    axes.plot(data[along], data[f"{name}_exact"], color=colour, linewidth=1.2)
    shown = data.isel({along: slice(None, None, -every)})
    points(axes, shown[along], shown, name, color=colour, marker=marker, label=label)


def both_curves(axes: Axes, data: xr.Dataset, name: str, every: int = 1) -> None:
    for kind, style in KINDS.items():
        curve(axes, data, f"{name}_{kind}", *style, every=every)


def both_bars(axes: Axes, data: xr.Dataset, name: str, labels: Sequence[str]) -> None:
    """A pair of bars for each label, with room above them for a legend."""
    places = np.arange(len(labels))
    for shift, (kind, (label, colour, _)) in zip((-0.19, 0.19), KINDS.items(), strict=True):
        axes.bar(places + shift, data[f"{name}_{kind}_exact"], 0.36, color=colour, label=label)
        points(axes, places + shift, data, f"{name}_{kind}", color="black", marker="o")
    axes.set_xticks(places, labels)
    axes.margins(y=0.2)
    axes.legend(loc="upper center", ncols=3, columnspacing=1)


def explain(figure: Figure) -> None:
    note = "Lines and bars are exact. Points are simulated ensembles, with 95 % intervals."
    figure.supxlabel(note, fontsize=8, color="0.35")
