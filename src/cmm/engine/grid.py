"""The steps of a run, and the ones after which it is read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """Stretches of equal steps: stretch i starts at starts[i], after before[i] steps.

    Steps are worked out on demand, so a grid's size does not grow with their number.
    """

    starts: np.ndarray
    widths: np.ndarray
    before: np.ndarray  # one entry more than the stretches; the last is the number of steps
    saves: np.ndarray  # the number of steps before each reading
    times: np.ndarray  # of the readings

    @classmethod
    def uniform(
        cls, duration: float, steps: int, save: int | None = None, dt: float | None = None
    ) -> Grid:
        """Equal steps, read `save` times or after every step, each time at the nearest step.

        A record gives its `dt`, which duration/steps could miss in the last bit.
        """
        count = steps + 1 if save is None else min(save, steps + 1)
        saves = np.rint(np.linspace(0, steps, count)).astype(np.int64)
        times = saves / steps * duration
        return cls(
            np.zeros(1), np.array([dt or duration / steps]), np.array([0, steps]), saves, times
        )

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

    def halved(self) -> Grid:
        """The same readings, with each step cut in two."""
        return Grid(self.starts, self.widths / 2, 2 * self.before, 2 * self.saves, self.times)

    def bins(self, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
        """The starts and the widths of these steps."""
        index = np.arange(first, last)
        stretch = np.searchsorted(self.before[1:-1], index, side="right")
        widths = self.widths[stretch]
        return self.starts[stretch] + (index - self.before[stretch]) * widths, widths
