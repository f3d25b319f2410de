"""Follow one record as it arrives, in constant memory."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cmm.compiler.driver import Call
from cmm.errors import InputError
from cmm.hierarchy.readout import check_cancellation
from cmm.runtime.progress import Progress
from cmm.solvers.trajectories.engine import Engine, Results
from cmm.solvers.trajectories.time_grid import decimal_times

_FIRST_WINDOW, _LONGEST_WINDOW = 1024, 65536  # bins

OTHER_VERSION = (
    "this Filter was saved by a version of cmm that holds its state differently; "
    "load it with that version, or filter the record again"
)


class _Ahead:
    """A program's inputs, with one row for each bin.

    Rows are cheap only in bulk, so those of up to `leg` bins are worked out before they are needed.
    If the inputs are `steady`, one row serves every bin.
    """

    def __init__(self, rows: Callable[[np.ndarray], np.ndarray], leg: int, steady: bool) -> None:
        self._rows, self._leg, self.steady = rows, leg, steady
        self._first, self._table = 0, rows(np.arange(1)) if steady else np.empty((0, 0))

    def __call__(self, first: int, count: int) -> np.ndarray:
        """The rows from bin `first` on: at least `count`, or a whole leg if that is less."""
        if self.steady:
            return self._table
        count = min(count, self._leg)
        ahead = self._leg
        while first + count > self._first + len(self._table):
            try:
                self._fill(first, ahead)
            except InputError:  # a coefficient need not be defined beyond the end of the record
                if ahead == count:
                    raise
                ahead = max(count, ahead // 2)
        return self._table[first - self._first :]

    def _fill(self, first: int, count: int) -> None:
        table = self._rows(np.arange(first, first + count))
        # It has a single row if the program reads none of the coefficients that vary.
        self._first, self._table = first, table.repeat(count // len(table), axis=0)


class Follower:
    """One trajectory of an engine that is driven by a current.

    The latest bins are gathered in a *window*. When that is full, it is handed to `watch`, as
    (innovations, current), both (bin, detector), and is then emptied. That happens after 1024 bins,
    at each doubling of that number, and at least once in every 65,536 bins.
    """

    def __init__(
        self, engine: Engine, dt: float, watch: Callable[[np.ndarray, np.ndarray], None]
    ) -> None:
        self.engine, self.memory, self._watch = engine, engine.memory(1), watch
        self._dt = dt
        engine.start(self.memory)
        self._step_inputs = _Ahead(
            lambda k: engine.step_inputs(k * dt, np.full(len(k), dt)),
            engine.leg,
            engine.system.steady,
        )
        self._read_inputs = _Ahead(
            lambda k: engine.read_inputs(decimal_times(k * dt, dt)),
            engine.leg,
            engine.system.coefficients.operators.constant,
        )
        self._window = np.empty((2, _LONGEST_WINDOW, engine.channels))
        self._innovations, self._current = self._window
        self._step = Call(engine.machine.step, self.memory)
        self._step.drive(self._current[None]).into(self._innovations[None])
        self.out = np.empty((1, 1, len(engine.machine.read.outputs)))
        self._read = Call(engine.machine.read, self.memory).into(self.out)
        if self._read_inputs.steady:
            self._read.take(self._read_inputs(0, 1))
        for call in (self._step, self._read):  # so that no sample waits for the compiler
            call.prepare(_LONGEST_WINDOW)
        self._before = self._filled = 0  # bins before the window, and in it
        self._length = _FIRST_WINDOW
        self._ready = 0  # the step program has been given its inputs up to this bin of the window

    @property
    def bins(self) -> int:
        return self._before + self._filled

    def add_sample(self, current: float) -> None:
        """Take one bin of a single detector. This is the commonest call, so it makes no array."""
        k = self._filled
        if k >= self._ready:
            self._prepare(1)
        self._current[k, 0] = current
        self._step.run(k, k + 1)
        self._filled = k + 1
        if self._filled == self._length:
            self._turn()

    def add(self, current: np.ndarray) -> None:
        """Take a block (bin, detector).

        If a coefficient is undefined within its first leg, none of it is taken.
        """
        if not self._step_inputs.steady and self._filled + len(current) > self._ready:
            self._step_inputs(self.bins, len(current))
        while len(current):
            first = self._filled
            if first >= self._ready:
                self._prepare(len(current))
            last = min(self._ready, first + len(current))
            self._current[first:last], current = current[: last - first], current[last - first :]
            self._step.run(first, last)
            self._filled = last
            if last == self._length:
                try:
                    self._turn()
                except Warning:  # if warnings are errors, the rest of the block is still taken
                    self.add(current)
                    raise

    def _prepare(self, count: int) -> None:
        """Give the step program its inputs for the next bins."""
        table = self._step_inputs(self.bins, count)
        self._step.take(table, self._filled)
        covered = self._length if self._step_inputs.steady else self._filled + len(table)
        self._ready = min(self._length, covered)

    def _turn(self) -> None:
        """Hand the full window to the record's check, and begin the next one."""
        full = self._window[:, : self._length]
        self._before, self._filled, self._ready = self.bins, 0, 0
        self._length = min(self._before, _LONGEST_WINDOW)
        self._watch(*full)

    def read(self) -> None:
        """Fill `out` with the read program's outputs."""
        if not self._read_inputs.steady:
            self._read.take(self._read_inputs(self.bins, 1))
        self._read.run()
        if columns := self.engine.machine.columns.get("cancellation"):
            check_cancellation(self.out[..., columns])

    def results(self) -> Results:
        """All outputs (1, 1, ...) and sums (1, detector), by name."""
        self.read()
        return self.engine.results(self.out) | self.engine.sums(self.memory)

    def weights(
        self, bins: int, of_step: list[int], of_read: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The numbers that an exported filter needs in its tables.

        `of_step` and `of_read` are places among the scalars, which the step and the read program
        use as weights. Their values are returned for each bin, and for each edge of a bin. No
        record affects a scalar, so they are found by following a current of zeros.
        """
        scalars, silence = self.memory.scalars, np.zeros((1, self.engine.channels))
        steps, reads = np.empty((bins, len(of_step))), np.empty((bins + 1, len(of_read)))
        in_step, in_read = np.array(of_step, int), np.array(of_read, int)
        # A step reads a variable before it updates it, and any other scalar after computing it.
        variable = np.isin(in_step, self.engine.machine.step.tables.commits[:, 1])
        with Progress("working out the filter's weights", bins) as progress:
            for k in range(bins + 1):
                self.read()
                reads[k], before = scalars[in_read], scalars[in_step]
                if k < bins:
                    self.add(silence)
                    steps[k] = np.where(variable, before, scalars[in_step])
                    progress(1)
        return steps, reads

    def saved(self) -> dict[str, Any]:
        """All that `restore` needs, as plain data. The state's numbers are listed by name."""
        scalars, rows = self.memory.scalars.tolist(), self.memory.tiles[0, :, 0].tolist()
        places = self.engine.machine.places.items()
        return {
            "counts": (self._before, self._length),
            "window": self._window[:, : self._filled].copy(),
            "state": {name: (scalars if shared else rows)[i] for name, (shared, i) in places},
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Make a new follower go on from where one of the same model and request was saved."""
        places = self.engine.machine.places
        if saved["state"].keys() != places.keys():
            raise InputError(OTHER_VERSION)
        self._before, self._length = map(int, saved["counts"])
        self._filled = saved["window"].shape[1]
        self._window[:, : self._filled] = saved["window"]
        for name, (shared, i) in places.items():
            (self.memory.scalars if shared else self.memory.tiles[0, :, 0])[i] = saved["state"][
                name
            ]
