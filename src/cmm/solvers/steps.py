"""Estimate the time step's error, and choose a number of steps that keeps it small."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cmm.errors import NumericalError
from cmm.hierarchy.readout import Request
from cmm.model.system import System
from cmm.solvers.engine import BLOCK, Results, engine_for
from cmm.solvers.ensemble import PILOT_STREAM, random_stream
from cmm.solvers.grid import Grid
from cmm.solvers.timescales import MAX_CHOSEN_STEPS, resolving_steps

TOLERANCE = 1e-4
# The estimate has a sampling error of its own, so aim below the tolerance.
_AIM, _ACCEPT = 0.5 * TOLERANCE, 0.7 * TOLERANCE
_ORDER = {"splitting": 2, "euler": 1}  # of the error in an ensemble's mean
FINE_SAMPLES = 4096  # of the coefficients over a run: so many that a kink between two is harmless


def _innovations(channels: int, kind: str) -> Callable[[int], np.ndarray]:
    """One noise record, as half steps, as half steps swapped in pairs, or as whole steps."""
    generator = random_stream(0, PILOT_STREAM, 0)  # fixed, so the steps do not depend on the seed

    def draw(bins: int) -> np.ndarray:
        pairs = generator.standard_normal(
            (bins if kind == "whole" else bins // 2, 2, BLOCK, channels)
        )
        if kind == "whole":
            noise = pairs.sum(axis=1) / np.sqrt(2)
        else:
            noise = (pairs[:, ::-1] if kind == "swapped" else pairs).reshape(bins, BLOCK, channels)
        return np.ascontiguousarray(noise.transpose(1, 0, 2))

    return draw


def _measures(results: Results) -> np.ndarray:
    """The two variances (2, time, nullifier), or else the observables' mean and its spread."""
    if results["mean"].size:
        corrected = results["variance"].mean(axis=0)
        return np.array([corrected, corrected + results["mean"].var(axis=0)])
    return np.array([results["expectation"].mean(axis=0), results["expectation"].std(axis=0)])


def step_errors(system: System, grid: Grid, integrator: str) -> np.ndarray:
    """What the step adds, relatively, to variance_corr and variance_unc: (2, time, nullifier).

    A pilot ensemble runs the same noise records with whole steps and with half steps. Swapping
    each pair of half steps, in a third run, cancels the leading noise in their difference.

    Whole and half steps can both miss a kink in a coefficient, and so agree. Coefficients that
    vary are therefore sampled finely in those runs, and a fourth shows what midpoints add.
    """
    engine = engine_for(system, "innovations", Request(not system.nullifiers), integrator)

    def run(on: Grid, kind: str) -> Results:
        return engine.run(on, BLOCK, _innovations(engine.channels, kind))

    coarse = used = _measures(run(grid, "whole"))
    if not engine.numbers.hamiltonian.constant:
        grid = replace(grid, samples=max(4, FINE_SAMPLES // grid.steps))
        coarse = _measures(run(grid, "whole"))
    halves, swapped = (run(grid.halved(), kind) for kind in ("halves", "swapped"))
    fine = _measures({name: np.concatenate([halves[name], swapped[name]]) for name in halves})
    error = used - coarse + (coarse - fine) / (1 - 0.5 ** _ORDER[integrator])
    # An observable may pass through zero, so it is measured against its largest size.
    scale = np.abs(fine) if system.nullifiers else np.hypot(*fine).max(axis=0) + 1e-9
    return np.divide(error, scale, out=np.zeros_like(error), where=scale > 0)


def choose_steps(
    system: System, grid_of: Callable[[int], Grid], integrator: str, unit: int = 10
) -> tuple[int, np.ndarray]:
    """A multiple of `unit` steps that keeps every error below TOLERANCE; and those errors."""
    wanted: float = resolving_steps(system, float(grid_of(1).times[-1]))
    while (steps := unit * int(np.ceil(wanted / unit))) <= MAX_CHOSEN_STEPS:
        grid = grid_of(steps)
        errors = step_errors(system, grid, integrator)
        worst = np.abs(errors).max()
        if worst <= _ACCEPT:
            return steps, errors
        wanted = steps * min(16, (worst / _AIM) ** (1 / _ORDER[integrator]))
    raise NumericalError(
        f"{MAX_CHOSEN_STEPS:,} steps do not bring the step's error below {TOLERANCE:g}; "
        "set `steps` yourself, and read `step_error`"
    )


def tenths(times: np.ndarray, steps: int) -> Grid:
    """Equal steps up to the last time, to be judged at each tenth of the way."""
    return Grid.uniform(float(times[-1]), steps, save=11)
