"""Integrate moment equations for many points at once.

Each point has a *lane*: a column of numbers, on which the same instructions run as on all others.
A lane has its own time and its own step size, so its digits do not depend on the other points.

A step is that of the Bulirsch–Stoer method: Gragg's smoothed midpoint rule with 2, 4, 6, 8 and 10
substeps, extrapolated to infinitely many, which gives the order 10. A whole step is one table of
multiply-adds, which runs in machine code.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from math import prod

import numpy as np

from cmm.compiler.interpreter import WIDTH
from cmm.compiler.lowering import ONE, PRODUCT, ZERO
from cmm.compiler.native import aligned_zeros
from cmm.compiler.rows import Table, run_rows
from cmm.hierarchy.moments.closure import Equations
from cmm.model.signal import Signals

_SUBSTEPS = (2, 4, 6, 8, 10)
# The times at which a step needs its coefficients, as fractions of the step.
_INSTANTS = sorted({m / n for n in _SUBSTEPS for m in range(n + 1)})
_CACHED_NUMBERS = 1 << 15  # a tile of lanes with this many numbers fits the processor's cache
_NUMBERS = 1 << 22  # the most numbers in all the tiles of one call
_SLACK = 1e7  # moments that only feed a series may have this many times the tolerance
# A lane may take this many steps, and this many steps times instructions. Every so many steps, a
# lane that would pass either limit at its present pace is given up.
_MOST_STEPS, _MOST_WORK = 2e6, 1e11
_JUDGED_EVERY = 500


@dataclass(frozen=True)
class Lanes:
    """The inputs of the equations at some points. Every array has a first axis for the points."""

    constants: Mapping[str, np.ndarray]
    signals: Mapping[str, Signals]
    longest: np.ndarray  # the longest step allowed, so that no narrow peak is stepped over
    tolerance: np.ndarray  # the relative error that a step may have

    def __len__(self) -> int:
        return len(self.longest)

    def take(self, points: np.ndarray) -> Lanes:
        return replace(
            self,
            constants={name: values[points] for name, values in self.constants.items()},
            signals={name: signals.take(points) for name, signals in self.signals.items()},
            longest=self.longest[points],
            tolerance=self.tolerance[points],
        )


class _Tiles:
    """Rows of numbers with a lane for each point, in tiles that fit the cache."""

    def __init__(self, table: Table, rows: int, count: int) -> None:
        lanes = int(np.clip(_CACHED_NUMBERS // rows // WIDTH, 1, 8)) * WIDTH
        # A few points of a large system get a tile each, since a tile with a whole vector of lanes
        # would not fit the cache.
        few = count == 1 or (count < 4 and rows * WIDTH > _CACHED_NUMBERS)
        lanes = 1 if few else min(lanes, -(-count // WIDTH) * WIDTH)
        self.memory, self.count = aligned_zeros(-(-count // lanes), rows, lanes), count
        self.memory[:, table.constants[0]] = table.constants[1][:, None]

    def __setitem__(self, rows: np.ndarray | slice, values: np.ndarray) -> None:
        """Write values (point, row). Lanes of the last tile that have no point are left alone."""
        tiles, _, lanes = self.memory.shape
        full = (tiles - 1) * lanes
        self.memory[:-1, rows] = values[:full].reshape(tiles - 1, lanes, values.shape[1]).mT
        self.memory[-1, rows, : self.count - full] = values[full:].T

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        tiles, _, lanes = self.memory.shape
        if tiles == 1:
            return self.memory[0, rows, : self.count].T.copy()
        return self.memory[:, rows].mT.reshape(tiles * lanes, -1)[: self.count]


def evaluate(table: Table, inputs: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """A table's outputs (point, output), from inputs (point, ...)."""
    out = np.empty((count, len(table.outputs)))
    size = max(WIDTH, _NUMBERS // table.rows)
    for first in range(0, count, size):
        tiles = _Tiles(table, table.rows, min(size, count - first))
        for name, (positions, rows) in table.inputs.items():
            tiles[rows] = inputs[name][first : first + size].reshape(tiles.count, -1)[:, positions]
        run_rows(table.code, np.array([[0, len(table.code)]], np.int64), tiles.memory)
        out[first : first + size] = tiles[table.outputs]
    return out


def _products(*operands: np.ndarray | int) -> np.ndarray:
    """The instructions target = factor·value + addend, given those four as rows."""
    return np.column_stack(np.broadcast_arrays(PRODUCT, *np.atleast_1d(*operands))).astype(
        np.uint32
    )


def _extrapolation(counts: tuple[int, ...]) -> list[float]:
    """The weights that take results with these numbers of substeps to infinitely many."""
    return [prod(n * n / (n * n - k * k) for k in counts if k != n) for n in counts]


class _Step:
    """The instructions of one step, and the rows of memory that they use.

    The step takes the rows `state` to `after`, and estimates its `error`. The inputs that are named
    in `timed` depend on time, so they have rows for each of the `_INSTANTS`.
    """

    def __init__(self, equations: Equations, timed: tuple[str, ...]) -> None:
        rate, self.rows = equations.rate, equations.rate.rows
        self.state, self.after, self.error, even, odd, first, slope = (
            self._rows(equations.size) for _ in range(7)
        )
        # A series is summed to only a few digits, and the moments that are not read need fewer.
        self.slack = np.full(equations.size, _SLACK if len(equations.wanted) > 1 else 1.0)
        self.slack[np.append(np.arange(equations.unknowns), equations.wanted)] = 1.0
        self.widths = self._rows(2 * len(_SUBSTEPS))  # for each count: one substep, and two
        self.timed = {
            name: self._rows(len(_INSTANTS) * len(rate.inputs[name][1])).reshape(len(_INSTANTS), -1)
            for name in timed
        }
        best, rough = _extrapolation(_SUBSTEPS), [0.0, *_extrapolation(_SUBSTEPS[1:])]
        self.weights = (
            self._rows(2 * len(best)),
            np.array([best, np.subtract(best, rough)]).T.ravel() / 2,
        )
        blocks, calls = [_rate(equations, even, slope), _rate(equations, odd, slope)], []

        def do(*operands: np.ndarray | int) -> None:
            calls.append(len(blocks))
            blocks.append(_products(*operands))

        def find_slope(substep: int, count: int) -> None:
            for name, rows in self.timed.items():
                do(rate.inputs[name][1], ONE, rows[_INSTANTS.index(substep / count)], ZERO)
            calls.append(substep % 2)

        do(even, ONE, self.state, ZERO)
        find_slope(0, 1)
        do(first, ONE, slope, ZERO)
        for i, count in enumerate(_SUBSTEPS):
            single, double = self.widths[2 * i : 2 * i + 2]
            do(odd, single, first, self.state)
            for substep in range(1, count):
                find_slope(substep, count)
                other = even if substep % 2 else odd
                do(other, double, slope, other if substep > 1 else self.state)
            find_slope(count, count)
            do(odd, single, slope, odd)
            do(odd, ONE, even, odd)  # twice the smoothed result
            for total, weight in zip(
                (self.after, self.error), self.weights[0][2 * i :], strict=False
            ):
                do(total, weight, odd, total if i else ZERO)
        edges = np.cumsum([0, *map(len, blocks)])
        self.code = np.concatenate(blocks)
        self.segments = np.array([edges[i : i + 2] for i in calls], np.int64)
        self.work = int(np.diff(self.segments).sum())

    def _rows(self, count: int) -> np.ndarray:
        self.rows += count
        return np.arange(self.rows - count, self.rows)


def _rate(equations: Equations, state: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Instructions that put the rate of the state in these rows into the rows `slope`."""
    rate, known = equations.rate, equations.unknowns
    places, rows = rate.inputs.get("unknowns", (np.zeros(0, int), np.zeros(0, int)))
    target, weight, source = equations.terms.T
    rank, order = np.arange(len(target)), np.argsort(target, kind="stable")
    rank[order] = rank - np.searchsorted(target[order], target[order])
    so_far = np.where(rank, slope[target], ZERO)
    terms = _products(slope[target], rate.outputs[weight], state[source], so_far)
    return np.concatenate(
        [
            _products(rows, ONE, state[places], ZERO),
            rate.code,
            _products(slope[:known], ONE, rate.outputs[:known], ZERO),
            # The terms of different sums alternate, so that the processor need not wait for one
            # addition to finish before it starts the next.
            terms[np.lexsort((target, rank, target // 32))],
        ]
    )


_step_for = lru_cache(maxsize=32)(_Step)


def _span(rows: np.ndarray) -> slice:
    return slice(rows[0], rows[-1] + 1)


class _Stepper:
    """Takes steps for some lanes."""

    def __init__(self, equations: Equations, step: _Step, lanes: Lanes) -> None:
        self._step, self._lanes, self._inputs = step, lanes, equations.rate.inputs
        self._tiles = tiles = _Tiles(equations.rate, step.rows, len(lanes))
        tiles.memory[:, step.weights[0]] = step.weights[1][:, None]
        for name, (positions, rows) in self._inputs.items():
            if name in lanes.constants:
                tiles[rows] = lanes.constants[name].reshape(len(lanes), -1)[:, positions]
            elif name in lanes.signals and name not in step.timed:
                tiles[rows] = lanes.signals[name](np.zeros(len(lanes)))[:, positions]

    def __call__(
        self, state: np.ndarray, time: np.ndarray, width: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The state after a step, and the step's error in units of the tolerance.

        The step must not cross a jump of a coefficient.
        """
        step, tiles = self._step, self._tiles
        for name, rows in step.timed.items():
            margin = (time + width) * 2.0**-51  # stay inside: sin(t)/t is undefined at t = 0
            inner = np.clip(time + np.outer(_INSTANTS, width), time + margin, time + width - margin)
            values = self._lanes.signals[name](inner, time + width / 2)[..., self._inputs[name][0]]
            tiles[_span(rows.ravel())] = values.swapaxes(0, 1).reshape(len(time), -1)
        tiles[_span(step.state)] = state
        tiles[_span(step.widths)] = np.outer(width, [k / n for n in _SUBSTEPS for k in (1, 2)])
        run_rows(step.code, step.segments, tiles.memory)
        after = tiles[_span(step.after)]
        scale = (np.maximum(np.abs(state), np.abs(after)) + 0.01) * step.slack
        return after, (np.abs(tiles[_span(step.error)]) / scale).max(axis=1) / self._lanes.tolerance


def integrate(
    equations: Equations,
    lanes: Lanes,
    times: np.ndarray,
    start: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """The states (point, time, entry) at increasing times (point, time).

    `start` is a time (point,) and a state (point, entry), if not those of t = 0. A point that
    overflows, or that would take too many steps, is NaN from there on.
    """
    inputs = equations.rate.inputs
    timed = tuple(n for n, signals in lanes.signals.items() if n in inputs and not signals.constant)
    step = _step_for(equations, timed)
    now, state = start or (
        np.zeros(len(lanes)),
        evaluate(equations.start, lanes.constants, len(lanes)),
    )
    states, size = np.empty((*times.shape, equations.size)), max(WIDTH, _NUMBERS // step.rows)
    reached = np.empty(times.shape)
    with np.errstate(all="ignore"):
        for points in np.split(np.arange(len(lanes)), range(size, len(lanes), size)):
            reached[points], states[points] = _march(
                equations, step, lanes.take(points), now[points], state[points], times[points]
            )
        # The steps of `_march` do not aim at the wanted times. Each is reached by one extra step
        # from the last stop before it, so no value depends on which other times are wanted.
        point, index = np.nonzero(reached < times)
        for first in range(0, len(point), size):
            at = point[first : first + size], index[first : first + size]
            stepper = _Stepper(equations, step, lanes.take(at[0]))
            states[at], _ = stepper(states[at], reached[at], times[at] - reached[at])
    return states


def _march(
    equations: Equations,
    step: _Step,
    lanes: Lanes,
    now: np.ndarray,
    state: np.ndarray,
    times: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take adaptive steps up to each lane's last time.

    Returns, for each of the times, the last stop that is not after it, and the state at that stop.
    """
    reached, states = times.copy(), np.full((*times.shape, equations.size), np.nan)
    end, points, filled = times[:, -1], np.arange(len(lanes)), np.zeros(len(lanes), int)
    width, judged = (end - now) / 4, now
    most_steps = min(_MOST_STEPS, _MOST_WORK / step.work)

    def leave(until: np.ndarray) -> None:
        """Record the present state for each lane's remaining times before the index `until`."""
        counts = until - filled
        if counts.any():
            lane = np.repeat(np.arange(len(points)), counts)
            index = np.arange(len(lane)) - np.repeat(np.cumsum(counts) - until, counts)
            reached[points[lane], index], states[points[lane], index] = now[lane], state[lane]
            filled[:] = until

    stepper, running, taken = None, np.ones(len(lanes), bool), 0
    while True:
        if (done := running & (now >= end)).any():
            leave(np.where(done, times.shape[1], filled))
            running &= ~done
        if not running.any():
            return reached, states
        if stepper is None or (len(points) > WIDTH and running.mean() < 0.7):
            kept = np.flatnonzero(running)
            lanes = lanes.take(kept)
            points, filled, now, state, times, end, width, judged, running = (
                x[kept] for x in (points, filled, now, state, times, end, width, judged, running)
            )
            stepper = _Stepper(equations, step, lanes)

        varying = (signals for signals in lanes.signals.values() if not signals.constant)
        stop = reduce(np.minimum, (signals.next_edge(now) for signals in varying), end)
        later = np.minimum(now + np.minimum(width, lanes.longest), stop)
        # A lane that has finished still computes. Keep it where its coefficients are defined.
        tried = np.where(running, later - now, end / 2)
        after, error = stepper(state, np.where(running, now, 0.0), tried)
        good = running & (error <= 1)
        if times.shape[1] > 1:
            leave(np.where(good, (times < later[:, None]).sum(axis=1), filled))
        now, state[good] = np.where(good, later, now), after[good]
        # The error estimate grows about as the eighth power of the width.
        change = np.clip(0.8 / np.sqrt(np.sqrt(np.sqrt(np.nan_to_num(error, nan=np.inf)))), 0.1, 8)
        width = np.where(good & (later == stop), np.maximum(width, tried * change), tried * change)

        # A lane whose steps have shrunk to rounding has overflowed, and is given up.
        running &= (width > 4e-16 * now) & (width > 1e-100 * end) | (now >= end)
        if (taken := taken + 1) % _JUDGED_EVERY == 0:
            hopeless = (end - now) * _JUDGED_EVERY > (now - judged) * (most_steps - taken)
            running, judged = running & ~hopeless, now
