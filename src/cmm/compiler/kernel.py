"""The compiled kernel. It runs index tables, so one compilation serves every model.

Memory has two parts. `scalars` holds what all trajectories share. `tiles[tile]` holds rows of
`lanes` numbers, one for each trajectory of that tile; a tile is small enough to stay in cache.
An instruction is (kind, target, factor, value, addend).
"""

from functools import partial
from typing import NamedTuple

import numba
import numpy as np

from cmm.compiler.compiling import compiled
from cmm.compiler.noise import fill_normal
from cmm.compiler.simd import WIDTH, keep_loops_rolled, likely, multiply_add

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
_inlined = numba.njit(inline="always")
_draw = _compiled(fill_normal, forceinline=False)


@_inlined
def _run_scalars(code: np.ndarray, scalars: np.ndarray) -> None:
    for i in range(len(code)):
        kind, value = code[i, 0], scalars[code[i, 3]]
        if likely(kind == SCALE):
            value = scalars[code[i, 2]] * value + scalars[code[i, 4]]
        elif kind == RECIPROCAL:
            value = 1.0 / value
        elif kind == SQRT:
            value = np.sqrt(value)
        else:
            value = np.log(value)
        scalars[code[i, 1]] = value


@_inlined
def _run_rows(code: np.ndarray, scalars: np.ndarray, rows: np.ndarray) -> None:
    lanes = rows.shape[1]
    for i in range(len(code)):
        target, value, addend = code[i, 1] * lanes, code[i, 3] * lanes, code[i, 4] * lanes
        lane = 0
        if likely(code[i, 0] == SCALE):
            weight = scalars[code[i, 2]]
            while lane < lanes:
                multiply_add(rows, target + lane, weight, value + lane, addend + lane)
                lane += WIDTH
        else:
            factor = code[i, 2] * lanes
            while lane < lanes:
                multiply_add(rows, target + lane, factor + lane, value + lane, addend + lane)
                lane += WIDTH


@_inlined
def _run_shared(tables: Tables, inputs: np.ndarray, row: int, scalars: np.ndarray) -> None:
    """Load a row of inputs and work out the weights. A constant table's one row stays loaded."""
    if row < len(inputs):
        for i in range(len(tables.inputs)):
            scalars[tables.inputs[i]] = inputs[row, i]
    _run_scalars(tables.shared, scalars)


@_inlined
def _copy(row: np.ndarray, values: np.ndarray) -> None:
    for lane in range(len(row)):
        row[lane] = values[lane]


@_inlined
def _collect(tables: Tables, rows: np.ndarray, out: np.ndarray, index: int) -> None:
    for k in range(len(tables.outputs)):
        for lane in range(min(rows.shape[1], len(out))):
            out[lane, index, k] = rows[tables.outputs[k], lane]


@_compiled
def evaluate(tables: Tables, inputs: np.ndarray, scalars: np.ndarray, out: np.ndarray) -> None:
    """Run a program of shared values for each row of `inputs`, into `out` (row, output)."""
    keep_loops_rolled()
    for row in range(len(out)):
        _run_shared(tables, inputs, row, scalars)
        for k in range(len(tables.outputs)):
            out[row, k] = scalars[tables.outputs[k]]


@_compiled
def run_once(
    tables: Tables,
    inputs: np.ndarray,
    row: int,
    scalars: np.ndarray,
    tiles: np.ndarray,
    out: np.ndarray,
    index: int,
) -> None:
    """Run a program on every trajectory, into `out` (trajectory, index, output)."""
    keep_loops_rolled()
    _run_shared(tables, inputs, row, scalars)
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
    streams: np.ndarray | None,
    first: int,
    last: int,
) -> None:
    """Step through bins of `drive` (trajectory, bin, channel), or draw from each tile's stream.

    A step's outputs replace its bin.
    """
    if streams is None:  # a record may come alone, and an ensemble has full tiles
        keep_loops_rolled()
    for k in range(first, last):
        _run_shared(step, inputs, k, scalars)
        for tile in range(len(tiles)):
            rows, bins = tiles[tile], drive[tile * tiles.shape[2] :]
            for channel in range(channels):
                row = rows[FIRST_DRIVE_ROW + channel, : len(bins)]
                if streams is None:
                    _copy(row, bins[:, k, channel])
                else:
                    _draw(row, streams[tile])
            _run_rows(step.lanes, scalars, rows)
            _collect(step, rows, bins, k)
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
    streams: np.ndarray | None,
    saves: np.ndarray,
    out: np.ndarray,
    saved: int,
) -> None:
    """Take a step for each bin of `drive`, and make reading saved + i after saves[i] steps."""
    if streams is None:
        keep_loops_rolled()
    done = np.int64(0)  # a plain 0 would compile `take_steps` a second time, for that literal
    for i in range(len(saves)):
        take_steps(step, step_inputs, scalars, tiles, channels, drive, streams, done, saves[i])
        run_once(read, read_inputs, i, scalars, tiles, out, saved + i)
        done = saves[i]
    take_steps(step, step_inputs, scalars, tiles, channels, drive, streams, done, drive.shape[1])
