"""A command's output: the file that it writes, and the summary that it prints."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cmm.api.variables import variable
from cmm.runtime.files import is_signed, write_netcdf, write_text
from cmm.runtime.progress import doing

_SHOWN = 8  # a summary lists at most this many nullifiers, observables or parameters
_NETCDF = b"\x89HDF"
# The tables of state, certify and shots may have no label in brackets, but have one of these.
_ONLY_OURS = ("state_error", "xi_unc_error", "shots_corr")


def _heading(name: str, labels: Sequence[str]) -> str:
    """A column's heading, such as covariance[a,b]. A label that could be misread is quoted."""
    if len(labels) > 1:
        labels = ['"' + x.replace('"', '""') + '"' if {",", '"'} & set(x) else x for x in labels]
    return f"{name}[{','.join(labels)}]" if labels else name


def flat_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each trajectory and time, and a column for each variable and label.

    A result that has neither has a row for each label of its first dimension.
    """
    data = data.drop_dims("bin", errors="ignore")
    rows = [name for name in ("trajectory", "time") if name in data.dims]
    rows = rows or [str(next(x.dims[0] for x in data.values() if x.dims))]
    columns = {}
    for name, values in data.items():
        labelled = [dimension for dimension in values.dims if dimension not in rows]
        for index in np.ndindex(*(values.sizes[dimension] for dimension in labelled)):
            part = values.isel(dict(zip(labelled, index, strict=True)))
            labels = [str(part[dimension].item()) for dimension in labelled]
            columns[_heading(str(name), labels)] = part.reset_coords(drop=True)
    return xr.Dataset(columns).to_dataframe(rows).reset_index()


def write(data: xr.Dataset, path: Path) -> None:
    with doing(f"writing {path}"):
        if path.suffix.lower() == ".csv":
            write_text(flat_table(data).to_csv(index=False), path)
        else:
            write_netcdf(data, path)


def write_and_print(data: xr.Dataset, path: Path | None, lines: Sequence[str]) -> None:
    """For a command whose file is optional: write it if there is one, and print the lines."""
    if path:
        write(data, path)
    print(*lines, *([f"Wrote {path}"] if path else []), sep="\n")


def made_by_cmm(path: Path) -> bool:
    """Whether a file is a command's earlier output, and so may be replaced. In doubt, say no."""
    try:
        with path.open("rb") as file:
            first_line = file.readline(1 << 24)
        if first_line.startswith(_NETCDF):
            with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as data:
                return "cmm_version" in data.attrs and all(variable(str(x)) for x in data)
        return is_signed(path) or _heads_a_flat_table(first_line.decode())
    except (OSError, ValueError, RuntimeError, csv.Error):
        return False


def _heads_a_flat_table(line: str) -> bool:
    """Whether this first line of a CSV file has the headings that `flat_table` writes."""
    headings = next(csv.reader([line]), [])
    names = {heading.partition("[")[0] for heading in headings}
    labelled = any(heading.endswith("]") or heading in _ONLY_OURS for heading in headings)
    # A measured record may have the headings time[us] and current[0], which look like ours. Our
    # tables never hold a current, so that heading marks the file as the user's.
    # Nor is a file ours if it holds only what a lab measures, such as angle[rad] and outcome[V].
    results = names - {"time", "trajectory", "shot", "angle", "outcome", "x", "q", "p", "photons"}
    return labelled and bool(results) and "current" not in names and all(map(variable, names))


def _listed(values: xr.Dataset, names: Sequence[str]) -> str:
    means = {name: values[name].values.mean() for name in names}
    return ", ".join(f"{name} = {x:.6g}" for name, x in means.items() if not np.isnan(x))


def summarise(data: xr.Dataset, path: Path) -> None:
    """Print the values at the last time, averaged over the trajectories, and why any is missing."""
    end, shots = data.isel(time=-1, missing_dims="ignore"), data.sizes.get("trajectory", 1)
    if "time" in data.dims:
        averaged = f", averaged over {shots:,} trajectories" if shots > 1 else ""
        print(f"At t = {end.time.item():g}{averaged}:")

    def along(*dimensions: str) -> list[str]:
        return [str(x) for x in end if set(end[x].dims) - {"trajectory"} == set(dimensions)]

    for dimension in ("observable", "nullifier", "parameter"):
        count = data.sizes.get(dimension, 0) if along(dimension) else 0
        for i in range(min(_SHOWN, count)):
            listed = _listed(end.isel({dimension: i}), along(dimension))
            print(f"  {data[dimension].values[i]}: {listed or 'no value'}")
        if count > _SHOWN:
            print(f"  and {count - _SHOWN} more")
    if joint := _listed(end, [name for name in along() if name.startswith("xi_joint")]):
        print(f"  together: {joint}")
    if "shear" in end and end.sizes["mode"] == 1:
        print(f"  {_listed(end, ['shear'])}")
    notes = (x.attrs.get("comment") for x in end.values() if x.isnull().any())
    for note in dict.fromkeys(filter(None, notes)):
        print(note)
    if "log_likelihood" in data and "nullifier_variance" in data:
        print(
            "The variance is the model's prediction, and certifies nothing: a record cannot show "
            "whether the gate acted. `cmm certify` measures it."
        )
    print(f"Wrote {path}")
