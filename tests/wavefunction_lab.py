"""Simulated experiments, from wavefunctions alone. Nothing here uses cmm.

In each bin the mode meets the vacuum on a beam splitter, and the reflected Q is measured. A
Gaussian input then stays a Gaussian amplitude with a polynomial phase. The final outcome is drawn
from that wavefunction's own distribution at the given angle, by Fourier transform.
"""

from math import comb

import numpy as np


def shifted(phase, stretch, shift):
    """The coefficients (power, shot) of φ(stretch·q + shift)."""
    degree = len(phase) - 1
    return np.array(
        [
            stretch**k * sum(comb(n, k) * phase[n] * shift ** (n - k) for n in range(k, degree + 1))
            for k in range(degree + 1)
        ]
    )


def gate(rng, shots, *, degree=3, z=1.0, kappa=1.0, squeezing_db=7.0, eta=1.0, bins=20, q0=0.0):
    """H = zQ^degree/degree for a time 1. Gives the currents (shot, bin) and the final states."""
    dt, variance, mean = 1 / bins, 10 ** (squeezing_db / 10) / 2, np.full(shots, q0)
    passed, reflected = np.exp(-kappa * dt / 2), np.sqrt(1 - np.exp(-kappa * dt))
    phase, current = np.zeros((degree + 1, shots)), np.empty((shots, bins))
    for k in range(bins):
        phase[degree] += z / degree * dt / 2
        spread = reflected**2 * variance + passed**2 / 2
        surprise = np.sqrt(spread) * rng.normal(size=shots)
        seen, gain = reflected * mean + surprise, passed * reflected * (variance - 0.5) / spread
        mean = passed * mean + gain * surprise
        variance = passed**2 * variance + reflected**2 / 2 - gain**2 * spread
        phase = shifted(phase, passed, reflected * seen)
        phase[degree] += z / degree * dt / 2
        current[:, k] = np.sqrt(2 / dt) * through_loss(rng, seen, eta)
    return current, (mean, variance, shifted(phase, 1.0, mean))


def through_loss(rng, quadrature, eta):
    return np.sqrt(eta) * quadrature + np.sqrt((1 - eta) / 2) * rng.normal(size=quadrature.shape)


def outcomes(rng, states, angles, repeats=1, points=256):
    """Draws (repeat, shot) of Q cos θ + P sin θ, in ψ = exp(−u²/4v − iφ(u)) with u = Q − mean."""
    mean, variance, phase = states
    u = np.sqrt(variance) * np.linspace(-7, 7, points, endpoint=False)
    cosine, sine = np.cos(angles), np.sin(angles)
    drawn = np.empty((repeats, len(angles)))
    for part in np.array_split(np.arange(len(angles)), len(angles) // 500 + 1):
        psi = np.exp(-(u**2) / (4 * variance) - 1j * (phase[2:, part].T @ powers(u, phase)))
        drawn[:, part] = quadratures(rng, u, psi, angles[part], repeats)
    return drawn + cosine * mean - sine * phase[1]


def powers(u, phase):
    return u ** np.arange(2, len(phase))[:, None]


def quadratures(rng, q, psi, angles, repeats=1):
    """Draws (repeat, shot) of Q cos θ + P sin θ, from wavefunctions (shot, q) on an even grid."""
    step, cosine, sine = q[1] - q[0], np.cos(angles)[:, None], np.sin(angles)[:, None]
    p = 2 * np.pi * np.fft.fftfreq(len(q), step)
    near_q = np.abs(sine) < 0.12 * np.abs(cosine)
    tangent = np.where(near_q, sine, cosine) / np.where(near_q, cosine, sine)
    # Free flight takes Q to Q + P tan θ, and a lens takes P to P + Q cot θ.
    flown = np.fft.ifft(np.fft.fft(psi) * np.exp(-0.5j * tangent * p**2))
    focused = np.fft.fftshift(np.fft.fft(psi * np.exp(0.5j * tangent * q**2)), axes=1)
    density = np.abs(np.where(near_q, flown, focused)) ** 2
    cumulative = np.cumsum(density, axis=1) / density.sum(axis=1, keepdims=True)
    rows = np.arange(len(angles))
    uniform = rng.random((repeats, len(angles)))
    places = np.searchsorted((cumulative + rows[:, None]).ravel(), uniform + rows) - rows * len(q)
    return np.where(near_q.T, cosine.T * q[places], sine.T * np.fft.fftshift(p)[places])


def gaussian(rng, covariance, angles, mean=(0.0, 0.0)):
    """One outcome at each angle, of a Gaussian state of one mode."""
    q, p = rng.multivariate_normal(mean, covariance, len(angles)).T
    return q * np.cos(angles) + p * np.sin(angles)


def on_the_bound(z=1.0):
    """The covariance of the Gaussian state that makes Var(P + zQ²) = 1/(4v) + 2z²v² least."""
    v = (16 * z**2) ** (-1 / 3)
    return np.diag([v, 1 / (4 * v)])


def triad(rng, settings, strength, variance):
    """Outcomes (shot, 3) of exp(−iλQ₁Q₂Q₃) on squeezed vacua, with at most one angle not 0.

    Once the two other positions are known, the third mode is a squeezed state, shifted in P.
    """
    q = rng.normal(scale=np.sqrt(variance), size=settings.shape)
    p = rng.normal(scale=0.5 / np.sqrt(variance), size=settings.shape)
    p -= strength * np.roll(q, 1, axis=1) * np.roll(q, 2, axis=1)
    return q * np.cos(settings) + p * np.sin(settings)
