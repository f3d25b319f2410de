"""The kernel's one vector instruction.

Left to itself, the compiler cannot rule out that two rows overlap. It then checks before every
loop, and falls back to scalar code for an update in place.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 4


def _multiply_add(
    context: Any, memory: Any, target: Any, factor: Any, value: Any, addend: Any
) -> Any:
    """memory[target] = factor · memory[value] + memory[addend], for WIDTH neighbouring entries.

    `factor` is a number if it is a float, and a position in memory otherwise.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(memory)(context, builder, arguments[0]).data
        vector = ir.VectorType(ir.DoubleType(), WIDTH)

        def address(position: Any) -> Any:
            return builder.bitcast(builder.gep(data, [position]), vector.as_pointer())

        def load(argument: Any) -> Any:
            if argument.type != ir.DoubleType():
                return builder.load(address(argument), align=8)
            spread = ir.Constant(vector, ir.Undefined)
            for lane in range(WIDTH):
                spread = builder.insert_element(spread, argument, ir.IntType(32)(lane))
            return spread

        operation = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{WIDTH}f64"
        )
        result = builder.call(operation, [load(argument) for argument in arguments[2:]])
        builder.store(result, address(arguments[1]), align=8)

    return types.void(memory, target, factor, value, addend), generate


multiply_add: Any = intrinsic(_multiply_add)
