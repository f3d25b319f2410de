"""A budget's figure."""

from itertools import islice

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.reports.plots.lab_units import (
    budgets_in,
    by_urgency,
    plain_sizes,
    safe_sizes,
    tolerance_texts,
)
from cmm.reports.plots.style import IGNORED, literal, panels

_MOST_PANELS = 6
_SHADES = ("#0072B2", "#7FB8D8", "#D3E6F2")


def budget_figure(data: xr.Dataset) -> Figure:
    """For each imperfection, a bar as long as the size that it may have."""
    if "kept" not in data.dims:
        data = data.assign(
            {x: data[x].expand_dims("kept") for x in data if str(x).startswith("tolerance")}
        )
    shown = list(islice(budgets_in(data), _MOST_PANELS + 1))
    figure, axes = panels(min(len(shown), _MOST_PANELS))
    height = 1.0 + 0.27 * data.sizes["imperfection"]
    figure.set_size_inches(7.4, 0.6 + height * len(axes))
    for ax, (title, own) in zip(axes[:, 0], shown, strict=False):
        _draw(ax, title, by_urgency(own))
    axes[-1, 0].set_xlabel(
        "size: a rate × the duration, radians, delay / duration, or relative error"
    )
    legend = {h.get_label(): h for ax in axes[:, 0] for h in ax.get_legend_handles_labels()[0]}
    if legend:
        figure.legend(
            handles=list(legend.values()),
            loc="outside upper center",
            ncols=3 if len(legend) > 4 else 4,
        )
    if len(shown) > _MOST_PANELS:
        figure.supxlabel(f"The first {_MOST_PANELS} budgets; the table has all.", fontsize=8)
    return figure


def _draw(ax: Axes, title: str, own: xr.Dataset) -> None:
    names, ideal = own.imperfection.values.tolist(), own.xi_ideal.item()
    heading = f"ξ = {ideal:.3f} in a perfect lab" if np.isfinite(ideal) else "ξ is undefined"
    if np.isfinite(together := own.get("cost_together", np.nan)):
        heading += f", and {ideal + float(together):.3f} in yours"
    ax.set_title(", ".join(filter(None, [literal(title), heading])))
    if not ideal < 1:
        ax.text(0.5, 0.5, "There is no margin to keep.", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    sizes, safe = (
        plain_sizes(x, own.duration.item()).transpose("kept", ...).values
        for x in (own.tolerance, safe_sizes(own))
    )
    sizes = np.where(safe > 0, safe, sizes)
    named = (
        plain_sizes(own.named_size, own.duration.item()).values
        if "cost" in own
        else sizes[0] * np.nan
    )
    known = np.append(sizes, named)
    known = known[np.isfinite(known) & (known > 0)]
    low, high = (known.min() / 4, known.max() * 3) if len(known) else (0.01, 1)
    rows = np.arange(len(names))
    for kept, size, shade in reversed(list(zip(own.kept.values, sizes, _SHADES, strict=False))):
        label = f"keeps {100 * kept:g} % of the margin" if kept else "keeps ξ < 1"
        ax.barh(rows, size.clip(max=high) - low, 0.7, low, color=shade, label=label)
    if (safe > 0).any():
        ends = safe[safe > 0], np.nonzero(safe > 0)[1]
        ax.plot(*ends, ">", color="0.25", markersize=5, label="at least this", gid="at_least")
    if np.isfinite(named).any():
        ax.plot(named.clip(low, high), rows, "D", color=IGNORED, mec="white", label="your lab")
    ax.set(xscale="log", xlim=(low, high), ylim=(len(names) - 0.4, -0.6))
    ax.set_yticks(rows, [literal(name) for name in names])

    middle = own.isel(kept=own.sizes["kept"] // 2)
    side = ax.secondary_yaxis("right")
    side.set_yticks(rows, tolerance_texts(middle))
    side.set_ylabel(f"keeps {100 * middle.kept.item():g} %")
    side.tick_params(length=0)
    side.spines["right"].set_visible(False)
