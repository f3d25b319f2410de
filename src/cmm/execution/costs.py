"""Rough costs of a point, for sizing jobs. They are formulas, so every host makes the same plan.

The constants are rounded from a 2020s x86 core. Where the time matters, `jobs.machine_speed`
corrects them by a trial. An estimate that falls short costs a retry, which keeps what was finished.
"""

from collections.abc import Callable

import numpy as np

from cmm.calculations.best import guessed, trials
from cmm.calculations.ensembles import Simulating
from cmm.calculations.metrics import METRICS, needs_ensemble
from cmm.calculations.model_batch import model_at
from cmm.calculations.points import Point
from cmm.execution.parts import Cost
from cmm.hierarchy.basis import Reach, least_reach
from cmm.hierarchy.readout import Request
from cmm.hierarchy.stepping.programs import reach_for
from cmm.model.model import Model, system_of
from cmm.solvers.ensembles.chunks import MAX_GROUPS
from cmm.solvers.timescales import resolving_steps
from cmm.solvers.trajectories.engine import BLOCK

_DRAW, _OPERATION = 4e-9, 0.17e-9  # seconds for a random number, and for a step's operation
_SERIES = 100  # times an ideal model's cost, for the series in the imperfections
_GRID_STATE = 3  # times a cubic's cost, for a state of a higher degree or with photons
_SAMPLED_STATE = 2e-3  # seconds for the state of one trajectory
_TRACED = 2000  # bytes for each operation of a step, while it is traced


def _reach(model: Model) -> Reach:
    structure = system_of(model).structure
    return least_reach(structure, Request(observables=False).momenta(structure))


def _entries(model: Model, times: np.ndarray) -> int:
    """How many numbers the summary of one group of trajectories holds."""
    return len(times) * (1 + len(model.nullifiers) + 2 * len(system_of(model).structure.pairs))


def exact(times_of: Callable[[Point], np.ndarray], solves: int, point: Point) -> Cost:
    """The cost of solving the exact equations `solves` times, for each setting that is tried."""
    point, solves = guessed(point), solves * trials(point.options)
    model, times = model_at(point), times_of(point)
    operations, steps = _reach(model).operations, resolving_steps(system_of(model), times[-1])
    seconds = solves * (10 + steps) * (7e-6 + 5e-8 * operations)
    if system_of(model).imperfect:
        seconds *= _SERIES
    seconds += _metric_seconds(model, point)
    return Cost(seconds, _TRACED * operations, 100 + 30 * _entries(model, times))


def _metric_seconds(model: Model, point: Point) -> float:
    """The time for a point's exact metrics, and for the search for its goal."""
    keys = point.options
    solvers = {METRICS[name].solver: METRICS[name].seconds for name in keys.get("metrics", ())}
    seconds = 2 * len(keys.get("times", [1])) * sum(solvers.values())
    if "goal" in keys:
        seconds += trials(keys) * METRICS[keys["goal"]].seconds
    return seconds * (_GRID_STATE if seconds and needs_ensemble(model) else 1)


def sampled_metrics(point: Point) -> Cost:
    if not needs_ensemble(model_at(guessed(point))):
        return Cost(1e-3)
    times = len(point.options.get("times", [1]))
    return Cost(times * (1 + _SAMPLED_STATE * point.options["trajectories"]), 300e6, 200 * times)


def _roughly(method: Simulating, point: Point) -> tuple[Model, np.ndarray]:
    """A point's model and times, with no search for either."""
    point = guessed(point)
    return model_at(point), (method.rough_times or method.times)(point)


def ensemble(method: Simulating, point: Point) -> Cost:
    model, times = _roughly(method, point)
    system, trajectories = system_of(model), point.options["trajectories"]
    reach = reach_for(system.structure, Request(observables=False), point.options["integrator"])
    steps = point.options["steps"]
    if steps is None:
        steps = (50 + 20 * resolving_steps(system, times[-1])) * (
            100 if point.options["integrator"] == "euler" else 1
        )
    step = _DRAW * len(system.monitored) + _OPERATION * 1.5 * reach.operations
    # Choosing the steps takes about as long as twelve more blocks.
    seconds = (trajectories + 12 * BLOCK) * (
        (steps + len(times)) * step + 2e-8 * _entries(model, times)
    )
    memory = _TRACED * reach.operations + 8 * BLOCK * (
        3 * reach.coefficients + 10 * _entries(model, times)
    )
    disk = 1000 + 8 * min(trajectories, MAX_GROUPS) * _entries(model, times)
    return Cost(0.01 + seconds, memory, disk)


def bootstrap(method: Simulating, resamples: int, point: Point) -> Cost:
    model, times = _roughly(method, point)
    statistics = len(times) * len(model.nullifiers) * (5 + 2 * len(model.nullifiers))
    seconds = 0.01 + resamples * (2e-6 + 2e-7 * statistics)
    return Cost(seconds, 40 * (resamples + MAX_GROUPS) * statistics, 100 + 72 * statistics)
