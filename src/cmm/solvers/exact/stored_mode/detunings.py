"""Quadrature over a Gaussian detuning δ, in terms of the angle x = δt that it accumulates.

A moment of order n holds no frequency above n in x. The trapezoid rule's only error is aliasing,
so a spacing chosen from n and the width σt makes it exact to rounding.

That takes a number of nodes proportional to σt. But the moment is also Σₖ Rₖ(x) exp(ikx), for
|k| ≤ n, where the Rₖ are rational with poles only on the imaginary axis. Away from x = 0, the
terms with k ≠ 0 integrate to nothing. So a wide distribution is split by a smooth window. Inside,
the trapezoid rule stays. Outside, the phase exp(ix) is averaged on its own, and the smooth R₀ that
remains is summed over log |x|. The cost then grows as log σt.
"""

from functools import lru_cache
from math import ceil, log, pi, sqrt
from typing import NamedTuple

import numpy as np

WIDE = 80.0  # above this σt, splitting the distribution takes fewer nodes
EDGE = 11.0  # the width of the window's edge; it leaks exp(−EDGE²/4) = 1e-13 of exp(ix)
WINDOW = 6 * EDGE  # the x of that edge, far enough out that the window is flat at the poles
LOG_SPACING = 0.07  # of the nodes in log |x|, which resolves the edge to 1e-12


class Nodes(NamedTuple):
    """E[f] = Σ weight·f(angle, phase), where exp(i·phase) stands for exp(ix). Each is (nodes,)."""

    angle: np.ndarray
    phase: np.ndarray
    weight: np.ndarray


def gaussian_nodes(width: float, order: int) -> Nodes:
    """Nodes for x ~ N(0, width²) that integrate moments up to this order. None lies at x = 0."""
    # How many standard deviations the nodes cover. At a small width a moment grows as x^order, so
    # higher orders take more of their weight from the tails.
    reach = 8 + sqrt(order)

    def density(x: np.ndarray) -> np.ndarray:
        return np.exp(-((x / width) ** 2) / 2) / (sqrt(2 * pi) * width)

    if width < WIDE:
        x, spacing = _trapezoid(reach * width, bandwidth=order + reach / width)
        return Nodes(x, x, spacing * density(x))

    from scipy.special import erfc

    x, spacing = _trapezoid(2 * WINDOW, bandwidth=order + 1 + reach / width)
    inside = Nodes(x, x, spacing * density(x) * erfc((np.abs(x) - WINDOW) / EDGE) / 2)

    far = np.exp(np.arange(log(EDGE), log(reach * width), LOG_SPACING))
    phases = 2 * pi * np.arange(order + 1) / (order + 1)
    x, phase = (grid.ravel() for grid in np.meshgrid(np.append(-far, far), phases))
    share = LOG_SPACING * np.abs(x) / len(phases)
    outside = Nodes(x, phase, share * density(x) * erfc((WINDOW - np.abs(x)) / EDGE) / 2)
    return Nodes(*map(np.concatenate, zip(inside, outside, strict=True)))


def _trapezoid(end: float, bandwidth: float) -> tuple[np.ndarray, float]:
    """Nodes over (−end, end), and their spacing, that alias no frequency below the bandwidth."""
    spacing = 2 * pi / bandwidth
    count = ceil(end / spacing)
    return spacing * (np.arange(-count, count) + 0.5), spacing


def node_rules(width: np.ndarray, growth: np.ndarray, order: int) -> np.ndarray:
    """The arguments (..., 2) of `even_nodes` for moments of this order, at any σt up to `width`.

    An unstable state stretches by up to exp(growth·√|δ/σ|). Its moments then take their weight
    from further out, around the peak of that factor to the order, times the Gaussian.
    """
    turns, reach = order * width, np.ceil(6 + sqrt(order) + (order * growth / 2) ** (2 / 3))
    counts = np.where(turns < 4, 6 + 4.5 * turns, reach * (turns + reach) / pi)
    return np.stack([2 * np.ceil(counts / 2), reach], axis=-1)


@lru_cache(maxsize=256)
def even_nodes(count: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes for δ/σ, and their weights. Unlike `gaussian_nodes`, they are the same at all times.

    Up to 24 are those of Gauss and Hermite. More are evenly spaced within ±reach.
    """
    if count <= 24:
        x, weight = np.polynomial.hermite_e.hermegauss(count)
    else:
        x = reach * (2 * np.arange(count) + 1 - count) / count
        weight = np.exp(-x * x / 2)
    return x, weight / weight.sum()
