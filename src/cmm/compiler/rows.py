"""Evaluate a tape for many points at once, with the interpreter and one lane for each point.

The exact solver uses this. Nothing has to be compiled for a new model, and a caller may add
instructions of its own to the table; `interpreter.py` says what they mean.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cmm.compiler import native
from cmm.compiler.assembly import allocate, table_of
from cmm.compiler.interpreter import WIDTH, interpret
from cmm.compiler.ir import POINTER, WORD, Array, Code
from cmm.compiler.lowering import lower
from cmm.compiler.tape import Level, Tape, Traced, Value


@dataclass(frozen=True)
class Table:
    """Instructions, and the rows that they use. Rows of constants and inputs are only read."""

    code: np.ndarray  # uint32 (instruction, 5)
    rows: int
    constants: tuple[np.ndarray, np.ndarray]  # rows, ZERO and ONE among them, and their values
    inputs: dict[str, tuple[np.ndarray, np.ndarray]]  # positions in the named input, and rows
    outputs: np.ndarray  # an output that is a constant or an input has that one's row


def flat_table(values: Sequence[Traced]) -> Table:
    """The table that works out these values in every lane, from constants and inputs."""
    tape = next((value.tape for value in values if isinstance(value, Value)), None) or Tape()
    wanted = [tape.value(value) for value in values]
    operations, sources = lower(wanted)
    fixed = dict.fromkeys([tape.value(0.0), tape.value(1.0), *sources])
    rows = {value: row for row, value in enumerate(fixed | dict.fromkeys(wanted))}
    code, row_count = allocate(operations, rows, {}, {})

    constants = [value for value in fixed if value.level == Level.CONSTANT]
    inputs = defaultdict(list)
    for value in fixed:
        if value.level != Level.CONSTANT:
            name, position = value.source
            inputs[name].append((position, rows[value]))
    return Table(
        code=table_of(code),
        rows=row_count,
        constants=(
            np.array([rows[value] for value in constants]),
            np.array([value.number for value in constants]),
        ),
        inputs={name: tuple(np.array(pairs).T.copy()) for name, pairs in inputs.items()},
        outputs=np.array([rows[value] for value in wanted], int),
    )


def run_rows(code: np.ndarray, segments: np.ndarray, tiles: np.ndarray) -> None:
    """For each tile (row, lane), run code[start:stop] for each of the segments, in order.

    `code` is uint32 (instruction, 5) and `segments` int64 (segment, 2). The number of lanes is 1
    or a multiple of WIDTH. The indices are trusted. The GIL is released meanwhile.
    """
    tile_count, rows, lanes = tiles.shape
    if lanes % WIDTH and lanes != 1:
        raise ValueError(f"the number of lanes must be 1 or a multiple of {WIDTH}")
    if tiles.size and len(segments):
        where = native.address(code, np.uint32), native.address(segments, np.int64)
        run = _over_tiles(single=lanes == 1)
        run(*where, len(segments), native.address(tiles), tile_count, rows, lanes)


@native.once
def _over_tiles(single: bool) -> native.Function:
    code = Code()
    with code.function("run_rows", POINTER, POINTER, WORD, POINTER, WORD, WORD, WORD) as arguments:
        table, segments, segment_count, tiles, tile_count, rows, lanes = arguments
        for tile in code.range(0, tile_count):
            memory = Array(tiles) + tile * rows * lanes
            for segment in code.range(0, segment_count):
                start, stop = (Array(segments, WORD)[2 * segment + end] for end in (0, 1))
                instructions = Array(table, "i32") + 5 * start
                interpret(instructions, stop - start, memory, 1 if single else lanes)
    return native.Library(code).function("run_rows", 7)
