"""95 % intervals by the studentised bootstrap, over groups of whole trajectories.

A high degree has heavy tails: a sample that misses them has both a low mean and a low spread.
Dividing each resample by its own spread allows for that, which the percentile interval does not.
"""

from collections.abc import Mapping
from functools import lru_cache, partial

import numpy as np

from cmm.runtime.parallel import compute
from cmm.solvers.ensembles.group_summaries import Estimate
from cmm.solvers.random_streams import BOOTSTRAP_STREAM, random_stream

LEVEL = 0.95
_CHUNK = 250  # resamples in one task


@lru_cache(maxsize=8)
def _weights(seed: int, chunk: int, resamples: int, groups: int) -> np.ndarray:
    """How often each resample draws each group. The points of a sweep share them."""
    draws = random_stream(seed, BOOTSTRAP_STREAM, chunk).integers(groups, size=(resamples, groups))
    draws += groups * np.arange(resamples)[:, None]
    return np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape).astype(float)


def _pivots(influence: np.ndarray, seed: int, chunk: int, resamples: int) -> np.ndarray:
    """Each resample's error over its own standard error: (resample, statistic)."""
    weights = _weights(seed, chunk, resamples, len(influence))
    # One product gives both sums, since reading the weights is most of the work.
    error, squares = np.hsplit(weights @ np.hstack([influence, influence**2]), 2)
    variance = np.maximum(squares - error**2 / len(influence), 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(error == 0, 0, error / np.sqrt(variance))


def intervals(
    estimates: Mapping[str, Estimate], resamples: int, seed: int, cores: int = 1
) -> dict[str, np.ndarray]:
    """Each statistic by its name, with `_low` and `_high` beside it."""
    influence = np.hstack([e.influence.reshape(len(e.influence), -1) for e in estimates.values()])
    error = np.sqrt((influence**2).sum(axis=0))
    live = error > 0  # a constant needs no interval, and an undefined ξ has none
    tasks = (
        partial(_pivots, influence[:, live], seed, chunk, min(_CHUNK, resamples - first))
        for chunk, first in enumerate(range(0, resamples, _CHUNK))
    )
    pivots = np.concatenate(list(compute(tasks, cores)))
    pivots.sort(axis=0)
    outside = int((1 - LEVEL) / 2 * (resamples - 1))  # resamples beyond each end of the interval
    below, above = np.zeros((2, len(error)))
    below[live] = pivots[-1 - outside].clip(0) * error[live]
    above[live] = -pivots[outside].clip(None, 0) * error[live]

    results, start = {}, 0
    for name, (value, _) in estimates.items():
        columns = slice(start, start := start + value.size)
        results[name] = value
        results[f"{name}_low"] = value - below[columns].reshape(value.shape)
        results[f"{name}_high"] = value + above[columns].reshape(value.shape)
    return results
