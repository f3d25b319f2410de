"""The kinds of study, and the keys that each takes."""

import os
from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, PlainValidator, model_validator

from cmm.api.variables import long_name
from cmm.checks.arguments import MAX_STEPS, MAX_TRAJECTORIES, Integrator
from cmm.checks.schema import (
    DECIBELS,
    EFFICIENCY,
    NOT_NEGATIVE,
    POSITIVE,
    PlacedError,
    Schema,
    counted,
    nearest,
    number,
    quoted,
    whole,
)
from cmm.errors import InputError
from cmm.model.expression import MAX_DEGREE
from cmm.model.load_model import load_model
from cmm.model.model import Model
from cmm.solvers.dephasing.witness import MAX_DEGREE as MAX_DEPHASED_DEGREE
from cmm.studies.axes import MAX_POINTS, Range, axis, values_of

Dephasing = Literal["none", "white", "static"]

MAX_RESAMPLES = 100_000
MAX_TIMES = 2000
MAX_CURVE_VALUES = 20_000_000
MAX_GROWTH = 100  # of (degree − 2)·t/T₁; the nullifier's variance grows as its exponential


def _trajectories(value: Any) -> int:
    if whole(value, 0, MAX_TRAJECTORIES) == 1:
        raise InputError("must be at least 2, or 0 for exact values only")
    return int(value)


def _not_zero(value: Any) -> float:
    if number(value) == 0:
        raise InputError("must not be 0, as the witness needs a nonlinear gate")
    return number(value)


def _dephasing(value: Any) -> str:
    if value not in get_args(Dephasing):
        raise InputError(f"must be none, white or static, not {quoted(value)}")
    return value


def _model(value: Any) -> Model:
    if isinstance(value, Model):
        return value
    if isinstance(value, Mapping):
        return Model(**value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"must be the path of a model file, not {quoted(value)}")
    return load_model(value)


class Study(Schema):
    """What every sweep and projection takes."""

    trajectories: Annotated[int, BeforeValidator(_trajectories)] = 20_000
    """Trajectories at each point; 0 gives the exact values only."""
    bootstrap: Annotated[int, counted(10, MAX_RESAMPLES)] = 1000
    """Resamples for each 95 % interval."""
    steps: Annotated[int, counted(1, MAX_STEPS)] | None = None
    """Time steps; by default, enough to add less than 1e-4 to a variance."""
    integrator: Integrator = "splitting"
    """The default step, or the paper's Euler-Maruyama."""

    def settings(self) -> dict[str, Any]:
        """The physical settings by name. A tuple is an axis."""
        keys = (key for key in type(self).model_fields if key not in Study.model_fields)
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    @property
    def points(self) -> int:
        return prod(len(values_of(setting)) for setting in self.settings().values())

    @model_validator(mode="after")
    def _is_within_the_limit(self) -> Self:
        if self.points > MAX_POINTS:
            raise InputError(
                f"has {self.points:,} points, and the limit is {MAX_POINTS:,}; shorten an axis"
            )
        return self


class GateSweep(Study):
    """A squeezed mode under F = z Q^degree / (degree T), with the nullifier P + z Q^(degree-1)."""

    degree: Annotated[Any, axis(partial(whole, least=2, most=MAX_DEGREE), int)] = 3
    """The degree of F."""
    z: Annotated[Any, axis(number)]
    """The nullifier's coefficient at the end."""
    squeezing_db: Annotated[Any, axis(DECIBELS)] = 0.0
    """The pure input's squeezing; positive squeezes P."""
    kappa_t: Annotated[Any, axis(NOT_NEGATIVE)]
    """The decay rate times the duration."""
    n_th: Annotated[Any, axis(NOT_NEGATIVE)] = 0.0
    """The bath's occupation."""
    eta: Annotated[Any, axis(EFFICIENCY)] = 1.0
    """The homodyne efficiency."""


class ModelSweep(Study):
    """A model of your own."""

    model: Annotated[Model, PlainValidator(_model, json_schema_input_type=str | Model)]
    """The path of a model file, relative to the config; or the model itself."""
    duration: Annotated[Any, axis(POSITIVE)]
    """In the model's time unit."""
    parameters: dict[str, Annotated[Any, axis(number)]] = {}
    """Values for any of the model's parameters."""

    def settings(self) -> dict[str, Any]:
        return {"duration": self.duration, **self.parameters}

    @model_validator(mode="after")
    def _fits_its_model(self) -> Self:
        if not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier, and a sweep reports on them; add one")
        known = self.model.parameters
        if "duration" in known:  # it could mean the run's length or a pulse's
            raise PlacedError(
                ("model",),
                "has a parameter named duration, which would not follow the sweep's; rename it",
            )
        for name in self.parameters:
            if name not in known:
                hint = f"did you mean {nearest(name, known)!r}?" if known else "it has none"
                raise PlacedError(("parameters", name), f"is not a parameter of the model; {hint}")
            if long_name(name) is not None:
                raise PlacedError(("parameters", name), "is the name of a result too; rename it")
        return self


class Projection(Study):
    """A device that stores the state which the gate z0 Q^degree / degree makes at t = 0."""

    degree: Annotated[Any, axis(partial(whole, least=3, most=MAX_DEGREE), int)] = 3
    """The degree of the gate."""
    z0: Annotated[Any, axis(_not_zero)]
    """The nullifier's coefficient at t = 0."""
    squeezing_db: Annotated[Any, axis(DECIBELS)] = 0.0
    """The input's squeezing; positive squeezes P."""
    n_input: Annotated[Any, axis(NOT_NEGATIVE)] | None = None
    """The input's thermal occupation; by default, n_th."""
    n_th: Annotated[Any, axis(NOT_NEGATIVE)] = 0.0
    """The bath's occupation."""
    t1_us: Annotated[Any, axis(POSITIVE)]
    """The energy decay time, in microseconds."""
    t2_star_us: Annotated[Any, axis(POSITIVE)] | None = None
    """The time in which the mean field falls to 1/e, in microseconds."""
    dephasing: Annotated[Any, axis(_dephasing, Dephasing)] = "none"
    """Models of frequency noise."""
    eta: Annotated[Any, axis(EFFICIENCY)] = 1.0
    """The total monitoring efficiency."""
    time_us: Annotated[Any, axis(NOT_NEGATIVE)] | None = None
    """Storage times to report; by default, 151 from 0 to 1.5 T1."""

    def settings(self) -> dict[str, Any]:
        return {key: value for key, value in super().settings().items() if key != "time_us"}

    @property
    def noises(self) -> tuple[str, ...]:
        return tuple(noise for noise in values_of(self.dephasing) if noise != "none")

    @property
    def times(self) -> list[float]:
        if self.time_us is not None:
            return sorted(values_of(self.time_us))
        stop = min(float(f"{1.5 * max(values_of(self.t1_us)):.15g}"), self._latest)
        return Range(start=0, stop=stop, num=151).values()

    @property
    def _latest(self) -> float:
        return MAX_GROWTH * min(values_of(self.t1_us)) / (max(values_of(self.degree)) - 2)

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        t1 = min(values_of(self.t1_us))
        if self.t2_star_us is not None and (t2 := max(values_of(self.t2_star_us))) > 2 * t1:
            raise PlacedError(
                ("t2_star_us",),
                f"T2* = {t2:g} µs is above 2·T1 = {2 * t1:g} µs, the time in which loss alone "
                "makes the mean field fall to 1/e; lower it, or raise t1_us",
            )
        if self.noises and self.t2_star_us is None:
            raise PlacedError(("dephasing",), "needs t2_star_us, which sets its strength; add it")
        if self.noises and max(values_of(self.degree)) > MAX_DEPHASED_DEGREE:
            raise PlacedError(("degree",), f"must be at most {MAX_DEPHASED_DEGREE} with dephasing")
        times = self.times
        if not 0 < times[-1] <= self._latest:
            raise PlacedError(("time_us",), f"must end after 0 and by {self._latest:g} µs")
        if len(times) > MAX_TIMES or len(times) * self.points > MAX_CURVE_VALUES:
            raise PlacedError(
                ("time_us",),
                f"the limits are {MAX_TIMES:,} times, and {MAX_CURVE_VALUES:,} over all points; "
                "give fewer",
            )
        return self


def sweep_from(keys: Any) -> GateSweep | ModelSweep:
    """The kind of sweep that these keys describe."""
    if not isinstance(keys, Mapping):
        raise InputError("must hold `key: value` pairs")
    own = keys.keys() & {"model", "duration", "parameters"} and "kappa_t" not in keys
    if own or "model" in keys:
        for key in keys.keys() & GateSweep.model_fields.keys() - Study.model_fields.keys():
            raise PlacedError(
                (key,), "is not a key of a model's sweep; sweep it under `parameters`"
            )
        return ModelSweep(**keys)
    return GateSweep(**keys)
