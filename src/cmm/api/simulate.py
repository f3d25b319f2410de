"""Trajectories driven by their own noise."""

from functools import partial

import numpy as np
import xarray as xr

from cmm.api.variables import model_dataset, statistic_variables, trajectory_variables
from cmm.checks import arguments
from cmm.checks.arguments import Integrator
from cmm.model.model import Model, system_of
from cmm.runtime.parallel import compute, run_task
from cmm.runtime.progress import Progress
from cmm.solvers import groups, witness
from cmm.solvers.engine import Results
from cmm.solvers.ensemble import LEAST_CHUNK, Ensemble
from cmm.solvers.grid import Grid, part_way
from cmm.solvers.steps import FINE_SAMPLES, choose_steps, tenths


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
) -> xr.Dataset:
    """Simulate trajectories, and give each one's moments and the ensemble's statistics.

    Without `steps`, they are chosen so that the step adds less than 1e-4 to a variance. `save` is
    the number of output times. The numbers do not depend on `cores`, nor on an open dask Client.

    >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
    >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    >>> run = cmm.simulate(model, duration=1.0, trajectories=20_000, seed=1)
    >>> round(run.xi_corr.sel(time=1.0).item(), 1)
    0.7
    """
    system = system_of(model)
    duration = arguments.positive("duration", duration)
    trajectories = arguments.count("trajectories", trajectories, 1, arguments.MAX_TRAJECTORIES)
    seed, cores = arguments.count("seed", seed, 0), arguments.count("cores", cores, 1, 4096)
    save = arguments.count("save", save, 2, arguments.MAX_STEPS)
    method = arguments.integrator_name(integrator)
    if steps is None:
        choose = partial(choose_steps, system, partial(tenths, np.array([duration])), method)
        steps = run_task(choose)[0]
        if steps < save - 1 < FINE_SAMPLES:  # more steps can be worse, if they straddle a kink
            steps = run_task(partial(choose, unit=save - 1))[0]
        steps = max(steps, save - 1)
    steps = arguments.count("steps", steps, 1, arguments.MAX_STEPS)

    entries = len(model.observables) + len(model.nullifiers) * (len(model.nullifiers) + 2)
    each = min(save, steps + 1) * entries + keep_record * steps * len(system.monitored)
    arguments.check_memory(
        each * trajectories, "lower trajectories or save, or run a sweep, which keeps only sums"
    )
    grid = Grid.uniform(duration, steps, save)
    ensemble = Ensemble(model, grid, trajectories, seed, method, True, keep_record)
    results = _collect(ensemble, cores)

    variables = trajectory_variables(model, results)
    coordinates: dict[str, object] = {"trajectory": range(trajectories)}
    if model.nullifiers:
        covariances = groups.covariances(results["summary"], ensemble.engine.structure.pairs)
        statistics = witness.statistics(system, grid.times, *(c.value for c in covariances))
        variables |= statistic_variables(statistics)
    if keep_record:
        variables["current"] = ("trajectory", "bin", "mode"), results["current"]
        coordinates["bin_start"] = ("bin",), part_way(np.arange(steps), steps, duration)
    return model_dataset(
        model,
        grid.times,
        variables,
        coordinates,
        simulated="yes",
        duration=duration,
        steps=steps,
        dt=duration / steps,
        trajectories=trajectories,
        seed=arguments.seed_text(seed),
        integrator=method,
    )


def _chunk(
    ensemble: Ensemble, first: int, count: int, progress: Progress
) -> tuple[Results, np.ndarray | None]:
    """Some trajectories' results, and their summary if the model has a nullifier."""
    results, pairs = ensemble.run(first, count, progress), ensemble.engine.structure.pairs
    summary = groups.summarise(results, pairs, LEAST_CHUNK) if pairs else None
    if len(pairs) == 1:
        del results["covariance"]  # the variance again
    return results, summary


def _collect(ensemble: Ensemble, cores: int) -> Results:
    """Run every chunk, and copy each into its place as it comes."""
    total, count = ensemble.trajectories, ensemble.batch()
    firsts = range(0, total, count)
    results: Results = {}
    summaries = []
    with Progress("simulating", total * ensemble.grid.steps) as progress:
        tasks = (partial(_chunk, ensemble, first, count, progress) for first in firsts)
        for first, (chunk, summary) in zip(firsts, compute(tasks, cores), strict=True):
            summaries += [] if summary is None else [summary]
            for name, values in chunk.items():
                if name not in results:
                    results[name] = np.empty((total, *values.shape[1:]))
                results[name][first : first + count] = values
    return results | ({"summary": np.concatenate(summaries)} if summaries else {})
