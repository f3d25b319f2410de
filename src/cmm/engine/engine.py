"""Run a model's trajectories over a grid of steps."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from cmm.engine import kernel
from cmm.engine.binlaw import bin_law, weighted_means
from cmm.engine.grid import Grid
from cmm.engine.machine import Drive, machine_for
from cmm.engine.program import ONE
from cmm.engine.readout import Request, check_digits, check_finite
from cmm.engine.simd import WIDTH
from cmm.engine.structure import structure_of
from cmm.engine.symbols import Numbers, linear_terms
from cmm.model.signal import Signal
from cmm.model.system import System, split

BLOCK = 1024  # trajectories that advance together, and draw from one random stream
TILE = 128  # of those, the ones whose rows fit the first-level cache
_LEAST_VARIANCE = 1e-11  # of the terms that cancel in it
_STRETCH_ENTRIES = 1 << 19  # bounds the scratch memory of a stretch of steps

Results = dict[str, np.ndarray]


class Engine:
    """A model's programs, with the numbers that they take."""

    def __init__(self, system: System, drive: Drive, request: Request, integrator: str) -> None:
        self.structure, self.integrator, self.drive = structure_of(system), integrator, drive
        self.machine = machine_for(self.structure, request, integrator, drive)
        self.numbers = Numbers(system)
        self.channels = len(system.monitored)
        self.stretch = 2 * min(2048, _STRETCH_ENTRIES // (3 * system.modes + 1) ** 2)
        self._steady_law = not any(
            isinstance(value, Signal) and split(m, system.modes)[1]
            for m, value in system.hamiltonian
        )
        self._last_inputs: tuple[object, tuple[np.ndarray, ...]] | None = None

    def start(self, trajectories: int) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's memory, (scalars, tiles), with this many trajectories at t = 0."""
        lanes = min(TILE, -(-trajectories // WIDTH) * WIDTH)
        shape = (-(-trajectories // lanes), self.machine.rows, lanes)
        scalars, tiles = self.machine.scalars.copy(), _aligned_zeros(shape)
        tiles[:, ONE] = 1.0
        nothing = np.empty((0, 0, 0))
        kernel.run_once(self.machine.start.tables, self._start_inputs, 0, scalars, tiles, nothing)
        return scalars, tiles

    @cached_property
    def _start_inputs(self) -> np.ndarray:
        return self.machine.start.pack(self.numbers.constants)

    def step_inputs(self, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """The step program's table for these bins. It has one row if they are all alike."""
        even = widths.min() == widths.max()
        if even and self.numbers.hamiltonian.constant:
            starts, widths = starts[:1], widths[:1]
        first, second = weighted_means(self.numbers.hamiltonian, starts, widths)
        dt, mean = widths[:, None], first + second
        inputs = {"first_kick": first * dt, "second_kick": second * dt, "hamiltonian": mean}
        inputs |= self.numbers.constants | {"width": dt, "root_width": np.sqrt(dt)}
        if self.integrator == "splitting":
            rows = 1 if even and self._steady_law else len(widths)
            terms = linear_terms(self.structure.hamiltonian, mean[:rows], self.structure.modes)
            inputs |= bin_law(self.numbers.rates, *terms, widths[:rows])
        return self.machine.step.pack(inputs)

    def read_inputs(self, times: np.ndarray) -> np.ndarray:
        operators = self.numbers.operators
        if not len(times):
            return np.empty((0, 0))
        values = operators(times[:1] if operators.constant else times)
        return self.machine.read.pack({"operators": values})

    def run(
        self,
        grid: Grid,
        trajectories: int,
        drive: np.ndarray | Callable[[int], np.ndarray] | None = None,
        generator: np.random.Generator | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> Results:
        """Advance at most BLOCK trajectories, and give each output as (trajectory, time, ...).

        `drive` is (trajectory, bin, channel), or a function that gives the next so many bins.
        With a generator the innovations are drawn, and a "recorded" engine fills `drive` in.
        """
        machine = self.machine
        scalars, tiles = self.start(trajectories)
        out = np.empty((trajectories, len(grid.saves), len(machine.read.tables.outputs)))
        saved = 0
        for first in range(0, max(grid.steps, 1), self.stretch):
            last = min(first + self.stretch, grid.steps)
            due = slice(saved, int(np.searchsorted(grid.saves, last, side="right")))
            if drive is None:  # the kernel needs only its shape
                bins = np.empty((trajectories, last - first, 0))
            else:
                bins = drive(last - first) if callable(drive) else drive[:, first:last].copy()
            step_inputs, read_inputs = self._inputs(grid, first, last, due)
            readings = np.empty_like(out[:, due], order="C")
            kernel.advance(
                machine.step.tables,
                step_inputs,
                machine.read.tables,
                read_inputs,
                scalars,
                tiles,
                self.channels,
                bins,
                generator,
                grid.saves[due] - first,
                readings,
            )
            out[:, due], saved = readings, due.stop
            if self.drive == "recorded" and isinstance(drive, np.ndarray):
                drive[:, first:last] = bins
            if progress:
                progress(trajectories * (last - first))
        return self.results(out) | self.sums(tiles, trajectories)

    def _inputs(self, grid: Grid, first: int, last: int, due: slice) -> tuple[np.ndarray, ...]:
        """Both tables for a stretch. The last are kept, as a short run's blocks share them."""
        key, kept = self._last_inputs or (None, ())
        if key != (grid, first):
            steps = self.step_inputs(*grid.bins(first, last)) if last else np.empty((0, 0))
            kept = steps, self.read_inputs(grid.times[due])
            self._last_inputs = (grid, first), kept
        return kept

    def results(self, out: np.ndarray) -> Results:
        """The read program's outputs by name, once they are known to be sound."""
        check_finite(out)
        results = {name: out[..., columns] for name, columns in self.machine.columns.items()}
        if "covariance" in results:
            results["variance"] = results["covariance"][..., self.structure.diagonal]
            scale = results.pop("scale")
            if self.integrator == "splitting":
                check_digits(results["variance"], scale, _LEAST_VARIANCE)
        return results

    def sums(self, tiles: np.ndarray, trajectories: int) -> Results:
        """A filter's running sums, each as (trajectory, channel)."""
        lanes = len(tiles) * tiles.shape[2]
        return {
            name: tiles[:, rows].transpose(0, 2, 1).reshape(lanes, len(rows))[:trajectories]
            for name, rows in self.machine.sums.items()
        }


engine_for = lru_cache(maxsize=16)(Engine)


def _aligned_zeros(shape: tuple[int, int, int]) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = shape[0] * shape[1] * shape[2]
    memory = np.zeros(size + 8)
    skip = -memory.__array_interface__["data"][0] % 64 // 8
    return memory[skip : skip + size].reshape(shape)
