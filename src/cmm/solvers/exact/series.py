"""Sum a Taylor series that may diverge, and say how far the sum can be trusted."""

from collections.abc import Callable

import numpy as np

from cmm.hierarchy.moments.closure import TooLarge
from cmm.solvers.witness import Arrays


def raise_order(
    through: Callable[[int, np.ndarray, np.ndarray], Arrays],
    times: np.ndarray,
    aim: float,
    steep: bool,
    highest: int = 24,
) -> Arrays:
    """Results (point, time, ...), each at the order where its `series_error` meets the aim.

    `through(order, points, times)` gives some points' results with the series cut at that order.
    Each time of each point has its own last order, so a value does not depend on which other times
    are asked for. The order rises by two, or by four while the error is far from its aim. It stops
    rising once the error has twice failed to halve, at the `highest` order, or when the equations
    become too large.

    Kerr's equations grow `steep`ly with the order. It then always rises by two, stops at the first
    failure, and has a lower limit.
    """
    patience, last = (1, min(12, highest)) if steep else (2, highest)
    order, results = 4, through(4, np.arange(len(times)), times)
    errors, due = results["series_error"], np.full(times.shape, order)
    mark, stalls = np.full(errors.shape, np.inf), np.zeros(errors.shape, int)
    while True:
        now = due == order
        improved = errors[now] < 0.5 * mark[now]
        mark[now] = np.where(improved, errors[now], mark[now])
        stalls[now] = np.where(improved, 0, stalls[now] + 1)
        worst = np.where(stalls[now] < patience, errors[now], 0).max(axis=1, initial=0)
        rise = np.where((worst > 300 * aim) & (not steep), 4, 2)
        due[now] = np.where(worst > aim, order + rise, last + 1)
        if (order := int(due.min())) > last:
            return results
        points = np.flatnonzero((due == order).any(axis=1))
        wanted = due[points] == order
        latest = np.where(wanted, times[points], 0).max(axis=1, keepdims=True)
        try:
            found = through(order, points, np.minimum(times[points], latest))
        except TooLarge:
            return results
        # A higher order can overflow where a lower one did not.
        point, time = np.nonzero(wanted & np.isfinite(found["series_error"]).any(axis=-1))
        for name, values in found.items():
            results[name][points[point], time] = values[point, time]


def summed(terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of terms (order, ...), stopped where they are smallest, and its estimated error.

    Terms are judged in pairs, since a symmetric state has only even orders. A pair can be small by
    accident, where the terms change sign, so it counts as at least the size extrapolated from the
    two pairs before it. Zeros are no sign of convergence if any later term differs from zero. If a
    later partial sum lies outside the error of the best one so far, that error is widened.

    Padé approximants would reach further, but for Kerr they agree with each other on wrong values.
    """
    if len(terms) == 1:
        return terms[0], np.zeros_like(terms[0])
    sizes, sums = np.abs(terms), np.cumsum(terms, axis=0)
    pairs = [sizes[0], sizes[0], *(sizes[1::2] + sizes[2::2])]
    value, error = sums[0], np.full(sums[0].shape, np.inf)
    with np.errstate(all="ignore"):
        for k in range(2, len(terms), 2):
            latest, (earlier, before, last) = sums[k], pairs[k // 2 - 1 : k // 2 + 2]
            size = np.maximum(last, before * np.fmin(1, before / earlier))
            # What is left is a few times the last pair, or a part of it if the pairs fall fast.
            spread = size * np.fmin(3, np.maximum(0.3, 10 * size / before))
            spread = np.where((size == 0) & sizes[k:].any(axis=0), np.inf, spread)
            error = np.fmax(error, np.abs(latest - value) - spread)
            value, error = np.where(spread < error, latest, value), np.fmin(error, spread)
    return value, error
