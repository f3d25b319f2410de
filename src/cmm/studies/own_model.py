"""Studies of a user's own model, whose parameters are settings."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from cmm.calculations.best import guessed
from cmm.calculations.model_batch import has_exact_corrections, model_at, unused_parameters
from cmm.calculations.points import SettingValue, parameter_key, plain_name
from cmm.checks import (
    PlacedError,
    at,
    check_parameter,
    quoted,
)
from cmm.errors import InputError
from cmm.execution.parts import Cost, Solving
from cmm.model.load_model import load_model
from cmm.model.model import Model, model_text, system_of
from cmm.studies import warnings
from cmm.studies.axes import Given, Real, Setting
from cmm.studies.grid import PARAMETER, GridStudy

if TYPE_CHECKING:
    import xarray as xr

_POINTS_CHECKED = 200


def _model(value: object) -> Model:
    if isinstance(value, Model):
        return value
    if isinstance(value, Mapping):
        return Model(**value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"must be the path of a model file, not {quoted(value)}")
    return load_model(value)


ModelKey = Annotated[Model, PlainValidator(_model, json_schema_input_type=str | Model)]


class OfModel(GridStudy):
    """A study of a user's model, whose parameters are settings."""

    # Results and their dimensions, whose names a parameter cannot share.
    taken: ClassVar[tuple[str, ...]] = (
        *("nullifier", "other_nullifier", "observable", "expectation_mean", "recovered"),
        *(f"{x}_{kind}" for x in ("variance", "covariance", "xi") for kind in ("unc", "corr")),
        *("time", "steps", "step_error", "least_eta"),
    )

    model: ModelKey
    """The path of a model file, relative to the config; or the model itself."""
    parameters: dict[str, Annotated[Real, PARAMETER]] = {}
    """Settings for any of the model's parameters, by name."""

    @property
    def is_ideal(self) -> bool:
        return not system_of(self.model).imperfect

    def given(self) -> dict[str, Given]:
        return super().given() | {parameter_key(k): x for k, x in self.parameters.items()}

    def _outside_the_cases(self) -> Mapping[str, Given]:
        return {parameter_key(k): x for k, x in self.model.parameters.items()} | self.given()

    @classmethod
    def _case(cls, keys: Mapping[str, object]) -> dict[str, SettingValue]:
        """A case's parameters stand under `parameters`, or beside its other settings."""
        if isinstance(nested := keys.get("parameters"), Mapping):
            own = {parameter_key(k) if k in cls.declared() else k: x for k, x in nested.items()}
            keys = {k: x for k, x in keys.items() if k != "parameters"} | own
        return super()._case(keys)

    @classmethod
    def _setting_of_a_case(cls, key: str) -> Setting:
        return cls.declared().get(key, PARAMETER)

    def _check_names(self) -> None:
        known = self.model.parameters
        if "duration" in known:  # it could mean the run's length or a pulse's
            raise PlacedError(
                ("model",),
                "has a parameter named duration, which would not follow the study's; rename it",
            )
        places = {
            plain_name(name): ("cases", case, plain_name(name))
            for case, keys in (self.cases or {}).items()
            for name in keys.keys() - self.declared().keys()
        } | {name: ("parameters", name) for name in self.parameters}
        taken = {*self.taken, *(f"best_{plain_name(key)}" for key in self.intervals)}
        taken |= {"case"} if self.cases else set()
        for name, place in places.items():
            with at(*place):
                check_parameter(name, known)
            if name in taken:
                raise PlacedError(place, "is the name of a result too; rename it")
            if parameter_key(name) in self.intervals and name in unused_parameters(self.model):
                raise PlacedError(place, "is used nowhere in the model, so no value is the best")

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        if self.intervals and not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier for `best` to judge by; add one")
        if self.intervals and not has_exact_corrections(self.model):
            raise PlacedError(
                ("model",),
                "has `fock` in several modes or with imperfections, so `best` has no exact "
                "corrected values to judge "
                "by; sweep the setting instead",
            )
        return self

    def options(self) -> dict[str, Any]:
        return super().options() | {"model": model_text(self.model)}

    def coordinates(self) -> dict[str, list[Any]]:
        from cmm.api.variables import model_labels

        return super().coordinates() | model_labels(self.model)

    def attributes(self) -> dict[str, str | float]:
        return super().attributes() | {"model": model_text(self.model)}

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(data)
        unused, given = sorted(unused_parameters(self.model)), self.settings()
        yield from warnings.unused([name for name in unused if parameter_key(name) in given])

    def check(self) -> None:
        """Refuse parameters that make the model invalid.

        A large study has the ends of its axes and a sample of its points checked. Any other point
        fails, by name, when it is reached.
        """
        part = self.part("check", Solving(dict, Cost))  # type: ignore[arg-type]
        numbers = np.random.default_rng(0).permutation(len(part))[:_POINTS_CHECKED]
        corners = [0, len(part) - 1]
        for axis, size in enumerate(part.shape):
            corners.append((size - 1) * prod(part.shape[axis + 1 :]))
        ends = [{name: end} for name, both in self.intervals.items() for end in both]
        points = list(part.points(sorted({*corners, *numbers.tolist()})))
        for point, end in [*product(points[:1], ends), *product(points, [{}])]:
            tried = guessed(point).changed(end)
            tried.run(model_at, tried)
        super().check()
