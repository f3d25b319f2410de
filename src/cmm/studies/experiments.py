"""Experiments: a folder of measured shots, and the ξ that they show."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, ConfigDict, PlainValidator, model_validator

from cmm.checks import (
    NOT_NEGATIVE,
    Count,
    Number,
    PlacedError,
    at,
    check_parameter,
    did_you_mean,
    number,
    quoted,
    several,
    switch,
)
from cmm.errors import InputError, about
from cmm.execution.data_files import escaped, pattern_of
from cmm.model.model import Model, system_of
from cmm.model.recovery import FEEDFORWARD, WITNESS, Feedforward, Witness
from cmm.studies.own_model import ModelKey
from cmm.studies.simulated import MAX_RESAMPLES
from cmm.studies.study import Study

Values = dict[str, float | str]  # what each name in braces stands for
# The variables and dimensions of the two datasets whose names are a single word.
_TAKEN = (
    *("shot", "file", "place", "checksum", "angle", "outcome", "mode", "nullifier", "shear"),
    *("recovered", "parameter", "estimate", "correlation"),
)


def _patterns(value: object) -> tuple[str, ...]:
    given: list[Any] = list(value) if isinstance(value, list | tuple) else [value]
    if not given or not all(isinstance(x, str | os.PathLike) and os.fspath(x) for x in given):
        raise InputError(
            f"must be a path such as data/*.npz, or a list of them, not {quoted(value)}"
        )
    return tuple(pattern_of(os.fspath(x)).text for x in given)


def _name(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be a name, not {quoted(value)}")
    return value.strip()


def _reading(value: object) -> dict[str, Any]:
    from cmm.records.options import reading_options

    if not isinstance(value, Mapping):
        raise InputError("must hold `key: value` pairs, such as {variable: trace, dt: 0.02}")
    keys = {str(key): x for key, x in value.items() if x is not None}
    if "vacuum" in keys:
        with at("vacuum"):
            keys["vacuum"] = _patterns(keys["vacuum"])
    reading_options(**keys)
    return keys


_TEXTS = str | list[str]
Patterns = Annotated[tuple[str, ...], PlainValidator(_patterns, json_schema_input_type=_TEXTS)]
Names = Annotated[tuple[str, ...], PlainValidator(several(_name), json_schema_input_type=_TEXTS)]


class Experiment(Study):
    """Measured shots in many files, filtered with a model, and the ξ that their outcomes give."""

    model_config = ConfigDict(defer_build=True)

    section: ClassVar[str] = "experiments"
    figures: ClassVar[tuple[str, ...]] = ("measured",)
    tables: ClassVar[tuple[str, ...]] = ("measured",)

    model: ModelKey
    """The path of a model file, relative to the config; or the model itself."""
    files: Patterns
    """The data files, as a pattern such as `data/{input_db}dB/*.npz`, or a list of patterns. A name
    in braces becomes a dimension, and sets the model's parameter of that name."""
    read: Annotated[dict[str, Any], BeforeValidator(_reading)] = {}
    """The keywords of `read_record`. `vacuum` is a pattern, and may use the names in `files`."""
    parameters: dict[str, Number] = {}
    """Values for any of the model's parameters, in place of its own."""
    fit: Names | None = None
    """The parameters to fit to each point's records, before those are filtered."""
    angle: Names | None = None
    """The column or array with the angle of each shot's final measurement; one for each mode."""
    outcome: Names | None = None
    """The column or array with that measurement's outcome. Without it, ξ is only predicted."""
    degrees: Annotated[bool, BeforeValidator(switch)] = False
    """Whether the angles are in degrees, and not in radians."""
    outcome_vacuum: Patterns | None = None
    """Files of outcomes with no signal, which give the scale of outcomes that are in volts."""
    duration: Annotated[float, BeforeValidator(NOT_NEGATIVE)] | None = None
    """The time of the final measurement, if the files hold no record. By default it is 0."""
    feedforward: Annotated[Feedforward, BeforeValidator(FEEDFORWARD)] = "displacement"
    """What the record is used for: a `displacement` of P, or a `shear` as well."""
    witness: Annotated[Witness, BeforeValidator(WITNESS)] = "fixed"
    """Whether the nullifier's coefficient is `fixed`, or the `best` that the shots show."""
    bootstrap: Annotated[int, BeforeValidator(Count(10, MAX_RESAMPLES))] = 2000
    """Resamples of the shots for each 95 % interval."""

    @classmethod
    def with_paths(cls, keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        start = escaped(os.path.relpath(folder.resolve()))

        def placed(value: object) -> object:
            if isinstance(value, list):
                return list(map(placed, value))
            if not (isinstance(value, str) and value):
                return value
            return os.path.normpath(Path(start, os.path.expanduser(value)))  # noqa: PTH111

        def within(keys: Mapping[str, Any], *names: str) -> dict[str, Any]:
            return {key: placed(x) if key in names else x for key, x in keys.items()}

        found = within(super().with_paths(keys, folder), "files", "outcome_vacuum")
        if isinstance(found.get("read"), Mapping):
            found["read"] = within(found["read"], "vacuum")
        return found

    @property
    def patterns(self) -> dict[str, tuple[str, ...]]:
        """The patterns of each kind of file that the study has, by their key."""
        given = {"vacuum": self.read.get("vacuum"), "outcome_vacuum": self.outcome_vacuum}
        return {key: x for key, x in given.items() if x} | {"files": self.files}

    @property
    def dimensions(self) -> list[str]:
        return pattern_of(self.files[0]).names

    @staticmethod
    def place_of(key: str) -> tuple[str, ...]:
        """Where a key of `patterns` stands in the config."""
        return ("read", key) if key == "vacuum" else (key,)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier, so there is no ξ to measure; add one")
        if (self.angle is None) != (self.outcome is None):
            raise InputError("`angle` and `outcome` belong together; give both, or neither")
        for key in ("degrees", "outcome_vacuum"):
            if getattr(self, key) and not self.outcome:
                raise PlacedError((key,), "needs `angle` and `outcome`; give those too")
        for key in ("parameters", "fit"):
            for name in getattr(self, key) or ():
                with at(key):
                    check_parameter(name, self.model.parameters)
        for name in self.dimensions:
            if name in self.parameters:
                raise PlacedError(("parameters", name), "is set by the files' names too; keep one")
            if name not in self.model.parameters and did_you_mean(name, self.model.parameters):
                with at("files"):
                    check_parameter(name, self.model.parameters)
        for key, patterns in self.patterns.items():
            for names in (set(pattern_of(text).names) for text in patterns):
                if not names <= set(self.dimensions) or (
                    key == "files" and names < {*self.dimensions}
                ):
                    raise PlacedError(
                        self.place_of(key),
                        "its names in braces must be those of the first pattern of `files`: "
                        + (", ".join(self.dimensions) or "none"),
                    )
        return self

    def check(self) -> None:
        from cmm.api.variables import variable

        for name in self.dimensions:
            if name in _TAKEN or ("_" in name and variable(name)):
                raise PlacedError(("files",), f"{name} is the name of a result too; rename it")

    def values_in(self, path: str, patterns: Sequence[str]) -> Values:
        """What a file's path says of it: a number for a parameter, and text for any other name."""
        texts = next(x for text in patterns if (x := pattern_of(text).values(path)) is not None)
        values: Values = dict(texts)
        for name in texts.keys() & self.model.parameters.keys():
            with about(f"{path}: the parameter {name}"):
                values[name] = number(texts[name]) + 0.0  # so that -0 is 0
        return values

    def model_at(self, values: Values) -> Model:
        """The model of the point whose files' names give these values."""
        known = {name: x for name, x in values.items() if name in self.model.parameters}
        model = self.model.with_parameters(**self.parameters, **known)  # type: ignore[arg-type]
        system_of(model)  # refuses values that make it invalid
        return model
