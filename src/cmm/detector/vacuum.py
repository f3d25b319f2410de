"""What one channel's vacuum trace tells: its gain, its faults, and how to undo its response."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cmm.detector.noise import Noise
from cmm.detector.spectrum import Floats, Sampling, Spectrum, departure, periodogram

_SHOWN = 1.15  # the ratio of neighbouring frequencies in the spectrum that a record keeps
_COST = "the displacements will achieve less than the variances claim"


@dataclass(frozen=True)
class Channel:
    """`gain` is the size of one sample's shot noise, in the file's unit.

    Whitening also gives the shots (trajectory, bin), in units of one bin's shot noise.
    """

    gain: float
    noise: Noise
    complaints: list[str]
    values: Floats | None = None
    undone: str = ""


def averaged(values: Floats, count: int) -> Floats:
    """Means of `count` neighbours along the second axis; a remainder is dropped."""
    if count == 1:
        return values
    rows, samples, *rest = values.shape
    return (
        values[:, : samples - samples % count].reshape(rows, samples // count, count, *rest).mean(2)
    )


def as_recorded(vacuum: Floats, sampling: Sampling) -> Channel:
    """For shots whose response is left alone, given the vacuum (trajectory, sample)."""
    quiet = averaged(vacuum, sampling.average)
    size = float(quiet.std(ddof=1))
    gain, spectrum = size * math.sqrt(sampling.average), periodogram(vacuum)
    noise = Noise(
        spectrum=_kept(spectrum, gain),
        bins=quiet.size,
        gain_error=(2 * quiet.size) ** -0.5,
        offset_error=np.array([quiet.size**-0.5]),
    )
    complaints = _colour(spectrum, sampling, whitened=False)
    return Channel(gain, noise, complaints)


def whitened(shots: Floats, lead: Floats, vacuum: Floats, sampling: Sampling) -> Channel:
    """Shots and their lead (trajectory, sample), less their offset, with the response undone."""
    from cmm.detector.response import measured_response
    from cmm.detector.whitening import TOLERATED, Whitener

    def binned(values: Floats) -> Floats:
        return averaged(values, sampling.average) * math.sqrt(sampling.average)

    response, spectrum = measured_response(vacuum)
    left = replace(spectrum, power=spectrum.power / response.expected(spectrum))
    whitener = Whitener(response, (len(vacuum), vacuum.shape[1]), lead.shape[1], shots.shape[1])
    restored = whitener.restored(whitener.flattened(np.hstack([lead, shots])))
    noise = Noise(
        spectrum=_kept(spectrum, response.gain),
        whitened=_kept(left, 1.0),
        bins=vacuum.size // sampling.average,
        gain_error=math.sqrt((2 * len(response.taps) - 1) / (2 * vacuum.size)),
        offset_error=binned(whitener.offset_error()[None])[0],
        corner=2 * math.pi * response.corner * sampling.average,
        corner_error=response.corner_error,
        baseline=binned(whitener.baseline()),
        steady=whitener.errors.wander <= TOLERATED,
        restored=binned(restored) if whitener.remaining else None,
    )
    complaints = _colour(left, sampling, whitened=True)
    if sum(whitener.errors) > TOLERATED:
        complaints.append(_short_lead(lead.shape[1], whitener.lead_needed(), sampling))

    undone = []
    if response.corner:
        undone.append(f"AC coupling at {sampling.spelled(response.corner)}")
    if whitener.remaining:
        undone[0] += (
            f" (a corner of {sampling.spelled(whitener.remaining * response.corner)} is left)"
        )
    if response.bandwidth < math.inf:
        undone.append(f"a bandwidth of {sampling.spelled(response.bandwidth)}")
    elif len(response.taps) > 1:
        undone.append("an uneven response")
    values = binned(whitener.coupled(restored, whitener.remaining))
    return Channel(response.gain, noise, complaints, values, " and ".join(undone) or "nothing")


def _kept(spectrum: Spectrum, gain: float) -> Spectrum:
    # The lowest frequencies are pooled, as a power that rests on few of them scatters widely.
    lowest = spectrum.frequency[
        min(int(spectrum.count.cumsum().searchsorted(20)), len(spectrum.count) - 1)
    ]
    bands = spectrum.banded(_SHOWN, 0.01, lowest)
    return replace(bands, power=bands.power / gain**2)


def _colour(spectrum: Spectrum, sampling: Sampling, whitened: bool) -> list[str]:
    """What is wrong with the vacuum's spectrum, if it would harm shots in these bins.

    It is judged sample by sample, as the bins may be too few to show a fault that they still have.
    """
    if not departure(spectrum, sampling.span):
        return []
    from cmm.detector.faults import faults, unexplained

    found = faults(spectrum, sampling)
    in_bins = spectrum.below(0.5 / sampling.average)
    if not found and (uneven := departure(in_bins, sampling.span / sampling.average)):
        found = [unexplained(uneven, sampling)]
    if not found:
        return []
    kinds, remedies = {fault.kind for fault in found}, []
    if kinds - {"line", "slow"}:
        wider = "Whitening cannot undo so much; widen the bins with --average"
        remedies.append(wider if whitened else "--whiten undoes the detector's response")
    if kinds & {"line", "slow"}:
        remedies.append("Pickup and drift are best removed at their source")
    return [
        f"the shot noise is {'still ' * whitened}not white: it shows "
        f"{', and '.join(fault.text for fault in found)}, so {_COST}. {'. '.join(remedies)}"
    ]


def _short_lead(lead: int, needed: int | None, sampling: Sampling) -> str:
    if needed is None:
        return (
            "no lead before the trigger is enough to undo the AC coupling in full over shots of "
            f"{sampling.lasting(sampling.span)}, so {_COST}. End the shots sooner with "
            f"--stop, record a longer vacuum trace, or lower the noise that is added after "
            "the coupling"
        )
    return (
        "the lead is too short to undo the AC coupling in full: the shots have "
        f"{sampling.lasting(lead) if lead else 'no samples'} before the trigger, so {_COST}. "
        f"Record a lead of at least {sampling.lasting(needed)}, and give the trigger's time as "
        f"--start"
    )
