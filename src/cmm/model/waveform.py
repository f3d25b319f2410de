"""A waveform: a function of time that is given by its values at some times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Curve:
    """Straight lines between corners, and constant before the first and after the last.

    `times` increase. They and the `values` are (corner,), or (point, corner) if they differ
    between the points of a batch. The last axis of a time then runs over those points.
    """

    times: np.ndarray
    values: np.ndarray

    def __getitem__(self, points: np.ndarray | int) -> Curve:
        return Curve(*(x[points] if x.ndim > 1 else x for x in (self.times, self.values)))

    def line(self, time: np.ndarray) -> np.ndarray:
        """The corner at which the line through each time starts. The outer lines have no end."""
        last = self.times.shape[-1] - 2
        if self.times.ndim == 1:
            return self.times[1:-1].searchsorted(time, side="right")
        line = np.zeros(np.shape(time), int)
        for bit in reversed(range(last.bit_length())):  # a bisection, for all points at once
            further = np.minimum(line + (1 << bit), last)
            line = np.where(_at(self.times, further) <= time, further, line)
        return line

    def next_corner(self, time: np.ndarray) -> np.ndarray:
        """The first corner after each time, or infinity if there is none."""
        line = self.line(time)
        start, stop = _at(self.times, line), _at(self.times, line + 1)
        return np.where(time < start, start, np.where(time < stop, stop, np.inf))

    def width(self, duration: float) -> float:
        """The typical width of its features in a run: 2∫|f| / ∫|f′|, as for a square pulse."""
        times = np.union1d(self.times.clip(0, duration), [0, duration])
        values = interpolate(times, self)
        change = np.abs(np.diff(values)).sum()
        return 2 * np.trapezoid(np.abs(values), times) / change if change else np.inf


def interpolate(time: np.ndarray, curve: Curve) -> np.ndarray:
    """The curve's values at these times."""
    line = curve.line(time)
    start, stop = _at(curve.times, line), _at(curve.times, line + 1)
    part = np.clip((time - start) / (stop - start), 0, 1)
    return _at(curve.values, line) * (1 - part) + _at(curve.values, line + 1) * part


def _at(table: np.ndarray, corners: np.ndarray) -> np.ndarray:
    return table[corners] if table.ndim == 1 else table[np.arange(len(table)), corners]
