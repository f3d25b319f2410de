"""The figure of a record: its current, the filter's conditional means, and the vacuum's noise."""

from math import ceil

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from cmm.detector.noise import Noise
from cmm.records.record import Record, sampling_of
from cmm.reports.plots.sheet import Sheet, evenly
from cmm.reports.plots.style import COLOURS, literal, panels, styled

MAX_SHOTS, MAX_ROWS = 3, 4  # rows of currents, and as many of means
MAX_BINS, MAX_TIMES = 250, 2001
_FEW_TIMES = 30  # up to this many times get markers, since the path between them is unknown


@styled()
def record_figure(record: Record, data: xr.Dataset) -> Figure:
    """`data` is what `filter_record` gives for the record."""
    sheet = Sheet("Homodyne current and conditional means")
    kind = "nullifier" if "nullifier_mean" in data else "observable"
    shots = _selection(sheet, len(record.current), MAX_SHOTS, "shots")
    columns = _selection(sheet, record.current.shape[2], MAX_ROWS, "currents")
    names = _selection(sheet, data.sizes[kind], MAX_ROWS, f"{kind}s")
    times = _selection(sheet, data.sizes["time"], MAX_TIMES, "output times")
    detectors = _detector_names(record, data)

    rows = len(columns) + len(names)
    sheet.figure, grid = panels(rows + bool(record.noise))
    sheet.figure.set_size_inches(7.5, 0.5 + 1.8 * len(grid))
    if record.noise:
        labelled = {f"{detectors[j]}, " if detectors[j] else "": record.noise[j] for j in columns}
        _draw_vacuum(grid[-1, 0], labelled, record)
    grid = grid[:rows]
    for axes in grid[:-1, 0]:
        axes.sharex(grid[-1, 0])
        axes.tick_params(labelbottom=False)
    unit = literal(record.time_unit or "time unit")
    for shot, colour in zip(shots, COLOURS, strict=False):
        if len(shots) > 1:
            sheet.key(f"trajectory {data['trajectory'].values[shot]}", color=colour)
        for axes, column in zip(grid.flat, columns, strict=False):
            _draw_current(sheet, axes, record.current[shot, :, column], record.dt, colour)
            which = f", {detectors[column]}".replace(", mode ", " ").rstrip(", ")
            axes.set_ylabel(f"current{which}\n(1/√{unit})")
        for axes, name in zip(grid.flat[len(columns) :], names, strict=True):
            path = data.isel({"trajectory": shot, "time": times, kind: name})
            _draw_mean(sheet, axes, path, kind, colour)
    grid[-1, 0].set_xlabel(f"time ({unit if record.time_unit else 'the unit of 1/κ'})")
    sheet.figure.align_ylabels()
    return sheet.finish()


def _detector_names(record: Record, data: xr.Dataset) -> list[str]:
    """The name of each of the record's columns. A single current needs none."""
    columns = record.current.shape[2]
    if columns == 1:
        return [""]
    if record.detectors:
        return [literal(name) for name in record.detectors]
    if "detector" in data.coords:
        names = data["detector"].values[np.argsort(np.argsort(record.modes or range(columns)))]
        return [literal(name) for name in names]
    if "shear" in data:  # `mode` then lists the modes without a detector too
        data = data.dropna("mode", how="all", subset=["innovation_mean"])
    return [f"mode {number}" for number in record.modes or data["mode"].values]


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


def _draw_vacuum(axes: Axes, noises: dict[str, Noise], record: Record) -> None:
    """The spectra of shot noise, with a mark at one over the length of a shot."""
    average = int(record.provenance.get("average", 1))
    sampling = sampling_of(record.dt / average, record.time_unit, record.current.shape[1] * average)
    scale = sampling.hertz(1) or 1 / sampling.step
    for (label, noise), colour in zip(noises.items(), COLOURS[::-1], strict=False):
        views = {"as recorded": (noise.spectrum, 0.45 if noise.whitened else 1)}
        if noise.whitened:
            views["response divided out"] = noise.whitened, 1
        for name, (spectrum, alpha) in views.items():
            shown = spectrum.frequency > 0
            x, y = spectrum.frequency[shown] * scale, spectrum.power[shown]
            axes.loglog(x, y, color=colour, alpha=alpha, linewidth=1, label=label + name, gid=name)
    axes.axhline(1, color="0.35", linestyle="--", linewidth=0.9, label="white", zorder=1)
    axes.axvline(scale / sampling.span, color="0.35", linestyle=":", linewidth=0.9, label="1/T")
    low, high = axes.get_ylim()
    axes.set_ylim(min(max(low, 1e-4), 0.1), max(high, 10))
    axes.set_xlabel(f"frequency ({'Hz' if sampling.seconds else 'cycles per unit of time'})")
    axes.set_ylabel("vacuum's power\n(shot noise = 1)")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0)
