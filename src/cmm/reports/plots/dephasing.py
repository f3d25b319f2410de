"""A projection's lifetime, and what recentring adds to it, against T₂*."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.reports.plots import curves, labels
from cmm.reports.plots.scales import plain_numbers
from cmm.reports.plots.sheet import Sheet, tidied
from cmm.reports.plots.storage import DEVICE_LINE

_TICKS = np.array([1e-6, 1e-4, 0.01, 0.1, 0.5, 0.9, 0.99, 1])  # of T₂*/2T₁
_BEYOND = 1.002  # the scale is a logit with its pole here, so that 2T₁ itself is on the axis
_MARKERS = "so^v"


def dephasing_figure(data: xr.Dataset) -> Figure:
    chosen = [name for name in data if str(name).startswith("best_")]
    scan = data[["scan_lifetime_unc", "scan_lifetime_corr", "t2_star_needed", *chosen]]
    if dims := scan["dephasing"].dims:
        scan = scan.isel({dims[0]: scan["dephasing"].values != "none"})
    scan = tidied(scan)
    sheet = Sheet("Lifetime of ξ < 1, and its extension, against T₂*", labels.fixed_settings(scan))
    sheet.note(
        "All values are exact. The axis is stretched towards T₂* = 2T₁, where only loss acts."
    )
    # Efficiencies share a panel only if they share the curve that ignores the record.
    family = "eta" if "eta" in scan.dims and not chosen else None
    spare = [str(name) for name in scan.dims if name not in (family, "coherence", "kept")]
    for part, (lifetime, extension) in sheet.panels(scan, spare, views=2):
        limit = 2 * _value(part, "t1_us").item()
        device = np.atleast_1d(_value(part if "t2_star_us" in part.coords else data, "t2_star_us"))
        t2_star = limit * part["coherence"].values
        for member, colour, label in curves.coloured(sheet, part, family):
            name = "scan_lifetime_corr"
            (line,) = lifetime.plot(t2_star, member[name], color=colour, gid=name)
            sheet.key(f"recentred, {label}" if label else "recentred", line)
            _draw_extension(sheet, extension, t2_star, member, colour)
        ignored = member["scan_lifetime_unc"]  # the same for every efficiency
        (line,) = lifetime.plot(t2_star, ignored, "k", gid=ignored.name, **curves.IGNORED_LINE)
        sheet.key("record ignored", line)
        if np.isinf(part["scan_lifetime_corr"]).any():
            sheet.note("A curve ends where its lifetime becomes infinite.")
        if (ignored > 0).all():
            lifetime.set_yscale("log")
            plain_numbers(lifetime.yaxis)
        else:
            sheet.note("A lifetime of 0 means that ξ starts at or above 1.")
        lifetime.set_ylabel("lifetime (µs)")
        extension.set_ylabel("extension by recentring (µs)")
        for axes in (lifetime, extension):
            _set_axis(axes, limit, min(t2_star[0], device.min()))
            for value in device:
                line = axes.axvline(value, gid="t2_star_us", **DEVICE_LINE)
            sheet.key("the device's T₂*", line)
    return sheet.finish()


def _value(data: xr.Dataset, name: str) -> np.ndarray:
    """A setting, whether it was given or chosen."""
    return np.unique(data[name if name in data.coords else f"best_{name}"])


def _draw_extension(
    sheet: Sheet, axes: Axes, t2_star: np.ndarray, data: xr.Dataset, colour: str
) -> None:
    with np.errstate(invalid="ignore"):  # both may be infinite
        extension = (data["scan_lifetime_corr"] - data["scan_lifetime_unc"]).values
    axes.plot(t2_star, extension, color=colour, gid="extension")
    parts, t2_stars = np.atleast_1d(data["kept"].values, data["t2_star_needed"].values)
    for kept, needed, marker in zip(parts, t2_stars, _MARKERS, strict=False):
        if np.isfinite(needed):
            style: dict[str, Any] = {"linestyle": "none", "marker": marker, "markersize": 5}
            axes.plot(needed, kept * extension[-1], color=colour, gid="t2_star_needed", **style)
            sheet.key(f"T₂* that keeps {100 * kept:g} % of the extension", color="0.3", **style)


def _set_axis(axes: Axes, limit: float, least: float) -> None:
    """Make the axis logarithmic in T₂* near 0, and in 2T₁ − T₂* near the `limit` 2T₁."""
    pole = _BEYOND * limit

    def forward(time: np.ndarray) -> np.ndarray:
        part = np.clip(time / pole, 1e-300, 1 - 1e-12)
        return np.log(part / (1 - part))

    axes.set_xscale("function", functions=(forward, lambda x: pole * np.exp(-np.logaddexp(0, -x))))
    ticks = _TICKS[_TICKS * limit >= least]
    axes.set_xticks(ticks * limit, [f"{tick * limit:.3g}\n{tick:g}" for tick in ticks])
    axes.set_xlim(0.8 * least, limit + 0.3 * (pole - limit))
    axes.set_xlabel("T₂* (µs), and below it T₂*/2T₁")
