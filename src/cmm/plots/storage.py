"""A projection's ξ over storage time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cmm.plots import curves, labels
from cmm.plots.scales import finite, is_wide, plain_numbers
from cmm.plots.sheet import Sheet, tidied
from cmm.plots.style import styled

DEVICE_LINE: dict[str, Any] = {"color": "0.5", "linestyle": "-.", "linewidth": 0.9, "zorder": 1}
_CROSSING: dict[str, Any] = {"linestyle": "none", "marker": "D", "markersize": 4.5, "zorder": 4}
_UNRESOLVED = "#FBF3D9"
_EARLY = 0.1  # of the time shown; a shorter lifetime needs a logarithmic axis
_FEWEST_BEFORE = 4  # stored times before a crossing, for a line through them to follow the curve


@styled()
def xi_figure(data: xr.Dataset) -> Figure:
    data = tidied(data)
    sheet = Sheet("Nonlinear squeezing ξ of the stored state", labels.fixed_settings(data))
    if "xi_corr" not in data:
        sheet.note("All values are exact.")
    family = "eta" if "eta" in data.dims else None
    spare = [str(name) for name in data["xi_corr_exact"].dims if name not in (family, "time")]
    for part, (axes,) in sheet.panels(data, spare):
        _panel(sheet, axes, part, family)
    return sheet.finish()


def _panel(sheet: Sheet, axes: Axes, data: xr.Dataset, family: str | None) -> None:
    times = data["time"].values
    lifetimes = finite(data["lifetime_unc_exact"], data["lifetime_corr_exact"])
    shortest = lifetimes[lifetimes > 0].min(initial=np.inf)
    early = shortest < _EARLY * times[-1]
    # A line from t = 0 to a distant first time would cross ξ = 1 at the wrong place.
    unresolved = early and times[0] == 0 and (times < shortest).sum() < _FEWEST_BEFORE

    members: list[tuple[xr.Dataset, str, dict[str, Any], str]] = [
        (part, "corr", {"color": colour}, label or "recentred")
        for part, colour, label in curves.coloured(sheet, data, family)
    ]
    members.append(  # from the highest η, as an ensemble at η = 0 has no spread
        (members[-1][0], "unc", {"color": "black"} | curves.IGNORED_LINE, "record ignored")
    )
    handles = []
    for part, kind, style, label in members:
        for span in (slice(1), slice(1, None)) if unresolved else (slice(None),):
            piece = part.isel(time=span)
            curves.draw_curve(sheet, axes, times[span], piece, f"xi_{kind}", **style)
        lifetime = part[f"lifetime_{kind}_exact"].item()
        if 0 < lifetime <= times[-1]:
            axes.plot(lifetime, 1, gid=f"lifetime_{kind}_exact", **style | _CROSSING)
            sheet.key("exact lifetime", color="0.3", **_CROSSING)
        handles.append(Line2D([], [], label=f"{label}: {float(f'{lifetime:.3g}'):g} µs", **style))
    sheet.note("Coloured curves are recentred.")
    curves.draw_bound(sheet, axes)

    if early:
        first = min(shortest, times[times > 0][0])
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.8)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="x")
    if unresolved:
        axes.axvspan(0, times[1], color=_UNRESOLVED, linewidth=0, zorder=0, gid="unresolved")
        sheet.key("no times computed; add some with time_us", Patch(color=_UNRESOLVED))
    if is_wide(finite(data["xi_unc_exact"], data["xi_corr_exact"], 1.0)):
        axes.set_yscale("log")
        plain_numbers(axes.yaxis)
    _mark_t2_star(sheet, axes, data)
    axes.set_xlabel(labels.axis_label(data, "time") + ", logarithmic" * bool(early))
    axes.set_ylabel("ξ, variance over the Gaussian bound")
    axes.legend(
        handles=handles,
        title="lifetime",
        title_fontsize=8,
        labelspacing=0.25,
        frameon=True,
        edgecolor="none",
    )


def _mark_t2_star(sheet: Sheet, axes: Axes, data: xr.Dataset) -> None:
    if data["dephasing"] == "none":
        sheet.note("With dephasing left out, loss alone limits the lifetime.")
    if "t2_star_us" not in data.coords:
        return
    if (t2_star := data["t2_star_us"].item()) > data["time"][-1]:
        sheet.note(f"T₂* = {t2_star:g} µs lies beyond the last time.")
    else:
        sheet.key("T₂*", axes.axvline(t2_star, gid="t2_star_us", **DEVICE_LINE))
