"""Read measured files into a calibrated Record."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from cmm.errors import InputError
from cmm.records import options
from cmm.records.calibration import calibrated
from cmm.records.options import Calibration, Column, PerMode, Selection, flag
from cmm.records.record import Record
from cmm.records.shots import Files, Shots, file_list, naming, read_shots, refuse_mismatch


def read_record(
    path: Files,
    *,
    dt: float | None = None,
    columns: Column | Sequence[Column] | None = None,
    time_column: Column | None = None,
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
    whiten: bool = False,
) -> Record:
    """Read a text, NetCDF, HDF5, .mat, .npy or .npz file, or a list of files as shots.

    Whatever is ambiguous or damaged raises InputError. `dt`, `start` and `gain` are in
    `time_unit` if that is given, and otherwise in the file's unit of time.

    Args:
        dt: The step between samples, where the file gives none.
        columns: The current's columns, one for each monitored mode, by name or position from 1.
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
        whiten: Undo the detector's response, as `vacuum` shows it.

    >>> with open("trace.csv", "w") as file:
    ...     print("Time (ns),CH1", "0,0.75", "4,0.25", "8,1.25", sep="\\n", file=file)
    >>> record = cmm.read_record("trace.csv", time_unit="us", gain=0.25, offset=0.5)
    >>> record.dt, record.time_unit, record.current.ravel().tolist()
    (0.004, 'µs', [1.0, -1.0, 3.0])
    """
    selection = Selection(
        dt=options.number("dt", dt, positive=True),
        columns=options.column_list(columns),
        time_column=None if time_column is None else options.column("time_column", time_column),
        variable=options.variable_name(variable),
        shots=options.shot_axis(shots),
        start=options.number("start", start),
        time_unit=options.unit_of_time(time_unit),
        lead=options.switch("whiten", whiten),
    )
    calibration = Calibration(
        increments=options.switch("increments", increments),
        gain=options.per_mode("gain", gain, nonzero=True),
        offset=options.per_mode("offset", offset),
        invert=options.switch("invert", invert),
        average=options.sample_count(average),
        whiten=selection.lead,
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
    whole = replace(selection, start=None)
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
