"""The exact solver's one entry: the statistics of a model, at many values of its parameters.

There are several ways to the same statistics. They are listed in `Route`, and `choose_routes` alone
decides among them.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.moments.closure import TooLarge
from cmm.hierarchy.readout import Request, check_digits, check_finite
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model
from cmm.model.reader import NumberedBatch, batches
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.solvers import witness
from cmm.solvers.best_witness import BestWitness, best_witness
from cmm.solvers.exact.ideal_lab import Arrays, Averages, ideal_averages, scaled
from cmm.solvers.exact.imperfect_lab import LabTerms, lab_averages, lab_structure
from cmm.solvers.exact.route_names import Route
from cmm.solvers.exact.series import raise_order
from cmm.solvers.exact.stored_mode.averages import has_closed_form, stored_averages
from cmm.solvers.trajectories import pilot_witness
from cmm.solvers.witness import KINDS

TRUSTED = 1e-2  # a value whose estimated relative error is larger is withheld
_LEAST_VARIANCE = 1e-9  # as a part of the terms that cancel in it; a smaller one is rounding noise
_POINT_TIMES = 1 << 14  # the most pairs of a point and a time that are solved together
_MOST_SPREADS = 2  # the most modes whose detunings are averaged by quadrature
# Under dephasing, stepping through the moment equations beats the closed forms up to this degree
# of the gate, and up to this many decay times of the fastest moment.
_STEPPED_DEGREE, _STEPPED_DECAYS = 5, 300


@dataclass(frozen=True)
class Effort:
    """How hard an imperfect lab is worked on. A budget needs fewer digits than other results."""

    aim: float = 1e-6  # a series is extended until its relative error is below this
    trusted: float = TRUSTED
    terms: Callable[[System, np.ndarray, Request, int], LabTerms] = LabTerms  # finds the series


USUAL = Effort()


def choose_routes(system: System, times: np.ndarray) -> np.ndarray:
    """The `Route` for each point (point,), which is wanted at its times (point, time)."""
    spreads = np.count_nonzero(system.sizes.get("detuning_spread", [0])[0])
    if not system.lab_differs:
        route = Route.IDEAL_MOMENTS
    elif lab_structure(system, at_nodes=True).series or spreads > _MOST_SPREADS:
        route = Route.SERIES
    else:
        route = Route.QUADRATURE if spreads else Route.LAB_MOMENTS
    # The closed forms always beat the quadrature, which solves the equations anew at each node.
    degree = max(map(len, system.structure.gate), default=0)
    dephasing = system.sizes.get("dephasing", np.zeros((1, 1)))[:, 0]
    stiff = (2 * (degree - 1)) ** 2 * dephasing * times[:, -1] > _STEPPED_DECAYS
    costly = stiff | (spreads > 0) | (degree > _STEPPED_DEGREE)
    return np.where(costly & has_closed_form(system), Route.CLOSED_FORM, route)


def statistics_at(
    model: Model,
    parameters: Mapping[str, np.ndarray],
    times: np.ndarray,
    recovery: Recovery = PAPER,
    *,
    observables: bool = False,
    strict: bool = True,
    parsed: Iterable[NumberedBatch] | None = None,
    effort: Effort = USUAL,
) -> Arrays:
    """Each statistic as (point, time, ...), for parameters (point,) and times (point, time).

    A point's times must increase. Its results are the same, to the last bit, whichever other points
    are solved with it. A point that cannot be computed raises its error, or is NaN if `strict` is
    off, as a search needs.

    A search that comes back to the same points can pass their batches as `parsed`, in place of
    the parameters, so that the model is parsed only once.

    If several modes have photons, the corrected statistics are left out.

    A model with imperfections also gets `route` and `series_error`, its estimated relative error.
    A value whose error is too large is NaN, whether or not `strict` is on: see `withheld`.
    """
    results, size = Arrays(), max(1, _POINT_TIMES // times.shape[1])
    if parsed is None:
        parsed = batches(model, parameters, len(times), strict)
    waiting = [
        (points[part], system.take(part))
        for points, system in parsed
        for part in np.split(np.arange(len(points)), range(size, len(points), size))
    ]
    while waiting:
        points, system = waiting.pop()
        routes = choose_routes(system, times[points])
        if (alike := routes == routes[0]).mean() < 1:
            parts = np.flatnonzero(alike), np.flatnonzero(~alike)
            waiting += [(points[part], system.take(part)) for part in parts]
            continue
        try:
            solve = _in_lab if model.imperfections else _by_route
            found = solve(system, times[points], observables, recovery, strict, effort)
        except InputError as error:
            if strict or isinstance(error, TooLarge):
                raise
            halves = np.array_split(np.arange(len(points)), 2) if len(points) > 1 else []
            waiting += [(points[half], system.take(half)) for half in halves]
            continue
        if np.array_equal(points, np.arange(len(times))):  # a copy could take gigabytes
            return found
        for name, values in found.items():
            if name not in results:
                results[name] = np.full((len(times), *values.shape[1:]), np.nan)
            results[name][points] = values
    if not results:  # only the names are wanted
        known = statistics_at(model, {}, np.zeros((1, 1)), recovery, observables=observables)
        return {name: np.full(times.shape + x.shape[2:], np.nan) for name, x in known.items()}
    return results


def withheld(results: Mapping[str, np.ndarray]) -> str | None:
    """What to tell the user, if the imperfections have left some of these results NaN."""
    if "series_error" not in results:
        return None
    failed = results["series_error"] > TRUSTED
    if not failed.any():  # an observable's failure does not show in a nullifier's error
        failed = np.isnan(results.get("expectation_mean", 0.0))
    if not failed.any():
        return None
    return (
        f"{failed.sum():,} of {failed.size:,} values are NaN, as their series_error is past "
        f"{TRUSTED:g}: the imperfections are too strong there for the series, or the model too "
        "large. Weaken them, or shorten the run"
    )


def choices(system: System, times: np.ndarray, recovery: Recovery) -> Arrays:
    """What the exact solution chooses, for an ensemble to be read at.

    `factor_unc` and `factor_corr` (time, nullifier) multiply the nullifiers' parts in Q, and
    `shear_unc` (time, mode, mode) is the best fixed shear. The rest of `BestWitness` is there too.
    """
    request = Request(False, feedforward=recovery.feedforward)
    averages = ideal_averages(system, times[None], request)
    operators = _operators(system, times[None])
    readings, best = _readings(system, averages, operators, recovery)
    ones = np.ones((1, len(times), len(system.nullifiers)))
    chosen = {f"factor_{kind}": ones[0] for kind in KINDS}
    for kind, own in (best or {}).items():
        chosen |= {name: values[0] for name, values in own.named(kind).items()}
    if best and "corr" not in best:
        bounds = witness.bounds_for(system.structure, operators[0])
        piloted = pilot_witness.corrected_witness(system, times, recovery.feedforward, bounds)
        chosen |= piloted.named("corr")
    chosen["shear_unc"] = np.zeros((len(times), system.modes, system.modes))
    if "shear_unc" in readings["unc"]:
        chosen["shear_unc"] = pattern_of(system.structure).matrix(readings["unc"]["shear_unc"][0])
    check_finite(readings["unc"]["covariance_unc"])
    return chosen


def _in_lab(
    system: System,
    times: np.ndarray,
    observables: bool,
    recovery: Recovery,
    strict: bool,
    effort: Effort,
) -> Arrays:
    """The statistics of points that all take the same route, with `series_error` and `route`.

    The observables are solved apart from the nullifiers, so that neither can spoil the other.
    """
    structure, results = system.structure, Arrays()
    if structure.nullifiers or not observables:
        results = _by_route(system, times, False, recovery, strict, effort)
        results.setdefault("series_error", np.zeros_like(results["variance_unc"]))
    if observables:
        means = _by_route(replace(system, nullifiers={}), times, True, PAPER, strict, effort)
        errors = means.pop("series_error", np.zeros((*times.shape, 1)))
        if structure.nullifiers:
            given = np.where(errors <= effort.trusted, errors, 0).max(axis=-1, keepdims=True)
            results["series_error"] = np.maximum(results["series_error"], given)
            results["expectation_mean"] = means["expectation_mean"]
        else:
            results = means | {"series_error": errors.max(axis=-1)}
    return {"route": np.full(times.shape, float(choose_routes(system, times)[0]))} | results


def _by_route(
    system: System,
    times: np.ndarray,
    observables: bool,
    recovery: Recovery,
    strict: bool,
    effort: Effort,
) -> Arrays:
    """The statistics of points that all take the same route."""
    route = Route(choose_routes(system, times)[0])
    request = Request(observables, feedforward=recovery.feedforward)

    def through(order: int, points: np.ndarray, at: np.ndarray) -> Arrays:
        own = system.take(points)
        if route == Route.IDEAL_MOMENTS:
            averages = ideal_averages(own, at, request)
        elif route == Route.CLOSED_FORM:
            averages = stored_averages(own, at, request)
        else:
            averages = lab_averages((effort.terms if order else LabTerms)(own, at, request, order))
        return _finished(own, at, averages, recovery, observables, strict, effort.trusted)

    if route == Route.SERIES:
        return raise_order(through, times, effort.aim, steep="kerr" in system.sizes)
    return through(0, np.arange(len(times)), times)


def _operators(system: System, times: np.ndarray) -> np.ndarray:
    return system.coefficients.operators(np.ascontiguousarray(times.T)).swapaxes(0, 1)


def _readings(
    system: System, averages: Averages, operators: np.ndarray, recovery: Recovery
) -> tuple[dict[str, Arrays], dict[str, BestWitness] | None]:
    """The averages without and with the correction, by the names `unc` and `corr`.

    With `witness: best`, each uses its own best z. The factors on z are then returned too.
    """
    structure = system.structure
    kinds = KINDS if structure.has_exact_corrections else KINDS[:1]
    if recovery.witness == "fixed":
        return dict.fromkeys(kinds, averages.read(operators)), None
    diagonal = [i for i, (a, b) in enumerate(averages.pairs) if a == b]
    coupled = recovery.feedforward == "shear" and len(averages.pairs) > len(diagonal)
    bounds, known = witness.bounds_for(structure, operators), dict[bytes, Arrays]()

    def read(factors: np.ndarray) -> Arrays:
        if (key := factors.tobytes()) not in known:  # the two kinds start from the same samples
            known[key] = averages.read(scaled(structure, operators, factors))
        return known[key]

    def choose(name: str) -> BestWitness:
        return best_witness(bounds, lambda f: read(f)[name][..., diagonal], coupled)

    best = {kind: choose(f"covariance_{kind}") for kind in kinds}
    return {kind: read(best[kind].factors) for kind in kinds}, best


@np.errstate(all="ignore")
def _finished(
    system: System,
    times: np.ndarray,
    averages: Averages,
    recovery: Recovery,
    observables: bool,
    strict: bool,
    most_error: float,
) -> Arrays:
    """The statistics, with those that cannot be trusted withheld."""
    operators = _operators(system, times)
    readings, best = _readings(system, averages, operators, recovery)
    diagonal = [i for i, (a, b) in enumerate(averages.pairs) if a == b]
    covariances = {kind: own[f"covariance_{kind}"] for kind, own in readings.items()}
    bounds = witness.bounds_for(system.structure, operators)
    results = witness.statistics_of(bounds, averages.pairs, covariances, best)

    in_lab, errors = "error_unc" in readings["unc"], np.zeros(results["variance_unc"].shape)
    for kind, own in readings.items():
        variance = covariances[kind][..., diagonal]
        if strict and not in_lab:
            check_finite(covariances[kind])
            check_finite(own.get("expectation", variance))
            check_digits(variance, own["scale"], _LEAST_VARIANCE)
        has_digits = np.isfinite(variance) & (variance >= _LEAST_VARIANCE * own["scale"])
        errors = np.maximum(errors, np.where(has_digits, own.get(f"error_{kind}", 0), np.inf))
    bad = ~(errors <= most_error)
    # A nullifier's failure spoils the statistics that it is part of, and no others.
    spoiled = {2: bad.any(axis=-1), 3: bad, 4: bad[..., None] | bad[..., None, :]}
    for values in results.values():
        values[spoiled[values.ndim]] = np.nan
    if observables:
        means = results["expectation_mean"] = readings["unc"]["expectation"]
        if in_lab:  # a mean may pass through zero, so its error is relative to at least 1
            errors = readings["unc"]["expectation_error"] / np.maximum(np.abs(means), 1)
            means[~(errors <= most_error)] = np.nan
    return results | (
        {"series_error": np.where(np.isnan(errors), np.inf, errors)} if in_lab else {}
    )
