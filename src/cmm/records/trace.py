"""One file's samples as it stores them, before the step is settled or anything is calibrated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Times:
    """The bins' start times, or a counter of the bins. `place` names one for a message."""

    values: Floats
    unit: str | None
    place: Callable[[int], str]
    is_counter: bool = False


@dataclass(frozen=True)
class StatedStep:
    """A step that a preamble or an attribute states."""

    value: float
    unit: str | None
    place: str


@dataclass(frozen=True)
class Trace:
    """Finite `values` of shape (trajectory, bin, mode), and what the file says about them."""

    values: Floats
    taken_from: str
    times: Times | None = None
    stated_step: StatedStep | None = None
    modes: tuple[int, ...] | None = None
    value_unit: str | None = None
    simulated: bool = False


def first_unusable(values: Floats) -> tuple[int, ...] | None:
    """The index of the first NaN, infinity or overload marker, if there is one."""
    # Instruments write ±9.9e37 for an overload, and NetCDF 9.97e36 for a value never written.
    usable = (values < 9e36) & (values > -9e36)
    if usable.all():
        return None
    return tuple(int(i) for i in np.unravel_index(np.argmin(usable), values.shape))
