"""Record arithmetic instead of doing it.

The physics is written once, as plain algebra. Run on `Value`s it leaves a tape of operations,
which `assembly.py` turns into a program. Terms that are plainly zero leave no trace, so a sparse
model gets a short program.
"""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import cast

import numpy as np

from cmm.errors import InputError

MAX_VALUES = 8_000_000

# What a value is: the name of an operation, a constant's number, or an input's name and position.
Label = str | float | tuple[str, int]


class Level(IntEnum):
    """How widely a value is shared."""

    CONSTANT = 0
    SHARED = 1  # the same for every trajectory
    LANE = 2  # one for each trajectory


class Value:
    """The result of an operation on earlier values, or a source if it has no operands."""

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
        """A constant's."""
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
            # Gather the shared factors, so that each trajectory pays for one product.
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

    # numpy's functions of these names find these methods.
    def sqrt(self) -> Value:
        return self.tape.record("sqrt", self)

    def log(self) -> Value:
        return self.tape.record("log", self)

    def _ordered(self, other: Traced) -> tuple[Value, Value]:
        value = self.tape.value(other)
        first = (self.level, self.index) <= (value.level, value.index)
        return (self, value) if first else (value, self)


_OPERANDS = Value, int, float
Traced = Value | float  # what the physics computes with: a value on a tape, or a known number


def sqrt(x: Traced) -> Traced:
    return x.sqrt() if isinstance(x, Value) else np.sqrt(x)


@contextmanager
def recording() -> Iterator[None]:
    """Pause the garbage collector, which would search a growing tape over and over, in vain."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


class Tape:
    """All values, in the order of their making. An operation that repeats is recorded once."""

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
        """A constant's operation is its number."""
        return x if isinstance(x, Value) else self.record(float(x))

    def variable(self, level: Level = Level.SHARED) -> Value:
        """A place in memory, which programs read and update."""
        return Value(self, "variable", (), level)

    def drive(self) -> Value:
        """A number for each trajectory, which is given or drawn anew for each run of a program."""
        return Value(self, "drive", (), Level.LANE)

    def inputs(self, name: str, *shape: int) -> np.ndarray:
        """An array of shared numbers that the caller supplies, by this name, at run time."""
        values = np.empty(shape, dtype=object)
        for position in range(values.size):
            values.flat[position] = self.input(name, position)
        return values

    def input(self, name: str, position: int) -> Value:
        return Value(self, (name, position), (), Level.SHARED)
