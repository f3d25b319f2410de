"""The moments that the nullifiers' statistics are read from, at any times, on one rung."""

from collections.abc import Callable
from itertools import groupby, product
from math import comb

import numpy as np
from scipy.interpolate import make_interp_spline

from cmm.hierarchy.moments.coupled_equations import Coupled
from cmm.solvers.exact.integrator import evaluate
from cmm.solvers.exact.number_basis.evolution import CoupledState, Evolution
from cmm.solvers.exact.number_basis.schedule import Schedule, size_of

Moments = Callable[[np.ndarray], np.ndarray]
"""From increasing times (time,) to an array (version, time, entry).

The first version is the result, and the second is what extrapolating to a step of zero has added to
it. The entries are the unknowns, the wanted moments, the trace of ρ and the top levels' population.
"""


def moments_of(schedule: Schedule, equations: Coupled, rung: int) -> Moments:
    """At any times up to the schedule's horizon."""
    delay = size_of(schedule.system, "delay") if equations.size > 1 else 0.0
    runs: list[tuple[np.ndarray, Moments]] = []
    for weights, detuning, halves in schedule.runs(rung):
        evolution = Evolution(schedule, equations, rung, detuning, halves)
        finer = runs[-1][1] if weights[0] < 0 else lambda times: np.zeros(1)
        runs.append(
            (weights, _delayed(evolution, delay) if delay else _interpolated(evolution, finer))
        )
    return lambda times: np.sum([np.multiply.outer(w, run(times)) for w, run in runs], axis=0)


def _interpolated(evolution: Evolution, finer: Moments) -> Moments:
    """One run to the horizon, with a spline through its steps from each jump to the next.

    A spline through long steps is poor, so it carries only the difference from a `finer` run.
    """
    state, stops, splines = evolution.start(), [], []
    for (_, stop), _ in groupby(stretch.piece for stretch in evolution.schedule.stretches):
        steps, nodes, rows = evolution.steps(state, stop), [state.time], [_read(evolution, state)]
        for state in steps:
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


def _delayed(evolution: Evolution, delay: float) -> Moments:
    """Each time branches off the run where its record ends, and goes on with the detector off."""

    def at(times: np.ndarray) -> np.ndarray:
        state, rows = evolution.start(), []
        for time in times:
            state = evolution.reached(state, time - delay)
            rows.append(_read(evolution, evolution.reached(state, time, heard=False)))
        return _about_centre(evolution.equations, rows)

    return at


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
