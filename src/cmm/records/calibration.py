"""From volts or increments to a current, whose shot noise has the variance 1/dt."""

import math

import numpy as np

from cmm.errors import InputError
from cmm.records.options import Calibration, flag
from cmm.records.record import Record
from cmm.records.shots import Shots, naming
from cmm.records.trace import Floats

# The gain from N bins of shot noise is uncertain by 1/√(2N): 7 % at this limit.
FEWEST_VACUUM_BINS = 100


def calibrated(measured: Shots, vacuum: Shots | None, calibration: Calibration) -> Record:
    """The current in some shots, given a vacuum trace on the same clock or else a gain."""
    step, modes = measured.clock.step, measured.values.shape[2]
    with naming(measured.source):
        gain = for_each_mode("gain", calibration.gain, modes)
        offset = for_each_mode("offset", calibration.offset, modes)
        binned = averaged(measured.values, calibration.average)
    applied: dict[str, str | float] = {}
    if vacuum is not None:
        with naming(vacuum.source):
            quiet = averaged(vacuum.values, calibration.average)
            gain, level = vacuum_calibration(quiet, step, calibration)
        offset = level if offset is None else offset
        applied = {"vacuum": vacuum.source, "gain_relative_error": (2 * quiet[..., 0].size) ** -0.5}
    if gain is None:
        gain = np.full(modes, unit_gain(measured.clock.scale, calibration))
    if offset is None:
        offset = np.zeros(modes)
    applied |= {
        "values": "increments" if calibration.increments else "current",
        "gain": _attribute(gain),
        "offset": _attribute(offset),
        "invert": "yes" if calibration.invert else "no",
        "average": calibration.average,
    }
    return Record(
        to_current(binned, step, gain, offset, calibration),
        step * calibration.average,
        modes=measured.modes,
        time_unit=measured.clock.unit,
        source=measured.source,
        provenance=measured.provenance | applied,
    )


def _attribute(per_mode: Floats) -> str | float:
    numbers = per_mode.tolist()
    return numbers[0] if len(numbers) == 1 else ",".join(map(repr, numbers))


def averaged(values: Floats, count: int) -> Floats:
    """Means of `count` neighbouring samples, (trajectory, bin, mode); a remainder is dropped."""
    trajectories, samples, modes = values.shape
    if count > samples:
        raise InputError(
            f"has {samples} samples, too few for {flag('average')} {count}; average fewer"
        )
    if count == 1:
        return values
    return values[:, : samples - samples % count].reshape(trajectories, -1, count, modes).mean(2)


def vacuum_calibration(
    binned: Floats, step: float, calibration: Calibration
) -> tuple[Floats, Floats]:
    """Each mode's gain and offset, from shot noise already averaged over samples of width `step`.

    With Δt = average × step, (volts − offset)/gain must have the variance 1/Δt for a current,
    and step²/Δt for increments.
    """
    pooled = binned.reshape(-1, binned.shape[2])
    if len(pooled) < FEWEST_VACUUM_BINS:
        raise InputError(
            f"gives {len(pooled)} bins of shot noise, and a gain needs at least "
            f"{FEWEST_VACUUM_BINS}; record a longer vacuum trace"
        )
    if (np.ptp(pooled, axis=0) == 0).any():
        raise InputError("is constant, so it holds no shot noise; record it with the LO on")
    gain = pooled.std(axis=0, ddof=1) * math.sqrt(step * calibration.average)
    return gain / step if calibration.increments else gain, pooled.mean(axis=0)


def for_each_mode(option: str, given: tuple[float, ...] | None, modes: int) -> Floats | None:
    """An optional gain or offset, as one number for each mode."""
    if given is not None and len(given) not in (1, modes):
        raise InputError(
            f"{flag(option)} has {len(given)} numbers, but the number of modes in the record is "
            f"{modes}; give one number, with a decimal point, or one for each mode"
        )
    return None if given is None else np.resize(np.array(given), modes)


def to_current(
    binned: Floats, step: float, gain: Floats, offset: Floats, calibration: Calibration
) -> Floats:
    """±(values − offset)/gain, and over `step` as well if the values are increments."""
    current = binned - offset
    current /= gain * (step if calibration.increments else 1) * (-1 if calibration.invert else 1)
    return current


def unit_gain(stretch: float, calibration: Calibration) -> float:
    """The gain that carries values into a unit of time in which all times are `stretch` larger.

    dW² = dt, so an increment grows by √stretch and a current shrinks by it.
    """
    return stretch ** (-0.5 if calibration.increments else 0.5)
