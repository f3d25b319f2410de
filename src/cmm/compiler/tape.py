"""Record arithmetic instead of doing it.

The physics is written once, as plain algebra. When that algebra is run on `Value` objects in place
of numbers, each operation is added to a list, the tape, which `assembly.py` turns into a program.
Adding 0 and multiplying by 0 or 1 are not recorded, so a model with few terms gets a short program.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum
from typing import cast

import numpy as np

from cmm.errors import InputError

MAX_VALUES = 10_000_000
_LONG_SUM = 8  # terms

# What a value is: the name of an operation, a constant's number, or an input's name and position.
Label = str | float | tuple[str, int]


class Level(IntEnum):
    """Whether a value is known now, shared by all trajectories, or different for each one."""

    CONSTANT = 0
    SHARED = 1  # the same for every trajectory
    LANE = 2  # one for each trajectory


class Value:
    """A number that will be known only when the program runs.

    It is either the result of an operation on earlier values, or a source, which has no operands: a
    constant, an input or a variable.
    """

    __slots__ = ("index", "level", "operands", "operation", "tape")

    def __init__(self, tape: Tape, operation: Label, operands: tuple[Value, ...], level: Level):
        self.tape, self.operation, self.operands, self.level = tape, operation, operands, level
        self.index = len(tape.values)
        if self.index > MAX_VALUES:
            raise InputError(
                "one step of this model takes too many operations; "
                "lower its degree or its momentum order, or couple fewer modes"
            )
        tape.values.append(self)

    @property
    def number(self) -> float:
        """The number that this value stands for, if it is a constant."""
        return cast(float, self.operation)

    @property
    def source(self) -> tuple[str, int]:
        """An input's name, and its position in the flattened array of that name."""
        return cast(tuple[str, int], self.operation)

    def __add__(self, other: Traced) -> Traced:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        return self if other == 0 else self.tape.record("add", *self._ordered(other))

    def __mul__(self, other: Traced) -> Traced:
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        if other == 0 or other == 1:
            return self if other else 0.0
        low, high = self._ordered(other)
        if high.operation == "multiply" and max(low.level, high.operands[0].level) < high.level:
            # Rewrite a·(b·x) as (a·b)·x when a and b are shared. Then a·b is computed once, and
            # each trajectory needs only one multiplication.
            first, second = (x if x.level else x.number for x in (low, high.operands[0]))
            return first * second * high.operands[1]
        return self.tape.record("multiply", low, high)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Traced:
        return self * -1.0

    def __sub__(self, other: Traced) -> Traced:
        return self + -1.0 * other

    def __rsub__(self, other: Traced) -> Traced:
        return -self + other

    def __truediv__(self, other: Traced) -> Traced:
        return self * (1.0 / other)

    def __rtruediv__(self, other: Traced) -> Traced:
        return self.tape.record("reciprocal", self) * other

    # np.sqrt and np.log call methods of these names when an array holds objects.
    def sqrt(self) -> Value:
        return self.tape.record("sqrt", self)

    def log(self) -> Value:
        return self.tape.record("log", self)

    def _ordered(self, other: Traced) -> tuple[Value, Value]:
        """Both operands, the more widely shared first, so that a + b is recorded as b + a is."""
        value = self.tape.value(other)
        first = (self.level, self.index) <= (value.level, value.index)
        return (self, value) if first else (value, self)


_OPERANDS = Value, int, float
Traced = Value | float  # what the physics computes with: a value on a tape, or a known number


def sqrt(x: Traced) -> Traced:
    return x.sqrt() if isinstance(x, Value) else np.sqrt(x)


def sum_of_products(pairs: Sequence[tuple[Traced, Traced]]) -> Traced:
    """Σ a·b. A long sum is recorded as a chain of multiply-adds, which is several times quicker.

    Such a chain is neither simplified nor compared with earlier operations, so a short sum is left
    to ordinary arithmetic.
    """
    total: Traced = 0.0
    if len(pairs) < _LONG_SUM:
        return sum((a * b for a, b in pairs), total)
    for a, b in pairs:
        if type(a) is Value and type(b) is Value and type(total) is Value:
            low, high = (a, b) if a.level <= b.level else (b, a)
            if total.level == high.level:
                total = Value(high.tape, "multiply_add", (low, high, total), high.level)
                continue
        total = total + a * b
    return total


@contextmanager
def recording() -> Iterator[None]:
    """Pause Python's garbage collector while a tape is recorded.

    A tape is millions of small objects that all stay in use, so searching them only wastes time.
    """
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


class Tape:
    """All values, in the order in which they were made. A repeated operation is recorded once."""

    def __init__(self) -> None:
        self.values: list[Value] = []
        self._known: dict[tuple[Label | Value, ...], Value] = {}

    def record(self, operation: Label, *operands: Value) -> Value:
        key = (operation, *operands)
        if key not in self._known:
            level = operands[-1].level if operands else Level.CONSTANT
            self._known[key] = Value(self, operation, operands, level)
        return self._known[key]

    def value(self, x: Traced) -> Value:
        """A value as it is, or a plain number as a constant on this tape."""
        return x if isinstance(x, Value) else self.record(float(x))

    def variable(self, level: Level = Level.SHARED) -> Value:
        """A value that is stored between runs of a program, such as a coefficient of the state."""
        return Value(self, "variable", (), level)

    def drive(self) -> Value:
        """A value that each trajectory gets anew at each step: its current, or its noise."""
        return Value(self, "drive", (), Level.LANE)

    def inputs(self, name: str, *shape: int) -> np.ndarray:
        """An array of shared numbers that the caller supplies, by this name, at run time."""
        values = np.empty(shape, dtype=object)
        for position in range(values.size):
            values.flat[position] = self.input(name, position)
        return values

    def input(self, name: str, position: int) -> Value:
        return Value(self, (name, position), (), Level.SHARED)
