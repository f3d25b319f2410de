"""A physical setting: one number, a list, or a range."""

from collections.abc import Callable
from fractions import Fraction
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from cmm.checks.schema import Number, PlacedError, Schema, at, counted, quoted
from cmm.errors import InputError

MAX_POINTS = 1_000_000


class Range(Schema):
    """`num` evenly spaced values, with both ends included."""

    start: Number
    stop: Number
    num: Annotated[int, counted(1, MAX_POINTS)]

    def values(self) -> list[float]:
        """Worked out in exact decimals, so that 0.6 is the 0.6 that a user types."""
        start, stop = Fraction(repr(self.start)), Fraction(repr(self.stop))
        if self.num == 1 and start != stop:
            raise PlacedError(("num",), "must be at least 2 to hold both ends")
        step = (stop - start) / max(1, self.num - 1)
        return [float(start + k * step) for k in range(self.num)]


def axis(check: Callable[[Any], Any], kind: Any = float) -> PlainValidator:
    """Validate a setting into one value, or into a tuple of them if it is to be a dimension."""

    def validate(setting: Any) -> Any:
        if isinstance(setting, dict):
            setting = Range(**{str(key): value for key, value in setting.items()}).values()
        elif isinstance(setting, np.ndarray | range):
            setting = np.asarray(setting).tolist()
        if not isinstance(setting, list | tuple):
            return check(setting)
        values: dict[Any, None] = {}
        for i, item in enumerate(setting):
            with at(i):
                value = check(item)
                if value in values:
                    raise InputError(f"repeats the value {quoted(value)}; keep one of the two")
            values[value] = None
        if not values:
            raise InputError("is an empty list; give at least one value")
        return tuple(values)

    ranged = kind | list[kind] | Range if kind in (int, float) else kind | list[kind]
    return PlainValidator(validate, json_schema_input_type=ranged)


def values_of(setting: Any) -> tuple[Any, ...]:
    return setting if isinstance(setting, tuple) else (setting,)
