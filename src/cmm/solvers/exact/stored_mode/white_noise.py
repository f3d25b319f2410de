"""The recentring's moments under white frequency noise.

With u = exp(λt)·early and v = late, the variables (q, p, u, v) obey a linear SDE with constant
coefficients, to which the noise adds γR². Their moments through order 2r close.
"""

from functools import lru_cache
from math import sqrt

import numpy as np

from cmm.model.polynomial import Monomial, Polynomial
from cmm.solvers.exact.stored_mode.gate_moments import StoredState, gate_moments
from cmm.solvers.exact.stored_mode.linear_equations import (
    Flow,
    Powers,
    Rates,
    close,
    phase_diffusion,
)
from cmm.solvers.exact.stored_mode.recentring import MuTerm, RecentringMoments, memory_rate

Q, P, U, V = range(4)


def white_moments(
    state: StoredState, gamma: float, times: np.ndarray, z: np.ndarray, terms: list[MuTerm]
) -> RecentringMoments:
    """The moments of μ at increasing times (T,), under the Lindblad operator √(2γ) a†a."""
    mu = _mu(state, times, terms)
    overlap = (2 * Polynomial({(P,): 1.0, (Q,) * state.r: z}) - mu) * mu
    index, flow = _flow(state, gamma, (*mu.terms, *overlap.terms))
    moments = flow(times)

    def moment(monomial: Monomial) -> np.ndarray:
        return moments[index[_powers(monomial)]]

    parts = np.array([value * moment(monomial) for monomial, value in overlap])
    return RecentringMoments(mu.average(moment), parts.sum(axis=0), np.abs(parts).sum(axis=0))


def _powers(monomial: Monomial) -> Powers:
    return tuple(map(monomial.count, (Q, P, U, V)))


def _mu(state: StoredState, times: np.ndarray, terms: list[MuTerm]) -> Polynomial:
    """μ as a polynomial in q, u and v, with coefficients (T,)."""
    decay = np.exp(-memory_rate(state) * times)
    parts = []
    for term in terms:
        estimate = Polynomial.linear((Q, U, V), (term.position, term.early * decay, term.late))
        power = Polynomial.of(1.0)
        for k in range(1, state.degree):
            power = power * estimate
            if (state.r - k) % 2 == 0:
                parts.append(power * term.coefficients[k])
    # μ is linear in q, so its higher powers cancel in the sum.
    return Polynomial((m, x) for m, x in Polynomial.sum(parts) if m.count(Q) < 2)


@lru_cache(maxsize=1)  # a root search asks again and again; the propagators can be large
def _flow(
    state: StoredState, gamma: float, wanted: tuple[Monomial, ...]
) -> tuple[dict[Powers, int], Flow]:
    def rates(powers: Powers) -> Rates:
        rotation = [(source, gamma * rate) for source, rate in phase_diffusion(powers)]
        return _monitored_loss(state, powers) + rotation

    index, generator = close(map(_powers, wanted), rates)
    initial = [0.0 if i or j else gate_moments(state)(a, b) for a, b, i, j in index]
    return index, Flow(generator, np.array(initial))


def _monitored_loss(state: StoredState, powers: Powers) -> Rates:
    """Itô's rule for qᵃpᵇuⁱvʲ, where du = λu dt + dY and dv = −λv dt + dY.

    q and p decay at ½ and diffuse by n_th + ½. The record is dY = cq dt + dW, and its noise has
    covariance −c/2 with that of q.
    """
    a, b, i, j = powers
    c, bath = sqrt(2 * state.eta), state.n_th + 0.5
    return [
        (powers, memory_rate(state) * (i - j) - (a + b) / 2),
        ((a - 2, b, i, j), bath * a * (a - 1) / 2),
        ((a, b - 2, i, j), bath * b * (b - 1) / 2),
        ((a + 1, b, i - 1, j), c * i),
        ((a + 1, b, i, j - 1), c * j),
        ((a - 1, b, i - 1, j), -c / 2 * a * i),
        ((a - 1, b, i, j - 1), -c / 2 * a * j),
        ((a, b, i - 2, j), i * (i - 1) / 2),
        ((a, b, i - 1, j - 1), i * j),
        ((a, b, i, j - 2), j * (j - 1) / 2),
    ]
