"""Trajectories driven by measured records."""

from functools import lru_cache

import numpy as np
import xarray as xr

from cmm.api.trajectories import (
    numbers_at_each_time,
    trajectory_dataset,
    warn_of_negative_variances,
)
from cmm.api.variables import placed
from cmm.checks import INTEGRATOR, Count, Integrator, check_memory, checked, optional
from cmm.errors import warn
from cmm.hierarchy.readout import Request
from cmm.model.model import Model, system_of
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.model.system import System
from cmm.records.record import Record
from cmm.runtime.progress import Progress
from cmm.solvers.ensembles.bin_error import warn_of_wide_bins
from cmm.solvers.inference import record_check
from cmm.solvers.inference.detector_columns import monitored_current
from cmm.solvers.trajectories.engine import Engine, Results, engine_for
from cmm.solvers.trajectories.time_grid import Grid, decimal_times


def filter_record(
    model: Model,
    record: Record,
    *,
    save: int | None = None,
    integrator: Integrator = "splitting",
    feedforward: Feedforward = "displacement",
) -> xr.Dataset:
    """The conditional moments along each shot of a measured record.

    Args:
        model: The modes, their Hamiltonian, and the operators to follow.
        record: The currents, as `read_record` or `Record` gives them: first those of the monitored
            modes, and then those of the monitored `channels`.
        save: The number of output times. By default there is one at 0, and one after every bin.
        integrator: `splitting`, or the paper's far less accurate `euler`.
        feedforward: With `displacement`, P is only to be shifted. With `shear`, P first goes to
            P − bQ, for the symmetric b that leaves the least summed variance in the nullifiers.

    Returns:
        A dataset over `trajectory` (the shot) and `time` (in the unit of 1/kappa).
        `nullifier_mean` is what the displacement must remove, and `nullifier_variance` is what is
        left; both are taken after the shear, if there is one, and `shear` is then b. `expectation`
        holds the observables, before any feedforward. `log_likelihood` and the innovations'
        statistics say how well each shot fits the model. Those are over `mode`, or over `detector`
        if the model monitors a channel. The variance is the model's prediction
        and certifies nothing, since a record cannot show whether the gate acted at all.
        `certify` measures it.

    Warns:
        RecordWarning: If the record clearly does not fit the model.
        RuntimeWarning: If its bins are so wide that a variance may be off by 1e-3 of itself, if
            `euler` gives a negative variance, or if the model has `imperfections`.

    Example:
        >>> mode = cmm.Mode(kappa=1)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> simulated = np.random.default_rng(0).normal(scale=0.01**-0.5, size=100)
        >>> cmm.filter_record(model, cmm.Record(simulated, dt=0.01)).nullifier_mean.shape
        (1, 101, 1)
    """
    system = system_of(model)
    integrator = checked("integrator", integrator, INTEGRATOR)
    feedforward = checked("feedforward", feedforward, FEEDFORWARD)
    engine = engine_for(system, "current", Request(feedforward=feedforward), integrator)
    times, results = follow(system, engine, record, save, numbers_at_each_time(system, feedforward))
    warn_of_negative_variances(results, integrator)
    judged = {"log_likelihood": results["log_likelihood"].sum(axis=1)}
    judged |= {name: x for name, x in results.items() if name.startswith("innovation_")}
    attributes = {"integrator": integrator, **record_attributes(record)}
    return trajectory_dataset(model, times, results, placed(judged, "trajectory"), **attributes)


def record_attributes(record: Record) -> dict[str, str | float]:
    known = {"record": record.source, "time_unit": record.time_unit}
    attributes: dict[str, str | float] = {"steps": record.current.shape[1], "dt": record.dt}
    attributes |= {name: text for name, text in known.items() if text}
    return attributes | {f"record_{name}": value for name, value in record.provenance.items()}


def follow(
    system: System, engine: Engine, record: Record, save: int | None, numbers: int = 0
) -> tuple[np.ndarray, Results]:
    """The output times and an engine's results along every shot, with the record checked.

    `numbers` is how many the caller will keep for each shot and time, if more than the engine's.
    """
    current = monitored_current(system, record)
    shots, bins, _ = current.shape
    save = checked("save", save, optional(Count(2)))
    numbers = max(numbers, len(engine.machine.read.outputs))
    outputs = min(save or bins + 1, bins + 1) * numbers + current[0].size  # with the innovations
    check_memory(shots * outputs, "ask for fewer output times with --save")
    grid = _grid(bins, record.dt, save)
    with Progress("filtering", shots * bins) as progress:
        results = engine.run(grid, shots, current, progress=progress)
    results |= record_check.judge(results.pop("innovations"), current, record, system)
    warn_of_wide_bins(system, record.dt, float(grid.times[-1]), engine.integrator)
    if system.imperfect:
        warn(
            "the filter does not know the model's imperfections, so its variances are the ideal "
            "ones; cmm.exact gives what it achieves in that lab"
        )
    return grid.times, results


@lru_cache(maxsize=1)
def _grid(bins: int, dt: float, save: int | None) -> Grid:
    """Records of one length share a grid, and with it the engine's tables."""
    return Grid.uniform(decimal_times(bins * dt, dt).item(), bins, save, dt)
