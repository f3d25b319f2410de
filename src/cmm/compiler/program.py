"""Turn a tape into the index tables that the kernel runs."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from cmm.compiler import kernel
from cmm.compiler.tape import Level, Tape, Value

ZERO, ONE = 0, 1  # the first two scalars, and the first two rows

_FUNCTIONS = {"reciprocal": kernel.RECIPROCAL, "sqrt": kernel.SQRT, "log": kernel.LOG}


@dataclass(frozen=True)
class Program:
    """Tables for the kernel, and which entries of the named input arrays they read."""

    tables: kernel.Tables
    reads: dict[str, np.ndarray]

    def pack(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """Inputs shaped (1 or steps, ...) as one table, (1 or steps, entry)."""
        steps = max((len(inputs[name]) for name in self.reads), default=1)
        table = np.empty((steps, len(self.tables.inputs)))
        column = 0
        for name, positions in self.reads.items():
            values = inputs[name].reshape(len(inputs[name]), inputs[name][:1].size)
            table[:, column : column + len(positions)] = values[:, positions]
            column += len(positions)
        return table


class _Operation(NamedTuple):
    """result = factor · value + addend, with None for 1 and for 0; or a function of the value."""

    result: Value
    factor: Value | None
    value: Value
    addend: Value | None


class Assembler:
    """Lays out one memory, of scalars and of rows, for several programs from one tape."""

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self._slots = {tape.value(0.0): ZERO, tape.value(1.0): ONE}
        variables = [v for v in tape.values if v.operation == "variable" and v.level == Level.LANE]
        self.homes = {value: row for row, value in enumerate(variables, start=2)}
        self.rows = len(self.homes) + 2

    def slot(self, value: Value) -> int:
        return self._slots.setdefault(value, len(self._slots))

    def scalars(self) -> np.ndarray:
        """Fresh scalar memory, with the constants in place."""
        return np.array([v.operation if v.level == Level.CONSTANT else 0.0 for v in self._slots])

    def assemble(
        self, updates: Mapping[Value, Any], outputs: Sequence[Any] = (), level: Level = Level.LANE
    ) -> Program:
        """A program that gives variables their new values, and leaves `outputs` at this level."""
        # Copies keep old values safe until all are read, and bring each result to its level.
        changes = [
            (old, self._own(new, old.level)) for old, new in updates.items() if new is not old
        ]
        finals = {new: old for old, new in changes if old.level == Level.LANE}
        results = [self._own(output, level) for output in outputs]
        operations, sources = self._operations([*(new for _, new in changes), *results])
        shared = _interleaved([op for op in operations if op.result.level == Level.SHARED])
        lanes, rows = self._lanes(
            [op for op in operations if op.result.level == Level.LANE], finals
        )
        commits = [
            (kernel.SCALE, self.slot(old), ONE, self.slot(new), ZERO)
            for old, new in changes
            if old.level == Level.SHARED
        ]
        reads = defaultdict(list)
        for value in sources:
            if isinstance(value.operation, tuple):
                reads[value.operation[0]].append(value)
        tables = kernel.Tables(
            inputs=np.array([self.slot(v) for part in reads.values() for v in part], np.uint32),
            shared=_table([self._scalar(op) for op in shared]),
            lanes=_table(lanes),
            commits=_table(commits),
            outputs=np.array([rows[v] if v in rows else self.slot(v) for v in results], np.uint32),
        )
        return Program(tables, {k: np.array([v.operation[1] for v in reads[k]]) for k in reads})

    def _own(self, x: Value | float, level: Level) -> Value:
        value = self.tape.value(x)
        if level == Level.SHARED and value.operation != "variable":
            return value  # no scalar but a variable is ever overwritten
        return Value(self.tape, "copy", (value,), level)

    def _operations(self, wanted: list[Value]) -> tuple[list[_Operation], list[Value]]:
        """What the wanted values need, in order, with each lone product fused into its sum."""
        uses = Counter(wanted)
        for value in reversed(self.tape.values):
            if value in uses:
                uses.update(value.operands)
        needed = sorted(uses, key=lambda value: value.index)
        operations: dict[Value, _Operation] = {}
        for value in needed:
            if not value.operands:
                continue
            a, b = value.operands[0], value.operands[-1]
            lone = [x for x in value.operands if uses[x] == 1 and x in operations]
            if value.operation == "copy" and lone and a.level == value.level and _is_arithmetic(a):
                operations[a] = operations[a]._replace(result=value)  # no copy is needed
            elif value.operation == "add":
                products = [x for x in lone if x.operation == "multiply"]
                # An operation on rows can add only a row.
                if products and (a.level == Level.LANE or b.level == Level.SHARED):
                    product = operations.pop(products[-1])
                    other = a if products[-1] is b else b
                    operations[value] = product._replace(result=value, addend=other)
                else:
                    operations[value] = _Operation(value, None, a, b)
            else:
                factor = a if value.operation == "multiply" else None
                operations[value] = _Operation(value, factor, b, None)
        return list(operations.values()), [value for value in needed if not value.operands]

    def _scalar(self, op: _Operation) -> tuple[int, ...]:
        return (
            _FUNCTIONS.get(op.result.operation, kernel.SCALE),
            self.slot(op.result),
            self.slot(op.factor) if op.factor else ONE,
            self.slot(op.value),
            self.slot(op.addend) if op.addend else ZERO,
        )

    def _lanes(
        self, operations: list[_Operation], finals: dict[Value, Value]
    ) -> tuple[list[tuple[int, ...]], dict[Value, int]]:
        """Give each value a row, reusing rows as soon as possible so that they stay in cache."""
        last_use = {x: i for i, op in enumerate(operations) for x in op[1:] if x}
        rows, free, fresh = dict(self.homes), list[int](), count(len(self.homes) + 2)
        code: list[tuple[int, ...]] = []
        moves: list[tuple[int, ...]] = []
        for i, (result, factor, value, addend) in enumerate(operations):
            if value.level < Level.LANE:
                factor, source = value, ONE
            else:
                source = rows[value]
            if factor and factor.level == Level.LANE:
                kind, first = kernel.PRODUCT, rows[factor]
            else:
                kind, first = kernel.SCALE, self.slot(factor) if factor else ONE
            for x in dict.fromkeys([factor, value, addend]):
                if x and x.level == Level.LANE and x not in self.homes and last_use[x] == i:
                    free.append(rows[x])
            old = finals.get(result)
            if old and last_use.get(old, -1) <= i:
                rows[result] = rows[old]
            else:
                rows[result] = free.pop() if free else next(fresh)
                if old:
                    moves.append((kernel.SCALE, rows[old], ONE, rows[result], ZERO))
            code.append((kind, rows[result], first, source, rows[addend] if addend else ZERO))
        self.rows = max(self.rows, next(fresh))
        return code + moves, rows


def _interleaved(operations: list[_Operation]) -> list[_Operation]:
    """Sorted by their depth, so that few must wait for the one just before."""
    depth: dict[Value | None, int] = {}
    for op in operations:
        depth[op.result] = 1 + max(depth.get(x, 0) for x in op[1:])
    return sorted(operations, key=lambda op: depth[op.result])


def _is_arithmetic(value: Value) -> bool:
    return value.operation in ("add", "multiply")


def _table(code: Sequence[tuple[int, ...]]) -> np.ndarray:
    return np.array(code, np.uint32).reshape(-1, 5)
