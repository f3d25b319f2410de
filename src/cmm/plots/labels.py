"""The words for a dataset's settings, and for where its values come from."""

import json

import xarray as xr

from cmm.plots.style import literal

# Each setting's symbol, and what it is.
_SETTINGS = {
    "degree": ("degree", ""),
    "z": ("z", "nullifier coefficient"),
    "z0": ("z₀", "nullifier coefficient"),
    "squeezing_db": ("squeezing", "input"),
    "kappa_t": ("κT", "loss"),
    "n_th": ("n_th", "bath occupation"),
    "n_input": ("n_input", "input occupation"),
    "eta": ("η", "homodyne efficiency"),
    "t1_us": ("T₁", ""),
    "t2_star_us": ("T₂*", ""),
    "time": ("t", "storage time"),
}
_NOISES = {
    "none": "dephasing left out",
    "white": "white frequency noise",
    "static": "static frequency noise",
}


def _words(data: xr.Dataset, name: str) -> tuple[str, str]:
    # A user's parameter may be called z or eta and mean something else.
    known = {} if "model" in data.attrs else _SETTINGS
    return known.get(name, (literal(name), ""))


def symbol(data: xr.Dataset, name: str) -> str:
    return _words(data, name)[0]


def axis_label(data: xr.Dataset, name: str) -> str:
    """Such as "input squeezing (dB)"."""
    short, meaning = _words(data, name)
    unit = "the model's time unit" if name == "duration" else data[name].attrs.get("units")
    return f"{meaning} {short}".strip() + (f" ({unit})" if unit else "")


def setting(data: xr.Dataset, name: str) -> str:
    """A scalar coordinate, such as "T₁ = 28 µs"."""
    value = data[name].item()
    if isinstance(value, str):
        return _NOISES[value] if name == "dephasing" else f"{name} {literal(value)}"
    return f"{symbol(data, name)} = {value:.10g} {data[name].attrs.get('units', '')}".strip()


def fixed_settings(data: xr.Dataset) -> list[str]:
    """The scalar coordinates, and the parameters that a user's model keeps as they are."""
    names = [str(name) for name, values in data.coords.items() if not values.ndim]
    own = json.loads(data.attrs.get("model", "{}")).get("parameters", {})
    return [setting(data, name) for name in names if name != "other_nullifier"] + [
        f"{literal(name)} = {value:.10g}"
        for name, value in own.items()
        if name not in data.coords and name != data.attrs.get("efficiency")
    ]


def ensemble(data: xr.Dataset) -> str:
    return f"an ensemble of {data.attrs['trajectories']:,} simulated trajectories"
