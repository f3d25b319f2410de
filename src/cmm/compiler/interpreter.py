"""What an instruction means, and the loop that runs a table of them.

An instruction is (kind, target, factor, value, addend), and the last four are rows. A PRODUCT is
factor · value + addend. A SCALE is the same, with the factor taken from the scalars. The other
kinds are functions of the value. The target may be any of the operands. A trajectory's result
is the same to the last bit, whichever lane it is in and whatever the other lanes hold.
"""

from cmm.compiler import native
from cmm.compiler.ir import Array, Index, Term
from cmm.compiler.lowering import LOG, PRODUCT, RECIPROCAL, SCALE, SQRT

WIDTH = 8  # doubles handled at once; LLVM splits them up for a processor with narrower registers


def function_of(kind: int, value: Term) -> Term:
    if kind == RECIPROCAL:
        return 1.0 / value
    return value.code.math("sqrt" if kind == SQRT else "log", value)


def interpret(
    table: Array, length: Term, rows: Array, lanes: Index, scalars: Array | None = None
) -> None:
    """Write the loop that runs a table, on rows of one lane or of a multiple of WIDTH."""
    code, width = rows.code, 1 if lanes == 1 else WIDTH
    for i in code.loop(0, length):
        instruction, done = table + 5 * i, code.fresh()
        kind, factor = instruction[0], instruction[2]
        target, value, addend = (rows + instruction[field] * lanes for field in (1, 3, 4))
        for product in (SCALE, PRODUCT) if scalars else (PRODUCT,):
            with code.when(kind.equals(product), odds=20):
                weight = scalars[factor].spread(width) if scalars and product == SCALE else None
                weights = rows + factor * lanes
                for lane in code.range(0, lanes, width):
                    first = weight or weights.load(lane, width)
                    others = value.load(lane, width), addend.load(lane, width)
                    target[lane] = code.math(native.multiply_add(), first, *others)
                code.jump(done)
        for function in (RECIPROCAL, SQRT, LOG):
            step = 1 if function == LOG else width  # the C library's log is not vectorised
            with code.when(kind.equals(function)):
                for lane in [0] if lanes == 1 else code.loop(0, lanes, step):
                    target[lane] = function_of(function, value.load(lane, step))
        code.label(done)
