"""The corrected average state from an ensemble, where no exact form is known.

Simulated records give conditional states, which are corrected and then averaged on one grid. The
records are drawn chunk by chunk, so the memory does not grow with their number.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.readout import Request
from cmm.model.system import System
from cmm.runtime.progress import Progress
from cmm.solvers.ensembles import bootstrap
from cmm.solvers.ensembles.chunks import LEAST_CHUNK, draw
from cmm.solvers.ensembles.group_summaries import Estimate
from cmm.solvers.states.conditional import ConditionalStates, StateFollower
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.exact_average import ExactAverage
from cmm.solvers.states.lines import (
    MAX_GRID_POINTS,
    ONE,
    POINTS_AT_ONCE,
    Frame,
    Lines,
    States,
    Unresolved,
    interpolated,
    wave,
)
from cmm.solvers.states.merit import FIGURES, StateGrid, figures_of, wigner_rows
from cmm.solvers.states.refinement import (
    Demand,
    Resolved,
    causes_to_mend,
    resolve,
    target_on,
    withheld,
)
from cmm.solvers.timescales import resolving_steps
from cmm.solvers.trajectories.engine import engine_for
from cmm.solvers.trajectories.time_grid import Grid

GROUPS = 32  # the intervals come from the scatter among this many groups of trajectories
_PILOT = 32  # trajectories, on whose average the grid and the nodes in time are chosen
_BINS_IN_A_TIME_SCALE = 64  # the bins then cost a variance less than 1e-4 of itself
_AN_INSTANT = 1e-100  # stands for a run of no length, since the engine needs steps

Intervals = dict[tuple[str, str], float]
"""The ends of the figures' 95 % intervals, under keys such as ("purity", "low")."""


class Draws(NamedTuple):
    """How many trajectories to simulate, from which seed, and how often to resample them."""

    trajectories: int
    seed: int
    resamples: int = 2000


class _Mixture(States):
    """The average of some states, as one state."""

    def __init__(self, members: States, frame: Frame) -> None:
        self._members, self.frame, self.final = members, frame, members.final

    def lines(self, s: np.ndarray) -> Lines:
        lines, copies = self._members.lines(s), (len(self._members), 1)
        return lambda q, about: lines(np.tile(q, copies), np.tile(about, copies)).mean(0)[None]


class _Tabulated(States):
    """One state, from its χ on a grid. Other lines follow from its Wigner function."""

    final = True

    def __init__(self, chi: np.ndarray, frame: Frame, grid: StateGrid) -> None:
        self.frame, self._grid = frame, grid
        self._wigner = wigner_rows(chi, grid.spacing, 2 * grid.lines)

    def lines(self, s: np.ndarray) -> Lines:
        frame, grid = self.frame, self._grid
        p = (np.arange(2 * grid.lines) / (2 * grid.lines) - 0.5) * grid.window
        waves = wave(p[:, None] * s) * (s < grid.lines * grid.spacing)
        table = self._wigner @ (waves * (grid.window / len(p)))

        def at(q: np.ndarray, about: np.ndarray) -> np.ndarray:
            places = ((q - frame.centre) / frame.half_width + 1) * (grid.points - 1) / 2
            return interpolated(table, places) * wave((frame.ridge_at(q) - about)[..., None] * s)

        return at


@dataclass(frozen=True)
class SampledAverage:
    """All that fixes one mode's corrected average at one time."""

    lab: System
    correction: Correction
    mode: int
    draws: Draws

    def solved(self, demand: Demand) -> tuple[States | None, Resolved, Intervals]:
        """The state, its figures, and their intervals."""
        total = self.draws.trajectories
        ends = dict.fromkeys(product(FIGURES, ("low", "high")), np.nan)
        try:
            pilot = next(self._ensemble(_PILOT))
            frame = self._frame(pilot(1, np.arange(_PILOT)))
            levels = cache(lambda level: _Mixture(pilot(level, np.arange(_PILOT)), frame))
            (tried,) = resolve(lambda level, _: levels(level), 1, demand)
            if tried.reason or not tried.grid:
                raise Unresolved(tried.reason)
            # The pilot has shown that the level before its last is good enough. The result is
            # interpolated in q, so it needs as many points as a negativity does.
            grid = replace(
                tried.grid, points=max(129, tried.grid.points), level=tried.grid.level - 1
            )
            while True:
                sums, counts = self._sums(frame, grid)
                chi = sums.sum(axis=0, keepdims=True) / total
                q, start = grid.places(frame)
                judge = target_on(demand, grid, q, start), q[0, 1] - q[0, 0], grid, demand.names
                figures, errors = figures_of(chi, *judge)
                error = np.max([x.sum(axis=1) for x in errors.values()], axis=0)
                if error <= demand.tolerance:
                    break
                grid = grid.refined(
                    causes_to_mend(list(errors.values()), demand), MAX_GRID_POINTS // 8
                )
        except Unresolved as limit:
            return None, withheld(ONE, demand, str(limit)), ends
        without = [
            figures_of((chi * total - own) / (total - count), *judge)[0]
            for own, count in zip(sums, counts.tolist(), strict=True)
        ]
        found = replace(tried, grid=grid, figures=figures, error=np.maximum(error, tried.error))
        return _Tabulated(chi, frame, grid), found, ends | self._intervals(found, without)

    def _ensemble(self, count: int) -> Iterator[ConditionalStates]:
        """The corrected states of the first `count` trajectories, chunk by chunk."""
        lab, assumed, time = self.lab, self.correction.system, self.correction.time
        time = time or _AN_INSTANT
        if lab.monitored != assumed.monitored:
            raise InputError(
                "imperfections.assumed: turns a detector on or off, which an ensemble of states "
                "cannot follow; give it a small efficiency in place of 0"
            )
        bins = _BINS_IN_A_TIME_SCALE * max(resolving_steps(x, time) for x in (lab, assumed))
        grid = Grid.through(np.union1d(self.correction.heard, time), bins)
        follower = StateFollower(lab, grid.edges(), self.mode, self.correction)
        request = Request(observables=False, feedforward=self.correction.feedforward)
        recorder = engine_for(lab, "recorded", request, "splitting")
        for first in range(0, count, LEAST_CHUNK):
            size = min(LEAST_CHUNK, count - first)
            results = draw(recorder, lab.input, grid, self.draws.seed, first, size)
            current = results["current"]
            if assumed is not lab:
                filtering = engine_for(assumed, "current", request, "splitting")
                results = filtering.run(grid, size, current, innovations=False)
            end = {name: x[:, -1] for name, x in results.items() if name in ("mean", "shear")}
            yield follower.states(current, end)

    def _frame(self, pilot: States) -> Frame:
        """A correction leaves Q alone, so only the ridge differs from the uncorrected state's."""
        frame = ExactAverage(self.lab, self.correction.time, self.mode)(1, ONE).frame
        own = pilot.frame
        q = own.centre[:, None] + own.half_width * np.linspace(-0.4, 0.4, 9)
        x = (q - frame.centre) / frame.half_width
        ridge = np.polynomial.polynomial.polyfit(
            x.ravel(), own.ridge_at(q).ravel(), len(own.ridge) - 1
        )
        return replace(frame, ridge=ridge[:, None])

    def _sums(self, frame: Frame, grid: StateGrid) -> tuple[np.ndarray, np.ndarray]:
        """The sum of χ over each group's trajectories (group, point, line), and their numbers."""
        q, start = grid.places(frame)
        sums = np.zeros((GROUPS, grid.points, grid.lines), np.complex64)
        size = int(np.clip(2 * POINTS_AT_ONCE // sums[0].size, 1, GROUPS))
        with Progress("averaging states", self.draws.trajectories) as progress:
            for chunk in self._ensemble(self.draws.trajectories):
                for shots in np.split(np.arange(len(chunk)), range(size, len(chunk), size)):
                    copies = len(shots), 1
                    states = chunk(grid.level, shots)
                    sums[shots % GROUPS] += states.chi(
                        np.tile(q, copies), grid.s, np.tile(start, copies)
                    )
                    progress(len(shots))
        return sums, (self.draws.trajectories + GROUPS - 1 - np.arange(GROUPS)) // GROUPS

    def _intervals(self, found: Resolved, without: list[dict[str, np.ndarray]]) -> Intervals:
        """95 % intervals, from the figures of the average with each group left out in turn.

        Sampling noise can only add to a purity or a negativity, on average. The jackknife finds
        that bias if it falls as 1/trajectories. Where W is near zero, the negativity's falls only
        as their root, and is then twice as large. The lower end allows for that.
        """
        ends = Intervals()
        for name, value in found.figures.items():
            each = np.array([figures[name] for figures in without], float)
            influence = (each.mean(axis=0) - each) * ((GROUPS - 1) / GROUPS) ** 0.5
            bias = ((GROUPS - 1) * (each.mean(axis=0) - value)).clip(0)
            own = bootstrap.intervals(
                {name: Estimate(value, influence)}, self.draws.resamples, self.draws.seed
            )
            low = own[f"{name}_low"] - (2 if name == "negativity" else 1) * bias
            ends |= {
                (name, "low"): max(0.0, low.item()),
                (name, "high"): own[f"{name}_high"].item(),
            }
        return ends
