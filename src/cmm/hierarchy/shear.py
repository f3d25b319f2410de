"""The shear exp(−i QᵀbQ/2) that leaves the least summed variance in the nullifiers.

It takes N = WP + f(Q) to N − WbQ. With V = Cov(Q), C = Cov(N, Q) and G = WᵀW, the best symmetric
b solves GbV + VbG = WᵀC + CᵀW. Where the nullifiers leave a part of b free, that part is zero,
which gives the b of least Σ b².

The functions here only add, multiply and divide, so they work on numbers and on the compiler's
traced values alike. b is linear in C, so the entries of C may be polynomials too.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from cmm.errors import InputError
from cmm.model.polynomial import Polynomial, is_zero
from cmm.model.structure import Structure, joined, symmetric

MAX_JOINED_ENTRIES = 210  # the most entries of b in one linear system; 20 modes have that many
_UNRESOLVED = 1e-13  # an eigenvalue of G below this part of its trace is only rounding
_TINY = 1e-150  # added to divisors, which would be zero at a time when all of W vanishes

Entry = Any  # a number, a traced value, or a polynomial of those
Pair = tuple[int, int]
Row = Mapping[int, Entry]  # one nullifier's row of W, of C or of Wb, by mode, without its zeros
Shear = Mapping[Pair, Entry]  # b, at `Pattern.entries`


@dataclass(frozen=True)
class Pattern:
    """Which entries of C, of b and of the nullifiers' covariance can differ from zero.

    In a chain of gates each mode has only a few, so the cost is linear in the chain's length.
    """

    modes: int
    nullifiers: int
    seen: tuple[tuple[int, ...], ...]  # for each nullifier, the modes in its row of C
    blocks: tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]  # b's (rows, columns), solved apart
    entries: tuple[Pair, ...]  # the places (j, k) in b, with j ≤ k
    pairs: tuple[Pair, ...]  # `Structure.pairs`, and then those that only the shear correlates

    def matrix(self, shear: np.ndarray) -> np.ndarray:
        """Values (..., entry) as b (..., mode, mode)."""
        return symmetric(shear, self.entries, self.modes)

    def square(self, covariance: np.ndarray) -> np.ndarray:
        """Values (..., pair) as matrices (..., nullifier, nullifier)."""
        return symmetric(covariance, self.pairs, self.nullifiers)


@lru_cache(maxsize=64)
def pattern_of(structure: Structure) -> Pattern:
    """The pattern of a model.

    Two modes are *joined* if V ties them, because they are in one group of the structure, or if G
    does, because a nullifier holds both their momenta. The entries of b between two sets of joined
    modes form one block, whose equations are solved together.
    """
    modes = structure.modes
    momenta = [[m[0] - modes for m in n if m and m[0] >= modes] for n in structure.nullifiers]
    seen = tuple(
        tuple(sorted(k for g in structure.reach(nullifier) for k in structure.groups[g]))
        for nullifier in structure.nullifiers
    )
    set_of = {j: own for own in joined(modes, [*structure.groups, *momenta]) for j in own}
    blocks = sorted(
        {
            (min(set_of[own[0]], set_of[k]), max(set_of[own[0]], set_of[k]))
            for own, others in zip(momenta, seen, strict=True)
            for k in (others if own else ())
        }
    )
    if any(len(_entries(*block)) > MAX_JOINED_ENTRIES for block in blocks):
        raise InputError(
            f"the best shear needs more than {MAX_JOINED_ENTRIES} of its entries solved together; "
            "join fewer modes by the terms in Q*P, by the input and by the nullifiers' momenta"
        )
    entries = sorted(_ordered(*entry) for block in blocks for entry in _entries(*block))

    neighbours: dict[int, set[int]] = {j: set() for j in range(modes)}
    for j, k in entries:
        neighbours[j].add(k)
        neighbours[k].add(j)
    holders: dict[int, list[int]] = {k: [] for k in range(modes)}
    for a, own in enumerate(momenta):
        for k in set(seen[a]).union(*(neighbours[j] for j in own)):
            holders[k].append(a)
    sharing = {pair for held in holders.values() for pair in combinations_with_replacement(held, 2)}
    pairs = (*structure.pairs, *sorted(sharing.difference(structure.pairs)))
    return Pattern(modes, len(momenta), seen, tuple(blocks), tuple(entries), pairs)


def exact_operations(structure: Structure) -> int:
    """About how many operations the shear adds to the exact equations.

    They solve each block twice, for the fixed shear and for the one that knows the record. The
    latter is a polynomial in the filter's variables, and each covariance holds its square. Only
    the modes in nonlinear terms contribute variables to it.
    """
    pattern, total = pattern_of(structure), 0
    for rows, columns in pattern.blocks:
        size = len(_entries(rows, columns))
        total += 2 * size**3 // 3 + 5 * (len(rows) * len(columns)) ** 2
    widest = max((len(side) for block in pattern.blocks for side in block), default=0)
    terms = [m for m in structure.potential + structure.gate if len(m) > 2]
    terms += [m for nullifier in structure.nullifiers for m in nullifier if len(m) > 1]
    nonlinear = {j for term in terms for j in term}
    return total + 14 * len(pattern.pairs) * widest**2 * min(widest, len(nonlinear))


def _ordered(j: int, k: int) -> Pair:
    return (j, k) if j <= k else (k, j)


def _entries(rows: Sequence[int], columns: Sequence[int]) -> list[Pair]:
    """A block's independent entries. b is symmetric, so a block on the diagonal has only half."""
    return [(j, k) for j, k in product(rows, columns) if j <= k or rows != columns]


def momentum_weights(nullifiers: Sequence[Polynomial], modes: int) -> list[Row]:
    """W: the coefficients of the momenta, with one row for each nullifier."""
    return [{m[0] - modes: x for m, x in n if m and m[0] >= modes} for n in nullifiers]


def best_shear(
    pattern: Pattern, weights: Sequence[Row], positions: np.ndarray, cross: Sequence[Row]
) -> Shear:
    """The best b. `weights` is W, `positions` is V (mode, mode), and `cross` is C."""
    gram: dict[Pair, Entry] = {}
    pull: dict[Pair, Entry] = {}  # WᵀC
    for row, covariances in zip(weights, cross, strict=True):
        for j, weight in row.items():
            for k, other in row.items():
                gram[j, k] = gram.get((j, k), 0.0) + weight * other
            for k, covariance in covariances.items():
                pull[j, k] = pull.get((j, k), 0.0) + covariance * weight
    sides = dict.fromkeys(side for block in pattern.blocks for side in block)
    traces = {side: sum(gram.get((j, j), 0.0) for j in side) for side in sides}
    free = {side: _free_directions(side, weights, traces[side]) for side in sides}

    shear: dict[Pair, Entry] = {}
    for rows, columns in pattern.blocks:
        g, v = (
            [np.array([[at(j, k) for k in s] for j in s], object) for s in (rows, columns)]
            for at in (lambda j, k: gram.get((j, k), 0.0), lambda j, k: positions[j, k])
        )
        # The equations leave undetermined any part of b that changes no nullifier. The term with
        # `stiffness` acts on that part alone, and makes it zero.
        stiffness = traces[rows] * v[1].trace() + traces[columns] * v[0].trace() + _TINY
        normal = np.kron(g[0], v[1]) + np.kron(v[0], g[1])
        normal += np.kron(free[rows] * stiffness, free[columns])
        entries = _entries(rows, columns)
        places = {entry: i for i, entry in enumerate(product(rows, columns))}
        # In a block on the diagonal, (j, k) and (k, j) are one unknown, so their equations add.
        twins = [{places[j, k], places.get((k, j), places[j, k])} for j, k in entries]
        values = _solve(
            [
                [sum(normal[x, y] for x in left for y in right) for right in twins[: i + 1]]
                for i, left in enumerate(twins)
            ],
            [
                (pull.get((j, k), 0.0) + pull.get((k, j), 0.0)) * float(len(twin))
                for (j, k), twin in zip(entries, twins, strict=True)
            ],
        )
        shear |= {_ordered(*entry): x for entry, x in zip(entries, values, strict=True)}
    return {entry: shear[entry] for entry in pattern.entries}


def _free_directions(side: Sequence[int], weights: Sequence[Row], trace: Entry) -> np.ndarray:
    """The projector on the momenta of these modes that no nullifier holds, by Gram–Schmidt.

    A row of W that is a combination of the earlier rows must be skipped. Whether it is one may
    change with time, and a traced program has no `if`. So each row is weighted by x⁴/(1 + x⁴),
    where x is the squared length of its new part in units of the rounding error. That weight is
    0 for a dependent row, and 1 for any other.
    """
    free = np.eye(len(side)).astype(object)
    floor = trace * _UNRESOLVED + _TINY
    for row in weights:
        if row and next(iter(row)) in side:
            rest = free @ np.array([row.get(j, 0.0) for j in side], object)
            x = rest @ rest / floor
            free = free - np.outer(rest, rest * (x * x * x / (1 + x * x * (x * x)) / floor))
    return free


def _solve(lower: list[list[Entry]], right: list[Entry]) -> list[Entry]:
    """Solve a positive definite system, given its lower triangle, by LDLᵀ, in place."""
    size = len(right)
    for i in range(size):
        column = {j: lower[j][i] for j in range(i + 1, size) if not is_zero(lower[j][i])}
        for j, entry in column.items():
            lower[j][i] = -entry / lower[i][i]
            right[j] = right[j] + right[i] * lower[j][i]
            for k in (k for k in column if k <= j):
                lower[j][k] = lower[j][k] + lower[j][i] * column[k]
    for i in reversed(range(size)):
        later = (right[j] * lower[j][i] for j in range(i + 1, size))
        right[i] = sum(later, right[i] * (1.0 / lower[i][i]))
    return right


def slopes(weights: Sequence[Row], shear: Shear) -> list[Row]:
    """Wb: what the shear takes from each nullifier, as a multiple of each mode's Q."""
    rows: dict[int, dict[int, Entry]] = {}
    for (j, k), value in shear.items():
        rows.setdefault(j, {})[k] = rows.setdefault(k, {})[j] = value
    results: list[dict[int, Entry]] = [{} for _ in weights]
    for result, row in zip(results, weights, strict=True):
        for j, weight in row.items():
            for k, value in rows.get(j, {}).items():
                result[k] = result.get(k, 0.0) + value * weight
    return list(results)


def covariance_changes(
    pattern: Pattern, taken: Sequence[Row], positions: np.ndarray, cross: Sequence[Row]
) -> list[Entry]:
    """What any shear adds to the covariances at `Pattern.pairs`, given its `slopes` S.

    That is SVSᵀ − SCᵀ − CSᵀ, so an error in the best b reaches the summed variance only squared.
    """
    halves = []  # SV/2 − C
    for row, covariances in zip(taken, cross, strict=True):
        half = {k: covariance * -1.0 for k, covariance in covariances.items()}
        for j, slope in row.items():
            for k, spread in enumerate(positions[j]):
                if not is_zero(spread):
                    half[k] = half.get(k, 0.0) + slope * (spread * 0.5)
        halves.append(half)

    def dot(a: int, b: int) -> Entry:
        return sum((x * halves[b][k] for k, x in taken[a].items() if k in halves[b]), 0.0)

    return [dot(a, a) * 2.0 if a == b else dot(a, b) + dot(b, a) for a, b in pattern.pairs]
