"""A study's work, as parts whose numbered points each depend on their own settings alone."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmm.errors import InputError, NumericalError
from cmm.model.recovery import PAPER

if TYPE_CHECKING:
    pass

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
Value = float | int | str
Options = Mapping[str, Any]  # whatever JSON can hold


def label(values: Mapping[str, Value]) -> str:
    """Names a point. The paper's feedforward and witness go without saying."""
    shown = {k: v for k, v in values.items() if v != vars(PAPER).get(k)}
    return ", ".join(f"{k} = {v if isinstance(v, str) else f'{v:.10g}'}" for k, v in shown.items())


def named(place: Mapping[str, Value]) -> str:
    """A point's label, which leaves out the paper's correction and witness unless they are all."""
    return label(place) or ", ".join(f"{name} = {word}" for name, word in place.items())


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
