"""The lines of one mode at any degree, on a grid that moves with the state.

The grid is even in x, the distance of Q from its mean path in its standard deviations. Given the
record, x is a standard normal at every time, so the same grid fits the state throughout. From one
node in time to the next, x′ = r·x + noise of the variance 1 − r²: that is what the detector missed.
At each node, a kick multiplies every line by a phase.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from cmm.model.polynomial import Polynomial, gaussian_moments
from cmm.solvers.states.lines import (
    Frame,
    Lines,
    States,
    Unresolved,
    interpolated,
    span_with,
    wave,
)
from cmm.solvers.states.steps import Momentum

_FIRST_SPACING = 0.09  # of the grid at level 0, in standard deviations
_FINER = 1.6  # from one level to the next
_MOST_ENTRIES = 1 << 26  # of the matrices of all steps together


class MovingGrid:
    """The grid, and the matrix of each step on it. All records share them."""

    def __init__(
        self, correlations: np.ndarray, variances: np.ndarray, photons: int, level: int
    ) -> None:
        self.correlations = correlations
        self.spacing = _FIRST_SPACING / _FINER**level / (1 + photons / 4) ** 0.5
        half = int((span_with(photons) + 0.5) / self.spacing)
        self.x = np.arange(-half, half + 1) * self.spacing
        if len(correlations) * len(self.x) ** 2 > _MOST_ENTRIES:
            raise Unresolved(
                f"it needs a moving grid of more than {half:,} points over "
                f"{len(correlations):,} steps, which is past the limit on their product"
            )
        # A step takes a function's Fourier transform F(k) to F(r·k)·exp(−variance·k²/2).
        k = 2 * np.pi * fft.rfftfreq(len(self.x), self.spacing)[:, None]
        self.matrices = [
            fft.irfft(wave(k * (self.x[0] - r * self.x), -v / 2 * k * k), len(self.x), axis=0)
            for r, v in zip(correlations, variances, strict=True)
        ]


class GridStates(States):
    """The states of some shots, from the phases of their kicks.

    `phases` is (shot, node, power of x, order): its order n multiplies s^(2n + 1). `centres` and
    `widths` are the mean (end, shot) and the standard deviation (end,) of Q at the two ends.
    """

    def __init__(
        self,
        grid: MovingGrid,
        phases: np.ndarray,
        centres: np.ndarray,
        widths: Sequence[float],
        momentum: Momentum,
    ) -> None:
        self._grid, self._momentum, self._widths = grid, momentum, widths
        self._origins = centres[0, :, None] + widths[0] * grid.x
        # The parts that do not depend on x may be huge. They need no grid, and are applied last.
        self._phases, self._constant = phases.copy(), phases[:, :, 0].sum(axis=1)
        self._phases[:, :, 0] = 0.0
        self._mean_phase = _mean_at_the_end(self._phases, grid.correlations)
        ridge = self._mean_phase[..., 0].T.copy()
        ridge[0] += self._constant[:, 0]
        self.frame = Frame.about_a_gaussian(
            centres[1], widths[1], ridge, momentum.blur, momentum.photons
        )
        self._weight = self._initial(np.zeros(1)).real.sum(axis=1, keepdims=True) * grid.spacing

    def _initial(self, s: np.ndarray) -> np.ndarray:
        """The lines at t = 0, before any kick: (shot, point, line)."""
        x = self._grid.x
        values = np.broadcast_to(np.exp(-x * x / 2)[:, None], (len(self), len(x), len(s)))
        for origin in self._momentum.origins:
            coefficients = origin.polynomial(s)
            values = values * (_powers(self._origins, len(coefficients)) @ coefficients)
        return values * np.exp(-self._momentum.blur / 2 * s * s)

    def lines(self, s: np.ndarray) -> Lines:
        grid, (_, _, powers, orders) = self._grid, self._phases.shape
        x, odd = _powers(grid.x, powers), s ** np.arange(1, 2 * orders, 2)[:, None]
        values = (self._initial(s) / self._weight + 1e-18).astype(np.complex64, order="C")
        for node, phases in enumerate(self._phases.swapaxes(0, 1)):
            if node:
                values = (grid.matrices[node - 1] @ values.view(np.float32)).view(np.complex64)
            if node == len(grid.matrices):
                # Without its mean phase a line is smooth, and can be interpolated.
                phases = phases - self._mean_phase
            if phases.any():
                values *= wave(x @ phases @ odd)
        values /= self._widths[1]

        def at(q: np.ndarray, about: np.ndarray) -> np.ndarray:
            own = ((q - self.frame.centre[:, None]) / self._widths[1]).clip(-1e3, 1e3)
            phase = _powers(own, powers) @ self._mean_phase + self._constant[:, None]
            phase[..., 0] -= about
            return interpolated(values, (own - grid.x[0]) / grid.spacing) * wave(phase @ odd)

        return at


def _powers(x: np.ndarray, count: int) -> np.ndarray:
    return np.vander(x.ravel(), count, increasing=True).reshape(*x.shape, count)


def _mean_at_the_end(phases: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The mean of the whole phase over the paths that end at x: (shot, power of x, order)."""
    to_the_end = np.append(np.cumprod(correlations[::-1])[::-1], 1.0)
    moment = gaussian_moments([Polynomial.variable(0) * to_the_end], [[1 - to_the_end**2]])
    total = np.zeros_like(phases[:, 0])
    for power in range(1, phases.shape[2]):
        for monomial, weights in moment((0,) * power):
            total[:, len(monomial)] += weights @ phases[:, :, power]
    return total
