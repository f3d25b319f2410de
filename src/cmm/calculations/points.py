"""The points of a study, one at a time and in batches.

A calculation sees nothing but a point's settings and options. So its result can be stored under
those, and serves every study that has the same point.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmm.errors import InputError, NumericalError
from cmm.model.recovery import PAPER

T = TypeVar("T")
Arrays = dict[str, np.ndarray]
SettingValue = float | int | str
Options = Mapping[str, Any]  # what all points of a calculation share; whatever JSON can hold

# Settings that are not worth a word in a label or a heading while they have these defaults.
USUAL = vars(PAPER) | {"readout_eta": 1.0}


def evenly_spaced(start: float, stop: float, count: int) -> list[float]:
    """Values from start to stop, worked out in exact decimals: 0.6 is the 0.6 that a user types."""
    first, last = Fraction(repr(start)), Fraction(repr(stop))
    return [float(first + k * (last - first) / max(1, count - 1)) for k in range(count)]


def parameter_key(name: str) -> str:
    """What a parameter of a user's model is called inside a study: its name in parentheses.

    No setting, result or dimension of cmm's has such a name, so none can be mistaken for it.
    """
    return f"({plain_name(name)})"


def plain_name(key: object) -> str:
    """A name as the user sees it, without the parentheses of `parameter_key`."""
    return str(key).replace("(", "").replace(")", "")


def label(values: Mapping[str, SettingValue]) -> str:
    """Such as "eta = 0.5, n_th = 0". Settings with their `USUAL` values are left out."""
    shown = ((plain_name(k), v) for k, v in values.items() if v != USUAL.get(k))
    return ", ".join(f"{k} = {v if isinstance(v, str) else f'{v:.10g}'}" for k, v in shown)


def named(place: Mapping[str, SettingValue]) -> str:
    """The label, but with the `USUAL` values if it would otherwise be empty."""
    return label(place) or ", ".join(f"{name} = {word}" for name, word in place.items())


@dataclass(frozen=True)
class Point:
    """One value for each setting, and the options that a part's points share."""

    values: dict[str, Any]  # each a SettingValue, of the type that its setting has
    options: Options

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def changed(self, settings: Mapping[str, SettingValue]) -> Point:
        return Point(self.values | dict(settings), self.options)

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

    values: dict[str, Any]  # each a column or a SettingValue
    options: Options
    size: int

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @classmethod
    def of(cls, point: Point) -> Batch:
        """A batch of one point."""
        values = {k: np.array([x]) if isinstance(x, float) else x for k, x in point.values.items()}
        return cls(values, point.options, 1)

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

    def repeated(self, count: int) -> Batch:
        """Each point `count` times in a row."""
        return self.take(np.arange(self.size).repeat(count))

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
    """Join blocks of (rows, arrays) into arrays (point, ...). A row that no block gives is NaN."""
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
