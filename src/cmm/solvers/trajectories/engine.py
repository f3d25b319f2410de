"""Run a model's trajectories over a grid of steps.

The programs of `hierarchy/stepping/` depend only on a model's structure. The engine supplies their
numbers, as a table with one row for each step, and runs them on *blocks* of trajectories. A long
run is cut into *legs* of a few thousand steps, so that no table grows with its length.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cmm.compiler.driver import STREAM, Call, Memory
from cmm.hierarchy.readout import Request, check_cancellation, check_digits, check_finite
from cmm.hierarchy.stepping.programs import Drive, machine_for
from cmm.hierarchy.symbols import constants_of
from cmm.model.system import System
from cmm.solvers.cells import bin_means, kick_shares
from cmm.solvers.trajectories.bin_law import bin_law
from cmm.solvers.trajectories.time_grid import Grid

BLOCK = 1024  # trajectories that advance together
TILE = STREAM  # trajectories that draw their noise from one random stream
_LEAST_VARIANCE = 1e-11  # as a part of the terms that cancel in it; a smaller one is refused
_CACHED_ENTRIES = 1 << 17  # numbers that fit in the processor's cache
_LEG_ENTRIES = 1 << 19  # about the most numbers in the matrices behind one leg's table
_KEPT_INPUTS = 1 << 21  # the most numbers in the tables of all the legs that an engine keeps

Results = dict[str, np.ndarray]


class _Leg(NamedTuple):
    """The steps that machine code takes in one call, and the readings among them."""

    steps: slice
    step_inputs: np.ndarray
    readings: slice
    read_inputs: np.ndarray
    saves: np.ndarray  # how many of the leg's steps come before each reading


class Engine:
    """A model's programs, with the numbers that they take.

    `drive` says whether the steps are given a current or noise, and `request` what is read from
    the state. `channels` is the number of detectors.
    """

    def __init__(self, system: System, drive: Drive, request: Request, integrator: str) -> None:
        self.structure, self.integrator, self.drive = system.structure, integrator, drive
        if not system.observables:  # the flag then changes nothing, so one program serves both
            request = replace(request, observables=True)
        self.machine = machine_for(self.structure, request, integrator, drive)
        self.system, self.channels = system, len(system.monitored)
        self._constants = constants_of(system, request.section_order)
        entries = system.modes**2 + sum(  # about the size of the matrices behind one bin's law
            (2 * len(group) + len(self.structure.detectors_of(group)) + 1) ** 2
            for group in self.structure.groups
        )
        self.leg = 2 * max(1, min(2048, _LEG_ENTRIES // entries))  # steps, in pairs for the pilot
        self._legs: tuple[Grid | None, dict[int, _Leg]] = None, {}
        self._initial: tuple[np.ndarray, np.ndarray] | None = None

    def memory(self, trajectories: int) -> Memory:
        return Memory(self.machine.scalars, self.machine.rows, trajectories)

    def start(self, memory: Memory) -> None:
        """Put every trajectory at t = 0."""
        start = self.machine.start
        variables = memory.tiles[:, start.variables.start : start.variables.stop]
        if self._initial:
            memory.scalars[:], variables[:] = self._initial
            return
        Call(start, memory).take(start.pack(self._constants)).run()
        if (
            not self.machine.origins
        ):  # all trajectories start alike, so the next block can copy this
            self._initial = memory.scalars.copy(), variables[0, :, :1].copy()

    def step_inputs(self, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The step program's table for these bins. It has one row if they are all alike."""
        system, even = self.system, widths.min() == widths.max()
        if even and system.steady:
            starts, widths = starts[:1], widths[:1]
        first, second = kick_shares(system.coefficients.hamiltonian, starts, widths)
        dt = widths[:, None]
        inputs = {"first_kick": first * dt, "second_kick": second * dt}
        inputs |= {"hamiltonian": first + second, "width": dt, "root_width": np.sqrt(dt)}
        if self.integrator != "splitting":
            inputs["rates"] = bin_means(system.coefficients.rates, starts, widths)
        elif even and system.steady_law:
            inputs |= _steady_law(system, widths[0])
        else:
            inputs |= bin_law(system, starts, widths)
        return self.machine.step.pack(self._constants | inputs)

    def read_inputs(
        self, times: np.ndarray, chosen: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """The read program's table for these times. It has one row if they are all alike."""
        operators = self.system.coefficients.operators
        if not len(times):
            return np.empty((0, 0))
        values = operators(times[:1] if operators.constant else times)
        return self.machine.read.pack({"operators": values, **(chosen or {})})

    def run(
        self,
        grid: Grid,
        trajectories: int,
        drive: np.ndarray | Callable[[int], np.ndarray] | None = None,
        streams: np.ndarray | None = None,
        progress: Callable[[int], None] | None = None,
        origins: np.ndarray | None = None,
        innovations: bool = True,
    ) -> Results:
        """Advance trajectories, and give each output as (trajectory, time, ...).

        Args:
            grid: The steps, and the times at which the state is read.
            trajectories: How many to advance.
            drive: The currents or the innovations, as (trajectory, bin, detector); or a function
                that gives so many further bins for one block. A "recorded" engine overwrites the
                array with the currents.
            streams: The states (tile, 4) of random generators, to draw the innovations from.
            progress: Is told how many steps of single trajectories have just been taken.
            origins: For an input with photons, the initial positions that `record_law` explains.
            innovations: Whether a "current" engine gives those, beside its running sums.
        """
        machine, sums, results = self.machine, [], {}
        out = np.empty((trajectories, len(grid.saves), len(machine.read.outputs)))
        given_back = drive if self.drive == "recorded" and isinstance(drive, np.ndarray) else None
        if self.drive == "current" and innovations:
            given_back = results["innovations"] = np.empty(
                (trajectories, grid.steps, self.channels)
            )
        # Each block costs some time in Python, so small models take larger blocks.
        roomy = not callable(drive) and machine.rows * 4 * BLOCK <= _CACHED_ENTRIES
        memory, size = None, 4 * BLOCK if roomy else BLOCK
        for low in range(0, trajectories, size):
            block, count = slice(low, low + size), min(size, trajectories - low)
            if memory is None or count < size:
                memory = self.memory(count)
                step, read = Call(machine.step, memory), Call(machine.read, memory)
            if machine.origins:
                assert origins is not None, "an input with photons needs its initial positions"
                memory.write(machine.origins, origins[block])
            self.start(memory)
            if streams is not None:
                step.draw(streams[low // TILE :])
            for first in range(0, grid.steps, self.leg):
                leg = self._leg_from(grid, first)
                steps = leg.steps.stop - first
                if streams is None and drive is not None:
                    step.drive(drive(steps) if callable(drive) else drive[block, leg.steps])
                if given_back is not None:
                    step.into(given_back[block, leg.steps])
                read.take(leg.read_inputs).into(out[block, leg.readings])
                step.take(leg.step_inputs).alternate(steps, read, leg.saves)
                if progress:
                    progress(count * steps)
            sums.append(self.sums(memory))
        results |= {name: np.concatenate([block[name] for block in sums]) for name in sums[0]}
        return self.results(out) | results

    def _leg_from(self, grid: Grid, first: int) -> _Leg:
        """The leg that starts at this step. All blocks of a run share it, so it is kept."""
        key, legs = self._legs
        if key is not grid:
            self._legs = _, legs = grid, {}
        if (leg := legs.get(first)) is None:
            last = min(first + self.leg, grid.steps)
            readings = slice(*grid.saves.searchsorted([first or -1, last], side="right").tolist())
            chosen = {name: values[readings] for name, values in grid.chosen.items()}
            leg = _Leg(
                slice(first, last),
                self.step_inputs(*grid.bins(first, last)),
                readings,
                self.read_inputs(grid.times[readings], chosen),
                grid.saves[readings] - first,
            )
            if (len(legs) + 1) * (leg.step_inputs.size + leg.read_inputs.size) <= _KEPT_INPUTS:
                legs[first] = leg
        return leg

    def results(self, out: np.ndarray) -> Results:
        """The read program's outputs by name, after checking for overflow and lost digits."""
        check_finite(out)
        results = {name: out[..., columns] for name, columns in self.machine.columns.items()}
        if "cancellation" in results:
            check_cancellation(results.pop("cancellation"))
        if "covariance" in results:
            results["variance"] = results["covariance"][..., self.structure.diagonal]
            scale = results.pop("scale")
            if self.integrator == "splitting":
                check_digits(results["variance"], scale, _LEAST_VARIANCE)
        return results

    def sums(self, memory: Memory) -> Results:
        """A filter's running sums, each as (trajectory, detector)."""
        sums = {name: memory.read(rows) for name, rows in self.machine.sums.items()}
        if "weight" in sums:  # photons multiply the Gaussian reference's likelihood by ∫m₀ρ
            sums["log_likelihood"][:, 0] += np.log(sums.pop("weight")[:, 0])
        return sums


@lru_cache(maxsize=1024)  # a sweep runs the pilots of many points before their ensembles
def _steady_law(system: System, width: float) -> dict[str, np.ndarray]:
    """The one law that all bins of this width have, if only the potential depends on time."""
    return bin_law(system, np.zeros(1), np.array([width]))


engine_for = lru_cache(maxsize=16)(Engine)
