"""The two tables: our numbers beside the paper's, and the checks that the validation must pass."""

from collections.abc import Iterable, Mapping
from math import inf, nan
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cmm.errors import NumericalError

Studies = Mapping[str, xr.Dataset]  # results, by the names of their files


def labelled(data: xr.Dataset, long_names: Mapping[str, str]) -> xr.Dataset:
    for name in long_names.keys() & data.variables.keys():
        data[name].attrs["long_name"] = long_names[str(name)]
    return data


class Row(NamedTuple):
    """One number that the paper quotes. NaN stands for a value that does not apply."""

    figure: str  # such as "3a"
    quantity: str
    paper: float
    ours: float
    low: float = nan  # the lower end of our 95 % interval
    high: float = nan
    exact: float = nan
    remark: str = ""


def comparison_markdown(table: pd.DataFrame) -> str:
    def shown(column: str, digits: int) -> pd.Series:
        return table[column].map(lambda x: "" if pd.isna(x) else f"{x:.{digits}g}")

    interval = (" [" + shown("low", 4) + ", " + shown("high", 4) + "]").where(table.low.notna(), "")
    columns = {
        "Figure": table.figure,
        "Quantity": table.quantity,
        "Paper": shown("paper", 6),
        "Ours [95 % interval]": shown("ours", 4) + interval,
        "Exact": shown("exact", 7),
        "Remark": table.remark.fillna(""),
    }
    return pd.DataFrame(columns).to_markdown(index=False, disable_numparse=True) + "\n"


class Check(NamedTuple):
    """A value and its limit. One with no limit is only reported."""

    check: str
    value: float
    least: float = -inf
    most: float = inf


def check_table(checks: Iterable[Check]) -> pd.DataFrame:
    """Every check, and whether it passed. A NaN fails."""
    table = pd.DataFrame(list(checks))
    return table.assign(passed=table.value.between(table.least, table.most))


def _limited(table: pd.DataFrame) -> pd.Series:
    return np.isfinite(table.least) | np.isfinite(table.most)


def check_markdown(table: pd.DataFrame) -> str:
    limits = [f"≥ {a:g}" if b == inf else f"≤ {b:g}" for a, b in table[["least", "most"]].values]
    columns = {
        "Check": table.check,
        "Value": table.value.map("{:.3g}".format),
        "Must be": np.where(_limited(table), limits, ""),
        "Result": np.select([~table.passed, _limited(table)], ["FAILED", "passed"], "reported"),
    }
    return pd.DataFrame(columns).to_markdown(index=False, disable_numparse=True) + "\n"


def verdict(table: pd.DataFrame) -> str:
    """A line that says all is well, or an error that lists what is not."""
    failed, count = table[~table.passed], _limited(table).sum()
    if len(failed):
        raise NumericalError(
            f"{len(failed)} of {count} checks against QuTiP failed:\n{check_markdown(failed)}"
        )
    return f"All {count} checks against QuTiP passed.\n"
