"""Checks at the edge: strict, frozen schemas whose errors name the place and the remedy."""

import difflib
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from cmm.errors import InputError

Place = tuple[str | int, ...]


class PlacedError(InputError):
    """Bad input at a known place in nested keys, such as modes[0].eta."""

    def __init__(self, place: Place, problem: str) -> None:
        super().__init__(place, problem)
        self.place, self.problem = place, problem

    def __str__(self) -> str:
        path = "".join(
            f"[{p}]" if isinstance(p, int) else f".{quoted(p)[1:-1]}" for p in self.place
        )
        return f"{path.removeprefix('.')}: {self.problem}" if path else self.problem


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Say where the bad input that this block finds is."""
    try:
        yield
    except PlacedError as error:
        raise PlacedError(place + error.place, error.problem) from None
    except InputError as error:
        raise PlacedError(place, str(error)) from None


def quoted(value: Any) -> str:
    """A user's value, short and with its control characters escaped."""
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else value[:77] + "...")
    if isinstance(value, list | tuple | dict):
        return "a mapping" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 1e20:
        return f"{Decimal(value):.3e}"
    return "an empty value" if value is None else str(value)[:80]


def nearest(word: str, known: Iterable[str]) -> str:
    by_case = {name.lower(): name for name in known}
    return by_case[difflib.get_close_matches(word[:80].lower(), by_case, n=1, cutoff=0)[0]]


def number(value: Any) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray | np.floating) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, Real):
        raise InputError(f"must be a number, such as 0.5 or 1e-3, not {quoted(value)}")
    if not -1e308 < value < 1e308:  # type: ignore[operator]
        raise InputError(f"must be a finite number, not {quoted(value)}")
    return float(value) + 0.0  # so that -0.0 and 0.0 name the same point


def whole(value: Any, least: int = 0, most: float = math.inf) -> int:
    """A whole number; 2e4 counts as one, up to the size at which floats skip integers."""
    if isinstance(value, str) and value.isascii() and value.isdigit():
        value = int(Decimal(value))  # a seed as files store it; int() alone refuses a long one
    exact = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    if isinstance(value, bool) or not (exact or isinstance(value, Integral)):
        raise InputError(f"must be a whole number, not {quoted(value)}")
    if not least <= value <= most:
        span = f"at least {least}" if most == math.inf else f"from {least} to {int(most):,}"
        raise InputError(f"must be {span}, not {quoted(int(value))}")
    return int(value)


def counted(least: int, most: float = math.inf) -> BeforeValidator:
    """`whole`, for a schema's field."""
    return BeforeValidator(lambda value: whole(value, least, most))


@dataclass(frozen=True)
class Interval:
    """A check that a number lies in a range."""

    low: float = -math.inf
    high: float = math.inf
    positive: bool = False

    def __call__(self, value: Any) -> float:
        x = number(value)
        if self.positive and x <= 0:
            raise InputError(f"must be greater than 0, not {x:g}")
        if self.low <= x <= self.high:
            return x
        if self.high == math.inf:
            raise InputError(f"must be at least {self.low:g}, not {x:g}")
        hint = f"; write {x:g} % as {x / 100:g}" if self.high == 1 and 2 <= x <= 100 else ""
        raise InputError(f"must lie between {self.low:g} and {self.high:g}, not {x:.10g}{hint}")


EFFICIENCY = Interval(0, 1)
NOT_NEGATIVE = Interval(0)
POSITIVE = Interval(positive=True)
DECIBELS = Interval(-100, 100)


def plain_name(name: str) -> str:
    """Names become paths, labels and table cells, so they are kept plain."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise InputError(
            "is not a plain name; use up to 64 letters, digits, _ and -, "
            "and start with a letter or a digit"
        )
    return name


Name = Annotated[str, AfterValidator(plain_name)]
Number = Annotated[float, BeforeValidator(number)]

_WORDING = {
    "missing": "is required; add it",
    "dict_type": "must hold `key: value` pairs",
    "model_type": "must hold `key: value` pairs",
    "tuple_type": "must be a list, such as [a, b]",
    "is_instance_of": "must be a list, such as [a, b]",
    "sequence_str": "must be a list, such as [a, b]",
    "string_type": "must be text",
}


class Schema(BaseModel):
    """A frozen set of keys, which refuses unknown ones and raises InputError."""

    model_config = ConfigDict(frozen=True, extra="forbid", use_attribute_docstrings=True)

    def __init__(self, /, **keys: Any) -> None:
        known = type(self).model_fields
        for key in keys:
            if key not in known:
                hint = f"did you mean {nearest(key, known)!r}? Those here are {', '.join(known)}"
                raise PlacedError((key,), f"unknown key; {hint}")
        try:
            super().__init__(**keys)
        except ValidationError as errors:
            error = errors.errors()[0]
            cause = error.get("ctx", {}).get("error")
            with at(*(part for part in error["loc"] if part != "[key]")):
                if isinstance(cause, InputError):
                    raise cause from None
                raise InputError(_WORDING.get(error["type"], error["msg"].lower())) from None
