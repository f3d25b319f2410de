"""What every kind of study is: keys, the parts that they call for, and what is made of those.

A kind is a subclass in a file of its own, with a line in `sections`. Its class methods compute,
and see nothing but a batch of points, so that a stored point depends on its own settings alone.
"""

from __future__ import annotations

import inspect
import json
import os
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from itertools import product
from math import prod
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, TypeVar, get_args

import numpy as np
from pydantic import BeforeValidator, ConfigDict, PlainValidator, model_validator

from cmm.calculations.model_batch import (
    ModelBatch,
    alone,
    choice,
    guess,
    has_exact_corrections,
    model_from,
    names_in,
    recovery_of,
    trials,
)
from cmm.calculations.points import Arrays, Batch, Point, Value
from cmm.checks import (
    CORES,
    INTEGRATOR,
    MAX_TRAJECTORIES,
    SEED,
    STEPS,
    Count,
    Integrator,
    OneOf,
    PlacedError,
    Schema,
    at,
    checked,
    did_you_mean,
    number,
    quoted,
)
from cmm.errors import InputError
from cmm.execution import costs
from cmm.execution import ensembles as sampling
from cmm.execution.parts import Cost, Part, Sampling, Solving
from cmm.execution.stages import compute_parts
from cmm.model.load_model import load_model
from cmm.model.model import Model, model_text, system_of
from cmm.model.recovery import PAPER, Feedforward, Witness
from cmm.studies import warnings as cautions
from cmm.studies.axes import MAX_POINTS, Best, Given, Real, Setting, Word, values_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

MAX_BEST = 8
MAX_RESAMPLES = 100_000
_POINTS_CHECKED = 200
_PARAMETER = Setting(number)
_Function = TypeVar("_Function", bound=Callable[..., object])


def _describe(json_schema: dict[str, Any]) -> None:
    """The cases may give a key that is otherwise required."""
    json_schema["description"] = json_schema.get("description", "").partition("\n\nKeys:")[0]
    if required := json_schema.pop("required", None):
        json_schema["anyOf"] = [{"required": required}, {"required": ["cases"]}]


class Study(Schema):
    """Exact values over a grid of settings."""

    model_config = ConfigDict(json_schema_extra=_describe, defer_build=True)

    section: ClassVar[str]  # of the config, and the folder of the results
    fixed_unit: ClassVar[str] = ""  # of time, if it is not that of a user's model

    feedforward: Annotated[
        Word, Setting(OneOf(*get_args(Feedforward)), Feedforward, label="feedforward")
    ] = "displacement"
    """What the record is used for: a `displacement` of P, or a `shear` as well."""
    witness: Annotated[Word, Setting(OneOf(*get_args(Witness)), Witness, label="witness")] = "fixed"
    """Whether the nullifier's coefficient is `fixed`, or the `best` at each time."""
    cases: dict[str, dict[str, Any]] | None = None
    """Named sets of settings that belong together. They become the dimension `case`."""

    # What a kind declares.

    @classmethod
    def models(cls, batch: Batch) -> ModelBatch:
        """The model that these points stand for."""
        raise NotImplementedError

    @classmethod
    def ranks(cls, batch: Batch) -> np.ndarray:
        """What `best` makes least: see `experiment.Ranks`."""
        raise InputError("`best` has nothing to judge by in this kind of study; give values")

    def parts(self, seed: int) -> list[Part]:
        """The computations whose variables make up the result."""
        raise NotImplementedError

    def coordinates(self) -> dict[str, list[Any]]:
        """Those of the variables' own dimensions."""
        return {}

    def attributes(self) -> dict[str, str | float]:
        return {}

    def finished(self, data: xr.Dataset) -> xr.Dataset:
        """The result, from all that the parts gave."""
        return data

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        """What a user has to know about all that the parts gave."""
        yield from cautions.limits_reached(data, self.intervals)
        yield from cautions.series_failures(data)

    @property
    def figures(self) -> tuple[str, ...]:
        """Names from `plots.figures.FIGURES`."""
        return ("best",) * bool(self.intervals)

    @property
    def tables(self) -> tuple[str, ...]:
        """Names from `tables.TABLES`."""
        return ()

    def headline(self, data: xr.Dataset) -> list[str]:
        """The result in at most three lines."""
        return []

    # Settings.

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

    @property
    def by_case(self) -> dict[str, tuple[Value, ...]]:
        """Each case's value of the settings that any case has."""
        cases, usual = (self.cases or {}).values(), dict[str, Any](self._outside_the_cases())
        names = dict.fromkeys(name for case in cases for name in case)
        return {name: tuple((usual | case).get(name, np.nan) for case in cases) for name in names}

    @property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The settings that are left to `best`."""
        return {name: x.best for name, x in self.given().items() if isinstance(x, Best)}

    def settings(self) -> dict[str, Value | tuple[Value, ...]]:
        """The settings that make up the grid. A tuple is an axis."""
        return {k: x for k, x in (self.given() | self.by_case).items() if not isinstance(x, Best)}

    def values(self, name: str) -> tuple[Any, ...]:
        """All that a setting is anywhere in the study, or the ends of its interval."""
        return values_of((self.given() | self.by_case).get(name))

    def labels(self) -> dict[str, dict[str, str]]:
        """The attributes of each setting's coordinate, or of its best value."""
        marks = {
            name: self.declared().get(name, _PARAMETER) for name in self.given() | self.by_case
        }
        return {name: mark.attributes(name) for name, mark in marks.items()}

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
        # A required key need not stand outside the cases too.
        first = next(iter(cases.values()))
        required = {key for key in cls.declared() if cls.model_fields[key].is_required()}
        shared = required.intersection(*cases.values())
        return {key: first[key] for key in shared} | dict(keys) | {"cases": cases}

    @classmethod
    def _case(cls, keys: Mapping[str, object]) -> dict[str, Value]:
        case = {}
        for key, value in keys.items():
            with at(key):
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
        for (case, keys), name in product((self.cases or {}).items(), self.by_case):
            if name in keys and isinstance(usual.get(name), tuple | Best):
                raise PlacedError(
                    ("cases", case, name), "is swept or chosen outside the cases too; keep one"
                )
            if name not in keys and name not in usual:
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

    def config_text(self) -> str:
        """The keys as JSON, with a model written out, so that they can be run again."""

        def plain(value: Model | Best) -> object:
            return dict(value) if isinstance(value, Best) else json.loads(model_text(value))

        usual = vars(PAPER)  # these go without saying, as they do in a result's coordinates
        keys = {key: value for key, value in self if value not in (None, usual.get(key))}
        return json.dumps(keys, default=plain)

    # Parts.

    def options(self) -> dict[str, Any]:
        """What the points of every part share."""
        return {"best": self.intervals} if self.intervals else {}

    def part(
        self, name: str, method: Sampling | Solving, without: Collection[str] = (), **options: Any
    ) -> Part:
        """A computation over the whole grid, but for the settings that it does not depend on."""
        settings = {key: x for key, x in self.settings().items() if key not in without}
        shared = self.options() | options
        together = {"case": tuple(self.by_case)}
        return Part(name, method, settings, shared, together=together)

    @classmethod
    def model_at(cls, point: Point) -> Model:
        return cls.models(alone(point)).only_model()

    @classmethod
    def cost(cls, times: Callable[[Point], np.ndarray], solves: int, point: Point) -> Cost:
        """That of solving the exact equations so often, up to the last of these times."""
        point = Point(point.values | guess(point.options), point.options)
        return costs.exact(cls.model_at(point), times(point), solves * trials(point.options))

    def check(self) -> None:
        """Refuse at once what would otherwise fail after some of the work."""

    # Results.

    def dataset(self, seed: int, results: Mapping[str, Arrays]) -> xr.Dataset:
        """The result, from each part's variables in that part's shape."""
        from cmm.studies.gather import gather

        return gather(self, seed, results)

    def figure(self, name: str, data: xr.Dataset) -> Figure:
        from cmm.reports.plots.figures import FIGURES
        from cmm.studies.gather import labelled

        return FIGURES[name](labelled(self, data))

    def table(self, name: str, title: str, data: xr.Dataset) -> dict[str, str]:
        """A table's text, by the ending of its file."""
        from cmm.reports.tables.catalogue import TABLES
        from cmm.studies.gather import labelled

        flat, page = TABLES[name]
        data = labelled(self, data)
        return {"csv": flat(data).to_csv(index=False), "md": page(title, data)}

    def run(self, seed: int = 0, cores: int = 1) -> xr.Dataset:
        """The result, with the workflow's numbers and none of its files."""
        seed, cores = checked("seed", seed, SEED), checked("cores", cores, CORES)
        self.check()
        results = compute_parts(self.parts(seed), getattr(self, "bootstrap", 0), cores)
        data = self.dataset(seed, results)
        cautions.announce(data)
        return data


def _trajectories(value: object) -> int:
    if (count := Count(0, MAX_TRAJECTORIES)(value)) == 1:
        raise InputError("must be at least 2, or 0 for exact values only")
    return count


class Simulated(Study):
    """A study that has ensembles of trajectories beside its exact values."""

    trajectories: Annotated[int, BeforeValidator(_trajectories)] = 20_000
    """Trajectories at each point; 0 gives only the exact values, whose names end in _exact."""
    bootstrap: Annotated[int, BeforeValidator(Count(10, MAX_RESAMPLES))] = 1000
    """Resamples for each 95 % interval."""
    steps: Annotated[int, BeforeValidator(STEPS)] | None = None
    """Time steps; by default, enough to add less than 1e-4 to a variance."""
    integrator: Annotated[Integrator, BeforeValidator(INTEGRATOR)] = "splitting"
    """The default step, `splitting`, or the paper's Euler-Maruyama, `euler`."""

    @property
    def has_ensembles(self) -> bool:
        return self.trajectories > 0

    def ensemble(
        self,
        name: str,
        seed: int,
        without: Collection[str] = (),
        options: Mapping[str, object] | None = None,
        **method: Any,
    ) -> Part:
        """A simulated part. `method` holds its `times`, its `finish` and so on: see `Sampling`."""
        kind = type(self)
        if self.intervals:
            method |= {"choose": partial(choice, kind.ranks), "guess": guess(self.options())}
        how = Sampling(kind.model_at, recovery=recovery_of, **method)
        return self.part(name, how, without, **sampling.options(self, seed), **options or {})

    def attributes(self) -> dict[str, str | float]:
        counts = {"trajectories": self.trajectories, "bootstrap": self.bootstrap}
        return super().attributes() | counts

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from cautions.disagreements(data)
        yield from cautions.absent_corrections(data)
        yield from super().warnings(data)


def _model(value: object) -> Model:
    if isinstance(value, Model):
        return value
    if isinstance(value, Mapping):
        return Model(**value)
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"must be the path of a model file, not {quoted(value)}")
    return load_model(value)


class OfModel(Study):
    """A study of a user's model, whose parameters are settings."""

    # Results and their dimensions, whose names a parameter cannot share.
    taken: ClassVar[tuple[str, ...]] = (
        *("nullifier", "other_nullifier", "observable", "expectation_mean", "recovered"),
        *(f"{x}_{kind}" for x in ("variance", "covariance", "xi") for kind in ("unc", "corr")),
        *("time", "steps", "step_error", "least_eta"),
    )

    model: Annotated[Model, PlainValidator(_model, json_schema_input_type=str | Model)]
    """The path of a model file, relative to the config; or the model itself."""
    parameters: dict[str, Annotated[Real, _PARAMETER]] = {}
    """Settings for any of the model's parameters, by name."""

    @classmethod
    def models(cls, batch: Batch) -> ModelBatch:
        model = model_from(batch.options["model"])
        parameters = {name: x for name, x in batch.columns.items() if name in model.parameters}
        return ModelBatch(model, parameters, recovery_of(batch))

    @property
    def is_ideal(self) -> bool:
        return not system_of(self.model).imperfect

    def given(self) -> dict[str, Given]:
        return super().given() | self.parameters

    def _outside_the_cases(self) -> Mapping[str, Given]:
        return self.model.parameters | self.given()

    @classmethod
    def _case(cls, keys: Mapping[str, object]) -> dict[str, Value]:
        """A case's parameters stand under `parameters`, or beside its other settings."""
        if isinstance(nested := keys.get("parameters"), Mapping):
            keys = {k: x for k, x in keys.items() if k != "parameters"} | dict(nested)
        return super()._case(keys)

    @classmethod
    def _setting_of_a_case(cls, key: str) -> Setting:
        return cls.declared().get(key, _PARAMETER)

    def _check_names(self) -> None:
        known = self.model.parameters
        if "duration" in known:  # it could mean the run's length or a pulse's
            raise PlacedError(
                ("model",),
                "has a parameter named duration, which would not follow the study's; rename it",
            )
        places = {
            name: ("cases", case, name)
            for case, keys in (self.cases or {}).items()
            for name in keys.keys() - self.declared().keys()
        } | {name: ("parameters", name) for name in self.parameters}
        taken = {*self.taken, *(f"best_{name}" for name in self.intervals)}
        taken |= {key for key, usual in vars(PAPER).items() if getattr(self, key) != usual}
        taken |= {"case"} if self.cases else set()
        for name, place in places.items():
            if name not in known:
                hint = did_you_mean(name, known) or f", which has {', '.join(known) or 'none'}"
                raise PlacedError(place, f"is not a parameter of the model{hint}")
            if name in taken:
                raise PlacedError(place, "is the name of a result too; rename it")
            if name in self.intervals and name in self._unused():
                raise PlacedError(place, "is used nowhere in the model, so no value is the best")

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        if self.intervals and not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier for `best` to judge by; add one")
        if self.intervals and not has_exact_corrections(self.model):
            raise PlacedError(
                ("model",),
                "has `fock` in several modes, so `best` has no exact corrected values to judge "
                "by; sweep the setting instead",
            )
        return self

    def _unused(self) -> set[str]:
        return self.model.parameters.keys() - names_in(json.loads(model_text(self.model)))

    def options(self) -> dict[str, Any]:
        return super().options() | {"model": model_text(self.model)}

    def coordinates(self) -> dict[str, list[Any]]:
        from cmm.api.variables import model_labels

        return super().coordinates() | model_labels(self.model)

    def attributes(self) -> dict[str, str | float]:
        return super().attributes() | {"model": model_text(self.model)}

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(data)
        yield from cautions.unused([name for name in self.settings() if name in self._unused()])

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
        middle = guess(part.options)
        ends = [{name: end} for name, both in self.intervals.items() for end in both]
        points = list(part.points(sorted({*corners, *numbers.tolist()})))
        for point, end in [*product(points[:1], ends), *product(points, [{}])]:
            tried = Point(point.values | middle | end, point.options)
            tried.run(self.model_at, tried)


def kind_for(keys: object, short: type[Study], own: type[Study]) -> Study:
    """The study that these keys describe: that of a user's model, or the short form of one."""
    if not isinstance(keys, Mapping):
        raise InputError("must hold `key: value` pairs")
    only_own, only_short = (
        keys.keys() & a.model_fields.keys() - b.model_fields.keys()
        for a, b in ((own, short), (short, own))
    )
    if "model" not in keys and (only_short or not only_own):
        return short(**{str(key): value for key, value in keys.items()})
    for key in sorted(only_short):
        raise PlacedError((key,), "is not a key of a model's study; give it under `parameters`")
    return own(**{str(key): value for key, value in keys.items()})


def with_keys_of(short: type[Study], own: type[Study]) -> Callable[[_Function], _Function]:
    """Show a study's keys in the signature and the docstring of a function that takes `**keys`."""

    def decorate(function: _Function) -> _Function:
        fields = short.model_fields | own.model_fields
        shared = [key for key in short.model_fields if key in own.model_fields]
        parameters, entries = [], []
        for key in [*(key for key in fields if key not in shared), *shared]:
            field = fields[key]
            default = None if field.is_required() else field.default
            parameters.append(
                inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
            where = "with `model`" if key in own.model_fields else "without `model`"
            needed = f" Required {where}." * (field.is_required() and key != "model")
            entry = f"{key}: {' '.join((field.description or '').split())}{needed}"
            entries.append(
                textwrap.fill(entry, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
            )
        signature = inspect.signature(function)
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        function.__signature__ = signature.replace(parameters=parameters + named)  # type: ignore[attr-defined]
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("Args:", "\n".join(["Args:", *entries]), 1)
        return function

    return decorate


def kind_called_for(short: type[Study], own: type[Study], keys: Mapping[str, object]) -> Study:
    """The study of a call from Python, where None stands for a key that has no other default."""
    fields = short.model_fields | own.model_fields
    absent = {key for key, field in fields.items() if field.is_required() or field.default is None}
    given = {key: x for key, x in keys.items() if not (x is None and key in absent)}
    return kind_for(given, short, own)
