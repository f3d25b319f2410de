"""Sum a Taylor series that may diverge, and say how far the sum can be trusted."""

from collections.abc import Callable

import numpy as np

from cmm.hierarchy.closure import TooLarge

Arrays = dict[str, np.ndarray]
MAX_ORDER = 24
_ENOUGH = 1e-7  # a plain sum whose last terms are this small needs no approximant
_SAFETY = 3  # on the spread of the last few estimates


def raise_order(
    through: Callable[[int, np.ndarray], Arrays], count: int, aim: float, leap: bool
) -> Arrays:
    """Results (point, time, ...), each point at the order where its `series_error` meets the aim.

    `through` gives some points' results through an order. A point also stops once its error has
    twice failed to improve, or at the limit on the equations' size. With `leap`, one that is far
    from its aim goes up four orders and not two, which pays unless the equations grow fast.
    """
    points = np.arange(count)
    try:
        order, results = 4, through(4, points)
    except TooLarge:
        return through(2, points)
    errors, due = results["series_error"], np.full(count, order)
    mark, stalls = np.full(errors.shape, np.inf), np.zeros(errors.shape, int)
    while True:
        improved = errors[points] < 0.7 * mark[points]
        mark[points] = np.where(improved, errors[points], mark[points])
        stalls[points] = np.where(improved, 0, stalls[points] + 1)
        worst = np.where(stalls[points] < 2, errors[points], 0).reshape(len(points), -1).max(axis=1)
        due[points] = np.where(
            worst > aim, order + 2 + 2 * (leap & (worst > 300 * aim)), MAX_ORDER + 1
        )
        if (order := int(due.min())) > MAX_ORDER:
            return results
        points = np.flatnonzero(due == order)
        try:
            found = through(order, points)
        except TooLarge:
            return results
        # A higher order can overflow where a lower one did not.
        usable = np.isfinite(found["series_error"]).reshape(len(points), errors.shape[1], -1)
        point, time = np.nonzero(usable.any(axis=-1))
        for name, values in found.items():
            results[name][points[point], time] = values[point, time]


def summed(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of terms (order, ...), and its estimated error.

    At each even order there are three candidates: the plain sum, Padé's approximant, and that of
    the even orders alone, which are all that a symmetric state has. Each is judged by how far it
    lies from its predecessors: two for the plain sum, as one term that vanishes proves nothing,
    and three for an approximant, as such a term makes three of those equal. The best so far is
    kept, and its error grows if a later one contradicts it.
    """
    if len(terms) == 1:
        return terms[0], np.zeros_like(terms[0])
    sums = np.cumsum(terms, axis=0)
    value, error = sums[0], np.full(sums[0].shape, np.inf)
    with np.errstate(all="ignore"):
        pade, even = np.full_like(sums, np.nan), np.full_like(sums[::2], np.nan)
        slow = np.abs(terms[-2:]).sum(axis=0) > _ENOUGH * np.abs(sums[-1])
        pade[:, slow] = _pade(terms[:, slow])
        even[:, slow] = _pade(np.diff(sums[::2, slow], axis=0, prepend=0))
        for order in range(2, len(terms), 2):
            for sequence, last, back in ((sums, order, 2), (pade, order, 3), (even, order // 2, 3)):
                if last >= back:
                    latest = sequence[last]
                    spread = np.abs(sequence[last - back : last] - latest).max(axis=0)
                    spread *= _tail(terms[: order + 1]) if sequence is sums else _SAFETY
                    error = np.fmax(error, np.abs(latest - value) - spread)
                    value = np.where(spread < error, latest, value)
                    error = np.fmin(error, spread)
    return value, error


def _tail(terms: np.ndarray) -> np.ndarray | float:
    """How much the terms to come may add, as a multiple of the last two: less if they fall fast."""
    if len(terms) < 5:
        return _SAFETY
    ratio = np.abs(terms[-2:]).sum(axis=0) / np.abs(terms[-4:-2]).sum(axis=0)
    return np.fmin(_SAFETY, np.maximum(0.3, 20 * ratio))


def _pade(terms: np.ndarray) -> np.ndarray:
    """For each k, the sum by the approximant nearest the diagonal that uses terms[:k + 1].

    The denominator comes from least squares. Wynn's rule is quicker, but a term that vanishes
    makes it repeat a wrong value, which then looks converged.
    """
    sums, sizes = np.cumsum(terms, axis=0), np.abs(terms)
    estimates, powers = sums.copy(), np.arange(len(terms))[:, None]
    radius = (sizes[1:3].sum(axis=0) / sizes[-2:].sum(axis=0)) ** (1 / max(1, len(terms) - 3))
    level = terms * radius**powers  # of like sizes
    usable = np.isfinite(level).all(axis=0) & (radius > 0)
    estimates[:, ~usable] = np.nan
    for k in range(2, len(terms)) if usable.any() else ():
        lags = np.arange(k // 2 + 1)
        system = level[:, usable].T[:, k - lags[:-1, None] - lags]
        rest = np.linalg.pinv(system[..., 1:], 1e-13) @ -system[..., :1]
        denominator = [1.0, *(rest[..., 0].T / radius[usable] ** lags[1:, None])]
        numerator = sum(q * sums[k - k // 2 - j, usable] for j, q in enumerate(denominator))
        estimates[k, usable] = numerator / sum(denominator)
    return estimates
