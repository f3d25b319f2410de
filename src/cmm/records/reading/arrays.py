"""Which of a file's named arrays are the currents, and which holds their times."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmm.errors import InputError
from cmm.records.names import (
    BIN_AXES,
    MODE_AXES,
    MODE_NAME,
    SHOT_AXES,
    TIME_UNITS,
    is_current_name,
    is_time_name,
)
from cmm.records.options import Selection, flag
from cmm.records.reading import lookup
from cmm.records.reading.array_axes import Roles, arranged, axis_roles, shot_axes
from cmm.records.reading.array_settings import Settings
from cmm.records.reading.ramps import clock_of_unknown_name, counts_up, times_in
from cmm.records.reading.tables import ArrayColumns, bare_table_trace
from cmm.records.reading.trace import Damage, Floats, Stored, Times, Trace, counted_times


class NumpyReader:
    """Reads numpy's files. One that differs from the last only in its current is read as that was.

    An experiment may have a small file for each shot, and to choose among the arrays of each anew
    would take longer than to read them.
    """

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.last: Trace | None = None
        self.last_form: list[object] = []

    def trace(self, stored: Sequence[Stored]) -> Trace:
        last = self.last
        if last and last.roles and _form(stored, last.taken_from) == self.last_form:
            current = next(array for array in stored if array.path == last.taken_from)
            return last._replace(
                values=arranged(current.samples(), last.roles),
                describe=lambda index: array_trace(stored, self.selection).describe(index),
            )
        self.last = array_trace(stored, self.selection)
        self.last_form = _form(stored, self.last.taken_from) if self.last.roles else []
        return self.last


def _form(stored: Sequence[Stored], current: str) -> list[object]:
    """All that some arrays hold, apart from the values of the current."""
    loaded = [(array.path, array.load()) for array in stored]
    return [(path, x.shape, x.dtype, path == current or x.tobytes()) for path, x in loaded]


def array_trace(stored: Sequence[Stored], selection: Selection) -> Trace:
    """The trace in a file of named arrays."""
    arrays = [array for array in stored if array.words is None]
    currents, selection = _current_arrays(arrays, selection)
    current = currents[0]
    if current.size == 0 or not current.shape:
        raise InputError(f"{current.path} has the shape {current.shape}; save some samples in it")
    near = _beside(stored, current)
    time = _time_array(arrays, near, current, selection)
    unlabelled = len(current.shape) == 2 and not current.is_vector and not any(current.dimensions)
    if unlabelled and time is None and len(currents) == 1:
        trace, bin_dimension = bare_table_trace(current, selection), ""
    elif str(selection.time_column).isdigit():
        raise InputError(f"{flag('time_column')}: give the name of the array of times")
    else:
        roles = axis_roles(current, time, selection)
        trace = lookup.joined(currents, roles, selection)
        trace = _chosen_modes(trace, current, near, selection)
        trace = trace._replace(
            times=_read_times(time, current, roles) if time else None,
            roles=roles if len(currents) == 1 and not (selection.columns or trace.modes) else None,
            shot_axes=shot_axes(current, roles),
            assumed_axes=_assumed_axes(current, roles, selection),
        )
        bin_dimension = current.dimensions[roles.index("bin")] if current.dimensions else ""
    times, bins = trace.times, trace.values.shape[1]
    if times is None and not selection.ignores_times:
        times = _other_clock([a for a in near if a not in currents], trace, bin_dimension)
    settings = Settings(current, near)
    if times and not times.is_counter:
        times = replace(times, unit=times.unit or settings.time_unit)
    stated = settings.stated(times, bins)
    singles = [array for array in stored if array.size == 1]
    for other in currents[1:]:
        own = Settings(other, _beside([other, *singles], other)).stated(times, bins)
        if (own and own.step) != (stated and stated.step):
            raise InputError(f"{other.path} has another step than {current.path}; choose one")
    lost_end = current.text("cut_off")
    return trace._replace(
        taken_from=", ".join(array.path for array in currents),
        times=times,
        stated=stated,
        value_unit=current.text("units", "unit", "YUnits", "unit_string"),
        simulated=current.text("simulated") == "yes",
        damage=[Damage(lost_end, bins, shifts=True)] if lost_end else [],
        processed=settings.processing(),
    )


def _assumed_axes(current: Stored, roles: Roles, selection: Selection) -> str | None:
    """If only convention says which axis holds the modes: that reading, and how to overrule it."""
    if selection.axes or selection.columns or any(current.dimensions) or "mode" not in roles:
        return None
    other = ",".join("shot" if role == "mode" else role for role in roles)
    if selection.phase and current.shape[0] == 2:
        other = other.replace("shot", "iq", 1)
    return (
        f"has the shape {current.shape}, which was read as ({', '.join(roles)}); if that is "
        f"wrong, name the axes, as in {flag('axes', other)}"
    )


def _current_arrays(arrays: list[Stored], selection: Selection) -> tuple[list[Stored], Selection]:
    """The currents, and the selection without `columns` if those served to name the arrays."""
    if selection.variable is not None:
        return [lookup.find(arrays, selection.variable, "variable")], selection
    found = [a for a in arrays if a.name == "current"]
    numbered = any(MODE_NAME.fullmatch(a.name) for a in arrays)
    if not (found or numbered) and any(a.name in ("expectation", "nullifier_mean") for a in arrays):
        raise InputError("holds results but no current; simulate again with --keep-record")
    found = lookup.distinct(found or possible_currents(arrays, selection))
    if len(found) > 1 and not selection.columns:
        found = [a for a in found if is_current_name(a.name) or not _as_clock(a)] or found
    if not found and len(arrays) == 1 and not is_time_name(arrays[0].name):
        found = arrays
    if not found:
        raise InputError(
            f"no array looks like a current among: {lookup.offered(arrays) or 'none'}; "
            f"save it as a plain numeric array named current, or name it with {flag('variable')}"
        )
    currents = lookup.evident_currents(found, selection)
    wanted = [name.lower() for name in selection.columns or () if isinstance(name, str)]
    names_arrays = any(lookup.is_called(array, name) for array in found for name in wanted)
    if selection.columns and (names_arrays or not currents):
        currents, selection = (
            lookup.named_columns(found, selection),
            replace(selection, columns=None),
        )
    if not currents:
        remedy = f"choose with {flag('variable')}, or several with --columns"
        raise lookup.undecided(found, selection, remedy)
    if len({array.shape for array in currents}) > 1:
        raise InputError(f"{lookup.offered(currents)} differ in shape; choose arrays of one shape")
    return currents, selection


def possible_currents(arrays: Sequence[Stored], selection: Selection) -> list[Stored]:
    """The arrays that are not single numbers, times, or the coordinates of other arrays."""
    coordinates = {name for a in arrays for name in (a.text("coordinates") or "").split()}

    def could_be_current(array: Stored) -> bool:
        is_coordinate = array.dimensions == (array.heading,) or array.heading in coordinates
        is_time = is_time_name(array.name) or selection.time_column in (array.path, array.heading)
        return array.size > 1 and not (is_coordinate or is_time or array.name in ("bin", "mode"))

    return [array for array in arrays if is_current_name(array.name) or could_be_current(array)]


def _beside(arrays: Sequence[Stored], current: Stored) -> list[Stored]:
    """The other arrays in the current's groups and in the groups around those, nearest first."""
    homes = [f"{a.group}/" for a in arrays if a.identity == current.identity]
    near = [
        a
        for a in arrays
        if a.identity != current.identity
        and (not a.group or any(home.startswith(f"{a.group}/") for home in homes))
    ]
    return lookup.distinct(sorted(near, key=lambda a: -len(a.group)))


# Times


def _time_array(
    arrays: list[Stored], near: list[Stored], current: Stored, selection: Selection
) -> Stored | None:
    """The array that is named as the bins' times or, failing that, as their numbers."""
    wanted = selection.time_column
    if selection.ignores_times:
        return None
    if wanted is not None:
        # A position means a column of a two-dimensional array, and no array of its own.
        return None if str(wanted).isdigit() else lookup.find(arrays, wanted, "time_column")
    if any(current.dimensions):
        # A variable on another dimension, such as the output times, says nothing about the bins.
        axes = {d for d in current.dimensions if d.lower() not in SHOT_AXES + MODE_AXES}
        near = [a for a in near if not any(a.dimensions) or axes & set(a.dimensions)]
    found = [a for a in near if is_time_name(a.name) and (a.size > 1 or any(a.dimensions))]
    found = [a for a in found if a.name == "bin_start"] or found
    counter = next((a for a in near if a.heading.lower() in BIN_AXES and a.size > 1), None)
    return lookup.only_time([a for a in found if a.group == found[0].group], selection) or counter


def _time_values(array: Stored) -> Floats:
    raw = array.raw()
    if raw.dtype.kind in "iu":
        return counted_times(raw.ravel()).reshape(raw.shape)
    return array.samples().real


def _read_times(array: Stored, current: Stored, roles: Roles) -> Times:
    """The bins' start times, from a list of their starts or edges, or a list for each shot."""
    bins, values = current.shape[roles.index("bin")], _time_values(array)
    if not array.is_vector and array.shape == current.shape:
        lists = arranged(values, tuple("bin" if r == "bin" else "shot" for r in roles))[..., 0]
        steps = np.diff(lists)
        # Each shot may start at its own time, but all must advance alike.
        unlike = ~np.isclose(steps, steps[0], rtol=0.01, atol=0, equal_nan=True).all(axis=1)
        if unlike.any():
            raise InputError(
                f"{array.path}: the times of shot {unlike.argmax()} advance otherwise than those "
                "of shot 0, so one of them has a gap; save the shots again without that one"
            )
        values = lists[0]
    elif not array.is_vector or array.size not in (bins, bins + 1):
        raise InputError(
            f"{array.path} holds {array.size} times, but the current has {bins} bins; save each "
            f"bin's start or, if these are other times, ignore them with "
            f"{flag('time_column', 'none')} and give --dt"
        )
    values = values.ravel()[:bins]
    counts = (
        array.heading.lower() in BIN_AXES and array.unit not in TIME_UNITS and counts_up(values)
    )
    return times_in(array, values, counts)


def _other_clock(near: Sequence[Stored], trace: Trace, bin_dimension: str) -> Times | None:
    """The clock in any list that has a value for each bin and rises steadily, whatever its name."""
    (shots, bins, _), found = trace.values.shape, []
    for array in near:
        on_bins = not (bin_dimension and any(array.dimensions)) or bin_dimension in array.dimensions
        if on_bins and array.size in (bins, bins + 1):
            # A list as long as the shots may be a setting that was swept from shot to shot.
            found.append(_as_clock(array, bins, any(array.dimensions) or array.size != shots))
    return min(filter(None, found), key=lambda times: times.is_counter, default=None)


def _as_clock(array: Stored, bins: int | None = None, trusted: bool = True) -> Times | None:
    if array.words is not None or not array.is_vector or array.size < 8:
        return None
    # An array that cannot be read is refused only if it is needed.
    with suppress(InputError):
        return clock_of_unknown_name(array, _time_values(array).ravel()[:bins], trusted)
    return None


# Modes


def _chosen_modes(trace: Trace, current: Stored, near: list[Stored], selection: Selection) -> Trace:
    """The trace with its modes numbered, and only those that `columns` asks for."""
    modes = trace.modes or _mode_coordinate(near, trace.values.shape[2])
    labels = next((a.words.split("\n") for a in near if a.words and a.name == "detector"), [])
    if "detector" in current.dimensions and len(labels) == trace.values.shape[2]:
        trace = trace._replace(detectors=tuple(labels))
    kept = every = list(range(trace.values.shape[2]))
    if selection.columns:
        headings = trace.detectors or [f"current_{mode}" for mode in modes or ()]
        table = list(ArrayColumns(current, trace.values[0], headings=headings))
        positions = (lookup.find(table, name, "columns").position for name in selection.columns)
        kept = list(dict.fromkeys(positions))
    elif modes and not trace.modes:
        # A simulation's result may list a mode that is not monitored, and so has no current.
        kept = np.flatnonzero(~np.isnan(trace.values).all(axis=(0, 1))).tolist() or every
    if kept == every:
        return trace if modes == trace.modes else trace._replace(modes=modes)
    return trace._replace(
        values=trace.values[:, :, kept],
        describe=lambda index: trace.describe((*index[:2], kept[index[2]])),
        modes=modes and tuple(modes[position] for position in kept),
        detectors=trace.detectors and tuple(trace.detectors[position] for position in kept),
    )


def _mode_coordinate(near: list[Stored], count: int) -> tuple[int, ...] | None:
    """The modes' numbers, if the file lists them."""
    for array in near:
        if array.heading.lower() in ("mode", "modes") and array.size == count and not array.words:
            numbers = array.samples().real.ravel()
            valid = (numbers >= 1) & (numbers < 1e6) & (numbers == np.rint(numbers))
            if not valid.all() or len(set(numbers)) < count:
                raise InputError(
                    f"{array.path} holds {numbers[:8].tolist()}; number the modes from 1, "
                    "as the model lists them"
                )
            return tuple(int(number) for number in numbers)
    return None
