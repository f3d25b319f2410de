"""A model's shape without its numbers. Models of one structure share their equations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cmm.model.polynomial import Monomial, Polynomial

Support = tuple[Monomial, ...]
"""The terms that a polynomial has, without their coefficients."""

Entry = tuple[str, int, int]
"""A matrix's name, a row and a column. "damping" adds to both drifts of the `Dynamics`."""


class Dynamics(NamedTuple):
    """The linear part of the motion, for M modes and D detectors. F(Q) is the potential.

        dQ = (drift_q·Q + push) dt + noise of covariance diffusion_q dt
        dP = (drift_p·P − ∇F) dt + noise of covariance diffusion_p dt
        dY = signal·Q dt + dW

    The shot noise dW has the covariance `correlation` dt with the noise of Q, and none with that
    of P. Each array may have leading axes, such as one for time.
    """

    push: np.ndarray  # (M,)
    drift_q: np.ndarray  # (M, M), as are the next three
    drift_p: np.ndarray
    diffusion_q: np.ndarray
    diffusion_p: np.ndarray
    signal: np.ndarray  # (D, M), as is the next
    correlation: np.ndarray


@dataclass(frozen=True)
class Structure:
    """Which terms are present.

    `groups` are the sets of modes that the input, the channels and the terms in Q·P join. All
    matrices of the `Dynamics`, and the covariance of Q, are zero between groups.
    """

    modes: int
    groups: tuple[tuple[int, ...], ...]
    monitored: tuple[int, ...]  # the channels that have a detector; channel j is mode j's loss
    detector_modes: tuple[tuple[int, ...], ...]  # the modes that each of those acts on
    rates: tuple[Entry, ...]  # the entries that the channels add to
    displaced: bool  # whether the mean of Q ever leaves zero without a record
    tilted: bool  # whether the input correlates Q with P
    sections: tuple[tuple[Monomial, Support], ...] | None  # if the input gives them
    gate: Support
    hamiltonian: Support
    observables: tuple[Support, ...]
    nullifiers: tuple[Support, ...]
    photons: tuple[tuple[int, int], ...] = ()  # each mode with photons, and its most photons

    @cached_property
    def potential(self) -> Support:
        """The terms of the potential F: those of the Hamiltonian without a momentum."""
        return tuple(m for m in self.hamiltonian if not q_and_p(m, self.modes)[1])

    @cached_property
    def group_of(self) -> dict[int, int]:
        return {mode: g for g, group in enumerate(self.groups) for mode in group}

    @property
    def has_exact_corrections(self) -> bool:
        """Whether the exact solver covers the corrected values: not if two modes have photons."""
        return len(self.photons) < 2

    def detectors_of(self, group: Sequence[int]) -> list[int]:
        """The places in the record of the detectors that see this group."""
        return [row for row, modes in enumerate(self.detector_modes) if modes[0] in group]

    def dynamics(self, hamiltonian: np.ndarray, rates: np.ndarray) -> Dynamics:
        """From the values (..., term) of the Hamiltonian's coefficients and of the rates."""
        modes, leading = self.modes, np.broadcast_shapes(hamiltonian.shape[:-1], rates.shape[:-1])
        shapes = [(modes,), *[(modes, modes)] * 4, *[(len(self.monitored), modes)] * 2]
        found = Dynamics(*(np.full(leading + shape, 0.0, rates.dtype) for shape in shapes))
        for column, monomial in enumerate(self.hamiltonian):
            q, p = q_and_p(monomial, modes)
            if q and p:
                found.drift_q[..., p[0], q[0]] += hamiltonian[..., column]
                found.drift_p[..., q[0], p[0]] -= hamiltonian[..., column]
            elif p:
                found.push[..., p[0]] += hamiltonian[..., column]
        for column, (name, j, k) in enumerate(self.rates):
            if name == "damping":
                found.drift_q[..., j, k] -= rates[..., column]
                found.drift_p[..., k, j] -= rates[..., column]
            else:
                getattr(found, name)[..., j, k] += rates[..., column]
        return found

    @cached_property
    def reweighted(self) -> list[int]:
        """The modes whose marginal is not Gaussian: those of each group that has photons."""
        groups = {self.group_of[j] for j, _ in self.photons}
        return [j for j in range(self.modes) if self.group_of[j] in groups]

    @cached_property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs a ≤ b of nullifiers that can be correlated. All others are independent."""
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
        return symmetric(values, self.pairs, len(self.nullifiers))

    def reach(self, operator: Support) -> set[int]:
        """The groups that an operator depends on: its own, and those that exert a force on it."""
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


def symmetric(values: np.ndarray, places: Sequence[tuple[int, int]], size: int) -> np.ndarray:
    """Symmetric matrices (..., size, size) with the values (..., place) at these places."""
    j, k = np.array(places, int).reshape(-1, 2).T
    matrices = np.zeros((*values.shape[:-1], size, size))
    matrices[..., j, k] = matrices[..., k, j] = values
    return matrices


def joined(modes: int, links: Iterable[Sequence[int]]) -> tuple[tuple[int, ...], ...]:
    """The groups that the modes fall into, if those of each link belong together."""
    groups = {j: {j} for j in range(modes)}
    for link in links:
        if any(groups[j] is not groups[link[0]] for j in link):
            together = set().union(*(groups[j] for j in link))
            groups |= dict.fromkeys(together, together)
    return tuple(sorted({tuple(sorted(group)) for group in groups.values()}))


def support(polynomial: Polynomial) -> Support:
    return tuple(polynomial.terms)


def q_and_p(monomial: Monomial, modes: int) -> tuple[Monomial, Monomial]:
    """A monomial's factors Q and its factors P, each as the numbers of their modes."""
    return tuple(v for v in monomial if v < modes), tuple(v - modes for v in monomial if v >= modes)
