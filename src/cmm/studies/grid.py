"""Studies over a grid of settings: their axes, their cases, and the settings left to `best`."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, get_args

import numpy as np
from pydantic import ConfigDict, model_validator

from cmm.calculations.ensembles import Simulating
from cmm.calculations.points import SettingValue, parameter_key, plain_name
from cmm.checks import (
    OneOf,
    PlacedError,
    at,
    did_you_mean,
    number,
)
from cmm.errors import InputError
from cmm.execution.parts import Part, Solving
from cmm.model.recovery import Feedforward, Witness
from cmm.studies import warnings
from cmm.studies.axes import MAX_POINTS, Best, Given, Setting, Word, values_of
from cmm.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr

MAX_BEST = 8
PARAMETER = Setting(number)  # any parameter of a user's model


def _describe(json_schema: dict[str, Any]) -> None:
    """Tell the JSON schema that the cases may give a key that is otherwise required."""
    json_schema["description"] = json_schema.get("description", "").partition("\n\nKeys:")[0]
    if required := json_schema.pop("required", None):
        json_schema["anyOf"] = [{"required": required}, {"required": ["cases"]}]


class GridStudy(Study):
    """Exact values over a grid of settings."""

    model_config = ConfigDict(json_schema_extra=_describe, defer_build=True)

    fixed_unit: ClassVar[str] = ""  # the unit of time, in a short form that has one

    feedforward: Annotated[
        Word, Setting(OneOf(*get_args(Feedforward)), Feedforward, label="feedforward")
    ] = "displacement"
    """What the record is used for: a `displacement` of P, or a `shear` as well."""
    witness: Annotated[Word, Setting(OneOf(*get_args(Witness)), Witness, label="witness")] = "fixed"
    """Whether the nullifier's coefficient is `fixed`, or the `best` at each time."""
    cases: dict[str, dict[str, Any]] | None = None
    """Named sets of settings that belong together. They become the dimension `case`."""

    def parts(self, seed: int) -> list[Part]:
        """The calculations whose variables make up the result."""
        raise NotImplementedError

    def coordinates(self) -> dict[str, list[Any]]:
        """The coordinates of the dimensions that are not settings, such as `time`."""
        return {}

    def attributes(self) -> dict[str, str | float]:
        """The result's attributes, beyond those that every result has."""
        return {}

    def finished(self, data: xr.Dataset) -> xr.Dataset:
        """The result, with any last changes to what the parts gave."""
        return data

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        """What a user has to know about the values that the parts gave."""
        yield from warnings.limits_reached(data, self.intervals)
        yield from warnings.flagged(data)
        yield from warnings.series_failures(data)

    @property
    def figures(self) -> tuple[str, ...]:
        return ("best",) if self.intervals else ()

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        """The keys that are settings."""
        marks = ((key, mark) for key, field in cls.model_fields.items() for mark in field.metadata)
        return {key: mark for key, mark in marks if isinstance(mark, Setting)}

    def given(self) -> dict[str, Given]:
        """The settings as they stand outside the cases."""
        return {key: x for key in self.declared() if (x := getattr(self, key)) is not None}

    def _outside_the_cases(self) -> Mapping[str, Given]:
        """What a case takes for a setting that it leaves out."""
        return self.given()

    def _keyed_cases(self) -> dict[str, dict[str, Any]]:
        """The cases, with the parameters of a user's model under their `parameter_key`."""
        own = self.declared()
        return {
            case: {name if name in own else parameter_key(name): x for name, x in keys.items()}
            for case, keys in (self.cases or {}).items()
        }

    @property
    def by_case(self) -> dict[str, tuple[SettingValue, ...]]:
        """Each case's value of the settings that any case has."""
        cases, usual = self._keyed_cases().values(), dict[str, Any](self._outside_the_cases())
        names = dict.fromkeys(name for case in cases for name in case)
        return {name: tuple((usual | case).get(name, np.nan) for case in cases) for name in names}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The settings that are left to `best`."""
        return {name: x.best for name, x in self.given().items() if isinstance(x, Best)}

    def settings(self) -> dict[str, SettingValue | tuple[SettingValue, ...]]:
        """The settings that make up the grid. A tuple is an axis."""
        return {k: x for k, x in (self.given() | self.by_case).items() if not isinstance(x, Best)}

    def values(self, name: str) -> tuple[Any, ...]:
        """Every value that a setting has in the study, or the ends of its interval."""
        return values_of((self.given() | self.by_case).get(name))

    def labels(self) -> dict[str, dict[str, str]]:
        """The attributes of each setting's coordinate, or of its best value."""
        marks, names = self.declared(), self.given() | self.by_case
        return {name: marks.get(name, PARAMETER).attributes(plain_name(name)) for name in names}

    @property
    def points(self) -> int:
        swept = (x for name, x in self.settings().items() if name not in self.by_case)
        return prod(len(values_of(x)) for x in swept) * len(self.cases or [None])

    @model_validator(mode="before")
    @classmethod
    def _with_checked_cases(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping) or keys.get("cases") is None:
            return keys
        if not isinstance(keys["cases"], Mapping) or not keys["cases"]:
            raise PlacedError(("cases",), "must hold at least one `name: {key: value}` pair")
        cases = {}
        for name, case in keys["cases"].items():
            with at("cases", str(name)):
                if not (0 < len(str(name)) <= 64 and str(name).isprintable()) or str(name) in cases:
                    raise InputError("a case needs its own name, of 1 to 64 printable characters")
                if not isinstance(case, Mapping | None):
                    raise InputError("must hold `key: value` pairs")
                cases[str(name)] = cls._case({str(key): x for key, x in (case or {}).items()})
        # A required key that every case gives need not stand outside the cases too.
        first = next(iter(cases.values()))
        required = {key for key in cls.declared() if cls.model_fields[key].is_required()}
        shared = required.intersection(*cases.values())
        return {key: first[key] for key in shared} | dict(keys) | {"cases": cases}

    @classmethod
    def _case(cls, keys: Mapping[str, object]) -> dict[str, SettingValue]:
        case = {}
        for key, value in keys.items():
            with at(plain_name(key)):
                mark = cls._setting_of_a_case(key)
                if isinstance(value, list | tuple | Mapping):
                    raise InputError("a case gives one value; sweep or choose outside `cases`")
                case[key] = mark.check(value)
        return case

    @classmethod
    def _setting_of_a_case(cls, key: str) -> Setting:
        if key not in (known := cls.declared()):
            hint = did_you_mean(key, known) or "."
            raise InputError(f"is not a setting{hint} Those here are {', '.join(known)}")
        return known[key]

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        self._check_names()
        usual = self._outside_the_cases()
        for (case, keys), key in product(self._keyed_cases().items(), self.by_case):
            name = plain_name(key)
            if key in keys and isinstance(usual.get(key), tuple | Best):
                raise PlacedError(
                    ("cases", case, name), "is swept or chosen outside the cases too; keep one"
                )
            if key not in keys and key not in usual:
                raise PlacedError(("cases", case), f"has no {name}, which another case has; add it")
        if self.cases and not self.by_case:
            raise PlacedError(("cases",), "set nothing; give each case its settings")
        if len(self.intervals) > MAX_BEST:
            raise InputError(f"`best` can choose {MAX_BEST} settings at most; fix some of them")
        if self.points > MAX_POINTS:
            raise InputError(
                f"has {self.points:,} points, and the limit is {MAX_POINTS:,}; shorten an axis"
            )
        return self

    def _check_names(self) -> None:
        """Refuse settings that a user has named, where those names cannot serve."""

    def options(self) -> dict[str, Any]:
        """What the points of every part share."""
        return {"best": self.intervals} if self.intervals else {}

    def part(
        self, name: str, method: Simulating | Solving, without: Collection[str] = (), **options: Any
    ) -> Part:
        """A calculation over the grid, `without` the settings that it does not depend on."""
        settings = {key: x for key, x in self.settings().items() if key not in without}
        return Part(name, method, settings, self.options() | options, {"case": tuple(self.by_case)})
