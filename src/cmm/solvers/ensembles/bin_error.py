"""What the width of a measured record's bins costs, and the warning if that is notable.

Coefficients are integrated over each bin, but a kick still cannot see how Q wanders within one. To
measure what is lost, records are simulated with much shorter steps, averaged into the user's bins,
and filtered. The variance that this filter reports is then compared with the one that it achieves.
"""

import math
from contextlib import suppress
from functools import lru_cache

import numpy as np

from cmm.errors import InputError, NumericalError, warn
from cmm.hierarchy.readout import Request
from cmm.model.signal import Signal, Signals
from cmm.model.system import System
from cmm.runtime.progress import doing
from cmm.solvers.cells import Cells, cut_into_cells
from cmm.solvers.random_streams import PILOT_STREAM, random_stream
from cmm.solvers.timescales import NOTABLE_ERROR, collapse_rates, decay_times, resolving_steps
from cmm.solvers.trajectories.engine import Results, engine_for
from cmm.solvers.trajectories.time_grid import Grid

# Bins that are this small a part of the model's shortest time scale cost about 1e-4 at most, so
# no records are simulated for them. Euler's error is of the first order, and needs its square.
_NARROW = 0.03
_LEAST_PARTS, _MOST_PARTS = 4, 64  # short steps in one bin
_LEAST_RECORDS, _MOST_RECORDS = 8, 256
_WORK = 1 << 21  # steps of all the simulated records together, if that leaves enough records
_MOST_BINS = 1 << 14  # of a longer record, only this first part is judged
_LIVE_BINS = 4096  # how far a live filter looks ahead for pulses


def bin_errors(system: System, grid: Grid, integrator: str, parts: int) -> np.ndarray:
    """The worst relative error of a variance at each of the grid's readings.

    Each bin is simulated in this many `parts`. In a model with no nullifier, the error is that of
    the observables' mean and spread.
    """
    request = Request(observables=not system.nullifiers)
    recorder = engine_for(system, "recorded", request, "splitting")
    size = np.clip(_WORK // (grid.steps * parts * recorder.channels), _LEAST_RECORDS, _MOST_RECORDS)
    generator = random_stream(0, PILOT_STREAM, 0)
    origins = np.tile(system.input.positions(generator, size // 2), (2, 1))
    noise = generator.standard_normal((size // 2, grid.steps, parts, recorder.channels))
    # Each record has a twin whose noise within a bin is mirrored, to cancel most of the scatter.
    record = np.concatenate([noise, 2 * noise.mean(axis=2, keepdims=True) - noise])
    steps = record.reshape(len(record), grid.steps * parts, -1)
    fine = recorder.run(grid.divided(parts), len(record), steps, origins=origins)
    binned = engine_for(system, "current", request, integrator).run(
        grid, len(record), record.mean(axis=2), innovations=False
    )  # the recorder has replaced the noise by the current
    return np.abs(_relative_errors(binned, fine, bool(system.nullifiers))).max(axis=-1)


def _relative_errors(binned: Results, fine: Results, nullifiers: bool) -> np.ndarray:
    if nullifiers:
        achieved = (fine["variance"] + (fine["mean"] - binned["mean"]) ** 2).mean(axis=0)
        return binned["variance"].mean(axis=0) / np.maximum(achieved, 1e-300) - 1
    found, true = (
        np.array([x["expectation"].mean(axis=0), x["expectation"].std(axis=0)])
        for x in (binned, fine)
    )
    # An observable may pass through zero, so it is measured against its largest size.
    return np.hypot(*(found - true)) / (np.hypot(*true).max(axis=0) + 1e-9)


def _varying(system: System) -> Signals:
    """The coefficients of the Hamiltonian and of the channels that depend on time."""
    both = system.coefficients.hamiltonian.coefficients + system.channel_rates.coefficients
    return Signals("hamiltonian or rates", (x for x in both if isinstance(x, Signal)))


def _cells(system: System, dt: float, bins: int) -> list[Cells]:
    return list(cut_into_cells(_varying(system), np.arange(bins) * dt, np.full(bins, dt)))


def _coarseness(system: System, dt: float, bins: int, integrator: str) -> float:
    """The width of a bin, in units of the model's shortest time scale."""
    initial, steady = collapse_rates(system, bins * dt)
    coarseness = max(resolving_steps(system, bins * dt) / bins, steady * dt)
    if integrator == "euler":
        coarseness = max(coarseness, math.sqrt(coarseness + initial * dt))
    if _varying(system).smooth:  # a pulse can be too narrow for `resolving_steps` to find it
        areas = np.concatenate(
            [
                np.add.reduceat(np.abs(cells.mean) * cells.width[:, None], cells.firsts)
                for cells in _cells(system, dt, bins)
            ]
        )
        coarseness = max(coarseness, (areas.max(axis=0) / (areas.sum(axis=0) + 1e-300)).max())
    return coarseness


@lru_cache(maxsize=16)
def _cost(system: System, dt: float, bins: int, integrator: str) -> str:
    """How far a variance is off, in words, or nothing if that is below NOTABLE_ERROR."""
    coarseness = math.inf
    try:
        coarseness = _coarseness(system, dt, bins, integrator)
        if coarseness < _NARROW:
            return ""
        grid = Grid.uniform(bins * dt, bins, 11, dt)
        most = min(_MOST_PARTS, _WORK // (bins * _LEAST_RECORDS))
        parts = int(np.clip(8 * coarseness, _LEAST_PARTS, most))
        with doing("finding what the bins' width costs"):
            errors = bin_errors(system, grid, integrator, parts)
    except (InputError, NumericalError):  # the model is too large or too fast to be simulated
        error = coarseness**2 / 8
        return _in_words(error) if error > NOTABLE_ERROR else ""
    if (worst := errors.max()) <= NOTABLE_ERROR:
        return ""
    if worst < 2 * errors[-1]:
        return _in_words(worst)
    when = grid.times[errors.argmax()], grid.times[-1]
    return f"{_in_words(worst)} at t = {when[0]:g}, and by {errors[-1]:.1g} at t = {when[1]:g}"


def _in_words(error: float) -> str:
    return f"about {error:.1g} of itself" if error < 0.5 else "as much as its size"


def _bins_to_judge(system: System, dt: float) -> int:
    """For a filter that knows no duration: one decay time, and on past any abrupt change.

    A coefficient need not be defined at times that the filter may never reach.
    """
    ahead = _LIVE_BINS
    while ahead > 1:
        with suppress(InputError):
            decays = decay_times(system, ahead * dt)
            bins = round(ahead / max(1, decays)) if decays else 1
            if _varying(system).constant:
                return max(1, bins)
            counts = np.bincount(np.concatenate([x.bin for x in _cells(system, dt, ahead)]))
            return max(bins, 1 + int(np.flatnonzero(counts > 1).max(initial=0)))
        ahead //= 2
    return 1


def warn_of_wide_bins(system: System, dt: float, duration: float | None, integrator: str) -> None:
    """Warn if a record's bins cost more than NOTABLE_ERROR. A live filter knows no duration."""
    bins = _bins_to_judge(system, dt) if duration is None else max(1, round(duration / dt))
    if cost := _cost(system, dt, min(bins, _MOST_BINS), integrator):
        remedy = "use the default integrator" if integrator == "euler" else "use narrower bins"
        warn(
            f"the record's bins of {dt:g} are wide for this model's rates, so a variance may be "
            f"off by {cost}; {remedy}, and check that the bins are in the unit of 1/kappa"
        )
