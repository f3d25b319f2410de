"""Compile a table of instructions into code with no loop over them.

Intermediate results then stay in the processor's registers, which is faster than interpreting.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cmm.compiler import native
from cmm.compiler.interpreter import function_of
from cmm.compiler.ir import POINTER, Array, Term
from cmm.compiler.lowering import ONE, PRODUCT, SCALE, ZERO

# A longer table is cut into pieces of this many instructions, because LLVM's time to compile a
# block grows faster than the block's length.
PIECE = 200


class Place(NamedTuple):
    """Where rows are: in `memory`, with `lanes` numbers to a row, or `held` in registers."""

    memory: Array
    lanes: int
    held: dict[int, Term]

    def row(self, index: int, width: int) -> Term:
        if index not in self.held:
            self.held[index] = self.memory.load(index * self.lanes, width)
        return self.held[index]


def write_out(table: np.ndarray, kept: Iterable[int], rows: Place, scalars: Place) -> None:
    """Write code that leaves in the rows `kept` what the interpreter would leave there."""
    code, instructions = rows.memory.code, table.tolist()
    stored = _stored(instructions, set(kept))
    if len(instructions) <= PIECE:
        _piece(instructions, stored, rows, scalars)
        return
    rows.held.clear()
    for first in range(0, len(instructions), PIECE):
        name, part = code.fresh(), slice(first, first + PIECE)
        with code.function(name, POINTER, POINTER) as (own_rows, own_scalars):
            places = Place(Array(own_rows), rows.lanes, {}), Place(Array(own_scalars), 1, {})
            _piece(instructions[part], stored[part], *places)
        code.call(name, rows.memory, scalars.memory)


def _stored(instructions: list[list[int]], kept: set[int]) -> list[bool]:
    """For each instruction, whether its result must go to memory because later code reads it."""
    stored, live, beyond = [], set(kept), set(kept)
    for i, (kind, target, factor, value, addend) in reversed(list(enumerate(instructions))):
        stored.append(target in beyond)
        beyond.discard(target)
        live.discard(target)
        live.update((value, addend) if kind == SCALE else (factor, value, addend))
        if i % PIECE == 0:
            beyond = set(live)
    return stored[::-1]


def _piece(instructions: list[list[int]], stored: list[bool], rows: Place, scalars: Place) -> None:
    if rows.lanes == 1:
        _arithmetic(instructions, stored, rows, scalars, 1)
        return
        # Two vectors at a time: while the processor waits for one's result, it works on the other.
    width = 2 * native.vector_width()
    for lane in rows.memory.code.loop(0, rows.lanes, width):
        _arithmetic(instructions, stored, Place(rows.memory + lane, rows.lanes, {}), scalars, width)


def _arithmetic(
    instructions: list[list[int]], stored: list[bool], rows: Place, scalars: Place, width: int
) -> None:
    for (kind, target, factor, value, addend), store in zip(instructions, stored, strict=True):
        if kind in (PRODUCT, SCALE):
            # Leaving out a factor of 1 or an addend of −0 changes no bit.
            terms = []
            if factor != ONE and kind == SCALE:
                terms.append((scalars.held.get(factor) or scalars.memory[factor]).spread(width))
            elif factor != ONE:
                terms.append(rows.row(factor, width))
            if value != ONE or not terms:
                terms.append(rows.row(value, width))
            if addend == ZERO:
                result = terms[0] if len(terms) == 1 else terms[0] * terms[1]
            elif len(terms) == 1:
                result = terms[0] + rows.row(addend, width)
            else:
                result = terms[0].code.math(native.multiply_add(), *terms, rows.row(addend, width))
        else:
            result = function_of(kind, rows.row(value, width))
        rows.held[target] = result
        if store:
            rows.memory[target * rows.lanes] = result
