"""What all tables share: headings, cells, and the settings that lead each row."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from cmm.calculations.points import named, plain_name


def plain(text: object) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"[\\`*\[\]<>|&$~]", r"\\\g<0>", str(text))


def heading_of(array: xr.DataArray) -> str:
    unit = array.attrs.get("units")
    return plain(array.attrs.get("symbol", array.name)) + (f" ({unit})" if unit else "")


def cell(value: float | str) -> str:
    return plain(value) if isinstance(value, str) else f"{value:g}"


def markdown(columns: Mapping[str, Sequence[str]]) -> str:
    return pd.DataFrame(columns).to_markdown(index=False, disable_numparse=True)


def number_cells(table: pd.DataFrame, template: str, *columns: str) -> list[str]:
    """Each row's values in these columns, put into a template. NaN shows as a dash."""
    cells = (template.format(*row) for row in table.reindex(columns=columns).to_numpy())
    return [re.sub(r"nan( %| \[nan, nan\])?", "–", text).replace("inf", "∞") for text in cells]


def flat_table(
    columns: Mapping[str, xr.DataArray], settings: Sequence[str], dims: Sequence[str]
) -> pd.DataFrame:
    """One row for each place along the dimensions, led by its settings."""
    data = xr.Dataset(columns)
    row = "(row)"  # so that a result with no dimension has one too
    frame = data.expand_dims(row).to_dataframe([row, *dims]).reset_index()
    return frame[[*settings, *columns]]


def best_names(data: xr.Dataset) -> list[str]:
    return [name for name in map(str, data) if name.startswith("best_")]


def settings_of(array: xr.DataArray) -> list[str]:
    """The settings that lead a row, with the case first."""
    return sorted(map(str, array.coords), key=lambda name: name != "case")


def is_by_case(data: xr.Dataset | xr.DataArray) -> bool:
    """Whether each case has its own noise, so that noises cannot stand side by side."""
    return "dephasing" in data.coords and data["dephasing"].dims == ("case",)


def fixed_settings(data: xr.Dataset, names: Sequence[str]) -> str:
    """A sentence that lists the settings which all rows share."""
    listed = ", ".join(f"{plain(plain_name(name))} = {cell(data[name].item())}" for name in names)
    return f" Settings: {listed}." if names else ""


def lowest_point(data: xr.Dataset, ranks: xr.DataArray) -> tuple[xr.Dataset, str]:
    """The point with the lowest rank, and its settings in words."""
    index = np.unravel_index(ranks.fillna(np.inf).values.argmin(), ranks.shape)
    point = data.isel(dict(zip(ranks.dims, index, strict=True)))
    place = {str(dim): point[dim].item() for dim in ranks.dims if ranks.sizes[dim] > 1}
    place |= {name: float(f"{point[name].item():.4g}") for name in best_names(data)}
    return point, f" at {named(place)}" if place else ""
