"""Turn the part of a tape that is needed into a list of operations.

Here it is decided which products and sums are fused into one multiply-add, which rounds only once.
The interpreter and the compiled code both follow this list, so their results agree to the last bit.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from cmm.compiler.tape import Value

# The kinds of instruction. PRODUCT multiplies a row by a row, and SCALE a row by a scalar.
PRODUCT, SCALE, RECIPROCAL, SQRT, LOG = range(5)
ZERO, ONE = 0, 1  # the places of the constants 0 and 1, among both the rows and the scalars

_FUNCTIONS = {"reciprocal": RECIPROCAL, "sqrt": SQRT, "log": LOG}


class Operation(NamedTuple):
    """One step of arithmetic: result = factor · value + addend, or a function of the value.

    A factor of None stands for 1, and an addend of None for 0.
    """

    kind: int
    result: Value
    factor: Value | None
    value: Value
    addend: Value | None

    @property
    def operands(self) -> list[Value]:
        return list(filter(None, self[2:]))


def lower(wanted: Sequence[Value]) -> tuple[list[Operation], list[Value]]:
    """The operations that give these values, in order, and the sources that they start from."""
    uses, unvisited = Counter(wanted), list(set(wanted))
    while unvisited:
        for operand in unvisited.pop().operands:
            if operand not in uses:
                unvisited.append(operand)
            uses[operand] += 1
    needed = sorted(uses, key=attrgetter("index"))
    operations: dict[Value, Operation] = {}
    for result in needed:
        if result.operands:
            operations[result] = _operation(result, operations, uses)
    return _depth_first(wanted, operations), [value for value in needed if not value.operands]


def _operation(
    result: Value, earlier: Mapping[Value, Operation], uses: Counter[Value]
) -> Operation:
    """The operation that computes `result`.

    If an operand is used nowhere else, its own operation is merged into this one where possible: a
    product and a sum become one multiply-add, and a copy is skipped.
    """
    a, b = result.operands[0], result.operands[-1]
    if result.operation == "multiply":
        return Operation(PRODUCT, result, a, b, None)
    lone = [earlier[x] for x in (b, a) if x.operands and uses[x] == 1 and x.level == result.level]
    if result.operation == "copy":
        return (
            lone[0]._replace(result=result) if lone else Operation(PRODUCT, result, None, a, None)
        )
    if result.operation == "add":
        for product in lone:
            if product.result.operation == "multiply":
                other = a if product.result is b else b
                return Operation(PRODUCT, result, product.factor, product.value, other)
        return Operation(PRODUCT, result, None, a, b)
    return Operation(_FUNCTIONS[str(result.operation)], result, None, a, None)


def _depth_first(wanted: Sequence[Value], operations: Mapping[Value, Operation]) -> list[Operation]:
    """Put each operation just before its result's first use, so that few results have to wait."""
    ordered: dict[Value, Operation] = {}
    stack = [(value, False) for value in reversed(wanted)]
    while stack:
        value, ready = stack.pop()
        if ready:
            ordered[value] = operations[value]
        elif value.operands and value not in ordered:
            stack.append((value, True))
            stack += [(x, False) for x in operations[value].operands]
    return list(ordered.values())
