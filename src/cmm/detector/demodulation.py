"""Turn I/Q samples down from their carrier, and find where in I/Q a signal lies.

A homodyne signal s(t) is real and slow. I + iQ holds it as s(t)·exp(2πiFt + iφ), under white noise.
So the spectrum of I + iQ peaks at the carrier F, and the square of I + iQ has the phase 2φ.
Frequencies are in cycles per sample unless they are said not to be.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Complexes = NDArray[np.inexact]

_KEPT = 1 << 18  # samples of each column that a record keeps, in case its signal must be found
_SURPRISE = 14.0  # minus the logarithm of the chance that noise alone gives a peak
_LEAST_TURN = 0.15  # radians; a smaller error of the phase loses under 2.3 % of the signal's power
_PADDING = 8


def turned(samples: Complexes, frequency: float, first: float = 0.0) -> Complexes:
    """Samples (shot, sample, ...) times exp(−2πi·frequency·n), where n begins at `first`."""
    cycles = frequency * (first + np.arange(samples.shape[1]))
    return samples * np.exp(-2j * np.pi * cycles).reshape(-1, *[1] * (samples.ndim - 2))


@dataclass(frozen=True, eq=False)
class Demodulation:
    """How one column was taken from I/Q data, with enough of those data to check it later.

    Attributes:
        samples: I + iQ of the first shots as (shot, sample), as the file has them.
        step: The time between samples.
        carrier: The carrier that was removed, in cycles per unit of time.
        phase: The phase of the quadrature that was taken, in radians.
    """

    samples: Complexes
    step: float
    carrier: float
    phase: float

    @classmethod
    def of(cls, samples: Complexes, step: float, carrier: float, phase: float) -> "Demodulation":
        kept = samples[: max(1, _KEPT // samples.shape[1]), :_KEPT]
        # Only ratios matter, and in this unit single precision cannot overflow.
        size = np.abs(kept).max() or 1
        return cls((kept / size).astype(np.complex64), step, carrier, phase)

    def fault(self) -> str | None:
        """Where the signal lies and what to do, if that is clearly not where it was looked for."""
        if self.samples.shape[1] < 8:
            return None
        samples = self.samples.astype(complex)
        # A digitiser's offset would look like a signal with no carrier.
        samples = turned(samples - samples.mean(), self.carrier * self.step)
        peak = _clearest_peak(samples)
        if peak is None:
            return None
        length, frequency, off_centre = peak
        if off_centre:
            frequency += _residual_frequency(turned(samples, frequency), length)
            cycles = (frequency + self.carrier * self.step + 0.5) % 1 - 0.5
            # Carriers are round numbers, so give the roundest within 1/20 of a cycle over a shot.
            rounded = (float(f"{cycles / self.step:.{digits}e}") for digits in range(17))
            error = 0.05 / samples.shape[1]
            carrier = next(f for f in rounded if abs(f * self.step - cycles) <= error)
            carrier = carrier if abs(cycles) > error else 0
            return (
                f"the signal lies at the carrier frequency {carrier:.10g}, and not at "
                f"{self.carrier:.10g} (use --carrier {carrier:.10g})"
            )
        turn = _turn(samples * np.exp(-1j * self.phase), length)
        if turn is None:
            return None
        phase = round(self.phase + turn, 1) + 0.0
        return (
            f"the signal lies at the phase {phase:g}, and not at {self.phase:g} "
            f"(use --phase {phase:g}, and then check the sign of the gain)"
        )


def _blocks(samples: Complexes, length: int) -> Complexes:
    """The shots cut into blocks, as (shot, block, sample). A remainder is dropped."""
    count = samples.shape[1] // length
    return samples[:, : count * length].reshape(len(samples), count, length)


def _clearest_peak(samples: Complexes) -> tuple[int, float, bool] | None:
    """The spectrum's peak, in blocks of the length that shows it best; None if it is flat.

    Returns that length, the peak's frequency, and whether it clearly is not 0.
    """
    best, clearest, length = None, _SURPRISE, samples.shape[1]
    while length >= 8:
        blocks = _blocks(samples, length).reshape(-1, length)
        power = np.mean(np.abs(np.fft.fft(blocks, 2 * length)) ** 2, axis=0)
        floor = np.median(power) / (1 - 1 / (3 * len(blocks) + 0.2))
        excess = power / max(floor, 1e-12 * power.max(), 1e-300) - 1
        peak, frequency = int(excess.argmax()), np.fft.fftfreq(2 * length)
        surprise = len(blocks) * (excess[peak] - math.log1p(max(excess[peak], 0)))
        if surprise - math.log(length) > clearest and excess[peak] > 0.2:
            # With the right carrier the signal is real, and its spectrum is symmetric about 0.
            opposite = excess[frequency * frequency[peak] <= 0].max()
            off_centre = bool(opposite < 0.5 * excess[peak])
            best, clearest = (length, frequency[peak], off_centre), surprise - math.log(length)
        length //= 4
    return best


def _residual_frequency(samples: Complexes, length: int) -> float:
    """The small frequency that is left in a signal, from the rotation of its square."""
    short = max(length // 8, 1)
    squares = (_blocks(samples, short).sum(axis=2) ** 2).sum(axis=0)
    spectrum = np.abs(np.fft.fft(squares, _PADDING * 8 * len(squares)))
    frequency = np.fft.fftfreq(len(spectrum), short) / 2
    return float(frequency[np.argmax(spectrum * (np.abs(frequency) <= 1 / length))])


def _turn(samples: Complexes, length: int) -> float | None:
    """The signal's phase, within ±π/2; None if it may be 0."""
    sums, steps = _blocks(samples, length).sum(axis=2), np.diff(samples)
    # Differences of neighbours hold only noise, which need not be of one size in I and in Q.
    noise, uneven = length * np.mean(np.abs(steps) ** 2) / 2, length * np.mean(steps**2) / 2
    square = np.mean(sums**2) - uneven
    turn = float(np.angle(square)) / 2
    across = max(np.mean((sums * np.exp(-1j * turn)).imag ** 2), noise / 2)
    error = math.sqrt(across * np.mean(np.abs(sums) ** 2) / sums.size) / max(abs(square), 1e-300)
    return turn if abs(turn) > max(_LEAST_TURN, 4 * error) else None
