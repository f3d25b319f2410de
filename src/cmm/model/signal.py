"""Coefficients that depend on time."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from cmm.checks import Interval, PlacedError
from cmm.checks.refusals import Place
from cmm.errors import InputError
from cmm.model.polynomial import Polynomial
from cmm.model.waveform import Curve

_ROUNDING = 1e-12  # a rate or an efficiency may leave its range by this much

Real = float | np.ndarray
"""A number, or an array with one number for each point of a batch."""


def pulse(time: np.ndarray, start: Real, stop: Real) -> np.ndarray:
    """1 from `start` up to, but not at, `stop`, so that adjoining pulses never overlap."""
    return ((start <= time) & (time < stop)).astype(float)


class Signal:
    """A function of time: an operation on numbers and other signals."""

    __slots__ = ("operands", "operation")
    __array_ufunc__ = None  # so that arrays defer to the operators below

    def __init__(self, operation: Callable[..., Real] | None, *operands: Any) -> None:
        self.operation = operation
        self.operands = operands  # signals, numbers, or a waveform's Curve

    def __add__(self, other: Signal | Real) -> Signal:
        return Signal(np.add, self, other)

    def __mul__(self, other: Signal | Real) -> Signal | float:
        if isinstance(other, int | float) and other in (0, 1):
            return self if other else 0.0
        return Signal(np.multiply, self, other)

    __radd__ = __add__
    __rmul__ = __mul__


TIME = Signal(None)
# Pulses read a clock of their own. A solver that evaluates a step up to a pulse's edge sets this
# clock to the middle of the step, and so gets the value on its own side of the jump.
PULSE_TIME = Signal(None)

Coefficient = Signal | Real


@dataclass(frozen=True)
class Limits:
    """The operation that holds a rate or an efficiency to its range, whenever it is evaluated."""

    place: Place  # where the key stands in the model, for messages
    allowed: Interval

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, self.allowed.low, self.allowed.high)

    def check(self, values: np.ndarray, time: np.ndarray) -> None:
        """Refuse values that are outside by more than rounding, and name the earliest time."""
        low, high = self.allowed.low, self.allowed.high
        outside = (values < low - _ROUNDING) | (values > high + _ROUNDING)
        if outside.any():
            outside, values, time = np.broadcast_arrays(outside, values, time)
            first = np.where(outside, time, np.inf).argmin()
            rule = f"be at least {low:g}" if high == np.inf else f"lie between {low:g} and {high:g}"
            value = values.flat[first]
            breach = f"falls to {value:.3g}" if value < low else f"rises to {value:.13g}"
            raise PlacedError(
                self.place,
                f"must {rule} at all times, and {breach} at t = {time.flat[first]:g}; hold it in "
                "range with min and max, or end the run sooner",
            )


def linear_in_time(x: Coefficient) -> tuple[Real, Real] | None:
    """The slope a and the offset b of a coefficient a·t + b, or None if it is not of that form."""
    known: dict[Signal, tuple[Real, Real]] = {TIME: (1.0, 0.0)}
    for signal in _operands_first([x]):
        if signal is TIME:
            continue
        if signal.operation not in (np.add, np.multiply):
            return None
        (a, b), (c, d) = (known[y] if isinstance(y, Signal) else (0.0, y) for y in signal.operands)
        if signal.operation is np.multiply and np.any(a * c):
            return None
        known[signal] = (a + c, b + d) if signal.operation is np.add else (a * d + c * b, b * d)
    return known[x] if isinstance(x, Signal) else (0.0, x)


def square_root(x: Coefficient) -> Coefficient:
    return Signal(np.sqrt, x) if isinstance(x, Signal) else np.sqrt(x)


def restriction(points: np.ndarray | int) -> Callable[[Any], Any]:
    """The function that restricts the numbers of a batch to some of its points, or to one.

    It takes a coefficient, or a polynomial or a dictionary that holds some.
    """
    known: dict[Signal, Signal] = {TIME: TIME, PULSE_TIME: PULSE_TIME}

    def restricted(x: Any) -> Any:
        if isinstance(x, Polynomial):
            return x.map(restricted)
        if isinstance(x, dict):
            return {key: restricted(value) for key, value in x.items()}
        if not isinstance(x, Signal):
            return x[points] if isinstance(x, np.ndarray | Curve) else x
        for signal in () if x in known else _operands_first([x]):
            if signal not in known:
                known[signal] = Signal(signal.operation, *map(restricted, signal.operands))
        return known[x]

    return restricted


class Signals:
    """Several coefficients, constant or not, that are evaluated together.

    If they belong to a batch, the last axis of an array of times runs over the batch's points.
    """

    def __init__(self, name: str, coefficients: Iterable[Coefficient]) -> None:
        self.name = name
        self.coefficients = list(coefficients)
        self.order = _operands_first(self.coefficients)  # every signal that they are made of
        self.constant = not self.order
        self.smooth = TIME in self.order  # whether any does more than switch on and off

    def take(self, points: np.ndarray | int) -> Signals:
        """The same coefficients at some points of their batch, or at one."""
        return Signals(self.name, map(restriction(points), self.coefficients))

    @cached_property
    def pulses(self) -> list[tuple[Real, Real]]:
        """Each pulse's start and stop."""
        return [s.operands[1:] for s in self.order if s.operation is pulse]

    @cached_property
    def curves(self) -> list[Curve]:
        """Each use of a waveform."""
        return [x for signal in self.order for x in signal.operands if isinstance(x, Curve)]

    @cached_property
    def edges(self) -> np.ndarray:
        """The times at which a pulse jumps or a waveform has a corner, for a single model."""
        return np.unique(np.concatenate([self._jumps, *(curve.times for curve in self.curves)]))

    @cached_property
    def _jumps(self) -> np.ndarray:
        """The pulses' starts and stops, as (jump,) or (point, jump)."""
        return np.array(np.broadcast_arrays(*(x for pulse in self.pulses for x in pulse))).T

    def next_edge(self, time: np.ndarray) -> np.ndarray:
        """For each point, the first edge after its time (point,), or infinity if there is none."""
        jump = np.where(self._jumps > time[:, None], self._jumps, np.inf).min(-1, initial=np.inf)
        return reduce(np.minimum, (curve.next_corner(time) for curve in self.curves), jump)

    def numbers(self) -> list[np.ndarray]:
        """All that tells the points of a batch apart, as arrays (point,) or (point, number)."""
        tables = [x for curve in self.curves for x in (curve.times, curve.values) if x.ndim > 1]
        operands = (x for signal in self.order for x in signal.operands)
        return tables + [x for x in operands if isinstance(x, np.ndarray)]

    def formulas(self) -> Hashable:
        """Something that is equal for two `Signals` only if their formulas and numbers are."""
        places = {signal: i for i, signal in enumerate(self.order)}

        def key(x: Any) -> Hashable:
            if isinstance(x, Curve):
                return x.times.tobytes(), x.values.tobytes()
            return places[x] if isinstance(x, Signal) else np.asarray(x).tobytes()

        steps = (((s.operation, *map(key, s.operands)) if s.operation else s) for s in self.order)
        return *steps, *map(key, self.coefficients)

    def widths(self, duration: float) -> list[Real]:
        """The width of each pulse in a run, and that of each waveform's features."""
        pulses = [stop - start for start, stop in self.pulses if start < duration and stop > 0]
        return pulses + [curve.width(duration) for curve in self.curves]

    def pieces(self, duration: float) -> list[tuple[float, float]]:
        """The parts of a run between one edge and the next, for a single model."""
        inside = self.edges[(self.edges > 0) & (self.edges < duration)]
        return list(pairwise([0.0, *inside, duration]))

    def __call__(self, time: np.ndarray, pulse_time: np.ndarray | None = None) -> np.ndarray:
        """The values, shaped (*time.shape, coefficient). Pulses read `pulse_time`, if given."""
        known: dict[Signal, Real] = {TIME: time}
        known[PULSE_TIME] = time if pulse_time is None else pulse_time

        def value(x: Coefficient) -> Real:
            return known[x] if isinstance(x, Signal) else x

        with np.errstate(all="ignore"):
            for signal in self.order:
                if isinstance(signal.operation, Limits):
                    signal.operation.check(np.asarray(value(*signal.operands)), time)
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


def _operands_first(coefficients: list[Coefficient]) -> list[Signal]:
    """Each signal once, after its operands. A long sum is a deep tree, so this does not recurse."""
    order: dict[Signal, None] = {}
    stack = [c for c in coefficients if isinstance(c, Signal)]
    while stack:
        waiting = [x for x in stack[-1].operands if isinstance(x, Signal) and x not in order]
        if waiting:
            stack += waiting
        else:
            order[stack.pop()] = None
    return list(order)


def stacked(values: Iterable[Any], shape: tuple[int, ...] = ()) -> np.ndarray:
    """Numbers and arrays over a batch's points as one array (*shape, value)."""
    columns = [np.broadcast_to(value, shape) if shape else value for value in values]
    return np.array(columns).T.reshape(*shape, len(columns))
