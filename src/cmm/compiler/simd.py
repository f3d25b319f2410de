"""What the compiler cannot work out alone: one vector instruction, and two hints."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WIDTH = 4

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _multiply_add(
    context: Any, memory: Any, target: Any, factor: Any, value: Any, addend: Any
) -> Any:
    """memory[target] = factor · memory[value] + memory[addend], for WIDTH neighbouring entries.

    `factor` is a number if it is a float, and a position in memory otherwise. A plain loop would
    check whether the rows overlap, and fall back to scalar code for an update in place.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(memory)(context, builder, arguments[0]).data

        def address(position: Any) -> Any:
            return builder.bitcast(builder.gep(data, [position]), _VECTOR.as_pointer())

        def load(argument: Any) -> Any:
            if argument.type != ir.DoubleType():
                return builder.load(address(argument), align=8)
            spread = ir.Constant(_VECTOR, ir.Undefined)
            for lane in range(WIDTH):
                spread = builder.insert_element(spread, argument, ir.IntType(32)(lane))
            return spread

        result = _call(builder, f"llvm.fmuladd.v{WIDTH}f64", *map(load, arguments[2:]))
        builder.store(result, address(arguments[1]), align=8)

    return types.void(memory, target, factor, value, addend), generate


def _likely(context: Any, condition: Any) -> Any:
    """The condition, with a hint to lay the code out for its being true."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(builder, "llvm.expect.i1", arguments[0], cgutils.true_bit)

    return condition(condition), generate


def _keep_loops_rolled(context: Any) -> Any:
    """Stop the calling function's loops from being unrolled, which costs short ones dearly."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.void(), generate


multiply_add: Any = intrinsic(_multiply_add)
likely: Any = intrinsic(_likely)
keep_loops_rolled: Any = intrinsic(_keep_loops_rolled)
