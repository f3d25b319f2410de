"""Sum a Taylor series that may diverge, and say how far the sum can be trusted."""

from collections.abc import Callable

import numpy as np

from cmm.hierarchy.moments.closure import TooLarge

Arrays = dict[str, np.ndarray]


def raise_order(
    through: Callable[[int, np.ndarray], Arrays], count: int, aim: float, steep: bool
) -> Arrays:
    """Results (point, time, ...), each point at the order where its `series_error` meets the aim.

    `through` gives some points' results through an order. A point also stops once its error has
    twice failed to halve, or at the limit on the equations' size. One that is far from its aim goes
    up four orders and not two. But if the equations grow `steep`ly, as Kerr's do, each order is
    dear: it then goes up by two, stops at the first failure, and ends sooner.
    """
    points, (patience, last) = np.arange(count), (1, 12) if steep else (2, 24)
    order, results = 4, through(4, points)
    errors, due = results["series_error"], np.full(count, order)
    mark, stalls = np.full(errors.shape, np.inf), np.zeros(errors.shape, int)
    while True:
        improved = errors[points] < 0.5 * mark[points]
        mark[points] = np.where(improved, errors[points], mark[points])
        stalls[points] = np.where(improved, 0, stalls[points] + 1)
        worst = (
            np.where(stalls[points] < patience, errors[points], 0)
            .reshape(len(points), -1)
            .max(axis=1)
        )
        due[points] = np.where(
            worst > aim, order + 2 + 2 * ((not steep) & (worst > 300 * aim)), last + 1
        )
        if (order := int(due.min())) > last:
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
    """The sum of terms (order, ...), stopped where they are smallest, and its estimated error.

    Terms are judged in pairs, since a symmetric state has only even orders. A pair can still be
    small by chance, where the terms change sign, so none counts as less than the two before it
    foretell. Zeros are no sign of convergence if any later term differs from zero. An error grows
    again if a later sum contradicts it.

    Padé's approximants would reach further, but for Kerr they agree on wrong values.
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
