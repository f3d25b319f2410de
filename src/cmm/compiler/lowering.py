"""Turn the part of a tape that is needed into a list of operations.

Every route runs these same operations, with the same products fused, and so gives the same bits.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

from cmm.compiler.tape import Value

# The kinds of instruction. SCALE is a PRODUCT on rows whose factor is a scalar.
PRODUCT, SCALE, RECIPROCAL, SQRT, LOG = range(5)
ZERO, ONE = 0, 1  # the first two rows, and the first two scalars

_FUNCTIONS = {"reciprocal": RECIPROCAL, "sqrt": SQRT, "log": LOG}


class Operation(NamedTuple):
    """result = factor · value + addend, with None for 1 and for 0; or a function of the value."""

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
    """A copy or a sum absorbs the operation of an operand that nothing else uses."""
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
    """Each operation just before its first use, so that few values are alive at once."""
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
