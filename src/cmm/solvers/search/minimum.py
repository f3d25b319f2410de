"""The least value of a function over a box, for many points at once.

The whole box is sampled first, and the search then descends from each of the deepest dips among
the samples, so that a local minimum does not hide a lower one. Each point takes its own steps, so
its answer does not depend on the others.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

# Rows (n,) and places (n, variable) in the unit cube -> (n,). NaN marks a place with no value.
Objective = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SAMPLES = 24  # first samples, for each variable
_FINEST = 2e-6  # as a part of the box's edge; rounding does not fix a minimum more closely
_STEP_FRACTIONS = np.array([1, 1 / 3, 1 / 16])  # each of these parts of Newton's step is tried
_MOST_STEPS = 300
_NEARBY = np.array([1e-5, 1e-4, 3e-3])  # how far from a minimum to look for gaps, in the unit cube


def samples(variables: int) -> np.ndarray:
    """Places (sample, variable) that fill the unit cube evenly, from one corner to the opposite."""
    count = _SAMPLES * variables
    # The first variable takes even steps. The others take irrational ones, and wrap around.
    strides = np.sqrt([2, 3, 5, 7, 11, 13, 17][: variables - 1])
    places = np.c_[np.arange(count + 1) / count, np.outer(np.arange(count + 1), strides) % 1]
    places[-1] = 1
    return places


def evaluations(variables: int) -> int:
    """About how many values one point's search asks for."""
    descents = 1 if variables == 1 else 3
    return len(samples(variables)) + 8 * descents * (len(_stencil(variables)) + 3)


def minima(objective: Objective, sampled: np.ndarray, variables: int) -> tuple[np.ndarray, ...]:
    """Each point's best place (point, variable) and its value, which is infinite if it has none.

    `sampled` (point, sample) holds the objective at `samples(variables)`.
    """
    places, sampled = samples(variables), _ordered(sampled)
    rows, starts = _dips(places, sampled)
    x, values = _descend(objective, rows, places[starts], sampled[rows, starts])
    order = np.lexsort((values, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    return x[best], values[best]


def beside_gaps(objective: Objective, places: np.ndarray) -> np.ndarray:
    """Whether the objective has no value right beside each of these places (point, variable).

    A descent stops where the values end. Such a place looks like a minimum, but the function may
    go on falling where it is not known.
    """
    count, variables = places.shape
    steps = np.multiply.outer(_NEARBY, _stencil(variables)[1:]).reshape(-1, variables)
    around = (places[:, None] + steps).clip(0, 1).reshape(-1, variables)
    values = objective(np.arange(count).repeat(len(steps)), around)
    return np.isnan(values.reshape(count, -1).min(axis=1))


def _ordered(values: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(values), np.inf, values)


def _dips(places: np.ndarray, sampled: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where to start descents, as the indices of a point and of a sample.

    A dip is a sample that is lower than its neighbours. Each point gets its few lowest dips.
    """
    variables = places.shape[1]
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    neighbours = distances.argsort(axis=1, kind="stable")[:, 1 : 3 * variables]
    rank = sampled.argsort(axis=1, kind="stable").argsort(axis=1)
    dips = (rank[..., None] < rank[:, neighbours]).all(axis=-1) & np.isfinite(sampled)
    rank = np.where(dips | (rank == 0), rank, len(places))
    last = np.sort(rank, axis=1)[:, 2 + variables, None]
    return np.nonzero((rank <= last) & (rank < len(places)))


def _stencil(variables: int) -> np.ndarray:
    """The offsets (offset, variable) from which first and second derivatives are estimated.

    They are the centre, a step along each variable and each pair of them, and those steps reversed.
    """
    single = np.eye(variables)
    steps = np.array([*single, *(a + b for a, b in combinations(single, 2))])
    return np.concatenate([np.zeros((1, variables)), steps, -steps])


def _descend(
    objective: Objective, rows: np.ndarray, x: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method from the places x, with derivatives from finite differences.

    The stencil of those differences shrinks as the steps do. The best of all places that were tried
    is kept, so at a kink, where Newton's step fails, the stencil's own places lead downhill.
    """

    def tried(active: np.ndarray, places: np.ndarray) -> np.ndarray:
        found = objective(rows[active].repeat(places.shape[1]), places.reshape(-1, x.shape[1]))
        return _ordered(found).reshape(places.shape[:2])

    stencil, radius = _stencil(x.shape[1]), np.where(np.isfinite(values), 0.5 / _SAMPLES, 0)
    for _ in range(_MOST_STEPS):
        if not (active := np.flatnonzero(radius > _FINEST)).size:
            break
        here, h = x[active], radius[active, None]
        centre = here.clip(h, 1 - h)
        around = (centre[:, None] + h[..., None] * stencil).clip(0, 1)
        near = tried(active, around)
        step = _newton_step(here, centre, h, near)
        along = (here[:, None] + _STEP_FRACTIONS[:, None] * step[:, None]).clip(0, 1)

        places = np.concatenate([here[:, None], along, around], axis=1)
        found = np.c_[values[active], tried(active, along), near]
        best = found.argmin(axis=1)
        x[active], values[active] = places[np.arange(len(best)), best], found.min(axis=1)
        moved = abs(x[active] - here).max(axis=1)
        by_newton = best <= len(_STEP_FRACTIONS)
        radius[active] = np.where(by_newton, moved / 4, moved).clip(h[:, 0] / 16, h[:, 0])
    return x, values


@np.errstate(all="ignore")
def _newton_step(x: np.ndarray, centre: np.ndarray, h: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The step from x (n, variable) to the bottom of the quadratic through the stencil's values."""
    variables = x.shape[1]
    near = np.where(np.isfinite(near).all(axis=1, keepdims=True), near, 0)
    ahead, behind = np.split(near[:, 1:], 2, axis=1)
    bends = (ahead + behind - 2 * near[:, :1]) / h**2
    hessian = bends[:, :variables, None] * np.eye(variables)
    for k, (i, j) in enumerate(combinations(range(variables), 2), variables):
        hessian[:, i, j] = hessian[:, j, i] = (bends[:, k] - bends[:, i] - bends[:, j]) / 2
    slope = (ahead - behind)[:, :variables] / (2 * h) + _applied(hessian, x - centre)

    # A variable on a wall of the box stays there if the way down leads outside.
    free = ~(((x == 0) & (slope > 0)) | ((x == 1) & (slope < 0)))
    curvatures, directions = np.linalg.eigh(hessian * free[:, None] * free[..., None])
    slopes = _applied(directions.swapaxes(1, 2), slope * free)
    # Downhill also where the function bends down, and by no more than a quarter of the box.
    lengths = np.nan_to_num(slopes / np.maximum(abs(curvatures), 4 * abs(slopes)))
    return -_applied(directions, lengths) * free


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector. BLAS would sum in an order that depends on the batch's size."""
    terms = np.moveaxis(matrices * vectors[:, None], -1, 0)
    return sum(terms[1:], terms[0])
