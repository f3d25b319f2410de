"""A projection's ξ over storage time."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cmm.reports.plots import curves, labels
from cmm.reports.plots.scales import finite, limit_xi
from cmm.reports.plots.sheet import Sheet, is_numeric, tidied

DEVICE_LINE: dict[str, Any] = {"color": "0.5", "linestyle": "-.", "linewidth": 0.9, "zorder": 1}
_CROSSING: dict[str, Any] = {"linestyle": "none", "marker": "D", "markersize": 4.5, "zorder": 4}
_BOUND: dict[str, Any] = _CROSSING | {"marker": ">", "markersize": 6}
_UNRESOLVED = "#FBF3D9"
_EARLY = 0.1  # a lifetime below this part of the time shown needs a logarithmic axis
_FEWEST_BEFORE = 4  # with fewer stored times before a crossing, a line would miss the curve


def xi_figure(data: xr.Dataset) -> Figure:
    data = tidied(data)
    sheet = Sheet("Nonlinear squeezing ξ of the stored state", labels.fixed_settings(data))
    data = curves.with_joint_witness(sheet, curves.completed(sheet, data))
    if "xi_corr" not in data:
        sheet.note("All values are exact.")
    if "nullifier" not in data["xi_corr_exact"].dims:  # the joint ξ gives them all one lifetime
        data = data.isel(nullifier=0, missing_dims="ignore")
    dims = [str(name) for name in data["xi_corr_exact"].dims if name != "time"]
    numeric = [name for name in dims if is_numeric(data[name])]
    family = next(iter(numeric if "model" in data.attrs else {"eta"} & set(dims)), None)
    for part, (axes,) in sheet.panels(data, [name for name in dims if name != family]):
        _panel(sheet, axes, part, family)
    return sheet.finish()


def _on_its_own_times(data: xr.Dataset) -> xr.Dataset:
    """One point's exact curves, at the shared times and at its own `course_time` together."""
    exact = data[["xi_unc_exact", "xi_corr_exact"]].reset_coords(drop=True)
    own = {
        name: ("time", data[f"course_{name.removesuffix('_exact')}"].values)
        for name in map(str, exact)
    }
    course = xr.Dataset(own, {"time": data["course_time"].values})
    return xr.concat([course, exact], "time").drop_duplicates("time").sortby("time")


def _panel(sheet: Sheet, axes: Axes, data: xr.Dataset, family: str | None) -> None:
    """ξ over time with each lifetime marked: a curve for each value along `family`."""
    times = data["time"].values
    lifetimes = finite(data["lifetime_unc_exact"], data["lifetime_corr_exact"])
    shortest = lifetimes[lifetimes > 0].min(initial=np.inf)
    has_course = "course" in data.dims
    last = max(times[-1], data["course_time"].max().item()) if has_course else times[-1]
    early = shortest < _EARLY * last and not has_course
    # A line from t = 0 to a distant first time would cross ξ = 1 at the wrong place.
    unresolved = early and times[0] == 0 and (times < shortest).sum() < _FEWEST_BEFORE

    members: list[tuple[xr.Dataset, str, dict[str, Any], str]] = [
        (part, "corr", {"color": colour}, label or "recentred")
        for part, colour, label in curves.coloured(sheet, data, family)
    ]
    if family is None or curves.is_shared(data["xi_unc_exact"], family):
        # One curve serves for all. It is that of the highest η: at η = 0 there is no interval.
        ignored = {"color": "black"} | curves.IGNORED_LINE
        members.append((members[-1][0], "unc", ignored, "record ignored"))
    else:
        members += [(part, "unc", style | curves.IGNORED_LINE, "") for part, _, style, _ in members]
        sheet.key("record ignored", color="0.3", **curves.IGNORED_LINE)
    handles = []
    for part, kind, style, label in members:
        for span in (slice(1), slice(1, None)) if unresolved else (slice(None),):
            piece = part.isel(time=span)
            curves.draw_curve(sheet, axes, times[span], piece, f"xi_{kind}", **style)
        if has_course:
            exact = [line for line in axes.lines if line.get_gid() == f"xi_{kind}_exact"][-1]
            finer = _on_its_own_times(part)
            exact.set(data=(finer["time"], finer[f"xi_{kind}_exact"]), markevery=[])
        lifetime = part[f"lifetime_{kind}_exact"].item()
        if 0 < lifetime <= last:
            axes.plot(lifetime, 1, gid=f"lifetime_{kind}_exact", **style | _CROSSING)
            sheet.key("exact lifetime", color="0.3", **_CROSSING)
        safe = part["lifetime_at_least"].item() if "lifetime_at_least" in part else np.nan
        if np.isnan(lifetime) and 0 < safe <= last:
            axes.plot(safe, 1, gid="lifetime_at_least", **style | _BOUND)
            sheet.key("ξ is unknown from here on", color="0.3", **_BOUND)
        if label:
            words = _lifetime(data, lifetime, safe)
            handles.append(Line2D([], [], label=f"{label}: {words}", **style))
    sheet.note("Solid curves are recentred.")
    curves.draw_bound(sheet, axes)

    if early:
        first = min(shortest, times[times > 0][0])
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.8)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.autoscale(axis="x")
    if unresolved:
        axes.axvspan(0, times[1], color=_UNRESOLVED, linewidth=0, zorder=0, gid="unresolved")
        sheet.key("no times computed; add some with time_us", Patch(color=_UNRESOLVED))
    if has_course:
        end = data["course_time"].max().item()
        end = min(end, times[-1]) if lifetimes.max(initial=0) < times[-1] else end
        axes.set_xlim(-0.03 * end, end)
    _fit_the_curves(axes)
    if "dephasing" in data.coords:
        _mark_t2_star(sheet, axes, data)
    axes.set_xlabel(labels.axis_label(data, "time") + (", logarithmic" if early else ""))
    axes.set_ylabel(labels.axis_label(data, "xi_corr_exact"))
    axes.legend(
        handles=handles,
        title="lifetime",
        title_fontsize=8,
        labelspacing=0.25,
        frameon=True,
        edgecolor="none",
    )


def _lifetime(data: xr.Dataset, lifetime: float, at_least: float = np.nan) -> str:
    if np.isnan(lifetime) and at_least > 0:
        return f"at least {_lifetime(data, at_least)}"
    if not np.isfinite(lifetime):
        return "unknown" if np.isnan(lifetime) else "∞"
    return f"{float(f'{lifetime:.3g}'):g} {data['time'].attrs.get('units', '')}".strip()


def _fit_the_curves(axes: Axes) -> None:
    """Set the axis of ξ by the times that are shown."""
    last = axes.get_xlim()[1]
    lines = (line.get_xydata() for line in axes.lines if (line.get_gid() or "").startswith("xi"))
    values = finite(*(xy[xy[:, 0] <= last, 1] for xy in map(np.asarray, lines)), 1.0)
    margin = 0.05 * np.ptp(values) or 0.05
    axes.set_ylim(max(values.min() - margin, 0.8 * values.min()), values.max() + margin)
    limit_xi(axes, values)


def _mark_t2_star(sheet: Sheet, axes: Axes, data: xr.Dataset) -> None:
    if data["dephasing"] == "none":
        sheet.note("With dephasing left out, loss alone limits the lifetime.")
    if "t2_star_us" not in data.coords:
        return
    if (t2_star := data["t2_star_us"].item()) > axes.get_xlim()[1]:
        sheet.note("Where T₂* is not marked, it lies beyond the last time.")
    else:
        sheet.key("T₂*", axes.axvline(t2_star, gid="t2_star_us", **DEVICE_LINE))
