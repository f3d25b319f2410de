"""Cut each step in two for the pilot: in the middle, or where a detector's signal jumps.

A step's current is one average. If a detector is switched on part of the way through, that average
loses information in proportion to the step, and not to its square. Equal halves would lose nearly
as much, and so hide the error. Halves that meet at the jump lose none.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cmm.model.system import System
from cmm.solvers.cells import cut_into_cells
from cmm.solvers.trajectories.time_grid import Grid

Noise = np.ndarray | Callable[[int], np.ndarray]

# A cut counts as a jump if it explains this much of the signal's variance within a step. For a
# signal that changes steadily, no cut explains more than 3/4.
_EXPLAINED = 0.9
_ROUNDING = 1e-6  # a cut that is this close to the end of a step is on that end


@dataclass(frozen=True)
class HalfSteps:
    """`jumps` gives the share of the first half, for each step that is not cut in the middle."""

    whole: Grid
    jumps: dict[int, float]

    @classmethod
    def of(cls, system: System, grid: Grid) -> "HalfSteps":
        rates, jumps = system.coefficients.rates, dict[int, float]()
        if not len(rates.edges):
            return cls(grid, jumps)
        signal = [name == "signal" for name, _, _ in system.rates]
        for cells in cut_into_cells(rates, *grid.bins(0, grid.steps)):
            width, mean, firsts = cells.width[:, None], cells.mean[:, signal], cells.firsts
            own = cells.bin - cells.bin[0]
            change = mean - np.add.reduceat(width * mean, firsts)[own]
            squares = (width * (change**2 + cells.slope[:, signal] ** 2 / 3)).sum(axis=1)
            variance = np.add.reduceat(squares, firsts)[own]
            # Each step's changes add up to 0, so this running sum starts anew in each step.
            before = np.cumsum(width * change, axis=0) - width * change
            parts = cells.start * (1 - cells.start)
            sharp = (before**2).sum(axis=1) > _EXPLAINED * variance * parts
            sharp &= (parts > _ROUNDING) & (variance > _ROUNDING**2 * (mean**2).sum(axis=1))
            jumps |= zip(cells.bin[sharp].tolist(), cells.start[sharp].tolist(), strict=True)
        return cls(grid, jumps)

    def shares(self) -> np.ndarray:
        """The halves' shares of each step, as (step, 2)."""
        first = np.full(self.whole.steps, 0.5)
        first[list(self.jumps)] = list(self.jumps.values())
        return np.column_stack([first, 1 - first])

    def grid(self) -> Grid:
        halved = self.whole.divided(2)
        if not self.jumps:
            return halved
        (starts, widths), shares = self.whole.bins(0, self.whole.steps), self.shares()
        starts = np.column_stack([starts, starts + shares[:, 0] * widths]).ravel()
        widths = (shares * widths[:, None]).ravel()
        return replace(halved, starts=starts, widths=widths, before=np.arange(len(starts) + 1))

    def noise(self, equal: Noise) -> Noise:
        """The innovations of equal halves, shared out anew so that each step keeps its total."""
        if not self.jumps:
            return equal
        if not callable(equal):
            return self._shared_out(equal, 0)
        done = 0

        def next_bins(bins: int) -> np.ndarray:
            nonlocal done
            done += bins
            return self._shared_out(equal(bins), done - bins)

        return next_bins

    def _shared_out(self, noise: np.ndarray, first: int) -> np.ndarray:
        noise = noise.copy(order="K")
        for step, share in self.jumps.items():
            if 0 <= (k := 2 * step - first) < noise.shape[1]:
                total, difference = noise[:, k] + noise[:, k + 1], noise[:, k] - noise[:, k + 1]
                a, b = np.sqrt([share / 2, (1 - share) / 2])
                noise[:, k], noise[:, k + 1] = (
                    a * total + b * difference,
                    b * total - a * difference,
                )
        return noise
