"""Raise the cutoff until the nullifiers' variances have converged, and say how well they have.

The variance can be ruled by a tail of high photon numbers that holds next to no population. Two
cutoffs may then agree by accident, all the more as Kerr makes the tail's share oscillate. So a rung
is judged by the most that its top levels can add to the variance, which is their population times
the square of the nullifier's size there, and by how fast that falls from one rung to the next.
"""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from cmm.hierarchy.moments.coupled_equations import coupled_equations
from cmm.hierarchy.moments.imperfect_equations import LabStructure, lab_for
from cmm.hierarchy.readout import Request
from cmm.hierarchy.symbols import constants_of
from cmm.model.structure import Support
from cmm.model.system import System
from cmm.solvers.exact.effort import ROUGH, Effort
from cmm.solvers.exact.ideal_lab import Arrays, Averages
from cmm.solvers.exact.imperfect_lab import LabTerms
from cmm.solvers.exact.number_basis.moments import Moments, moments_of
from cmm.solvers.exact.number_basis.schedule import CUTOFFS, Schedule, Shape
from cmm.solvers.exact.route_names import Route

_FALLING = 0.8  # a tail that adds more than this part of the last rung's is not converging
_HARMLESS = 1e-6  # a tail that adds less than this part of a value may be rounding noise
_TAIL = 1e-2  # top levels with less population than this hold a tail, and not the bulk of the state
# No error is put lower than these: while a gate acts, and after. During a gate, values lie on a
# spline through long steps, whose error can be the same on two rungs by accident.
_LEAST_ERRORS = 1e-6, 1e-8
_REMEMBERED = 256  # runs, of about a megabyte each

# Gives the statistics from some times (1, time) and their averages.
Finish = Callable[[np.ndarray, Averages], Arrays]
Runs = dict[tuple[object, ...], tuple[float, Moments | None]]  # each with its horizon


def remaining(last: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The error after a change of this size: three times what is left if it falls as it has."""
    ratio = np.fmin(last / before, _FALLING)
    return last * np.maximum(3 * ratio / (1 - ratio), 0.3)


class Solution:
    """One point with the record ignored, or with the filter too if that `plain` one is given.

    It is asked for times up to the `latest`.
    """

    def __init__(
        self,
        system: System,
        request: Request,
        latest: float,
        memory: Runs,
        plain: "Solution | None" = None,
    ) -> None:
        corrected, self._plain = plain is not None, plain or self
        truth = system.truth.structure if system.truth else None
        lab = lab_for(LabStructure(system.structure, truth, frozenset(), corrected), request)
        self.system, self.request, self.readout = system, request, lab.readout
        self.equations = coupled_equations(lab)
        self.schedule = Schedule(
            system, latest, Shape(self.equations.matrices, self.equations.band)
        )
        self._key = lab, _identity(system), system.truth and _identity(system.truth)
        self._memory, self._own = memory, dict[tuple[int, float], Moments]()

    def _moments(self, rung: int, times: np.ndarray) -> np.ndarray:
        key = *self._key, rung
        horizon, run = self._memory.get(key, (-1.0, None))
        if horizon < times[-1]:
            # A little to spare, since a search often comes back for a slightly later time.
            horizon, run = min(1.1 * times[-1], self.schedule.horizon), None
        if (run := run or self._own.get((rung, horizon))) is None:
            schedule = Schedule(self.system, horizon, self.schedule.shape)
            run = self._own[rung, horizon] = moments_of(schedule, self.equations, rung)
            # A full memory still keeps the horizon. The same run is then made again, so no bit
            # depends on how many other points there are.
            self._memory[key] = horizon, run if len(self._memory) < _REMEMBERED else None
        return run(times)

    def _tails(self, rung: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The population (2, time) from the top levels up, and the photon number that it is at.

        The first is that of now. The second is that of the time when the storage began, since
        loss empties the top levels but does not bring back what the cutoff has left out.
        """
        starts = times.clip(0, self.schedule.mixes_until)
        now, then = (self._moments(rung, at)[0, :, -2:] for at in (times, starts))
        trace, top = np.array([now, then]).transpose(2, 0, 1)
        lost = np.where(abs(1 - trace) > 1e-12, abs(1 - trace), 0)
        top[1] += lost[1]
        return abs(top), CUTOFFS[rung] * np.array([np.ones(len(times)), self.schedule.decay(times)])

    def averages(self, rung: int, times: np.ndarray) -> Averages:
        """At increasing times (time,). Its readings also say where the tail is a `runaway`."""
        (result, extrapolated), (before, _) = (self._moments(k, times) for k in (rung, rung - 1))
        # Three versions of the moments stand in place of three points.
        found = np.array([[result, before, result - extrapolated]])[..., :-2]
        unknowns, moments = np.split(found, [self.equations.unknowns.unknowns], axis=-1)
        given = {"unknowns": unknowns, "moments": moments}
        terms = LabTerms(self.readout, given, self.system, times[None], self.request)
        populations, photons = np.stack([self._plain._tails(k, times) for k in (rung, rung - 1)], 1)
        structure = self.system.structure
        diagonal = [i for i, (a, b) in enumerate(self.readout.pairs) if a == b]
        least = np.where(times <= self.schedule.mixes_until, *_LEAST_ERRORS)[:, None]

        def judged(values: np.ndarray, sizes: np.ndarray, scale: np.ndarray) -> np.ndarray:
            """The relative error (time, entry) of the first version; infinite if the tail grows."""
            tail, tail_before = (populations[..., None] * sizes).max(axis=1) / scale
            change, splitting = abs(values[0] - values[1:]) / scale
            # The change is the last rung's error. What its tail accounts for has mostly gone. The
            # rest comes from the time steps, and falls more slowly.
            of_steps = (change - tail_before / 2).clip(0)
            error = remaining(tail, tail_before) / 2 + 0.15 * change + of_steps + least
            error += self.schedule.splitting_error(change, splitting)
            return np.where((tail > _HARMLESS) & (tail > _FALLING * tail_before), np.inf, error)

        def read(operators: np.ndarray) -> Arrays:
            versions = {name: x[0] for name, x in terms(operators).items()}
            results = {name: x[:1] for name, x in versions.items()}
            sizes = _sizes(structure.observables + structure.nullifiers, operators[0], photons)
            of_means, of_nullifiers = np.split(sizes, [len(structure.observables)], axis=-1)
            means = versions["expectation"]
            scale = np.maximum(abs(means[0]), 1)
            errors = [judged(means, of_means[..., : means.shape[-1]], scale)]
            results["expectation_error"] = (errors[0] * scale)[None]
            for kind in terms.kinds:
                variances = versions[f"covariance_{kind}"][..., diagonal]
                errors.append(judged(variances, of_nullifiers**2, abs(variances[0])))
                results[f"error_{kind}"] = errors[-1][None]
            grows = np.isinf(np.hstack(errors)).any(axis=-1)
            return results | {"runaway": (grows & (populations[0].max(axis=0) < _TAIL))[None]}

        return Averages(self.readout.pairs, read)


def _sizes(operators: Sequence[Support], values: np.ndarray, photons: np.ndarray) -> np.ndarray:
    """The most (..., time, operator) that each can be at a photon number (..., time).

    `values` (time, term) are the operators' coefficients. A constant does not count.
    """
    radius, coefficients = np.sqrt(2 * photons + 1), iter(abs(values.T))
    sizes = np.zeros((*photons.shape, len(operators)))
    for k, support in enumerate(operators):
        for term, coefficient in zip(support, coefficients, strict=False):
            sizes[..., k] += coefficient * radius ** len(term) if term else 0
    return sizes


def _identity(system: System) -> Hashable:
    """All that tells one point of a model from another."""
    numbers = constants_of(system) | dict(system.sizes)
    formulas = (signals.formulas() for signals in system.coefficients[:2])
    return *((name, x.tobytes()) for name, x in numbers.items()), *formulas


@np.errstate(all="ignore")
def in_number_basis(
    system: System,
    times: np.ndarray,
    request: Request,
    known: np.ndarray,
    finish: Finish,
    effort: Effort,
) -> list[tuple[np.ndarray, Arrays]]:
    """The statistics of one point, in groups: which of the times (time,), and their statistics.

    `known` is the error that another route has reached at each time. Each time climbs the rungs
    until its error meets the aim, or the next rung would take too long. That is done with the
    record ignored, which is ten times cheaper. The filter is added only where a value is found.
    """
    heard = system.has_exact_corrections and bool(system.nullifiers and system.monitored)
    aim, memory = effort.basis_aim, Runs() if effort.memory is None else effort.memory
    plain = Solution(system, request, times[-1], memory)
    full = Solution(system, request, times[-1], memory, plain) if heard else plain
    rungs, errors = np.zeros(len(times), int), np.full(len(times), np.inf)
    going, found = (known > aim) & (times > 0), {}
    for rung in range(2, len(CUTOFFS)):
        rough = np.minimum(known, errors) > ROUGH
        going &= full.schedule.seconds(rung, times) <= np.where(rough, *effort.patience)
        if not going.any():
            break
        own = plain.averages(rung, times[going])
        found[rung] = np.flatnonzero(going), finish(times[None, going], unheard(own))
        before = errors.copy()
        rungs[going], errors[going] = rung, found[rung][1]["series_error"][0].max(axis=-1)
        # A value whose error has failed to halve is not worth a longer wait.
        going &= (errors > aim) & ((errors > effort.trusted) | (errors < before / 2))

    rungs[(errors >= known) & (known <= effort.trusted)] = 0  # the other route's value stands
    groups = []
    # The latest times come first, as their runs then serve the earlier ones too.
    for rung in sorted(set(rungs) - {0}, key=lambda rung: -times[rungs == rung][-1]):
        cells, results = found[rung]
        results = {name: x[0, rungs[cells] == rung] for name, x in results.items()}
        cells = cells[rungs[cells] == rung]
        has_value = np.isfinite(results["variance_unc"]).any(axis=-1)
        if heard and has_value.any():
            at = times[cells[has_value]]
            for name, values in finish(at[None], full.averages(rung, at)).items():
                results[name][has_value] = values[0]
        results["route"] = np.where(results.pop("runaway"), Route.RUNAWAY_TAIL, Route.NUMBER_BASIS)
        groups.append((cells, results))
    return groups


def unheard(averages: Averages) -> Averages:
    """With no record, the corrected averages are those that ignore it."""

    def read(operators: np.ndarray) -> Arrays:
        results = averages.read(operators)
        return results | {
            f"{name}_corr": results[f"{name}_unc"] for name in ("covariance", "error")
        }

    return Averages(averages.pairs, read)
