"""The compiled kernel. It runs index tables, so one compilation serves every model.

Memory has two parts. `scalars` holds what all trajectories share. `tiles[tile]` holds rows of
`lanes` numbers, one for each trajectory of that tile; a tile is small enough to stay in cache.
An instruction is (kind, target, factor, value, addend).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from cmm.engine.compiling import compiled
from cmm.engine.simd import WIDTH, multiply_add

SCALE, PRODUCT, RECIPROCAL, SQRT, LOG = range(5)
FIRST_DRIVE_ROW = 2  # after the rows of zeros and of ones


class Tables(NamedTuple):
    inputs: np.ndarray  # the scalars that take a row of inputs
    shared: np.ndarray  # instructions on scalars
    lanes: np.ndarray  # instructions on rows
    commits: np.ndarray  # instructions on scalars, run once the rows have read the old values
    outputs: np.ndarray  # where the results are


# No function here allocates, so arrays need no reference counts.
_compiled = partial(
    compiled, nogil=True, error_model="numpy", _nrt=False, forceinline=True, fastmath={"contract"}
)


@_compiled
def _run_scalars(code: np.ndarray, scalars: np.ndarray) -> None:
    for i in range(len(code)):
        kind, value = code[i, 0], scalars[code[i, 3]]
        if kind == SCALE:
            value = scalars[code[i, 2]] * value + scalars[code[i, 4]]
        elif kind == RECIPROCAL:
            value = 1.0 / value
        elif kind == SQRT:
            value = np.sqrt(value)
        else:
            value = np.log(value)
        scalars[code[i, 1]] = value


@_compiled
def _run_rows(code: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
    lanes = rows.shape[1]
    for i in range(len(code)):
        target, value, addend = code[i, 1] * lanes, code[i, 3] * lanes, code[i, 4] * lanes
        lane = 0
        if code[i, 0] == SCALE:
            weight = scalars[code[i, 2]]
            while lane < lanes:
                multiply_add(rows, target + lane, weight, value + lane, addend + lane)
                lane += WIDTH
        else:
            factor = code[i, 2] * lanes
            while lane < lanes:
                multiply_add(rows, target + lane, factor + lane, value + lane, addend + lane)
                lane += WIDTH


@_compiled
def _run_shared(tables: Tables, inputs: np.ndarray, row: int, scalars: np.ndarray) -> None:
    """Load a row of inputs, of which a constant table has only one, and work out the weights."""
    row = min(row, len(inputs) - 1)
    for i in range(len(tables.inputs)):
        scalars[tables.inputs[i]] = inputs[row, i]
    _run_scalars(tables.shared, scalars)


@_compiled
def _drive(
    rows: np.ndarray,
    channels: int,
    drive: np.ndarray,
    step: int,
    generator: np.random.Generator | None,
) -> None:
    """Give each trajectory of a tile this step's numbers, from `drive` or from the generator."""
    for channel in range(channels):
        row = rows[FIRST_DRIVE_ROW + channel]
        for lane in range(min(len(row), len(drive))):
            if generator is None:
                row[lane] = drive[lane, step, channel]
            else:
                row[lane] = generator.standard_normal()


@_compiled
def _collect(tables: Tables, rows: np.ndarray, out: np.ndarray, index: int) -> None:
    for k in range(len(tables.outputs)):
        for lane in range(min(rows.shape[1], len(out))):
            out[lane, index, k] = rows[tables.outputs[k], lane]


@_compiled
def evaluate(tables: Tables, inputs: np.ndarray, scalars: np.ndarray, out: np.ndarray) -> None:
    """Run a program of shared values for each row of `inputs`, into `out` (row, output)."""
    for row in range(len(out)):
        _run_shared(tables, inputs, row, scalars)
        for k in range(len(tables.outputs)):
            out[row, k] = scalars[tables.outputs[k]]


@_compiled
def run_once(
    tables: Tables,
    inputs: np.ndarray,
    index: int,
    scalars: np.ndarray,
    tiles: np.ndarray,
    out: np.ndarray,
) -> None:
    """Run a program on every trajectory, into `out` (trajectory, index, output)."""
    _run_shared(tables, inputs, index, scalars)
    for tile in range(len(tiles)):
        _run_rows(tables.lanes, scalars, tiles[tile])
        _collect(tables, tiles[tile], out[tile * tiles.shape[2] :], index)
    _run_scalars(tables.commits, scalars)


@_compiled
def take_steps(
    step: Tables,
    inputs: np.ndarray,
    scalars: np.ndarray,
    tiles: np.ndarray,
    channels: int,
    drive: np.ndarray,
    generator: np.random.Generator | None,
    first: int,
    last: int,
) -> None:
    """Step through bins of `drive` (trajectory, bin, channel); a step's outputs replace them."""
    lanes = tiles.shape[2]
    for k in range(first, last):
        _run_shared(step, inputs, k, scalars)
        for tile in range(len(tiles)):
            _drive(tiles[tile], channels, drive[tile * lanes :], k, generator)
            _run_rows(step.lanes, scalars, tiles[tile])
            _collect(step, tiles[tile], drive[tile * lanes :], k)
        _run_scalars(step.commits, scalars)


@_compiled
def advance(
    step: Tables,
    step_inputs: np.ndarray,
    read: Tables,
    read_inputs: np.ndarray,
    scalars: np.ndarray,
    tiles: np.ndarray,
    channels: int,
    drive: np.ndarray,
    generator: np.random.Generator | None,
    saves: np.ndarray,
    out: np.ndarray,
) -> None:
    """Take a step for each bin of `drive`, with reading i made after saves[i] of them."""
    done = np.int64(0)  # a plain 0 would compile `take_steps` a second time, for that literal
    for i in range(len(saves)):
        take_steps(step, step_inputs, scalars, tiles, channels, drive, generator, done, saves[i])
        run_once(read, read_inputs, i, scalars, tiles, out)
        done = saves[i]
    take_steps(step, step_inputs, scalars, tiles, channels, drive, generator, done, drive.shape[1])
