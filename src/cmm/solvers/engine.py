"""Run a model's trajectories over a grid of steps."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from cmm.compiler import kernel
from cmm.compiler.program import ONE
from cmm.compiler.simd import WIDTH
from cmm.hierarchy.machine import Drive, machine_for
from cmm.hierarchy.readout import Request, check_digits, check_finite
from cmm.hierarchy.structure import structure_of
from cmm.hierarchy.symbols import Numbers, linear_terms
from cmm.model.signal import Signal
from cmm.model.system import System, split
from cmm.solvers.binlaw import bin_law, weighted_means
from cmm.solvers.grid import Grid

BLOCK = 1024  # trajectories that advance together
TILE = 128  # of those, the ones that share a random stream, and whose rows fit the nearest cache
_LEAST_VARIANCE = 1e-11  # of the terms that cancel in it
_STRETCH_ENTRIES = 1 << 19  # bounds the scratch memory of a stretch of steps

Results = dict[str, np.ndarray]


class _Stretch(NamedTuple):
    """What the kernel needs for the steps up to `last`, in one call."""

    last: int
    step_inputs: np.ndarray
    read_inputs: np.ndarray
    saves: np.ndarray
    saved: int  # readings before this stretch


class Engine:
    """A model's programs, with the numbers that they take."""

    def __init__(self, system: System, drive: Drive, request: Request, integrator: str) -> None:
        self.structure, self.integrator, self.drive = structure_of(system), integrator, drive
        self.machine = machine_for(self.structure, request, integrator, drive)
        self.numbers = Numbers(system, request.section_order)
        self.channels = len(system.monitored)
        self.stretch = 2 * min(2048, _STRETCH_ENTRIES // (3 * system.modes + 1) ** 2)
        self._steady_law = not any(
            isinstance(value, Signal) and split(m, system.modes)[1]
            for m, value in system.hamiltonian
        )
        self._latest: tuple[object, _Stretch] | None = None

    def memory(self, trajectories: int) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's scalars and tiles, with room for this many trajectories."""
        lanes = min(TILE, -(-trajectories // WIDTH) * WIDTH)
        tiles = _aligned_zeros((-(-trajectories // lanes), self.machine.rows, lanes))
        tiles[:, ONE] = 1.0
        return self.machine.scalars.copy(), tiles

    def start(self, scalars: np.ndarray, tiles: np.ndarray) -> None:
        """Put every trajectory at t = 0."""
        nothing = np.empty((0, 0, 0))
        kernel.run_once(
            self.machine.start.tables, self._start_inputs, 0, scalars, tiles, nothing, 0
        )

    @cached_property
    def _start_inputs(self) -> np.ndarray:
        return self.machine.start.pack(self.numbers.constants)

    def step_inputs(self, starts: np.ndarray, widths: np.ndarray, samples: int = 1) -> np.ndarray:
        """The step program's table for these bins. It has one row if they are all alike."""
        even = widths.min() == widths.max()
        if even and self.numbers.hamiltonian.constant:
            starts, widths = starts[:1], widths[:1]
        first, second = weighted_means(self.numbers.hamiltonian, starts, widths, samples)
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
        streams: np.ndarray | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> Results:
        """Advance trajectories, and give each output as (trajectory, time, ...).

        `drive` is (trajectory, bin, channel), or a function that gives one block's next bins.
        With `streams` (tile, 4) the innovations are drawn, and a "recorded" engine fills `drive`.
        """
        machine, sums = self.machine, []
        out = np.empty((trajectories, len(grid.saves), len(machine.read.tables.outputs)))
        scalars, tiles = self.memory(min(BLOCK, trajectories))
        for low in range(0, trajectories, BLOCK):
            block, count = slice(low, low + BLOCK), min(BLOCK, trajectories - low)
            tiles = tiles[: -(-count // TILE)]
            self.start(scalars, tiles)
            for first in range(0, grid.steps, self.stretch):
                last, step_inputs, read_inputs, saves, saved = self._stretch_from(grid, first)
                if drive is None:  # the kernel needs only its shape
                    bins = np.empty((count, last - first, 0))
                else:
                    bins = (
                        drive(last - first) if callable(drive) else drive[block, first:last].copy()
                    )
                kernel.advance(
                    machine.step.tables,
                    step_inputs,
                    machine.read.tables,
                    read_inputs,
                    scalars,
                    tiles,
                    self.channels,
                    bins,
                    None if streams is None else streams[low // TILE :],
                    saves,
                    out[block],
                    saved,
                )
                if self.drive == "recorded" and isinstance(drive, np.ndarray):
                    drive[block, first:last] = bins
                if progress:
                    progress(count * (last - first))
            sums.append(self.sums(tiles, count))
        totals = {name: np.concatenate([block[name] for block in sums]) for name in machine.sums}
        return self.results(out) | totals

    def _stretch_from(self, grid: Grid, first: int) -> _Stretch:
        """The latest is kept, as all the blocks of a short run share it."""
        key, stretch = self._latest or (None, None)
        if stretch is None or key != (grid, first):
            last = min(first + self.stretch, grid.steps)
            low, high = np.searchsorted(grid.saves, [first or -1, last], side="right").tolist()
            tables = (
                self.step_inputs(*grid.bins(first, last), grid.samples),
                self.read_inputs(grid.times[low:high]),
            )
            stretch = _Stretch(last, *tables, grid.saves[low:high] - first, low)
            self._latest = (grid, first), stretch
        return stretch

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
