"""Time QuTiP and dynamiqs on the paper's timing workload, with the accuracy beside each time.

It is a cubic gate with κ = 1 and T = 0.75. Each solver gives the nullifier's mean and variance
after each of a record's 3000 bins. QuTiP and cmm filter the same five simulated records. dynamiqs
takes no record, so it simulates one.

Two errors are given, for the mean and for the variance. Each is the largest over time, in the
median record, since a cutoff's error varies widely from one record to the next.

- `error` is against the answer with no Fock cutoff. No affordable cutoff gives that answer here,
  so it comes from cmm with 16 steps in each bin. `time_qutip` at rising cutoffs closes in on it.
- `step_error` is against QuTiP at the same cutoff, with `platen` and 10 steps in each bin.

A setting has converged if its time step adds little to what the cutoff costs anyway: each step
error is below 0.01, or below a tenth of that fine run's own error. The defaults are the fastest
settings that did, of those that docs/performance.md lists. Times are CPU seconds, and leave out
building operators and compiling.

Run as a script, this file compares cmm with QuTiP on the paper's two coupled modes instead.
"""

import warnings
from dataclasses import dataclass
from functools import cache, partial
from importlib.util import find_spec
from time import process_time
from timeit import repeat
from typing import NamedTuple

import numpy as np
import xarray as xr
from measure import Targets, cpu

import cmm
from cmm.paper.figure1 import TwoModes
from cmm.paper.figure2 import TIMING_BINS, TIMING_DURATION, TIMING_MODEL
from cmm.paper.qutip_trajectories import FockModel
from cmm.runtime.parallel import run_task

CUTOFF, RECORDS = 120, 5
_TRUE_STEPS, _FINE_STEPS = 16, 10  # in each bin


class Errors(NamedTuple):
    mean: float
    variance: float


@dataclass(frozen=True)
class Timing:
    solver: str
    setting: str
    seconds: float
    error: Errors
    step_error: Errors
    converged: bool


def workload(records: int = RECORDS) -> tuple[cmm.Model, cmm.Record]:
    """The model, and simulated records of 3000 bins."""
    fine = _truth().current.values[:records]
    current = fine.reshape(records, TIMING_BINS, _TRUE_STEPS, 1).mean(axis=2)
    return TIMING_MODEL, cmm.Record(current, TIMING_DURATION / TIMING_BINS)


def time_cmm() -> Timing:
    """The whole `filter_record` call. Its error is all step error, and includes the binning's."""
    model, record = workload()
    error = _errors(_moments(cmm.filter_record(model, record)), _moments(_truth()))
    model, record = workload(records=1)
    runs = repeat(lambda: cmm.filter_record(model, record), timer=process_time, number=20)
    return Timing("cmm", "one step a bin", min(runs) / 20, error, error, _converged(error, error))


def time_qutip(
    method: str = "platen",
    steps_per_bin: int = 1,
    dtype: str = "Dia",
    cutoff: int = CUTOFF,
) -> Timing:
    """QuTiP's stochastic master equation, driven by the workload's records.

    A higher cutoff needs more steps: 4 in each bin at 160, and 8 at 240.
    """
    model, record = workload()
    run = _qutip(FockModel(model, cutoff, dtype), record, steps_per_bin, method)
    setting = f"{method}, step {run.attrs['step']:g}, {dtype} operators, cutoff {cutoff}"
    references = _moments(_truth()), _fine_run(cutoff)
    return _judged("QuTiP", setting, run.seconds.min().item(), _moments(run), *references)


def time_dynamiqs(
    method: str = "EulerMaruyama",
    steps_per_bin: int = 3,
    layout: str = "dia",
    precision: str = "single",
    **method_options: bool,
) -> Timing | None:
    """dynamiqs's `dsmesolve`, or None where it is not installed."""
    if find_spec("dynamiqs") is None:
        return None
    model, duration = TIMING_MODEL, TIMING_DURATION
    fock, step = FockModel(model, CUTOFF), duration / TIMING_BINS / steps_per_bin
    seconds, current, moments = _dynamiqs(
        fock, duration, method, step, layout, precision, **method_options
    )
    options = "".join(f", {name}={value}" for name, value in method_options.items())
    setting = f"{method}{options}, step {step:g}, {layout}, {precision} precision, cutoff {CUTOFF}"
    if not np.isfinite(moments).all():
        lost = Errors(np.nan, np.nan)
        return Timing("dynamiqs", setting, seconds, lost, lost, converged=False)
    record = cmm.Record(current, duration / TIMING_BINS)
    split = cmm.Record(np.repeat(current, _TRUE_STEPS), record.dt / _TRUE_STEPS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cmm.RecordWarning)  # repeated samples are not white
        truth = _moments(cmm.filter_record(model, split, save=TIMING_BINS + 1))
    fine = _moments(_qutip(fock, record, _FINE_STEPS))
    return _judged("dynamiqs", setting, seconds, moments, truth, fine)


def _dynamiqs(
    fock: FockModel,
    duration: float,
    method: str,
    step: float,
    layout: str,
    precision: str,
    **method_options: bool,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The seconds that a compiled run takes, its current (bin) and its moments (2, 1, time)."""
    import dynamiqs as dq
    import jax

    dq.set_precision(precision)

    def converted(operator):
        return dq.asqarray(operator.full(), layout=getattr(dq, layout))

    system, nullifier = fock.system, fock.readings["mean", "N"](0)
    hamiltonian = converted(fock.operator(system.hamiltonian)(0))
    loss = converted(np.sqrt(system.kappa[0]) * fock.lowering[0])
    observables = [converted(nullifier), converted(nullifier * nullifier)]
    state = dq.asqarray(fock.state.full())

    def solve(keys):
        result = dq.dsmesolve(
            hamiltonian,
            [loss],
            system.eta,
            state,
            tuple(np.linspace(0, duration, TIMING_BINS + 1)),
            keys,
            exp_ops=observables,
            method=getattr(dq.method, method)(dt=step, **method_options),
            save_states=False,
        )
        return result.measurements[0, 0], result.expects[0].real

    keys = jax.random.split(jax.random.key(0), 1)
    compiled = jax.jit(solve).lower(keys).compile()
    start = process_time()
    current, expectations = jax.block_until_ready(compiled(keys))
    seconds = process_time() - start
    mean, square = np.asarray(expectations, float)
    return seconds, np.asarray(current, float), np.array([[mean], [square - mean**2]])


def _qutip(fock: FockModel, record: cmm.Record, steps: int, method: str = "platen") -> xr.Dataset:
    follow = partial(fock.trajectory, measured=True, method=method)
    runs = [
        run_task(partial(follow, np.repeat(shot, steps, axis=0), record.dt / steps, steps))
        for shot in record.current
    ]
    return xr.concat(runs, "trajectory", data_vars="all")


@cache
def _truth() -> xr.Dataset:
    """Simulated trajectories in steps much shorter than the bins."""
    model, duration = TIMING_MODEL, TIMING_DURATION
    options = {"steps": TIMING_BINS * _TRUE_STEPS, "save": TIMING_BINS + 1, "keep_record": True}
    return cmm.simulate(model, duration, RECORDS, **options)


@cache
def _fine_run(cutoff: int) -> np.ndarray:
    model, record = workload()
    return _moments(_qutip(FockModel(model, cutoff), record, _FINE_STEPS))


def _moments(data: xr.Dataset) -> np.ndarray:
    """The mean and the variance, shaped (2, record, time)."""
    return np.array([data.nullifier_mean, data.nullifier_variance]).reshape(2, -1, TIMING_BINS + 1)


def _errors(moments: np.ndarray, reference: np.ndarray) -> Errors:
    return Errors(*np.median(np.abs(moments - reference).max(axis=2), axis=1).tolist())


def _converged(step_error: Errors, cutoff_error: Errors) -> bool:
    return bool((step_error < np.maximum(0.01, 0.1 * np.array(cutoff_error))).all())


def _judged(
    solver: str,
    setting: str,
    seconds: float,
    moments: np.ndarray,
    truth: np.ndarray,
    fine: np.ndarray,
) -> Timing:
    step_error = _errors(moments, fine)
    converged = _converged(step_error, _errors(fine, truth))
    return Timing(solver, setting, seconds, _errors(moments, truth), step_error, converged)


def two_modes(targets: Targets, accuracy: float = 1e-4) -> None:
    """⟨Q₁Q₂P₁⟩ along records. QuTiP gets the least even cutoff that reaches the accuracy."""
    model, duration, bins = TwoModes.model, TwoModes.duration, 1500
    truth = cmm.simulate(
        model, duration, RECORDS, steps=bins * _TRUE_STEPS, save=bins + 1, keep_record=True
    )
    current = truth.current.values.reshape(RECORDS, bins, _TRUE_STEPS, -1).mean(axis=2)
    record = cmm.Record(current, duration / bins)

    def error(data: xr.Dataset) -> float:
        differences = np.abs(data.expectation.values - truth.expectation.values)
        return np.median(differences.max(axis=1)).item()

    first = cmm.Record(current[:1], record.dt)
    one = cpu(lambda: cmm.filter_record(model, first), 100)
    each = cpu(lambda: cmm.simulate(model, duration, 16384, steps=bins), 2) / 16384
    note = f"error {error(cmm.filter_record(model, record)):.0e}"
    targets.add("Two modes: cmm, one record", one * 1e3, "ms", note=note)
    targets.add("… in an ensemble", each * 1e6, "µs", note="the same step")
    for cutoff in range(8, 20, 2):
        run = _qutip(FockModel(model, cutoff), record, 1)
        if error(run) < accuracy:
            break
    seconds = run.seconds.min().item()
    targets.add("QuTiP", seconds, "s", note=f"platen, cutoff {cutoff}, error {error(run):.0e}")
    targets.add("… over cmm, one record", seconds / one, "×")
    targets.add("… over cmm, in an ensemble", seconds / each, "×")


if __name__ == "__main__":
    found = Targets()
    two_modes(found)
    found.show()
