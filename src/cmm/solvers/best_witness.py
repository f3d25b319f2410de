"""`witness: best`: the coefficient z of each nullifier that gives the least ξ.

A nullifier's part in Q is multiplied by a factor f. Its variance is then a parabola
a + 2bf + cf², and its Gaussian bound goes as |f|ˢ, with 0 < s < 1. Three variances fix the
parabola. The better sign of f is the one with bf < 0, so only its size must be found.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cmm.model.bound import Bounds

# From factors (..., nullifier), the variances (..., nullifier) of the nullifiers with them.
Variances = Callable[[np.ndarray], np.ndarray]
Sharing = tuple[int, ...]  # the nullifiers that share one bound, and so one factor
Parabola = tuple[np.ndarray, np.ndarray, np.ndarray]  # a, b and c, each (..., set)

_ROUNDS = 4  # factors that depend on each other are improved in turn, this many times each
_ITERATIONS = 8  # of Newton's method, which starts within a factor of 2 of its root
_UNBALANCED = 1e4  # if a and cf² differ by more at the probe, the smaller has lost digits


class BestWitness(NamedTuple):
    """What `witness: best` chooses. Each array is (..., nullifier).

    The joint ξ is least at other factors than each nullifier's own ξ, since a larger z gives a
    nullifier more weight in the sum. So it has factors of its own.
    """

    factors: np.ndarray  # on the parts in Q; 1 for a nullifier that has no bound
    joint_factors: np.ndarray
    joint_ratios: np.ndarray  # each variance at `joint_factors`, over that at `factors`

    def named(self, kind: str) -> dict[str, np.ndarray]:
        """The arrays under the names that they have among an ensemble's choices."""
        return {f"{name[:-1]}_{kind}": values for name, values in self._asdict().items()}

    @classmethod
    def among(cls, choices: Mapping[str, np.ndarray], kind: str) -> BestWitness:
        """The reverse of `named`."""
        return cls(*(choices[f"{name[:-1]}_{kind}"] for name in cls._fields))


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def best_witness(bounds: Bounds, variances: Variances, coupled: bool) -> BestWitness:
    """The best factors. They make the same nullifiers whichever z was written.

    `coupled` says that one nullifier's variance depends on another's factor, as it can through
    a shear that they share.
    """
    bounded = np.isfinite(bounds.shares)
    sets = [own for own in bounds.sets if bounded[..., own[0]].any()]
    coupled = coupled and len(sets) > 1
    turns = [[own] for own in sets] * _ROUNDS if coupled else [sets] if sets else []

    def placed(factors: np.ndarray, moved: Sequence[Sharing], values: np.ndarray) -> np.ndarray:
        """A copy of the factors, in which the sets that are moved have these values (..., set)."""
        factors = factors.copy()
        for i, own in enumerate(moved):
            known = np.isfinite(values[..., i]) & bounded[..., own[0]]
            factors[..., own] = np.where(known, values[..., i], 1.0)[..., None]
        return factors

    def parabolas(factors: np.ndarray, moved: list[Sharing], summed: list[Sharing]) -> Parabola:
        """How the variances in each set of `summed` depend on the factor of its set in `moved`."""

        def sums(values: np.ndarray) -> np.ndarray:
            return _by_set(variances(placed(factors, moved, values)), summed)

        return _parabolas(sums, 1 / np.abs(bounds.leading[..., [own[0] for own in moved]]))

    factors, last = np.where(bounded, 0.0, 1.0), None
    for moved in turns:
        a, b, c = last = parabolas(factors, moved, moved)
        s = bounds.powers[..., [own[0] for own in moved]]
        # ξ is least at the positive root of (2 − s)cf² − 2(1 − s)|b|f − sa = 0.
        size = (1 - s) * np.abs(b) + np.sqrt(((1 - s) * b) ** 2 + s * (2 - s) * a * c)
        factors = placed(factors, moved, _sign(last) * size / ((2 - s) * c))
    if last is None or len(sets) < 2 or np.isnan(bounds.joint()).all():
        return BestWitness(factors, factors, np.ones(factors.shape))

    joint, everything = factors, tuple(range(factors.shape[-1]))
    for moved in turns:
        firsts = [own[0] for own in moved]
        others = [a for a in everything if not any(a in own for own in moved)]
        shape = parabolas(joint, moved, [everything]) if coupled else last
        sizes = _joint_sizes(
            shape,
            _by_set(bounds.shares, moved),
            bounds.powers[..., firsts],
            _by_set(bounds.scaled(joint), [tuple(others)]),
            np.abs(joint[..., firsts]),
        )
        joint = placed(joint, moved, _sign(shape) * sizes)
    joint = np.where(np.isnan(bounds.joint())[..., None], factors, joint)
    return BestWitness(factors, joint, variances(joint) / variances(factors))


def _by_set(values: np.ndarray, sets: Sequence[Sharing]) -> np.ndarray:
    """Values (..., nullifier), summed within each set: (..., set)."""
    zero = np.zeros(values.shape[:-1])
    return np.stack([sum((values[..., a] for a in own), zero) for own in sets], axis=-1)


def _parabolas(variances: Callable[[np.ndarray], np.ndarray], probe: np.ndarray) -> Parabola:
    """a, b and c, from the variances (..., set) at the factors 0 and ±`probe`.

    The probe is moved until a and cf² are of similar size, as rounding would otherwise hide one.
    """
    a = variances(np.zeros(probe.shape))
    for _ in range(_ITERATIONS):
        below, above = variances(-probe), variances(probe)
        odd, even = (above - below) / 4, (above + below) / 2 - a
        b, c = odd / probe, even / probe**2
        ratio = np.maximum(even / a, 1e-14)
        unbalanced = np.isfinite(ratio) & (np.abs(np.log(ratio)) > np.log(_UNBALANCED))
        if not unbalanced.any():
            break
        probe = np.where(unbalanced, probe / np.sqrt(ratio), probe)
    return a, b, c


def _sign(parabola: Parabola) -> np.ndarray:
    """The better sign of f. Where the two do equally well but for rounding, z keeps its sign."""
    a, b, c = parabola
    return np.where(b > 1e-10 * np.sqrt(a) * np.sqrt(c), -1.0, 1.0)


def _joint_sizes(
    parabola: Parabola, shares: np.ndarray, s: np.ndarray, rest: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The sizes |f| (..., set) that make Σ variance / (Σ shares·|f|ˢ + rest) least.

    This is Dinkelbach's method. Given the ratio ξ so far, each set makes its variance less ξ
    times its bound least, which lowers ξ. That is at the root of cf − |b| − pull·f^(s − 1).
    """
    a, b, c = parabola[0], np.abs(parabola[1]), parabola[2]
    everything = [tuple(range(sizes.shape[-1]))]
    for _ in range(_ITERATIONS):
        variance = _by_set(a - 2 * b * sizes + c * sizes**2, everything)
        pull = variance / (_by_set(shares * sizes**s, everything) + rest) * shares * s / 2
        sizes = np.maximum(b / c, (pull / c) ** (1 / (2 - s)))
        for _ in range(_ITERATIONS):
            push = pull * sizes ** (s - 1)
            sizes = sizes - (c * sizes - b - push) / (c + (1 - s) * push / sizes)
    return sizes
