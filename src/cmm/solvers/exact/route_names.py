"""The names of the exact solver's routes, and the reasons why they may give no value."""

from enum import IntEnum


class Route(IntEnum):
    """The ways to an exact value. Results store these numbers, in their variable `route`."""

    IDEAL_MOMENTS = 0  # the moment equations of a lab with no imperfection
    LAB_MOMENTS = 1  # those of the lab and the filter together, where they close
    QUADRATURE = 2  # the same, averaged over a spread in detuning
    CLOSED_FORM = 3  # formulas for one stored mode under frequency noise
    SERIES = 4  # a Taylor series in the imperfections
    NUMBER_BASIS = 5  # density matrices of one mode, where the series fails
    RUNAWAY_TAIL = 6  # the same, where ever higher photon numbers rule the variance, so it is NaN


# Why a value is withheld. Each completes the words "NaN, as".
RUNAWAY = (
    "the variance is ruled by a runaway tail: very rare, very high photon numbers, whose share "
    "does not fall as the cutoff rises. Weaken the imperfections, the gate or the squeezing"
)
TOO_STRONG = (
    "the series_error is past 0.01: the imperfections are too strong for the series, and the model "
    "is too large for the number basis, which takes one mode. Weaken them, or shorten the run"
)
