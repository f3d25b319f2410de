"""Sweeps: the statistics at the end of a run, over a grid of settings."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, ClassVar

from cmm.calculations import sweeps
from cmm.calculations.model_batch import has_exact_corrections
from cmm.calculations.points import Point, parameter_key, plain_name
from cmm.checks import DECIBELS, EFFICIENCY, NOT_NEGATIVE, POSITIVE, Count, number
from cmm.execution import costs
from cmm.execution.parts import Cost, Part, Solving
from cmm.model.expression import MAX_DEGREE
from cmm.model.model import efficiency_parameters
from cmm.studies.axes import Real, Setting, Whole
from cmm.studies.keywords import kind_called_for, with_keys_of
from cmm.studies.own_model import OfModel
from cmm.studies.simulated import SimulatedStudy

if TYPE_CHECKING:
    import xarray as xr

Squeezing = Annotated[
    Real, Setting(DECIBELS, label="input squeezing", unit="dB", symbol="squeezing")
]
BathOccupation = Annotated[Real, Setting(NOT_NEGATIVE, label="bath occupation")]
Efficiency = Annotated[Real, Setting(EFFICIENCY, label="homodyne efficiency", symbol="η")]
ReadoutEfficiency = Annotated[
    Real, Setting(EFFICIENCY, label="efficiency of the final measurement", symbol="readout η")
]


def _least_eta_cost(point: Point) -> Cost:
    return costs.exact(sweeps.end_time, 8, point.changed({point.options["efficiency"]: 1.0}))


class Sweep(SimulatedStudy):
    """What the two forms of a sweep share."""

    section: ClassVar[str] = "sweeps"

    @property
    def efficiency(self) -> str | None:
        """The swept setting whose least sufficient value is sought, if there is one."""
        raise NotImplementedError

    def parts(self, seed: int) -> list[Part]:
        parts = [self.ensemble("ensemble", sweeps.ENSEMBLE, seed)] if self.has_ensembles else []
        parts.append(self.exact_part(sweeps.exact_values, partial(costs.exact, sweeps.end_time, 1)))
        parts += self.sampled_metrics(sweeps.sampled_metrics, seed)
        if name := self.efficiency:
            method = Solving(sweeps.least_eta, _least_eta_cost)
            part = self.part("least_eta", method, without=[name], efficiency=name)
            # It asks whether any choice of the settings gives ξ < 1, whatever the study's goal is.
            parts.append(
                replace(part, options={k: x for k, x in part.options.items() if k != "goal"})
            )
        return parts

    def attributes(self) -> dict[str, str | float]:
        return super().attributes() | ({"efficiency": name} if (name := self.efficiency) else {})

    @property
    def figures(self) -> tuple[str, ...]:
        least = ("least_eta",) if self.efficiency else ()
        return ("xi_corr", "recovered", *least, *super().figures)

    @property
    def tables(self) -> tuple[str, ...]:
        return ("cases", *super().tables) if self.cases else super().tables

    def _axes(self) -> set[str]:
        return {
            plain_name(name) for name, setting in self.given().items() if isinstance(setting, tuple)
        }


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
    readout_eta: ReadoutEfficiency = 1.0
    """The efficiency of the final homodyne measurement. Only the metric `shots` depends on it."""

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
        names = efficiency_parameters(self.model) & self._axes()
        judged = self.model.nullifiers and has_exact_corrections(self.model)
        return parameter_key(names.pop()) if judged and len(names) == 1 else None

    @property
    def figures(self) -> tuple[str, ...]:
        judged = super().figures if self.model.nullifiers else tuple(self.metric_names)
        return (*judged, "expectation_mean") if self.model.observables else judged


@with_keys_of(GateSweep, ModelSweep)
def sweep(*, seed: int = 0, cores: int = 1, **keys: object) -> xr.Dataset:
    """A nullifier's variance and its ξ at the end of a run, over a grid of settings.

    Describe a driven gate by `z`, `kappa_t` and the keys beside them, or give a `model` of your own
    with its `duration` and `parameters`. A setting is one value, or a list, or a range such as
    `{"start": 0, "stop": 1, "num": 11}`, with `"log": True` for even factors. A list or a range
    becomes a dimension. A real setting may be `{"best": [low, high]}`: it is then chosen at each
    point to give the least exact ξ_corr, or the best value of the metric that `goal` names.

    Args:
        seed: Fixes the noise of the ensembles.
        cores: Threads to compute with. It changes no number.

    Returns:
        The dataset that the workflow writes for the same keys. It holds `variance_unc`, `xi_unc`
        (record ignored), `variance_corr`, `xi_corr` (corrected) and `recovered`. Under these names
        they are the ensembles', with `_low` and `_high` for the ends of a 95 % interval; with
        `_exact` they have no sampling error. It also has `best_NAME` for each chosen setting,
        `least_eta` if the efficiency is swept, `z_unc` and `z_corr` for the best witness, and
        `expectation_mean_exact` for a model's observables. Each metric is there as
        `NAME_unc_exact` and `NAME_corr_exact`, or from an ensemble as `NAME_corr`.

    Example:
        >>> data = cmm.sweep(z=1, kappa_t=1, squeezing_db=7, eta=[0.2, 0.6], trajectories=0)
        >>> data.xi_corr_exact.values.round(4), round(data.least_eta.item(), 2)
        (array([1.0504, 0.8425]), 0.29)
        >>> best = cmm.sweep(z=1, kappa_t=1, squeezing_db={"best": [0, 15]}, trajectories=0)
        >>> round(best.best_squeezing_db.item(), 2), round(best.xi_corr_exact.item(), 4)
        (4.38, 0.6595)
    """
    from cmm.studies.results import run

    return run(kind_called_for(GateSweep, ModelSweep, keys), seed, cores)
