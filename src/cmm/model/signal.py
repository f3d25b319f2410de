"""Coefficients that depend on time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from itertools import pairwise

import numpy as np

from cmm.errors import InputError

Real = float | np.ndarray
"""A number, or one for each of many points."""


def pulse(time: np.ndarray, start: Real, stop: Real) -> np.ndarray:
    """1 from `start` up to, but not at, `stop`, so that adjoining pulses never overlap."""
    return ((start <= time) & (time < stop)).astype(float)


class Signal:
    """A function of time: an operation on numbers and other signals."""

    __slots__ = ("operands", "operation")
    __array_ufunc__ = None  # so that arrays defer to the operators below

    def __init__(self, operation: Callable[..., Real] | None, *operands: Signal | Real) -> None:
        self.operation = operation
        self.operands = operands

    def __add__(self, other: Signal | Real) -> Signal:
        return Signal(np.add, self, other)

    def __mul__(self, other: Signal | Real) -> Signal | float:
        if isinstance(other, int | float) and other in (0, 1):
            return self if other else 0.0
        return Signal(np.multiply, self, other)

    __radd__ = __add__
    __rmul__ = __mul__


TIME = Signal(None)
# Pulses read a clock of their own, so that a solver can reach an edge from either side.
PULSE_TIME = Signal(None)


class Signals:
    """Several coefficients, constant or not, that are evaluated together.

    If their numbers are arrays over points, the last axis of a time runs over those points.
    """

    def __init__(self, name: str, coefficients: Iterable[Signal | Real]) -> None:
        self.name = name
        self.coefficients = list(coefficients)
        self._order = _operands_first(self.coefficients)
        self._points: np.ndarray | slice = slice(None)
        self.constant = not self._order
        self.smooth = TIME in self._order  # and not only switched on and off

    def of(self, points: np.ndarray) -> Signals:
        """The same coefficients at some of their points."""
        chosen = copy(self)
        chosen._points = points if isinstance(self._points, slice) else self._points[points]
        vars(chosen).pop("pulses", None)
        return chosen

    def at(self, point: int) -> Signals:
        """The same coefficients at one point, in plain numbers."""
        plain: dict[Signal, Signal] = {TIME: TIME, PULSE_TIME: PULSE_TIME}

        def own(x: Signal | Real) -> Signal | float:
            if isinstance(x, Signal):
                return plain[x]
            return x[self._points][point].item() if isinstance(x, np.ndarray) else x

        for signal in self._order:
            plain.setdefault(signal, Signal(signal.operation, *map(own, signal.operands)))
        return Signals(self.name, map(own, self.coefficients))

    @cached_property
    def pulses(self) -> list[tuple[Real, Real]]:
        """Each pulse's start and stop."""
        ends = (signal.operands[1:] for signal in self._order if signal.operation is pulse)
        return [(self._number(start), self._number(stop)) for start, stop in ends]

    @cached_property
    def edges(self) -> np.ndarray:
        """The times at which a pulse starts or stops, at one point."""
        return np.array(sorted({float(edge) for pulse in self.pulses for edge in pulse}))

    def numbers(self) -> list[Real]:
        """All numbers that enter those coefficients that depend on time."""
        operands = (x for signal in self._order for x in signal.operands)
        return [self._number(x) for x in operands if not isinstance(x, Signal)]

    def pieces(self, duration: float) -> list[tuple[float, float]]:
        """The parts of a run within which no pulse starts or stops, at one point."""
        inside = self.edges[(self.edges > 0) & (self.edges < duration)]
        return list(pairwise([0.0, *inside, duration]))

    def _number(self, x: object) -> Real:
        return x[self._points] if isinstance(x, np.ndarray) else x  # type: ignore[return-value]

    def __call__(self, time: np.ndarray, pulse_time: np.ndarray | None = None) -> np.ndarray:
        """The values, shaped (*time.shape, coefficient)."""
        known: dict[Signal, Real] = {TIME: time}
        known[PULSE_TIME] = time if pulse_time is None else pulse_time

        def value(x: Signal | Real) -> Real:
            return known[x] if isinstance(x, Signal) else self._number(x)

        with np.errstate(all="ignore"):
            for signal in self._order:
                if signal.operation:
                    known[signal] = signal.operation(*map(value, signal.operands))
        values = np.empty((*time.shape, len(self.coefficients)))
        for column, coefficient in enumerate(self.coefficients):
            values[..., column] = value(coefficient)
        if not np.isfinite(values).all():
            when = time[~np.isfinite(values).all(axis=-1)][0]
            raise InputError(
                f"{self.name}: a coefficient is not a finite real number at t = {when:g}; "
                "keep it defined over the whole run"
            )
        return values


def _operands_first(coefficients: list[Signal | Real]) -> list[Signal]:
    """Each signal once, after its operands. Not recursive, as a long sum is a deep tree."""
    order: dict[Signal, None] = {}
    stack = [c for c in coefficients if isinstance(c, Signal)]
    while stack:
        waiting = [x for x in stack[-1].operands if isinstance(x, Signal) and x not in order]
        if waiting:
            stack += waiting
        else:
            order[stack.pop()] = None
    return list(order)
