"""When an axis is logarithmic, and how its numbers are written."""

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

_WIDE = 12  # the ratio of largest to least beyond which a linear scale hides the small values


def finite(*arrays: ArrayLike) -> np.ndarray:
    values = np.concatenate([np.ravel(array) for array in arrays])
    return values[np.isfinite(values)]


def is_wide(values: np.ndarray) -> bool:
    """Whether results call for a logarithmic scale."""
    return bool(values.size and 0 < _WIDE * values.min() < values.max())


def setting_scale(values: np.ndarray) -> str:
    """The scale on which a setting's increasing values are the more evenly spread."""
    if len(values) < 3 or not is_wide(values):
        return "linear"
    linear, log = (np.diff(x).max() / np.ptp(x) for x in (values, np.log(values)))
    return "log" if log < linear else "linear"


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis 0.5, 1, 2 and not in powers of ten."""
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
