"""Variances, lifetimes and the T₂* that recentring needs, in the caller's unit of time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import sqrt
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from cmm.errors import NumericalError
from cmm.model.bound import bound
from cmm.solvers.crossing import first_crossing
from cmm.solvers.dephasing.state import StoredState
from cmm.solvers.dephasing.static import static_moments
from cmm.solvers.dephasing.unconditional import nullifier_statistics
from cmm.solvers.dephasing.white import white_moments

Noise = Literal["white", "static"]

MAX_DEGREE = 16  # the equations for white noise grow as the fourth power of the degree
MOST_CANCELLATION = 1e7  # of terms against their sum, which leaves it good to about 1e-8
LEAST_EXTENSION = 1e-6  # of the lifetime; a smaller difference of two roots has too few digits
WEAKEST, STRONGEST = 1e-15, 1e15  # γT₁; below the first, T₂* is 2T₁ to rounding


def variances(
    state: StoredState, noise: Noise, t2_star: float, times: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Var(N) and Var(N − μ), each (T,), at increasing times (T,). T₂* is at most 2T₁."""
    storage = _Storage.of(state, noise, t2_star)
    kappa_t = np.asarray(times, dtype=float) / state.t1
    return storage.variance_unc(kappa_t), storage.variance_corr(kappa_t)


def lifetimes(state: StoredState, noise: Noise, t2_star: float) -> tuple[float, float]:
    """The first times at which Var(N), and Var(N − μ), reach the Gaussian bound: ξ = 1."""
    unc, corr = _Storage.of(state, noise, t2_star).lifetimes()
    return unc * state.t1, corr * state.t1


def t2_star_needed(state: StoredState, noise: Noise, fractions: ArrayLike) -> np.ndarray:
    """The T₂* above which recentring keeps each fraction (F,) of its loss-limited extension.

    The extension is lifetime_corr − lifetime_unc, and fractions lie strictly between 0 and 1.
    It need not be monotonic in T₂*, so the answer is the longest T₂* at which it has fallen to
    that fraction, bracketed by doubling γ. It is NaN where there is no extension to keep, which
    includes one below a millionth of the lifetime.
    """
    fractions = np.asarray(fractions, dtype=float)
    unc, corr = _Storage(state, noise, 0.0).lifetimes()
    if corr - unc <= LEAST_EXTENSION * unc:
        return np.full(fractions.shape, np.nan)

    @cache
    def kept(gamma: float) -> float:
        dephased_unc, dephased_corr = _Storage(state, noise, gamma).lifetimes()
        return (dephased_corr - dephased_unc) / (corr - unc)

    # Start from noise so weak that it has hardly changed the extension, up or down.
    weak = 2.0**-10
    while weak > WEAKEST and abs(1 - kept(weak)) > (1 - fractions.max()) / 2:
        weak /= 16
    gammas = [_falls_to(kept, fraction, weak) for fraction in fractions]
    return state.t1 / (np.array(gammas) + 0.5)


def _falls_to(kept: Callable[[float], float], fraction: float, gamma: float) -> float:
    """The first rate, from this one up, at which no more than the fraction is kept."""
    if kept(gamma) <= fraction:
        return 0.0
    while kept(2 * gamma) > fraction:
        gamma *= 2
        if gamma > STRONGEST:
            raise NumericalError(f"the extension never falls to {fraction:g} of its best")
    return brentq(lambda rate: kept(rate) - fraction, gamma, 2 * gamma, xtol=1e-9 * gamma)


@dataclass(frozen=True)
class _Storage:
    """A state under frequency noise, with γ = 1/T₂* − 1/(2T₁) and all times in units of T₁."""

    state: StoredState
    noise: Noise
    gamma: float

    def __post_init__(self) -> None:
        if self.state.degree > MAX_DEGREE:
            raise NumericalError(
                f"frequency noise can be followed up to degree {MAX_DEGREE}, "
                f"not {self.state.degree}"
            )

    @classmethod
    def of(cls, state: StoredState, noise: Noise, t2_star: float) -> "_Storage":
        return cls(state, noise, (2 * state.t1 - t2_star) / (2 * t2_star))

    @property
    def sigma(self) -> float:
        return sqrt(2 * self.gamma * (self.gamma + 0.5))

    def _nullifier(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        white = self.noise == "white"
        angle_variance = 2 * self.gamma * times if white else (self.sigma * times) ** 2
        return nullifier_statistics(self.state, times, angle_variance)

    @np.errstate(all="ignore")
    def variance_unc(self, times: np.ndarray) -> np.ndarray:
        return _finite(self._nullifier(times)[1])

    @np.errstate(all="ignore")
    def variance_corr(self, times: np.ndarray) -> np.ndarray:
        """Var(N − μ) = Var(N) − E[(2N − μ)μ] + (2E[N] − E[μ])E[μ]."""
        mean, variance = map(_finite, self._nullifier(times))
        if self.state.eta == 0:
            return variance
        if self.noise == "static" and self.gamma > 0:
            mu = static_moments(self.state, self.sigma, times)
        else:
            mu = white_moments(self.state, self.gamma, times)
        corrected = _finite(variance - mu.overlap + (2 * mean - mu.mean) * mu.mean)
        if (variance + mu.size > MOST_CANCELLATION * corrected).any():
            raise NumericalError(
                "the recentred variance has lost its digits to rounding; "
                "lower the squeezing or the degree"
            )
        return corrected

    def lifetimes(self) -> tuple[float, float]:
        def crossing(variance: Callable[[np.ndarray], np.ndarray], start: float) -> float:
            def xi(times: np.ndarray) -> np.ndarray:
                return variance(times) / bound(self.state.r, self.state.z(times))

            return first_crossing(xi, scale=1.0, start=start)

        unc = crossing(self.variance_unc, start=0.25 / (1 + self.gamma))
        if unc == 0 or self.state.eta == 0:
            return unc, unc
        return unc, crossing(self.variance_corr, start=1.5 * unc)


def _finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise NumericalError(
            "the stored state's moments overflow; lower the degree, z0 or the squeezing, "
            "or ask for earlier times"
        )
    return values
