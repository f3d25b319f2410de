"""The conditional state, and the operations on it that every integrator shares.

The state is expanded about a *centre*, the classical path, which no record affects. So q and p
here are deviations from the centre. A state that is displaced far would otherwise lose its digits.

With photons, m₀ has fringes as narrow as the marginal, and the record may move the marginal many
widths from that path. So for the modes in `Structure.reweighted`, the centre follows the marginal's
own mean, and `mean` stays zero.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from math import prod

import numpy as np

from cmm.compiler.tape import Traced
from cmm.hierarchy.basis import Basis
from cmm.hierarchy.momentum_covariance import gaussian_covariance
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import (
    Monomial,
    Polynomial,
    Vector,
    divisions,
    gaussian_moments,
    is_zero,
    merged,
    moments,
)
from cmm.model.structure import Dynamics, Structure, q_and_p

Sections = dict[Monomial, Polynomial]


@dataclass(frozen=True)
class State:
    """A Gaussian ρ = N(mean, covariance) for q, and the sections: ∫ pⁿ W dp = mₙ(q) ρ(q) / w.

    The weight w is ∫ m₀ρ. A Gaussian marginal has m₀ = 1. With photons m₀ is a polynomial, and ρ
    is only a reference: the marginal that the same record would give without them.
    """

    centre: np.ndarray  # (2M,), of Q and then of P
    mean: np.ndarray  # (M,)
    covariance: np.ndarray  # (M, M)
    sections: Sections
    pending: Polynomial  # the phase Φ of a kick that is still to be applied
    # c = m₂ − m₁m₁ᵀ for each pair of modes, if the state carries that in place of m₂.
    momentum_covariance: Sections = field(default_factory=dict)


def zeros(*shape: int) -> np.ndarray:
    """An array of plain zeros, which can take traced values too."""
    return np.full(shape, 0.0, dtype=object)


def symmetric_variables(structure: Structure, variable: Callable[[], Traced]) -> np.ndarray:
    """A symmetric matrix of new variables, which is zero between groups."""
    matrix = zeros(structure.modes, structure.modes)
    for group in structure.groups:
        for i, j in enumerate(group):
            for k in group[i:]:
                matrix[j, k] = matrix[k, j] = variable()
    return matrix


def solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """matrix⁻¹ · right by Gauss–Jordan. The matrix is positive definite, so it needs no pivots."""
    rows = np.hstack([matrix, right])
    for i in range(len(rows)):
        rows[i] = rows[i] / rows[i, i]
        for other in range(len(rows)):
            if other != i and not isinstance(rows[other, i], float):  # a float is a known zero
                rows[other] = rows[other] - rows[i] * rows[other, i]
    return rows[:, len(rows) :]


def kalman_bucy(
    dynamics: Dynamics, group: Sequence[int], rows: list[int], covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gain (variable, detector) of one group's filter, and the rate of its covariance V.

        gain = V·signalᵀ + correlationᵀ
        dV/dt = drift·V + V·driftᵀ + diffusion − gain·gainᵀ

    `rows` are the group's detectors. V may have more variables after the group's positions. Those
    are constants that the filter estimates along with them.
    """
    size, block, seen = len(group), np.ix_(group, group), np.ix_(rows, group)
    gain, spreading = zeros(len(covariance), len(rows)), zeros(*covariance.shape)
    gain += covariance[:, :size] @ dynamics.signal[seen].T
    gain[:size] += dynamics.correlation[seen].T
    spreading[:size] = dynamics.drift_q[block] @ covariance[:size]
    rate = spreading + spreading.T
    rate[:size, :size] += dynamics.diffusion_q[block]
    return gain, rate - gain @ gain.T if rows else rate


def given_the_record(structure: Structure, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    """The drift and the diffusion of Q, once the noise that the detectors see is counted as known.

    That noise is correlationᵀ·dW, with dW = dY − signal·Q dt. So it adds −correlationᵀ·signal to
    the drift, and takes correlationᵀ·correlation from the diffusion.
    """
    drift, diffusion = dynamics.drift_q.copy(), dynamics.diffusion_q.copy()
    for row, modes in enumerate(structure.detector_modes):
        block, shared = np.ix_(modes, modes), dynamics.correlation[row, modes]
        drift[block] -= np.outer(shared, dynamics.signal[row, modes])
        diffusion[block] -= np.outer(shared, shared)
    return drift, diffusion


def initial_state(symbols: Symbols, basis: Basis, central: bool = False) -> State:
    """The input, after its gate. If `central`, it holds the momenta's covariance and no m₂."""
    structure = symbols.structure
    modes = structure.modes
    centre = symbols.mean.copy()
    if not structure.displaced:
        centre[:modes] = 0.0
    covariance, slope, spread = zeros(modes, modes), zeros(modes, modes), zeros(modes, modes)
    for group in structure.groups:
        q, p = list(group), [modes + j for j in group]
        qq = np.ix_(q, q)
        covariance[qq], spread[qq] = symbols.covariance[qq], symbols.covariance[np.ix_(p, p)]
        if structure.tilted:
            mixed = symbols.covariance[np.ix_(q, p)]
            slope[qq] = solve(covariance[qq], mixed).T
            spread[qq] -= slope[qq] @ mixed
    pairs: Sections = {n: Polynomial.of(spread[n]) for n in basis if central and len(n) == 2}
    if structure.sections is None:
        # At fixed q, a Gaussian's p is Gaussian, about a mean that is linear in q.
        moment = gaussian_moments([Polynomial.linear(range(modes), row) for row in slope], spread)
        photons = dict(structure.photons)
        sections = {
            n: prod(
                (symbols.photon_section(j, n.count(j)) for j in photons),
                start=Polynomial.of(moment(tuple(j for j in n if j not in photons))),
            )
            for n in basis
            if n not in pairs
        }
    else:
        sections = {n: symbols.sections[n].shifted(centre) for n in basis}
    sections.setdefault((), Polynomial.of(1.0))
    before = State(centre, zeros(modes), covariance, sections, Polynomial(), pairs)
    return kick(before, symbols.gate)


def product_moments(symbols: Symbols, centre: np.ndarray) -> Callable[[Monomial], Traced]:
    """The Weyl moments about the centre after the gate, for an input of independent modes.

    It works mode by mode. The joint sections, which `weyl_moments` needs, would have as many terms
    as those of all the modes with photons multiplied together.
    """
    modes, photons = symbols.structure.modes, dict(symbols.structure.photons)
    _, gate = force_apart(symbols.gate, centre)
    kicked = moments(lambda alpha: kick_cumulant(gate, alpha))
    gaussian = gaussian_moments(zeros(2 * modes), symbols.covariance)

    @cache
    def of_mode(j: int, r: int, n: int) -> Traced:
        if j in photons:
            return symbols.photon_section(j, n).average(lambda term: gaussian(term + (j,) * r))
        return gaussian((j,) * r) * gaussian((modes + j,) * n)

    def moment(monomial: Monomial) -> Traced:
        q, n = q_and_p(monomial, modes)
        return sum(
            prod(
                (of_mode(j, (q + term).count(j), rest.count(j)) for j in {*q, *term, *rest}),
                start=ways * value,
            )
            for part, rest, ways in divisions(n)
            for term, value in Polynomial.of(kicked(part))
        )

    return moment


def kick_cumulant(phase: Polynomial, alpha: Monomial) -> Polynomial:
    """The joint cumulant α of what exp(−iΦ) adds to p: −(−¼)^((|α|−1)/2) ∂^αΦ for odd |α|.

    Order 1 is the classical force. The higher orders are Moyal's corrections.
    """
    if len(alpha) % 2 == 0:
        return Polynomial()
    return phase.derivative(*alpha) * -((-0.25) ** (len(alpha) // 2))


def force_apart(phase: Polynomial, centre: np.ndarray) -> tuple[np.ndarray, Polynomial]:
    """The force −∇Φ at the centre, and the rest of Φ as a polynomial about the centre."""
    local = phase.shifted(centre)
    force = np.array([-local[j,] for j in range(len(centre) // 2)], dtype=object)
    return force, Polynomial((m, value) for m, value in local if len(m) > 1)


def add_to_momenta(
    sections: Sections, cumulant: Callable[[Monomial], Polynomial | Traced]
) -> Sections:
    """The sections after a random amount k is added to p: Σ_α binomial(n, α)·E[k^α]·mₙ₋α.

    `cumulant` gives the cumulants of k at a fixed q.
    """
    moment = moments(cumulant)
    return {
        n: Polynomial.sum(ways * moment(part) * sections[rest] for part, rest, ways in divisions(n))
        for n in sections
    }


def kick(state: State, phase: Polynomial) -> State:
    """Apply exp(−iΦ(Q)), for Φ = phase + the pending one. The marginal is left as it is."""
    force, rest = force_apart(state.pending + phase, state.centre)
    return replace(
        state,
        centre=state.centre + np.concatenate([zeros(len(force)), force]),
        sections=add_to_momenta(state.sections, lambda alpha: kick_cumulant(rest, alpha)),
        pending=Polynomial(),
    )


def expanded_about(state: State, move: Vector) -> State:
    """The same state, expanded about centre + move."""
    modes = len(state.mean)
    sections = add_to_momenta(state.sections, lambda n: -move[modes + n[0]] if len(n) == 1 else 0.0)
    return replace(
        state,
        centre=state.centre + move,
        mean=state.mean - move[:modes],
        sections={n: section.shifted(move) for n, section in sections.items()},
    )


def weight(state: State) -> Traced:
    """w = ∫ m₀ρ: how much likelier the record is for the true input than for the reference."""
    return state.sections[()].average(gaussian_moments(state.mean, state.covariance))


def cancellation(state: State) -> Traced:
    """How many times larger than w its terms are. Rounding errors grow by about this factor."""
    reference, w = gaussian_moments(state.mean, state.covariance), weight(state)
    parts = [value * reference(monomial) / w for monomial, value in state.sections[()]]
    return np.sqrt(sum(part * part for part in parts)) if len(parts) > 1 else 1.0


def position_moments(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The mean (M,) and the covariance (M, M) of q.

    They are the reference's, plus V∇ln w and V(∇∇ln w)V with derivatives in its mean. So a group
    without photons keeps a covariance that all trajectories share.
    """
    density, reference = state.sections[()], gaussian_moments(state.mean, state.covariance)
    mean, covariance = state.mean.copy(), state.covariance.copy()
    present = {j for monomial, _ in density for j in monomial}

    def relative(*modes: int) -> Traced:
        return density.derivative(*modes).average(reference) / density.average(reference)

    groups = {
        tuple(k for k, x in enumerate(covariance[j]) if not is_zero(x)) for j in sorted(present)
    }
    for group in sorted(groups):
        block, slope = np.ix_(group, group), np.array([relative(j) for j in group])
        bend = np.array([[relative(*sorted((j, k))) for k in group] for j in group])
        spread = state.covariance[block]
        mean[list(group)] += spread @ slope
        covariance[block] += spread @ (bend - np.outer(slope, slope)) @ spread
    return mean, covariance


def position_covariance(state: State) -> np.ndarray:
    """Cov(Q), as (M, M), with plain zeros between groups."""
    return position_moments(state)[1]


def weyl_moments(state: State) -> Callable[[Monomial], Traced]:
    """The function qʳpⁿ ↦ ∫ qʳ mₙ(q) ρ(q) dq / w, for a state with no phase pending."""
    reference = gaussian_moments(state.mean, state.covariance)
    norm = 1.0 / state.sections[()].average(reference)
    between = gaussian_covariance(state.covariance, lambda f: f.average(reference))

    @cache
    def moment(monomial: Monomial) -> Traced:
        if not monomial:
            return 1.0
        q, n = q_and_p(monomial, len(state.mean))
        if n in state.momentum_covariance:
            left, right = state.sections[n[:1]], state.sections[n[1:]]
            left = left * Polynomial({q: 1.0}) if q else left
            own = state.momentum_covariance[n].average(lambda term: reference(merged(q, term)))
            means = moment(monomial[:-1]) * moment(monomial[-1:])
            return own + between(left, right)[()] + means
        return state.sections[n].average(lambda term: reference(merged(q, term))) * norm

    return moment
