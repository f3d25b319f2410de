"""Write a table's instructions out as straight-line code, with its values in registers."""

from collections.abc import Iterable

import numpy as np

from cmm.compiler import native
from cmm.compiler.interpreter import function_of
from cmm.compiler.ir import POINTER, Array, Term
from cmm.compiler.lowering import ONE, PRODUCT, SCALE, ZERO

PIECE = 200  # instructions; LLVM's time grows faster than the length of a block


def write_out(
    table: np.ndarray, kept: Iterable[int], rows: Array, lanes: int, scalars: Array
) -> None:
    """Write code that leaves in the rows `kept` what the interpreter would leave there."""
    code, instructions = rows.code, table.tolist()
    stored = _stored(instructions, set(kept))
    if len(instructions) <= PIECE:
        _piece(instructions, stored, rows, lanes, scalars)
        return
    for first in range(0, len(instructions), PIECE):
        name, part = code.fresh(), slice(first, first + PIECE)
        with code.function(name, POINTER, POINTER) as (own_rows, own_scalars):
            _piece(instructions[part], stored[part], Array(own_rows), lanes, Array(own_scalars))
        code.call(name, rows, scalars)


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


def _piece(
    instructions: list[list[int]], stored: list[bool], rows: Array, lanes: int, scalars: Array
) -> None:
    width = min(lanes, native.vector_width())
    for lane in [0] if lanes == 1 else rows.code.loop(0, lanes, width):
        _arithmetic(instructions, stored, rows + lane, lanes, width, scalars)


def _arithmetic(
    instructions: list[list[int]],
    stored: list[bool],
    rows: Array,
    lanes: int,
    width: int,
    scalars: Array,
) -> None:
    known: dict[int, Term] = {}

    def row(index: int) -> Term:
        if index not in known:
            known[index] = rows.load(index * lanes, width)
        return known[index]

    for (kind, target, factor, value, addend), store in zip(instructions, stored, strict=True):
        if kind in (PRODUCT, SCALE):
            # Leaving out a factor of 1 or an addend of −0 changes no bit.
            terms = []
            if factor != ONE:
                terms.append(scalars[factor].spread(width) if kind == SCALE else row(factor))
            if value != ONE or not terms:
                terms.append(row(value))
            if addend == ZERO:
                result = terms[0] if len(terms) == 1 else terms[0] * terms[1]
            elif len(terms) == 1:
                result = terms[0] + row(addend)
            else:
                result = rows.code.math(native.multiply_add(), *terms, row(addend))
        else:
            result = function_of(kind, row(value))
        known[target] = result
        if store:
            rows[target * lanes] = result
