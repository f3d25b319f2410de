"""Turn the part of a tape that is needed into a list of operations.

Here it is decided which products and sums are fused into one multiply-add, which rounds only once.
The interpreter and the compiled code both follow this list, so their results agree to the last bit.
"""

from collections.abc import Sequence
from itertools import compress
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
    if not wanted:
        return [], []
    # A value's index finds it in these lists. A dictionary of a million values is far slower.
    values = wanted[0].tape.values[: 1 + max(value.index for value in wanted)]
    uses = [0] * len(values)
    for value in wanted:
        uses[value.index] += 1
    for value in compress(reversed(values), reversed(uses)):  # an operand precedes its result
        for operand in value.operands:
            uses[operand.index] += 1
    operations: list[Operation | None] = [None] * len(values)
    sources = []
    for value in compress(values, uses):
        if value.operands:
            operations[value.index] = _operation(value, operations, uses)
        else:
            sources.append(value)
    return _depth_first(wanted, operations), sources


def _operation(
    result: Value, earlier: Sequence[Operation | None], uses: Sequence[int]
) -> Operation:
    """The operation that computes `result`.

    If an operand is used nowhere else, its own operation is merged into this one where possible: a
    product and a sum become one multiply-add, and a copy is skipped.
    """
    if result.operation == "multiply_add":
        return Operation(PRODUCT, result, *result.operands)
    a, b = result.operands[0], result.operands[-1]
    if result.operation == "multiply":
        return Operation(PRODUCT, result, a, b, None)
    lone = [
        operation
        for x in (b, a)
        if (operation := earlier[x.index]) and uses[x.index] == 1 and x.level == result.level
    ]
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


def _depth_first(wanted: Sequence[Value], waiting: list[Operation | None]) -> list[Operation]:
    """Put each operation just before its result's first use, so that few results have to wait."""
    ordered: list[Operation] = []
    stack: list[Value | Operation | None] = list(reversed(wanted))
    while stack:
        item = stack.pop()
        if isinstance(item, Operation):  # its operands, which lay above it, are done
            ordered.append(item)
        elif item and (operation := waiting[item.index]):
            waiting[item.index] = None
            stack += (operation, operation.factor, operation.value, operation.addend)
    return ordered
