"""The table that sets our numbers beside the paper's."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import nan

import pandas as pd


@dataclass(frozen=True)
class Row:
    """One number that the paper quotes. NaN stands for a value that does not apply."""

    figure: str  # such as "3a"
    quantity: str
    paper: float
    ours: float
    low: float = nan  # of our 95 % interval
    high: float = nan
    exact: float = nan
    remark: str = ""


def comparison_table(rows: Iterable[Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows))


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
