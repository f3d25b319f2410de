"""From volts or increments to a current, whose shot noise has the variance 1/dt."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cmm.detector.demodulation import Demodulation, turned
from cmm.detector.vacuum import CalibratedColumn, as_recorded, averaged, whitened
from cmm.errors import InputError, RecordWarning, warn
from cmm.records.options import Calibration, ReadingOptions, Selection, flag
from cmm.records.reading.shots import Shots, naming
from cmm.records.reading.trace import Floats
from cmm.records.record import Record, sampling_of

# The gain from N bins of shot noise is uncertain by 1/√(2N): 7 % at this limit.
_FEWEST_VACUUM_BINS = 100


def calibrated(measured: Shots, vacuum: Shots | None, options: ReadingOptions) -> Record:
    """The current in some shots, given a vacuum trace on the same clock or else a gain.

    The shots' samples may be overwritten, since a second array of a million shots is costly.
    """
    selection, calibration, step = options.selection, options.calibration, measured.form.clock.step
    demodulation = []
    if selection.phase:
        iq = measured.samples[:, measured.lead :]
        for column, phase in enumerate(np.resize(selection.phase, iq.shape[2]).tolist()):
            demodulation.append(
                Demodulation.of(iq[..., column], step, selection.carrier or 0, phase)
            )
        measured, vacuum = _quadratures(measured, vacuum, selection)
    _, samples, modes = measured.samples[:, measured.lead :].shape
    dt, per_current = step * calibration.average, step if calibration.increments else 1
    sign = -1 if calibration.invert else 1
    with naming(measured.form.source):
        gain = _for_each_mode("gain", calibration.gain, modes)
        offset = _for_each_mode("offset", calibration.offset, modes)
        if calibration.average > samples:
            raise InputError(
                f"has {samples} samples, too few for {flag('average')} {calibration.average}; "
                "average fewer"
            )
    applied: dict[str, str | float] = {}
    columns: list[CalibratedColumn] = []
    if vacuum is None:
        if gain is None:
            gain = np.full(modes, _unit_gain(measured.form.clock.scale, calibration))
        offset = np.zeros(modes) if offset is None else offset
    else:
        with naming(vacuum.form.source):
            level = _level(vacuum.samples.real, calibration.average)
        offset = level if offset is None else offset
        columns = [_column(measured, vacuum, j, offset[j], calibration) for j in range(modes)]
        gain = np.array([column.gain for column in columns]) * math.sqrt(step) / per_current
        applied["vacuum"] = vacuum.form.source
        applied["gain_relative_error"] = max(column.noise.gain_error for column in columns)
    if whitened_shots := [column.values for column in columns if column.values is not None]:
        current = np.stack(whitened_shots, axis=2) / math.sqrt(dt)
        applied["whitened"] = "; ".join(column.undone for column in columns)
    else:
        # Only whitening keeps a lead, so here all the samples are wanted.
        current = averaged(measured.samples.real, calibration.average)
        current = np.require(current, requirements=["C_CONTIGUOUS", "WRITEABLE", "OWNDATA"])
        current -= offset
        current /= sign * gain * per_current
    applied |= {
        "values": "increments" if calibration.increments else "current",
        "gain": _attribute(gain),
        "offset": _attribute(offset),
        "invert": "yes" if calibration.invert else "no",
        "average": calibration.average,
    }
    current.flags.writeable = False
    return Record(
        current,
        dt,
        modes=measured.form.modes,
        detectors=measured.form.detectors,
        time_unit=measured.form.clock.unit,
        source=measured.form.source,
        provenance=measured.provenance | applied,
        noise=[column.noise for column in columns],
        demodulation=demodulation,
    )


def _quadratures(
    measured: Shots, vacuum: Shots | None, selection: Selection
) -> tuple[Shots, Shots | None]:
    """Re(exp(−2πiFt − iθ)·(I + iQ)) of the shots and of the vacuum trace."""
    clock, phase = measured.form.clock, np.array(selection.phase)
    # The digitiser's own offset is constant only until the carrier turns it into a tone.
    has_offset = selection.carrier and vacuum and vacuum.samples.dtype.kind == "c"
    offset = vacuum.samples.mean(axis=(0, 1)) if vacuum and has_offset else 0

    def quadrature(shots: Shots, first: float) -> Shots:
        iq = shots.samples
        if iq.dtype.kind != "c":
            return shots
        if selection.carrier:
            iq = turned(iq - offset, selection.carrier * clock.step, first)
        return replace(shots, samples=iq.real * np.cos(phase) + iq.imag * np.sin(phase))

    if vacuum:
        # A vacuum trace with the record's trigger then shows a leaking carrier at the same phase.
        earlier = 0 if selection.start is None else clock.origin - vacuum.form.clock.origin
        vacuum = quadrature(vacuum, -earlier / clock.step)
    return quadrature(measured, -measured.lead), vacuum


def summary(provenance: Mapping[str, str | float]) -> str:
    """A sentence or two that tell the user how the file's values became a current."""
    gain, offset = (
        ", ".join(f"{float(number):.4g}" for number in str(provenance[name]).split(","))
        for name in ("gain", "offset")
    )
    text = f"The gain is {gain} and the offset is {offset}"
    if "vacuum" in provenance:
        error = 100 * float(provenance["gain_relative_error"])
        text += f"; the vacuum trace gives the gain to {error:.2g} %"
    if "whitened" in provenance:
        text += f".\nWhitening undid {provenance['whitened']}"
    return text + "."


def _column(
    measured: Shots, vacuum: Shots, column: int, offset: float, calibration: Calibration
) -> CalibratedColumn:
    """Calibrate one column with its vacuum trace, and warn of each fault that this shows."""
    sign = -1 if calibration.invert else 1
    quiet, samples = vacuum.samples.real[..., column], measured.samples.shape[1] - measured.lead
    sampling = sampling_of(
        measured.form.clock.step, measured.form.clock.unit, samples, calibration.average
    )
    if calibration.whiten:
        values = sign * (measured.samples.real[..., column] - offset)
        lead, shots = np.split(values, [measured.lead], axis=1)
        found = whitened(shots, lead, quiet, sampling)
    else:
        found = as_recorded(quiet, sampling)
    which = f", column {column + 1}" if measured.samples.shape[2] > 1 else ""
    for complaint in found.complaints:
        warn(f"{vacuum.form.source}{which}: {complaint}.", RecordWarning)
    return found


def _level(vacuum: Floats, average: int) -> Floats:
    """Each mode's mean in a vacuum trace. A trace that is too short or constant is refused."""
    pooled = averaged(vacuum, average).reshape(-1, vacuum.shape[2])
    if len(pooled) < _FEWEST_VACUUM_BINS:
        raise InputError(
            f"gives {len(pooled)} bins of shot noise, and a gain needs at least "
            f"{_FEWEST_VACUUM_BINS}; record a longer vacuum trace"
        )
    if (np.ptp(pooled, axis=0) == 0).any():
        raise InputError("is constant, so it holds no shot noise; record it with the LO on")
    return pooled.mean(axis=0)


def _attribute(per_mode: Floats) -> str | float:
    """Numbers as a NetCDF attribute: one number, or several as text with commas."""
    numbers = per_mode.tolist()
    return numbers[0] if len(numbers) == 1 else ",".join(map(repr, numbers))


def _for_each_mode(option: str, given: tuple[float, ...] | None, modes: int) -> Floats | None:
    """An optional gain or offset, as one number for each mode."""
    if given is not None and len(given) not in (1, modes):
        raise InputError(
            f"{flag(option)} has {len(given)} numbers, but the number of modes in the record is "
            f"{modes}; give one number, with a decimal point, or one for each mode"
        )
    return None if given is None else np.resize(np.array(given), modes)


def _unit_gain(scale: float, calibration: Calibration) -> float:
    """The gain that converts a current, or its increments, to another unit of time.

    In the new unit, all times are `scale` times larger. Since dW² = dt, an increment then grows by
    √scale, and a current dY/dt shrinks by √scale.
    """
    return scale ** (-0.5 if calibration.increments else 0.5)
