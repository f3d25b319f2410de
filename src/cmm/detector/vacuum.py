"""Calibrate one column with its vacuum trace: the gain, the faults, and the whitening."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cmm.detector.noise import Noise
from cmm.detector.spectrum import Floats, Sampling, Spectrum, departure, periodogram

_SHOWN = 1.15  # the ratio of neighbouring frequencies in the spectrum that a record keeps
_COST = "the displacements will achieve less than the variances claim"


@dataclass(frozen=True)
class CalibratedColumn:
    """What a vacuum trace gave for one column.

    Attributes:
        gain: The standard deviation of one sample's shot noise, in the file's unit.
        complaints: The warnings to give.
        values: After whitening, the shots (trajectory, bin) in units of one bin's shot noise.
        undone: After whitening, the words for what it undid.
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
    whole = values[:, : samples - samples % count]
    return whole.reshape(rows, samples // count, count, *rest).mean(2)


def as_recorded(vacuum: Floats, sampling: Sampling) -> CalibratedColumn:
    """The calibration without whitening, given the vacuum trace as (trajectory, sample)."""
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
    return CalibratedColumn(gain, noise, complaints)


def whitened(shots: Floats, lead: Floats, vacuum: Floats, sampling: Sampling) -> CalibratedColumn:
    """The calibration with the detector's response undone.

    All three arrays are (trajectory, sample). `lead` holds the samples just before each shot. The
    offset must have been subtracted from the shots and their lead.
    """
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
        corner = sampling.spelled(whitener.remaining * response.corner)
        undone[0] += f" (a corner of {corner} is left)"
    if response.bandwidth < math.inf:
        undone.append(f"a bandwidth of {sampling.spelled(response.bandwidth)}")
    elif len(response.taps) > 1:
        undone.append("an uneven response")
    values = binned(whitener.coupled(restored, whitener.remaining))
    return CalibratedColumn(
        response.gain, noise, complaints, values, " and ".join(undone) or "nothing"
    )


def _kept(spectrum: Spectrum, gain: float) -> Spectrum:
    """The spectrum as a Record keeps it: in bands, and in units of shot noise."""
    # The lowest frequencies are pooled, as a power that rests on few of them scatters widely.
    pooled = min(int(spectrum.count.cumsum().searchsorted(20)), len(spectrum.count) - 1)
    bands = spectrum.banded(_SHOWN, 0.01, spectrum.frequency[pooled])
    return replace(bands, power=bands.power / gain**2)


def _colour(spectrum: Spectrum, sampling: Sampling, whitened: bool) -> list[str]:
    """A warning of what is wrong with the vacuum's spectrum, if that would harm the shots.

    The spectrum is that of the samples before they are averaged into bins. The bins may have the
    same fault, but be too few to show it.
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
        f"the shot noise is {'still not' if whitened else 'not'} white: it shows "
        f"{', and '.join(fault.text for fault in found)}, so {_COST}. {'. '.join(remedies)}"
    ]


def _short_lead(lead: int, needed: int | None, sampling: Sampling) -> str:
    """The warning that the AC coupling was undone only in part. Leads are in samples."""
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
