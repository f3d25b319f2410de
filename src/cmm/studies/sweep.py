"""Sweeps: the statistics at the end of a run, over a grid of settings."""

from __future__ import annotations

import json
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar

import numpy as np

from cmm.calculations.model_batch import (
    ModelBatch,
    at_best,
    has_exact_corrections,
    names_in,
    recovery_of,
    sampled_only,
    written,
)
from cmm.calculations.points import Arrays, Batch, Point
from cmm.checks import DECIBELS, EFFICIENCY, NOT_NEGATIVE, POSITIVE, Count, number
from cmm.execution.parts import Cost, Part, Solving
from cmm.model.expression import MAX_DEGREE
from cmm.model.model import model_text
from cmm.solvers.ensembles.step_error import tenths
from cmm.solvers.search.roots import ROUNDING, excess, roots
from cmm.solvers.witness import witnessed
from cmm.studies.axes import Real, Setting, Whole
from cmm.studies.study import OfModel, Simulated, kind_called_for, with_keys_of

if TYPE_CHECKING:
    import xarray as xr

Squeezing = Annotated[
    Real, Setting(DECIBELS, label="input squeezing", unit="dB", symbol="squeezing")
]
BathOccupation = Annotated[Real, Setting(NOT_NEGATIVE, label="bath occupation")]
Efficiency = Annotated[Real, Setting(EFFICIENCY, label="homodyne efficiency", symbol="η")]


def _end(point: Point) -> np.ndarray:
    return np.array([point.values.get("duration", 1.0)])


def _ends(batch: Batch) -> np.ndarray:
    return batch.columns.get("duration", np.ones(len(batch)))[:, None]


class Sweep(Simulated):
    """What the two forms of a sweep share."""

    section: ClassVar[str] = "sweeps"

    @property
    def efficiency(self) -> str | None:
        """The swept setting whose least sufficient value is sought, if there is one."""
        raise NotImplementedError

    def parts(self, seed: int) -> list[Part]:
        kind = type(self)
        parts = [self.part("exact", Solving(kind._exact, partial(kind.cost, _end, 1)))]
        if self.has_ensembles:
            ensemble = self.ensemble(
                "ensemble", seed, times=_end, finish=kind._finish, judged_on=tenths
            )
            parts.insert(0, ensemble)
        if name := self.efficiency:
            method = Solving(kind._least_eta, kind._least_eta_cost)
            parts.append(self.part("least_eta", method, without=[name], efficiency=name))
        return parts

    @classmethod
    def ranks(cls, batch: Batch) -> np.ndarray:
        """ξ_corr, or the joint one of several nullifiers; failing that, the summed variance."""
        found = cls.models(batch).statistics(_ends(batch), strict=False)
        variances = found["variance_corr"][:, 0]
        joint = found.get("xi_joint_corr", np.full((len(batch), 1), np.nan))
        xi = found["xi_corr"][:, 0] if variances.shape[1] == 1 else joint
        with np.errstate(divide="ignore", invalid="ignore"):  # nearer a parabola than ξ itself
            return np.log(np.c_[xi, variances.sum(axis=1)])

    @classmethod
    def _exact(cls, batch: Batch) -> Arrays:
        batch, best = at_best(cls.ranks, batch)
        found = cls.models(batch).reported(_ends(batch))
        return {name: x[:, 0] for name, x in found.items()} | best

    @classmethod
    def _finish(cls, point: Point, times: np.ndarray, results: Arrays) -> Arrays:
        results = sampled_only(results, cls.model_at(point))
        return {name: x[0] if x.ndim else x for name, x in results.items()}

    @classmethod
    def _least_eta(cls, batch: Batch) -> Arrays:
        """The root of ξ_corr(η) = 1. More of the record never raises ξ_corr, so it is unique."""

        def excesses(points: np.ndarray, eta: np.ndarray | float) -> np.ndarray:
            tried = batch.take(points).changed(**{batch.options["efficiency"]: eta})
            tried, _ = at_best(cls.ranks, tried)
            return excess(witnessed(cls.models(tried).statistics(_ends(tried)), "corr")[:, 0])

        without, full = (excesses(np.arange(len(batch)), eta) for eta in (0.0, 1.0))
        least = np.where(without < -ROUNDING, 0.0, np.nan)
        points, nullifiers = where = np.nonzero((without >= -ROUNDING) & (full < -ROUNDING))
        least[where] = roots(
            lambda i, eta: excesses(points[i], eta)[np.arange(len(i)), nullifiers[i]],
            np.tile([0.0, 1.0], (len(points), 1)),
            np.c_[without[where].clip(0), full[where]],
            digits=10,
        )
        return {"least_eta": least}

    @classmethod
    def _least_eta_cost(cls, point: Point) -> Cost:
        perfect = Point(point.values | {point.options["efficiency"]: 1.0}, point.options)
        return cls.cost(_end, 8, perfect)

    def attributes(self) -> dict[str, str | float]:
        return super().attributes() | ({"efficiency": name} if (name := self.efficiency) else {})

    @property
    def figures(self) -> tuple[str, ...]:
        return ("xi_corr", "recovered", *["least_eta"] * bool(self.efficiency), *super().figures)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("cases",) * bool(self.cases)

    def headline(self, data: xr.Dataset) -> list[str]:
        from cmm.reports.tables.cases import sweep_headline

        return sweep_headline(data)

    def _axes(self) -> set[str]:
        return {name for name, setting in self.given().items() if isinstance(setting, tuple)}


class GateSweep(Sweep):
    """A squeezed mode under F = z Q^degree / (degree T), with the nullifier P + z Q^(degree-1)."""

    degree: Annotated[Whole, Setting(Count(2, MAX_DEGREE), int, label="degree")] = 3
    """The degree of the gate F = z Q^degree / (degree T), which acts for the time T."""
    z: Annotated[Real, Setting(number, label="nullifier coefficient z")]
    """The gate's strength, and the coefficient of the nullifier P + z Q^(degree-1) at the end."""
    squeezing_db: Squeezing = 0.0
    """The pure input's squeezing in dB; positive squeezes P."""
    kappa_t: Annotated[Real, Setting(NOT_NEGATIVE, label="kappa T", symbol="κT", on_axis="loss κT")]
    """The energy decay rate times the gate's duration."""
    n_th: BathOccupation = 0.0
    """The bath's occupation, in photons."""
    eta: Efficiency = 1.0
    """The homodyne efficiency, from 0 to 1."""

    @classmethod
    def models(cls, batch: Batch) -> ModelBatch:
        def keys(degree: int, feedforward: str, witness: str) -> dict[str, object]:
            mode = {name: name for name in ("eta", "n_th", "squeezing_db")}
            return {
                "modes": [{"kappa": "kappa_t", **mode}],
                "hamiltonian": f"z/{degree}*Q^{degree}",
                "nullifiers": {"N": f"P + z*Q^{degree - 1}"},
            }

        model = written(keys(**batch.fixed), batch.columns)  # type: ignore[arg-type]
        return ModelBatch(model, batch.columns, recovery_of(batch))

    @property
    def efficiency(self) -> str | None:
        return "eta" if "eta" in self._axes() else None


class ModelSweep(OfModel, Sweep):
    """A sweep of a model of your own."""

    duration: Annotated[Real, Setting(POSITIVE, on_axis="duration (the model's time unit)")]
    """The length of the run, in the model's time unit."""

    @property
    def has_ensembles(self) -> bool:
        return super().has_ensembles and self.is_ideal and bool(self.model.nullifiers)

    @property
    def efficiency(self) -> str | None:
        """The swept parameter that is an efficiency and nothing else, if there is exactly one."""
        keys = json.loads(model_text(self.model))
        names = {str(mode.eta).strip() for mode in self.model.modes} & self._axes()
        for mode in keys["modes"]:
            if str(mode.get("eta")).strip() in names:
                del mode["eta"]
        names -= names_in(keys)
        judged = self.model.nullifiers and has_exact_corrections(self.model)
        return names.pop() if judged and len(names) == 1 else None

    @property
    def figures(self) -> tuple[str, ...]:
        judged = super().figures if self.model.nullifiers else ()
        return (*judged, *["expectation_mean"] * bool(self.model.observables))


@with_keys_of(GateSweep, ModelSweep)
def sweep(*, seed: int = 0, cores: int = 1, **keys: object) -> xr.Dataset:
    """A nullifier's variance and its ξ at the end of a run, over a grid of settings.

    Describe a driven gate by `z`, `kappa_t` and the keys beside them, or give a `model` of your own
    with its `duration` and `parameters`. A setting is one value, or a list, or a range such as
    `{"start": 0, "stop": 1, "num": 11}`, with `"log": True` for even factors. A list or a range
    becomes a dimension. A real setting may be `{"best": [low, high]}`: it is then chosen at each
    point to give the least exact ξ_corr.

    Args:
        seed: Fixes the noise of the ensembles.
        cores: Threads to compute with. It changes no number.

    Returns:
        The dataset that the workflow writes for the same keys. It holds `variance_unc`, `xi_unc`
        (record ignored), `variance_corr`, `xi_corr` (corrected) and `recovered`. Under these names
        they are the ensembles', with `_low` and `_high` for the ends of a 95 % interval; with
        `_exact` they have no sampling error. It also has `best_NAME` for each chosen setting,
        `least_eta` if the efficiency is swept, `z_unc` and `z_corr` for the best witness, and
        `expectation_mean_exact` for a model's observables.

    Example:
        >>> data = cmm.sweep(z=1, kappa_t=1, squeezing_db=7, eta=[0.2, 0.6], trajectories=0)
        >>> data.xi_corr_exact.values.round(4), round(data.least_eta.item(), 2)
        (array([1.0504, 0.8425]), 0.29)
        >>> best = cmm.sweep(z=1, kappa_t=1, squeezing_db={"best": [0, 15]}, trajectories=0)
        >>> round(best.best_squeezing_db.item(), 2), round(best.xi_corr_exact.item(), 4)
        (4.38, 0.6595)
    """
    return kind_called_for(GateSweep, ModelSweep, keys).run(seed, cores)
