"""A record's current, and the conditional means that the filter makes of it."""

from math import ceil

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cmm.plots.sheet import Sheet, evenly
from cmm.plots.style import COLOURS, literal, panels, styled
from cmm.records.record import Record

MAX_SHOTS, MAX_ROWS = 3, 4  # rows of currents, and as many of means
MAX_BINS, MAX_TIMES = 250, 2001
_FEW_TIMES = 30  # so few are marked, since the path between them is unknown


@styled()
def record_figure(record: Record, data: xr.Dataset) -> Figure:
    """`data` is what `filter_record` gives for the record."""
    sheet = Sheet("Homodyne current and conditional means")
    kind = "nullifier" if "nullifier_mean" in data else "observable"
    shots = _selection(sheet, len(record.current), MAX_SHOTS, "shots")
    columns = _selection(sheet, record.current.shape[2], MAX_ROWS, "monitored modes")
    names = _selection(sheet, data.sizes[kind], MAX_ROWS, f"{kind}s")
    times = _selection(sheet, data.sizes["time"], MAX_TIMES, "output times")
    modes = record.modes or data["mode"].values

    sheet.figure, grid = panels(len(columns) + len(names), sharex=True)
    sheet.figure.set_size_inches(7.5, 0.5 + 1.8 * len(grid))
    unit = literal(record.time_unit or "time unit")
    for shot, colour in zip(shots, COLOURS, strict=False):
        if len(shots) > 1:
            sheet.key(f"trajectory {data['trajectory'].values[shot]}", color=colour)
        for axes, column in zip(grid.flat, columns, strict=False):
            _draw_current(sheet, axes, record.current[shot, :, column], record.dt, colour)
            which = f" {modes[column]}" if len(modes) > 1 else ""
            axes.set_ylabel(f"current{which}\n(1/√{unit})")
        for axes, name in zip(grid.flat[len(columns) :], names, strict=True):
            path = data.isel({"trajectory": shot, "time": times, kind: name})
            _draw_mean(sheet, axes, path, kind, colour)
    grid[-1, 0].set_xlabel(f"time ({unit if record.time_unit else 'the unit of 1/κ'})")
    sheet.figure.align_ylabels()
    return sheet.finish()


def _selection(sheet: Sheet, size: int, most: int, things: str) -> np.ndarray:
    if size > most:
        sheet.note(f"Showing {most:,} of the {size:,} {things}.")
    return evenly(size, most)


def _draw_current(sheet: Sheet, axes: Axes, current: np.ndarray, dt: float, colour: str) -> None:
    """Narrow bins are averaged, as their shot noise would fill the panel and hide the signal."""
    width = ceil(len(current) / MAX_BINS)
    edges = np.append(np.arange(0, len(current), width), len(current))
    if width > 1:
        sheet.note(f"The current is averaged over {width:,} bins at a time, for this figure only.")
        # A short last block would be noisier than the rest, so it joins the one before.
        edges = np.delete(edges, -2) if len(current) % width else edges
    means = np.add.reduceat(current, edges[:-1]) / np.diff(edges)
    axes.stairs(means, edges * dt, baseline=None, color=colour, linewidth=0.6, gid="current")


def _draw_mean(sheet: Sheet, axes: Axes, path: xr.Dataset, kind: str, colour: str) -> None:
    name = "nullifier_mean" if kind == "nullifier" else "expectation"
    times, mean = path["time"].values, path[name].values
    marker = "o" if len(times) <= _FEW_TIMES else ""
    axes.plot(times, mean, color=colour, linewidth=1, marker=marker, markersize=3, gid=name)
    axes.set_ylabel(f"conditional mean\nof {literal(path[kind].item())}")
    if kind == "nullifier":
        spread = np.sqrt(path["nullifier_variance"].values)
        axes.fill_between(times, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
        sheet.key("±1 conditional standard deviation", Patch(color="0.3", alpha=0.2, linewidth=0))
