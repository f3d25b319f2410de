"""The distribution of a final homodyne measurement at any angle, and draws from it.

The outcome is x = √η (Q cos θ + P sin θ) + √(1 − η) × the vacuum's noise. Its characteristic
function is the state's along one ray, so it needs no grid in the plane, and fine fringes are cheap.
"""

from dataclasses import dataclass
from math import cos, sin, sqrt

import numpy as np
from scipy import fft

from cmm.solvers.states.lines import (
    GAUSSIAN_SPAN,
    Levels,
    States,
    Unresolved,
    interpolated,
    wave,
)
from cmm.solvers.states.merit import wigner_rows
from cmm.solvers.states.refinement import MOST_LEVELS
from cmm.solvers.states.wigner import VISIBLE, Extent

MAX_FREQUENCIES = 1 << 21


@dataclass(frozen=True)
class Marginals:
    """Densities that lie between `start` and start + window, held as their Fourier series."""

    start: np.ndarray  # (shot,)
    window: float
    series: np.ndarray  # (shot, n): the mean of exp(2πi·n·(x − start)/window)

    def _samples(self, padding: int, series: np.ndarray) -> tuple[np.ndarray, float]:
        """The density at even steps through the window, and the length of a step."""
        count = 32 * fft.next_fast_len(-(-padding * series.shape[1] // 16), real=True)
        return wigner_rows(series, 2 * np.pi / self.window, count), self.window / count

    def at(self, x: np.ndarray) -> np.ndarray:
        """The density (shot, x)."""
        samples, step = self._samples(6, self.series)
        return interpolated(samples, (x - self.start[:, None]) / step).clip(0)

    def at_the_edges(self) -> float:
        """The largest probability in the outer sixteenth of the window."""
        samples, step = self._samples(1, self.series)
        edge = samples.shape[1] // 32
        return float(np.abs(samples[:, :edge].sum(1) + samples[:, -edge:].sum(1)).max() * step)

    def extent(self) -> Extent:
        samples, step = self._samples(1, self.series)
        shot, place = np.nonzero(samples > VISIBLE / 10 * samples.max(axis=1, keepdims=True))
        x = self.start[shot] + place * step
        return Extent(x.min() - step, x.max() + step, step / 2)

    def draw(self, uniform: np.ndarray) -> np.ndarray:
        """One outcome for each shot, from two uniform numbers for each, shaped (shot, 2).

        On any even lattice that is fine enough, the density times the spacing adds up to exactly 1.
        So a point is drawn from a lattice that is shifted at random, and nothing is interpolated.
        """
        frequencies = 2 * np.pi / self.window * np.arange(self.series.shape[1])
        shift = uniform[:, 0] * self._samples(1, self.series[:1])[1]
        samples, step = self._samples(1, self.series * wave(-shift[:, None] * frequencies))
        total = np.cumsum(samples, axis=1, dtype=float)
        return (
            self.start + shift + step * np.argmax(total >= uniform[:, 1:] * total[:, -1:], axis=1)
        )


def _series(
    states: States, angle: float, efficiency: float, start: np.ndarray, t: np.ndarray
) -> np.ndarray:
    """The characteristic function of x − start at the frequencies t."""
    sign, own = np.copysign(1.0, sin(angle)), sqrt(efficiency) * t
    values = states.characteristic(sign * cos(angle) * own, abs(sin(angle)) * own)
    noise = np.broadcast_to((efficiency - 1) / 4 * t * t, values.shape)
    return (values if sign > 0 else values.conj()) * wave(-start[:, None] * t, noise)


def marginals_of(states: States, angle: float, efficiency: float, tolerance: float) -> Marginals:
    """The outcome's densities, each with an integrated error below the tolerance."""
    frame, scale = states.frame, sqrt(efficiency)
    q = frame.positions(33)
    along = scale * (cos(angle) * q + sin(angle) * frame.ridge_at(q))
    middle, lengths = (along.max(axis=1) + along.min(axis=1)) / 2, np.ptp(along, axis=1)
    blur = np.hypot(
        scale * sin(angle) * frame.thickness, GAUSSIAN_SPAN * sqrt((1 - efficiency) / 2)
    )
    window = 1.1 * (lengths.max() + 2 * blur)
    # The series of a cat state all but vanishes and then returns, so it must go at least this far.
    plain = 2 * (scale * abs(cos(angle)) * frame.half_width + blur)
    least = 2 * np.pi * (32 / window + 4 * frame.photons / plain)
    while True:
        spacing, start = 2 * np.pi / window, middle - window / 2
        series, count = np.empty((len(states), 0), np.complex64), least / spacing
        # By Parseval and Cauchy–Schwarz, the root bounds what the last terms add to ∫|density|.
        while not series.size or _norm(series[:, -series.shape[1] // 6 :]) > tolerance / 3:
            if not count <= MAX_FREQUENCIES:
                raise Unresolved(
                    f"its marginal at the angle {angle:g} has too many fringes: it needs more "
                    f"than {MAX_FREQUENCIES:,} frequencies"
                )
            t = spacing * np.arange(series.shape[1], int(count))
            series = np.hstack([series, _series(states, angle, efficiency, start, t)])
            count *= 1.5
        marginals = Marginals(start, window, series)
        if not np.isfinite(series).all():
            raise Unresolved("its marginal overflows")
        if marginals.at_the_edges() < tolerance / 30:
            return marginals
        window, least = 1.6 * window, series.shape[1] * spacing


def _norm(terms: np.ndarray) -> float:
    return sqrt(2 * (terms.real**2 + terms.imag**2).sum(axis=1).max())


def converged_marginals(
    levels: Levels, shots: np.ndarray, level: int, angle: float, efficiency: float, tolerance: float
) -> Marginals:
    """The same, from this level on until the time steps no longer matter.

    Fine fringes can need shorter steps than the figures of merit do.
    """
    for own in range(level, MOST_LEVELS + 1):
        found = marginals_of(states := levels(own, shots), angle, efficiency, tolerance)
        if states.final:
            return found
        t = 2 * np.pi / found.window * np.arange(found.series.shape[1])
        before = _series(levels(own - 1, shots), angle, efficiency, found.start, t)
        if _norm(found.series - before) < 3 * tolerance:  # the finer errs by a third of this
            return found
    raise Unresolved(
        f"its marginal is still changing after {MOST_LEVELS} halvings of the time step"
    )
