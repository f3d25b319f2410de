"""The words for a dataset's settings and results, and for where its values come from."""

import json

import xarray as xr

from cmm.api.variables import variable
from cmm.calculations.points import parameter_key
from cmm.reports.plots.style import literal

WHY_UNDEFINED = "ξ is defined only for a nullifier with a known Gaussian bound, such as P + zQʳ."
# The settings that are words.
_WORDS = {
    ("dephasing", "none"): "dephasing left out",
    ("dephasing", "white"): "white frequency noise",
    ("dephasing", "static"): "static frequency noise",
    ("feedforward", "displacement"): "displacement",
    ("feedforward", "shear"): "shear",
    ("witness", "fixed"): "fixed z",
    ("witness", "best"): "best z",
}


def symbol(data: xr.Dataset, name: str) -> str:
    return literal(data[name].attrs.get("symbol", name))


def axis_label(data: xr.Dataset, name: str) -> str:
    """Such as "input squeezing (dB)".

    A setting has these words among its attributes. A result has them in the table of variables.
    """
    attributes, row = data[name].attrs, variable(name)
    words = attributes.get("on_axis") or (row.label or row.long_name if row else name)
    unit = attributes.get("units")
    if not unit and "on_axis" not in attributes and row and row.is_time:
        unit = data.attrs.get("time_unit", "the model's unit")
    return literal(f"{words} ({unit})" if unit else words)


def setting(data: xr.Dataset, name: str) -> str:
    """A scalar coordinate, such as "T₁ = 28 µs"."""
    value = data[name].item()
    if isinstance(value, str):
        return _WORDS.get((name, value), f"{name} {literal(value)}")
    return f"{symbol(data, name)} = {value:.10g} {data[name].attrs.get('units', '')}".strip()


def fixed_settings(data: xr.Dataset) -> list[str]:
    """For a figure's heading: the settings and parameters that are not swept, in words."""
    names = [str(name) for name, values in data.coords.items() if not values.ndim]
    words = [setting(data, name) for name in names if not name.startswith("other_")]
    for name in (name for name in map(str, data.data_vars) if name.startswith("best_")):
        best, unit = data[name], data[name].attrs.get("units", "")
        value = "at each point" if best.ndim else f"= {best.item():.4g} {unit}".strip()
        words.append(f"{symbol(data, name)} {value}")
    for name in ("feedforward", "witness"):  # a run has these among its attributes
        if data.attrs.get(name) in ("shear", "best"):
            words.append(_WORDS[name, data.attrs[name]])
    own = json.loads(data.attrs.get("model", "{}")).get("parameters", {})
    varied = {*data.coords, *(str(name).removeprefix("best_") for name in data.data_vars)}
    varied |= {data.attrs.get("efficiency")}
    kept = {name: x for name, x in own.items() if parameter_key(name) not in varied}
    return words + [f"{literal(name)} = {x:.10g}" for name, x in kept.items()]


def ensemble(data: xr.Dataset) -> str:
    return f"an ensemble of {data.attrs['trajectories']:,} simulated trajectories"
