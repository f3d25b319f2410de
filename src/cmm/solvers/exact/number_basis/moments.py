"""The moments that the nullifiers' statistics are read from, at any times, on one rung."""

from collections.abc import Callable
from itertools import groupby, product
from math import comb

import numpy as np
from scipy.interpolate import make_interp_spline

from cmm.hierarchy.moments.coupled_equations import Coupled
from cmm.runtime.progress import Progress
from cmm.solvers.exact.integrator import evaluate
from cmm.solvers.exact.number_basis.evolution import CoupledState, Evolution
from cmm.solvers.exact.number_basis.schedule import CUTOFFS, Schedule, size_of

Moments = Callable[[np.ndarray], np.ndarray]
"""From increasing times (time,) to an array (version, time, entry).

The first version is the result, and the second is what extrapolating to a step of zero has added to
it. The entries are the unknowns, the wanted moments, the trace of ρ and the top levels' population.
"""


def moments_of(schedule: Schedule, equations: Coupled, rung: int) -> Moments:
    """At any times up to the schedule's horizon."""
    delay = size_of(schedule.system, "delay") if equations.size > 1 else 0.0
    plan = [
        (weights, Evolution(schedule, equations, rung, detuning, halves))
        for weights, detuning, halves in schedule.runs(rung)
    ]
    description = f"solving in the number basis, with {CUTOFFS[rung]} levels"
    splines: list[Moments] = []
    with Progress(description, len(plan) * schedule.horizon) as progress:
        for weights, evolution in () if delay else plan:
            finer = splines[-1] if weights[0] < 0 else lambda times: np.zeros(1)
            splines.append(_interpolated(evolution, finer, progress))

    def at(times: np.ndarray) -> np.ndarray:
        if delay:
            with Progress(description, len(plan) * len(times)) as progress:
                runs = [_delayed(evolution, delay, times, progress) for _, evolution in plan]
        else:
            runs = [spline(times) for spline in splines]
        return np.tensordot(np.transpose([weights for weights, _ in plan]), runs, 1)

    return at


def _interpolated(evolution: Evolution, finer: Moments, progress: Progress) -> Moments:
    """One run to the horizon, with a spline through its steps from each jump to the next.

    A spline through long steps is poor, so it carries only the difference from a `finer` run.
    """
    state, stops, splines = evolution.start(), [], []
    for (_, stop), _ in groupby(stretch.piece for stretch in evolution.schedule.stretches):
        steps, nodes, rows = evolution.steps(state, stop), [state.time], [_read(evolution, state)]
        for state in steps:
            progress(state.time - nodes[-1])
            nodes.append(state.time)
            rows.append(_read(evolution, state))
        values, degree = _about_centre(evolution.equations, rows), min(5, len(nodes) - 1)
        splines.append(
            make_interp_spline(nodes, values - finer(np.array(nodes)), degree, check_finite=False)
        )
        stops.append(stop)

    def at(times: np.ndarray) -> np.ndarray:
        pieces = np.searchsorted(stops[:-1], times)
        return finer(times) + np.concatenate([x(times[pieces == k]) for k, x in enumerate(splines)])

    return at


def _delayed(
    evolution: Evolution, delay: float, times: np.ndarray, progress: Progress
) -> np.ndarray:
    """Each time branches off the run where its record ends, and goes on with the detector off."""
    state, rows = evolution.start(), []
    for time in times:
        state = evolution.reached(state, time - delay)
        rows.append(_read(evolution, evolution.reached(state, time, heard=False)))
        progress(1)
    return _about_centre(evolution.equations, rows)


def _read(evolution: Evolution, state: CoupledState) -> tuple[np.ndarray, ...]:
    """The unknowns, what `Levels.readers` gives for each matrix, and the lone traces."""
    rho, traces = evolution.parts(state.levels, state.values)
    return state.unknowns, state.levels.readers(evolution.equations.powers) @ rho, traces.copy()


def _about_centre(equations: Coupled, rows: list[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The entries (row, entry) of `Moments`, which are taken about the classical path."""
    unknowns, raw, traces = map(np.array, zip(*rows, strict=True))
    q, p = evaluate(equations.centre, {"unknowns": unknowns}, len(rows)).T

    def moment(a: int, b: int, f: int) -> np.ndarray:
        if f >= equations.matrices:
            return traces[:, f - equations.matrices]
        total = np.zeros(len(rows))
        for i, j in product(range(a + 1), range(b + 1)):
            shift = comb(a, i) * comb(b, j) * (-q) ** (a - i) * (-p) ** (b - j)
            total += shift * raw[:, equations.powers.index((i, j)), f]
        return total

    moments = [moment(*own) for own in (*equations.wanted, (0, 0, 0))]
    return np.column_stack([unknowns[:, :-1], *moments, raw[:, -1, 0]])
