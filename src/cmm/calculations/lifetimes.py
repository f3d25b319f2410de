"""The numbers of a projection: ξ over time, and the window of time in which it is below 1.

A device starts with its state made, so its window can only open at t = 0. Its model counts time in
T₁, and its results in µs. A user's model may have a window that opens later, at an onset.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmm.calculations import flags, metrics
from cmm.calculations.best import at_best
from cmm.calculations.ensembles import Simulating
from cmm.calculations.model_batch import (
    has_exact_corrections,
    is_device,
    models_of,
    sampled_only,
)
from cmm.calculations.points import Arrays, Batch, Point, evenly_spaced
from cmm.solvers.exact.route_names import Route
from cmm.solvers.search.roots import Curves, Window, first_window, sampled_window, window_from_start
from cmm.solvers.witness import KINDS, witnessed

MAX_GROWTH = 100  # the limit on (degree − 2)·t/T₁, as the variance grows as its exponential

_THERMAL = 64.0  # in T₁; by then every input has become the bath's state, to rounding
# A device's ensemble runs until ξ_corr is this high, so that it holds a lifetime's whole interval.
_HORIZON = 4.0
_FRACTIONS = np.linspace(0, 1, 41) ** 2  # the parts of that run at which the ensemble is read
# A model's ensemble is read at these multiples of each exact crossing.
_AROUND = 1 + np.outer([-1, 1], [0.003, 0.01, 0.03, 0.1, 0.3]).ravel()
_CHORD = 0.02  # the part of a lifetime over which the slope of ξ is taken
_COURSE = np.linspace(0, 2, 33)  # the multiples of its lifetime at which a point's ξ is reported


def _unit(batch: Batch) -> np.ndarray:
    """The model's unit of time, in the unit of the results (point,)."""
    return batch["t1_us"] if is_device(batch) else np.ones(len(batch))


def _exact_kinds(batch: Batch) -> Sequence[str]:
    return KINDS if has_exact_corrections(models_of(batch).model) else KINDS[:1]


def _search(xi: Curves, batch: Batch) -> Window:
    """The first window in which ξ < 1, in the model's unit of time."""
    if not is_device(batch):
        edges = models_of(batch).edges(len(batch))
        return first_window(xi, len(batch), batch.options["duration"], edges=edges)
    gamma = models_of(batch).parameters.get("gamma", np.zeros(len(batch)))
    latest = MAX_GROWTH / (batch["degree"] - 2) if batch["witness"] == "fixed" else _THERMAL
    return window_from_start(xi, 0.25 / (1 + gamma), latest)


class _Witness:
    """ξ of a batch, as a search asks for it: a curve for each kind and nullifier."""

    def __init__(self, batch: Batch, kinds: Sequence[str], strict: bool = True) -> None:
        self.batch, self.kinds, self.models = batch, kinds, models_of(batch)
        self._statistics = self.models.for_search(len(batch), strict)
        self.runaway = np.zeros(len(batch), bool)  # whether a point has met a runaway tail

    def __call__(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        found = self._statistics(rows, times)
        if "route" in found:
            self.runaway[rows[(found["route"] == Route.RUNAWAY_TAIL).any(axis=1)]] = True
        return np.concatenate([witnessed(found, kind) for kind in self.kinds], axis=-1)

    def window(self) -> Window:
        found, unit = _search(self, self.batch), _unit(self.batch)[:, None]
        has_no_bound = np.isinf(found.least) & (not is_device(self.batch))
        end = np.where(has_no_bound, np.nan, found.end)
        arrays = found.onset * unit, end * unit, found.least, found.known * unit
        return Window(*(x.reshape(len(self.batch), len(self.kinds), -1) for x in arrays))

    def errors(self, found: Window) -> Arrays:
        """The lifetimes' errors and bounds (point, nullifier), each for the worse of the kinds.

        ξ with its error added reaches 1 a little earlier than ξ does. That shift is a lifetime's
        error. Where the lifetime is unknown, it is taken from the last time at which ξ is known.
        """
        ends = np.where(np.isnan(found.end), found.known, found.end)
        shifts = np.zeros(ends.shape)  # relative, and 0 for a lifetime that is 0 or infinite
        for k, kind in enumerate(self.kinds):
            rows, own = np.nonzero(np.isfinite(ends[:, k]) & (ends[:, k] > 0))
            if rows.size:
                times = np.outer(ends[rows, k, own] / _unit(self.batch)[rows], [1 - _CHORD, 1])
                there, each = self._statistics(rows, times), np.arange(len(rows))
                before, xi = witnessed(there, kind)[each, :, own].T
                error = there["series_error"][each, :, own].max(axis=1)
                past = (xi * error + (xi - 1) * np.isnan(found.end[rows, k, own])).clip(0)
                shifts[rows, k, own] = past * _CHORD / abs(xi - before).clip(1e-300)
        known = ~np.isnan(found.end)
        return {
            "lifetime_error": np.fmax.reduce(np.where(known, shifts, np.nan), axis=1),
            "lifetime_at_least": np.fmin.reduce(found.known * (1 - shifts).clip(0), axis=1),
        }

    def reasons(self, found: Window) -> Arrays:
        """Flags that say why a lifetime is NaN."""
        unbounded = np.isnan(found.end) & np.isinf(found.least)
        withheld = (np.isnan(found.end) & ~unbounded).any(axis=(1, 2))
        return {
            flags.LIFETIME_UNBOUNDED: unbounded.any(axis=(1, 2)),
            flags.LIFETIME_RUNAWAY: withheld & self.runaway,
            flags.LIFETIME_TOO_STRONG: withheld & ~self.runaway,
        }


def windows(batch: Batch, kinds: Sequence[str], strict: bool = True) -> Window:
    """When ξ < 1, for each (point, kind, nullifier), in the unit of the results."""
    return _Witness(batch, kinds, strict).window()


def ranks(batch: Batch) -> np.ndarray:
    """What `best` makes least. A goal is judged at the last time that the study reports."""
    if "goal" not in batch.options:
        return _lifetime_ranks(batch)
    return metrics.goal_ranks(batch, batch.options["goal_time"] / _unit(batch)[:, None])


def _lifetime_ranks(batch: Batch) -> np.ndarray:
    """Minus the corrected lifetime, of the nullifier that has the shortest.

    Among lifetimes that are all 0 or all infinite, the lower ξ ranks better. That leads the search
    across such a plateau.
    """
    found = windows(batch, ["corr"], strict=False)
    end, least = found.end[:, 0], found.least[:, 0]
    each = np.select([end == 0, np.isinf(end)], [least - 1, 1e100 * (least - 2)], -end)
    # A nullifier with no bound does not count. One whose lifetime is withheld may be the shortest.
    worst = np.where(np.isinf(least), -np.inf, each).max(axis=1, keepdims=True)
    return np.where(worst == -np.inf, np.nan, worst)


def exact_values(batch: Batch) -> Arrays:
    batch, best = at_best(ranks, batch, flagged=True)
    times = np.array(batch.options["times"]) / _unit(batch)[:, None]
    kinds = _exact_kinds(batch)
    witness = _Witness(batch, kinds)
    found = witness.window()
    results = witness.models.reported(times) | witness.reasons(found)
    if "series_error" in results:
        results |= witness.errors(found)
    for i, kind in enumerate(kinds):
        if not is_device(batch):
            results[f"onset_{kind}_exact"] = found.onset[:, i]
        results[f"lifetime_{kind}_exact"] = found.end[:, i]
    # Is a lifetime 0 only because the nullifier's coefficient does not suit the state?
    missed = np.zeros(len(batch), bool)
    if batch["witness"] == "fixed" and (none := (found.end == 0).any((1, 2))).any():
        other = batch.take(none)
        other = replace(other, values=other.values | {"witness": "best"})
        lasts = windows(other, kinds, strict=False).end > 0
        missed[none] = (lasts & (found.end[none] == 0)).any((1, 2))
    results |= metrics.exact_metrics(batch, times)
    if batch.options["course"]:
        results |= _course(batch, found.end, times[:, -1])
    return results | best | {flags.MISSED_WITNESS: missed}


def sampled_metrics(batch: Batch) -> Arrays:
    batch, _ = at_best(ranks, batch)
    return metrics.sampled_metrics(batch, np.array(batch.options["times"]) / _unit(batch)[:, None])


def _course(batch: Batch, lifetimes: np.ndarray, last: np.ndarray) -> Arrays:
    """ξ up to twice each point's own lifetime. The times that all points share may miss that."""
    unit = _unit(batch)
    longest = np.where(np.isfinite(lifetimes), lifetimes, 0).max((1, 2)) / unit
    times = np.where(longest > 0, longest, np.minimum(last, 1.5) / 2)[:, None] * _COURSE
    found = models_of(batch).statistics(times)
    curves = {f"course_xi_{kind}": found[f"xi_{kind}"] for kind in KINDS}
    return curves | {"course_time": times * unit[:, None]}


def _reported_times(point: Point) -> np.ndarray:
    return np.array(point.options["times"]) / _unit(Batch.of(point))


def rough_times(point: Point) -> np.ndarray:
    """Times that span a typical lifetime. They take no search, so costs are estimated on them."""
    if is_device(point):
        return 2 * _FRACTIONS
    return np.array(evenly_spaced(0, point.options["duration"], 51))


def _lifetime_times(point: Point) -> np.ndarray:
    """The times at which to read an ensemble, so that it shows the point's lifetimes."""
    batch = Batch.of(point)
    if not is_device(point):
        found, duration = windows(batch, _exact_kinds(batch)), point.options["duration"]
        middles = (found.onset + found.end.clip(max=duration)) / 2
        around = np.outer(np.r_[found.onset.ravel(), found.end.ravel()], _AROUND)
        times = np.r_[around.ravel(), middles.ravel()]
        # Rounded, since crossings that nearly coincide would call for needlessly short steps.
        times = np.array([float(f"{t:.3g}") for t in times[np.isfinite(times)]])
        return np.union1d(rough_times(point), times[times < duration])
    if point["witness"] == "best":  # its ξ never rises as far as _HORIZON
        lifetimes = windows(batch, KINDS).end / point["t1_us"]
        return _FRACTIONS * (3 * lifetimes[np.isfinite(lifetimes)].max(initial=0) or 1)
    statistics = models_of(batch).for_search(1)
    level = _HORIZON * max(1.0, statistics(np.zeros(1, int), np.zeros((1, 1)))["xi_corr"].item())
    found = _search(lambda rows, times: statistics(rows, times)["xi_corr"] / level, batch)
    return _FRACTIONS * found.end.item()


def _sampled_lifetimes(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    """Where the ensemble's ξ crosses 1. An interval runs between the crossings of ξ's own."""
    batch, lifetimes = Batch.of(point), Arrays()
    middles = {}
    if not is_device(point):  # noise in ξ must not pass for an earlier window than the exact one
        exact = windows(batch, _exact_kinds(batch))
        both = np.nan_to_num(exact.onset + exact.end.clip(max=times[-1]))[0, [0, -1]] / 2
        middles = dict(zip(KINDS, both, strict=True))
    for kind in KINDS:
        # The lower end of ξ's interval gives the earliest onset, and the longest lifetime.
        for edge, other in (("", ""), ("_low", "_high"), ("_high", "_low")):
            xi = witnessed(results, kind, edge)
            onset, end = sampled_window(times, xi, middles.get(kind)) * _unit(batch)
            lifetimes |= {f"onset_{kind}{edge}": onset} if middles else {}
            lifetimes[f"lifetime_{kind}{other}"] = end
    return lifetimes


CURVES_ENSEMBLE = Simulating(ranks, _reported_times, sampled_only)
LIFETIMES_ENSEMBLE = Simulating(ranks, _lifetime_times, _sampled_lifetimes, rough_times)
