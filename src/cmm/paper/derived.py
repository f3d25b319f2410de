"""Numbers that the paper reads off its curves, each with the usual suffixes where they apply."""

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline
from scipy.optimize import minimize_scalar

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
    """A band around the curve says nothing of where its peak is, so there is no interval."""
    return np.nan if suffix in _OPPOSITE else _peak(data[f"recovered{suffix}"])[0]


def peak_recovered(data: xr.Dataset, suffix: str) -> float:
    return _peak(data[f"recovered{suffix}"])[1]


def _lifetimes(data: xr.Dataset, suffix: str) -> tuple[float, float]:
    """Opposite ends of the two intervals. That errs wide, as both lifetimes share their noise."""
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
