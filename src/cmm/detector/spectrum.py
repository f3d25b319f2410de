"""Power spectra of noise, and the test of whether one is flat.

Frequencies are in cycles per sample, and white noise of variance 1 has the power 1.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# A long trace reveals even flaws that do no harm. So a flaw counts only if it changes the power in
# a band, and the variance of a sum over one shot, by at least these parts.
LEAST_DEPARTURE = 0.06
LEAST_EFFECT = 0.02

# The chance of a false alarm that is allowed, once for the bands and once for the lines. It enters
# Chernoff's bound, which is far from tight, so false alarms are much rarer than this.
_FALSE_ALARM = 2e-4
_SURELY_CHANCE = -math.log(_FALSE_ALARM)
_OCTAVES = np.append(0.0, 0.5 ** np.arange(48, 1, -1))
_SEGMENT = 4096  # samples in one transform of a tally
_AT_ONCE = 1 << 18  # samples transformed together, which bounds the scratch memory


@dataclass(frozen=True)
class Sampling:
    """How a record was sampled, so that faults can be judged and named in its own units.

    Samples are `step` apart, in `unit`. A shot has `span` samples, and a bin has `average`.
    """

    step: float
    unit: str | None
    span: int
    average: int = 1
    seconds: float | None = None  # the seconds in one unit, if the unit is known

    def hertz(self, frequency: float) -> float | None:
        """A frequency in cycles per sample as one in Hz, or None if the unit is unknown."""
        return frequency / self.step / self.seconds if self.seconds else None

    def spelled(self, frequency: float) -> str:
        """A frequency in cycles per sample, as a person would give it."""
        hertz = self.hertz(frequency)
        if hertz is None:
            return f"{frequency / self.step:.3g} cycles per unit of time"
        hertz = float(f"{hertz:.3g}")
        thousands = int(np.clip(np.log10(max(hertz, 1)) // 3, 0, 3))
        return f"{hertz / 1000**thousands:g} {('', 'k', 'M', 'G')[thousands]}Hz"

    def lasting(self, samples: int) -> str:
        """The time that so many samples take, in words."""
        time = f"{samples * self.step:.3g} {self.unit or 'units of time'}"
        return f"{time} ({samples:,} {'sample' if samples == 1 else 'samples'})"


@dataclass(frozen=True)
class Spectrum:
    """An estimate of a power spectrum. Each array has an entry for each frequency, rising.

    Attributes:
        count: How many independent estimates were averaged into the power. Each of them has an
            exponential distribution, so the power has the relative error 1/√count.
        length: The number of samples in the Fourier transforms that gave the power.
    """

    frequency: Floats
    power: Floats
    count: Floats
    length: Floats

    @property
    def variance(self) -> float:
        return float(self.count @ self.power / self.count.sum())

    def banded(self, ratio: float, widest: float, lowest: float = 0.0) -> "Spectrum":
        """The spectrum averaged over bands.

        The upper end of a band is `ratio` times its lower end, but no band is wider than `widest`.
        All frequencies below `lowest` form one band.
        """
        knee = widest / (ratio - 1)
        low = np.clip(self.frequency, max(lowest, 1e-30), knee)
        band = np.floor(np.log(low) / math.log(ratio) + (self.frequency - low) / widest)
        starts = np.flatnonzero(np.diff(band, prepend=-np.inf))
        count = np.add.reduceat(self.count, starts)
        frequency, power = (
            np.add.reduceat(self.count * x, starts) / count for x in (self.frequency, self.power)
        )
        return Spectrum(frequency, power, count, self.length[starts])

    def below(self, frequency: float) -> "Spectrum":
        return Spectrum(*(values[self.frequency <= frequency] for values in vars(self).values()))

    def joined(self, higher: "Spectrum", at: float) -> "Spectrum":
        """This spectrum below a frequency, and another from there on."""
        below, above = self.frequency < at, higher.frequency >= at
        pairs = zip(vars(self).values(), vars(higher).values(), strict=True)
        return Spectrum(*(np.append(own[below], other[above]) for own, other in pairs))


def periodogram(values: Floats) -> Spectrum:
    """The spectrum of shots (trajectory, sample), without the mean that they all share."""
    shots, samples = len(values), fast_length(values.shape[1])
    energy = _energy(values[:, :samples])
    if shots > 1:
        energy[0] = values[:, :samples].sum(axis=1).var() * shots
    return _spectrum(energy, shots, samples)


def fast_length(samples: int) -> int:
    """A length at most 1 % below `samples` whose Fourier transform is fast.

    A length with a large prime factor takes ten times as long.
    """
    return samples if samples <= _SEGMENT else samples - samples % (1 << samples.bit_length() - 8)


def _energy(values: Floats) -> Floats:
    """|DFT|² of each row, summed over the rows."""
    rows, total = max(1, _AT_ONCE // values.shape[1]), np.zeros(values.shape[1] // 2 + 1)
    for first in range(0, len(values), rows):
        parts = np.fft.rfft(values[first : first + rows]).view(float)
        squares = np.einsum("ij,ij->j", parts, parts)
        total += squares[::2] + squares[1::2]
    return total


def _spectrum(energy: Floats, rows: int, samples: int, block: int = 1) -> Spectrum:
    """The spectrum, given the `_energy` of some rows, in which each value sums `block` samples."""
    count, length = np.full(len(energy), float(rows)), samples * block
    power = energy / (rows * length)
    # At the lowest and the highest frequency the transform is real, so each row gives only half an
    # estimate. At the lowest, one row is also used up by subtracting the shared mean.
    if samples % 2 == 0:
        count[-1] /= 2
    count[0] = (rows - 1) / 2
    power[0] *= rows / max(rows - 1, 1)
    kept = slice(rows == 1, None)
    frequency = np.arange(len(energy), dtype=float)[kept] / length
    return Spectrum(frequency, power[kept], count[kept], np.full(len(frequency), float(length)))


class Tally:
    """The spectrum of shots that arrive in pieces, in constant memory.

    High frequencies come from the transforms of short segments. Low frequencies, down to 1/T for
    shots of length T, come from the sums over blocks of samples. When there are too many sums,
    neighbouring blocks are merged. A pickled Filter holds these attributes by their names.
    """

    def __init__(self, shots: int) -> None:
        self._energy, self._segments = np.zeros(_SEGMENT // 2 + 1), 0
        self._unsegmented = self._sums = np.empty((shots, 0))
        self._block, self._filled, self._open = 1, 0, np.zeros(shots)

    @classmethod
    def of(cls, values: Floats) -> Spectrum:
        """The spectrum of whole shots (trajectory, sample), which may be very long."""
        is_short = values.shape[1] <= _SEGMENT
        return periodogram(values) if is_short else cls(len(values)).add(values).spectrum()

    def add(self, values: Floats) -> Self:
        """Take in the next samples (trajectory, sample)."""
        for first in range(0, values.shape[1], _AT_ONCE):
            piece = values[:, first : first + _AT_ONCE]
            self._add_segments(piece)
            self._add_sums(piece)
        return self

    def _add_segments(self, values: Floats) -> None:
        values = np.hstack([self._unsegmented, values])
        whole = values.shape[1] - values.shape[1] % _SEGMENT
        segments = values[:, :whole].reshape(-1, _SEGMENT)
        self._energy += _energy(segments)
        self._segments += len(segments)
        self._unsegmented = values[:, whole:].copy()

    def _add_sums(self, values: Floats) -> None:
        while self._sums.shape[1] + (self._filled + values.shape[1]) // self._block > _SEGMENT:
            if self._sums.shape[1] % 2:
                self._open = self._open + self._sums[:, -1]
                self._filled += self._block
            self._sums = self._sums[:, :-1:2] + self._sums[:, 1::2]
            self._block *= 2
        ends = np.arange(self._block - self._filled, values.shape[1] + 1, self._block)
        sums = np.add.reduceat(values, np.append(0, ends[ends < values.shape[1]]), axis=1)
        sums[:, 0] += self._open
        self._sums = np.hstack([self._sums, sums[:, : len(ends)]])
        self._open = sums[:, len(ends) :].sum(axis=1)
        self._filled = (self._filled + values.shape[1]) % self._block

    def spectrum(self) -> Spectrum:
        shots, blocks = self._sums.shape
        energy = _energy(self._sums)
        energy[0] = self._sums.sum(axis=1).var() * shots
        low = _spectrum(energy, shots, blocks, self._block)
        if self._block == 1:
            return low
        high = _spectrum(self._energy, self._segments, _SEGMENT)
        first = min(8, max(1, _SEGMENT // (4 * self._block)))
        return low.joined(high, (first - 0.5) / _SEGMENT)


class Departure(NamedTuple):
    """Between two frequencies, the power is `ratio` times that of the rest."""

    low: float
    high: float
    ratio: float


def departure(
    spectrum: Spectrum, span: float, *, trust: float = 1.0, allowed: float = 0.0, among: int = 1
) -> Departure | None:
    """The band in which a spectrum most clearly is not flat; None if it is flat enough.

    A band counts only if it departs by more than chance, and by enough to matter. The bands tried
    are each octave, all that lies below each octave, and the single frequency of the highest power.
    In white noise of any size, a band's share of the energy has a beta distribution.

    Args:
        span: The samples in a shot. A band narrower than 1/span matters in proportion to its width.
        trust: A factor below 1 weakens the evidence, where a calibration has errors of its own.
        allowed: A relative excess of power that is expected, and so is not counted.
        among: The number of spectra that are tested. They share the chance of a false alarm.
    """
    frequency, count = spectrum.frequency, spectrum.count
    energy = count * spectrum.power
    starts = sorted(set(np.searchsorted(frequency, _OCTAVES).tolist()) - {len(frequency)})
    if len(starts) < 2:
        return None
    counts, energies = (np.add.reduceat(x, starts).tolist() for x in (count, energy))
    all_count, all_energy = sum(counts), sum(energies)
    if not 0 < all_energy < math.inf:
        return None

    # For so few numbers, plain Python is quicker than numpy. Each band that is tried has its first
    # and last index, its count, its energy, and the number of bands of its kind.
    peak = int(spectrum.power.argmax())
    tried = [(peak, peak + 1, float(count[peak]), float(energy[peak]), len(frequency))]
    below_count = below_energy = 0.0
    for start, end, own, held in zip(
        starts, [*starts[1:], len(frequency)], counts, energies, strict=True
    ):
        below_count, below_energy = below_count + own, below_energy + held
        tried.append((start, end, own, held, 4 * len(starts)))
        if start and end < len(frequency):
            tried.append((0, end, below_count, below_energy, 4 * len(starts)))

    found, clearest = None, 0.0
    for start, end, own, held, tries in tried:
        due, share = own / all_count, held / all_energy
        if all_count * (due - share) ** 2 < _SURELY_CHANCE * share * (1 - share):
            continue  # This is an upper bound of the surprise below, and needs no logarithms.
        share = min(max(share, 1e-300), 1 - 1e-15)
        surprise = due * math.log(due / share) + (1 - due) * math.log((1 - due) / (1 - share))
        margin = trust * all_count * surprise - math.log(among * tries / _FALSE_ALARM)
        if margin > clearest:
            ratio = share / due * (1 - due) / (1 - share)
            size = max(ratio - 1 - allowed, 1 - ratio)
            if size > LEAST_DEPARTURE and size * due * span > LEAST_EFFECT:
                found, clearest = Departure(frequency[start], frequency[end - 1], ratio), margin
    return found
