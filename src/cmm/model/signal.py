"""Coefficients that depend on time."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from cmm.errors import InputError


def pulse(time: np.ndarray, start: float, stop: float) -> np.ndarray:
    """1 from `start` up to, but not at, `stop`, so that adjoining pulses never overlap."""
    return ((start <= time) & (time < stop)).astype(float)


class Signal:
    """A function of time: an operation on numbers and other signals."""

    __slots__ = ("operands", "operation")

    def __init__(self, operation: Callable[..., Any] | None, *operands: Signal | float) -> None:
        self.operation = operation
        self.operands = operands

    def __add__(self, other: Signal | float) -> Signal:
        return Signal(np.add, self, other)

    def __mul__(self, other: Signal | float) -> Signal | float:
        if other == 1:
            return self
        return 0.0 if other == 0 else Signal(np.multiply, self, other)

    __radd__ = __add__
    __rmul__ = __mul__


TIME = Signal(None)
# Pulses read a clock of their own, so that a solver can reach an edge from either side.
PULSE_TIME = Signal(None)


class Signals:
    """Several coefficients, constant or not, that are evaluated together."""

    def __init__(self, name: str, coefficients: Iterable[Signal | float]) -> None:
        self.name = name
        self.coefficients = list(coefficients)
        self._order = _operands_first(self.coefficients)
        self.constant = not any(isinstance(c, Signal) for c in self.coefficients)
        self.pulses: list[Any] = [
            signal.operands[1:] for signal in self._order if signal.operation is pulse
        ]
        self.edges = np.array(sorted({edge for pulse in self.pulses for edge in pulse}))

    def pieces(self, duration: float) -> list[tuple[float, float]]:
        """The spans of a run within which no pulse starts or stops."""
        inside = self.edges[(self.edges > 0) & (self.edges < duration)]
        return list(pairwise([0.0, *inside, duration]))

    def __call__(self, time: np.ndarray, pulse_time: np.ndarray | None = None) -> np.ndarray:
        """The values, shaped (time, coefficient)."""
        known: dict[Any, Any] = {TIME: time, PULSE_TIME: time if pulse_time is None else pulse_time}
        with np.errstate(all="ignore"):
            for signal in self._order:
                if signal.operation:
                    known[signal] = signal.operation(*(known.get(x, x) for x in signal.operands))
        values = np.empty((len(time), len(self.coefficients)))
        for column, coefficient in enumerate(self.coefficients):
            values[:, column] = known.get(coefficient, coefficient)
        if not np.isfinite(values).all():
            when = time[np.argmin(np.isfinite(values).all(axis=1))]
            raise InputError(
                f"{self.name}: a coefficient is not a finite real number at t = {when:g}; "
                "keep it defined over the whole run"
            )
        return values


def _operands_first(coefficients: list[Signal | float]) -> list[Signal]:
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
