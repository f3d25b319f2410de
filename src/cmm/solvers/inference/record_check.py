"""Does a record fit its model? If so, its normalised innovations are white noise of variance 1."""

import math
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cmm.detector.demodulation import Demodulation
from cmm.detector.noise import Noise
from cmm.detector.spectrum import Departure, Floats, Sampling, Spectrum, Tally, departure
from cmm.errors import RecordWarning, warn
from cmm.model.system import System
from cmm.records.record import Record, sampling_of
from cmm.solvers.inference.detector_columns import detector_columns
from cmm.solvers.timescales import decay_times_of_detectors

# The chance that a sound record fails one test: that of the mean, the variance or the correlation.
# It is Chernoff's upper bound, and the true chance is about a tenth of it.
_FALSE_ALARM = 1e-4
# A long record shows even harmless flaws, so these are the least that count as a clear failure.
_LEAST_VARIANCE_ERROR = 0.05
_LEAST_CORRELATION = 0.03
_LEAST_DECAY = 1e-4  # κT; a shorter record tells next to nothing
# The square of the innovations' mean sum over a shot, whose own variance is 1. For the example's
# cubic gate, an offset of this size adds about 5 % to the nullifier's variance.
_HARMLESS = 0.03
_MARGIN = 1.3  # a factor of safety on the change in power that a detector's response can explain
_FIRST_CHECK = 1024  # a live record is first judged after this many bins
_GATHERED = ("_sums", "_last", "_recent", "_bins", "_next_check")  # these names are in pickles


class _Moments(NamedTuple):
    """Means of w, of w² and of w times the w before, over so many bins."""

    mean: float
    square: float
    lagged: float
    bins: int

    @property
    def correlation(self) -> float:
        return self.lagged / self.square if self.square else 0.0


@dataclass(frozen=True)
class _Doubt:
    """The variances that a calibration adds, in units of one bin's shot noise."""

    gain: float = 0.0  # the relative error of the gain
    offset: float = 0.0  # the error of the offset, which all shots share
    baseline: float = 0.0  # the unknown baseline, which differs from shot to shot
    whitened_from: float = math.inf  # the number of vacuum bins that showed the response
    uncoupled: bool = False  # whether whitening found an AC coupling to undo
    demodulation: Demodulation | None = None  # of I/Q data, whose phase or carrier may be wrong

    @classmethod
    def of(cls, noise: Noise) -> "_Doubt":
        return cls(
            noise.gain_error**2,
            float(np.mean(noise.offset_error**2)),
            float(np.sum(noise.baseline**2)) / noise.baseline.shape[1],
            noise.bins if noise.whitened else math.inf,
            noise.corner > 0,
        )


def judge(
    innovations: Floats, current: Floats, record: Record, system: System
) -> dict[str, Floats]:
    """Warn if a record's shots, together or any one of them, clearly do not fit their model.

    Args:
        innovations: (trajectory, bin, channel).
        current: The record's, with its columns in the same order.

    Returns:
        The innovations' mean, mean square and lag-one correlation, each (trajectory, channel).
    """
    _, bins, channels = innovations.shape
    sums = _sums(innovations)
    noises = monitored_noise(system, record)
    sampling = sampling_of(record.dt, record.time_unit, bins)
    for j, where in enumerate(_places(system)):
        doubt = _Doubt.of(noises[j]) if noises else _stated_doubt(record)
        if record.demodulation:
            column = detector_columns(system, record)[j]
            doubt = replace(doubt, demodulation=record.demodulation[column])
        spectrum = Tally.of(innovations[..., j])
        if not _check(sums[..., j], spectrum, current[..., j], sampling, doubt, channels, where):
            break
    if "gain_relative_error" in record.provenance:
        _check_time_unit(decay_times_of_detectors(system, bins * record.dt), bins)
    first, second, lagged = sums
    return {
        "innovation_mean": first / bins,
        "innovation_variance": second / bins,
        "innovation_correlation": lagged / np.where(second > 0, second, 1),
    }


def _places(system: System) -> list[str]:
    """The words that name each detector in a warning. A single detector needs none."""
    return [f" on {name}" for name in system.detectors] if len(system.detectors) > 1 else [""]


def monitored_noise(system: System, record: Record) -> list[Noise]:
    """What the vacuum trace told of each column, in the order of the model's detectors."""
    return [record.noise[j] for j in detector_columns(system, record)] if record.noise else []


class LiveCheck:
    """Judges one shot as it arrives, in constant memory: at 1024 bins, and at each doubling."""

    def __init__(self, dt: float, system: System) -> None:
        self._dt, self._places, channels = dt, _places(system), len(system.monitored)
        self._sums, self._last = np.zeros((3, 1, channels)), np.zeros(channels)
        self._tallies = [Tally(1) for _ in range(channels)]
        self._recent = np.empty((0, channels))
        self._bins, self._next_check = 0, float(_FIRST_CHECK)

    def saved(self) -> dict[str, Any]:
        """A copy of what it has gathered, as numbers and arrays."""
        tallies = [vars(tally) for tally in self._tallies]
        return deepcopy({name: getattr(self, name) for name in _GATHERED} | {"_tallies": tallies})

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from where another check of the same model was saved."""
        vars(self).update({name: saved[name] for name in _GATHERED})
        for tally, own in zip(self._tallies, saved["_tallies"], strict=True):
            vars(tally).update(own)

    def add(self, innovations: Floats, current: Floats) -> None:
        """Take in the next bins, both as (bin, channel). It warns at most once."""
        if not len(innovations) or self._next_check == math.inf:
            return
        self._sums += _sums(innovations[None])
        self._sums[2] += self._last * innovations[0]
        self._last, self._bins = innovations[-1].copy(), self._bins + len(innovations)
        self._recent = np.vstack([self._recent, current[-_FIRST_CHECK:]])[-_FIRST_CHECK:]
        for tally, column in zip(self._tallies, innovations.T, strict=True):
            tally.add(column[None])
        if self._bins >= self._next_check:
            self._next_check = math.inf  # first, as the warning may be raised as an error
            if all(self._fits(j) for j in range(len(self._places))):
                self._next_check = 2 * self._bins

    def _fits(self, j: int) -> bool:
        channels, spectrum = len(self._places), self._tallies[j].spectrum()
        sampling = Sampling(self._dt, None, self._bins)
        recent, where = self._recent[None, :, j], self._places[j]
        return _check(self._sums[..., j], spectrum, recent, sampling, _Doubt(), channels, where)


def _sums(w: Floats) -> Floats:
    """Σw, Σw² and Σw·w_before, as (3, trajectory, channel)."""
    sums = np.empty((3, len(w), w.shape[2]))
    np.einsum("sbc->sc", w, out=sums[0])
    np.einsum("sbc,sbc->sc", w, w, out=sums[1])
    np.einsum("sbc,sbc->sc", w[:, 1:], w[:, :-1], out=sums[2])
    return sums


def _stated_doubt(record: Record) -> _Doubt:
    """The calibration's variances, for a record that keeps only the error of its gain."""
    variance = float(record.provenance.get("gain_relative_error", 0)) ** 2
    return _Doubt(variance, 2 * variance)


def _check(
    sums: Floats,
    spectrum: Spectrum,
    current: Floats,
    sampling: Sampling,
    doubt: _Doubt,
    channels: int,
    where: str,
) -> bool:
    """Judge one detector: warn and return False if it fails. `sums` is (3, trajectory)."""
    shots, bins = sums.shape[1], sampling.span
    # A coupling that the vacuum did not show is still there, in full.
    trust = 1 / (1 + shots * bins / doubt.whitened_from) if doubt.uncoupled else 1.0
    uneven = departure(spectrum, bins, trust=trust, allowed=doubt.baseline * bins, among=channels)
    suspects: list[int | None] = [None]
    if shots > 1:  # each test grows with its statistic's distance from the ideal
        ranked = np.vstack([sums[:2], sums[2] / np.where(sums[1] > 0, sums[1], 1)])
        suspects += sorted({*ranked.argmin(axis=1).tolist(), *ranked.argmax(axis=1).tolist()})
    for shot in suspects:
        count, totals = (shots, sums.sum(axis=1)) if shot is None else (1, sums[:, shot])
        mean, square, lagged = (totals / (count * bins)).tolist()
        moments = _Moments(mean, square, lagged, count * bins)
        failed = _failures(moments, count, doubt, channels * shots // count)
        if failed or uneven:
            if shot is not None:
                where, current = f" in trajectory {shot}{where}", current[shot : shot + 1]
            # A signal that was missed leaves the same dip in the spectrum as AC coupling does.
            missed = doubt.demodulation.fault() if doubt.demodulation else None
            colour = missed or (_colour(spectrum, uneven, sampling, doubt) if uneven else "")
            cause = _cause(moments, failed, colour, current * math.sqrt(sampling.step), sampling)
            if missed and not cause.startswith(missed):
                cause = f"{missed}; or {cause.removesuffix(f'; or {missed}')}"
            found = f"have mean {mean:.3g} and variance {square - mean**2:.3g}, and not 0 and 1"
            if not failed:
                found = "are not white"
            elif "correlation" in failed and not cause.startswith("an offset"):
                found = f"{found}, and neighbours have the correlation {_centred(moments):.2f}"
            warn(
                f"the record does not fit the model{where}: its innovations "
                f"{found}. Likely cause: {cause}.",
                RecordWarning,
            )
            return False
    return True


def _failures(moments: _Moments, shots: int, doubt: _Doubt, tries: int) -> set[str]:
    """Which of the moments are too far from their ideal values to be chance, or harmless."""
    mean, square, _, bins = moments
    limit = 2 * math.log(2 * tries / _FALSE_ALARM)
    freedom = 1 / (1 / bins + 2 * doubt.gain)
    slack = doubt.baseline + doubt.offset
    correlation = abs(moments.correlation) - slack
    # Many shots show the error of a vacuum's mean, which is excused only while it is harmless.
    excused = min(limit * doubt.offset, _HARMLESS * shots / bins if shots > 1 else math.inf)
    tests = {
        "mean": mean**2 > limit * (1 / bins + doubt.baseline / shots) + excused,
        "variance": abs(square - 1) > _LEAST_VARIANCE_ERROR + slack
        and freedom * (square - 1 - math.log(max(square, 1e-300))) > limit,
        "correlation": correlation > _LEAST_CORRELATION
        and correlation**2 > limit * (1 / bins + 1 / doubt.whitened_from),
    }
    return {name for name, failed in tests.items() if failed}


def _centred(moments: _Moments) -> float:
    """The neighbours' correlation about the mean."""
    variance = moments.square - moments.mean**2
    return max(-1, min(1, (moments.lagged - moments.mean**2) / variance)) if variance > 0 else 0.0


_MISMATCH = "a wrong input, kappa or eta (see cmm fit)"
_OFFSET_REMEDY = "see --offset and --vacuum, whose trace should be 100 shots long"
_REMEDIES = {
    "coupling": " (use --whiten, with --vacuum), or a model that expects more signal than there is",
    "bandwidth": " (use --whiten, with --vacuum, or widen the bins with --average), or a signal "
    "that the model does not expect",
    "line": " (remove it at its source), or a signal that the model does not expect",
    "slow": f", from {_MISMATCH}, or from an offset that drifts between shots",
    "uneven": f", from the electronics (use --whiten, with --vacuum) or from {_MISMATCH}",
}


def _colour(spectrum: Spectrum, uneven: Departure, sampling: Sampling, doubt: _Doubt) -> str:
    from cmm.detector.faults import faults, unexplained

    found = faults(spectrum, sampling) or [unexplained(uneven, sampling)]
    if doubt.whitened_from < math.inf:  # so --whiten is no remedy
        if lines := [fault for fault in found if fault.kind == "line"]:
            found = lines
        elif doubt.uncoupled:
            lead = "a lead that is too short or holds a signal"
            return f"{unexplained(uneven, sampling).text}, from {_MISMATCH}, or {lead}"
        else:
            short = "which the vacuum trace is too short to show (record a longer one)"
            return f"{found[0].text}, {short}; or {_MISMATCH}"
    return "; and ".join(fault.text + _REMEDIES[fault.kind] for fault in found)


def _cause(
    moments: _Moments, failed: set[str], colour: str, signal: Floats, sampling: Sampling
) -> str:
    """The likely cause of a failed check, in words.

    `signal` is the record itself (trajectory, bin), in units of shot noise. Its variance and the
    correlation of its neighbouring bins are looked at before the innovations'. If a record is
    wrongly scaled, its innovations hold mostly the model's smooth prediction, and would mislead.
    """
    level, power = float(signal.mean()), float(signal.var())
    centred = signal - level
    chance = 4 / math.sqrt(signal.size)
    neighbours = (
        float(np.mean(centred[:, 1:] * centred[:, :-1])) / power
        if power and sampling.span > 1
        else 0.0
    )
    coloured = abs(neighbours) > max(_LEAST_CORRELATION, chance)
    noise = moments.square - moments.mean**2
    sized = "variance" not in failed or abs(noise - 1) < _LEAST_VARIANCE_ERROR + chance * math.sqrt(
        2
    )
    sized |= abs(power - 1) < _LEAST_VARIANCE_ERROR
    if not sized and level**2 > power * max(0.25, chance**2):
        return (
            "an offset, in values that are not calibrated (--vacuum measures the offset and the "
            "gain)"
        )
    # A filter that correlates neighbours by ρ changes the power by up to (1 + |ρ|)/(1 − |ρ|).
    least = (1 - abs(neighbours)) / (1 + abs(neighbours)) / _MARGIN
    filtered = coloured and least < min(power, 1 / power)
    if not sized and not (filtered and moments.square < 2 * (power + level**2)):
        return _wrong_size(power * (1 - max(neighbours, 0) * coloured), signal.size, sampling.step)
    offset = f"an offset in the current ({_OFFSET_REMEDY}), or {_MISMATCH}"
    if "mean" in failed and sized and not coloured:
        return f"{offset}; or {colour}" if colour and _MISMATCH not in colour else offset
    if colour:
        return colour
    if "correlation" in failed and _centred(moments) > _LEAST_CORRELATION:
        return f"a narrow bandwidth{_REMEDIES['bandwidth']}"
    if "correlation" in failed and _centred(moments) < 0:
        return "bins that are correlated by the electronics (use --whiten, with --vacuum)"
    return offset if "mean" in failed else _wrong_size(power, signal.size, sampling.step)


def _wrong_size(power: float, samples: int, dt: float) -> str:
    """Why a record may be wrongly scaled. `power` is its variance, in units of shot noise."""
    candidates = [
        (dt**2, "the values are increments dY, and not a current dY/dt (use --increments)"),
        (dt**-2, "the values are a current, but were read as increments"),
        (dt, "the values are scaled to unit variance, where shot noise has 1/dt (see --gain)"),
    ]
    for ratio, factor in ((2, "√2"), (4, "2")):
        text = f"a factor {factor} from another convention (see --gain)"
        candidates += [(ratio, text), (1 / ratio, text)]
    unit = (
        "a wrong time unit: the step and the current must be in that of 1/kappa (see --time-unit)"
    )
    candidates += [(1e3**k, unit) for k in (-4, -3, -2, -1, 1, 2, 3, 4)]
    slack = 0.15 + min(0.4, 3 * math.sqrt(2 / samples))
    matches = [text for ratio, text in candidates if power and abs(np.log(power / ratio)) < slack]
    return "; or ".join(matches) or (
        f"the current is {math.sqrt(power):.3g} times the size of shot noise, from an uncalibrated "
        "gain (see --vacuum and --gain) or a wrong time unit"
    )


def _check_time_unit(decays: Floats, bins: int) -> None:
    """Warn of time scales that no experiment has. `decays` is κT for each detector.

    A gain from shot noise gives innovations of variance 1 in any time unit, so they cannot tell.
    """
    if decays.max() < _LEAST_DECAY:
        problem = f"the whole record lasts only {decays.max():.2g} of a decay time"
    elif decays.min() / bins > 1:
        problem = f"one bin of the record lasts {decays.min() / bins:.2g} decay times"
    else:
        return
    warn(
        f"{problem}. Likely cause: a wrong time unit; the step must be in that of 1/kappa "
        "(see --time-unit).",
        RecordWarning,
    )
