"""A physical setting: one value, a list, a range, or an interval in which the best is sought."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, GetCoreSchemaHandler, GetJsonSchemaHandler, PlainValidator
from pydantic.json_schema import JsonSchemaValue
from pydantic_core import CoreSchema

from cmm.calculations.points import SettingValue, evenly_spaced
from cmm.checks import Count, Number, PlacedError, Schema, at, number, quoted, switch
from cmm.errors import InputError

MAX_POINTS = 1_000_000


class Range(Schema):
    """`num` evenly spaced values, with both ends included."""

    start: Number
    """The first value."""
    stop: Number
    """The last value."""
    num: Annotated[int, BeforeValidator(Count(1, MAX_POINTS))]
    """How many values there are."""
    log: Annotated[bool, BeforeValidator(switch)] = False
    """Whether neighbours differ by a constant factor, in place of a constant amount."""

    def values(self) -> list[float]:
        if self.num == 1 and self.start != self.stop:
            raise PlacedError(("num",), "must be at least 2 to hold both ends")
        return self._factors() if self.log else evenly_spaced(self.start, self.stop, self.num)

    def _factors(self) -> list[float]:
        if np.sign(self.start) * np.sign(self.stop) <= 0:
            raise InputError(
                f"a logarithmic range cannot reach or pass 0, and this runs from {self.start:g} "
                f"to {self.stop:g}; give ends of one sign, or list the values"
            )
        values = [float(f"{x:.13g}") for x in np.geomspace(self.start, self.stop, self.num)]
        return [self.start, *values[1:-1], self.stop][: self.num]


def _interval(ends: object) -> tuple[float, float]:
    if not isinstance(ends, list | tuple | np.ndarray) or np.shape(np.array(ends, object)) != (2,):
        raise InputError("must be the two ends of an interval, such as [0, 15]")
    low, high = map(number, ends)
    if low == high:
        raise InputError(f"is an empty interval; widen it, or give {low:g} itself as the setting")
    if low > high:
        raise InputError(f"must have its lower end first: [{high:g}, {low:g}]")
    return low, high


class Best(Schema):
    """A setting that cmm chooses at each point."""

    best: Annotated[tuple[float, float], BeforeValidator(_interval)]
    """The lowest and the highest value that it may take."""


Real = float | tuple[float, ...] | Best
Whole = int | tuple[int, ...]
Word = str | tuple[str, ...]
Given = SettingValue | tuple[SettingValue, ...] | Best


@dataclass(frozen=True)
class Values:
    """Marks a key that takes one value, or a list or a range of them, which becomes a tuple."""

    check: Callable[[object], SettingValue]
    kind: Any = float  # the type of one value, for the JSON schema
    optional: bool = False

    def __call__(self, given: object) -> Given | None:
        if given is None and self.optional:
            return None
        if isinstance(given, Mapping):
            if "best" in given:
                raise InputError("cannot be chosen with `best`, as only a real setting can")
            given = Range(**{str(key): value for key, value in given.items()}).values()
        elif isinstance(given, np.ndarray | range):
            given = np.asarray(given).tolist()
        if not isinstance(given, list | tuple):
            return self.check(given)
        values: dict[SettingValue, None] = {}
        for i, item in enumerate(given):
            with at(i):
                value = self.check(item)
                if value in values:
                    raise InputError(f"repeats the value {quoted(value)}; keep one of the two")
            values[value] = None
        if not values:
            raise InputError("is an empty list; give at least one value")
        return tuple(values)

    def _forms(self) -> Any:
        forms = self.kind | list[self.kind]  # type: ignore[name-defined]
        forms = forms | Range if self.kind in (int, float) else forms
        return forms | None if self.optional else forms

    def __get_pydantic_core_schema__(self, source: type, build: GetCoreSchemaHandler) -> CoreSchema:
        validator = PlainValidator(self.__call__, json_schema_input_type=self._forms())
        return validator.__get_pydantic_core_schema__(source, build)


@dataclass(frozen=True)
class Setting(Values):
    """Marks a key whose list or range becomes a dimension, and says how results name it."""

    label: str = ""  # its long name in a file
    unit: str = ""
    symbol: str = ""  # in a figure's heading and a table's
    on_axis: str = ""  # by default, the label and then the symbol

    def __call__(self, given: object) -> Given | None:
        if isinstance(given, Best):
            given = dict(given)
        if not (isinstance(given, Mapping) and "best" in given and self.kind is float):
            return super().__call__(given)
        chosen = Best(**{str(key): value for key, value in given.items()})
        for i, end in enumerate(chosen.best):
            with at("best", i):
                self.check(end)
        return chosen

    def attributes(self, name: str) -> dict[str, str]:
        """The attributes of the setting's coordinate in a result."""
        label, symbol = self.label or name, self.symbol or name
        on_axis = self.on_axis or (label if symbol in label else f"{label} {symbol}")
        known = {"long_name": label, "units": self.unit, "symbol": symbol, "on_axis": on_axis}
        return {key: text for key, text in known.items() if text}

    def _forms(self) -> Any:
        return super()._forms() | Best if self.kind is float else super()._forms()

    def __get_pydantic_json_schema__(
        self, schema: CoreSchema, build: GetJsonSchemaHandler
    ) -> JsonSchemaValue:
        title = f"{self.label} ({self.unit})" if self.unit else self.label
        return build(schema) | ({"title": title} if title else {})


def values_of(setting: Given | None) -> tuple[Any, ...]:
    """The values that a setting takes, or the ends of its interval. Each has the setting's type."""
    if isinstance(setting, Best):
        return setting.best
    return setting if isinstance(setting, tuple) else (setting,)
