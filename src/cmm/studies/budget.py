"""Budgets: how large each imperfection may be before the margin 1 − ξ_corr is gone."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from cmm.calculations.budget import budgets
from cmm.calculations.points import parameter_key
from cmm.calculations.sweeps import end_time
from cmm.checks import POSITIVE, PlacedError
from cmm.execution import costs
from cmm.execution.parts import Part, Solving
from cmm.model.model import Model, system_of
from cmm.model.recovery import Feedforward, Witness
from cmm.records.names import known_time_unit
from cmm.studies.axes import Real, Setting, values_of
from cmm.studies.own_model import OfModel

if TYPE_CHECKING:
    import xarray as xr

_SOLVES = 400  # about what a point costs, in solutions of its ideal model


class Budget(OfModel):
    """The tolerances of a model of your own."""

    section: ClassVar[str] = "budgets"
    figures: ClassVar[tuple[str, ...]] = ("budget",)
    tables: ClassVar[tuple[str, ...]] = ("budget",)
    taken: ClassVar[tuple[str, ...]] = (
        *("nullifier", "imperfection", "kept", "xi_ideal", "tolerance", "tolerance_error"),
        *("tolerance_at_least", "named_size", "cost", "cost_together"),
    )

    duration: Annotated[Real, Setting(POSITIVE, on_axis="duration (the model's time unit)")]
    """The time at which ξ is judged, in the model's time unit."""
    time_unit: Annotated[str, BeforeValidator(known_time_unit)] | None = None
    """The model's, such as `us` or `ns`. With it, tables and figures give rates in Hz."""

    def parts(self, seed: int) -> list[Part]:
        return [self.part("budget", Solving(budgets, partial(costs.exact, end_time, _SOLVES)))]

    @model_validator(mode="after")
    def _has_a_margin_to_keep(self) -> Self:
        if not self.model.nullifiers:
            raise PlacedError(("model",), "has no nullifier, so it has no margin to keep; add one")
        if system_of(self.model).input.photons:
            raise PlacedError(
                ("model",),
                "has `fock`, and a budget judges the corrected ξ, which under imperfections needs "
                "a Gaussian input; sweep an imperfection to see what it does to xi_unc",
            )
        for name in self.intervals:
            place = (name,) if name == "duration" else ("parameters", name)
            raise PlacedError(place, "a budget takes no `best`; find that value with a sweep")
        return self

    def coordinates(self) -> dict[str, list[Any]]:
        from cmm.solvers.exact.tolerances import KEPT, imperfections_of

        names = imperfections_of(self.model)
        return super().coordinates() | {"imperfection": names, "kept": list(KEPT)}

    def attributes(self) -> dict[str, str | float]:
        return super().attributes() | ({"time_unit": self.time_unit} if self.time_unit else {})

    def finished(self, data: xr.Dataset) -> xr.Dataset:
        data["kept"].attrs["long_name"] = "part of the margin 1 - xi_corr that is left"
        return data

    def warnings(self, data: xr.Dataset) -> Iterator[str]:
        yield from super().warnings(data)
        ideal = data["xi_ideal"]
        if count := int((~(ideal < 1)).sum()):
            where = f"in {count} of {ideal.size} cases, " if ideal.size > 1 else ""
            cause = "is not below 1" if ideal.notnull().all() else "is undefined, or not below 1,"
            yield f"{where}there is no margin to keep: xi_corr {cause} even in a perfect lab"
        unknown = data["tolerance"].isnull() & (ideal < 1)
        if "cost" in data:
            unknown |= data["cost"].isnull() & data["named_size"].notnull() & ideal.notnull()
        values = self.model.parameters.items()
        zeros = [k for k, x in values if 0 in values_of(self.settings().get(parameter_key(k), x))]
        if zeros and (ideal < 1).any():
            yield f"a parameter that is 0 has no relative error to tolerate: {', '.join(zeros)}"
        unknown &= ~unknown["imperfection"].isin([f"assumed:{name}" for name in zeros])
        names = [
            str(x.imperfection.item()) for x in unknown.transpose("imperfection", ...) if x.any()
        ]
        if "cost" in data and (data["cost_together"].isnull() & ideal.notnull()).any():
            names.append("all together")
        if names:
            yield (
                "some values are NaN, as neither the series nor the number basis reaches them: "
                f"{', '.join(names)}. tolerance_at_least holds the bounds that are known"
            )


def budget(
    model: Model,
    duration: float,
    *,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    time_unit: str | None = None,
) -> xr.Dataset:
    """How large each imperfection may be before a tenth, a half and all of the margin is gone.

    The margin is 1 − ξ_corr in a perfect lab. Each imperfection is taken alone, on all modes, and
    with its worse sign. It warns if the model has no margin.

    Args:
        model: The device. Any `imperfections` that it names are priced, and are otherwise left out.
        duration: The time at which ξ is judged, in the time unit of the model's kappa.
        feedforward: "displacement" or "shear", as in `exact`.
        witness: "fixed", or "best" for the best coefficient in each imperfect lab.
        time_unit: The model's (s, ms, us, ns, ps or fs). With it, figures give rates in Hz.

    Returns:
        A dataset with `tolerance` over `imperfection`, `kept` (0.9, 0.5 and 0 of the margin) and
        `nullifier`. Rates and the delay are in the model's units, the phase in radians, and each
        `assumed:NAME` is a relative error of that parameter. A tolerance is infinite if no size
        uses up that much. It is NaN if it could not be found, and `tolerance_at_least` is then the
        largest size that is known to be safe. `tolerance_error` is its estimated
        relative error, and `xi_ideal` is ξ_corr in the perfect lab. If the model names
        imperfections, `named_size` holds them, and `cost` and `cost_together` what they add to ξ.

    Example:
        >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> found = cmm.budget(model, duration=1).tolerance.sel(kept=0.5, nullifier="N")
        >>> round(found.sel(imperfection="phase").item(), 3)
        0.142
    """
    from cmm.studies.results import run

    system_of(model)  # refuses what is not a model
    keys = {"feedforward": feedforward, "witness": witness, "time_unit": time_unit}
    return run(Budget(model=model, duration=duration, **keys))  # type: ignore[arg-type]
