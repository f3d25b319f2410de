"""The lines of a cubic model, in closed form.

Under a cubic, the force on P is quadratic in Q. So the final P is a quadratic form in the Gaussian
variables that make up Q's path, plus noise of its own. In the eigenvectors z of that form,

    P = offset + Σⱼ (bⱼzⱼ + aⱼzⱼ²) + noise,      Q = centre + Σⱼ gⱼzⱼ,

and each zⱼ can be averaged by itself. Every line is then a complex Gaussian in q. The aⱼ and gⱼ are
the same for all records, so one diagonalisation serves all shots and all lines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from cmm.model.polynomial import Polynomial, gaussian_moments
from cmm.solvers.states.lines import Frame, Lines, States, Unresolved, wave
from cmm.solvers.states.steps import Momentum

MAX_STATE_VARIABLES = 2100  # of a quadratic form; its diagonalisation then takes about a second


class _Gaussians(NamedTuple):
    """Some lines, as functions of u = q − centre.

    The *origins* are the initial positions of the modes with photons. On one line and at one u,
    they have a Gaussian law with complex moments, over which the photons' polynomial is averaged.
    """

    exponent: np.ndarray  # (shot, power of u, line): the logarithm of χ without photons
    origin_mean: np.ndarray  # (origin, shot, line), at u = 0
    origin_slope: np.ndarray  # (origin, line): how that mean grows with u
    origin_covariance: np.ndarray  # (origin, origin, line)


@dataclass(frozen=True)
class QuadraticForm:
    """P and some positions, in independent standard normal variables z.

    The positions are the mode's final Q, and then the origins.
    """

    offset: np.ndarray  # (shot,)
    linear: np.ndarray  # (shot, variable): b
    quadratic: np.ndarray  # (variable,): a
    centres: np.ndarray  # (position, shot); an origin's is counted from the input's mean
    weights: np.ndarray  # (position, variable): g
    momentum: Momentum  # for P's own noise, the Moyal term and the photons

    def of(self, shots: np.ndarray) -> "QuadraticForm":
        offset, linear, centres = self.offset[shots], self.linear[shots], self.centres[:, shots]
        return replace(self, offset=offset, linear=linear, centres=centres)

    def gaussians(self, s: np.ndarray) -> _Gaussians:
        """The weight exp(isP) turns each zⱼ into a Gaussian of variance dⱼ = 1/(1 − 2isaⱼ)."""
        twist = 2 * self.quadratic[:, None] * s
        real = 1 / (1 + twist * twist)
        variance = real + 1j * (twist * real)
        log_norm = (np.log(real).sum(axis=0) / 2 + 1j * np.arctan(twist).sum(axis=0)) / 2
        log_norm += s * s * (1j * s * self.momentum.moyal - self.momentum.blur / 2)

        def summed(terms: np.ndarray) -> np.ndarray:
            """Σⱼ termsⱼ·dⱼ, as a product of real matrices."""
            return (terms @ variance.view(float)).view(complex)

        # The part of P that is a multiple of Q is a plain phase. Left in, it would cost digits.
        tilt = self.linear @ self.weights[0, :, None] / (self.weights[0] @ self.weights[0])
        linear = self.linear - tilt * self.weights[0]
        log_norm = log_norm + s * (1j * self.offset[:, None] - s / 2 * summed(linear**2))
        mean = 1j * s * summed(self.weights[:, None] * linear)
        covariance = summed(self.weights[:, None] * self.weights)

        precision = 1 / covariance[0, 0]
        exponent = np.empty((len(self.offset), 3, len(s)), complex)
        exponent[:, 0] = log_norm + (np.log(precision / (2 * np.pi)) - mean[0] ** 2 * precision) / 2
        exponent[:, 1], exponent[:, 2] = mean[0] * precision + 1j * tilt * s, -precision / 2
        slope = covariance[0, 1:] * precision
        return _Gaussians(
            exponent,
            self.centres[1:, :, None] + mean[1:] - slope[:, None] * mean[0],
            slope,
            covariance[1:, 1:] - slope[:, None] * covariance[0, 1:],
        )

    def ridge(self) -> np.ndarray:
        """The mean of P at fixed Q, as a polynomial (power, shot) in Q's standard deviations."""
        direction = self.weights[0] / np.linalg.norm(self.weights[0])
        bend = np.full(len(self.offset), self.quadratic @ direction**2)
        return np.array([self.offset + self.quadratic.sum() - bend, self.linear @ direction, bend])


def check_variables(count: int) -> None:
    if count > MAX_STATE_VARIABLES:
        raise Unresolved(
            f"its time steps need more than {MAX_STATE_VARIABLES:,} variables, which are about the "
            "steps times the modes and detectors"
        )


class CubicStates(States):
    """The states of one quadratic form, or the extrapolation of two to a time step of zero.

    Of two forms, the second has steps of half the length. Their error falls as the step squared,
    so Richardson's rule removes it.
    """

    def __init__(self, forms: Sequence[QuadraticForm], final: bool = False) -> None:
        self._forms, self.final, finest = forms, final, forms[-1]
        self._momentum = finest.momentum
        self.frame = Frame.about_a_gaussian(
            finest.centres[0],
            sqrt(finest.weights[0] @ finest.weights[0]),
            _extrapolated([form.ridge() for form in forms]),
            finest.momentum.blur,
            finest.momentum.photons,
        )

    def lines(self, s: np.ndarray) -> Lines:
        exponent, photons = self._exponent_and_photons(s)
        sizes = np.ascontiguousarray(exponent.real)
        phases = np.hstack([exponent.imag, np.broadcast_to(-s, (len(self), 1, len(s)))])

        def at(q: np.ndarray, about: np.ndarray) -> np.ndarray:
            u = q - self.frame.centre[:, None]
            terms = np.stack([np.ones_like(u), u, u * u, about], axis=-1)
            phase, log_size = terms @ phases, terms[..., :3] @ sizes
            if photons is None:
                return wave(phase, log_size)
            factor = np.zeros(phase.shape, complex)
            for power in range(photons.degree, -1, -1):
                factor *= u[..., None]
                factor += np.broadcast_to(photons[(0,) * power], exponent[:, 0].shape)[:, None]
            return wave(phase) * (factor * np.exp(log_size)).astype(np.complex64)

        return at

    def characteristic(self, k: np.ndarray, s: np.ndarray) -> np.ndarray:
        """The integral over q of a Gaussian needs no grid."""
        parts = []
        for first in range(0, len(s), 1024):
            own = k[first : first + 1024]
            exponent, photons = self._exponent_and_photons(s[first : first + 1024])
            variance, pull = -0.5 / exponent[0, 2], exponent[:, 1] + 1j * own
            total = exponent[:, 0] + (pull * pull * variance + np.log(2 * np.pi * variance)) / 2
            phase = total.imag + self.frame.centre[:, None] * own
            if photons is None:
                parts.append(wave(phase, total.real))
            else:
                factor = photons.average(gaussian_moments([pull * variance], [[variance]]))
                parts.append(wave(phase) * factor * np.exp(total.real))
        return np.concatenate(parts, axis=1)

    def _gaussians(self, s: np.ndarray) -> _Gaussians:
        each = [form.gaussians(s) for form in self._forms]
        return _Gaussians(*map(_extrapolated, zip(*each, strict=True)))

    def _exponent_and_photons(self, s: np.ndarray) -> tuple[np.ndarray, Polynomial | None]:
        """χ is the exponential of the first, times the second, which is a polynomial in u."""
        gaussians = self._gaussians(s)
        if not self._momentum.origins:
            return gaussians.exponent, None
        return gaussians.exponent, self._photon_factor(gaussians, s) * (1 / self._weight)

    def _photon_factor(self, gaussians: _Gaussians, s: np.ndarray) -> Polynomial:
        """The input's polynomial, averaged over the origins. Its coefficients are (shot, line)."""
        means = [
            Polynomial({(): mean, (0,): slope})
            for mean, slope in zip(gaussians.origin_mean, gaussians.origin_slope, strict=True)
        ]
        factors = (
            Polynomial(((i,) * power, value) for power, value in enumerate(origin.polynomial(s)))
            for i, origin in enumerate(self._momentum.origins)
        )
        initial = prod(factors, start=Polynomial.of(1.0))
        return initial.replaced(gaussian_moments(means, gaussians.origin_covariance))

    @cached_property
    def _weight(self) -> np.ndarray:
        """How much likelier each record is with the photons than without; (shot, 1)."""
        at_zero = self._gaussians(np.zeros(1))
        moment = gaussian_moments([0.0], [[-0.5 / at_zero.exponent[0, 2]]])
        return self._photon_factor(at_zero, np.zeros(1)).average(moment).real


def _extrapolated(values: Sequence[np.ndarray]) -> np.ndarray:
    return values[0] if len(values) == 1 else values[1] + (values[1] - values[0]) / 3
