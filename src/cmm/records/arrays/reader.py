"""From a file's arrays to a trace."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmm.errors import InputError
from cmm.records.arrays import choice
from cmm.records.arrays.axes import axis_roles
from cmm.records.arrays.stored import StoredArray
from cmm.records.columns import Table, find_column, is_ramp, mode_numbers, table_trace
from cmm.records.options import Selection, flag
from cmm.records.record import SHAPES, arranged
from cmm.records.rows import row_shots_trace, stands_out_as_clock
from cmm.records.trace import Floats, Times, Trace, first_unusable


def array_trace(arrays: Sequence[StoredArray], selection: Selection) -> Trace:
    """The trace in a file of named arrays."""
    currents = choice.current_arrays(arrays, selection)
    current = currents[0]
    if current.size == 0 or not 1 <= len(current.shape) <= 3:
        raise InputError(f"{current.path} has the shape {current.shape}; save it as {SHAPES}")
    time = choice.time_array(arrays, current, selection)
    times = choice.read_times(time) if time else None
    bare_table = len(current.shape) == 2 and not current.is_vector and not any(current.dimensions)
    if bare_table and times is None and len(currents) == 1:
        trace = _bare_table_trace(current, selection)
    else:
        if str(selection.time_column).isdigit():
            raise InputError(f"{flag('time_column')}: give the name of the array of times")
        trace = _labelled_trace(arrays, currents, axis_roles(current, time, selection), selection)
        _refuse_other_length(times, time, trace)
    return replace(
        trace,
        taken_from=", ".join(array.path for array in currents),
        times=times or trace.times,
        stated_step=choice.stated_step(arrays, current),
        value_unit=current.text("units", "unit"),
        simulated=current.text("simulated") == "yes",
    )


def _bare_table_trace(array: StoredArray, selection: Selection) -> Trace:
    """An array with no labels is (bin, mode), but may hold a time or an index as a table does."""
    values = array.floats()
    if selection.shots is None and selection.columns is None:
        _refuse_more_modes_than_bins(array, array.shape[0], array.shape[1])
    table = Table(
        columns=dict(enumerate(values.T)),
        headings={},
        place=lambda row: f"{array.path}[{row}]",
        cell=lambda row, position: str(values[row, position]),
    )
    if selection.shots == "rows":
        return row_shots_trace(table, selection)
    if not (selection.columns or selection.time_column or _may_hold_a_clock(values)):
        selection = replace(selection, columns=tuple(range(1, values.shape[1] + 1)))
    return table_trace(table, selection, bare_modes=True)


def _may_hold_a_clock(values: Floats) -> bool:
    if len(values) < 8:
        return stands_out_as_clock(values.T)
    return not all(map(is_ramp, values.T))


def _refuse_more_modes_than_bins(array: StoredArray, bins: int, modes: int) -> None:
    if modes > bins:
        raise InputError(
            f"{array.path} has the shape {array.shape}, which as (bin, mode) has more modes than "
            f"bins; if each row is a shot use {flag('shots', 'rows')}, and if each column is, "
            "--shots columns"
        )


def _labelled_trace(
    arrays: Sequence[StoredArray],
    currents: Sequence[StoredArray],
    roles: list[str],
    selection: Selection,
) -> Trace:
    values = np.concatenate([arranged(_usable(array), roles) for array in currents], axis=2)
    modes = mode_numbers([choice.plain_name(array) for array in currents])
    if modes is None or len(modes) != values.shape[2]:
        modes = _mode_coordinate(arrays, currents[0], values.shape[2])
    if selection.columns is None:
        return Trace(values, "", modes=modes)
    table = Table(
        columns=dict(enumerate(values[0].T)),
        headings={position: f"current_{mode}" for position, mode in enumerate(modes or ())},
        place=str,
        cell=lambda row, position: "",
    )
    chosen = list(dict.fromkeys(find_column(table, c, "columns") for c in selection.columns))
    return Trace(values[:, :, chosen], "", modes=modes and tuple(modes[p] for p in chosen))


def _usable(array: StoredArray) -> Floats:
    values = array.floats()
    if bad := first_unusable(values):
        raise InputError(
            f"{array.path}[{', '.join(map(str, bad))}] is {values[bad]}, a missing or overloaded "
            "sample; end the record before it, or leave that shot out"
        )
    return values


def _mode_coordinate(
    arrays: Sequence[StoredArray], current: StoredArray, count: int
) -> tuple[int, ...] | None:
    for array in choice.beside(arrays, current):
        if array.name.lower() in choice.MODE_AXES and array.size == count:
            numbers = array.floats().ravel()
            valid = (numbers >= 1) & (numbers < 1e6) & (numbers == np.rint(numbers))
            if not valid.all() or len(set(numbers)) < count:
                raise InputError(
                    f"{array.path} holds {numbers[:8].tolist()}; number the modes from 1, "
                    "as the model lists them"
                )
            return tuple(int(number) for number in numbers)
    return None


def _refuse_other_length(times: Times | None, time: StoredArray | None, trace: Trace) -> None:
    bins = trace.values.shape[1]
    if times and time and len(times.values) != bins:
        raise InputError(
            f"{time.path} holds {len(times.values)} times, but the current has {bins} bins; save "
            f"each bin's start and the current as {SHAPES}, say where shots lie with --shots, or "
            f"ignore the times with {flag('time_column', 'none')} and give --dt"
        )
