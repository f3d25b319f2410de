"""Give a tape's values their places in memory, and its operations their tables of instructions.

Memory has two parts. The scalars hold what all trajectories share. A row holds one value for
each trajectory of a tile. Variables come first in both, and keep their places between programs.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from cmm.compiler.lowering import ONE, PRODUCT, SCALE, ZERO, Operation, lower
from cmm.compiler.tape import Level, Tape, Traced, Value

Instruction = tuple[int, int, int, int, int]  # see interpreter.py

_WINDOW = 64  # scalar operations are reordered within groups of this many; see `_interleaved`


class Tables(NamedTuple):
    """A program's instructions, in the order in which they run. Each is uint32 (instruction, 5)."""

    weights: np.ndarray  # on scalars, from inputs alone; skipped while the inputs stay the same
    shared: np.ndarray  # on scalars
    lanes: np.ndarray  # on rows
    commits: np.ndarray  # update the scalar variables, once the rows have read their old values


@dataclass(frozen=True, eq=False)
class Program:
    """Instructions, and where they find their inputs and leave their results."""

    tables: Tables
    reads: dict[str, np.ndarray]  # the entries of each named input that it takes
    inputs: range  # the scalars that those go to
    driven: range  # the rows that are given new numbers before each run
    outputs: range  # rows
    variables: range  # the rows that outlast a run

    @property
    def size(self) -> int:
        return sum(map(len, self.tables))

    def pack(self, inputs: Mapping[str, np.ndarray]) -> np.ndarray:
        """The inputs that this program reads, as one array (step, entry).

        Each named input has a first axis for the steps, which has length 1 if the input is
        constant.
        """
        steps = max((len(inputs[name]) for name in self.reads), default=1)
        table = np.empty((steps, len(self.inputs)))
        column = 0
        for name, positions in self.reads.items():
            values = inputs[name].reshape(len(inputs[name]), inputs[name][:1].size)
            table[:, column : column + len(positions)] = values[:, positions]
            column += len(positions)
        return table


class Assembler:
    """Lays out one memory for several programs, so that they can share their variables.

    The tape must already hold all the variables.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        variables = [value for value in tape.values if value.operation == "variable"]
        self.slots, self.homes = (
            {v: place for place, v in enumerate((v for v in variables if v.level == level), 2)}
            for level in (Level.SHARED, Level.LANE)
        )
        # ZERO is −0, the one number whose addition changes no bit, not even the sign of a zero.
        self.scalars = [-0.0, 1.0] + [0.0] * len(self.slots)
        self.rows = 2 + len(self.homes)

    def assemble(
        self,
        updates: Mapping[Value, Traced],
        outputs: Sequence[Traced] = (),
        driven: Sequence[Value] = (),
    ) -> Program:
        """A program that gives variables their new values, and leaves `outputs` in rows.

        `driven` are its values from `Tape.drive`, in the order of the channels that supply them.
        """
        changes = {old: self._own(new, old.level) for old, new in updates.items() if new is not old}
        results = [self._own(output, Level.LANE) for output in outputs]
        operations, sources = lower([*changes.values(), *results])

        reads = defaultdict(list)
        for value in sources:
            if isinstance(value.operation, tuple):
                reads[value.source[0]].append(value)
        inputs = [value for values in reads.values() for value in values]
        constants = [value for value in sources if value.level == Level.CONSTANT]
        shared = _interleaved([op for op in operations if op.result.level < Level.LANE])
        first, own = len(self.scalars), [*inputs, *constants, *(op.result for op in shared)]
        slots = self.slots | dict(zip(own, count(first)))
        self.scalars += [value.number if value.level == Level.CONSTANT else 0.0 for value in own]

        weights, moving, changing = [], [], set(self.slots)
        for kind, result, factor, value, addend in shared:
            times, plus = slots[factor] if factor else ONE, slots[addend] if addend else ZERO
            instruction = kind, slots[result], times, slots[value], plus
            if value in changing or addend in changing or factor in changing:
                moving.append(instruction)
                changing.add(result)
            else:
                weights.append(instruction)
        commits = [_copy(slots[old], slots[new]) for old, new in changes.items() if old in slots]

        variables = range(2, 2 + len(self.homes))
        drives = range(variables.stop, variables.stop + len(driven))
        places = range(drives.stop, drives.stop + len(results))
        lanes, rows = allocate(
            [op for op in operations if op.result.level == Level.LANE],
            self.homes | dict(zip([*driven, *results], count(drives.start))),
            {new: old for old, new in changes.items() if old in self.homes},
            slots,
        )
        self.rows = max(self.rows, rows)
        return Program(
            tables=Tables(*map(table_of, (weights, moving, lanes, commits))),
            reads={name: np.array([v.source[1] for v in values]) for name, values in reads.items()},
            inputs=range(first, first + len(inputs)),
            driven=drives,
            outputs=places,
            variables=variables,
        )

    def _own(self, x: Traced, level: Level) -> Value:
        """A copy of x at this level, which the program may store without harming another result.

        Without the copy, updating one variable could overwrite a value that another still has to
        read.
        """
        value = self.tape.value(x)
        if level == Level.SHARED and value.operation != "variable":
            return value  # no scalar but a variable is ever overwritten
        return Value(self.tape, "copy", (value,), level)


def allocate(
    operations: Sequence[Operation],
    fixed: Mapping[Value, int],
    replaces: Mapping[Value, Value],
    slots: Mapping[Value, int],
) -> tuple[list[Instruction], int]:
    """Instructions on rows, and the number of rows. A row is used again as soon as it is free.

    Values in `fixed` have rows of their own, and those in `slots` are scalars. A result that
    `replaces` a variable moves to that one's row once the old value has been read.
    """
    last_use = {x: i for i, op in enumerate(operations) for x in op.operands}
    rows = dict(fixed)
    free, fresh = list[int](), count(max([ONE, *fixed.values()]) + 1)
    code: list[Instruction] = []
    waiting: dict[int, list[Value]] = defaultdict(list)
    for i, op in enumerate(operations):
        kind, result, factor, value, addend = op
        if value in slots:
            factor, source = value, ONE
        else:
            source = rows[value]
        if addend and addend in slots:  # only a row can be added
            free = free or [next(fresh)]
            code.append((SCALE, free[-1], slots[addend], ONE, ZERO))
            last = free[-1]
        else:
            last = rows[addend] if addend else ZERO
        if factor and factor in slots:
            kind, first = SCALE, slots[factor]
        elif factor:
            first = rows[factor]
        else:
            kind, first = SCALE if slots and kind == PRODUCT else kind, ONE
        spent = (x for x in dict.fromkeys(op.operands) if last_use[x] == i)
        free += [rows[x] for x in spent if x not in fixed and x not in slots]

        old = replaces.get(result)
        if old and last_use.get(old, -1) <= i:
            rows[result] = rows[old]
        elif result not in fixed:
            rows[result] = free.pop() if free else next(fresh)
            if old:
                waiting[last_use[old]].append(result)
        code.append((kind, rows[result], first, source, last))
        for new in waiting.pop(i, ()):
            code.append((SCALE, rows[replaces[new]], ONE, rows[new], ZERO))
            free.append(rows[new])
    return code, next(fresh)


def _copy(target: int, source: int) -> Instruction:
    return PRODUCT, target, ONE, source, ZERO


def _interleaved(operations: list[Operation]) -> list[Operation]:
    """Reorder nearby operations so that neighbours do not depend on each other.

    The processor can then start one operation before the previous one has finished.
    """
    ordered = []
    for first in range(0, len(operations), _WINDOW):
        window, depth = operations[first : first + _WINDOW], dict[Value | None, int]()
        for _, result, factor, value, addend in window:
            depth[result] = 1 + max(depth.get(factor, 0), depth.get(value, 0), depth.get(addend, 0))
        ordered += sorted(window, key=lambda op: depth[op.result])
    return ordered


def table_of(code: Sequence[Instruction]) -> np.ndarray:
    return np.array(code, np.uint32).reshape(-1, 5)
