"""A model's shape without its numbers. Models of one structure share their tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmm.model.polynomial import Monomial, Polynomial

Support = tuple[Monomial, ...]


@dataclass(frozen=True)
class Structure:
    """Which terms are present. `groups` are the sets of modes that Gaussian couplings join."""

    modes: int
    groups: tuple[tuple[int, ...], ...]
    monitored: tuple[int, ...]
    displaced: bool  # whether the mean of Q ever leaves zero without a record
    tilted: bool  # whether the input correlates Q with P
    sections: tuple[tuple[Monomial, Support], ...] | None
    gate: Support
    hamiltonian: Support
    observables: tuple[Support, ...]
    nullifiers: tuple[Support, ...]
    photons: tuple[tuple[int, int], ...] = ()  # each mode that has any, with their highest number

    @cached_property
    def potential(self) -> Support:
        """The terms of F: those of the Hamiltonian without a momentum."""
        return tuple(m for m in self.hamiltonian if not q_and_p(m, self.modes)[1])

    @cached_property
    def group_of(self) -> dict[int, int]:
        return {mode: g for g, group in enumerate(self.groups) for mode in group}

    @cached_property
    def reweighted(self) -> list[int]:
        """The modes whose marginal is not Gaussian: those of each group that has photons."""
        groups = {self.group_of[j] for j, _ in self.photons}
        return [j for j in range(self.modes) if self.group_of[j] in groups]

    @cached_property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs a ≤ b of nullifiers whose covariance is not zero by independence."""
        reached = [self.reach(nullifier) for nullifier in self.nullifiers]
        return tuple(
            (a, b)
            for a in range(len(reached))
            for b in range(a, len(reached))
            if a == b or reached[a] & reached[b]
        )

    @cached_property
    def diagonal(self) -> list[int]:
        """Where the variances stand among the pairs."""
        return [i for i, (a, b) in enumerate(self.pairs) if a == b]

    def square(self, values: np.ndarray) -> np.ndarray:
        """Values (..., pair) as symmetric matrices (..., nullifier, nullifier)."""
        a, b = np.array(self.pairs, int).reshape(-1, 2).T
        matrices = np.zeros((*values.shape[:-1], len(self.nullifiers), len(self.nullifiers)))
        matrices[..., a, b] = matrices[..., b, a] = values
        return matrices

    def reach(self, operator: Support) -> set[int]:
        """The groups of an operator's own modes, and of those that push on its momenta."""
        own = {self.group_of[v % self.modes] for monomial in operator for v in monomial}
        momenta = {self.group_of[j] for m in operator for j in q_and_p(m, self.modes)[1]}
        return own.union(*(self._pushing[group] for group in momenta))

    @cached_property
    def _pushing(self) -> list[set[int]]:
        """For each group, those that share a term of F or of the gate with it."""
        pushing = [set[int]() for _ in self.groups]
        for monomial in self.potential + self.gate:
            groups = {self.group_of[j] for j in monomial}
            for group in groups:
                pushing[group] |= groups
        return pushing


def support(polynomial: Polynomial) -> Support:
    return tuple(polynomial.terms)


def q_and_p(monomial: Monomial, modes: int) -> tuple[Monomial, Monomial]:
    """A monomial's Q part and its P part, both as mode numbers."""
    return tuple(v for v in monomial if v < modes), tuple(v - modes for v in monomial if v >= modes)
