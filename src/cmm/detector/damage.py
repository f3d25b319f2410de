"""Find a digitiser's damage by the rule that shot noise does not repeat itself.

Both tests take the raw samples of one channel, as (shot, sample), and need to know nothing about
the digitiser. Each learns from the samples how often a sound record would repeat a value, so
records of few bits pass.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cmm.detector.spectrum import Floats

Mask = NDArray[np.bool_]

_FALSE_ALARM = 1e-5  # the bound on the chance that one test finds damage in sound white noise
# Clipping is harmless, and is not reported, if it is rarer than both of these shares.
_SHARE_OF_ALL, _SHARE_OF_A_SHOT = 0.002, 0.05
_INNER_LEVELS = 32  # the most levels that the outermost one is compared with
_UNEVEN = 1.2  # One level of a sound digitiser may be this much wider than the others.
_LEAST_CONSTANT = 32  # A few samples of a coarse digitiser may all be equal by chance.


def clipped(values: Floats, harmless: float = _SHARE_OF_ALL) -> Mask | None:
    """The samples that are piled up at the largest or the smallest value; None if none are.

    In a sound record the outermost value is rarer than those just inside it. A digitiser that
    clips puts all that lies beyond its range onto that one value. Clipping of less than the share
    `harmless` of all samples is let pass, unless it is concentrated in one shot.
    """
    found, counts, certain = None, None, False
    for end, limit in ((-1, values.max()), (0, values.min())):
        at_limit = values == limit
        count = int(np.count_nonzero(at_limit))
        if count < 4 or not _matters(at_limit, count, harmless):
            continue
        if counts is None:
            counts = np.unique(values, return_counts=True)[1]
        inward = counts[::-1] if end else counts
        inner = inward[1 : 1 + min(_INNER_LEVELS, (len(counts) - 1) // 2)]
        # A slow trace lingers at its peak, so one visit to the limit counts as one observation.
        visits = count - int(np.count_nonzero(at_limit[:, 1:] & at_limit[:, :-1]))
        # If one limit clearly clips, weaker evidence is enough to count the other's samples too.
        if len(inner) and count > inner.min():
            found = at_limit if found is None else found | at_limit
            certain = certain or _is_piled_up(visits, inner * visits / count)
    return found if certain else None


def _matters(at_limit: Mask, count: int, harmless: float) -> bool:
    if count >= harmless * at_limit.size:
        return True
    shots = np.flatnonzero(at_limit) // at_limit.shape[1]
    return bool(np.bincount(shots).max() >= max(4, _SHARE_OF_A_SHOT * at_limit.shape[1]))


def _is_piled_up(outer: int, inner: Floats) -> bool:
    """Whether the outer level is clearly commoner than the k next ones are, for some k."""
    total = outer + inner.cumsum()
    share, allowed = outer / total, _UNEVEN / (np.arange(1, len(inner) + 1) + _UNEVEN)
    # This is minus the logarithm of Chernoff's bound on a binomial tail.
    surprise = total * (
        share * np.log(share / allowed) + (1 - share) * np.log((1 - share) / (1 - allowed))
    )
    return bool(np.any((share > allowed) & (surprise > -math.log(_FALSE_ALARM))))


def held(values: Floats) -> Mask | None:
    """The samples in stretches that keep one value for too long to be chance; None if none do."""
    same = values[:, 1:] == values[:, :-1]
    repeats = np.count_nonzero(same)
    if repeats == 0:
        return None
    if repeats == same.size:
        return np.ones(values.shape, bool) if values.size >= _LEAST_CONSTANT else None
    # Count stretches and not samples, so that long damaged stretches hardly change the estimate.
    lasting = repeats - np.count_nonzero(same[:, 1:] & same[:, :-1])
    # The commonest level is repeated up to twice as often as the average one.
    chance = 2 * (lasting + 1) / (values.size - repeats + 1)
    if chance >= 1:
        return None
    needed = math.log(_FALSE_ALARM / values.size) / math.log(chance) * _slowness(values)
    return _runs_of(same, math.ceil(needed))


def _slowness(values: Floats) -> float:
    """How many times longer than white noise an oversampled trace may stay on one level."""
    some = values[: max(1, 100_000 // values.shape[1]), :100_000]
    steps = np.diff(some)
    bends = np.diff(steps)
    # In white noise, second differences are √3 times the size of first ones. In a smooth trace
    # they are far smaller. A signal under white noise changes neither much.
    if not (bends.size and bends.any()):
        return 1.0
    return max(1.0, math.sqrt(3) * float(np.abs(steps).mean() / np.abs(bends).mean()))


def _runs_of(same: Mask, repeats: int) -> Mask | None:
    """The samples in runs of at least so many repeats, given where a sample repeats the last."""
    if repeats > same.shape[1]:
        return None
    starts, covered = same, 1
    while covered < repeats:
        shift = min(covered, repeats - covered)
        starts, covered = starts[:, shift:] & starts[:, :-shift], covered + shift
        if not starts.any():
            return None
    inside, covered = np.pad(starts, ((0, 0), (0, repeats))), 1
    while covered <= repeats:
        shift = min(covered, repeats + 1 - covered)
        inside[:, shift:] |= inside[:, :-shift]
        covered += shift
    return inside
