"""Projections: how long a stored state keeps ξ < 1."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, model_validator

from cmm.calculations.coherence import COHERENCES, KEPT, coherence_scan
from cmm.calculations.model_batch import (
    ModelBatch,
    alone,
    at_best,
    guess,
    has_exact_corrections,
    recovery_of,
    sampled_only,
    written,
)
from cmm.calculations.points import Arrays, Batch, Point
from cmm.checks import NOT_NEGATIVE, POSITIVE, Count, OneOf, PlacedError, not_zero
from cmm.execution.parts import Cost, Part, Solving
from cmm.model.expression import MAX_DEGREE
from cmm.solvers.search.roots import Curves, Window, first_window, sampled_window, window_from_start
from cmm.solvers.witness import KINDS, witnessed
from cmm.studies import warnings as cautions
from cmm.studies.axes import Range, Real, Setting, Values, Whole, Word, values_of
from cmm.studies.study import OfModel, Simulated, kind_called_for, with_keys_of
from cmm.studies.sweep import BathOccupation, Efficiency, Squeezing

if TYPE_CHECKING:
    import xarray as xr

Dephasing = Literal["none", "white", "static"]
Times = Annotated[float | tuple[float, ...] | None, Values(NOT_NEGATIVE, optional=True)]

MAX_TIMES = 2000
MAX_CURVE_VALUES = 20_000_000
MAX_GROWTH = 100  # of (degree − 2)·t/T₁; the nullifier's variance grows as its exponential
MAX_DEPHASED_DEGREE = 16  # the equations for white noise grow as the fourth power of the degree

# Each noise as an imperfection, with γ = 1/T₂* − 1/(2T₁), so that ⟨a⟩ falls to 1/e at T₂*.
_NOISES = {
    "white": {"dephasing": "gamma"},
    "static": {"detuning_spread": "sqrt(2*gamma*(gamma + 0.5))"},
}
_THERMAL = 64.0  # T₁; by then every input has become the bath's state, to rounding
_HORIZON = 4.0  # a lifetime's ensemble runs until ξ_corr is this high, to hold its whole interval
_FRACTIONS = np.linspace(0, 1, 41) ** 2  # of that time, at which it is read
_AROUND = 1 + np.outer([-1, 1], [0.003, 0.01, 0.03, 0.1, 0.3]).ravel()  # a crossing, likewise
_COURSE = np.linspace(0, 2, 33)  # of a point's lifetime, at which its own course is reported
_MISSED = "missed by the fixed witness"


class Storage(Simulated):
    """What the two forms of a projection share."""

    section: ClassVar[str] = "projections"
    has_onset: ClassVar[bool]  # whether a window in which ξ < 1 may open after t = 0

    @property
    def times(self) -> list[float]:
        """Those at which ξ is reported."""
        raise NotImplementedError

    @classmethod
    def unit(cls, batch: Batch) -> np.ndarray:
        """The model's unit of time in that of the results (point,)."""
        return np.ones(len(batch))

    @classmethod
    def search(cls, xi: Curves, batch: Batch) -> Window:
        """The first window in which ξ < 1, in the model's unit of time."""
        raise NotImplementedError

    @classmethod
    def _lifetime_times(cls, point: Point) -> np.ndarray:
        """Those at which the ensemble is read that is to show a point's lifetimes."""
        raise NotImplementedError

    @classmethod
    def _rough_times(cls, point: Point) -> np.ndarray:
        """Stand-ins for those, for a plan."""
        raise NotImplementedError

    @classmethod
    def _kinds(cls, batch: Batch) -> Sequence[str]:
        """The statistics that are known exactly."""
        return KINDS

    def _ensembles(self, seed: int, without: Sequence[str] = ()) -> list[Part]:
        kind = type(self)
        return [
            self.ensemble(
                "storage",
                seed,
                without,
                {"times": self.times},
                times=kind._times,
                finish=kind._sampled_curves,
            ),
            self.ensemble(
                "lifetime",
                seed,
                without,
                times=kind._lifetime_times,
                finish=kind._sampled_lifetimes,
                rough_times=kind._rough_times,
            ),
        ]

    def _exact_part(self, course: bool = False) -> Part:
        method = Solving(type(self)._exact, partial(type(self).cost, type(self)._rough_times, 20))
        return self.part("exact", method, times=self.times, course=course)

    @classmethod
    def windows(cls, batch: Batch, kinds: Sequence[str], strict: bool = True) -> Window:
        """When ξ < 1, for each (point, kind, nullifier), in the unit of the results."""
        statistics = cls.models(batch).for_search(len(batch), strict)

        def xi(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
            found = statistics(rows, times)
            return np.concatenate([witnessed(found, kind) for kind in kinds], axis=-1)

        found = cls.search(xi, batch)
        end = np.where(np.isinf(found.least) & cls.has_onset, np.nan, found.end)  # with no bound
        unit = cls.unit(batch)[:, None]
        arrays = found.onset * unit, end * unit, found.least
        return Window(*(x.reshape(len(batch), len(kinds), -1) for x in arrays))

    @classmethod
    def ranks(cls, batch: Batch) -> np.ndarray:
        """The corrected lifetime, of the nullifier that has the shortest; longer ranks better.

        Among lifetimes that are all 0 or all infinite, the lower ξ ranks better, which leads the
        search across a plateau.
        """
        found = cls.windows(batch, ["corr"], strict=False)
        end, least = found.end[:, 0], found.least[:, 0]
        ranks = np.select([end == 0, np.isinf(end)], [least - 1, 1e100 * (least - 2)], -end)
        return np.fmax.reduce(ranks, axis=1, keepdims=True)

    @classmethod
    def _exact(cls, batch: Batch) -> Arrays:
        batch, best = at_best(cls.ranks, batch)
        times = np.array(batch.options["times"]) / cls.unit(batch)[:, None]
        results, kinds = cls.models(batch).reported(times), cls._kinds(batch)
        found = cls.windows(batch, kinds)
        for i, kind in enumerate(kinds):
            results |= {f"onset_{kind}_exact": found.onset[:, i]} if cls.has_onset else {}
            results[f"lifetime_{kind}_exact"] = found.end[:, i]
        missed = np.zeros(len(batch), bool)
        if recovery_of(batch).witness == "fixed" and (none := (found.end == 0).any((1, 2))).any():
            other = batch.take(none)
            other = replace(other, values=other.values | {"witness": "best"})
            lasts = cls.windows(other, kinds, strict=False).end > 0
            missed[none] = (lasts & (found.end[none] == 0)).any((1, 2))
        if batch.options["course"]:
            results |= cls._course(batch, found.end, times[:, -1])
        return results | best | {_MISSED: missed}

    @classmethod
    def _course(cls, batch: Batch, lifetimes: np.ndarray, last: np.ndarray) -> Arrays:
        """ξ on each point's own scale of time, which the times that all points share may miss."""
        unit = cls.unit(batch)
        longest = np.where(np.isfinite(lifetimes), lifetimes, 0).max((1, 2)) / unit
        times = np.where(longest > 0, longest, np.minimum(last, 1.5) / 2)[:, None] * _COURSE
        found = cls.models(batch).statistics(times)
        curves = {f"course_xi_{kind}": found[f"xi_{kind}"] for kind in KINDS}
        return curves | {"course_time": times * unit[:, None]}

    @classmethod
    def _times(cls, point: Point) -> np.ndarray:
        return np.array(point.options["times"]) / cls.unit(alone(point))

    @classmethod
    def _sampled_curves(cls, point: Point, times: np.ndarray, results: Arrays) -> Arrays:
        return sampled_only(results, cls.model_at(point))

    @classmethod
    def _sampled_lifetimes(cls, point: Point, times: np.ndarray, results: Arrays) -> Arrays:
        """Where the ensemble's ξ crosses 1. An interval runs between the crossings of its band."""
        batch, lifetimes = alone(point), Arrays()
        middles = np.zeros((1, results["xi_unc"].shape[1]))
        if cls.has_onset:  # noise in ξ must not pass for an earlier window than the exact one
            exact = cls.windows(batch, cls._kinds(batch))
            middles = np.nan_to_num(exact.onset + exact.end.clip(max=times[-1]))[0] / 2
        for kind, inside in zip(KINDS, middles[[0, -1]], strict=True):
            # The window is widest along the band's lower edge.
            for edge, other in (("", ""), ("_low", "_high"), ("_high", "_low")):
                xi = witnessed(results, kind, edge)
                found = sampled_window(times, xi, inside if cls.has_onset else None)
                onset, end = found * cls.unit(batch)
                lifetimes |= {f"onset_{kind}{edge}": onset} if cls.has_onset else {}
                lifetimes[f"lifetime_{kind}{other}"] = end
        return lifetimes

    def _check_times(self, key: str, latest: float) -> None:
        if not 0 < self.times[-1] <= latest:
            raise PlacedError(
                (key,), f"must end after 0 and by {latest:g} {self.fixed_unit}".strip()
            )
        if len(self.times) > MAX_TIMES or len(self.times) * self.points > MAX_CURVE_VALUES:
            raise PlacedError(
                (key,),
                f"the limits are {MAX_TIMES:,} times, and {MAX_CURVE_VALUES:,} over all points; "
                "give fewer",
            )

    def coordinates(self) -> dict[str, list[Any]]:
        return super().coordinates() | {"time": self.times}

    def finished(self, data: xr.Dataset) -> xr.Dataset:
        return data.drop_vars(_MISSED)

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(data)
        if "best" not in self.values("witness"):
            yield from cautions.misleading_witness(data[_MISSED])
        exact = data.get("lifetime_corr_exact", data["lifetime_unc_exact"])
        yield from cautions.unknown_lifetimes(exact.isnull())

    @property
    def figures(self) -> tuple[str, ...]:
        return ("xi", *super().figures)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("lifetimes",)

    def headline(self, data: xr.Dataset) -> list[str]:
        from cmm.reports.tables.lifetimes import lifetime_headline

        return lifetime_headline(data)


class Projection(Storage):
    """A device that stores the state which the gate z0 Q^degree / degree makes at t = 0."""

    fixed_unit: ClassVar[str] = "µs"  # xarray would decode "microseconds" as a timedelta
    has_onset: ClassVar[bool] = False

    degree: Annotated[Whole, Setting(Count(3, MAX_DEGREE), int, label="degree")] = 3
    """The degree of the gate z0 Q^degree / degree, which acts at t = 0."""
    z0: Annotated[
        Real,
        Setting(
            not_zero,
            label="nullifier coefficient z0",
            symbol="z₀",
            on_axis="nullifier coefficient z₀",
        ),
    ]
    """The gate's strength, and the coefficient of the nullifier P + z0 Q^(degree-1) at t = 0."""
    squeezing_db: Squeezing = 0.0
    """The input's squeezing in dB; positive squeezes P."""
    n_input: Annotated[
        Real | None, Setting(NOT_NEGATIVE, optional=True, label="input occupation")
    ] = None
    """The input's thermal occupation, in photons; by default, n_th."""
    n_th: BathOccupation = 0.0
    """The bath's occupation, in photons."""
    t1_us: Annotated[Real, Setting(POSITIVE, label="T1", unit="µs", symbol="T₁", on_axis="T₁")]
    """The energy decay time, in microseconds."""
    t2_star_us: Annotated[
        Real | None,
        Setting(POSITIVE, optional=True, label="T2*", unit="µs", symbol="T₂*", on_axis="T₂*"),
    ] = None
    """The time in which the mean field falls to 1/e, in microseconds."""
    dephasing: Annotated[
        Word,
        Setting(
            OneOf(*get_args(Dephasing)),
            Dephasing,
            label="model of frequency noise",
            on_axis="noise",
        ),
    ] = "none"
    """The frequency noise that sets T2*: `none`, `white`, or `static` within a shot."""
    eta: Efficiency = 1.0
    """The total monitoring efficiency, from 0 to 1."""
    time_us: Times = None
    """Storage times to report, in microseconds; by default, 151 from 0 to 1.5 T1."""

    @classmethod
    def models(cls, batch: Batch) -> ModelBatch:
        """The gate, then storage, with time in units of T₁."""
        parameters = batch.columns
        t1, t2_star = parameters.pop("t1_us"), parameters.pop("t2_star_us", None)
        if t2_star is not None and batch.values.get("dephasing", "none") != "none":
            parameters["gamma"] = (2 * t1 - t2_star) / (2 * t2_star)

        def keys(degree: int, feedforward: str, witness: str, dephasing: str = "none") -> dict:
            mode = {name: name for name in ("eta", "n_th", "squeezing_db")}
            # A fixed coefficient grows to match the attenuation. The best one needs no help.
            z = f"z0*exp({degree - 2}*t/2)" if witness == "fixed" else "z0"
            return {
                "modes": [mode | {"kappa": 1, "n_input": "n_input" if has_own else "n_th"}],
                "gate": f"z0/{degree}*Q^{degree}",
                "nullifiers": {"N": f"P + {z}*Q^{degree - 1}"},
            } | ({"imperfections": _NOISES[dephasing]} if dephasing in _NOISES else {})

        has_own = "n_input" in parameters
        model = written(keys(**batch.fixed), parameters)  # type: ignore[arg-type]
        return ModelBatch(model, parameters, recovery_of(batch))

    @classmethod
    def unit(cls, batch: Batch) -> np.ndarray:
        return batch["t1_us"]

    @classmethod
    def search(cls, xi: Curves, batch: Batch) -> Window:
        gamma = cls.models(batch).parameters.get("gamma", np.zeros(len(batch)))
        latest = MAX_GROWTH / (batch["degree"] - 2) if batch["witness"] == "fixed" else _THERMAL
        return window_from_start(xi, 0.25 / (1 + gamma), latest)

    @classmethod
    def _lifetime_times(cls, point: Point) -> np.ndarray:
        batch = alone(point)
        if point["witness"] == "best":  # its ξ never rises far above 1
            lifetimes = cls.windows(batch, KINDS).end / point["t1_us"]
            return _FRACTIONS * (3 * lifetimes[np.isfinite(lifetimes)].max(initial=0) or 1)
        statistics = cls.models(batch).for_search(1)
        start = statistics(np.zeros(1, int), np.zeros((1, 1)))["xi_corr"].item()
        level = _HORIZON * max(1.0, start)
        found = cls.search(lambda rows, times: statistics(rows, times)["xi_corr"] / level, batch)
        return _FRACTIONS * found.end.item()

    @classmethod
    def _rough_times(cls, point: Point) -> np.ndarray:
        return 2 * _FRACTIONS

    @classmethod
    def _scan(cls, batch: Batch) -> Arrays:
        if batch["dephasing"] == "none":
            return {"t2_star_needed": np.full((len(batch), len(KEPT)), np.nan)}
        batch, _ = at_best(cls.ranks, batch)
        return coherence_scan(lambda tried: cls.windows(tried, KINDS).end[..., 0], batch)

    @classmethod
    def _scan_cost(cls, point: Point) -> Cost:
        known = point.values | guess(point.options)
        typical = Point(known | {"t2_star_us": known["t1_us"]}, point.options)
        return cls.cost(cls._rough_times, 1 if point["dephasing"] == "none" else 500, typical)

    @property
    def noises(self) -> set[str]:
        return set(self.values("dephasing")) - {"none"}

    @property
    def times(self) -> list[float]:
        if self.time_us is not None:
            return sorted(values_of(self.time_us))
        stop = min(float(f"{1.5 * max(self.values('t1_us')):.15g}"), self._latest)
        return Range(start=0, stop=stop, num=151).values()

    @property
    def _latest(self) -> float:
        return MAX_GROWTH * min(self.values("t1_us")) / (max(self.values("degree")) - 2)

    def parts(self, seed: int) -> list[Part]:
        # The default times suit one T₁, and a lifetime that is not far from it.
        other_scales = self.noises or self.values("t1_us")[1:] or "best" in self.values("witness")
        parts = [self._exact_part(course=bool(other_scales) and self.time_us is None)]
        if self.has_ensembles and "none" in self.values("dephasing"):
            parts = self._ensembles(seed, without=("t2_star_us", "dephasing")) + parts
        if self.noises:
            method = Solving(type(self)._scan, type(self)._scan_cost)
            # The best settings depend on the device's own T₂*, and nothing else in a scan does.
            parts.append(self.part("scan", method, () if self.intervals else ["t2_star_us"]))
        return parts

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        for case, keys in (self.cases or {"": {}}).items():
            own = self.given() | keys
            t1, t2 = min(values_of(own["t1_us"])), max(values_of(own.get("t2_star_us", 0.0)))
            if t2 > 2 * t1:
                raise PlacedError(
                    ("cases", case) if keys else ("t2_star_us",),
                    f"T2* = {t2:g} µs is above 2·T1 = {2 * t1:g} µs, the time in which loss alone "
                    "makes the mean field fall to 1/e; lower it, or raise t1_us"
                    + ". To pair each T1 with its own T2*, use `cases`"
                    * (len(values_of(own["t1_us"])) > 1),
                )
        if self.noises and self.values("t2_star_us") == (None,):
            raise PlacedError(("dephasing",), "needs t2_star_us, which sets its strength; add it")
        if self.noises and max(self.values("degree")) > MAX_DEPHASED_DEGREE:
            raise PlacedError(("degree",), f"must be at most {MAX_DEPHASED_DEGREE} with dephasing")
        if "t2_star_us" in self.intervals and "none" in self.values("dephasing"):
            raise PlacedError(("t2_star_us",), "has no best value where `dephasing` is none")
        self._check_times("time_us", self._latest)
        return self

    def coordinates(self) -> dict[str, list[Any]]:
        return super().coordinates() | {"coherence": list(COHERENCES), "kept": list(KEPT)}

    def finished(self, data: xr.Dataset) -> xr.Dataset:
        """An ensemble has no dephasing, and cannot show that a lifetime is infinite."""
        data = super().finished(data)
        for name in [name for name in map(str, data) if _is_sampled(name, data)]:
            valid = data["dephasing"] == "none"
            if name.startswith("lifetime"):
                stem = name.removesuffix("_low").removesuffix("_high")
                valid = valid & np.isfinite(data[f"{stem}_exact"])
                valid = valid & (np.isfinite(data[name]) | (name != stem))
            data[name] = data[name] if valid.all() else data[name].where(valid)
        return data

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(self.finished(data).assign({_MISSED: data[_MISSED]}))
        if "lifetime_corr" in data:
            unseen = (data["lifetime_corr"] == np.inf) & (data["lifetime_corr_exact"] < np.inf)
            yield from cautions.unseen_lifetimes(unseen & (data["dephasing"] == "none"))

    @property
    def figures(self) -> tuple[str, ...]:
        return (*super().figures, *["dephasing"] * bool(self.noises))


def _is_sampled(name: str, data: xr.Dataset) -> bool:
    stem = name.removesuffix("_low").removesuffix("_high")
    return name in ("steps", "step_error") or f"{stem}_low" in data


class ModelProjection(OfModel, Storage):
    """A projection of a model of your own, such as a pulsed gate and then storage."""

    has_onset: ClassVar[bool] = True
    taken: ClassVar[tuple[str, ...]] = (
        *OfModel.taken,
        *(f"{name}_{kind}" for name in ("onset", "lifetime") for kind in KINDS),
    )

    duration: Annotated[float, BeforeValidator(POSITIVE)]
    """How long the model is followed, in its own time unit."""
    time: Times = None
    """Times to report, in the model's time unit; by default, 151 from 0 to the duration."""

    @classmethod
    def search(cls, xi: Curves, batch: Batch) -> Window:
        return first_window(xi, len(batch), batch.options["duration"])

    @classmethod
    def _kinds(cls, batch: Batch) -> Sequence[str]:
        return KINDS if has_exact_corrections(cls.models(batch).model) else KINDS[:1]

    @classmethod
    def _lifetime_times(cls, point: Point) -> np.ndarray:
        batch = alone(point)
        found, duration = cls.windows(batch, cls._kinds(batch)), point.options["duration"]
        middles = (found.onset + found.end.clip(max=duration)) / 2
        around = np.outer(np.r_[found.onset.ravel(), found.end.ravel()], _AROUND)
        times = np.r_[around.ravel(), middles.ravel()]
        # Rounded, as crossings that coincide would otherwise call for needlessly short steps.
        times = np.array([float(f"{t:.3g}") for t in times[np.isfinite(times)]])
        return np.union1d(cls._rough_times(point), times[times < duration])

    @classmethod
    def _rough_times(cls, point: Point) -> np.ndarray:
        return np.array(Range(start=0, stop=point.options["duration"], num=51).values())

    @property
    def times(self) -> list[float]:
        if self.time is not None:
            return sorted(values_of(self.time))
        return Range(start=0, stop=self.duration, num=151).values()

    def options(self) -> dict[str, Any]:
        return super().options() | {"duration": self.duration}

    def parts(self, seed: int) -> list[Part]:
        ensembles = self._ensembles(seed) if self.has_ensembles and self.is_ideal else []
        return [*ensembles, self._exact_part()]

    @model_validator(mode="after")
    def _has_a_lifetime(self) -> Self:
        if not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier, so it has no lifetime; add one")
        self._check_times("time", self.duration)
        return self


@with_keys_of(Projection, ModelProjection)
def project(*, seed: int = 0, cores: int = 1, **keys: object) -> xr.Dataset:
    """ξ over time, and how long it stays below 1, over a grid of settings.

    Describe a device by `t1_us`, `z0` and the keys beside them, or give a `model` of your own with
    its `duration` and `parameters`. A setting is one value, a list or a range, as in `sweep`. A
    real setting may be `{"best": [low, high]}`: it is then chosen at each point to give the longest
    exact corrected lifetime.

    Args:
        seed: Fixes the noise of the ensembles.
        cores: Threads to compute with. It changes no number.

    Returns:
        The dataset that the workflow writes for the same keys. It holds a sweep's variables over
        `time`, and `lifetime_unc` (record ignored) and `lifetime_corr` (corrected), each with
        `_low`, `_high` and `_exact`. A lifetime is 0 if ξ is never below 1, and infinite if it
        stays there. A model's projection has `onset_unc` and `onset_corr` too, when ξ first falls
        below 1. With dephasing, `t2_star_needed` is the T2* that keeps a part of what the
        correction adds to the lifetime.

    Example:
        >>> device = dict(t1_us=28, t2_star_us=2.8, squeezing_db=5.3, z0=0.33, n_th=0.024)
        >>> data = cmm.project(**device, dephasing=["none", "white"], trajectories=0)
        >>> data.lifetime_corr_exact.values.round(2).tolist()
        [23.78, 0.05]
    """
    return kind_called_for(Projection, ModelProjection, keys).run(seed, cores)
