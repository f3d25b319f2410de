"""Read the nullifiers' statistics from a solved run, whichever route has solved it."""

from typing import NamedTuple

import numpy as np

from cmm.hierarchy.readout import check_digits, check_finite
from cmm.model.recovery import Recovery
from cmm.model.system import System
from cmm.solvers import witness
from cmm.solvers.best_witness import BestWitness, best_witness
from cmm.solvers.exact.effort import Effort
from cmm.solvers.exact.ideal_lab import Arrays, Averages, scaled
from cmm.solvers.witness import KINDS

_LEAST_VARIANCE = 1e-9  # as a part of the terms that cancel in it; a smaller one is rounding noise


class Question(NamedTuple):
    """What `statistics_at` is asked for, beside the points and the times."""

    recovery: Recovery
    observables: bool  # whether their means are wanted
    strict: bool  # whether an overflow or lost digits raise an error, or only give NaN
    effort: Effort


def operators_at(system: System, times: np.ndarray) -> np.ndarray:
    """The coefficients (point, time, term) of the observables, and then of the nullifiers."""
    return system.coefficients.operators(np.ascontiguousarray(times.T)).swapaxes(0, 1)


def readings_of(
    system: System, averages: Averages, operators: np.ndarray, recovery: Recovery
) -> tuple[dict[str, Arrays], dict[str, BestWitness] | None]:
    """The averages without and with the correction, by the names `unc` and `corr`.

    With `witness: best`, each uses its own best z. The factors on z are then returned too.
    """
    structure = system.structure
    kinds = KINDS if system.has_exact_corrections else KINDS[:1]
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
def finished(system: System, question: Question, times: np.ndarray, averages: Averages) -> Arrays:
    """The statistics, with those that cannot be trusted withheld."""
    operators, most_error = operators_at(system, times), question.effort.trusted
    readings, best = readings_of(system, averages, operators, question.recovery)
    diagonal = [i for i, (a, b) in enumerate(averages.pairs) if a == b]
    covariances = {kind: own[f"covariance_{kind}"] for kind, own in readings.items()}
    bounds = witness.bounds_for(system.structure, operators)
    results = witness.statistics_of(bounds, averages.pairs, covariances, best)

    in_lab, errors = "error_unc" in readings["unc"], np.zeros(results["variance_unc"].shape)
    for kind, own in readings.items():
        variance = covariances[kind][..., diagonal]
        if question.strict and not in_lab:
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
    if question.observables:
        means = results["expectation_mean"] = readings["unc"]["expectation"]
        if in_lab:  # a mean may pass through zero, so its error is relative to at least 1
            errors = readings["unc"]["expectation_error"] / np.maximum(np.abs(means), 1)
            means[~(errors <= most_error)] = np.nan
    if in_lab:
        results["series_error"] = np.where(np.isnan(errors), np.inf, errors)
    if "runaway" in readings["unc"]:
        results["runaway"] = np.any([own["runaway"] for own in readings.values()], axis=0)
    return results
