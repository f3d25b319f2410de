"""The exact statistics of one model, at many values of its parameters."""

from collections.abc import Iterable, Mapping

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.moments.closure import TooLarge
from cmm.hierarchy.readout import Request, check_digits, check_finite
from cmm.hierarchy.shear import pattern_of
from cmm.model.model import Model
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.solvers import witness
from cmm.solvers.ensembles import pilot_witness
from cmm.solvers.exact import imperfect_lab
from cmm.solvers.exact.ideal_lab import Arrays, Averages, ideal_averages, scaled
from cmm.solvers.exact.series import raise_order
from cmm.solvers.exact.stored_mode.averages import in_closed_form, stored_averages
from cmm.solvers.family import Family, Members, Systems, families
from cmm.solvers.witness import KINDS

CONVERGED, TRUSTED = 1e-6, 1e-2  # of `series_error`; past the second, a value is withheld
_LEAST_VARIANCE = 1e-9  # of the terms that cancel in it
_POINT_TIMES = 1 << 14  # that are solved together


def statistics_at(
    model: Model,
    parameters: Mapping[str, np.ndarray],
    times: np.ndarray,
    recovery: Recovery = PAPER,
    *,
    observables: bool = False,
    strict: bool = True,
    parsed: Iterable[Members] | None = None,
) -> Arrays:
    """Each statistic as (point, time, ...), for parameters (point,) and times (point, time).

    A point's times increase, and its bits depend on nothing but itself. A point that cannot be
    computed raises its error, or is NaN if `strict` is off, as a search needs.

    A search that comes back to the same points passes their families as `parsed`, which then
    stand for the parameters.

    If several modes have photons, the corrected statistics are left out.

    A model with imperfections has `series_error` too, which is brought below CONVERGED if it
    can be. Where it is past TRUSTED the statistics are NaN, strict or not: see `withheld`.
    """
    request, results = Request(observables, feedforward=recovery.feedforward), Arrays()
    size = max(1, _POINT_TIMES // times.shape[1])
    if parsed is None:
        parsed = families(model, parameters, len(times), strict)
    waiting = [
        (points[part], family.take(part))
        for points, family in parsed
        for part in np.split(np.arange(len(points)), range(size, len(points), size))
    ]
    while waiting:
        points, family = waiting.pop()
        if (closed := in_closed_form(family, times[points], request)).any() != closed.all():
            parts = np.flatnonzero(closed), np.flatnonzero(~closed)
            waiting += [(points[part], family.take(part)) for part in parts]
            continue
        try:
            found = _solved(family, times[points], request, recovery, strict)
        except InputError as error:
            if strict or isinstance(error, TooLarge):
                raise
            halves = np.array_split(np.arange(len(points)), 2) if len(points) > 1 else []
            waiting += [(points[half], family.take(half)) for half in halves]
            continue
        if model.imperfections and "series_error" not in found:
            found["series_error"] = np.zeros(_error_shape(found))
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


def withheld(series_error: np.ndarray) -> str | None:
    """What to tell the user, if a series has left some values NaN."""
    if not (count := int((series_error > TRUSTED).sum())):
        return None
    return (
        f"{count:,} of {series_error.size:,} values are NaN, as their series_error is past "
        f"{TRUSTED:g}: the imperfections are too strong there for the series, or the model too "
        "large. Weaken them, or shorten the run"
    )


def choices(system: System, times: np.ndarray, recovery: Recovery) -> Arrays:
    """What the exact solution chooses, for an ensemble to be read at.

    `factor_unc` and `factor_corr` (time, nullifier) multiply the nullifiers' parts in Q, and
    `shear_unc` (time, mode, mode) is the best fixed shear.
    """
    systems, request = Systems.of(system), Request(False, feedforward=recovery.feedforward)
    averages = ideal_averages(systems, times[None], request)
    operators = _operators(systems, times[None])
    readings, factors = _readings(systems, averages, operators, recovery)
    ones = np.ones((1, len(times), len(system.nullifiers)))
    chosen = {f"factor_{kind}": (factors or {}).get(kind, ones)[0] for kind in KINDS}
    if factors and "corr" not in factors:
        bounds = witness.bounds_for(systems.structure, operators[0])
        chosen["factor_corr"] = pilot_witness.corrected_factors(
            system, times, recovery.feedforward, bounds
        )
    chosen["shear_unc"] = np.zeros((len(times), system.modes, system.modes))
    if "shear_unc" in readings["unc"]:
        chosen["shear_unc"] = pattern_of(systems.structure).matrix(readings["unc"]["shear_unc"][0])
    check_finite(readings["unc"]["covariance_unc"])
    return chosen


def _solved(
    family: Family, times: np.ndarray, request: Request, recovery: Recovery, strict: bool
) -> Arrays:
    def found(own: Family, at: np.ndarray, averages: Averages) -> Arrays:
        return finished(own.ideal, at, averages, recovery, request.observables, strict)

    if in_closed_form(family, times, request).all():
        return found(family, times, stored_averages(family, times, request))
    if not family.imperfect:
        return found(family, times, ideal_averages(family.ideal, times, request))

    def through(order: int, points: np.ndarray) -> Arrays:
        own, at = family.take(points), times[points]
        return found(
            own, at, imperfect_lab.lab_averages(imperfect_lab.LabTerms(own, at, request, order))
        )

    if not imperfect_lab.lab_structure(family).series:
        return through(0, np.arange(len(times)))
    return raise_order(through, len(times), CONVERGED, steep="kerr" in family.sizes)


def _operators(systems: Systems, times: np.ndarray) -> np.ndarray:
    return systems.operators(np.ascontiguousarray(times.T)).swapaxes(0, 1)


def _readings(
    systems: Systems, averages: Averages, operators: np.ndarray, recovery: Recovery
) -> tuple[dict[str, Arrays], Arrays | None]:
    """The averages at each kind's own coefficients, and the factors if they are chosen."""
    structure = systems.structure
    kinds = KINDS if len(structure.photons) < 2 else KINDS[:1]
    if recovery.witness == "fixed":
        return dict.fromkeys(kinds, averages.read(operators)), None
    diagonal = [i for i, (a, b) in enumerate(averages.pairs) if a == b]
    coupled = recovery.feedforward == "shear" and len(averages.pairs) > len(diagonal)
    bounds, known = witness.bounds_for(structure, operators), dict[bytes, Arrays]()

    def read(factors: np.ndarray) -> Arrays:
        if (key := factors.tobytes()) not in known:  # the two kinds start from the same samples
            known[key] = averages.read(scaled(structure, operators, factors))
        return known[key]

    def best(name: str) -> np.ndarray:
        return witness.best_factors(bounds, lambda f: read(f)[name][..., diagonal], coupled)

    factors = {kind: best(f"covariance_{kind}") for kind in kinds}
    return {kind: read(factors[kind]) for kind in kinds}, factors


@np.errstate(all="ignore")
def finished(
    systems: Systems,
    times: np.ndarray,
    averages: Averages,
    recovery: Recovery,
    observables: bool,
    strict: bool,
    most_error: float = TRUSTED,
) -> Arrays:
    """The statistics, with those that cannot be trusted withheld."""
    operators = _operators(systems, times)
    readings, factors = _readings(systems, averages, operators, recovery)
    diagonal = [i for i, (a, b) in enumerate(averages.pairs) if a == b]
    covariances = {kind: own[f"covariance_{kind}"] for kind, own in readings.items()}
    bounds = witness.bounds_for(systems.structure, operators)
    results = witness.statistics_of(bounds, averages.pairs, covariances, factors)
    if observables:
        results["expectation_mean"] = readings["unc"]["expectation"]

    in_lab, sound = "error_unc" in readings["unc"], np.ones(times.shape, bool)
    errors = np.zeros(_error_shape(results))
    for kind, own in readings.items():
        variance = covariances[kind][..., diagonal]
        if strict and not in_lab:
            check_finite(covariances[kind])
            check_finite(own.get("expectation", variance))
            check_digits(variance, own["scale"], _LEAST_VARIANCE)
        trusted = np.isfinite(variance) & (variance >= _LEAST_VARIANCE * own["scale"])
        sound &= trusted.all(axis=-1)
        if in_lab and diagonal:
            errors = np.maximum(errors, np.where(trusted, own[f"error_{kind}"], np.inf))
    if in_lab and observables:  # a mean may pass through zero, so the vacuum's size is a floor
        own = readings["unc"]
        worst = (own["expectation_error"] / np.maximum(np.abs(own["expectation"]), 1)).max(axis=-1)
        errors = np.maximum(errors.T, worst.T).T
    errors = np.where(np.isnan(errors), np.inf, errors)
    sound &= (errors <= most_error).reshape(*times.shape, -1).all(axis=-1)
    for values in results.values():
        values[~sound] = np.nan
    return results | ({"series_error": errors} if in_lab else {})


def _error_shape(results: Arrays) -> tuple[int, ...]:
    """(point, time, nullifier), or (point, time) if there is no nullifier."""
    shape = results["variance_unc"].shape
    return shape if shape[-1] else shape[:-1]
