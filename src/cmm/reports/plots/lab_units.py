"""A budget as a lab reads it: one for each point, most urgent first, in the lab's units."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from cmm.calculations.points import plain_name
from cmm.records.names import conversion

_OWN = ("imperfection", "kept")


@dataclass(frozen=True)
class LabUnit:
    """An imperfection's unit in the lab, and the factor that converts to it from the model's."""

    name: str
    factor: float
    time_unit: str = ""  # if given, a rate is also shown as the time 1/rate, in this unit

    @classmethod
    def of(cls, imperfection: str, data: xr.Dataset) -> "LabUnit":
        unit = data.attrs.get("time_unit")
        if imperfection == "phase":
            return cls("°", 180 / np.pi)
        if imperfection.startswith("assumed:"):
            return cls("%", 100)
        if imperfection == "delay":
            return cls(unit or "time units", 1)
        as_time = (unit or "time units") if imperfection == "dephasing" else ""
        if unit:
            return cls("Hz", conversion("s", unit) / (2 * np.pi), as_time)
        return cls("per time unit", 1, as_time)

    def text(self, size: float, error: float = 0.0, at_least: float = np.nan) -> str:
        """A size in words. An unknown one shows the bound that is known, if there is one."""
        if np.isnan(size):
            return f"at least {self.text(at_least)}" if at_least > 0 else "unknown"
        if np.isinf(size):
            return "any"
        words = _rounded(size * self.factor) + ("°" if self.name == "°" else f" {self.name}")
        if self.time_unit and size:
            words += f" (Tφ = {_rounded(1 / size)} {self.time_unit})"
        return f"about {words}" if error > 0.03 else words


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def safe_sizes(data: xr.Dataset) -> xr.DataArray:
    """The bounds on unknown tolerances. A result of an earlier version has none."""
    return data.get("tolerance_at_least", data.tolerance * np.nan)


def tolerance_texts(data: xr.Dataset) -> list[str]:
    """Each imperfection's tolerance in words, for one budget and one part of the margin."""
    units = [LabUnit.of(name, data) for name in data.imperfection.values]
    sizes = data.tolerance.values, data.tolerance_error.values, safe_sizes(data).values
    return list(map(LabUnit.text, units, *sizes))


def budgets_in(data: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each point's and nullifier's own budget, with words that tell it from the others."""
    sizes = {dim: n for dim, n in data.tolerance.sizes.items() if dim not in _OWN}
    for index in np.ndindex(*sizes.values()):
        own = data.isel(dict(zip(sizes, index, strict=True)))
        values = {plain_name(dim): own[dim].item() for dim, n in sizes.items() if n > 1}
        words = (f"{k} = {x if isinstance(x, str) else f'{x:g}'}" for k, x in values.items())
        yield ", ".join(words), own


def plain_sizes(sizes: xr.DataArray, duration: float) -> xr.DataArray:
    """Sizes as pure numbers that can be compared: rate·T, radians, delay/T, or relative."""
    powers = [
        -1 if name == "delay" else 0 if name == "phase" or ":" in name else 1
        for name in sizes.imperfection.values
    ]
    return abs(sizes) * xr.DataArray(float(duration) ** np.array(powers), dims="imperfection")


def by_urgency(own: xr.Dataset) -> xr.Dataset:
    """The costliest of those that the model names come first, and then the tightest."""
    sizes = own.tolerance.fillna(safe_sizes(own))
    tightness = plain_sizes(sizes, own.duration.item()).min("kept").fillna(np.inf)
    cost = (
        own.cost.fillna(np.where(own.named_size.notnull(), np.inf, -np.inf))
        if "cost" in own
        else 0 * tightness.clip(0, 1)
    )
    return own.isel(imperfection=np.lexsort((tightness.values, -cost.values)))
