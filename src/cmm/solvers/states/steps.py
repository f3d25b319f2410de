"""A run cut into bins, as plain arrays over those modes that can affect the wanted state.

The steps are the engine's own: a kick at each edge of a bin, and the exact Gaussian law between.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import factorial, sqrt

import numpy as np
from numpy.polynomial.hermite_e import herme2poly
from numpy.polynomial.polynomial import polypow, polyval

from cmm.model.inputs import InputState
from cmm.model.polynomial import Polynomial
from cmm.model.structure import Structure
from cmm.model.system import System
from cmm.solvers.cells import kick_shares
from cmm.solvers.states.recurrences import backward_products
from cmm.solvers.trajectories.bin_law import bin_law


@dataclass(frozen=True)
class Origin:
    """A mode with photons, at t = 0. Its χ is that of its Gaussian reference times a polynomial."""

    mode: int
    density_matrix: np.ndarray
    width: float  # the reference's standard deviation in Q
    share: float  # of this mode's initial P that is in the final momentum

    def polynomial(self, s: np.ndarray) -> np.ndarray:
        """The coefficients (power, line) of the powers of Q − ⟨Q⟩, on the lines that end at s."""
        table = self._table
        scales = self.width ** -np.arange(len(table))[:, None]
        return polyval(s * (self.share / self.width / 2), table.T) * scales

    @cached_property
    def _table(self) -> np.ndarray:
        """Σ ρₘₙ hₘ(x + y) hₙ(x − y) as (power of x, power of y), where hₙ = Heₙ/√n!."""
        size = len(self.density_matrix)
        hermite = np.zeros((size, size))
        for n in range(size):
            hermite[n, : n + 1] = herme2poly([0] * n + [1]) / sqrt(factorial(n))
        weights = hermite.T @ self.density_matrix @ hermite
        table = np.zeros((2 * size - 1, 2 * size - 1), complex)
        for a, b in product(range(size), repeat=2):
            powers = np.arange(a + b + 1)
            terms = np.convolve(polypow([1, 1], a, size), polypow([1, -1], b, size))
            table[a + b - powers, powers] += weights[a, b] * terms
        return table


@dataclass(frozen=True)
class Momentum:
    """How one combination of the final momenta depends on the path of Q.

    Along a path, its line s gains the phase Σₙ sⁿ·forces[n](Q) at each edge, and in all shrinks by
    exp(−blur·s²/2). forces[1] is the classical force, and the others are Moyal's corrections.
    """

    forces: dict[int, Polynomial]  # in Q, with coefficients (edge,)
    blur: float  # the variance from the input's own spread in P at fixed Q, and from heating
    origins: tuple[Origin, ...]

    @property
    def photons(self) -> int:
        return sum(len(origin.density_matrix) - 1 for origin in self.origins)

    @cached_property
    def moyal(self) -> float:
        """For a cubic, the whole coefficient of s³, which does not depend on Q."""
        return float(np.sum(self.forces.get(3, Polynomial())[()]))


@dataclass(frozen=True)
class Steps:
    """The law of each bin as `bin_law` gives it, but for all groups together, and the kicks."""

    input: InputState
    transition: np.ndarray  # (bin, mode + detector, mode)
    offset: np.ndarray  # (bin, mode + detector)
    noise: np.ndarray  # (bin, mode + detector, mode + detector)
    damping: np.ndarray  # (bin, mode, mode), of P
    heating: np.ndarray  # (bin, mode, mode), of P
    kicks: Polynomial  # the phase Φ(Q), with coefficients (edge,); the first holds the gate
    _momenta: dict[tuple[float, ...], Momentum] = field(default_factory=dict)

    @property
    def modes(self) -> int:
        return self.transition.shape[2]

    @property
    def bins(self) -> int:
        return len(self.transition)

    def momentum(self, weights: np.ndarray) -> Momentum:
        """The final momentum Σⱼ weights[j]·Pⱼ."""
        if (key := tuple(weights.tolist())) not in self._momenta:
            self._momenta[key] = self._momentum(weights)
        return self._momenta[key]

    def _momentum(self, weights: np.ndarray) -> Momentum:
        modes, state = self.modes, self.input
        # Row k says how much of each momentum at edge k is in the final one.
        shares = backward_products(self.damping.mT) @ weights
        forces, derivative = {}, self.kicks
        for order in range(1, max(1, self.kicks.degree) + 1):
            derivative = Polynomial.sum(
                derivative.derivative(j) * shares[:, j] for j in range(modes)
            )
            if order % 2:  # the odd orders of Φ(Q − s/2) − Φ(Q + s/2)
                forces[order] = derivative * (-(0.5 ** (order - 1)) / factorial(order))

        # At fixed Q, the input's P is Gaussian, about a mean that is linear in Q.
        q, p, first = slice(modes), slice(modes, None), shares[0]
        mixed = state.covariance[q, p] @ first
        slope = np.linalg.solve(state.covariance[q, q], mixed)
        mean = Polynomial.linear(range(modes), slope) + first @ state.mean[p]
        forces[1] += (mean - slope @ state.mean[q]) * (np.arange(self.bins + 1) == 0)
        blur = first @ state.covariance[p, p] @ first - slope @ mixed
        blur += np.einsum("ki,kij,kj->", shares[1:], self.heating, shares[1:])
        origins = tuple(
            Origin(j, matrix, sqrt(state.covariance[j, j]), first[j])
            for j, matrix in state.photons.items()
        )
        return Momentum(forces, float(blur), origins)


def steps_of(
    system: System, edges: np.ndarray, modes: Sequence[int], detectors: Sequence[int] = ()
) -> Steps:
    """The bins between these edges, for some modes, which must hold whole groups.

    `detectors` are numbered as in `System.monitored`. One that this system lacks shows only shot
    noise. The records of the system's other detectors are ignored.
    """
    structure, bins, size = system.structure, len(edges) - 1, len(modes)
    rows = size + len(detectors)
    transition, offset = np.zeros((bins, rows, size)), np.zeros((bins, rows))
    noise = np.tile(np.eye(rows), (bins, 1, 1))
    damping, heating = np.zeros((2, bins, size, size))
    phases = np.zeros((bins + 1, len(structure.hamiltonian)))
    if bins:
        starts, widths = edges[:-1], np.diff(edges)
        first, second = kick_shares(system.coefficients.hamiltonian, starts, widths)
        phases[:-1] += first * widths[:, None]
        phases[1:] += second * widths[:, None]
        alike = system.steady_law and np.ptp(widths) <= 1e-9 * widths[0]
        law = bin_law(system, starts[: 1 if alike else bins], widths[: 1 if alike else bins])
        for g in {structure.group_of[j] for j in modes}:
            own = q = [modes.index(j) for j in structure.groups[g]]
            kept = list(range(len(q)))
            for row, number in enumerate(_detectors_of(system, g), start=len(q)):
                if number in detectors:
                    own, kept = [*own, size + detectors.index(number)], [*kept, row]
            # Columns of indices, which with the lists pick blocks of the matrices.
            own_rows, kept_rows, q_rows = (np.array(x)[:, None] for x in (own, kept, q))
            transition[:, own_rows, q] = law[f"transition {g}"][:, kept]
            offset[:, own] = law[f"offset {g}"][:, kept]
            noise[:, own_rows, own] = law[f"noise {g}"][:, kept_rows, kept]
            damping[:, q_rows, q] = law[f"momentum_transition {g}"]
            heating[:, q_rows, q] = law[f"momentum_noise {g}"]

    kicks = Polynomial(zip(structure.hamiltonian, phases.T, strict=True))
    kicks += system.gate * (np.arange(bins + 1) == 0)
    both = [*modes, *(system.modes + j for j in modes)]
    state = InputState(
        system.input.mean[both],
        system.input.covariance[np.ix_(both, both)],
        photons={modes.index(j): x for j, x in system.input.photons.items() if j in modes},
    )
    return Steps(state, transition, offset, noise, damping, heating, restricted(kicks, modes))


def degree_of(system: System) -> int:
    """The highest degree in Q of the Hamiltonian and the gate."""
    return max(map(len, system.structure.potential + system.structure.gate), default=0)


def _detectors_of(system: System, group: int) -> list[int]:
    rows = system.structure.detectors_of(system.structure.groups[group])
    return [system.monitored[row] for row in rows]


def detectors_on(system: System, modes: Sequence[int]) -> list[int]:
    """The numbers of the detectors that see any of these modes, in the record's order."""
    groups = {system.structure.group_of[j] for j in modes}
    return sorted(number for g in groups for number in _detectors_of(system, g))


def restricted(polynomial: Polynomial, modes: Sequence[int]) -> Polynomial:
    """The terms in the positions of these modes alone, which are renumbered from 0."""
    return Polynomial(
        (tuple(modes.index(v) for v in monomial), value)
        for monomial, value in polynomial
        if all(v in modes for v in monomial)
    )


def as_matrices(quadratic: Polynomial, modes: int, edges: int) -> np.ndarray:
    """Symmetric B (edge, 1 + mode, 1 + mode), such that the polynomial is (1, Q)·B·(1, Q)."""
    matrices = np.zeros((edges, modes + 1, modes + 1))
    for monomial, value in quadratic:
        j, k = (*(v + 1 for v in monomial), 0, 0)[:2]
        matrices[:, j, k] += value / 2
        matrices[:, k, j] += value / 2
    return matrices


def relevant_modes(structures: Sequence[Structure], mode: int, corrected: bool) -> list[int]:
    """The modes that one mode's state depends on, in any of these models. A chain needs few.

    A correction also depends on the nullifiers that involve this mode, or a mode whose momentum
    shares a nullifier with its own.
    """
    count = structures[0].modes

    def reached(operator: Sequence[tuple[int, ...]]) -> set[int]:
        return {j for x in structures for g in x.reach(tuple(operator)) for j in x.groups[g]}

    def closed(start: set[int], links: Sequence[Sequence[int]]) -> set[int]:
        while len(joined := start.union(*(x for x in links if start & set(x)))) > len(start):
            start = joined
        return start

    groups = [group for structure in structures for group in structure.groups]
    modes = reached([(count + mode,)])
    if corrected:
        nullifiers = structures[0].nullifiers
        momenta = [[m[0] - count for m in n if m and m[0] >= count] for n in nullifiers]
        shifted = closed({mode}, groups + momenta)
        modes = modes.union(*(own for own in map(reached, nullifiers) if own & shifted))
    return sorted(closed(modes, groups))
