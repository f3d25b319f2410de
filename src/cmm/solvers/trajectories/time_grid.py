"""The steps of a run, and the ones after which it is read."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

_KEPT_READINGS = 1 << 16  # a longer grid is not worth its memory in a cache


def decimal_times(times: np.ndarray | float, step: float) -> np.ndarray:
    """Multiples of a step, as the decimals that users type where only rounding keeps them off."""
    scale = 10.0 ** min(300, 7 - math.floor(math.log10(max(step, 1e-300))))
    decimals = np.rint(times * scale) / scale
    return np.where(np.abs(decimals - times) <= 6e-16 * decimals, decimals, times)


def part_way(counts: np.ndarray, steps: int, duration: float) -> np.ndarray:
    """The times after these numbers of equal steps. The end is `duration` itself."""
    times = decimal_times(counts / steps * duration, duration / steps)
    times[counts == steps] = duration
    return times


@dataclass(frozen=True, eq=False)
class Grid:
    """Spans of equal steps: span i starts at starts[i], after before[i] steps.

    Steps are worked out on demand, so a grid's size does not grow with their number.
    """

    starts: np.ndarray
    widths: np.ndarray
    before: np.ndarray  # one entry more than the spans; the last is the number of steps
    saves: np.ndarray  # the number of steps before each reading
    times: np.ndarray  # of the readings
    # More inputs of the read program, each (reading, n); see `Request.chosen`.
    chosen: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def uniform(
        cls, duration: float, steps: int, save: int | None = None, dt: float | None = None
    ) -> Grid:
        """Equal steps, read `save` times or after every step, each time at the nearest step.

        A record gives its `dt`, which duration/steps could miss in the last bit.
        """
        count = steps + 1 if save is None else min(save, steps + 1)
        make = _recent_uniform if count <= _KEPT_READINGS else _uniform
        return make(duration, steps, count, dt or duration / steps)

    @classmethod
    def through(cls, times: np.ndarray, steps: int) -> Grid:
        """Read exactly at these increasing times, with no step above times[-1]/steps."""
        edges = np.union1d(0.0, times)
        gaps = np.diff(edges)
        counts = np.ceil(gaps / edges[-1] * steps * (1 - 1e-9)).astype(np.int64)
        before = np.concatenate([[0], np.cumsum(counts)])
        return cls(edges[:-1], gaps / counts, before, before[-len(times) :], times)

    @property
    def steps(self) -> int:
        return int(self.before[-1])

    def divided(self, parts: int) -> Grid:
        """The same readings, with each step cut into this many equal parts."""
        return replace(
            self, widths=self.widths / parts, before=parts * self.before, saves=parts * self.saves
        )

    def bins(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the widths of these steps."""
        index = np.arange(first, last)
        span = np.searchsorted(self.before[1:-1], index, side="right")
        widths = self.widths[span]
        return self.starts[span] + (index - self.before[span]) * widths, widths

    def edges(self) -> np.ndarray:
        """The start of every step, and then the end of the last."""
        return np.append(self.bins(0, self.steps)[0], self.times[-1])


def _uniform(duration: float, steps: int, readings: int, dt: float) -> Grid:
    saves = np.rint(np.linspace(0, steps, readings)).astype(np.int64)
    times = part_way(saves, steps, duration)
    saves.flags.writeable = times.flags.writeable = False
    return Grid(np.zeros(1), np.array([dt]), np.array([0, steps]), saves, times)


# Shots that are filtered one by one then share a grid, and with it the engine's tables.
_recent_uniform = lru_cache(maxsize=8)(_uniform)
