"""Trajectories driven by their own noise."""

from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.state_arguments import angles_in_radians
from cmm.api.trajectories import (
    numbers_at_each_time,
    trajectory_dataset,
    warn_of_negative_variances,
)
from cmm.api.variables import explain_undefined, long_name, placed
from cmm.checks import (
    CORES,
    INTEGRATOR,
    MAX_STEPS,
    MAX_TRAJECTORIES,
    POSITIVE,
    SEED,
    STEPS,
    Count,
    Integrator,
    check_memory,
    checked,
    optional,
    seed_text,
)
from cmm.errors import InputError, NumericalError, warn
from cmm.model.model import Model, system_of
from cmm.model.recovery import Feedforward, Recovery
from cmm.model.system import System
from cmm.runtime.parallel import compute, run_task
from cmm.runtime.progress import Progress
from cmm.solvers.ensembles import group_summaries
from cmm.solvers.ensembles.chunks import LEAST_CHUNK, Ensemble
from cmm.solvers.ensembles.gathering import Gathering
from cmm.solvers.ensembles.step_error import choose_steps, tenths, uniform_step_errors
from cmm.solvers.states.outcomes import FinalMeasurement, check_measurable
from cmm.solvers.timescales import NOTABLE_ERROR
from cmm.solvers.trajectories.engine import Results
from cmm.solvers.trajectories.time_grid import Grid, part_way

_MANY_STEPS = 4096  # so many that it no longer matters where a kink falls among them


def simulate(
    model: Model,
    duration: float,
    trajectories: int,
    *,
    steps: int | None = None,
    seed: int = 0,
    save: int = 11,
    keep_record: bool = False,
    cores: int = 1,
    integrator: Integrator = "splitting",
    feedforward: Feedforward = "displacement",
    angles: ArrayLike | None = None,
) -> xr.Dataset:
    """Simulate trajectories, and give each one's moments and the ensemble's statistics.

    Args:
        model: The modes, their Hamiltonian, and the operators to follow; with no `imperfections`.
        duration: The length of each trajectory, in the unit of 1/kappa.
        trajectories: How many to simulate.
        steps: The number of equal time steps. By default, enough that they add less than 1e-4 of
            itself to a variance.
        seed: Any whole number that is not negative. It fixes the records.
        save: The number of output times, from 0 to `duration`, each moved to the nearest step.
        keep_record: Whether to give each trajectory's `current` too. It is over `mode`, or over
            `detector` if the model monitors a channel.
        cores: Threads to use. Neither they nor an open dask Client change any number.
        integrator: `splitting`, or the paper's far less accurate `euler`.
        feedforward: With `displacement`, P is only to be shifted. With `shear`, P first goes to
            P − bQ, for the symmetric b that leaves the least summed variance in the nullifiers.
        angles: For a model of one mode, rehearse a final measurement of Q cos θ + P sin θ. The
            shots go through these angles θ in turn, in radians. The trajectories stay the same.

    Returns:
        A dataset. Over `trajectory` and `time` it has `expectation`, `nullifier_mean`,
        `nullifier_variance` and any `shear`, as `filter_record` gives them. Over `time` it has the
        ensemble's `variance`, and the witness `xi`, with the record ignored (`_unc`) and used
        (`_corr`). With the shear, `_unc` has the best shear that needs no record. `step_error` is
        what the time step adds to `variance_corr`, relatively; or, in a model with no nullifier,
        to each observable's mean. With `angles`, each shot has its `angle`, and an `outcome` that
        is drawn from its own state before any correction, by a detector of the `readout_eta`.

    Warns:
        RuntimeWarning: If the time step changes a variance by more than 1e-3 of itself, or if
            `euler` gives a negative one.

    Example:
        >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> run = cmm.simulate(model, duration=1.0, trajectories=20_000, seed=1)
        >>> round(run.xi_corr.sel(time=1.0).item(), 1)
        0.7
    """
    system = system_of(model)
    if system.imperfect:
        raise InputError(
            "imperfections: trajectories cannot be simulated with these; use cmm.exact, which "
            "gives their statistics, or remove the key"
        )
    duration = checked("duration", duration, POSITIVE)
    trajectories = checked("trajectories", trajectories, Count(1, MAX_TRAJECTORIES))
    seed, cores = checked("seed", seed, SEED), checked("cores", cores, CORES)
    steps = checked("steps", steps, optional(STEPS))
    save = checked("save", save, Count(2, MAX_STEPS))
    integrator, recovery = checked("integrator", integrator, INTEGRATOR), Recovery(feedforward)
    angles = checked("angles", angles, optional(angles_in_radians))
    if angles is not None:
        check_measurable(system)
    if steps is None:
        steps = run_task(partial(_automatic_steps, system, duration, save, integrator, recovery))
    each = min(save, steps + 1) * numbers_at_each_time(system, feedforward)
    each += keep_record * steps * len(system.monitored)
    check_memory(
        each * trajectories, "lower trajectories or save, or run a sweep, which keeps only sums"
    )

    grid = Grid.uniform(duration, steps, save)
    recorded = keep_record or angles is not None
    ensemble = Ensemble(model, grid, trajectories, seed, integrator, True, recorded, recovery)
    last = None if angles is None else FinalMeasurement(system, grid, angles, seed)
    results = _collect(ensemble, cores, keep_record, last)
    warn_of_negative_variances(results, integrator)
    others = placed(ensemble.statistics(results["summary"]) if ensemble.pairs else {}, "time")
    judged = "nullifier" if model.nullifiers else "observable"
    others["step_error"] = ("time", judged), _step_error(ensemble)
    if keep_record:
        others["current"] = ("trajectory", "bin", "mode"), results["current"]
    if last:
        others |= {name: (("trajectory",), results[name]) for name in ("angle", "outcome")}
    data = trajectory_dataset(
        model,
        grid.times,
        results,
        others,
        simulated="yes",
        duration=duration,
        steps=steps,
        dt=duration / steps,
        trajectories=trajectories,
        seed=seed_text(seed),
        integrator=integrator,
    )
    if keep_record:
        starts = part_way(np.arange(steps), steps, duration)
        data.coords["bin_start"] = "bin", starts, {"long_name": long_name("bin_start")}
    explain_undefined(data, system, duration)
    if not model.nullifiers:
        data.step_error.attrs["long_name"] = "what the time step adds to the mean, relatively"
    return data


def _automatic_steps(
    system: System, duration: float, save: int, integrator: str, recovery: Recovery
) -> int:
    choose = partial(choose_steps, system, partial(tenths, np.array([duration])), integrator)
    steps = choose(recovery)[0]
    if steps < save - 1 < _MANY_STEPS:  # more steps can be worse, if they straddle a kink
        steps = choose(recovery, unit=save - 1)[0]
    return max(steps, save - 1)


def _step_error(ensemble: Ensemble) -> np.ndarray:
    """The error in variance_corr as (time, nullifier), with a warning if any error is large."""
    system, grid = system_of(ensemble.model), ensemble.grid
    options = ensemble.integrator, ensemble.recovery, ensemble.trajectories
    try:
        errors = run_task(partial(uniform_step_errors, system, grid, *options))
    except NumericalError:  # the pilot met an overflow that the ensemble happened to miss
        errors = np.full((2, len(grid.times), len(system.nullifiers or system.observables)), np.inf)
    if (worst := np.abs(errors).max()) > NOTABLE_ERROR:
        changed = "a variance" if system.nullifiers else "an observable"
        warn(
            f"with {grid.steps:,} steps, the time step changes {changed} by about {worst:.2g} of "
            "its size (see step_error); raise `steps`, or leave it out to have it chosen"
        )
    return errors[0]


def _chunk(
    ensemble: Ensemble,
    keep_record: bool,
    last: FinalMeasurement | None,
    gathering: Gathering,
    first: int,
    count: int,
    progress: Progress,
) -> tuple[Results, np.ndarray | None]:
    """Run some trajectories, and put what is kept of them into the gathering.

    Returns what that could not take, and their summary if the model has a nullifier.
    """
    results, pairs = ensemble.run(first, count, progress), ensemble.pairs
    summary = group_summaries.summarise(results, pairs, LEAST_CHUNK) if pairs else None
    if last:
        results["angle"], results["outcome"] = last.draw(results["current"], first)
    kept = ["expectation", "mean", "variance", "shear", "angle", "outcome"]
    if keep_record:
        kept.append("current")
    if len(pairs) > 1:  # for one nullifier, the covariance is only the variance again
        kept.append("covariance")
    return gathering.put(first, {x: results[x] for x in kept if x in results}), summary


def _collect(
    ensemble: Ensemble, cores: int, keep_record: bool, last: FinalMeasurement | None
) -> Results:
    """The results of all trajectories, with the `summary` of their groups."""
    total, count = ensemble.trajectories, ensemble.batch()
    firsts = range(0, total, count)
    gathering, summaries = Gathering(total), []
    with Progress("simulating", total * ensemble.grid.steps) as progress:
        run = partial(_chunk, ensemble, keep_record, last, gathering)
        tasks = (partial(run, first, count, progress) for first in firsts)
        for first, (chunk, summary) in zip(firsts, compute(tasks, cores), strict=True):
            summaries += [] if summary is None else [summary]
            gathering.put(first, chunk)
    return gathering.arrays | ({"summary": np.concatenate(summaries)} if summaries else {})
