"""Run programs on many trajectories, over many steps, in machine code.

One loop drives every program: it loads the inputs, draws or copies what drives each trajectory,
runs the tables and collects the outputs. Inside it the tables are either written out as
straight-line code, or left to the interpreter, which needs no compiling. Both ways give
the same results, to the last bit.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from cmm.compiler import native
from cmm.compiler.assembly import Program, Tables
from cmm.compiler.interpreter import WIDTH, interpret
from cmm.compiler.ir import POINTER, WORD, Array, Code, Index, Local, Term
from cmm.compiler.lowering import ONE, SCALE, ZERO
from cmm.compiler.normals import fill_normal
from cmm.compiler.straight import Place, write_out

STREAM = 128  # trajectories that share a random stream
LANES = 32  # trajectories in a tile, unless they are so few that each has a tile of its own
# A tile with more rows than this does not fit in the fast caches anyway. It then gets STREAM lanes,
# since long rows are read from main memory more efficiently.
_CACHED_ROWS = 4096

# When compiling pays, as {largest number of instructions: runs so far, counted in vectors}.
# Compiling an instruction takes as long as interpreting it some 100,000 times. A small program is
# compiled sooner, since that takes only a moment. A very large one is never compiled, since its
# code would not fit in the processor's caches.
_WORTH_COMPILING = {300: 5000, 5000: 100_000}


class Memory:
    """The scalars, and the tiles (tile, row, lane), for this many trajectories."""

    def __init__(self, scalars: np.ndarray, rows: int, trajectories: int) -> None:
        wide = rows > _CACHED_ROWS and trajectories >= STREAM
        self.lanes = STREAM if wide else LANES if trajectories > WIDTH else 1
        self.trajectories, self.scalars = trajectories, scalars.copy()
        self.tiles = native.aligned_zeros(-(-trajectories // self.lanes), rows, self.lanes)
        self.tiles[:, ZERO], self.tiles[:, ONE] = scalars[ZERO], scalars[ONE]

    def read(self, rows: list[int]) -> np.ndarray:
        """A copy of these rows, as (trajectory, row)."""
        values = self.tiles.take(rows, axis=1).transpose(0, 2, 1)
        return values.reshape(len(values) * self.lanes, len(rows))[: self.trajectories]

    def write(self, rows: list[int], values: np.ndarray) -> None:
        """Set these rows from values (trajectory, row)."""
        tile, lane = np.divmod(np.arange(self.trajectories)[:, None], self.lanes)
        self.tiles[tile, rows, lane] = values


class _Frame(ctypes.Structure):
    """The machine code's arguments: addresses, counts, and strides counted in doubles."""

    _fields_ = [
        (name, ctypes.c_int64)
        for names in (
            "scalars tiles tile_size trajectories",
            "inputs input_rows first_input input_count",
            "drive drive_trajectory drive_step drive_channel first_driven channels",
            "streams fill_normal normals",
            "out out_trajectory out_step out_channel first_output outputs",
            " ".join(f"{table} {table}_length" for table in Tables._fields),
        )
        for name in names.split()
    ]


def _layout(program: Program) -> dict[str, int]:
    """The fields of a frame that the program alone fixes. Compiled code has them as constants."""
    return {
        "first_input": program.inputs.start,
        "input_count": len(program.inputs),
        "first_driven": program.driven.start,
        "channels": len(program.driven),
        "first_output": program.outputs.start,
        "outputs": len(program.outputs),
    }


class Call:
    """A program together with its memory, and the arrays that it reads and fills.

    The program is run many times, usually once for each time step, and run k uses entry k of those
    arrays. `compiled` forces compiling (True) or interpreting (False), for tests and benchmarks.
    """

    def __init__(self, program: Program, memory: Memory, compiled: bool | None = None) -> None:
        self.program, self.memory, self._compiled = program, memory, compiled
        self._frame = frame = _Frame(**_layout(program))
        self._address = ctypes.addressof(frame)
        self._arrays: dict[str, np.ndarray] = {}  # alive for as long as the frame points at them
        self._settled: native.Function | None = None
        self._point("scalars", memory.scalars)
        self._point("tiles", memory.tiles)
        frame.tile_size, frame.trajectories = memory.tiles[0].size, memory.trajectories

    def _point(self, name: str, array: np.ndarray, dtype: type = np.float64) -> None:
        self._arrays[name] = array
        setattr(self._frame, name, native.address(array, dtype))

    def _stride(self, name: str, array: np.ndarray, channels: int) -> None:
        if array.dtype != np.float64 or array.shape[::2] != (self.memory.trajectories, channels):
            raise TypeError(f"{name} must be doubles, shaped (trajectory, run, {channels})")
        self._arrays[name], frame = array, self._frame
        setattr(frame, name, array.ctypes.data)
        for axis, stride in zip(("trajectory", "step", "channel"), array.strides, strict=True):
            setattr(frame, f"{name}_{axis}", stride // 8)

    def take(self, inputs: np.ndarray, first: int = 0) -> Call:
        """Read the inputs from this array of `Program.pack`, whose row 0 belongs to run `first`.

        Runs past the array's end keep the inputs of its last row.
        """
        self._point("inputs", inputs)
        self._frame.inputs -= first * inputs.shape[1] * inputs.itemsize
        self._frame.input_rows = first + len(inputs)
        return self

    def drive(self, values: np.ndarray) -> Call:
        """Fill the driven rows from `values` (trajectory, run, channel)."""
        aligned = values if values.flags.aligned else values.copy()
        self._stride("drive", aligned, len(self.program.driven))
        return self

    def draw(self, streams: np.ndarray) -> Call:
        """Fill the driven rows with standard normal numbers.

        `streams` holds a generator's state, four uint64, for each batch of STREAM trajectories.
        """
        if len(streams) * STREAM < self.memory.trajectories:
            raise ValueError("there are too few streams for the trajectories")
        self._point("streams", streams, np.uint64)
        self._point("normals", native.aligned_zeros(len(self.program.driven), STREAM))
        self._frame.fill_normal = native.entry(fill_normal())
        return self

    def into(self, out: np.ndarray) -> Call:
        """Write the outputs to `out` (trajectory, run, output). Until then they are dropped."""
        self._stride("out", out, len(self.program.outputs))
        return self

    def run(self, first: int = 0, last: int = 1) -> None:
        """Make the runs from `first` up to, but not including, `last`.

        Other threads may work meanwhile. The arrays must have an entry for each of those runs;
        nothing checks that.
        """
        (self._settled or self.prepare(last - first))(self._address, first, last)

    def alternate(self, count: int, other: Call, after: np.ndarray) -> None:
        """Make `count` runs of this call, and run i of `other` when after[i] of them are done.

        This is how a state is read at the saved times without going back to Python.
        """
        own, others = native.entry(self.prepare(count)), native.entry(other.prepare(len(after)))
        saves = native.address(after, np.int64), len(after)
        _alternation()(own, self._address, count, others, other._address, *saves)

    def prepare(self, runs: int) -> native.Function:
        """The function that makes these runs: the interpreter, or compiled code once that pays."""
        lanes, size = self.memory.lanes, self.program.size
        with native.LOCK:
            routes = _ROUTES.setdefault(self.program, _Routes())
            routes.work += runs * -(-self.memory.trajectories // WIDTH)
            repaid = any(size <= most and routes.work >= n for most, n in _WORTH_COMPILING.items())
            if repaid if self._compiled is None else self._compiled:
                form = lanes, self.memory.trajectories == 1
                if form not in routes.compiled:
                    routes.compiled[form] = _compile(self.program, *form)
                self._settled = routes.compiled[form]
                return self._settled
        if "lanes" not in self._arrays:
            for name, table in self.program.tables._asdict().items():
                self._point(name, table, np.uint32)
                setattr(self._frame, f"{name}_length", len(table))
        return _interpreted(lanes)


@dataclass
class _Routes:
    """How much a program has been run so far, and its compiled code for each shape of memory."""

    work: int = 0
    compiled: dict[tuple[int, bool], native.Function] = field(default_factory=dict)


# Machine code is kept beside its program and not in it, so that programs can be pickled.
_ROUTES = WeakKeyDictionary[Program, _Routes]()


class _Fields:
    """A frame, as the generated code reads it."""

    def __init__(self, start: Term, known: dict[str, int]) -> None:
        self._words, self._known = Array(start, WORD), known

    def __getitem__(self, name: str) -> Index:
        return self._known[name] if name in self._known else self.word(name)

    def word(self, name: str) -> Term:
        return self._words[getattr(_Frame, name).offset // 8]

    def entry(self, name: str, trajectory: Index, k: Index, channel: Index) -> Array:
        """A place in the array `drive` or `out`."""
        place = self.word(name).pointer_to() + trajectory * self[f"{name}_trajectory"]
        return place + k * self[f"{name}_step"] + channel * self[f"{name}_channel"]


# Writes the code that runs the table of this name: (name, frame, rows, lanes, scalars).
_Runner = Callable[[str, _Fields, Array, int, Array], None]


def _drive(code: Code, lanes: int, known: dict[str, int], run: _Runner) -> native.Function:
    """Write and compile the loop over runs and tiles, as a function of (frame, first, last)."""
    with code.function("drive", POINTER, WORD, WORD) as (start, first, last):
        frame = _Fields(start, known)
        scalars = frame.word("scalars").pointer_to()
        for k in code.loop(first, last):
            with code.when(k < frame["input_rows"]):
                inputs = frame.word("inputs").pointer_to() + k * frame["input_count"]
                for i in code.range(0, frame["input_count"]):
                    scalars[frame["first_input"] + i] = inputs[i]
                run("weights", frame, scalars, 1, scalars)
            run("shared", frame, scalars, 1, scalars)
            for low in code.range(0, frame["trajectories"], lanes):
                rows = frame.word("tiles").pointer_to() + low // lanes * frame["tile_size"]
                used = 1 if lanes == 1 else (frame.word("trajectories") - low).at_most(lanes)
                if frame["channels"] != 0:
                    _fill(frame, rows + frame["first_driven"] * lanes, lanes, low, used, k)
                run("lanes", frame, rows, lanes, scalars)
                if frame["outputs"] != 0:
                    _collect(frame, rows + frame["first_output"] * lanes, lanes, low, used, k)
            run("commits", frame, scalars, 1, scalars)
    return native.Library(code).function("drive", 3)


def _fill(frame: _Fields, driven: Array, lanes: int, low: Index, used: Index, k: Term) -> None:
    """Give a tile's driven rows their numbers. The first tile of a stream draws for all of it."""
    code, done = driven.code, driven.code.fresh()
    with code.when(frame.word("streams").equals(0), odds=20 if lanes == 1 else 1):
        for channel in code.range(0, frame["channels"]):
            for lane in code.range(0, used):
                driven[channel * lanes + lane] = frame.entry("drive", low + lane, k, channel)[0]
        code.jump(done)
    place, width = code.term(low) & (STREAM - 1), min(lanes, WIDTH)
    for channel in code.range(0, frame["channels"]):
        normals = frame.word("normals").pointer_to() + channel * STREAM
        with code.when(place.equals(0)):
            stream = frame.word("streams").pointer_to(WORD) + low // STREAM * 4
            count = (frame.word("trajectories") - low).at_most(STREAM)
            code.call(frame.word("fill_normal"), normals, count, stream)
        for lane in code.range(0, lanes, width):
            driven[channel * lanes + lane] = normals.load(place + lane, width)
    code.label(done)


def _collect(frame: _Fields, outputs: Array, lanes: int, low: Index, used: Index, k: Term) -> None:
    code = outputs.code
    with code.when(frame.word("out") > 0, odds=20):
        for lane in code.range(0, used):
            out, stride = frame.entry("out", low + lane, k, 0), frame["out_channel"]
            for i in code.range(0, frame["outputs"]):
                out[i * stride] = outputs[i * lanes + lane]


def _compile(program: Program, lanes: int, alone: bool) -> native.Function:
    """Machine code for this program alone.

    If there is only one trajectory (`alone`), it has no loop over tiles, and keeps the scalars in
    registers.
    """
    _, shared, on_rows, commits = program.tables
    late = {*on_rows[on_rows[:, 0] == SCALE, 2].tolist(), *commits[:, 3].tolist()}
    held: dict[int, Term] = {}
    kept = {
        "weights": late | {*shared[:, 2:].ravel().tolist()},
        "shared": late,
        "lanes": {*program.variables, *program.outputs},
        "commits": {*commits[:, 1].tolist()},
    }

    def run(name: str, frame: _Fields, rows: Array, lanes: int, scalars: Array) -> None:
        shared = Place(scalars, 1, held if alone and name != "weights" else {})
        target = Place(rows, lanes, {}) if name == "lanes" else shared
        write_out(getattr(program.tables, name), kept[name], target, shared)

    known = _layout(program) | ({"trajectories": 1} if alone else {})
    return _drive(Code(), lanes, known, run)


@native.once
def _interpreted(lanes: int) -> native.Function:
    code = Code()
    for width in {1, lanes}:
        with code.function(f"interpret{width}", POINTER, WORD, POINTER, POINTER) as arguments:
            table, length, rows, scalars = arguments
            interpret(Array(table, "i32"), length, Array(rows), width, Array(scalars))

    def run(name: str, frame: _Fields, rows: Array, lanes: int, scalars: Array) -> None:
        table = frame.word(name).pointer_to()
        code.call(f"interpret{lanes}", table, frame[f"{name}_length"], rows, scalars)

    return _drive(code, lanes, {}, run)


@native.once
def _alternation() -> native.Function:
    code = Code()
    with code.function("alternate", *[WORD] * 7) as arguments:
        step, step_frame, steps, read, read_frame, saves, readings = arguments
        done = Local(code.term(0))
        for i in code.loop(0, readings):
            save = saves.pointer_to(WORD)[i]
            code.call(step, step_frame.pointer_to(), done.value, save)
            code.call(read, read_frame.pointer_to(), i, i + 1)
            done.value = save
        code.call(step, step_frame.pointer_to(), done.value, steps)
    return native.Library(code).function("alternate", 7)
