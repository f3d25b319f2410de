"""When an axis is logarithmic, and how its numbers are written."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, NullFormatter
from numpy.typing import ArrayLike

_WIDE = 12  # the ratio of largest to least beyond which a linear scale hides the small values
HIGHEST_XI = 5.0  # a panel that has ξ < 1 ends here, since more says nothing of the witness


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


def limit_xi(axes: Axes, values: np.ndarray) -> None:
    """Set the axis of ξ so that what lies below 1 can be read, however high the rest runs."""
    if values.min() < 1 and values.max() > HIGHEST_XI:
        axes.set_ylim(0.9 * values.min(), HIGHEST_XI)
    if is_wide(values) or (values.max() > HIGHEST_XI and 0 < values.min() < 1):
        axes.set_yscale("log")
        plain_numbers(axes.yaxis)


def plain_numbers(axis: Axis) -> None:
    """Label a logarithmic axis 0.5, 1, 2 and not in powers of ten."""
    if axis.get_scale() == "log":
        low, high = axis.get_view_interval()
        if high < 300 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:,.9g}")
        axis.set_minor_formatter(NullFormatter())
