"""The exact solver's one entry: the statistics of a model, at many values of its parameters.

There are several ways to the same statistics. They are listed in `Route`, and `choose_routes` alone
decides which a point takes. Where that is the series and it falls short, `_by_route` goes on to the
number basis, and each value is taken from the better of the two.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.moments.closure import TooLarge
from cmm.hierarchy.readout import Request, check_finite
from cmm.model.model import Model
from cmm.model.reader import NumberedBatch, batches
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.runtime.progress import Progress
from cmm.solvers import witness
from cmm.solvers.exact.effort import ROUGH, TRUSTED, USUAL, Effort
from cmm.solvers.exact.final_statistics import Question, finished, operators_at, readings_of
from cmm.solvers.exact.ideal_lab import Arrays, ideal_averages
from cmm.solvers.exact.imperfect_lab import lab_averages, lab_structure, lab_terms
from cmm.solvers.exact.route_names import RUNAWAY, TOO_STRONG, Route
from cmm.solvers.exact.series import raise_order
from cmm.solvers.exact.stored_mode.averages import has_closed_form, stored_averages
from cmm.solvers.trajectories import pilot_witness
from cmm.solvers.witness import KINDS

_POINT_TIMES = 1 << 14  # the most pairs of a point and a time that are solved together
_MOST_SPREADS = 2  # the most modes whose detunings are averaged by quadrature
# Under dephasing, stepping through the moment equations beats the closed forms up to this degree
# of the gate, and up to this many decay times of the fastest moment.
_STEPPED_DEGREE, _STEPPED_DECAYS = 5, 300
_QUICK_ORDER = 6  # a stored mode's series stops here, and the number basis is tried next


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

    The corrected statistics are left out unless the system `has_exact_corrections`.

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
            found = solve(system, times[points], Question(recovery, observables, strict, effort))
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
    if not results:  # no point is valid, so solve the model's own just to learn the names
        known = statistics_at(model, {}, np.zeros((1, 1)), recovery, observables=observables)
        return {name: np.full(times.shape + x.shape[2:], np.nan) for name, x in known.items()}
    return results


def withheld(results: Mapping[str, np.ndarray]) -> Iterator[str]:
    """What to tell the user, if the imperfections have left some of these results NaN.

    The arrays' first axes are those of `route`.
    """
    if "route" not in results:
        return
    route, errors = results["route"], results["series_error"]
    # An observable's failure does not show in the nullifiers' errors.
    failures = {"values": errors > TRUSTED} if "variance_unc" in results else {}
    if "expectation_mean" in results:
        failures["values of the observables"] = np.isnan(results["expectation_mean"])
    for what, failed in failures.items():
        failed = failed.reshape(*route.shape, -1).max(axis=-1)
        runaway = route == Route.RUNAWAY_TAIL
        for count, reason in (
            (failed[runaway].sum(), RUNAWAY),
            (failed[~runaway].sum(), TOO_STRONG),
        ):
            if count:
                yield f"{count:,} of {failed.size:,} {what} are NaN, as {reason}"


def why_uncorrected(imperfect: bool) -> str:
    """The reason why a result has only the values that ignore the record."""
    if imperfect:
        return "the input has `fock`, and under imperfections the correction needs a Gaussian one"
    return "more than one mode has `fock`"


def choices(system: System, times: np.ndarray, recovery: Recovery) -> Arrays:
    """What the exact solution chooses, for an ensemble to be read at.

    `factor_unc` and `factor_corr` (time, nullifier) multiply the nullifiers' parts in Q, and
    `shear_unc` (time, entry) is the best fixed shear, at `Pattern.entries`. The rest of
    `BestWitness` is there too.
    """
    request = Request(False, feedforward=recovery.feedforward)
    averages = ideal_averages(system, times[None], request)
    operators = operators_at(system, times[None])
    readings, best = readings_of(system, averages, operators, recovery)
    ones = np.ones((1, len(times), len(system.nullifiers)))
    chosen = {f"factor_{kind}": ones[0] for kind in KINDS}
    for kind, own in (best or {}).items():
        chosen |= {name: values[0] for name, values in own.named(kind).items()}
    if best and "corr" not in best:
        bounds = witness.bounds_for(system.structure, operators[0])
        piloted = pilot_witness.corrected_witness(system, times, recovery.feedforward, bounds)
        chosen |= piloted.named("corr")
    chosen["shear_unc"] = readings["unc"].get("shear_unc", np.zeros((1, len(times), 0)))[0]
    check_finite(readings["unc"]["covariance_unc"])
    return chosen


def _in_lab(system: System, times: np.ndarray, question: Question) -> Arrays:
    """The statistics of points that all take the same route, with `series_error` and `route`.

    The observables are solved apart from the nullifiers, so that neither can spoil the other.
    """
    structure, results = system.structure, Arrays()
    if structure.nullifiers or not question.observables:
        results = _by_route(system, times, question._replace(observables=False))
        results.setdefault("series_error", np.zeros_like(results["variance_unc"]))
    if question.observables:
        means = _by_route(replace(system, nullifiers={}), times, question._replace(recovery=PAPER))
        errors = means.pop("series_error", np.zeros((*times.shape, 1)))
        if structure.nullifiers:
            given = np.where(errors <= question.effort.trusted, errors, 0).max(
                axis=-1, keepdims=True
            )
            results["series_error"] = np.maximum(results["series_error"], given)
            results["expectation_mean"] = means["expectation_mean"]
        else:
            results = means | {"series_error": errors.max(axis=-1)}
    results.setdefault("route", np.zeros(times.shape))
    return results


def _by_route(system: System, times: np.ndarray, question: Question) -> Arrays:
    """The statistics of points that all start on the same route, and each value's `route`."""
    route, effort = Route(choose_routes(system, times)[0]), question.effort
    request = Request(question.observables, feedforward=question.recovery.feedforward)

    def through(own: System, order: int, at: np.ndarray) -> Arrays:
        if route == Route.IDEAL_MOMENTS:
            averages = ideal_averages(own, at, request)
        elif route == Route.CLOSED_FORM:
            averages = stored_averages(own, at, request)
        else:
            averages = lab_averages((effort.terms if order else lab_terms)(own, at, request, order))
        found = finished(own, question, at, averages)
        return found | ({"route": np.full(at.shape, float(route))} if system.imperfect else {})

    def series(own: System, at: np.ndarray, highest: int = 24) -> Arrays:
        def up_to(order: int, points: np.ndarray, at: np.ndarray) -> Arrays:
            return through(own.take(points), order, at)

        return raise_order(up_to, at, effort.aim, "kerr" in system.sizes, highest)

    if route != Route.SERIES:
        return through(system, 0, times)
    # The number basis takes one mode, and needs a density matrix, which `sections` do not fix.
    if system.modes > 1 or system.input.sections is not None:
        return series(system, times)

    # For a stored state the number basis is quicker than high orders of Kerr's series. Those are
    # still worth a try where it fails, as it does for a strongly squeezed state.
    stored = not system.structure.hamiltonian and any(effort.patience)
    results = series(system, times, _QUICK_ORDER if stored else 24)
    errors = results["series_error"].max(axis=-1, initial=0)
    points = np.flatnonzero((errors > effort.basis_aim).any(axis=1))
    if not (points.size and any(effort.patience)):
        return results
    from cmm.solvers.exact.number_basis.averages import in_number_basis  # scipy is slow to import

    # One point leaves the progress to be shown by its runs.
    with Progress("solving in the number basis", len(points) if len(points) > 1 else 0) as progress:
        for point in points.tolist():
            own, at = system.take(np.array([point])), times[point]
            finish = partial(finished, own, question)
            for cells, found in in_number_basis(own, at, request, errors[point], finish, effort):
                _keep_better(results, point, cells, found)
            rough = results["series_error"][point].max(axis=-1) > max(effort.aim, ROUGH)
            if stored and (cells := np.flatnonzero(rough)).size:
                found = series(own, at[None, cells])
                _keep_better(results, point, cells, {name: x[0] for name, x in found.items()})
            progress(1)
    return results


def _keep_better(results: Arrays, point: int, cells: np.ndarray, found: Arrays) -> None:
    """Take another route's results for some times of a point, where their errors are smaller.

    Where neither route has a value, a runaway tail is the better explanation.
    """
    old, new = results["series_error"][point, cells], found["series_error"]
    better = new.clip(max=1).sum(axis=-1) < old.clip(max=1).sum(axis=-1)
    runaway = np.array([results["route"][point, cells], found["route"]]) == Route.RUNAWAY_TAIL
    neither = (np.minimum(old, new) > TRUSTED).all(axis=-1)
    better = np.where(neither & runaway.any(axis=0), runaway[1], better)
    for name, values in found.items():
        results[name][point, cells[better]] = values[better]
