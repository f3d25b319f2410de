"""The filter that ignores frequency noise, in closed form.

Without that noise p = exp(−t/2)(input − z₀q₀ʳ) + bath noise, where q₀ is q at t = 0. So

    μ = z E[qʳ | record] − z₀ exp(−t/2) E[q₀ʳ | record].

Given the record, q and q₀ are Gaussian about the Kalman estimates q̂ and q̂₀. The Riccati equation
has constant coefficients, so both estimates mix the same two integrals of the record,

    early = ∫ exp(−λs) dY(s),    late = ∫ exp(−λ(t − s)) dY(s),    λ² = ¼ + 2η n_th.

The best shear adds to μ its first-order change when q̂ moves to the true q, and q̂₀ moves with it.
"""

from math import comb, sqrt
from typing import NamedTuple

import numpy as np

from cmm.model.bound import double_factorial
from cmm.solvers.exact.stored_mode.gate_moments import StoredState


class MuTerm(NamedTuple):
    """The polynomial Σₖ coefficients[k]·xᵏ of x = position·q + early·(early) + late·(late).

    The three weights are (T,). `coefficients` is (r + 1, T).
    """

    position: np.ndarray | float
    early: np.ndarray
    late: np.ndarray
    coefficients: np.ndarray

    def at(self, index: np.ndarray) -> "MuTerm":
        """The same term, at only the times with these indices."""
        position = np.broadcast_to(self.position, self.early.shape)[index]
        return MuTerm(position, self.early[index], self.late[index], self.coefficients[:, index])


class RecentringMoments(NamedTuple):
    """What μ adds to the nullifier's moments, each (T,)."""

    mean: np.ndarray
    """E[μ]."""
    overlap: np.ndarray
    """E[(2N − μ)μ], which is E[N²] − E[(N − μ)²]."""
    size: np.ndarray
    """The sum of the magnitudes of the overlap's terms, which sets its rounding error."""


def memory_rate(state: StoredState) -> float:
    """λ, the rate at which the filter forgets."""
    return sqrt(0.25 + 2 * state.eta * state.n_th)


def correction(state: StoredState, times: np.ndarray, z: np.ndarray, sheared: bool) -> list[MuTerm]:
    """The terms of μ for the nullifier P + zQʳ, less the constant that no variance depends on.

    With c² = 2η, the conditional variance of q is ½ + X/Z, where Ẋ = n_th Z − X/2 and
    Ż = c²X + Z/2 from (X, Z) = (V − ½, 1), V being the input's variance of Q. Then

        q̂ = c ∫ X(s) dY(s) / Z(t),    q̂₀ = cV ∫ [cosh λ(t − s) + sinh λ(t − s)/(2λ)] dY(s) / Z(t).
    """
    rate, c, variance = memory_rate(state), sqrt(2 * state.eta), state.variance_q
    x0 = variance - 0.5
    x_slope, z_slope = state.n_th - x0 / 2, c**2 * x0 + 0.5

    # All three are divided by exp(λt), so that none can overflow.
    decay = np.exp(-rate * times)
    cosh, sinh = (1 + decay**2) / 2, -np.expm1(-2 * rate * times) / (2 * rate)
    norm = cosh + z_slope * sinh

    variance_now = 0.5 + (x0 * cosh + x_slope * sinh) / norm
    now = MuTerm(
        position=0.0,
        early=c * (x0 - x_slope / rate) / 2 * decay / norm,
        late=c * (x0 + x_slope / rate) / 2 / norm,
        coefficients=z * _mean_power(state.r, variance_now),
    )
    variance_then = variance * (cosh + (0.5 - state.eta) * sinh) / norm
    then = MuTerm(
        position=0.0,
        early=c * variance * (1 + 0.5 / rate) / 2 / norm,
        late=c * variance * (1 - 0.5 / rate) / 2 * decay / norm,
        coefficients=-state.z0 * np.exp(-times / 2) * _mean_power(state.r, variance_then),
    )
    if not sheared:
        return [now, then]

    # For a polynomial f, f(x) + f′(x)y is a weighted sum of f(x + εy) over r + 1 values of ε.
    orders = np.arange(state.degree)
    nodes = np.cos(np.pi * (orders + 0.5) / state.degree)
    weights = np.linalg.solve(nodes ** orders[:, None], orders < 2)
    return [
        MuTerm(e, term.early - e * now.early, term.late - e * now.late, weight * term.coefficients)
        for term, slope in ((now, 1.0), (then, variance * decay / norm / variance_now))
        for weight, e in zip(weights, np.multiply.outer(nodes, slope + 0 * times), strict=True)
    ]


def _mean_power(r: int, variance: np.ndarray) -> np.ndarray:
    """E[xʳ] for x ~ N(x̂, variance) as coefficients of x̂ᵏ, (r + 1, T), without the constant."""
    coefficients = np.zeros((r + 1, len(variance)))
    for k in range(0, r, 2):
        coefficients[r - k] = comb(r, k) * double_factorial(k - 1) * variance ** (k // 2)
    return coefficients
