"""A result along one axis: its exact values, and the ensemble's with their intervals."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import Patch

from cmm.reports.plots import labels
from cmm.reports.plots.scales import finite, plain_numbers
from cmm.reports.plots.sheet import Sheet
from cmm.reports.plots.style import COLOURS, RECENTRED, mark_bound

MAX_CURVES = 6  # the last colour, black, is for a curve that the others share
IGNORED_LINE: dict[str, Any] = {"linestyle": (0, (1.2, 1.2)), "markerfacecolor": "white"}
_MAX_BARS = 41
_FAR = 1e3  # an infinite end is drawn at this multiple of the largest value, outside the panel


def coloured(
    sheet: Sheet, data: xr.Dataset, over: str | None, most: int = MAX_CURVES
) -> Iterator[tuple[xr.Dataset, str, str]]:
    """The data, colour and label of each curve along a dimension, or of the only one."""
    if over is None or over not in data.dims:
        yield data, RECENTRED, ""
        return
    data = sheet.thinned(data, over, most)
    for i in range(data.sizes[over]):
        part = data.isel({over: i})
        yield part, COLOURS[i], labels.setting(part, over)


def is_shared(values: xr.DataArray, over: str | None) -> bool:
    """Whether all curves coincide, as those that ignore the record do over the efficiency."""
    return over is not None and np.allclose(
        *xr.broadcast(values, values.isel({over: 0}, drop=True)), rtol=1e-6, atol=0, equal_nan=True
    )


def exact_name(data: xr.Dataset, name: str) -> str:
    """The name of a result's exact values. That of least_eta, say, has no ending `_exact`."""
    return f"{name}_exact" if f"{name}_exact" in data else name


def with_joint_witness(sheet: Sheet, data: xr.Dataset) -> xr.Dataset:
    """If no single nullifier has a bound, the data with the joint ξ in the place of ξ."""
    joint = {str(name): str(name).replace("_joint", "") for name in data if "xi_joint" in str(name)}
    if not any(data[name].count() for name in joint) or data[exact_name(data, "xi_unc")].count():
        return data
    sheet.note("ξ is the joint one: the nullifiers' summed variance over its Gaussian bound.")
    return data.drop_vars(joint.values(), errors="ignore").rename(joint)


def completed(sheet: Sheet, data: xr.Dataset) -> xr.Dataset:
    """The data, with NaN for any exact corrected values that the study could not give."""
    if "variance_unc_exact" not in data or "variance_corr_exact" in data:
        return data
    sheet.note("The corrected values are not known exactly for this input.")
    ignoring = [name for name in map(str, data) if name.endswith("_unc_exact")]
    absent = {name.replace("_unc", "_corr"): np.nan * data[name] for name in ignoring}
    return data.assign(absent | {"recovered_exact": absent["variance_corr_exact"]})


def draw_curve(
    sheet: Sheet, axes: Axes, x: np.ndarray, data: xr.Dataset, name: str, **style: Any
) -> None:
    """Draw the exact values as a line, and the ensemble's as dots with their intervals.

    Where x is a whole number or a case, the values are marked and not joined. Each artist's gid is
    the name of the variable that it shows.
    """
    exact, joined = exact_name(data, name), x.dtype.kind == "f" and len(x) > 1
    sampled = f"{name}_low" in data and bool(data[name].notnull().any())
    values = np.atleast_1d(data[exact])
    line: dict[str, Any]
    if joined:
        # A value between two gaps would otherwise not show.
        known = np.pad(np.isfinite(values), 1)
        alone = known[1:-1] & ~known[:-2] & ~known[2:]
        marked = alone | (len(x) <= _MAX_BARS / 2 and not sampled)
        line = {"marker": "s", "markersize": 3, "markevery": marked.tolist()}
    else:
        marker, size = ("_", 16) if sampled else ("s", 4)
        line = {"linestyle": "none", "marker": marker, "markersize": size}
    axes.plot(x, values, gid=exact, linewidth=1.3, **style | line)
    if not sampled:
        return
    sheet.note(f"Dots and intervals are from {labels.ensemble(data)}; lines are exact.")
    dots: dict[str, Any] = {
        "linestyle": "none",
        "marker": "o",
        "markersize": 3.5,
        "markeredgewidth": 0.8,
    }
    if (simulated := np.atleast_1d(data[name].notnull())).size > 1:
        x, data = x[simulated], data.isel({data[name].dims[0]: simulated})
    every = 1 if len(x) <= _MAX_BARS else len(x) // 15
    axes.plot(x, np.atleast_1d(data[name]), gid=name, markevery=every, **style | dots)
    _draw_interval(sheet, axes, x, data, name, style["color"], band=joined and every > 1)


def _draw_interval(
    sheet: Sheet, axes: Axes, x: np.ndarray, data: xr.Dataset, name: str, colour: str, band: bool
) -> None:
    ends = np.array([np.atleast_1d(data[name + end]) for end in ("_low", "_high")])
    points = np.stack([np.broadcast_to(x, ends.shape), ends], axis=-1)  # (end, x, 2)
    axes.update_datalim(points[np.isfinite(ends) & (ends != 0)])
    if np.isinf(ends).any():
        sheet.note("An interval that leaves its panel has no finite end.")
        far = _FAR * np.abs(finite(ends, data[name], 1.0)).max()
        points[..., 1] = ends.clip(-far, far)
    points = points[:, ~np.isnan(ends).any(axis=0)]
    shape: LineCollection | PolyCollection
    if band:
        outline = np.concatenate([points[0], points[1, ::-1]])
        shape = PolyCollection([outline], color=colour, alpha=0.2, linewidth=0)
        sheet.key("95 % interval", Patch(color="0.3", alpha=0.2, linewidth=0))
    else:
        shape = LineCollection(list(points.swapaxes(0, 1)), color=colour, linewidth=0.9)
        sheet.key("95 % interval", color="0.3", linestyle="none", marker="|", markersize=10)
    shape.set_gid(f"{name}_interval")
    axes.add_collection(shape, autolim=False)


def draw_bound(sheet: Sheet, axes: Axes) -> None:
    mark_bound(axes)
    sheet.key("ξ = 1, the Gaussian bound", axes.lines[-1])


def share_scale(panels: Sequence[Axes]) -> None:
    """Give panels that are to be compared the same vertical axis, if they show the same."""
    if len(panels) > 1 and len({axes.get_ylabel() for axes in panels}) == 1:
        lows, highs = zip(*(axes.get_ylim() for axes in panels), strict=True)
        logarithmic = min(lows) > 0 and any(axes.get_yscale() == "log" for axes in panels)
        for axes in panels:
            if logarithmic:
                axes.set_yscale("log")
            axes.set_ylim(min(lows), max(highs))
            plain_numbers(axes.yaxis)
