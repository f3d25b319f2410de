"""The paper's quoted numbers, and whether sampling error accounts for each one's distance."""

from collections.abc import Mapping
from decimal import Decimal
from math import isnan, nan, sqrt
from typing import Annotated

import xarray as xr
from pydantic import Field
from scipy.special import ndtri

from cmm.checks.schema import Schema
from cmm.errors import InputError
from cmm.paper.comparison import Row
from cmm.paper.derived import reading
from cmm.solvers.bootstrap import LEVEL

_WIDTH = ndtri((1 + LEVEL) / 2)  # of half an interval, in standard errors


class Quote(Schema):
    """One number of the paper's, and the place of ours."""

    figure: str
    quantity: str
    value: Annotated[str, Field(pattern=r"^\d+(\.\d+)?$")] | None
    """As printed; empty where the paper says that there is none."""
    study: str
    variable: str
    at: dict[str, float | str]
    scale: float = 1
    """100 for a percentage."""
    trajectories: int | None = None
    """The paper's sample size, if the number is to be judged by its sampling error."""
    note: str = ""

    def row(self, data: xr.Dataset) -> Row:
        try:
            ours, low, high, exact = self.scale * reading(data.sel(self.at), self.variable)
        except KeyError:
            raise InputError(
                f"the study {self.study} has no {self.variable} at {self.at}, which the paper "
                "quotes; put that point back in paper.yaml"
            ) from None
        spread = (high - low) / (2 * _WIDTH) * sqrt(data.attrs["trajectories"])
        remark = "; ".join(filter(None, [self.verdict(exact, spread), self.note]))
        paper = float(self.value or nan)
        return Row(self.figure, self.quantity, paper, ours, low, high, exact, remark)

    def verdict(self, exact: float, spread: float) -> str:
        """The paper against the exact value. n trajectories have the standard error spread/√n."""
        if self.value is None:
            return "none, as in the paper" if isnan(exact) else "the paper has none"
        if isnan(exact):
            return ""
        distance = float(self.value) - exact
        rounding = 10.0 ** int(Decimal(self.value).as_tuple().exponent) / 2
        unexplained = abs(distance) - rounding
        if self.trajectories is None:
            return "matches the exact value" if unexplained <= 0 else "not the exact value"
        error = spread / sqrt(self.trajectories)
        text = f"{distance / error:+.1f} s.e."
        if unexplained > _WIDTH * error:
            return f"{text}: outside sampling error"
        return text if abs(distance) <= _WIDTH * error else f"{text}: within rounding"


class Quotes(Schema):
    """The contents of config/paper_quotes.yaml."""

    quotes: tuple[Quote, ...]

    def rows(self, studies: Mapping[str, xr.Dataset]) -> list[Row]:
        return [quote.row(studies[quote.study]) for quote in self.quotes]
