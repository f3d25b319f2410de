"""The figures of one model over time: exact, simulated, or along a record."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cmm.reports.plots import curves, labels
from cmm.reports.plots.scales import finite, limit_xi
from cmm.reports.plots.sheet import Sheet
from cmm.reports.plots.style import IGNORED, RECENTRED

_MOST_TIMES = 2001
_FEW_TIMES = 30  # up to this many times get markers, since the path between them is unknown


def _sheet(title: str, data: xr.Dataset) -> tuple[Sheet, xr.Dataset]:
    sheet = Sheet(title, labels.fixed_settings(data))
    return sheet, sheet.thinned(data, "time", _MOST_TIMES) if "time" in data.dims else data


def _along(data: xr.Dataset, *names: str) -> list[str]:
    return [name for name in names if name in data.dims]


def _coloured(
    sheet: Sheet, data: xr.Dataset, over: str, most: int
) -> Iterator[tuple[xr.Dataset, str]]:
    """Each curve along a dimension, if the data still has it, with its entry in the legend."""
    for part, colour, label in curves.coloured(sheet, data, over, most):
        if label:
            sheet.key(label, color=colour)
        yield part, colour


def _draw(axes: Axes, data: xr.Dataset, name: str, **style: object) -> None:
    marker = "o" if data["time"].size <= _FEW_TIMES else ""
    line = {"linewidth": 1.2, "marker": marker, "markersize": 3, "gid": name} | style
    axes.plot(data["time"], data[name], **line)  # type: ignore[arg-type]
    axes.set(xlabel=labels.axis_label(data, "time"), ylabel=labels.axis_label(data, name))


def statistics_figure(data: xr.Dataset) -> Figure:
    """ξ, or the variance of a nullifier that has no bound."""
    sheet, data = _sheet("Nonlinear squeezing over time", data)
    simulated = "trajectories" in data.attrs
    sheet.note(
        f"Values are from {labels.ensemble(data)}." if simulated else "All values are exact."
    )
    data = curves.with_joint_witness(sheet, data)
    for part, (axes,) in sheet.panels(data, _along(data["xi_unc"].to_dataset(), "nullifier")):
        stem = "xi" if part["xi_unc"].notnull().any() else "variance"
        if f"{stem}_corr" in part:
            _draw(axes, part, f"{stem}_corr", color=RECENTRED)
            sheet.key("recentred", axes.lines[-1])
        _draw(axes, part, f"{stem}_unc", color=IGNORED, **curves.IGNORED_LINE)
        sheet.key("record ignored", axes.lines[-1])
        if stem == "xi":
            curves.draw_bound(sheet, axes)
            limit_xi(axes, finite(*(line.get_ydata() for line in axes.lines)))
        else:
            sheet.note(f"{labels.WHY_UNDEFINED} For others, the variance is shown.")
    return sheet.finish()


def means_figure(data: xr.Dataset) -> Figure:
    sheet, data = _sheet("Expectations, averaged over all records", data)
    for part, (axes,) in sheet.panels(data, _along(data, "observable")):
        _draw(axes, part, "expectation_mean", color=RECENTRED)
    return sheet.finish()


def trajectories_figure(data: xr.Dataset) -> Figure:
    return _paths(data, "nullifier_mean", "nullifier", "The nullifier along each record")


def expectations_figure(data: xr.Dataset) -> Figure:
    return _paths(data, "expectation", "observable", "The observables along each record")


def _paths(data: xr.Dataset, name: str, each: str, title: str) -> Figure:
    sheet, data = _sheet(title, data)
    if data.attrs.get("simulated") == "yes":
        sheet.note("The records are simulated.")
    for part, (axes,) in sheet.panels(data, _along(data, each)):
        for path, colour in _coloured(sheet, part, "trajectory", 3):
            _draw(axes, path, name, color=colour)
            if name == "nullifier_mean" and "nullifier_variance" in path:
                mean, spread = path[name], np.sqrt(path["nullifier_variance"].clip(0))
                ends = mean - spread, mean + spread
                axes.fill_between(path["time"], *ends, color=colour, alpha=0.2, linewidth=0)
                sheet.key("±1 conditional standard deviation", Patch(color="0.3", alpha=0.2, lw=0))
    return sheet.finish()


def sections_figure(data: xr.Dataset) -> Figure:
    """The marginal and each section against q, with a curve for each of some times."""
    sheet = Sheet("The state along a record", labels.fixed_settings(data))
    data = data.sortby("q")
    if "trajectory" in data.dims:
        data = sheet.thinned(data, "trajectory", 1).isel(trajectory=0)
    if "momentum" not in data.dims:
        data = data.assign(section=data["section"].expand_dims("momentum"))
    data = sheet.thinned(data, "momentum", 5)
    ((_, grid),) = sheet.panels(data, [], views=1 + data.sizes["momentum"])
    for part, colour in _coloured(sheet, data, "time", curves.MAX_CURVES):
        for axes, values in zip(grid, [part["marginal"], *part["section"]], strict=True):
            axes.plot(part["q"], values, color=colour, gid=values.name)
    names = [f"average of {momentum} at fixed Q" for momentum in data["momentum"].values]
    for axes, name in zip(grid, [labels.axis_label(data, "marginal"), *names], strict=True):
        axes.set(xlabel="q", ylabel=name)
    return sheet.finish()
