"""The lines of one mode at any degree, on a grid that moves with the state.

The grid is even in x, the distance of Q from its mean path in its standard deviations. Given the
record, x is a standard normal at every time, so the same grid fits the state throughout. From one
node in time to the next, x′ = r·x + noise of the variance 1 − r²: that is what the detector missed.
At each node, a kick multiplies every line by a phase.

A tilt of the state gives each line a factor exp(iKx), whose K can be far too large for any grid,
as it is after a large displacement. That *carrier* is kept apart, and the grid holds the rest.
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
    powers_of,
    span_with,
    wave,
)
from cmm.solvers.states.steps import Momentum

MAX_GRID_ENTRIES = 1 << 25  # in the matrices of all steps together
_FIRST_SPACING = 0.1  # of the grid at level 0, in standard deviations
_FINER = 1.5  # the grid's spacing shrinks by this factor from one level to the next


class MovingGrid:
    """The grid, and the matrix of each step on it. All records share them."""

    def __init__(
        self, correlations: np.ndarray, variances: np.ndarray, photons: int, level: int
    ) -> None:
        self.correlations, self.variances = correlations, variances
        self.spacing = _FIRST_SPACING / _FINER**level / (1 + photons / 4) ** 0.5
        count = fft.next_fast_len(int((2 * span_with(photons) + 1) / self.spacing))
        if len(correlations) * count**2 > MAX_GRID_ENTRIES:
            raise Unresolved(
                f"it needs a moving grid of {count:,} points or more, over {len(correlations):,} "
                f"steps, and the limit is {MAX_GRID_ENTRIES:,} for steps times points squared"
            )
        self.x = (np.arange(count) - count // 2) * self.spacing
        self.k = 2 * np.pi * fft.fftfreq(count, self.spacing)[:, None]
        self._transforms = [wave(self.k * (self.x[0] - r * self.x)) for r in correlations]

    def step(self, number: int, values: np.ndarray, carrier: np.ndarray) -> np.ndarray:
        """Lines (shot, point, line) at the next node, where they have this carrier (shot, 1, line).

        The step takes a line's Fourier transform F(k) to F(r·k)·exp(−variance·k²/2).
        """
        spectrum = self._transforms[number] @ values
        exponent = np.square((self.k + carrier).astype(np.float32))
        exponent *= -self.variances[number].item() / 2
        spectrum *= np.exp(np.maximum(exponent, -25))  # smaller numbers would be slow
        return fft.ifft(spectrum, axis=1, overwrite_x=True)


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
        self._mean_phase = _mean_at_the_end(phases, grid.correlations)
        self.frame = Frame.about_a_gaussian(
            centres[1], widths[1], self._mean_phase[..., 0].T, momentum.blur, momentum.photons
        )
        self._weight = self._initial(np.zeros(1)).real.sum(axis=1, keepdims=True) * grid.spacing

        # Each kick's slope joins the carrier. Of that, a step passes the part r on, and the part
        # 1 − r² goes back to the grid before it.
        self._phases, self._carriers = phases.copy(), np.zeros_like(phases[:, :, 1])
        for node, r in enumerate(grid.correlations):
            carrier = self._carriers[:, node] + phases[:, node, 1]
            self._carriers[:, node + 1] = r * carrier
            self._phases[:, node, 1] = (1 - r * r) * carrier
        # At the last node the mean phase is taken out, which leaves each line smooth in x.
        self._phases[:, -1, 1] += self._carriers[:, -1]
        self._phases[:, -1] -= self._mean_phase
        self._phases[:, -1, 0] += phases[:, :-1, 0].sum(axis=1)
        self._phases[:, :-1, 0] = 0.0

    def _initial(self, s: np.ndarray) -> np.ndarray:
        """The lines at t = 0, before any kick: (shot, point, line)."""
        x = self._grid.x
        values = np.broadcast_to(np.exp(-x * x / 2)[:, None], (len(self), len(x), len(s)))
        for origin in self._momentum.origins:
            coefficients = origin.polynomial(s)
            values = values * (powers_of(self._origins, len(coefficients)) @ coefficients)
        return values * np.exp(-self._momentum.blur / 2 * s * s)

    def lines(self, s: np.ndarray) -> Lines:
        grid, (_, nodes, powers, orders) = self._grid, self._phases.shape
        x, odd = powers_of(grid.x, powers), s ** np.arange(1, 2 * orders, 2)[:, None]
        values = (self._initial(s) / self._weight + 1e-12).astype(np.complex64, order="C")
        for node in range(nodes):
            if node:
                values = grid.step(node - 1, values, self._carriers[:, node, None] @ odd)
            values *= wave(x @ self._phases[:, node] @ odd)
        values /= self._widths[1]

        def at(q: np.ndarray, about: np.ndarray) -> np.ndarray:
            own = ((q - self.frame.centre[:, None]) / self._widths[1]).clip(-1e3, 1e3)
            phase = powers_of(own, powers) @ self._mean_phase
            phase[..., 0] -= about
            return interpolated(values, (own - grid.x[0]) / grid.spacing) * wave(phase @ odd)

        return at


def _mean_at_the_end(phases: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The mean of the whole phase over the paths that end at x: (shot, power of x, order)."""
    to_the_end = np.append(np.cumprod(correlations[::-1])[::-1], 1.0)
    moment = gaussian_moments([Polynomial.variable(0) * to_the_end], [[1 - to_the_end**2]])
    total = np.zeros_like(phases[:, 0])
    total[:, 0] = phases[:, :, 0].sum(axis=1)
    for power in range(1, phases.shape[2]):
        for monomial, weights in moment((0,) * power):
            total[:, len(monomial)] += weights @ phases[:, :, power]
    return total
