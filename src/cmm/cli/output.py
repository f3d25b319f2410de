"""What a command leaves: its file, and a few lines for a person."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from cmm.runtime.files import write_netcdf, write_text

_SHOWN = 8  # names in a summary


def flat_table(data: xr.Dataset) -> pd.DataFrame:
    """A row for each trajectory and time, and a column for each variable and label."""
    rows = [name for name in ("trajectory", "time") if name in data.dims]
    columns = {}
    for name, variable in data.drop_dims("bin", errors="ignore").items():
        labelled = [dimension for dimension in variable.dims if dimension not in rows]
        for index in np.ndindex(*(variable.sizes[dimension] for dimension in labelled)):
            part = variable.isel(dict(zip(labelled, index, strict=True)))
            labels = [str(part[dimension].item()) for dimension in labelled]
            heading = f"{name}[{','.join(labels)}]" if labels else name
            columns[heading] = part.reset_coords(drop=True)
    return xr.Dataset(columns).to_dataframe(rows).reset_index()


def write(data: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        write_text(flat_table(data).to_csv(index=False), path)
    else:
        write_netcdf(data, path)


def summarise(data: xr.Dataset, path: Path) -> None:
    """Print the values at the last time, averaged over the trajectories."""
    end, shots = data.isel(time=-1), data.sizes.get("trajectory", 1)
    print(
        f"At t = {end.time.item():g}"
        + f", averaged over {shots:,} trajectories" * (shots > 1)
        + ":"
    )
    for dimension in ("observable", "nullifier"):
        names = [name for name in end if set(end[name].dims) - {"trajectory"} == {dimension}]
        for i in range(min(_SHOWN, data.sizes.get(dimension, 0))):
            values = {name: end[name].isel({dimension: i}).values.mean() for name in names}
            listed = ", ".join(f"{name} = {x:.6g}" for name, x in values.items() if not np.isnan(x))
            print(f"  {data[dimension].values[i]}: {listed}")
        if data.sizes.get(dimension, 0) > _SHOWN:
            print(f"  and {data.sizes[dimension] - _SHOWN} more")
    print(f"Wrote {path}")
