"""Read measured files into a calibrated Record."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, TypeVar

import numpy as np

from cmm.checks import POSITIVE, Count, OneOf, not_zero, number, optional, quoted, several, switch
from cmm.errors import InputError, about
from cmm.records.calibration import calibrated
from cmm.records.names import known_time_unit
from cmm.records.options import Calibration, ColumnName, PerMode, Selection, flag
from cmm.records.reading.shots import Files, Shots, file_list, naming, read_shots, refuse_mismatch
from cmm.records.record import Record

_Value = TypeVar("_Value")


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

    Returns:
        A Record, whose `current` is (trajectory, bin, mode) in units of 1/√time, and whose
        `provenance` says how it was read.

    Example:
        >>> with open("trace.csv", "w") as file:
        ...     print("Time (ns),CH1", "0,0.75", "4,0.25", "8,1.25", sep="\\n", file=file)
        >>> record = cmm.read_record("trace.csv", time_unit="us", gain=0.25, offset=0.5)
        >>> record.dt, record.time_unit, record.current.ravel().tolist()
        (0.004, 'µs', [1.0, -1.0, 3.0])
    """
    calibration = Calibration(
        increments=_option("increments", increments, switch),
        gain=_option("gain", gain, optional(several(not_zero))),
        offset=_option("offset", offset, optional(several(number))),
        invert=_option("invert", invert, switch),
        average=_option("average", average, Count(1)),
        whiten=_option("whiten", whiten, switch),
    )
    selection = Selection(
        dt=_option("dt", dt, optional(POSITIVE)),
        columns=_option("columns", columns, optional(several(_column))),
        time_column=_option("time_column", time_column, optional(_column)),
        variable=_option("variable", variable, optional(_array_name)),
        shots=_option("shots", shots, optional(OneOf("rows", "columns"))),
        start=_option("start", start, optional(number)),
        stop=_option("stop", stop, optional(number)),
        phase=_option("phase", phase, optional(several(number))),
        time_unit=_option("time_unit", time_unit, optional(known_time_unit)),
        lead=calibration.whiten,
    )
    if calibration.whiten and vacuum is None:
        raise InputError(
            f"{flag('whiten')} learns the detector's response from shot noise; "
            f"give a trace of it with {flag('vacuum')}"
        )
    if vacuum is not None and gain is not None:
        raise InputError(f"{flag('vacuum')} and {flag('gain')} both set the gain; give one")
    vacuum_paths = None if vacuum is None else file_list(flag("vacuum"), vacuum)
    measured = read_shots(file_list("record", path), selection)
    noise = _read_vacuum(vacuum_paths, selection) if vacuum_paths else None
    if noise:
        with naming(noise.source):
            refuse_mismatch(noise, measured)
    with np.errstate(all="ignore"):
        return calibrated(measured, noise, calibration)


def _read_vacuum(paths: list[Path], selection: Selection) -> Shots:
    """All of the vacuum trace, which may be a plain one beside a record of many shots."""
    whole = replace(selection, start=None, stop=None, whole=True)
    try:
        return read_shots(paths, whole)
    except InputError as refusal:
        if not (whole.variable or whole.shots):
            raise
        # Columns that choose a channel must choose the same one here, as each has its own gain.
        columns = None if whole.shots else whole.columns
        try:
            return read_shots(paths, replace(whole, variable=None, shots=None, columns=columns))
        except InputError:
            raise refusal from None


def _option(name: str, value: object, check: Callable[[object], _Value]) -> _Value:
    with about(flag(name)):
        return check(value)


def _column(value: object) -> ColumnName:
    if isinstance(value, str) and value.strip():
        return "none" if value.strip().lower() == "none" else value.strip()
    try:
        return Count(1)(value)
    except InputError:
        raise InputError(
            f"must be a column's name, or its position counted from 1, not {quoted(value)}"
        ) from None


def _array_name(value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"must be the name of an array in the file, not {quoted(value)}")
    return value
