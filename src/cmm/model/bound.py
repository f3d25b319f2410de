"""The least variance of P + zQʳ that a Gaussian state can have."""

import math

import numpy as np
from numpy.typing import ArrayLike


def double_factorial(n: int) -> int:
    return math.prod(range(n, 0, -2))


def bound(r: int, z: ArrayLike) -> np.ndarray:
    """B_r(z) = (1 + 1/r)/(4v), where v = (4rC_r z²)^(−1/(r+1)) is the best variance of Q.

    C_r vʳ is the variance of Qʳ that a linear function of Q cannot predict.
    """
    predicted = double_factorial(r if r % 2 else r - 1) ** 2
    residual = float(double_factorial(2 * r - 1) - predicted)
    return (1 + 1 / r) / 4 * (4 * r * residual) ** (1 / (r + 1)) * np.abs(z) ** (2 / (r + 1))
