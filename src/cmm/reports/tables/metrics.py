"""A study's metrics in words: their table, and the best value of one."""

import pandas as pd
import xarray as xr

from cmm.calculations.metrics import METRICS
from cmm.reports.tables.cases import point_page, point_table
from cmm.reports.tables.formatting import lowest_point


def metric_table(data: xr.Dataset) -> pd.DataFrame:
    """One row for each point, and in a projection for each time."""
    return point_table(data, (*METRICS, "state_error", "best_"))


def metric_page(title: str, data: xr.Dataset) -> str:
    return point_page(f"Metrics of `{title}`", metric_table(data), data)


def metric_headline(data: xr.Dataset) -> list[str]:
    """The best corrected value of the goal, or else of the first metric, at the last time."""
    data = data.isel(time=-1, missing_dims="ignore")
    for name in [data.attrs.get("goal"), *data.attrs.get("metrics", "").split()]:
        if name in METRICS:
            corr = data[f"{name}_corr_exact"].fillna(data.get(f"{name}_corr", float("nan")))
            if not corr.count():
                continue
            data, is_cost = data.assign(corr=corr), METRICS[name].is_cost
            point, where = lowest_point(data, corr if is_cost else -corr)
            best, ignored = (_rounded(point[x].item()) for x in ("corr", f"{name}_unc_exact"))
            most = "" if corr.size == 1 else "fewest " if is_cost else "greatest "
            when = " at the end" if "time" in data else ""
            return [f"{most}{name}{when} = {best} ({ignored} with the record ignored){where}"]
    return []


def _rounded(value: float) -> str:
    """Four digits, with no exponent for a large number: 10,900 and 0.06721."""
    return f"{float(f'{value:.4g}'):,.12g}"
