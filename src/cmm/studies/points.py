"""A study's work, as numbered points that each depend on their own settings alone."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from cmm.errors import InputError, NumericalError
from cmm.model.model import Model
from cmm.solvers.grid import Grid

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

_PACKAGE = Path(__file__).parents[1]
NUMERICAL_CODE = (
    "model/**/*.py",
    "compiler/**/*.py",
    "hierarchy/**/*.py",
    "solvers/**/*.py",
    "api/**/*.py",
    *(f"studies/{name}.py" for name in ("points", "sampling", "sweeps", "projections")),
)


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@cache
def source_digest(*patterns: str) -> str:
    """A hash of these files of the package, since Snakemake does not see changes in a library."""
    files = sorted(path for pattern in patterns for path in _PACKAGE.glob(pattern))
    return digest([path.read_text(encoding="utf-8") for path in files])


@dataclass(frozen=True)
class Point:
    """One value for each setting, and the options that a part's points share."""

    part: str
    values: dict[str, Any]
    options: dict[str, Any]
    code: str = field(default_factory=lambda: source_digest(*NUMERICAL_CODE))

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @cached_property
    def key(self) -> str:
        """Names all that the point's numbers depend on."""
        return digest([self.part, self.values, self.options, self.code])

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function, and name this point if it fails."""
        if self.code != source_digest(*NUMERICAL_CODE):
            raise InputError("a dask worker has another version of cmm; install the same on all")
        try:
            return function(*arguments)
        except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
            kind = InputError if isinstance(error, InputError) else NumericalError
            raise kind(f"at {label(self.values)}: {error}") from None
        except Exception as error:
            error.add_note(f"at {label(self.values)}")
            raise


def label(values: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{k} = {v if isinstance(v, str) else format(v, '.10g')}" for k, v in values.items()
    )


@dataclass(frozen=True)
class Cost:
    """What a point is expected to take."""

    seconds: float
    memory: float = 0  # bytes, for each thread
    disk: float = 0  # bytes


@dataclass(frozen=True)
class Sampling:
    """How a part's points are simulated, and what is made of their statistics."""

    model: Callable[[Point], Model]
    times: Callable[[Point], np.ndarray]  # at which the ensemble is read
    finish: Callable[[Point, np.ndarray, Arrays], Arrays]
    rough_times: Callable[[Point], np.ndarray] | None = None  # if `times` is too slow for a plan
    judged_on: Callable[[np.ndarray, int], Grid] = Grid.through  # when the steps are chosen


@dataclass(frozen=True)
class Exact:
    """How a part's points are computed without sampling."""

    compute: Callable[[Point], Arrays]
    cost: Callable[[Point], Cost]


@dataclass(frozen=True)
class Part:
    """One computation over the product of some settings, where a tuple is an axis.

    A result with n dimensions of its own has the first n of `dimensions`.
    """

    name: str
    method: Any  # Sampling or Exact
    settings: dict[str, Any]
    options: dict[str, Any]
    dimensions: tuple[str, ...] = ()

    @cached_property
    def axes(self) -> dict[str, tuple[Any, ...]]:
        return {name: value for name, value in self.settings.items() if isinstance(value, tuple)}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def __len__(self) -> int:
        return prod(self.shape)

    def at(self, position: tuple[int, ...]) -> Point:
        chosen = {
            name: axis[i] for (name, axis), i in zip(self.axes.items(), position, strict=True)
        }
        return Point(self.name, self.settings | chosen, self.options)

    def points(self, numbers: Iterable[int]) -> Iterator[Point]:
        return (self.at(tuple(map(int, np.unravel_index(i, self.shape)))) for i in numbers)
