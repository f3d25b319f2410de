"""Turn the part of a tape that is needed into a list of operations.

Every route runs these same operations, with the same products fused, and so gives the same bits.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from cmm.compiler.tape import Value

PRODUCT, RECIPROCAL, SQRT, LOG = range(4)
_FUNCTIONS = {"reciprocal": RECIPROCAL, "sqrt": SQRT, "log": LOG}


class Operation(NamedTuple):
    """result = factor · value + addend, with None for 1 and for 0; or a function of the value."""

    kind: int
    result: Value
    factor: Value | None
    value: Value
    addend: Value | None


def lower(wanted: Sequence[Value]) -> tuple[list[Operation], list[Value]]:
    """The operations that give these values, in order, and the sources that they start from."""
    uses, unvisited = Counter(wanted), list(set(wanted))
    while unvisited:
        for operand in unvisited.pop().operands:
            if operand not in uses:
                unvisited.append(operand)
            uses[operand] += 1
    operations: dict[Value, Operation] = {}
    sources = []
    for result in sorted(uses, key=lambda value: value.index):
        if not result.operands:
            sources.append(result)
            continue
        a, b = result.operands[0], result.operands[-1]
        if result.operation == "multiply":
            operations[result] = Operation(PRODUCT, result, a, b, None)
        elif result.operation != "add":
            operations[result] = Operation(_FUNCTIONS[result.operation], result, None, a, None)
        else:
            for product, other in (b, a), (a, b):
                lone = product.operation == "multiply" and uses[product] == 1
                if lone and product.level == result.level:
                    del operations[product]
                    operations[result] = Operation(PRODUCT, result, *product.operands, other)
                    break
            else:
                operations[result] = Operation(PRODUCT, result, None, a, b)
    return list(operations.values()), sources
