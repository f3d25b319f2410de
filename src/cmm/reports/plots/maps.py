"""A result over two axes, with the contour ξ_corr = 1 where there is one."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from cmm.reports.plots.scales import HIGHEST_XI, finite, is_wide, plain_numbers, setting_scale
from cmm.reports.plots.sheet import Sheet

_ROUNDING = 1e-7  # exact values this close to 1 are on neither side of it
_HALO = [withStroke(linewidth=3.5, foreground="white")]
_SHOWN: dict[str, Any] = {"color": "black", "linewidth": 1.6, "path_effects": _HALO}
_BESIDE: dict[str, Any] = {"color": "#FF7A33", "linewidth": 1.3, "linestyle": "dashed"}
# With this many values on each axis, the colours are blended. With more, a cell is a few pixels.
_BLENDED = range(25, 100)
_DOTS: dict[str, Any] = {"marker": "o", "edgecolors": "white", "linewidths": 0.7, "s": 26}


def colour_scale(values: xr.DataArray, logarithmic: bool) -> Normalize:
    """One scale for all panels; logarithmic if that is allowed and the values call for it."""
    known = finite(values)
    if not known.size:
        return Normalize(0, 1)
    low, high = known.min(), known.max()
    if high - low < _ROUNDING * max(1, high):  # rounding errors are no pattern
        return Normalize(low - 0.05 if low < 0 else max(0, low - 0.05), high + 0.05)
    if str(values.name).startswith("xi") and 0 < low < 1 and high * low**2 > 1 and high > 2:
        # On a plain scale, ξ < 1 would get less than a third of the colours. Give it half of
        # them, and end the scale at HIGHEST_XI.
        ends, places = np.log([low, 1, min(high, HIGHEST_XI)]), [0, 0.5, 1]
        return FuncNorm(
            (
                lambda xi: _through(np.log(np.maximum(xi, 1e-300)), ends, places),
                lambda place: np.exp(_through(place, places, ends)),
            ),
            low,
            min(high, HIGHEST_XI),
        )
    return (LogNorm if logarithmic and is_wide(known) else Normalize)(low, high)


def _through(x: np.ndarray, xs: ArrayLike, ys: ArrayLike) -> np.ndarray:
    """Interpolate linearly through three points, and extrapolate beyond the outer two."""
    below, above = np.diff(ys) / np.diff(xs)
    offset = x - np.asarray(xs)[1]
    return np.asarray(ys)[1] + offset * np.where(offset < 0, below, above)


def _edges(values: np.ndarray) -> np.ndarray:
    """Cells meet halfway between values, and end at the last ones: no η is shown above 1."""
    before, after = values[:-1], values[1:]
    middles = np.sqrt(before * after) if setting_scale(values) == "log" else (before + after) / 2
    return np.concatenate([values[:1], middles, values[-1:]])


def draw_map(axes: Axes, values: xr.DataArray, norm: Normalize, label: str) -> None:
    """One cell for each of the values (y, x), or a smooth surface through them if they are many."""
    y, x = (values[name].values for name in values.dims)
    style: dict[str, Any] = {"norm": norm, "gid": values.name, "rasterized": True}
    if len(x) in _BLENDED and len(y) in _BLENDED and np.isfinite(values).all():
        mesh = axes.pcolormesh(x, y, values.values, shading="gouraud", **style)
    else:
        mesh = axes.pcolormesh(_edges(x), _edges(y), values.values, **style)
    axes.set(xscale=setting_scale(x), yscale=setting_scale(y))
    low, high = mesh.get_clim()
    beyond = bool((finite(values) > high).any())
    bar = axes.figure.colorbar(mesh, ax=axes, label=label, extend="max" if beyond else "neither")
    if isinstance(norm, FuncNorm):
        below = [x for x in MaxNLocator(4).tick_values(low, 1) if x < 1]
        ticks = [x for x in (*below, 1, 1.5, 2, 3, 5) if 0 <= norm(x) <= 1]
        bar.set_ticks(ticks, labels=[f"{x:g}" for x in ticks])
    if str(values.name).startswith("xi") and 0 < norm(1.0) < 1:
        bar.ax.axhline(1, **_SHOWN)
    for axis in (axes.xaxis, axes.yaxis, bar.ax.yaxis):
        plain_numbers(axis)


def simulated_part(values: xr.DataArray) -> xr.DataArray:
    """An ensemble's values (y, x), without the rows and columns that were not simulated."""
    for name in values.dims:
        values = values.dropna(name, how="all")
    return values


def is_sparse(data: xr.Dataset, name: str) -> bool:
    """Whether a result has exact values at points that were not simulated."""
    exact = data.get(f"{name}_exact")
    return name in data and exact is not None and bool(data[name].count() < exact.count())


def draw_dots(sheet: Sheet, axes: Axes, values: xr.DataArray, norm: Normalize) -> None:
    """The ensembles (y, x), as dots in the map's colours. One that is wrong stands out."""
    x, y = np.meshgrid(*(values[name].values for name in reversed(values.dims)))
    known = values.notnull().values
    style: dict[str, Any] = {"norm": norm, "gid": values.name, "clip_on": False, "zorder": 3}
    axes.scatter(x[known], y[known], c=values.values[known], **style, **_DOTS)
    sheet.key("ensembles", color="0.4", linestyle="none", marker="o", markerfacecolor="none")


def draw_gaps(sheet: Sheet, axes: Axes, gaps: xr.DataArray, reason: str, colour: str) -> None:
    """Fill the cells (y, x) that have no value, and give the reason in the legend."""
    if gaps.any():
        y, x = (_edges(gaps[name].values) for name in gaps.dims)
        cells = np.ma.masked_equal(gaps.values.astype(float), 0)
        axes.pcolormesh(x, y, cells, cmap=ListedColormap([colour]), gid=reason, rasterized=True)
        sheet.key(reason, Patch(facecolor=colour, edgecolor="0.5", linewidth=0.5))


def draw_witness(sheet: Sheet, axes: Axes, data: xr.Dataset, shaded: bool = True) -> None:
    """Mark where ξ_corr (y, x) crosses 1, or say in the title that it does not."""
    sparse = is_sparse(data, "xi_corr")
    shown, other = ("xi_corr_exact", "xi_corr") if sparse else ("xi_corr", "xi_corr_exact")
    if shown not in data:
        shown = other
    crossed = _contour(sheet, axes, data[shown], _SHOWN)
    if other != shown and other in data:
        crossed |= _contour(sheet, axes, simulated_part(data[other]), _BESIDE)
    known = finite(data[shown])
    if crossed:
        sheet.note("The contour is interpolated between the computed points.")
    if (known > 1 + _ROUNDING).any() and shaded and not sparse:  # the ensembles are dots there
        y, x = (data[name].values for name in data[shown].dims)
        # Dots, since lines of hatching would pass for more contours.
        levels = [1 + _ROUNDING, np.inf]
        with mpl.rc_context({"hatch.color": "white", "hatch.linewidth": 0}):
            axes.contourf(
                x, y, data[shown].clip(max=HIGHEST_XI), levels, colors="none", hatches=["."]
            )
            sheet.key("dotted: ξ > 1, no witness", Patch(facecolor="0.5", hatch=".."))
    if known.size and not _spans_one(known):
        side = "< 1" if known.max() < 1 else "≥ 1" if known.min() >= 1 - _ROUNDING else "≤ 1"
        where = "at every point" if known.size == data[shown].size else "wherever it is defined"
        axes.set_title(f"{axes.get_title()}\nrecentred ξ {side} {where}".strip())


def _spans_one(values: np.ndarray) -> bool:
    return bool(values.size and values.min() < 1 - _ROUNDING and values.max() > 1 + _ROUNDING)


def _contour(sheet: Sheet, axes: Axes, xi: xr.DataArray, style: dict[str, Any]) -> bool:
    """Draw the line ξ = 1, and say whether there is one. It may lie wholly within a gap."""
    if not _spans_one(finite(xi)) or min(xi.shape) < 2:
        return False
    y, x = (xi[name].values for name in xi.dims)
    # Capped, or a huge ξ in the next cell would pull the contour up to the last point below 1.
    contour = axes.contour(x, y, xi.clip(max=HIGHEST_XI), [1], colors=style["color"])
    if not len(contour.get_paths()[0]):
        contour.remove()
        return False
    contour.set(gid=f"{xi.name}_contour", **{k: v for k, v in style.items() if k != "color"})
    source = "exact" if xi.name == "xi_corr_exact" else "ensemble"
    sheet.key(f"recentred ξ = 1, {source}", **style)
    return True
