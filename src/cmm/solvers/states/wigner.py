"""The Wigner function at chosen points, and a choice of points that shows a state."""

from typing import NamedTuple

import numpy as np

from cmm.solvers.states.lines import POINTS_AT_ONCE, States, wave
from cmm.solvers.states.merit import StateGrid, wigner_rows

VISIBLE = 2e-5  # a default axis leaves out what is fainter than this part of the peak


class Extent(NamedTuple):
    """The range that a state covers along one axis, and the spacing that shows its detail."""

    low: float
    high: float
    spacing: float


def axis_over(extents: list[Extent], most: int, wider: float = 0.0) -> np.ndarray:
    """Even values across all the extents, at a round spacing, and no more than about `most`.

    `wider` adds that part of the range at each end.
    """
    lows, highs, spacings = np.transpose(extents or [Extent(-5.0, 5.0, 0.1)])
    margin = wider * (highs.max() - lows.min())
    low, high = lows.min() - margin, highs.max() + margin
    spacing = np.clip(spacings.min(), (high - low) / most, (high - low) / 100)
    unit = 10.0 ** np.floor(np.log10(spacing))
    spacing = unit * max(x for x in (1, 1.25, 2, 2.5, 4, 5, 8) if x * unit <= spacing * (1 + 1e-9))
    values = np.arange(np.floor(low / spacing), np.ceil(high / spacing) + 1) * spacing
    return values.round(3 - int(np.log10(unit)))


def wigner_extents(states: States, grid: StateGrid) -> tuple[Extent, Extent]:
    """Where the Wigner functions are visible, in q and in p."""
    q, start = grid.places(states.frame)
    chi = states.chi(q, grid.s, start)
    sizes = np.abs(wigner_rows(chi, grid.spacing, 2 * grid.lines))
    shot, row, column = np.nonzero(sizes > VISIBLE * sizes.max(axis=(1, 2), keepdims=True))
    dq, dp = q[0, 1] - q[0, 0], grid.window / (2 * grid.lines)
    p = start[shot, row] + column * dp
    # A picture needs several points on each fringe, also where the ridge runs steeply across q.
    finest = dp / 2
    middle = start[:, grid.points // 4 : -grid.points // 4]
    slope = np.abs(np.diff(middle)).max() / dq
    return (
        Extent(
            q[shot, row].min() - dq,
            q[shot, row].max() + dq,
            2 * finest / max(slope, 2 * finest / dq),
        ),
        Extent(p.min() - dp, p.max() + dp, finest),
    )


def wigner_at(states: States, grid: StateGrid, q: np.ndarray, p: np.ndarray) -> np.ndarray:
    """W as (shot, q, p). Each value is exact by itself, however coarse the points are."""
    frame, s, centre = states.frame, grid.s, states.frame.centre[:, None]
    values = np.zeros((len(states), len(q), len(p)), np.float32)
    weights = np.where(s > 0, 2, 1).astype(np.float32) * (grid.spacing / (2 * np.pi))
    size = max(1, 32 * POINTS_AT_ONCE // len(s) // len(states))
    for rows in (slice(first, first + size) for first in range(0, len(q), size)):
        # A state has long vanished at twice its range, and further out its terms could overflow.
        own = q[rows].clip(centre - 2 * frame.half_width, centre + 2 * frame.half_width)
        chi = states.chi(own, s, np.zeros_like(own)) * weights
        low = frame.ridge_at(own)[..., None] - grid.window / 2
        for columns in (slice(first, first + size) for first in range(0, len(p), size)):
            found = chi.view(np.float32) @ wave(p[columns, None] * s).view(np.float32).T
            # The lines give a function that repeats in p. Only the copy on the ridge is the state.
            found *= (p[columns] > low) & (p[columns] < low + grid.window)
            values[:, rows, columns] = found
    return values
