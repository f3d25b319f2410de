"""The names of the exact solver's routes."""

from enum import IntEnum


class Route(IntEnum):
    """The ways to an exact value. Results store these numbers, in their variable `route`."""

    IDEAL_MOMENTS = 0  # the moment equations of a lab with no imperfection
    LAB_MOMENTS = 1  # those of the lab and the filter together, where they close
    QUADRATURE = 2  # the same, averaged over a spread in detuning
    CLOSED_FORM = 3  # formulas for one stored mode under frequency noise
    SERIES = 4  # a Taylor series in the imperfections
