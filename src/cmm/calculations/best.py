"""Choose the settings that a study leaves to `best`. Their intervals are in `options["best"]`."""

from collections.abc import Callable

import numpy as np

from cmm.calculations.flags import BEST_BESIDE_GAP
from cmm.calculations.points import Arrays, Batch, Options, Point, plain_name
from cmm.solvers.search import minimum

_WIDE = 100  # an interval whose ends differ by this factor is searched on a logarithmic scale

# Gives each point's rank (point, way): lower is better, and NaN means that it has none. The
# columns are ways of ranking in order of preference, such as by ξ and then by the variance.
Ranks = Callable[[Batch], np.ndarray]


def at_best(ranks: Ranks, batch: Batch, flagged: bool = False) -> tuple[Batch, Arrays]:
    """The batch with its best settings filled in, and the variables that report on them.

    Those are `best_NAME`, and with `flagged` whether the choice borders on settings with no rank.
    A point is ranked in the first of the ways that gives it a value anywhere in the intervals.
    If none does, its `best_NAME` are NaN.
    """
    intervals = sorted(batch.options.get("best", {}).items(), key=lambda x: plain_name(x[0]))
    if not intervals:
        return batch, {}

    def settings(places: np.ndarray) -> Arrays:
        pairs = zip(intervals, places.T, strict=True)
        return {name: _within(low, high, x) for (name, (low, high)), x in pairs}

    def ranked(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        return ranks(batch.take(rows).changed(**settings(places)))

    def objective(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        return ranked(rows, places)[np.arange(len(rows)), way[rows]]

    everyone, samples = np.arange(len(batch)), minimum.samples(len(intervals))
    sampled = ranked(everyone.repeat(len(samples)), np.tile(samples, (len(batch), 1)))
    sampled = sampled.reshape(len(batch), len(samples), -1)
    way = np.isfinite(sampled).any(axis=1).argmax(axis=1)
    places, values = minimum.minima(objective, sampled[everyone, :, way], len(intervals))
    best = settings(places)
    reported = {f"best_{k}": np.where(np.isfinite(values), x, np.nan) for k, x in best.items()}
    if flagged:
        reported[BEST_BESIDE_GAP] = np.isfinite(values) & minimum.beside_gaps(objective, places)
    return batch.changed(**best), reported


def _within(low: float, high: float, place: np.ndarray) -> np.ndarray:
    """The value at a place in an interval, where 0 is its lower end and 1 its upper."""
    is_wide = 0 < _WIDE * low <= high
    inside = low * (high / low) ** place if is_wide else low + (high - low) * place
    return np.where(place == 1, high, inside.clip(low, high))


def best_settings(ranks: Ranks, batch: Batch) -> Arrays:
    """The chosen settings (point,) alone."""
    best, _ = at_best(ranks, batch)
    return {name: best[name] for name in batch.options["best"]}


def guessed(point: Point) -> Point:
    """The point with a typical value for each setting under `best`.

    Checks and estimates of cost use it, since they cannot wait for the search.
    """
    intervals = point.options.get("best", {})
    return point.changed({name: 0.4 * low + 0.6 * high for name, (low, high) in intervals.items()})


def trials(options: Options) -> int:
    """About how many settings are tried at each point."""
    return minimum.evaluations(len(options["best"])) if "best" in options else 1
