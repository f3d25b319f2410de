"""Read each shot's final angle and outcome, in step with its record if the files hold one."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmm.checks import optional, several
from cmm.errors import InputError, about
from cmm.records.names import is_current_name
from cmm.records.options import (
    ColumnName,
    Files,
    ReadingOptions,
    Selection,
    column_name,
    file_list,
    flag,
    reading_options,
)
from cmm.records.read_record import calibrated_record
from cmm.records.reading import lookup, per_shot
from cmm.records.reading.arrays import possible_currents
from cmm.records.reading.shots import Stack, for_each_file
from cmm.records.reading.trace import Column, Contents, Floats, Stored, Trace
from cmm.records.record import Record

Names = ColumnName | Sequence[ColumnName]


@dataclass(frozen=True, eq=False)
class Measurements:
    """What some files hold for each shot. The shots of all files follow each other in order.

    Attributes:
        record: The calibrated currents, or None if the files hold none.
        angles: (shot, mode) as the files have them, or None if no angle was asked for.
        outcomes: The same for the outcomes.
        files: The files, in the order given.
        file_index: For each shot, the position of its file in `files`.
        place: For each shot, its position in its file, from 0.
    """

    record: Record | None
    angles: Floats | None
    outcomes: Floats | None
    files: tuple[Path, ...]
    file_index: NDArray[np.intp]
    place: NDArray[np.intp]


def read_measurements(
    files: Files, angle: Names | None = None, outcome: Names | None = None, **keywords: Any
) -> Measurements:
    """The records, angles and outcomes in some files.

    Args:
        angle: A column, an array or a single setting, or one for each mode. A single angle serves
            all the shots of its file.
        outcome: The same for the outcomes, of which each shot must have its own.
        keywords: Those of `read_record`. If any is given, the files must hold records. If none is,
            they are read wherever a file holds more than values for each shot. With
            `variable="none"`, they are not read.
    """
    reader = _Reader(_checked("angle", angle), _checked("outcome", outcome), keywords)
    paths = file_list("record", files)
    for_each_file(paths, reader.options.selection, reader.add)
    counts = np.array(reader.counts)
    file_index = np.repeat(np.arange(len(paths)), counts)
    return Measurements(
        calibrated_record(reader.stack.shots(), reader.options) if reader.stack.files else None,
        np.concatenate(reader.angles) if reader.angles else None,
        np.concatenate(reader.outcomes) if reader.outcomes else None,
        tuple(paths),
        file_index,
        np.arange(len(file_index)) - (np.cumsum(counts) - counts)[file_index],
    )


def read_values(files: Files, names: Names) -> Floats:
    """Outcomes (shot, mode) from files such as the vacuum's, where a lone array needs no name."""
    wanted, parts = _checked("outcome", names), []

    def add(path: Path, file: Contents) -> None:
        arrays = [array for array in file.arrays if array.words is None and array.size > 1]
        if len(arrays) != 1:
            arrays = per_shot.named_values(file, wanted, "outcome")
        shots = per_shot.own_shot_axes(arrays[0])
        parts.append(np.hstack([per_shot.in_step(array, shots, 0, False) for array in arrays]))
        _refuse_other_modes(parts)

    for_each_file(file_list("outcomes", files), Selection(), add)
    return np.concatenate(parts)


def _checked(option: str, names: Names | None) -> tuple[ColumnName, ...]:
    with about(flag(option)):
        return optional(several(column_name))(names) or ()


def _refuse_other_modes(parts: Sequence[Floats]) -> None:
    if parts and parts[-1].shape[1] != parts[0].shape[1]:
        raise InputError(
            f"has values for {parts[-1].shape[1]} mode(s), but the first file has them for "
            f"{parts[0].shape[1]}; use files of one experiment"
        )


class _Reader:
    """Collects the values and the shots of one file after another."""

    def __init__(
        self, angle: Sequence[ColumnName], outcome: Sequence[ColumnName], keywords: dict[str, Any]
    ) -> None:
        self.angle, self.outcome = angle, outcome
        self.options = reading_options(**keywords)
        self.stack = Stack(self.options.selection)
        self.counts: list[int] = []
        self.angles: list[Floats] = []
        self.outcomes: list[Floats] = []

    def add(self, path: Path, file: Contents) -> None:
        file = per_shot.with_columns(file, [*self.angle, *self.outcome], self.options.selection)
        angles = per_shot.named_values(file, self.angle, "angle")
        outcomes = per_shot.named_values(file, self.outcome, "outcome")
        taken = {array.identity for array in angles + outcomes}
        if len(taken) < len(angles) + len(outcomes) and set(angles) & set(outcomes):
            raise InputError(f"{flag('angle')} and --outcome name the same values; name each once")
        trace = self._trace(
            path, file, [a for a in file.arrays if a.identity not in taken], outcomes
        )
        if self.counts and len(self.stack.files) not in (0, len(self.counts) + 1):
            raise InputError("some of the files hold records and some do not; read them apart")
        if trace:
            count = len(trace.values)
            shots = trace.shot_axes or ((("", count),) if count > 1 else ())
        else:
            shots = per_shot.own_shot_axes(outcomes[0])
        first_row = trace.first_row if trace else 0
        for arrays, parts in ((outcomes, self.outcomes), (angles, self.angles)):
            if arrays:
                values = [per_shot.in_step(a, shots, first_row, arrays is angles) for a in arrays]
                parts.append(values[0] if len(values) == 1 else np.hstack(values))
        if angles and outcomes and self.angles[-1].shape != self.outcomes[-1].shape:
            count, modes = self.outcomes[-1].shape
            if self.angles[-1].shape[1] > 1:
                raise InputError(
                    f"{lookup.offered(angles)} holds {sum(a.size for a in angles):,} angles for "
                    f"{count:,} shot(s) of {modes} mode(s); save one for each outcome"
                )
            self.angles[-1] = self.angles[-1].repeat(modes, axis=1)
        _refuse_other_modes(self.outcomes)
        _refuse_other_modes(self.angles)
        self.counts.append(len(trace.values if trace else self.outcomes[-1]))

    def _trace(
        self, path: Path, file: Contents, others: list[Stored], outcomes: list[Stored]
    ) -> Trace | None:
        """The record among the arrays that are neither angles nor outcomes, added to the stack."""
        if outcomes and self.options.selection.variable == "none":
            return None
        unasked = bool(outcomes) and self.options == ReadingOptions()
        if unasked and not _holds_record(others, outcomes):
            return None
        try:
            if not others:
                raise InputError("holds no record; leave out the options for reading one")
            trace = file.trace(others)
            self.stack.add(path, trace)
        except InputError as error:
            skip = f"; or, to do without the records, use {flag('variable', 'none')}"
            raise InputError(f"{error}{skip if unasked else ''}") from None
        return trace


def _holds_record(others: Sequence[Stored], outcomes: Sequence[Stored]) -> bool:
    """Whether a file holds more than further values for each shot, such as a temperature."""
    candidates = possible_currents([a for a in others if a.words is None], Selection())
    if any(is_current_name(array.name) and array.size > 1 for array in candidates):
        return True
    count = sum(array.size for array in outcomes)
    if isinstance(outcomes[0], Column):
        values = outcomes[0].samples()
        # So many columns are bins. One outcome beside many rows belongs to a table of one shot.
        return len(candidates) >= 8 or bool(candidates and (values == values[0]).all())
    return any(array.size > count for array in candidates)
