"""Run operations from a table, on rows of lanes. One small interpreter serves every program.

An instruction is (kind, target, factor, value, addend), and the last four are rows. A PRODUCT is
factor · value + addend, and the other kinds are functions of the value. The target may be any of
the operands. A lane's bits depend neither on its place nor on its neighbours.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count

import numpy as np

from cmm.compiler import native
from cmm.compiler.lowering import LOG, PRODUCT, RECIPROCAL, SQRT, lower
from cmm.compiler.tape import Level, Tape, Value

__all__ = ["LOG", "ONE", "PRODUCT", "RECIPROCAL", "SQRT", "WIDTH", "ZERO"]
__all__ += ["Table", "flat_table", "run_rows"]

WIDTH = 8  # the widest vector; LLVM cuts it into as many of the processor's as it takes
ZERO, ONE = 0, 1  # the first two rows


@dataclass(frozen=True)
class Table:
    """Instructions, and the rows that they use. Those of constants and inputs are only read."""

    code: np.ndarray  # uint32 (instruction, 5)
    rows: int
    constants: tuple[np.ndarray, np.ndarray]  # rows, ZERO and ONE among them, and their values
    inputs: dict[str, tuple[np.ndarray, np.ndarray]]  # positions in the named input, and rows
    outputs: np.ndarray  # an output that is a constant or an input has that one's row


def flat_table(values: Sequence[Value | float]) -> Table:
    """The table that works out these values in every lane, from constants and inputs."""
    tape = next((value.tape for value in values if isinstance(value, Value)), None) or Tape()
    wanted = [tape.value(value) for value in values]
    operations, sources = lower(wanted)
    fixed = dict.fromkeys([tape.value(0.0), tape.value(1.0), *sources])
    rows = {value: row for row, value in enumerate(fixed)}

    last_use = {x: i for i, operation in enumerate(operations) for x in operation[2:]}
    last_use |= dict.fromkeys([*fixed, *wanted, None], len(operations))
    code, free, fresh = [], list[int](), count(len(rows))
    for i, (kind, result, factor, value, addend) in enumerate(operations):
        # A row is used again as soon as it is free, so that the rows stay in cache.
        free += [rows[x] for x in dict.fromkeys([factor, value, addend]) if x and last_use[x] == i]
        rows[result] = free.pop() if free else next(fresh)
        operands = rows[factor] if factor else ONE, rows[value], rows[addend] if addend else ZERO
        code.append((kind, rows[result], *operands))

    constants = [value for value in fixed if value.level == Level.CONSTANT]
    inputs = defaultdict(list)
    for value in fixed:
        if value.level != Level.CONSTANT:
            name, position = value.operation
            inputs[name].append((position, rows[value]))
    return Table(
        code=np.array(code, np.uint32).reshape(-1, 5),
        rows=next(fresh),
        constants=(
            np.array([rows[value] for value in constants]),
            np.array([value.operation for value in constants]),
        ),
        inputs={name: tuple(np.array(pairs).T.copy()) for name, pairs in inputs.items()},
        outputs=np.array([rows[value] for value in wanted], int),
    )


def run_rows(code: np.ndarray, segments: np.ndarray, tiles: np.ndarray) -> None:
    """For each tile (row, lane), run code[start:stop] for each of the segments, in order.

    `code` is uint32 (instruction, 5) and `segments` int64 (segment, 2). The number of lanes is a
    multiple of WIDTH. The indices are trusted. The GIL is released meanwhile.
    """
    tile_count, rows, lanes = tiles.shape
    if lanes % WIDTH:
        raise ValueError(f"the number of lanes must be a multiple of {WIDTH}")
    if tiles.size and len(segments):
        where = native.address(code, np.uint32), native.address(segments, np.int64)
        _interpreter()(*where, len(segments), native.address(tiles), tile_count, rows, lanes)


@cache
def _interpreter() -> native.Function:
    return native.Library(_source()).function("run_rows", 7)


def _source() -> str:
    vector, fma = f"<{WIDTH} x double>", f"@llvm.{native.multiply_add()}.v{WIDTH}f64"

    def loop(name: str, operands: list[str], result: str, element: str, size: int) -> str:
        """One instruction on all its lanes."""
        loads = "".join(
            f"""
  %{name}.{x}.at = getelementptr double, ptr %{x}, i64 %{name}.lane
  %{name}.{x} = load {element}, ptr %{name}.{x}.at, align 8"""
            for x in operands
        )
        return f"""
{name}:
  %{name}.lane = phi i64 [0, %{"instruction" if name == "product" else "other"}], [%{name}.next, %{name}]{loads}
  %{name}.result = {result}
  %{name}.at = getelementptr double, ptr %target, i64 %{name}.lane
  store {element} %{name}.result, ptr %{name}.at, align 8
  %{name}.next = add i64 %{name}.lane, {size}
  %{name}.more = icmp ult i64 %{name}.next, %lanes
  br i1 %{name}.more, label %{name}, label %instruction.end"""  # noqa: E501

    operands = "".join(
        f"""
  %{x}.field = getelementptr [5 x i32], ptr %code, i64 %i, i64 {column}
  %{x}.short = load i32, ptr %{x}.field
  %{x}.row = zext i32 %{x}.short to i64
  %{x}.offset = mul i64 %{x}.row, %lanes
  %{x} = getelementptr double, ptr %tile.start, i64 %{x}.offset"""
        for column, x in enumerate(["target", "factor", "value", "addend"], start=1)
    )
    three = ["factor", "value", "addend"]
    product = f"call {vector} {fma}({', '.join(f'{vector} %product.{x}' for x in three)})"
    return f"""
declare {vector} {fma}({vector}, {vector}, {vector})
declare {vector} @llvm.sqrt.v{WIDTH}f64({vector})
declare double @llvm.log.f64(double)

define void @run_rows(ptr %code, ptr %segments, i64 %segment.count, ptr %tiles, i64 %tile.count,
                      i64 %rows, i64 %lanes) nounwind {{
entry:
  %tile.size = mul i64 %rows, %lanes
  br label %tile
tile:
  %t = phi i64 [0, %entry], [%t.next, %tile.end]
  %tile.offset = mul i64 %t, %tile.size
  %tile.start = getelementptr double, ptr %tiles, i64 %tile.offset
  br label %segment
segment:
  %s = phi i64 [0, %tile], [%s.next, %segment.end]
  %start.at = getelementptr [2 x i64], ptr %segments, i64 %s, i64 0
  %stop.at = getelementptr [2 x i64], ptr %segments, i64 %s, i64 1
  %start = load i64, ptr %start.at
  %stop = load i64, ptr %stop.at
  %any = icmp slt i64 %start, %stop
  br i1 %any, label %instruction, label %segment.end
instruction:
  %i = phi i64 [%start, %segment], [%i.next, %instruction.end]
  %kind.field = getelementptr [5 x i32], ptr %code, i64 %i
  %kind = load i32, ptr %kind.field{operands}
  %usual = icmp eq i32 %kind, {PRODUCT}
  br i1 %usual, label %product, label %other, !prof !{{!"branch_weights", i32 1000, i32 1}}
other:
  switch i32 %kind, label %log [i32 {RECIPROCAL}, label %reciprocal i32 {SQRT}, label %sqrt]
{loop("product", three, product, vector, WIDTH)}
{loop("reciprocal", ["value"], f"fdiv {vector} splat (double 1.0), %reciprocal.value", vector, WIDTH)}
{loop("sqrt", ["value"], f"call {vector} @llvm.sqrt.v{WIDTH}f64({vector} %sqrt.value)", vector, WIDTH)}
{loop("log", ["value"], "call double @llvm.log.f64(double %log.value)", "double", 1)}
instruction.end:
  %i.next = add i64 %i, 1
  %i.more = icmp slt i64 %i.next, %stop
  br i1 %i.more, label %instruction, label %segment.end
segment.end:
  %s.next = add i64 %s, 1
  %s.more = icmp ult i64 %s.next, %segment.count
  br i1 %s.more, label %segment, label %tile.end
tile.end:
  %t.next = add i64 %t, 1
  %t.more = icmp ult i64 %t.next, %tile.count
  br i1 %t.more, label %tile, label %exit
exit:
  ret void
}}
"""  # noqa: E501
