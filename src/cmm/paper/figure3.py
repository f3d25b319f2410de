"""Figure 3: what the record recovers for one cubic gate."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.paper.figures import marks
from cmm.plots.style import IGNORED, RECENTRED, mark_bound, panels, styled


@styled()
def recovery(studies: Mapping[str, xr.Dataset]) -> Figure:
    figure, axes = panels(1, 3)
    _course(axes[0, 0], studies["course"])
    _baselines(axes[0, 1], studies["baselines"])
    _map(axes[0, 2], studies["map"])
    marks.explain(figure)
    return figure


def _course(axes: Axes, data: xr.Dataset) -> None:
    mark_bound(axes)
    marks.both_curves(axes, data.isel(nullifier=0), "xi", every=3)
    axes.set(
        title="(a) During the cubic gate", xlabel="time t / T", ylabel=marks.XI, xlim=(0, None)
    )
    axes.legend()


def _baselines(axes: Axes, data: xr.Dataset) -> None:
    methods = {
        "none": ("no\ncorrection", IGNORED),
        "gain": ("gain on\nintegrated\ncurrent", "0.7"),
        "linear": (f"{data.attrs['bins']}-bin\nlinear\nfilter", "0.7"),
        "conditional": ("conditional\nmean", RECENTRED),
    }
    labels, colours = zip(*(methods[name] for name in data.displacement.values), strict=True)
    axes.bar(labels, data.xi_exact, 0.6, color=colours)
    marks.points(axes, labels, data, "xi", color="black", marker="o")
    mark_bound(axes)
    axes.set(title="(b) Displacements, scored on held-out records", ylabel=marks.XI)
    axes.legend(loc="upper right")


def _map(axes: Axes, data: xr.Dataset) -> None:
    """Exact values, since one cell is closer to ξ = 1 than any ensemble can resolve."""
    xi = data.xi_corr_exact.transpose("n_th", "eta").values
    reach = abs(xi - 1).max()
    image = axes.imshow(
        xi, cmap="RdBu_r", vmin=1 - reach, vmax=1 + reach, origin="lower", aspect="auto"
    )
    for (row, column), value in np.ndenumerate(xi):
        axes.text(
            column,
            row,
            f"{value:.3f}",
            ha="center",
            va="center",
            size=7.5,
            color="white" if abs(value - 1) > 0.6 * reach else "black",
            weight="bold" if value < 1 else "normal",
        )
    axes.set_xticks(range(data.eta.size), [f"{eta:g}" for eta in data.eta.values])
    axes.set_yticks(range(data.n_th.size), [f"{n_th:g}" for n_th in data.n_th.values])
    axes.set(
        title="(c) Exact recentred ξ at T; bold where ξ < 1",
        xlabel=marks.EFFICIENCY,
        ylabel=r"bath occupation $n_\mathrm{th}$",
    )
    mark_bound(axes.figure.colorbar(image, label="ξ, recentred").ax)
