"""The recentring's moments under a detuning δ that is constant within a shot.

Given δ, the amplitude a = q + ip decays at ω = ½ + iδ, and each of q, p, q̂ and q̂₀ is
Re(loading·a₀) plus Gaussian noise. Loadings and covariances are integrals of exponentials, taken
here in closed form, so a node of the quadrature costs the same at any δt.
"""

from functools import lru_cache
from math import comb, factorial, perm, sqrt

import numpy as np

from cmm.model.bound import double_factorial
from cmm.solvers.exact.stored_mode.detunings import gaussian_nodes
from cmm.solvers.exact.stored_mode.gate_moments import StoredState, gate_moments
from cmm.solvers.exact.stored_mode.recentring import MuTerm, RecentringMoments, memory_rate

BLOCK = 2048  # the nodes that are worked on together, few enough to stay in the cache


def static_moments(
    state: StoredState, sigma: float, times: np.ndarray, z: np.ndarray, terms: list[MuTerm]
) -> RecentringMoments:
    """The moments of μ at times (T,), averaged over δ ~ N(0, σ²)."""
    sums = np.zeros((3, len(times)))  # at t = 0 there is no record, and μ = 0
    later = np.flatnonzero(times)
    for first in range(0, len(later), BLOCK // 16):
        group = later[first : first + BLOCK // 16]
        rules = [gaussian_nodes(sigma * time, 2 * state.r) for time in times[group]]
        owner = np.repeat(group, [len(rule.angle) for rule in rules])
        angle, phase, weight = map(np.concatenate, zip(*rules, strict=True))
        for start in range(0, len(owner), BLOCK):
            block = slice(start, start + BLOCK)
            at = owner[block]
            own = [term.at(at) for term in terms]
            moments = _given_detuning(state, own, z[at], times[at], angle[block], phase[block])
            sums += [np.bincount(at, weight[block] * m, len(times)) for m in moments]
    return RecentringMoments(*sums)


def _given_detuning(
    state: StoredState,
    terms: list[MuTerm],
    z: np.ndarray,
    times: np.ndarray,
    angle: np.ndarray,
    phase: np.ndarray,
) -> RecentringMoments:
    """The moments of μ at nodes (n,).

    N and μ are sums of polynomials f, each of one variable x = mean(a₀) + noise. For two of
    them, with noise covariance C, Mehler's formula gives E[fg] = Σₖ Cᵏ/k! · E[f̄⁽ᵏ⁾ḡ⁽ᵏ⁾], where
    the bar averages over the noise. What remains is polynomial in the gate's (q₀, p₀).
    """
    r = state.r
    loadings, covariance = _response(state, terms, times, angle, phase)

    polynomials = np.zeros((r + 1, len(loadings), len(times)))  # of q, of p, and μ's terms
    polynomials[r, 0], polynomials[1, 1] = z, 1.0
    polynomials[:, 2:] = np.stack([term.coefficients for term in terms], axis=1)
    bath = -(state.n_th + 0.5) * np.expm1(-times)
    variance = np.array([bath, bath, *np.diagonal(covariance[2:]).T])
    derivatives = _smoothed_derivatives(polynomials, variance)

    orders, gram = _gram(state)
    taylor = _taylor_factors(loadings, r)
    products = np.zeros_like(covariance)
    for k in range(r + 1):
        count = comb(r - k + 2, 2)  # the monomials of degree r − k or less
        expansion = derivatives[k + orders[:count]] * taylor[:count]
        paired = np.tensordot(gram[:count, :count], expansion[:, 2:], axes=1)
        products += covariance**k / factorial(k) * np.einsum("min,mjn->ijn", expansion, paired)
        if k == 0:
            mean = paired[0].sum(axis=0)
    products *= np.array([2, 2, *[-1] * len(terms)])[:, None, None]
    return RecentringMoments(mean, products.sum(axis=(0, 1)), np.abs(products).sum(axis=(0, 1)))


def _response(
    state: StoredState,
    terms: list[MuTerm],
    t: np.ndarray,
    angle: np.ndarray,
    phase: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The loadings (2 + k, n) of q, p and k terms, and their noises' covariances (2 + k, k, n).

    The noise is what an input in equilibrium with the bath would give, less that input's own
    share. In equilibrium the current I has, with c² = 2η and s′ ≤ s,

        E[a(s)I(s′)] = c n_th exp(−ω(s − s′)),    E[I(s)I(s′)] = δ(s − s′) + c Re E[a(s)I(s′)].
    """
    rate, c, n_th = memory_rate(state), sqrt(2 * state.eta), state.n_th
    omega, omega_t = 0.5 + 1j * angle / t, t / 2 + 1j * phase
    decay = np.exp(-rate * t)
    # The integrals of exp(−ωs) under the early and the late weight; reversing time swaps them.
    early = -np.expm1(-rate * t - omega_t) / (rate + omega)
    late = decay * np.expm1(rate * t - omega_t) / (rate - omega)

    shot = -np.expm1(-2 * rate * t) / (2 * rate)
    alike = shot + 2 * c**2 * n_th * ((shot - decay * late) / (rate + omega)).real
    thermal = (late - t * decay) / (rate - omega) + decay * (t - early) / (rate + omega)
    unlike = t * decay + c**2 * n_th * thermal.real

    # First the covariances of (q, p, early, late), and then those of the terms, which mix them.
    a_early, a_late, none = c * n_th * late, c * n_th * early, np.zeros_like(t)
    equilibrium = np.array(
        [
            [none + n_th + 0.5, none, a_early.real, a_late.real],
            [none, none + n_th + 0.5, a_early.imag, a_late.imag],
            [a_early.real, a_early.imag, alike, unlike],
            [a_late.real, a_late.imag, unlike, alike],
        ]
    )
    amplitude = np.exp(-omega_t)
    loadings = np.array([amplitude, -1j * amplitude, c * early, c * late])
    noise = equilibrium - (n_th + 0.5) * (loadings[:, None] * loadings.conj()).real
    mixtures = [(none + 1, none, none, none), (none, none + 1, none, none)]
    mixing = np.array(mixtures + [(none + x.position, none, x.early, x.late) for x in terms])
    covariance = np.einsum("ian,ajn->ijn", mixing, np.einsum("abn,jbn->ajn", noise, mixing[2:]))
    return (mixing * loadings).sum(axis=1), covariance


def _smoothed_derivatives(coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """E[f⁽ᵏ⁾(noise)] for k = 0…r, in the shape (r + 1, …) of f's coefficients."""
    derivatives = np.zeros_like(coefficients)
    for m in range(0, len(coefficients), 2):
        noise_moment = double_factorial(m - 1) * variance ** (m // 2)
        for k in range(len(coefficients) - m):
            derivatives[k] += perm(k + m, k) * noise_moment * coefficients[k + m]
    return derivatives


def _powers(r: int) -> list[tuple[int, int]]:
    """The exponents (a, b) of q₀ᵃp₀ᵇ up to degree r, lowest degree first."""
    return [(order - b, b) for order in range(r + 1) for b in range(order + 1)]


def _taylor_factors(loadings: np.ndarray, r: int) -> np.ndarray:
    """αᵃβᵇ/(a! b!) for each monomial, (m, variable, n), where Re(loading·a₀) = αq₀ + βp₀."""
    weights = np.array([loadings.real, -loadings.imag])
    series = [np.ones_like(weights)]
    for k in range(1, r + 1):
        series.append(series[-1] * weights / k)
    return np.array([series[a][0] * series[b][1] for a, b in _powers(r)])


@lru_cache(maxsize=4)
def _gram(state: StoredState) -> tuple[np.ndarray, np.ndarray]:
    """The monomials' degrees (m,), and the moments of their products after the gate (m, m)."""
    moment, powers = gate_moments(state), _powers(state.r)
    gram = [[moment(a + i, b + j) for i, j in powers] for a, b in powers]
    return np.sum(powers, axis=1), np.array(gram)
