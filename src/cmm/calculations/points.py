"""A study's work, as parts whose numbered points each depend on their own settings alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmm.errors import InputError, NumericalError
from cmm.model.recovery import PAPER, Recovery
from cmm.solvers.trajectories.time_grid import Grid

if TYPE_CHECKING:
    from cmm.model.model import Model

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
Value = float | int | str
Options = Mapping[str, Any]  # whatever JSON can hold


def label(values: Mapping[str, Value]) -> str:
    """Names a point. The paper's feedforward and witness go without saying."""
    shown = {k: v for k, v in values.items() if v != vars(PAPER).get(k)}
    return ", ".join(f"{k} = {v if isinstance(v, str) else f'{v:.10g}'}" for k, v in shown.items())


@dataclass(frozen=True)
class Point:
    """One value for each setting, and the options that a part's points share."""

    values: dict[str, Any]  # each a Value, of the type that its setting has
    options: Options

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def run(self, function: Callable[..., T], *arguments: object) -> T:
        """Call a function, and name this point if it fails."""
        try:
            return function(*arguments)
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            kind = InputError if isinstance(error, InputError) else NumericalError
            raise kind(f"at {label(self.values)}: {error}") from None
        except Exception as error:
            error.add_note(f"at {label(self.values)}")
            raise


@dataclass(frozen=True)
class Batch:
    """Points that differ in real settings only.

    Each real setting is a column (point,). A whole number or a text is the same for them all.
    """

    values: dict[str, Any]  # each a column or a Value
    options: Options
    size: int

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def __len__(self) -> int:
        return self.size

    @property
    def columns(self) -> Arrays:
        return {name: x for name, x in self.values.items() if isinstance(x, np.ndarray)}

    @property
    def fixed(self) -> dict[str, int | str]:
        return {name: x for name, x in self.values.items() if not isinstance(x, np.ndarray)}

    def take(self, rows: np.ndarray | Sequence[int]) -> Batch:
        """The points with these indices, or where this mask is true."""
        rows = np.asarray(rows)
        indices = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(int)
        columns = {name: column[indices] for name, column in self.columns.items()}
        return Batch(self.values | columns, self.options, len(indices))

    def changed(self, /, **settings: ArrayLike) -> Batch:
        """The same points with other or further real settings, each a column or one value."""
        columns = {name: np.full(self.size, x, dtype=float) for name, x in settings.items()}
        return replace(self, values=self.values | columns)

    def points(self) -> Iterator[Point]:
        columns = {name: column.tolist() for name, column in self.columns.items()}
        for i in range(self.size):
            yield Point(self.values | {name: x[i] for name, x in columns.items()}, self.options)

    def run(self, compute: Callable[[Batch], Arrays]) -> Arrays:
        """Call a function. If it fails, halve the batch until the point at fault can be named."""
        if self.size == 1:
            return next(self.points()).run(compute, self)
        try:
            return compute(self)
        except Exception:
            halves = np.array_split(np.arange(self.size), 2)
        return assembled(self.size, ((rows, self.take(rows).run(compute)) for rows in halves))


def assembled(size: int, blocks: Iterable[tuple[np.ndarray, Arrays]]) -> Arrays:
    """Arrays (point, ...) from some of their rows at a time. Rows that lack a variable hold NaN."""
    whole: Arrays = {}
    given: Arrays = {}
    for rows, arrays in blocks:
        for name, values in arrays.items():
            if name not in whole:
                whole[name] = np.zeros((size, *values.shape[1:]), values.dtype)
                given[name] = np.zeros(size, bool)
            whole[name] = whole[name].astype(np.result_type(whole[name], values), copy=False)
            whole[name][rows], given[name][rows] = values, True
    for name, present in given.items():
        if not present.all():
            whole[name] = whole[name].astype(float, copy=False)
            whole[name][~present] = np.nan
    return whole


def as_row(arrays: Mapping[str, ArrayLike]) -> Arrays:
    """One point's arrays, as those of a batch of one."""
    return {name: np.asarray(values)[None] for name, values in arrays.items()}


def each(function: Callable[[Point], Arrays]) -> Callable[[Batch], Arrays]:
    """A function of one point, as a function of a batch."""
    return partial(_one_by_one, function)


def _one_by_one(function: Callable[[Point], Arrays], batch: Batch) -> Arrays:
    rows = ((np.array([i]), as_row(function(point))) for i, point in enumerate(batch.points()))
    return assembled(len(batch), rows)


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
