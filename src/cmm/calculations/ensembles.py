"""The ensemble of one point: its time steps, its trajectories and its intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmm.calculations.best import Ranks
from cmm.calculations.model_batch import model_at, recovery_of
from cmm.calculations.points import Arrays, Point
from cmm.checks import SEED
from cmm.model.model import system_of
from cmm.solvers.ensembles.chunks import Ensemble
from cmm.solvers.ensembles.step_error import choose_steps, step_errors
from cmm.solvers.trajectories.time_grid import Grid


@dataclass(frozen=True)
class Simulating:
    """How points are simulated, and what is made of their statistics."""

    ranks: Ranks  # chooses the settings under `best`, before the other functions see a point
    times: Callable[[Point], np.ndarray]  # at which the ensemble is read
    finish: Callable[[Point, np.ndarray, Arrays], Arrays]  # from times and statistics to results
    rough_times: Callable[[Point], np.ndarray] | None = None  # for costs, if `times` is slow
    judged_on: Callable[[np.ndarray, int], Grid] = Grid.through  # where the step's error counts


def timing_of(method: Simulating, point: Point) -> Arrays:
    """A point's output times, its steps, and their error in variance_corr (time, nullifier)."""
    system, times, recovery = system_of(model_at(point)), method.times(point), recovery_of(point)
    steps, integrator = point.options["steps"], point.options["integrator"]
    if steps is None:
        steps, errors = choose_steps(system, partial(method.judged_on, times), integrator, recovery)
    else:
        errors = step_errors(system, Grid.through(times, steps), integrator, recovery)
    return {"times": times, "steps": np.array(steps), "step_error": errors[0, -len(times) :]}


def ensemble_of(point: Point, timing: Arrays) -> Ensemble:
    grid, keys = Grid.through(timing["times"], int(timing["steps"])), point.options
    sample = keys["trajectories"], SEED(keys["seed"]), keys["integrator"]
    return Ensemble(model_at(point), grid, *sample, recovery=recovery_of(point))


def results_of(
    method: Simulating,
    point: Point,
    timing: Arrays,
    summary: np.ndarray,
    resamples: int,
    cores: int,
) -> Arrays:
    """A point's variables with their intervals, from the summaries of all its trajectories."""
    ensemble = ensemble_of(point, timing)
    results = ensemble.intervals(summary, resamples, cores)
    steps = {"step_error": timing["step_error"], "steps": np.array(ensemble.grid.steps)}
    return method.finish(point, timing["times"], results | steps)
