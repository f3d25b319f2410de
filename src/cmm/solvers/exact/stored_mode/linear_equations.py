"""Closed linear equations for moments, solved so that each moment keeps its own digits.

After a gate, E[p²ʳ] can exceed E[q²ʳ] by a hundred orders of magnitude, and the least rotation
mixes them. A solver that controls the error in norm (Padé, Runge–Kutta, a Fourier basis in the
angle) then loses the small moment. Among monomials of q and p, though, phase diffusion has no
negative entry off the diagonal. So a shifted Taylor series, and squares of it, do not cancel.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

Powers = tuple[int, ...]
"""The exponents of a monomial, those of q and p first."""
Rates = list[tuple[Powers, float]]
"""The time derivative of one moment, as a sum over others."""

MOST_DENSE = 1200  # with more moments than this, squaring a dense propagator is too slow
MOST_STEPS = 1e7  # the limit when squaring, as each step adds a rounding error of about 1e-16
MOST_WORK = 2e10  # the limit on steps × matrix entries without squaring: about a minute
LEAP = 100  # the steps that one Taylor series covers; its terms stay below exp(2·LEAP)


def phase_diffusion(powers: Powers) -> Rates:
    """R² applied to a monomial, where R = p∂_q − q∂_p generates rotations."""
    a, b, *rest = powers
    return [
        ((a - 2, b + 2, *rest), a * (a - 1)),
        ((a + 2, b - 2, *rest), b * (b - 1)),
        (powers, -(2 * a * b + a + b)),
    ]


def close(
    wanted: Iterable[Powers], rates: Callable[[Powers], Rates]
) -> tuple[dict[Powers, int], sparse.csr_array]:
    """Number the wanted moments and all that they depend on; give G in ṁ = Gm, shape (n, n)."""
    found = list(dict.fromkeys(wanted))
    index = {powers: row for row, powers in enumerate(found)}
    entries = []
    for row, powers in enumerate(found):  # the list grows as it is read
        for source, rate in rates(powers):
            if rate:
                if source not in index:
                    index[source] = len(found)
                    found.append(source)
                entries.append((rate, row, index[source]))
    values, rows, columns = zip(*entries, strict=True)
    return index, sparse.csr_array((values, (rows, columns)), shape=(len(found),) * 2, dtype=float)


class Flow:
    """The function t ↦ exp(tG)·initial, from increasing times (T,) to moments (n, T).

    The moments are NaN at times that would take too many steps to reach.
    """

    def __init__(self, generator: sparse.csr_array, initial: np.ndarray) -> None:
        self._initial = initial
        self._rate = np.abs(generator.diagonal()).max()  # time is counted in steps of 1/rate
        shifted = generator / self._rate + sparse.eye_array(len(initial), format="csr")
        self._shifted = shifted.toarray() if len(initial) < 100 else shifted
        self._squares: list[np.ndarray] = []

    def __call__(self, times: np.ndarray) -> np.ndarray:
        steps = times * self._rate
        dense = len(self._initial) <= MOST_DENSE
        reached = steps <= (MOST_STEPS if dense else MOST_WORK / self._shifted.size)
        moments = np.full((len(self._initial), len(times)), np.nan)
        if reached.any():
            moments[:, reached] = (self._by_squaring if dense else self._by_marching)(
                steps[reached]
            )
        return moments

    def _series(self, moments: np.ndarray, steps: np.ndarray | float) -> np.ndarray:
        """exp(−s) Σₖ sᵏ(1 + G/rate)ᵏ/k! · moments, summed until every entry has converged."""
        term = total = moments
        size = np.abs(moments)
        order = 0
        while (np.abs(term) > 1e-17 * size).any():
            for _ in range(4):  # several at once, as testing for convergence costs more than a term
                order += 1
                term = self._shifted @ term * (steps / order)
                total = total + term
            size = np.maximum(size, np.abs(total))
        return total * np.exp(-steps)

    def _square(self, bit: int) -> np.ndarray:
        """The propagator over 2^bit steps."""
        if not self._squares:
            self._squares.append(self._series(np.eye(len(self._initial)), 1.0))
        while len(self._squares) <= bit:
            self._squares.append(self._squares[-1] @ self._squares[-1])
        return self._squares[bit]

    def _by_squaring(self, steps: np.ndarray) -> np.ndarray:
        whole = steps.astype(np.int64)
        moments = self._series(np.tile(self._initial[:, None], len(steps)), steps - whole)
        for bit in range(int(whole[-1]).bit_length()):
            chosen = (whole >> bit) % 2 == 1
            moments[:, chosen] = self._square(bit) @ moments[:, chosen]
        return moments

    def _by_marching(self, steps: np.ndarray) -> np.ndarray:
        moments, columns = self._initial, []
        for gap in np.diff(steps, prepend=0.0):
            leaps = int(np.ceil(gap / LEAP))
            for _ in range(leaps):
                moments = self._series(moments, gap / leaps)
            columns.append(moments)
        return np.stack(columns, axis=1)
