"""What every kind of state offers: χ(q, s) = ⟨q + s/2|ρ|q − s/2⟩, and where it is not negligible.

The Wigner function is W(q, p) = ∫ χ(q, s) exp(−ips) ds / 2π. A *line* is χ at one value of s. In
the solvable class different lines never mix, so any line can be computed by itself. Only s ≥ 0 is
needed, because χ(q, −s) is the complex conjugate of χ(q, s).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import sqrt

import numpy as np
from numpy.polynomial.polynomial import polyval

GAUSSIAN_SPAN = 5.4  # standard deviations, beyond which a Gaussian holds less than 1e-7
MAX_GRID_POINTS = 1 << 23  # of χ, for one state
POINTS_AT_ONCE = 1 << 16  # arrays of this size stay in the processor's cache
ONE = np.arange(1)  # the shots of a state that is not one of a stack
OVERFLOW = "its size overflows"
_MOST_INTEGRALS = 1 << 13  # values of a characteristic function; this many take seconds
_FAINTEST = -40.0  # a logarithm; smaller values would slow single-precision arithmetic
_NEIGHBOURS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))  # (power, neighbour)

Lines = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From q and p₀, both (shot, point), to χ(q, s)·exp(−ip₀s), shaped (shot, point, line)."""


class Unresolved(Exception):
    """A state needs more points or steps than the limits allow. The message says which."""


@dataclass(frozen=True)
class Frame:
    """Where some states lie in the plane of Q and P, so that grids can follow them.

    The *ridge* is a curve p(q) along the middle of a state. Grids in p are laid about it, so
    neither a displacement, a tilt nor the bend of a nonlinear gate takes any points.
    """

    centre: np.ndarray  # (shot,): the middle of the range of Q
    half_width: float  # of that range
    ridge: np.ndarray  # (power, shot): a polynomial in (q − centre)/half_width
    thickness: float  # a window in p must reach at least this far to each side of the ridge
    reach: float  # χ is negligible at any larger s
    photons: int = 0  # a state with more photons has finer fringes for its size

    @classmethod
    def about_a_gaussian(
        cls, centre: np.ndarray, width: float, ridge: np.ndarray, blur: float, photons: int
    ) -> "Frame":
        """The frame of a Gaussian times a polynomial of degree 2·photons.

        `width` is the Gaussian's standard deviation in Q, and `ridge` is a polynomial in
        (q − centre)/width. `blur` is the variance of the Gaussian noise that P holds in any case.
        """
        if not (blur > 0 and np.isfinite([width, blur, *ridge.flat]).all()):
            raise Unresolved(OVERFLOW)
        span = span_with(photons)
        scaled = ridge * span ** np.arange(len(ridge))[:, None]
        return cls(centre, span * width, scaled, span * sqrt(blur), span / sqrt(blur), photons)

    def positions(self, count: int) -> np.ndarray:
        """Evenly spaced values of q across each shot's range, as (shot, count)."""
        return self.centre[:, None] + np.linspace(-self.half_width, self.half_width, count)

    def ridge_at(self, q: np.ndarray) -> np.ndarray:
        """The ridge's p at positions (shot, point). Outside the range it keeps its end values."""
        x = ((q - self.centre[:, None]) / self.half_width).clip(-1, 1)
        return polyval(x, self.ridge[..., None], tensor=False)


def span_with(photons: int) -> float:
    """How many of the vacuum's standard deviations hold any state of this many photons."""
    return GAUSSIAN_SPAN + sqrt(4 * photons + 2) - sqrt(2)


class States(ABC):
    """The states of one mode, one for each of some shots."""

    frame: Frame
    final = False  # whether a higher level would give the same states; see `Levels`

    def __len__(self) -> int:
        return len(self.frame.centre)

    @abstractmethod
    def lines(self, s: np.ndarray) -> Lines:
        """These lines of each state, as a function of position."""

    def chi(self, q: np.ndarray, s: np.ndarray, about: np.ndarray) -> np.ndarray:
        """χ(q, s)·exp(−i·about·s) as (shot, point, line), for q and `about` (shot, point).

        Its Fourier transform in s is the Wigner function at p = about + the frequency.
        """
        size = int(np.clip(8 * POINTS_AT_ONCE // q.size, 16, 512))
        parts = [self.lines(s[k : k + size])(q, about) for k in range(0, len(s), size)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def characteristic(self, k: np.ndarray, s: np.ndarray) -> np.ndarray:
        """⟨exp(ikQ + isP)⟩ = ∫ χ(q, s) exp(ikq) dq, as (shot, pair), for pairs of k and s.

        The trapezoid rule halves its spacing until that changes nothing.
        """
        if len(s) > _MOST_INTEGRALS:
            raise Unresolved("its marginal has too many fringes to be integrated on a grid")
        frame, count, parts = self.frame, 64, []
        size = max(8, 256 // len(self))
        for first in range(0, len(s), size):
            lines, own = self.lines(s[first : first + size]), k[first : first + size]
            while True:
                q = frame.positions(count + 1)
                terms = lines(q, np.zeros_like(q)) * wave(q[..., None] * own)
                terms *= 2 * frame.half_width / count
                # A wave can pass for a constant on one grid, but not on two whose spacings differ.
                whole = terms.sum(axis=1, dtype=complex)
                coarser = [step * terms[:, ::step].sum(axis=1, dtype=complex) for step in (2, 3)]
                if np.abs(whole - coarser).max() < 1e-4:
                    break
                if (count := 2 * count) * size * len(self) > MAX_GRID_POINTS:
                    raise Unresolved(f"its marginal needs more than {count // 2:,} points in q")
            parts.append(whole)
        return np.concatenate(parts, axis=1)


Levels = Callable[[int, np.ndarray], States]
"""From a level and the numbers of some shots to their states.

Each level takes time steps of half the length of the one before, so the difference between two
levels shows the steps' error. A level that is past the limits raises `Unresolved`.
"""


def wave(phase: np.ndarray, log_size: np.ndarray | None = None) -> np.ndarray:
    """exp(log_size + i·phase) in single precision, which is ten times quicker than double.

    Whole turns are taken out first, so the error is 1e-7 however large the phase is.
    """
    turns = phase * (0.5 / np.pi)
    turns -= np.rint(turns)
    angle = turns.astype(np.float32)
    angle *= 2 * np.pi
    values = np.empty(phase.shape, np.complex64)
    if log_size is None:
        values.real, values.imag = np.cos(angle), np.sin(angle)
    else:
        size = np.exp(np.maximum(log_size, _FAINTEST).astype(np.float32))
        values.real, values.imag = size * np.cos(angle), size * np.sin(angle)
    return values


def interpolated(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A table (shot, row, ...) between its rows, at fractional row numbers (shot, point).

    It uses the polynomial through the six nearest rows, and takes the table as zero past its ends.
    """
    rows = table.shape[1]
    below, fraction = np.divmod(places.clip(-4, rows + 3), 1)
    near = below.astype(int)[..., None] + _NEIGHBOURS
    weights = powers_of(fraction, len(_NEIGHBOURS)) @ _LAGRANGE * ((near >= 0) & (near < rows))
    values = table[np.arange(len(table))[:, None, None], near.clip(0, rows - 1)]
    parts = values.reshape(*near.shape, -1).view(table.real.dtype)  # real products are quicker
    total = weights.astype(parts.dtype)[..., None, :] @ parts
    return total.view(table.dtype).reshape(places.shape + table.shape[2:])


def powers_of(x: np.ndarray, count: int) -> np.ndarray:
    """1, x, x², ... along a new last axis."""
    return np.vander(x.ravel(), count, increasing=True).reshape(*x.shape, count)
