"""A part of a study: one calculation, and the grid of points at which it is made."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from cmm.calculations.points import Arrays, Batch, Options, Point, Value
from cmm.model.recovery import PAPER, Recovery
from cmm.solvers.trajectories.time_grid import Grid

if TYPE_CHECKING:
    from cmm.model.model import Model


@dataclass(frozen=True)
class Cost:
    """What a point is expected to take."""

    seconds: float
    memory: float = 0  # bytes, for each thread
    disk: float = 0  # bytes


def _as_in_the_paper(_: Point) -> Recovery:
    return PAPER


@dataclass(frozen=True)
class Sampling:
    """How a part's points are simulated, and what is made of their statistics.

    `choose` finds further settings for each point, which all the other functions are then given.
    A plan cannot wait for it, and takes `guess` in their place.
    """

    model: Callable[[Point], Model]
    times: Callable[[Point], np.ndarray]  # at which the ensemble is read
    finish: Callable[[Point, np.ndarray, Arrays], Arrays]
    rough_times: Callable[[Point], np.ndarray] | None = None  # if `times` is too slow for a plan
    judged_on: Callable[[np.ndarray, int], Grid] = Grid.through  # when the steps are chosen
    recovery: Callable[[Point], Recovery] = _as_in_the_paper
    choose: Callable[[Batch], Arrays] | None = None
    guess: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Solving:
    """How a part's points are computed without sampling. Each result is (point, ...)."""

    compute: Callable[[Batch], Arrays]
    cost: Callable[[Point], Cost]


@dataclass(frozen=True)
class Part:
    """One computation over the product of some settings, where a tuple is an axis.

    The axes that `together` lists under one name make a single dimension of that name.
    A result with n dimensions of its own has the first n of `dimensions`.
    """

    name: str
    method: Sampling | Solving
    settings: Mapping[str, Value | tuple[Value, ...]]
    options: Options
    dimensions: tuple[str, ...] = ()
    together: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def axes(self) -> dict[str, tuple[Value, ...]]:
        return {name: value for name, value in self.settings.items() if isinstance(value, tuple)}

    @cached_property
    def along(self) -> dict[str, str]:
        """The dimension of each axis."""
        shared = {name: dim for dim, names in self.together.items() for name in names}
        return {name: shared.get(name, name) for name in self.axes}

    @cached_property
    def dims(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.along.values()))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple({self.along[name]: len(axis) for name, axis in self.axes.items()}.values())

    def __len__(self) -> int:
        return prod(self.shape)

    def at(self, position: Sequence[int]) -> Point:
        index = dict(zip(self.dims, position, strict=True))
        chosen = {name: axis[index[self.along[name]]] for name, axis in self.axes.items()}
        return Point({**self.settings, **chosen}, self.options)

    def points(self, numbers: Iterable[int]) -> Iterator[Point]:
        return (self.at(tuple(map(int, np.unravel_index(i, self.shape)))) for i in numbers)

    def batches(self, numbers: range | np.ndarray) -> Iterator[tuple[np.ndarray, Batch]]:
        """These points in the fewest batches, each with its points' places among `numbers`."""
        numbers = np.asarray(numbers)
        positions = np.unravel_index(numbers, self.shape) if self.shape else ()
        index = dict(zip(self.dims, positions, strict=True))
        columns: Arrays = {}
        kinds = np.zeros(len(numbers), int)
        for name, setting in self.settings.items():
            axis = setting if isinstance(setting, tuple) else (setting,)
            at = index[self.along[name]] if name in self.axes else np.zeros(len(numbers), int)
            if all(isinstance(value, float) for value in axis):
                columns[name] = np.array(axis)[at]
            elif len(axis) > 1:
                kinds = kinds * len(axis) + np.unique(axis, return_inverse=True)[1][at]
        for kind in np.unique(kinds):
            rows = np.flatnonzero(kinds == kind)
            first = next(self.points([numbers[rows[0]]]))
            values = first.values | {name: column[rows] for name, column in columns.items()}
            yield rows, Batch(values, self.options, len(rows))
