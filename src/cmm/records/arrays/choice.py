"""Which of a file's arrays are the current, its times and its step."""

from collections.abc import Sequence

import numpy as np

from cmm.errors import InputError
from cmm.records.arrays.stored import StoredArray, in_memory
from cmm.records.columns import MODE_NAME, counts_up, is_time_name, mode_numbers
from cmm.records.options import Selection, flag, listed
from cmm.records.trace import StatedStep, Times, first_unusable
from cmm.records.units import TIME_UNITS, split_heading, tidy_unit

BIN_AXES = ("bin", "bins", "sample", "samples")
SHOT_AXES = ("trajectory", "trajectories", "shot", "shots")
MODE_AXES = ("mode", "modes")


def plain_name(array: StoredArray) -> str:
    """An array's name in lower case, without a unit such as _ns."""
    return split_heading(array.name)[0]


def current_arrays(arrays: Sequence[StoredArray], selection: Selection) -> list[StoredArray]:
    """The one array that holds the current, or those named current_1, current_2, ..."""
    if selection.variable is not None:
        return [_named(arrays, selection.variable, "variable")]
    named = [a for a in arrays if plain_name(a) == "current"]
    by_mode = [a for a in arrays if MODE_NAME.fullmatch(plain_name(a))]
    alike = len({(a.group, a.shape) for a in by_mode}) == 1
    if not named and alike and not (selection.shots and by_mode[0].is_vector):
        numbers = mode_numbers([plain_name(a) for a in by_mode]) or ()
        return [by_mode[index] for index in np.argsort(numbers)]
    found = named or [a for a in arrays if _could_be_current(a, selection)]
    if not named and any(plain_name(a) in ("expectation", "nullifier_mean") for a in arrays):
        raise InputError("holds results but no current; simulate again with --keep-record")
    if not found and len(arrays) == 1 and not is_time_name(plain_name(arrays[0])):
        found = list(arrays)
    if len(found) == 1:
        return found
    if not found:
        raise InputError(
            f"no array looks like a current among: {listed([a.path for a in arrays]) or 'none'}; "
            f"save it as a plain numeric array named current, or name it with {flag('variable')}"
        )
    raise InputError(
        f"the current could be any of {listed([a.path for a in found])}; "
        f"choose with {flag('variable')}"
    )


def _could_be_current(array: StoredArray, selection: Selection) -> bool:
    is_coordinate = array.dimensions == (array.name,) or plain_name(array) in ("bin", "mode")
    is_time = is_time_name(plain_name(array)) or selection.time_column in (array.path, array.name)
    return array.size > 1 and not is_coordinate and not is_time


def _named(arrays: Sequence[StoredArray], name: str, option: str) -> StoredArray:
    path = name.strip("/")
    found = [a for a in arrays if a.path in (path, path.replace(".", "/"))]
    found = found or [a for a in arrays if a.name.lower() == path.lower()]
    if len(found) != 1:
        raise InputError(
            f"{flag(option)}: {name!r} matches {len(found) or 'no'} numeric arrays; "
            f"choose one of: {listed([a.path for a in found or arrays])}"
        )
    return found[0]


def beside(arrays: Sequence[StoredArray], current: StoredArray) -> list[StoredArray]:
    """The other arrays in the current's group and in the groups around it, nearest first."""
    near = [
        a
        for a in arrays
        if a is not current and (not a.group or f"{current.group}/".startswith(f"{a.group}/"))
    ]
    return sorted(near, key=lambda a: -len(a.group))


def time_array(
    arrays: Sequence[StoredArray], current: StoredArray, selection: Selection
) -> StoredArray | None:
    """The array of the bins' start times, or failing that of their numbers."""
    wanted = selection.time_column
    if selection.ignores_times:
        return None
    if wanted is not None:
        # In a two-dimensional array a position means one of its columns.
        return None if str(wanted).isdigit() else _named(arrays, str(wanted), "time_column")
    near = beside(arrays, current)
    if any(current.dimensions):
        # A variable on another dimension, such as the output times, says nothing about the bins.
        axes = {d for d in current.dimensions if d.lower() not in SHOT_AXES + MODE_AXES}
        near = [a for a in near if not any(a.dimensions) or axes & set(a.dimensions)]
    found = [a for a in near if is_time_name(plain_name(a)) and (a.size > 1 or any(a.dimensions))]
    found = [a for a in found if plain_name(a) == "bin_start"] or found
    found = [a for a in found if a.group == found[0].group]
    if len(found) > 1:
        raise InputError(
            f"the time could be any of {listed([a.path for a in found])}; "
            f"choose with {flag('time_column')}"
        )
    return next(iter(found or [a for a in near if a.name.lower() in BIN_AXES and a.size > 1]), None)


def read_times(array: StoredArray) -> Times:
    """The times in an array, with their unit."""
    if not array.is_vector:
        raise InputError(
            f"{array.path} has the shape {array.shape}, but shots must share one list of times; "
            f"save that, or ignore it with {flag('time_column', 'none')} and give --dt"
        )
    values = array.floats().ravel()
    if bad := first_unusable(values):
        raise InputError(f"{array.path}[{bad[0]}] is {values[bad]}; every time must be finite")
    unit = tidy_unit(array.text("units", "unit", "time_unit") or "") or split_heading(array.name)[1]
    counts = array.name.lower() in BIN_AXES and unit not in TIME_UNITS and counts_up(values)
    return Times(values, unit, lambda index: f"{array.path}[{index}]", counts)


def stated_step(arrays: Sequence[StoredArray], current: StoredArray) -> StatedStep | None:
    """The step in an attribute or a single number named dt."""
    unit = tidy_unit(current.text("time_unit") or "")
    single = [a for a in beside(arrays, current) if plain_name(a) == "dt" and a.size == 1]
    single = in_memory("attribute dt", np.asarray(current.attributes.get("dt"))) or single
    if not single:
        return None
    array = single[0]
    values = array.floats().ravel()
    if len(values) != 1 or not 0 < values[0] < np.inf:
        raise InputError(f"{array.path}: must be one positive number, the step; correct the file")
    unit = tidy_unit(array.text("units", "unit") or "") or split_heading(array.name)[1] or unit
    return StatedStep(float(values[0]), unit, array.path)
