"""What a user says about a record that its file cannot tell, validated once."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from cmm.errors import InputError
from cmm.records.record import finite_number
from cmm.records.units import TIME_UNITS, time_symbol

Column = str | int
PerMode = float | Sequence[float]


def flag(option: str, value: str | None = None) -> str:
    """An option as a message names it, for the command line and for Python."""
    dashed = "--" + option.replace("_", "-")
    if value is None:
        return f"{dashed} ({option}= in Python)"
    return f'{dashed} {value} ({option}="{value}" in Python)'


def listed(names: Sequence[str]) -> str:
    """Candidates for a message, kept short."""
    shown = ", ".join(name[:40] for name in names[:8])
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"


@dataclass(frozen=True)
class Selection:
    """Which numbers of a file are the record, and on what clock."""

    dt: float | None
    columns: tuple[Column, ...] | None
    time_column: Column | None
    variable: str | None
    shots: str | None
    start: float | None
    time_unit: str | None
    lead: bool = False

    @property
    def ignores_times(self) -> bool:
        return self.time_column == "none"


@dataclass(frozen=True)
class Calibration:
    """How the file's values become a current. Gain and offset hold one number, or one per mode."""

    increments: bool
    gain: tuple[float, ...] | None
    offset: tuple[float, ...] | None
    invert: bool
    average: int
    whiten: bool = False


def _refusal(option: str, wanted: str, given: object) -> InputError:
    return InputError(f"{flag(option)}: must be {wanted}, not {given!r}")


def _is_count(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1


def _entries(value: object) -> list[object]:
    """One value, several, or the command line's comma-separated text, as a list."""
    if isinstance(value, str):
        return list(value.split(","))
    return list(value) if np.iterable(value) else [value]


def number(option: str, value: object, *, positive: bool = False) -> float | None:
    """An optional finite number."""
    if value is None:
        return None
    checked = finite_number(value)
    if checked is None or (positive and checked <= 0):
        raise _refusal(option, "a positive number" if positive else "a finite number", value)
    return checked


def per_mode(option: str, value: object, *, nonzero: bool = False) -> tuple[float, ...] | None:
    """An optional number, or one for each mode."""
    if value is None:
        return None
    try:
        given = [finite_number(float(v) if isinstance(v, str) else v) for v in _entries(value)]
    except ValueError:
        given = []
    numbers = tuple(v for v in given if v is not None)
    if not numbers or len(numbers) < len(given) or (nonzero and 0 in numbers):
        kind = "a finite number other than 0" if nonzero else "a finite number"
        raise _refusal(option, f"{kind}, or one for each mode", value)
    return numbers


def column(option: str, value: object) -> Column:
    """A column's name or its position."""
    if isinstance(value, str) and value.strip():
        return "none" if value.strip().lower() == "none" else value.strip()
    if isinstance(value, Integral) and _is_count(value):
        return int(value)
    raise _refusal(option, "a column's name, or its position counted from 1", value)


def column_list(value: object) -> tuple[Column, ...] | None:
    """The optional choice of current columns."""
    if value is None:
        return None
    return tuple(column("columns", entry) for entry in _entries(value) or [value])


def shot_axis(value: object) -> str | None:
    """Where the shots of a two-dimensional table lie."""
    if value is None or (isinstance(value, str) and value in ("rows", "columns")):
        return value
    raise _refusal("shots", '"rows" (each row is a shot) or "columns"', value)


def variable_name(value: object) -> str | None:
    """The optional name of the array that holds the current."""
    if value is None or isinstance(value, str):
        return value
    raise _refusal("variable", "the name of an array in the file", value)


def unit_of_time(value: object) -> str | None:
    """The optional unit of time, as its symbol."""
    symbol = time_symbol(value) if isinstance(value, str) else None
    if value is not None and symbol is None:
        raise _refusal("time_unit", f"one of {', '.join(TIME_UNITS)} (us means µs)", value)
    return symbol


def switch(option: str, value: object) -> bool:
    """True or False and nothing else, since the text "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        raise _refusal(option, "True or False", value)
    return bool(value)


def sample_count(value: object) -> int:
    """The number of samples to a bin."""
    if not (isinstance(value, Integral) and _is_count(value)):
        raise _refusal("average", "a whole number of samples, 1 or more", value)
    return int(value)
