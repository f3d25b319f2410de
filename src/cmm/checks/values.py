"""Checks of single values. Each takes what a user gave, and returns it in its type or refuses it.

The same check serves an argument, through `checked`, and a schema's key, through pydantic's
`BeforeValidator`. Text that spells a number is that number, since quotes in YAML, the command line
and Snakemake's --config all deliver text.
"""

import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Generic, Literal, TypeVar, get_args

import numpy as np

from cmm.checks.refusals import did_you_mean, quoted
from cmm.errors import InputError

_T = TypeVar("_T")
_Word = TypeVar("_Word", bound=str)

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*")
_FLOAT = re.compile(r"[-+]?([0-9]+(_[0-9]+)*(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(nan|inf)")


def plain_value(text: str) -> bool | int | float | str | None:
    """What text stands for: 1e-3 is a number, 010 is ten, and `no` is text."""
    word = text.lower().replace("−", "-")
    if word in _WORDS:
        return _WORDS[word]
    if _INTEGER.fullmatch(word):
        return int(Decimal(word))  # int() alone refuses very long seeds
    if _NOT_FINITE.fullmatch(word):
        return float(word.replace(".", ""))
    return float(word) if _FLOAT.fullmatch(word) else text


def _unwrapped(value: object) -> object:
    """The Python value in a text or in a NumPy scalar."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        # numpy turns a time such as 2 ns into the plain number 2, so keep it as text to refuse it.
        value = str(value) if value.dtype.kind in "mM" else value.item()
    return plain_value(value.strip()) if isinstance(value, str) else value


def number(value: object) -> float:
    """A finite real number."""
    value = _unwrapped(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"must be a number, such as 0.5 or 1e-3, not {quoted(value)}")
    if not -1e308 < value < 1e308:  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {quoted(value)}")
    return float(value) + 0.0  # so that -0.0 and 0.0 name the same point


def not_zero(value: object) -> float:
    """A finite number other than 0."""
    if number(value) == 0:
        raise InputError("must be a number other than 0")
    return number(value)


@dataclass(frozen=True)
class Interval:
    """A number in a range."""

    low: float = -math.inf
    high: float = math.inf
    positive: bool = False

    def __call__(self, value: object) -> float:
        x = number(value)
        if self.positive and x <= 0:
            raise InputError(f"must be greater than 0, not {x:g}")
        if self.low <= x <= self.high:
            return x
        if self.high == math.inf:
            raise InputError(f"must be at least {self.low:g}, not {x:g}")
        hint = f"; write {x:g} % as {x / 100:g}" if self.high == 1 and 2 <= x <= 100 else ""
        raise InputError(f"must lie between {self.low:g} and {self.high:g}, not {x:.10g}{hint}")


@dataclass(frozen=True)
class Count:
    """A whole number in a range. 2e4 counts as one, up to 2⁵³, where floats stop being exact."""

    least: int = 0
    most: float = math.inf

    def __call__(self, value: object) -> int:
        value = _unwrapped(value)
        if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, Integral):
            raise InputError(f"must be a whole number, not {quoted(value)}")
        count = int(value)
        if self.least <= count <= self.most:
            return count
        if self.most == math.inf:
            raise InputError(f"must be at least {self.least}, not {quoted(count)}")
        raise InputError(f"must be from {self.least} to {int(self.most):,}, not {quoted(count)}")


class OneOf(Generic[_Word]):
    """One of a few words."""

    def __init__(self, *words: _Word) -> None:
        self.words = words

    def __call__(self, value: object) -> _Word:
        for word in self.words:
            if isinstance(value, str) and value == word:
                return word
        *others, last = map(repr, self.words)
        allowed = f"{', '.join(others)} or {last}" if others else last
        hint = did_you_mean(value, self.words) if isinstance(value, str) else ""
        raise InputError(f"must be {allowed}, not {quoted(value)}{hint}")


def switch(value: object) -> bool:
    """True or false and nothing else, since the text "no" would count as true."""
    value = _unwrapped(value)
    if not isinstance(value, bool):
        raise InputError(f"must be True or False, not {quoted(value)}")
    return value


def plain_name(value: object) -> str:
    """A name that is safe as a path, a label and a table's cell."""
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", value):
        raise InputError(
            "is not a plain name; use up to 64 letters, digits, _ and -, "
            "and start with a letter or a digit"
        )
    return value


def optional(check: Callable[[object], _T]) -> Callable[[object], _T | None]:
    """A check that accepts None as well as all that `check` accepts."""
    return lambda value: None if value is None else check(value)


def several(check: Callable[[object], _T]) -> Callable[[object], tuple[_T, ...]]:
    """One value or more: alone, in a sequence, or in text with commas between them."""

    def each(value: object) -> tuple[_T, ...]:
        if isinstance(value, str):
            value = value.split(",")
        values = tuple(map(check, value if np.iterable(value) else [value]))
        if not values:
            raise InputError("is an empty list; give at least one value")
        return values

    return each


Integrator = Literal["splitting", "euler"]

MAX_STEPS = 10**9
MAX_TRAJECTORIES = 10**12

POSITIVE = Interval(positive=True)
NOT_NEGATIVE = Interval(0)
EFFICIENCY = Interval(0, 1)
DECIBELS = Interval(-100, 100)
SEED = Count(0)
CORES = Count(1, 4096)
STEPS = Count(1, MAX_STEPS)
INTEGRATOR: OneOf[Integrator] = OneOf(*get_args(Integrator))


def seed_text(seed: int) -> str:
    """A seed as files store it, and as `SEED` reads it back."""
    return format(Decimal(seed), "f")  # str() refuses very long integers


def check_memory(numbers: float, remedy: str) -> None:
    """Refuse an output that this machine cannot hold, before any work goes into it."""
    if hasattr(os, "sysconf"):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if 8 * numbers > available:
            raise InputError(
                f"the output would take {8e-9 * numbers:,.0f} GB, and this machine has "
                f"{1e-9 * available:.0f} GB; {remedy}"
            )
