"""The options for reading a record, checked once, and how messages name them."""

import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from cmm.checks import (
    POSITIVE,
    Count,
    OneOf,
    did_you_mean,
    not_zero,
    number,
    optional,
    quoted,
    several,
    switch,
)
from cmm.errors import InputError, about
from cmm.records.names import known_time_unit

ColumnName = str | int
PerMode = float | Sequence[float]
File = str | os.PathLike[str]
Files = File | Iterable[File]

# `--shots` is a short way to name the two axes of a table.
SHOT_LAYOUTS = {"rows": ("shot", "bin"), "columns": ("bin", "shot")}


@dataclass(frozen=True)
class Selection:
    """Which numbers of a file are the record, and on what clock.

    Most fields are the keywords of `read_record`. With `lead`, the samples before `start` are
    kept too. `whole` marks a vacuum trace, of which the user cannot choose a stretch.
    """

    dt: float | None = None
    columns: tuple[ColumnName, ...] | None = None
    time_column: ColumnName | None = None
    variable: str | None = None
    shots: str | None = None
    axes: tuple[str, ...] | None = None
    start: float | None = None
    stop: float | None = None
    phase: tuple[float, ...] | None = None
    carrier: float | None = None
    time_unit: str | None = None
    lead: bool = False
    whole: bool = False

    @property
    def ignores_times(self) -> bool:
        return self.time_column == "none"


@dataclass(frozen=True)
class Calibration:
    """How the file's values become a current. Gain and offset hold one number, or one per mode."""

    increments: bool = False
    gain: tuple[float, ...] | None = None
    offset: tuple[float, ...] | None = None
    invert: bool = False
    average: int = 1
    whiten: bool = False


@dataclass(frozen=True)
class ReadingOptions:
    """All the keywords of `read_record`. `vacuum` is empty if there is no vacuum trace."""

    selection: Selection = Selection()
    calibration: Calibration = Calibration()
    vacuum: tuple[Path, ...] = ()


def reading_options(**given: Any) -> ReadingOptions:
    """The keywords of `read_record`, checked alone and together. No file is opened."""
    vacuum = given.pop("vacuum", None)
    for name, value in given.items():
        if name not in _CHECKS:
            hint = did_you_mean(name, [*_CHECKS, "vacuum"])
            raise InputError(f"{quoted(name)} is not an option for reading records{hint}")
        with about(flag(name)):
            given[name] = _CHECKS[name](value)
    calibration = Calibration(
        **{
            field.name: given.pop(field.name)
            for field in fields(Calibration)
            if field.name in given
        }
    )
    selection = Selection(**given, lead=calibration.whiten)
    if calibration.whiten and vacuum is None:
        raise InputError(
            f"{flag('whiten')} learns the detector's response from shot noise; "
            f"give a trace of it with {flag('vacuum')}"
        )
    if vacuum is not None and calibration.gain is not None:
        raise InputError(f"{flag('vacuum')} and {flag('gain')} both set the gain; give one")
    if selection.axes and selection.shots:
        raise InputError(
            f"{flag('axes')} and {flag('shots')} both name the axes; leave out --shots"
        )
    if selection.carrier is not None and selection.phase is None:
        raise InputError(
            f"{flag('carrier')} turns I/Q samples before one quadrature is taken; "
            f"give that quadrature's phase with {flag('phase')}"
        )
    vacuum_files = () if vacuum is None else tuple(file_list(flag("vacuum"), vacuum))
    return ReadingOptions(selection, calibration, vacuum_files)


def file_list(what: str, files: object) -> list[Path]:
    """One path or several, as a list. `what` names them in a refusal."""
    many = isinstance(files, Iterable) and np.iterable(files) and not isinstance(files, str)
    given: list[Any] = list(files) if isinstance(files, Iterable) and many else [files]
    if not given or not all(isinstance(file, str | os.PathLike) for file in given):
        raise InputError(
            f"{what}: give the path of a file, or a list of at least one path; "
            "for an array of currents, use cmm.Record"
        )
    return [file if isinstance(file, Path) else Path(file) for file in given]


def column_name(value: object) -> ColumnName:
    """The check of a name, or of a position from 1."""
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


def _axes(value: object) -> tuple[str, ...]:
    role = OneOf("shot", "bin", "mode", "iq")
    roles = several(lambda word: role(str(word).strip().lower()))(value)
    if roles.count("bin") != 1 or max(roles.count("mode"), roles.count("iq")) > 1:
        raise InputError(f"must name one bin, and at most one mode and one iq, not {quoted(value)}")
    return roles


_CHECKS: dict[str, Callable[[object], object]] = {
    "dt": optional(POSITIVE),
    "columns": optional(several(column_name)),
    "time_column": optional(column_name),
    "variable": optional(_array_name),
    "shots": optional(OneOf(*SHOT_LAYOUTS)),
    "axes": optional(_axes),
    "start": optional(number),
    "stop": optional(number),
    "phase": optional(several(number)),
    "carrier": optional(number),
    "time_unit": optional(known_time_unit),
    "increments": switch,
    "gain": optional(several(not_zero)),
    "offset": optional(several(number)),
    "invert": switch,
    "average": Count(1),
    "whiten": switch,
}


def flag(option: str, value: str | float | None = None) -> str:
    """An option as a message names it, for the command line and for Python."""
    dashed = "--" + option.replace("_", "-")
    if value is None:
        return f"{dashed} ({option}= in Python)"
    if isinstance(value, str):
        return f'{dashed} {value} ({option}="{value}" in Python)'
    return f"{dashed} {value:.15g} ({option}={value:.15g} in Python)"


def listed(names: Sequence[str]) -> str:
    """Candidates for a message, kept short."""
    shown = ", ".join(name[:120] for name in names[:8])
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"
