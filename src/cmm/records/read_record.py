"""Read measured files into a calibrated Record."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from cmm.errors import InputError
from cmm.records.calibration import calibrated
from cmm.records.damage_warnings import warn_of_damage
from cmm.records.options import (
    ColumnName,
    Files,
    PerMode,
    ReadingOptions,
    Selection,
    file_list,
    reading_options,
)
from cmm.records.reading.shots import Shots, naming, read_shots, refuse_mismatch
from cmm.records.record import Record


def read_record(
    path: Files,
    *,
    dt: float | None = None,
    columns: ColumnName | Sequence[ColumnName] | None = None,
    time_column: ColumnName | None = None,
    variable: str | None = None,
    shots: Literal["rows", "columns"] | None = None,
    start: float | None = None,
    increments: bool = False,
    time_unit: str | None = None,
    vacuum: Files | None = None,
    gain: PerMode | None = None,
    offset: PerMode | None = None,
    invert: bool = False,
    average: int = 1,
    stop: float | None = None,
    phase: PerMode | None = None,
    whiten: bool = False,
    axes: str | Sequence[str] | None = None,
    carrier: float | None = None,
) -> Record:
    """Read a measured homodyne current from a file, or from several files as shots.

    The formats are text, NetCDF, HDF5, MATLAB, numpy, WAV and, with the extra `instruments`, TDMS
    and oscilloscopes' own. Whatever is ambiguous, or damaged inside the wanted stretch, raises
    InputError. Times and the gain are in `time_unit` if that is given, and else in the file's unit.

    Args:
        path: A file, or a list of files.
        dt: The step between samples, where the file gives none.
        columns: The current's columns or channels, one for each monitored mode, by name or by
            position from 1. With `phase`, real ones come in pairs: I, then Q.
        time_column: The column or array of times; "none" ignores the file's times and step.
        variable: The array that holds the current, where a file has several.
        shots: "rows" or "columns", if those of a table are shots of one mode.
        start: The time in the file that is the model's t = 0; earlier samples are dropped.
        increments: The values are ΔY and not ΔY/Δt.
        time_unit: The unit that the model uses (s, ms, us, ns, ps or fs), to convert to.
        vacuum: A trace of shot noise, which fixes the offset and the size of the gain.
        gain: Volts per unit of current: current = (volts − offset)/gain.
        offset: Volts at zero current. It and the gain may be one number for each mode.
        invert: Reverse the current's sign, which shot noise cannot tell.
        average: The number of neighbouring samples to average into one bin.
        stop: The time in the file before which the record ends.
        phase: θ in radians, or one for each mode, to take Re(e^(−iθ)(I + iQ)) of I/Q data.
        whiten: Undo the detector's response as `vacuum` shows it, with the help of the samples
            before `start`.
        axes: What each axis of the array is, such as "shot,iq,bin". The words are `shot`, `bin`,
            `mode` and `iq`. Several `shot` axes are flattened in order.
        carrier: The intermediate frequency F of I/Q data, in cycles per unit of time. I + iQ is
            multiplied by exp(−2πiFt) before `phase` applies, where t is 0 at `start`.

    Returns:
        A Record, whose `current` is (trajectory, bin, mode) in units of 1/√time, and whose
        `provenance` says how it was read.

    Warns:
        RecordWarning: If samples are clipped, if a stretch holds one value, or if the vacuum trace
            is not white noise.

    Example:
        >>> with open("trace.csv", "w") as file:
        ...     print("Time (ns),CH1", "0,0.75", "4,0.25", "8,1.25", sep="\\n", file=file)
        >>> record = cmm.read_record("trace.csv", time_unit="us", gain=0.25, offset=0.5)
        >>> record.dt, record.time_unit, record.current.ravel().tolist()
        (0.004, 'µs', [1.0, -1.0, 3.0])
    """
    options = reading_options(**{key: value for key, value in locals().items() if key != "path"})
    return calibrated_record(read_shots(file_list("record", path), options.selection), options)


def calibrated_record(measured: Shots, options: ReadingOptions) -> Record:
    """Read the vacuum trace, check it and the shots for damage, and calibrate the shots."""
    vacuum = _read_vacuum(options.vacuum, options.selection) if options.vacuum else None
    if vacuum:
        wider = max(measured.form, vacuum.form, key=lambda form: form.columns)
        if wider.assumed_axes and measured.form.columns != vacuum.form.columns:
            narrower = vacuum.form if wider is measured.form else measured.form
            raise InputError(
                f"{wider.source}: holds {wider.columns} modes where {narrower.source} holds "
                f"{narrower.columns}. It {wider.assumed_axes}"
            )
        with naming(vacuum.form.source):
            refuse_mismatch(vacuum.form, measured.form)
    with np.errstate(all="ignore"):
        warn_of_damage(measured)
        record = calibrated(measured, vacuum, options)
        # A vacuum trace that cannot calibrate at all has been refused by now, and needs no warning.
        if vacuum:
            warn_of_damage(vacuum)
    return record


def _read_vacuum(paths: Sequence[Path], selection: Selection) -> Shots:
    """All of the vacuum trace, which may be one plain list beside a record of many shots."""
    whole = replace(selection, start=None, stop=None, whole=True)
    try:
        return read_shots(paths, whole)
    except InputError as refusal:
        if not (whole.variable or whole.shots or whole.axes):
            raise
        # Columns that choose a channel must choose the same one here, as each has its own gain.
        columns = None if whole.shots else whole.columns
        one_shot = tuple(role for role in whole.axes or () if role != "shot")
        for axes in dict.fromkeys([one_shot or None, None]):
            plain = replace(whole, variable=None, shots=None, axes=axes, columns=columns)
            with suppress(InputError):
                return read_shots(paths, plain)
        raise refusal from None
