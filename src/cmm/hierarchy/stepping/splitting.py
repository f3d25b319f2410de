"""The default step: half a kick, the exact Gaussian step, half a kick.

Each factor is a physical map, so no conditional variance goes negative at any step size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby

import numpy as np

from cmm.compiler.tape import Traced, sqrt
from cmm.hierarchy.long_sums import combination, sum_of_polynomial_products
from cmm.hierarchy.momentum_covariance import gaussian_covariance
from cmm.hierarchy.state import Sections, State, kick, solve, zeros
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, gaussian_moments, is_zero

_SMALL_FORM = 15  # terms of degree 2, which is what five joined modes have


@dataclass
class Detector:
    """One bin of the record, by the number of each monitored channel, in units of shot noise.

    A filter is given the signal ΔY/√Δt, and a simulation the innovation. A step fills in the other.
    """

    signal: dict[int, Traced]
    innovation: dict[int, Traced]
    spread: dict[int, Traced]  # the predicted standard deviation of the signal

    def read(self, channel: int, predicted: Traced, variance: Traced) -> Traced:
        """The surprise, signal − predicted, which is the innovation times the spread."""
        spread = self.spread[channel] = sqrt(variance)
        if channel in self.signal:
            surprise = self.signal[channel] - predicted
            self.innovation[channel] = surprise * (spread / variance)
        else:
            surprise = spread * self.innovation[channel]
            self.signal[channel] = predicted + surprise
        return surprise


def step(state: State, symbols: Symbols, detector: Detector) -> State:
    """One bin. Its second half kick is left pending, to be merged with the next bin's first."""
    first, second = (
        symbols.potential(symbols.polynomials(name, [symbols.structure.hamiltonian])[0])
        for name in ("first_kick", "second_kick")
    )
    return _gaussian_step(kick(state, first), symbols, detector, pending=second)


def _gaussian_step(
    state: State, symbols: Symbols, detector: Detector, pending: Polynomial
) -> State:
    """The channels, the terms in P and Q·P, and detection, over one bin.

    `bin_law` supplies their effect on each group of modes. The marginal is a Kalman filter. A new
    section is the old one, averaged over the old position given the new position and the signal.
    """
    structure = symbols.structure
    modes = structure.modes
    centre, mean, shift = zeros(2 * modes), zeros(modes), zeros(modes)
    covariance, gain, smoothing, damping = (zeros(modes, modes) for _ in range(4))
    heating = zeros(modes, modes)
    for g, group in enumerate(structure.groups):
        q, p, size = list(group), [modes + j for j in group], len(group)
        detectors = [structure.monitored[row] for row in structure.detectors_of(group)]
        ahead = size + len(detectors)
        transition = symbols.inputs(f"transition {g}", ahead, size)
        offset = symbols.inputs(f"offset {g}", ahead) if structure.displaced else zeros(ahead)
        block, new, old = np.ix_(q, q), slice(size), slice(-size, None)

        # The joint Gaussian law of (q′, y, q): the new position, the signal and the old position.
        forward = np.vstack([transition, np.eye(size)])
        joint = forward @ state.covariance[block] @ forward.T
        joint[:-size, :-size] += symbols.inputs(f"noise {g}", ahead, ahead)
        expected = forward @ state.mean[q]
        classical = forward[:-size] @ state.centre[q] + offset

        # Condition it on the signal, one detector after another.
        for i, channel in enumerate(detectors, start=size):
            response = joint[i] / joint[i, i]
            surprise = detector.read(channel, classical[i] + expected[i], joint[i, i])
            expected = expected + response * surprise
            joint = joint + np.outer(response, -joint[i])
        centre[q], mean[q], covariance[block] = classical[new], expected[new], joint[new, new]

        # The backward law: q = gain · q′ + shift + noise of covariance `smoothing`.
        gain[block] = solve(joint[new, new], joint[new, old]).T
        shift[q] = expected[old] - gain[block] @ expected[new]
        if q[0] in structure.reweighted:  # with photons, the centre follows the mean
            centre[q], mean[q], shift[q] = classical[new] + expected[new], 0.0, expected[old]
        smoothing[block] = joint[old, old] + gain[block] @ -joint[new, old]

        damping[block] = symbols.inputs(f"momentum_transition {g}", size, size)
        heating[block] = symbols.inputs(f"momentum_noise {g}", size, size)
        centre[p] = damping[block] @ state.centre[p]

    sections = {n: section.shifted(shift) for n, section in state.sections.items()}
    sections = _damped(sections, damping, heating)
    pairs = {n: pair.shifted(shift) for n, pair in state.momentum_covariance.items()}
    pairs = _damped_covariance(pairs, damping, heating)

    averaged = partial(_averaged, _affine_moments(gain, smoothing))
    between = gaussian_covariance(smoothing, averaged)
    pairs = {
        (j, k): averaged(pair) + between(sections[j,], sections[k,])
        for (j, k), pair in pairs.items()
    }
    sections = {n: averaged(section) for n, section in sections.items()}
    return State(centre, mean, covariance, sections, pending, pairs)


def _affine_moments(
    matrix: np.ndarray, covariance: np.ndarray
) -> Callable[[Monomial], Polynomial | Traced]:
    """n ↦ E[(matrix · x + noise)ⁿ], as a polynomial in x."""
    variables = range(len(matrix))
    return gaussian_moments([Polynomial.linear(variables, row) for row in matrix], covariance)


def _damped(sections: Sections, damping: np.ndarray, heating: np.ndarray) -> Sections:
    """The sections of p′ = damping · p + noise of covariance `heating`."""
    moment = _affine_moments(damping, heating)
    return {
        n: combination((weight, sections[old]) for old, weight in Polynomial.of(moment(n)))
        for n in sections
    }


def _damped_covariance(pairs: Sections, damping: np.ndarray, heating: np.ndarray) -> Sections:
    """damping · c · dampingᵀ + heating, as two products of matrices."""
    rows = [[(a, x) for a, x in enumerate(row) if not is_zero(x)] for row in damping]

    @cache
    def half(j: int, b: int) -> Polynomial:
        return combination((x, pairs[min(a, b), max(a, b)]) for a, x in rows[j])

    return {
        (j, k): combination((x, half(j, b)) for b, x in rows[k]) + heating[j, k] for j, k in pairs
    }


def _averaged(moment: Callable[[Monomial], Polynomial | Traced], f: Polynomial) -> Polynomial:
    """E[f(q)] as a polynomial in q′, where `moment` gives that for each monomial.

    A large quadratic form is transformed one index at a time, which for M modes takes M³
    operations in place of M⁴.
    """
    square = {m: x for m, x in f if len(m) == 2}
    if len(square) <= _SMALL_FORM:
        return combination((x, moment(m)) for m, x in f)
    rows = {
        a: combination((x, moment(m[1:])) for m, x in terms)
        for a, terms in groupby(sorted(square.items()), key=lambda term: term[0][0])
    }
    form = sum_of_polynomial_products((Polynomial.of(moment((a,))), row) for a, row in rows.items())
    return form + combination(
        (x, Polynomial.of(moment(m))[()] if m in square else moment(m)) for m, x in f
    )
