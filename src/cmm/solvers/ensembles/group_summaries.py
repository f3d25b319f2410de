"""Mergeable summaries of groups of trajectories, and the statistics that follow from them.

A summary is an array (group, time, entry). Its entries are the number of trajectories, the average
of each nullifier's conditional mean μ, and for each pair of nullifiers the covariance of μ and the
average conditional covariance. Moments are taken about the group's mean, so that a large mean costs
no digits.

With a shear or the best witness, the nullifiers are read twice: once as they are corrected, and
once as they are when the record is ignored (see `Request.chosen`). μ is then that of the second
reading, whose conditional covariances are added as the last entries.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

Pairs = Sequence[tuple[int, int]]


class Estimate(NamedTuple):
    """A statistic, and its `influence` (group, ...): what each group adds to its error."""

    value: np.ndarray
    influence: np.ndarray


def _entries(summary: np.ndarray, pairs: Pairs) -> list[np.ndarray]:
    nullifiers = 1 + max(b for _, b in pairs)
    return np.split(summary, np.cumsum([1, nullifiers, len(pairs)]), axis=-1)


def _products(deviation: np.ndarray, pairs: Pairs) -> np.ndarray:
    a, b = np.transpose(pairs)
    return deviation[..., a] * deviation[..., b]


def summarise(results: Mapping[str, np.ndarray], pairs: Pairs, size: int) -> np.ndarray:
    """Trajectories (trajectory, time, ...) in groups of `size`; the last may be smaller."""
    names = ["mean_unc", "covariance", "covariance_unc"]
    arrays = [results[name] for name in (names if names[0] in results else ["mean", "covariance"])]
    count = len(arrays[0])
    whole = count - count % size
    parts = [(0, whole, size), (whole, count, count - whole)]
    return np.concatenate(
        [
            _equal_groups([values[first:last] for values in arrays], pairs, each)
            for first, last, each in parts
            if first < last
        ]
    )


def _equal_groups(arrays: Sequence[np.ndarray], pairs: Pairs, size: int) -> np.ndarray:
    # As (entry, time, group, member): numpy sums fastest along a contiguous last axis.
    mean, *covariances = (
        np.ascontiguousarray(values.T).reshape(*values.T.shape[:2], -1, size) for values in arrays
    )
    # Subtracting the first mean gives exactly no spread if all are equal, as they are at η = 0.
    origin = mean[..., :1]
    deviation = mean - origin
    centre = deviation.sum(axis=-1, keepdims=True) / size
    deviation -= centre
    spread = np.array([(deviation[a] * deviation[b]).sum(axis=-1) for a, b in pairs])
    sums = np.concatenate([spread, *(values.sum(axis=-1) for values in covariances)])
    count = np.full((1, *spread.shape[1:]), float(size))
    return np.ascontiguousarray(np.concatenate([count, (origin + centre)[..., 0], sums / size]).T)


def _pooled(summary: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, ...]:
    """The groups' weights, the overall mean, and each group's moments about that mean."""
    count, mean, spread, covariance = _entries(summary, pairs)
    weight = count / count.sum(axis=0)
    centre = mean[0] + (weight * (mean - mean[0])).sum(axis=0)
    return weight, centre, spread + _products(mean - centre, pairs), covariance


def merge_all(summaries: Iterable[np.ndarray], pairs: Pairs) -> np.ndarray:
    """Merge the groups into one. They are taken in order, so the result is reproducible."""
    held: list[np.ndarray] = []

    def merged() -> np.ndarray:
        summary = np.concatenate(held)
        weight, centre, *moments = _pooled(summary, pairs)
        entries = [
            summary[..., :1].sum(axis=0),
            centre,
            *((weight * m).sum(axis=0) for m in moments),
        ]
        return np.concatenate(entries, axis=-1)[None]

    for summary in summaries:
        held.append(summary)
        if len(held) == 64:
            held = [merged()]
    return merged()


def covariances(summary: np.ndarray, pairs: Pairs) -> tuple[Estimate, Estimate]:
    """Σ_unc = E[Σ_c] + Cov(μ) and Σ_corr = E[Σ_c], each (time, pair). Cov(μ) is unbiased."""
    weight, _, spread, conditional = _pooled(summary, pairs)
    count = summary[:, 0, 0].sum()
    unbiased = count / (count - 1) if count > 1 else np.nan

    def estimate(values: np.ndarray) -> Estimate:
        value = values[0] + (weight * (values - values[0])).sum(axis=0)
        return Estimate(value, weight * (values - value))

    corrected, ignored = conditional[..., : len(pairs)], conditional[..., -len(pairs) :]
    return estimate(ignored + unbiased * spread), estimate(corrected)
