"""Name the cause of a noise spectrum that is not flat, such as AC coupling or a mains line."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from cmm.detector.response import Response, fitted_response
from cmm.detector.spectrum import LEAST_DEPARTURE, LEAST_EFFECT, Departure, Sampling, Spectrum

_NEIGHBOURS = 41  # the frequencies whose median is a line's background
_MAINS = np.outer([50, 60], np.arange(1, 8)).ravel()  # Hz


class Fault(NamedTuple):
    kind: Literal["coupling", "bandwidth", "line", "slow", "uneven"]
    text: str


def faults(spectrum: Spectrum, sampling: Sampling) -> list[Fault]:
    """The faults that a spectrum shows, of those that are large enough to matter in the bins."""
    found, background = _lines(spectrum, sampling)
    response = fitted_response(background)
    # An AC coupling with the corner f lowers the variance of a sum over a time T ≪ 1/f by the part
    # πfT.
    if np.pi * response.corner * sampling.span > LEAST_EFFECT:
        corner = sampling.spelled(response.corner)
        found.insert(0, Fault("coupling", f"AC coupling, with a corner near {corner}"))
    smooth = _smooth_fault(response, sampling)
    # The flanks of a line look like slow noise, so that is named only if nothing else is found.
    return found + [fault for fault in smooth if fault.kind == "bandwidth" or not found]


def unexplained(departure: Departure, sampling: Sampling) -> Fault:
    """A departure from flatness that has none of the known shapes."""
    low, high = sampling.spelled(departure.low), sampling.spelled(departure.high)
    where = f"at {low}" if low == high else f"from {low} to {high}"
    power = f"{departure.ratio:.3g} times the power"
    if departure.low * sampling.span <= 1:
        where = f"up to {sampling.spelled(max(departure.high, 0.5 / sampling.span))}"
        if departure.ratio > 1:
            return Fault("slow", f"slow noise, with {power} {where}")
    return Fault("uneven", f"an uneven spectrum, with {power} {where}")


def _lines(spectrum: Spectrum, sampling: Sampling) -> tuple[list[Fault], Spectrum]:
    """The line that matters most, if any does, and the spectrum without its lines."""
    power, count = spectrum.power, spectrum.count
    # The ends are mirrored here, because SciPy can give wrong medians when the window
    # is longer than the array.
    half = _NEIGHBOURS // 2
    medians = median_filter(np.pad(power, half, "reflect"), _NEIGHBOURS)[half:-half]
    # Each power has a gamma distribution, whose median is this factor below its mean.
    level = medians / (1 - 1 / (3 * count.max() + 0.2))
    height = np.maximum(power / np.maximum(level, 1e-12 * power.max()), 1)
    clear = count * (height - 1 - np.log(height)) > np.log(len(power) / 1e-6)
    # A hump that reaches down to the lowest frequency is slow noise, and no line.
    clear[: np.argmin(np.append(np.diff(power) < 0, False)) + 1] = False
    clear &= height > 1.2
    kept = np.sinc(spectrum.frequency * sampling.average) ** 2
    effect = clear * (height - 1) * kept * np.minimum(1, sampling.span * count / count.sum())
    background = replace(spectrum, power=np.where(clear, level, power))
    if effect.max() <= LEAST_EFFECT:
        return [], background
    peak = effect.argmax()
    frequency = spectrum.frequency[peak]
    hertz = sampling.hertz(frequency)
    resolution = sampling.hertz(frequency - spectrum.frequency[peak - 1])
    text = f"a line at {sampling.spelled(frequency)}, such as pickup from the mains or a clock"
    if hertz and resolution:
        mains = np.abs(_MAINS - hertz).min() < 0.6 * resolution + 0.005 * hertz
        text = f"a {'mains line' if mains else 'line'} at {sampling.spelled(frequency)}"
    return [Fault("line", text)], background


def _smooth_fault(response: Response, sampling: Sampling) -> list[Fault]:
    """The fault, if any, of a smooth response that changes the gain of the record's bins.

    The gain is found from the variance of a bin, but the signal lies at low frequencies. `ratio` is
    the power there over the mean power that a bin takes in, and should be 1.
    """
    frequency = np.linspace(0, 0.5, 16 * max(sampling.average, 256) + 1)
    power = response.smooth(frequency)
    kept = (np.sinc(frequency * sampling.average) / np.sinc(frequency)) ** 2
    ratio = power[0] * np.trapezoid(kept) / np.trapezoid(kept * power)
    if abs(ratio - 1) <= LEAST_DEPARTURE:
        return []
    if ratio < 1:
        text = f"a response that rises with frequency, from {ratio:.2g} of its mean power"
        return [Fault("uneven", text)]
    middle, top = power[(frequency > 0.1) & (frequency < 0.25)], power[frequency > 0.3]
    # Slow noise leaves the upper frequencies flat, and a narrow bandwidth does not.
    if top.mean() > 0.93 * middle.mean() and top.mean() > 0.3 * power.mean():
        text = f"slow noise, with {ratio:.3g} times the power at the lowest frequencies"
        return [Fault("slow", text)]
    if response.bandwidth > 0.5:
        return [Fault("bandwidth", "a bandwidth that is too near the sampling rate")]
    text = f"a narrow bandwidth, of about {sampling.spelled(response.bandwidth)}"
    return [Fault("bandwidth", text)]
