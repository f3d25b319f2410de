"""The least variance that Gaussian states allow a nullifier, or several of them together.

The bound of P + zQʳ is called B_r(z). Gaussian operations map Gaussian states to Gaussian states,
so it carries over to every nullifier that such an operation can bring into that form. With
X = ℓ·Q + x₀, the nullifier w·P + cXʳ + (anything linear in Q) has the bound a²·B_r(c/a), where
a = w·ℓ.

A *hyperedge* is the set of M modes that a gate λQ₁…Q_M joins. Its M nullifiers Pⱼ + λ∏ₖ≠ⱼQₖ have no
bound of their own, but their variances sum to at least M·min over v of (1/(4v) + λ²v^(M−1)). No
such bound is known for gates that share modes.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cmm.model.polynomial import Monomial, Polynomial, merged

_ROUNDING = 1e-12  # two coefficients with a smaller relative difference count as equal


def double_factorial(n: int) -> int:
    return math.prod(range(n, 0, -2))


def bound(r: int, z: ArrayLike) -> np.ndarray:
    """B_r(z) = (1 + 1/r)/(4v), where v = (4rC_r z²)^(−1/(r+1)) is the best variance of Q.

    C_r vʳ is the variance of Qʳ that a linear function of Q cannot predict.
    """
    predicted = double_factorial(r if r % 2 else r - 1) ** 2
    residual = float(double_factorial(2 * r - 1) - predicted)
    return (1 + 1 / r) / 4 * (4 * r * residual) ** (1 / (r + 1)) * np.abs(z) ** (2 / (r + 1))


def hyperedge_bound(modes: int, strength: ArrayLike) -> np.ndarray:
    """The least summed variance of the nullifiers of λQ₁…Q_M, for M ≥ 3."""
    return modes**2 / (modes - 1) / 4 * (4 * (modes - 1) * np.square(strength)) ** (1 / modes)


@dataclass(frozen=True)
class Bounds:
    """The Gaussian bounds of a model's nullifiers.

    Each array is (..., nullifier). `shares` and `powers` are NaN where no bound is known.
    """

    shares: np.ndarray  # a nullifier's own bound, or an equal share of its hyperedge's
    powers: np.ndarray  # if the part in Q is multiplied by f, the share grows as |f|^power
    leading: np.ndarray  # the coefficient of the highest term in Q
    edges: tuple[tuple[int, ...], ...]  # the nullifiers of each hyperedge
    apart: bool  # whether no mode enters two bounds; only then can a Gaussian state reach them all

    @property
    def sets(self) -> list[tuple[int, ...]]:
        """The nullifiers, grouped by their bound: each hyperedge, and then each other one alone."""
        joined = {a for edge in self.edges for a in edge}
        return [*self.edges, *((a,) for a in range(self.shares.shape[-1]) if a not in joined)]

    def each(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The nullifiers' own bounds, with their parts in Q multiplied by these factors."""
        own = self.scaled(factors)
        own[..., [a for edge in self.edges for a in edge]] = np.nan
        return own

    def joint(self, factors: np.ndarray | float = 1.0) -> np.ndarray:
        """The bound of all the nullifiers' summed variance, or NaN if they have none together."""
        total = np.full(self.shares.shape[:-1], 0.0 if self.apart else np.nan)
        return sum(np.moveaxis(self.scaled(factors), -1, 0), total)

    def scaled(self, factors: np.ndarray | float) -> np.ndarray:
        """The shares, with the nullifiers' parts in Q multiplied by these factors."""
        return self.shares * np.abs(factors) ** self.powers


def bounds_of(supports: Sequence[Sequence[Monomial]], modes: int, values: np.ndarray) -> Bounds:
    """The bounds of nullifiers with these terms, whose coefficients are `values` (..., term)."""
    columns = iter(np.moveaxis(values, -1, 0))
    nullifiers = [Polynomial((m, next(columns).copy()) for m in terms) for terms in supports]
    shares, powers, leading = np.full((3, *values.shape[:-1], len(supports)), np.nan)
    edges = _hyperedges(nullifiers, modes)
    with np.errstate(all="ignore"):
        for a, nullifier in enumerate(nullifiers):
            for term in sorted((m for m, _ in nullifier if m and m[-1] < modes), key=len):
                leading[..., a] = np.where(nullifier[term] != 0, nullifier[term], leading[..., a])
            for r, found in _power_bounds(nullifier, modes):
                shares[..., a] = np.where(found > 0, found, shares[..., a])
                powers[..., a] = np.where(found > 0, 2 / (r + 1), powers[..., a])
        for edge in edges:
            weights = np.abs([x for a in edge for m, x in nullifiers[a] if m and m[0] >= modes])
            strengths = np.abs([x for a in edge for m, x in nullifiers[a] if len(m) > 1])
            share = weights[0] ** 2 * hyperedge_bound(len(edge), strengths[0] / weights[0])
            alike = (_equal(weights, weights[0]) & _equal(strengths, strengths[0])).all(axis=0)
            shares[..., edge] = np.where(alike & (share > 0), share / len(edge), np.nan)[..., None]
            powers[..., edge] = 2 / len(edge)

    # The modes that each nullifier's bound rests on. A mode that appears only in a term linear
    # in Q is not among them, since a shear can remove that term.
    used = [{v % modes for m, _ in n if len(m) > 1 or max(m, default=0) >= modes for v in m}
            for n in nullifiers]  # fmt: skip
    repeats = {a for edge in edges for a in edge[1:]}
    counts = Counter(j for a, own in enumerate(used) if a not in repeats for j in own)
    return Bounds(shares, powers, leading, edges, max(counts.values(), default=1) == 1)


def _equal(x: ArrayLike, y: ArrayLike) -> np.ndarray:
    return np.abs(np.subtract(x, y)) <= _ROUNDING * np.abs(y)


def _power_bounds(nullifier: Polynomial, modes: int) -> Iterator[tuple[int, np.ndarray]]:
    """Try to read the nullifier's nonlinear terms as one power cXʳ, with X linear in Q.

    Each term cQⱼʳ is tried as the start of that power. It yields r and the bound, which is NaN
    wherever the other nonlinear terms do not fit.
    """
    nonlinear = [m for m, _ in nullifier if len(m) > 1]
    for top in (m for m in nonlinear if m[0] == m[-1]):
        r, c, j = len(top), nullifier[top], top[0]
        others = {k for m in nonlinear for k in m if merged(top[1:], (k,)) in nullifier.terms} - {j}
        if math.comb(len(others) + r, r) > len(nonlinear):
            continue
        direction = {j: 1.0} | {k: nullifier[merged(top[1:], (k,))] / (r * c) for k in others}
        x = Polynomial.linear(sorted(direction), (direction[k] for k in sorted(direction)))
        if r > 2 and top[1:] in nullifier.terms:
            x += nullifier[top[1:]] / (r * c)
        expected = math.prod([x] * r, start=Polynomial.of(c))
        fits = np.True_
        for term in {*nonlinear, *(m for m, _ in expected if len(m) > 1)}:
            fits = fits & _equal(nullifier[term], expected[term])
        a = sum(nullifier[modes + k,] * direction[k] for k in sorted(direction))
        yield r, np.where(fits, a * a * bound(r, c / a), np.nan)


def _hyperedges(nullifiers: Sequence[Polynomial], modes: int) -> tuple[tuple[int, ...], ...]:
    """The complete hyperedges: sets of nullifiers Pⱼ + λ∏ₖ≠ⱼQₖ, with one for each mode j."""
    found: dict[Monomial, dict[int, int]] = defaultdict(dict)
    for a, nullifier in enumerate(nullifiers):
        momenta = [m[0] - modes for m, _ in nullifier if m and m[0] >= modes]
        nonlinear = [m for m, _ in nullifier if len(m) > 1]
        if len(momenta) == len(nonlinear) == 1:
            found[merged(nonlinear[0], (momenta[0],))].setdefault(momenta[0], a)
    return tuple(tuple(own.values()) for edge, own in found.items() if len(own) == len(edge))
