"""Projections: how long a stored state keeps ξ < 1."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, get_args

import numpy as np
from pydantic import BeforeValidator, model_validator

from cmm.calculations import lifetimes
from cmm.calculations.best import guessed
from cmm.calculations.coherence import COHERENCES, KEPT, coherence_scan
from cmm.calculations.flags import MISSED_WITNESS
from cmm.calculations.lifetimes import MAX_GROWTH
from cmm.calculations.points import Point, evenly_spaced
from cmm.checks import NOT_NEGATIVE, POSITIVE, Count, OneOf, PlacedError, not_zero
from cmm.execution import costs
from cmm.execution.parts import Cost, Part, Solving
from cmm.model.expression import MAX_DEGREE
from cmm.solvers.witness import KINDS
from cmm.studies import warnings
from cmm.studies.axes import Real, Setting, Values, Whole, Word, values_of
from cmm.studies.keywords import kind_called_for, with_keys_of
from cmm.studies.own_model import OfModel
from cmm.studies.simulated import SimulatedStudy
from cmm.studies.sweep import BathOccupation, Efficiency, ReadoutEfficiency, Squeezing

if TYPE_CHECKING:
    import xarray as xr

Dephasing = Literal["none", "white", "static"]
Times = Annotated[float | tuple[float, ...] | None, Values(NOT_NEGATIVE, optional=True)]

MAX_TIMES = 2000
MAX_CURVE_VALUES = 20_000_000
MAX_DEPHASED_DEGREE = 16  # the equations for white noise grow as the fourth power of the degree


def _scan_cost(point: Point) -> Cost:
    typical = point.changed({"t2_star_us": guessed(point)["t1_us"]})
    return costs.exact(lifetimes.rough_times, 1 if point["dephasing"] == "none" else 500, typical)


class Storage(SimulatedStudy):
    """What the two forms of a projection share."""

    section: ClassVar[str] = "projections"

    @property
    def times(self) -> list[float]:
        """The times at which ξ is reported."""
        raise NotImplementedError

    def _ensembles(self, seed: int, without: Sequence[str] = ()) -> list[Part]:
        return [
            self.ensemble("storage", lifetimes.CURVES_ENSEMBLE, seed, without, times=self.times),
            self.ensemble("lifetime", lifetimes.LIFETIMES_ENSEMBLE, seed, without),
        ]

    def _solved(self, seed: int, course: bool = False) -> list[Part]:
        cost = partial(costs.exact, lifetimes.rough_times, 20)
        exact = self.exact_part(lifetimes.exact_values, cost, times=self.times, course=course)
        return [exact, *self.sampled_metrics(lifetimes.sampled_metrics, seed, times=self.times)]

    def options(self) -> dict[str, Any]:
        options = super().options()
        return options | ({"goal_time": self.times[-1]} if "goal" in options else {})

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

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        if "best" in self.values("witness"):  # the result shows the true lifetime already
            data = data.drop_vars(MISSED_WITNESS)
        yield from super().warnings(data)

    @property
    def figures(self) -> tuple[str, ...]:
        return ("xi", *super().figures)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("lifetimes", *super().tables)


class Projection(Storage):
    """A device that stores the state which the gate z0 Q^degree / degree makes at t = 0."""

    fixed_unit: ClassVar[str] = "µs"  # xarray would decode "microseconds" as a timedelta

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
    readout_eta: ReadoutEfficiency = 1.0
    """The efficiency of the final homodyne measurement. Only the metric `shots` depends on it."""
    time_us: Times = None
    """Storage times to report, in microseconds; by default, 151 from 0 to 1.5 T1."""

    @property
    def noises(self) -> set[str]:
        return set(self.values("dephasing")) - {"none"}

    @property
    def times(self) -> list[float]:
        if self.time_us is not None:
            return sorted(values_of(self.time_us))
        stop = min(float(f"{1.5 * max(self.values('t1_us')):.15g}"), self._latest)
        return evenly_spaced(0, stop, 151)

    @property
    def _latest(self) -> float:
        """The last time can be at most 100 T₁/(degree − 2), or the variance would overflow."""
        return MAX_GROWTH * min(self.values("t1_us")) / (max(self.values("degree")) - 2)

    def parts(self, seed: int) -> list[Part]:
        # The default times suit one T₁, and a lifetime near it. Other points get their own too.
        other_scales = self.noises or self.values("t1_us")[1:] or "best" in self.values("witness")
        parts = self._solved(seed, course=bool(other_scales) and self.time_us is None)
        if self.has_ensembles and "none" in self.values("dephasing"):
            parts = self._ensembles(seed, without=("t2_star_us", "dephasing")) + parts
        if self.noises:
            method = Solving(coherence_scan, _scan_cost)
            # A scan tries its own values of T₂*. It needs the device's only to choose the best.
            parts.append(self.part("scan", method, () if self.intervals else ["t2_star_us"]))
        return parts

    @model_validator(mode="after")
    def _is_physical(self) -> Self:
        for case, keys in (self.cases or {"": {}}).items():
            own = self.given() | keys
            t1, t2 = min(values_of(own["t1_us"])), max(values_of(own.get("t2_star_us", 0.0)))
            if t2 > 2 * t1:
                several = len(values_of(own["t1_us"])) > 1
                hint = ". To pair each T1 with its own T2*, use `cases`" if several else ""
                raise PlacedError(
                    ("cases", case) if keys else ("t2_star_us",),
                    f"T2* = {t2:g} µs is above 2·T1 = {2 * t1:g} µs, the time in which loss alone "
                    f"makes the mean field fall to 1/e; lower it, or raise t1_us{hint}",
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
        """Set the ensembles' values to NaN under dephasing, and where a lifetime is infinite.

        An ensemble is simulated without dephasing, and it runs for a finite time.
        """
        data = data.copy()
        for name in [name for name in map(str, data) if _is_sampled(name, data)]:
            valid = data["dephasing"] == "none"
            if name.startswith("lifetime"):
                stem = name.removesuffix("_low").removesuffix("_high")
                valid = valid & np.isfinite(data[f"{stem}_exact"])
                valid = valid & (np.isfinite(data[name]) | (name != stem))
            data[name] = data[name] if valid.all() else data[name].where(valid)
        return data

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(self.finished(data))
        if "lifetime_corr" in data:
            unseen = (data["lifetime_corr"] == np.inf) & (data["lifetime_corr_exact"] < np.inf)
            yield from warnings.unseen_lifetimes(unseen & (data["dephasing"] == "none"))

    @property
    def figures(self) -> tuple[str, ...]:
        return (*super().figures, "dephasing") if self.noises else super().figures


def _is_sampled(name: str, data: xr.Dataset) -> bool:
    stem = name.removesuffix("_low").removesuffix("_high")
    return name in ("steps", "step_error") or f"{stem}_low" in data


class ModelProjection(OfModel, Storage):
    """A projection of a model of your own, such as a pulsed gate and then storage."""

    taken: ClassVar[tuple[str, ...]] = (
        *OfModel.taken,
        *(f"{name}_{kind}" for name in ("onset", "lifetime") for kind in KINDS),
        *("lifetime_error", "lifetime_at_least"),
    )

    duration: Annotated[float, BeforeValidator(POSITIVE)]
    """How long the model is followed, in its own time unit."""
    time: Times = None
    """Times to report, in the model's time unit; by default, 151 from 0 to the duration."""

    @property
    def times(self) -> list[float]:
        if self.time is not None:
            return sorted(values_of(self.time))
        return evenly_spaced(0, self.duration, 151)

    def options(self) -> dict[str, Any]:
        return super().options() | {"duration": self.duration}

    def parts(self, seed: int) -> list[Part]:
        ensembles = self._ensembles(seed) if self.has_ensembles and self.is_ideal else []
        return ensembles + self._solved(seed)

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
    exact corrected lifetime. With a `goal`, it gives that metric's best value at the last time.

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
    from cmm.studies.results import run

    return run(kind_called_for(Projection, ModelProjection, keys), seed, cores)
