"""The paper's quoted numbers, and whether sampling error accounts for each one's distance.

The numbers themselves are all in config/paper_quotes.yaml.
"""

from decimal import Decimal
from math import isnan, nan, sqrt
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar
from scipy.special import ndtri

from cmm.checks import Schema
from cmm.errors import InputError
from cmm.paper.comparisons import Row, Studies

_WIDTH = ndtri(0.975)  # half the width of a 95 % interval, in standard errors
SUFFIXES = ("", "_low", "_high", "_exact")
_OPPOSITE = {"_low": "_high", "_high": "_low"}


def least_grid_eta(data: xr.Dataset, suffix: str) -> float:
    """The least η of the sweep with ξ_corr < 1, or NaN. It is a grid point: it has no interval."""
    if suffix in _OPPOSITE:
        return np.nan
    return data.eta.where(data[f"xi_corr{suffix}"] < 1).to_series().min()


def _peak(curve: xr.DataArray) -> tuple[float, float]:
    """Where a curve over time is highest, between its grid points, and its value there."""
    times, top = curve.time.values, int(np.argmax(curve.values))
    spline = make_interp_spline(times, curve.values, k=7)  # for seven digits of the exact peak
    around = times[max(top - 1, 0) : top + 2][[0, -1]]
    found = minimize_scalar(lambda t: -spline(t), bounds=around, options={"xatol": 1e-8})
    return found.x, -found.fun


def peak_time(data: xr.Dataset, suffix: str) -> float:
    """The time at which ξ peaks. It has no interval, as a band around a curve does not give one."""
    return np.nan if suffix in _OPPOSITE else _peak(data[f"recovered{suffix}"])[0]


def peak_recovered(data: xr.Dataset, suffix: str) -> float:
    return _peak(data[f"recovered{suffix}"])[1]


def _lifetimes(data: xr.Dataset, suffix: str) -> tuple[float, float]:
    """The lifetimes without and with the correction, for one end of their difference's interval.

    The lower end of one is paired with the upper end of the other. That makes the interval wider
    than it needs to be, because both lifetimes come from the same trajectories.
    """
    ignored = data[f"lifetime_unc{_OPPOSITE.get(suffix, suffix)}"]
    return ignored.item(), data[f"lifetime_corr{suffix}"].item()


def extension(data: xr.Dataset, suffix: str) -> float:
    ignored, recentred = _lifetimes(data, suffix)
    return recentred - ignored


def relative_extension(data: xr.Dataset, suffix: str) -> float:
    ignored, recentred = _lifetimes(data, suffix)
    return recentred / ignored - 1


_DERIVED = {
    function.__name__: function
    for function in (least_grid_eta, peak_time, peak_recovered, extension, relative_extension)
}


def reading(data: xr.Dataset, name: str) -> np.ndarray:
    """A stored or derived number at one point: its value, its interval's ends, its exact value."""
    if name in _DERIVED:
        return np.array([_DERIVED[name](data, suffix) for suffix in SUFFIXES])
    others = (data.get(name + suffix, np.nan) for suffix in SUFFIXES[1:])
    return np.array([data[name], *others], dtype=float)


class Quote(Schema):
    """One number that the paper gives, and where to find ours."""

    figure: str
    quantity: str
    value: Annotated[str, Field(pattern=r"^(\d+(\.\d+)?(e-\d+)?|none|)$")] = ""
    """As printed; `none` where the paper says that there is none; left out where it is silent."""
    study: str
    variable: str
    at: dict[str, float | str] = {}
    scale: float = 1
    """100 for a percentage."""
    trajectories: int | None = None
    """The paper's sample size, if the number is to be judged by its sampling error."""
    note: str = ""

    def is_due(self, studies: Studies) -> bool:
        """Whether these studies can give the number. The small validation leaves some out."""
        data = studies.get(self.study)
        if data is None or "qutip_version" not in data.attrs:
            return data is not None
        return all(value in data[key].values for key, value in self.at.items())

    def row(self, data: xr.Dataset) -> Row:
        try:
            ours, low, high, exact = self.scale * reading(data.sel(self.at), self.variable)
        except KeyError:
            raise InputError(
                f"the study {self.study} has no {self.variable} at {self.at}, which the paper "
                "quotes; put that point back in paper.yaml"
            ) from None
        spread = (high - low) / (2 * _WIDTH) * sqrt(data.attrs.get("trajectories", nan))
        remark = "; ".join(filter(None, [self.verdict(exact, spread), self.note]))
        paper = nan if self.value in ("", "none") else float(self.value)
        return Row(self.figure, self.quantity, paper, ours, low, high, exact, remark)

    def verdict(self, exact: float, spread: float) -> str:
        """How the paper's number compares with the exact value, in words.

        `spread` is one trajectory's standard deviation, so n of them have the standard error
        spread/√n.
        """
        if self.value == "none":
            return "none, as in the paper" if isnan(exact) else "the paper has none"
        if isnan(exact) or not self.value:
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

    def rows(self, studies: Studies) -> list[Row]:
        return [quote.row(studies[quote.study]) for quote in self.quotes if quote.is_due(studies)]
