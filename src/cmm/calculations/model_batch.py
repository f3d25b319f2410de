"""A batch of a study's points as one model, and the choice of its best settings."""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cmm.calculations.points import Arrays, Batch, Point
from cmm.model.expression import NAME
from cmm.model.model import Model, model_text, system_of
from cmm.model.recovery import Recovery
from cmm.solvers.exact.routes import statistics_at
from cmm.solvers.family import among, families
from cmm.solvers.search import minimum

# No ensemble estimates these, so their names do not end in `_exact`.
_UNSUFFIXED = ("z_unc", "z_corr", "z_joint_unc", "z_joint_corr", "series_error", "route")
_WIDE = 100  # an interval whose ends differ by this factor is searched on a logarithmic scale

# For each point, ways to rank it (point, way), best first. Lower is better, and NaN is no rank.
Ranks = Callable[[Batch], np.ndarray]


@dataclass(frozen=True)
class ModelBatch:
    """One model, with a value of some of its parameters for each point (point,)."""

    model: Model
    parameters: Arrays
    recovery: Recovery

    def statistics(
        self, times: np.ndarray, *, observables: bool = False, strict: bool = True
    ) -> Arrays:
        """The exact statistics (point, time, ...), at each point's times (point, time)."""
        return statistics_at(
            self.model,
            self.parameters,
            times,
            self.recovery,
            observables=observables,
            strict=strict,
        )

    def for_search(
        self, count: int, strict: bool = True
    ) -> Callable[[np.ndarray, np.ndarray], Arrays]:
        """The statistics of some rows of the `count` points at their times, parsing only once."""
        parsed = list(families(self.model, self.parameters, count, strict))
        return lambda rows, times: statistics_at(
            self.model, {}, times, self.recovery, strict=strict, parsed=among(parsed, rows)
        )

    def reported(self, times: np.ndarray) -> Arrays:
        """All statistics and the observables' means, under the names that a study gives them."""
        found = self.statistics(times, observables=bool(self.model.observables))
        if not self.model.nullifiers:
            found = {name: x for name, x in found.items() if x.size}
        return {name + "_exact" * (name not in _UNSUFFIXED): x for name, x in found.items()}

    def only_model(self) -> Model:
        """The model of a batch of one point."""
        values = {name: column.item() for name, column in self.parameters.items()}
        return self.model.with_parameters(**values)


def alone(point: Point) -> Batch:
    values = {k: np.array([v]) if isinstance(v, float) else v for k, v in point.values.items()}
    return Batch(values, point.options, 1)


def recovery_of(points: Point | Batch) -> Recovery:
    """A user's parameter may be called `witness` too, but it is a number."""
    words = [name for name in ("feedforward", "witness") if isinstance(points[name], str)]
    return Recovery(**{name: points[name] for name in words})


def has_exact_corrections(model: Model) -> bool:
    """Whether `statistics_at` gives the corrected values too."""
    return len(system_of(model).input.photons) <= 1


def sampled_only(results: Arrays, model: Model) -> Arrays:
    """An ensemble's results, without those that the exact solution chose for it, and reports."""
    chosen = set(_UNSUFFIXED) - (
        set() if has_exact_corrections(model) else {"z_corr", "z_joint_corr"}
    )
    return {name: x for name, x in results.items() if name not in chosen}


@lru_cache(maxsize=64)
def model_from(text: str) -> Model:
    return Model(**json.loads(text))


def written(keys: Mapping[str, object], parameters: Mapping[str, object]) -> Model:
    """The model that a study's settings are short for. It has to use each of them."""
    return _written(json.dumps({"parameters": dict.fromkeys(parameters, 1.0), **keys}))


@lru_cache(maxsize=64)
def _written(text: str) -> Model:
    model = model_from(text)
    if unused := model.parameters.keys() - names_in(json.loads(model_text(model))):
        raise TypeError(f"nothing consumes the setting {', '.join(sorted(unused))}")
    return model


def names_in(keys: object) -> set[str]:
    """The words in the expressions among a model's keys."""
    if isinstance(keys, dict | list):
        return set().union(*map(names_in, keys.values() if isinstance(keys, dict) else keys))
    return set(re.findall(NAME, keys)) if isinstance(keys, str) else set()


def repeated(batch: Batch, count: int) -> Batch:
    return batch.take(np.arange(len(batch)).repeat(count))


def best_settings(ranks: Ranks, batch: Batch) -> tuple[Arrays, np.ndarray]:
    """The values (point,) of the settings under `best`, and whether any had a rank at all.

    A point is ranked in the first of the ways that gives it a value anywhere in the intervals.
    """
    intervals: dict[str, tuple[float, float]] = dict(sorted(batch.options.get("best", {}).items()))
    if not intervals:
        return {}, np.ones(len(batch), bool)

    def settings(places: np.ndarray) -> Arrays:
        return {
            name: _within(*intervals[name], x) for name, x in zip(intervals, places.T, strict=True)
        }

    def ranked(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
        return ranks(batch.take(rows).changed(**settings(places)))

    everyone, samples = np.arange(len(batch)), minimum.samples(len(intervals))
    sampled = ranked(everyone.repeat(len(samples)), np.tile(samples, (len(batch), 1)))
    sampled = sampled.reshape(len(batch), len(samples), -1)
    way = np.isfinite(sampled).any(axis=1).argmax(axis=1)
    places, values = minimum.minima(
        lambda rows, places: ranked(rows, places)[np.arange(len(rows)), way[rows]],
        sampled[everyone, :, way],
        len(intervals),
    )
    return settings(places), np.isfinite(values)


def _within(low: float, high: float, place: np.ndarray) -> np.ndarray:
    is_wide = 0 < _WIDE * low <= high
    inside = low * (high / low) ** place if is_wide else low + (high - low) * place
    return np.where(place == 1, high, inside.clip(low, high))


def choice(ranks: Ranks, batch: Batch) -> Arrays:
    return best_settings(ranks, batch)[0]


def at_best(ranks: Ranks, batch: Batch) -> tuple[Batch, Arrays]:
    """The batch with its best settings filled in, and those as the variables that report them."""
    settings, found = best_settings(ranks, batch)
    reported = {f"best_{name}": np.where(found, x, np.nan) for name, x in settings.items()}
    return batch.changed(**settings), reported


def guess(options: Mapping[str, Any]) -> dict[str, float]:
    """Stand-ins for the best settings, for a plan that cannot wait for them."""
    return {name: 0.4 * low + 0.6 * high for name, (low, high) in options.get("best", {}).items()}


def trials(options: Mapping[str, Any]) -> int:
    """About how many settings are tried at each point."""
    return minimum.evaluations(len(options["best"])) if "best" in options else 1
