"""A part of a study: one calculation, and the grid of points at which it is made."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from cmm.calculations.ensembles import Simulating
from cmm.calculations.points import Arrays, Batch, Options, Point, SettingValue


@dataclass(frozen=True)
class Cost:
    """What a point is expected to take."""

    seconds: float
    memory: float = 0  # bytes, for each thread
    disk: float = 0  # bytes


@dataclass(frozen=True)
class Solving:
    """How a part's points are computed without sampling. Each result is (point, ...)."""

    compute: Callable[[Batch], Arrays]
    cost: Callable[[Point], Cost]
    together: bool = True  # whether a point costs less in a larger batch


@dataclass(frozen=True)
class Part:
    """One calculation, at every combination of the settings. A setting that is a tuple is an axis.

    The axes that `together` lists under one name are not combined. They advance side by side, as
    the settings of a study's cases do, and make a single dimension of that name.
    """

    name: str
    method: Simulating | Solving
    settings: Mapping[str, SettingValue | tuple[SettingValue, ...]]
    options: Options
    together: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @cached_property
    def axes(self) -> dict[str, tuple[SettingValue, ...]]:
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
        # Points share a batch if they agree in all settings that are whole numbers or words.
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
