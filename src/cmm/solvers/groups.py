"""Mergeable summaries of groups of trajectories, and the statistics that follow from them.

A summary is an array (group, time, entry). Its entries are the count, each nullifier's mean μ,
and for each pair the covariance of μ and the mean conditional covariance. The moments are
central, so a large mean costs no digits.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

Pairs = Sequence[tuple[int, int]]


class Estimate(NamedTuple):
    """A statistic, and what each group adds to its error, to first order: (group, ...)."""

    value: np.ndarray
    influence: np.ndarray


def _entries(summary: np.ndarray, pairs: Pairs) -> list[np.ndarray]:
    return np.split(summary, [1, -2 * len(pairs), -len(pairs)], axis=-1)


def _products(deviation: np.ndarray, pairs: Pairs) -> np.ndarray:
    a, b = np.transpose(pairs)
    return deviation[..., a] * deviation[..., b]


def summarise(results: Mapping[str, np.ndarray], pairs: Pairs, size: int) -> np.ndarray:
    """Trajectories in groups of `size`; the last may be smaller."""
    mean = results["mean"]
    starts = np.arange(0, len(mean), size)
    counts = np.diff(starts, append=len(mean))

    def average(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, starts) / counts[:, None, None]

    origin = mean[0]  # so that equal means, as without a record, have no spread at all
    centres = average(mean - origin)
    spread = average(_products(mean - origin - np.repeat(centres, counts, axis=0), pairs))
    count = np.broadcast_to(counts[:, None, None], (*centres.shape[:2], 1))
    return np.concatenate(
        [count, origin + centres, spread, average(results["covariance"])], axis=-1
    )


def _pooled(summary: np.ndarray, pairs: Pairs) -> tuple[np.ndarray, ...]:
    """The groups' weights, the overall mean, and each group's moments about that mean."""
    count, mean, spread, covariance = _entries(summary, pairs)
    weight = count / count.sum(axis=0)
    centre = mean[0] + (weight * (mean - mean[0])).sum(axis=0)
    return weight, centre, spread + _products(mean - centre, pairs), covariance


def merge_all(summaries: Iterable[np.ndarray], pairs: Pairs) -> np.ndarray:
    """One group that holds them all, merged in order and a few at a time."""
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

    return estimate(conditional + unbiased * spread), estimate(conditional)
