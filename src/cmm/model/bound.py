"""The least variance of P + zQʳ that a Gaussian state can have."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from cmm.checks.schema import at, number
from cmm.errors import InputError

MAX_POWER = 100


def double_factorial(n: int) -> int:
    return math.prod(range(n, 0, -2))


def bound(r: int, z: ArrayLike) -> np.ndarray:
    """B_r(z) = (1 + 1/r)/(4v), where v = (4rC_r z²)^(−1/(r+1)) is the best variance of Q.

    C_r vʳ is the variance of Qʳ that a linear function of Q cannot predict.
    """
    predicted = double_factorial(r if r % 2 else r - 1) ** 2
    residual = float(double_factorial(2 * r - 1) - predicted)
    return (1 + 1 / r) / 4 * (4 * r * residual) ** (1 / (r + 1)) * np.abs(z) ** (2 / (r + 1))


def gaussian_bound(r: int, z: float) -> float:
    """The least variance of P + zQʳ over all Gaussian states: the denominator of ξ.

    >>> round(cmm.gaussian_bound(r=2, z=1.0), 7)
    0.9449408
    """
    if not isinstance(r, Integral) or not 2 <= r <= MAX_POWER:
        raise InputError(f"r must be a whole number from 2 to {MAX_POWER}, not {r!r}")
    with at("z"):
        if number(z) == 0:
            raise InputError("must not be zero")
    return float(bound(int(r), z))
