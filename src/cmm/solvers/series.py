"""Sum a Taylor series that may diverge, and say how far the sum can be trusted."""

import numpy as np

_SAFETY = 3  # on the spread of the last few estimates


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
        pade, even = _pade(sums), _pade(sums[::2])
        for order in range(2, len(terms), 2):
            for sequence, last, back in ((sums, order, 2), (pade, order, 3), (even, order // 2, 3)):
                if last >= back:
                    latest = sequence[last]
                    spread = _SAFETY * np.abs(sequence[last - back : last] - latest).max(axis=0)
                    error = np.fmax(error, np.abs(latest - value) - spread)
                    value = np.where(spread < error, latest, value)
                    error = np.fmin(error, spread)
    return value, error


def _pade(sums: np.ndarray) -> np.ndarray:
    """For each k, the approximant nearest the diagonal that uses sums[:k + 1], by Wynn's rule."""
    best, older, column = sums.copy(), np.zeros_like(sums), sums
    for level in range(1, len(sums)):
        older, column = column, older[1 : len(column)] + 1 / np.diff(column, axis=0)
        if level % 2 == 0:
            best[level:] = column
    return best
