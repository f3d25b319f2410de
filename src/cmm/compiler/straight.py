"""Write a table's instructions out as straight-line code, with its values in registers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cmm.compiler import native
from cmm.compiler.interpreter import function_of
from cmm.compiler.ir import POINTER, Array, Term
from cmm.compiler.lowering import ONE, PRODUCT, SCALE, ZERO

PIECE = 200  # instructions; LLVM's time grows faster than the length of a block


class Place(NamedTuple):
    """Rows of so many lanes in memory, and those of them that are in registers already."""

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
    """Whether each result is still needed once its piece has ended."""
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
    width = 2 * native.vector_width()  # while one vector waits for a result, the other goes on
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
