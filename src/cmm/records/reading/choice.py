"""Which of a file's columns or arrays are the current and its times, and which axis is which."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress, permutations
from typing import TypeVar

import numpy as np

from cmm.errors import InputError
from cmm.records import names
from cmm.records.names import (
    BIN_AXES,
    INDEX_NAME,
    MODE_AXES,
    MODE_NAME,
    SHOT_AXES,
    TIME_UNITS,
    is_current_name,
    is_time_name,
)
from cmm.records.options import ColumnName, Selection, flag, listed
from cmm.records.reading.trace import (
    Column,
    Damage,
    Index,
    Samples,
    Stated,
    Stored,
    Times,
    Trace,
    counted_times,
    in_memory,
)
from cmm.records.record import ROLES, SHAPES, arranged

_Kind = TypeVar("_Kind", bound=Stored)


# The rules that columns and arrays share


def _find(among: Sequence[_Kind], wanted: ColumnName, option: str) -> _Kind:
    """What a user names. Text is tried as a name first, and then as a position from 1."""
    text = str(wanted)
    found = []
    if isinstance(wanted, str):
        path = text.strip("/")
        found = [a for a in among if a.path in (text, path, path.replace(".", "/"))]
        found = found or [a for a in among if _is_called(a, path.lower())]
    if not found and (match := re.fullmatch(r"(?:column )?([0-9]{1,9})", text, re.I)):
        found = [a for n, a in enumerate(among) if getattr(a, "position", n) + 1 == int(match[1])]
    if len(found := _distinct(found)) != 1:
        kind = "columns of numbers" if among and isinstance(among[0], Column) else "numeric arrays"
        raise InputError(
            f"{flag(option)}: {wanted!r} matches {len(found) or 'no'} {kind}; give the name or "
            f"position of one of {listed([a.label for a in found or among])}"
        )
    return found[0]


def _is_called(array: Stored, name: str) -> bool:
    return name in (array.name, array.label.lower()) or f"/{array.path.lower()}".endswith(
        f"/{name}"
    )


def _find_each(among: Sequence[_Kind], selection: Selection) -> list[_Kind]:
    chosen = [_find(among, wanted, "columns") for wanted in selection.columns or ()]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{flag('columns')} names a column twice; name each once")
    return chosen


def _distinct(arrays: Sequence[_Kind]) -> list[_Kind]:
    """Each array once, however many links lead to it."""
    distinct: dict[object, _Kind] = {}
    for array in arrays:
        distinct.setdefault(array.identity, array)
    return list(distinct.values())


def _offered(arrays: Sequence[Stored]) -> str:
    """Names that an option accepts just as they are listed."""
    uses = Counter(array.path for array in arrays)

    def name(array: Stored) -> str:
        plain = 0 < len(array.path) <= 40 and "," not in array.path and uses[array.path] == 1
        return (
            f"column {array.position + 1}"
            if isinstance(array, Column) and not plain
            else array.path
        )

    return listed([name(array) for array in arrays[:8]] + [""] * (len(arrays) - 8))


def _currents(candidates: Sequence[_Kind], selection: Selection) -> list[_Kind] | None:
    """Those named as currents, or else the only candidate. None if the user has to choose."""
    named = [a for a in candidates if is_current_name(a.name)]
    if selection.shots == "columns" and all(a.is_vector for a in candidates):
        shots = named if len(named) > 1 else list(candidates)
        return shots if _alike(shots) else None
    if len(named) == 1:
        return named
    if named and _alike(named) and (numbers := _mode_numbers(named)):
        return [named[index] for index in np.argsort(numbers)]
    if selection.phase is not None and (pair := _i_and_q(candidates)):
        return pair
    return list(candidates) if len(candidates) == 1 else None


def _alike(arrays: Sequence[Stored]) -> bool:
    return len({(array.group, array.shape) for array in arrays}) == 1


def _i_and_q(candidates: Sequence[_Kind]) -> list[_Kind] | None:
    for both in (["i", "q"], ["re", "im"], ["real", "imag"]):
        pair = [a for name in both for a in candidates if a.name == name]
        if [a.name for a in pair] == both:
            return pair
    return None


def _undecided(candidates: Sequence[Stored], selection: Selection, remedy: str) -> InputError:
    named = [a for a in candidates if is_current_name(a.name)]
    if _i_and_q(candidates):
        remedy = f"give the phase of the quadrature with {flag('phase')}, or {remedy}"
    elif selection.phase is not None:
        remedy = f"name each mode's I and then its Q with {flag('columns')}"
    return InputError(f"the current could be any of {_offered(named or candidates)}; {remedy}")


def _one_time(found: Sequence[_Kind], selection: Selection) -> _Kind | None:
    """The only one of the candidates for the time, where copies count once."""
    differ = (
        not np.array_equal(a.raw(), found[0].raw()) or a.unit != found[0].unit for a in found[1:]
    )
    if not selection.ignores_times and any(differ):
        raise InputError(
            f"the time could be any of {_offered(found)}; choose with {flag('time_column')}"
        )
    return next(iter(found), None)


def _mode_numbers(arrays: Sequence[Stored]) -> tuple[int, ...] | None:
    """The modes that names like current_1 and current_3 stand for, if all are such names."""
    numbers = tuple(int(match[1]) for a in arrays if (match := MODE_NAME.fullmatch(a.name)))
    if len(numbers) < len(arrays):
        return None
    if 0 in numbers or len(set(numbers)) < len(numbers):
        raise InputError(
            f"{listed([a.name for a in arrays])} do not name different modes counted from 1; "
            f"renumber them, or if they are shots of one mode use {flag('shots', 'columns')}"
        )
    return numbers


def _joined(currents: Sequence[Stored], roles: Sequence[str], selection: Selection) -> Trace:
    """Arrays of one shape, whose axes have these roles, side by side as modes or as shots."""
    first = currents[0]
    axis = 0 if selection.shots and first.is_vector and len(currents) > 1 else 2
    parts = [arranged(array.samples(), roles) for array in currents]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

    def describe(index: Index) -> str:
        own = list(index)
        which, own[axis] = divmod(index[axis], parts[0].shape[axis])
        return currents[which].describe(tuple(own[ROLES.index(role)] for role in roles))

    of_shots = axis == 0 or (selection.shots and isinstance(first, Column))
    modes = None if of_shots else _mode_numbers(currents)
    return Trace(
        values,
        _offered(currents),
        describe,
        modes=modes if modes and len(modes) == values.shape[2] else None,
        value_unit=first.unit,
    )


def _is_ramp(values: Samples) -> bool:
    """Whether values advance as a clock does, faults allowed. Noise does not."""
    steps = np.diff(values[:1000])
    steps = steps[np.isfinite(steps)]
    if len(steps) == 0 or steps.imag.any():
        return False
    steps = steps.real
    usual = np.median(steps)
    steady = usual != 0 and np.mean(np.abs(steps - usual) < 0.5 * abs(usual)) >= 0.8
    rising = steps.min() >= 0 and np.count_nonzero(steps) >= min(len(steps), 10)
    return bool(steady or rising)


def _counts_up(values: Samples) -> bool:
    """Whether values are whole numbers that go up by one, faults allowed."""
    head = values[:1000][np.isfinite(values[:1000])]
    whole = len(head) > 1 and np.array_equal(head, np.rint(head))
    return bool(whole and np.mean(np.diff(head) == 1) > 0.6)


# Tables


@dataclass(frozen=True)
class Chosen:
    """Where a table has its currents and its clock, by position."""

    currents: tuple[int, ...]
    clock: int | None = None
    is_counter: bool = False

    def trace(self, table: Sequence[Column], selection: Selection) -> Trace:
        columns = {column.position: column for column in table}
        trace = _joined([columns[position] for position in self.currents], ["bin"], selection)
        if self.clock is None:
            return trace
        clock = columns[self.clock]
        times = Times(
            clock.samples().real, clock.unit, clock.place, clock.describe, self.is_counter
        )
        return replace(trace, times=times)


def has_shots_in_rows(table: Sequence[Column], selection: Selection) -> bool:
    """Whether the user says so, or the table is one long row with no headings."""
    unasked = not (selection.shots or selection.columns or table[0].path)
    return selection.shots == "rows" or (unasked and table[0].size == 1 and len(table) >= 4)


def choose_columns(table: Sequence[Column], selection: Selection, *, bare: bool = False) -> Chosen:
    """A table's currents and clock. In a `bare` array, several unnamed columns count as modes."""
    chosen = _find_each(table, selection)
    spare = [c for c in table if c not in chosen and not is_current_name(c.name)]
    counters = [c for c in spare if len(table) > 1 and _is_counter(c)]
    time = _time_column(table, [c for c in spare if c not in counters], selection)
    if time in chosen or (time is None and any(is_time_name(c.name) for c in chosen)):
        raise InputError(f"{flag('columns')} includes the time; name only the current's columns")
    others = [c for c in table if c not in (time, *counters) and not is_time_name(c.name)]
    chosen = chosen or _current_columns(table, others, selection, bare)
    clock = None if selection.ignores_times else time or next(iter(counters), None)
    positions = tuple(column.position for column in chosen)
    return Chosen(positions, clock.position if clock else None, time is None)


def _is_counter(column: Column) -> bool:
    if is_time_name(column.name) or column.unit in TIME_UNITS:
        return False
    values = column.samples()
    return _counts_up(values) or (bool(INDEX_NAME.fullmatch(column.name)) and _is_ramp(values))


def _time_column(
    table: Sequence[Column], spare: list[Column], selection: Selection
) -> Column | None:
    if selection.time_column is not None and not selection.ignores_times:
        return _find(table, selection.time_column, "time_column")
    found = [c for c in spare if is_time_name(c.name) or c.unit in TIME_UNITS]
    if not found and len(table) > 1:
        # A few samples of noise can rise steadily by chance, so a short table's time comes first.
        # Any two samples do, so a time of only two must also start at zero.
        first = table[0]
        leads = first.size > 2 or first.samples()[0] == 0
        eligible = [c for c in spare if first.size >= 8 or (c is first and leads)]
        found = [c for c in eligible if c.unit is None and _is_ramp(c.samples())]
    return _one_time(found, selection)


def _current_columns(
    table: Sequence[Column], others: list[Column], selection: Selection, bare: bool
) -> list[Column]:
    alone = table[0] if len(table) == 1 and not table[0].name else None
    # A ramp by itself is the times, where the column beside them is empty or unreadable.
    if not others or (alone and alone.size >= 20 and _is_ramp(alone.samples())):
        raise InputError(
            f"found only times or an index, in {_offered(table)}; save the current too"
            + (
                ""
                if all(is_time_name(c.name) for c in table)
                else f", or name it with {flag('columns')}"
            )
        )
    if chosen := _currents(others, selection) or (others if bare else None):
        return chosen
    remedies = [
        f"choose one for each monitored mode with {flag('columns')}",
        f"if they are shots of one mode say so with {flag('shots', 'columns')}",
    ]
    rows = table[0].size
    if len(table) > rows and not any(is_time_name(c.name) for c in table):
        # A few long rows with no headings are nothing else, and columns would be a few bins long.
        only = rows == 1 or (rows < 8 <= len(table) and not table[0].path)
        by_rows = f"if each row is a shot say so with {flag('shots', 'rows')}"
        remedies = [by_rows] if only else [by_rows, *remedies]
    raise _undecided(others, selection, ", or ".join(remedies))


def row_shots(table: Sequence[Column], selection: Selection) -> Trace:
    """The shots in a table's rows, less a first column that numbers them or a row of times."""
    if selection.columns or not (selection.time_column is None or selection.ignores_times):
        raise InputError(
            f"with {flag('shots', 'rows')} each column is a bin; leave out --columns and "
            "--time-column"
        )
    bins = table[1:] if len(table) > 1 and _numbers_the_shots(*table[:2]) else table
    if len(bins) == 1 or any(is_time_name(column.name) for column in table):
        raise InputError(
            f"time runs down a column, so rows are not shots; use {flag('shots', 'columns')}"
        )
    values = np.stack([column.samples() for column in bins], axis=1)
    if len(values) >= 12 and _stands_out_as_clock(values.T):
        raise InputError(
            f"{bins[0].label} advances like a time, so rows seem not to be shots; "
            f"use {flag('shots', 'columns')}, or remove that column"
        )
    skipped = int(len(values) > 1 and _stands_out_as_clock(values))
    trace = Trace(
        values[skipped:, :, None], "rows", lambda at: bins[at[1]].describe((at[0] + skipped,))
    )
    if not skipped or selection.ignores_times:
        return trace
    times = Times(
        values[0].real.copy(),
        None,
        place=lambda index: f"{bins[0].place(0)}, {bins[index].label}",
        describe=lambda index: bins[index[0]].describe((0,)),
        is_counter=_counts_up(values[0]),
    )
    return replace(trace, times=times)


def _stands_out_as_clock(series: Samples) -> bool:
    """Whether some unlabelled series, the rows of `series`, begin with a clock beside a signal."""
    steps = np.diff(series[0, :8])
    # A few samples of noise can rise by chance, but not evenly.
    enough = len(steps) == 7 or (len(steps) > 1 and np.allclose(steps, steps[0], 1e-3, 0))
    return enough and _is_ramp(series[0]) and not all(map(_is_ramp, series[1:]))


def _numbers_the_shots(first: Column, second: Column) -> bool:
    if INDEX_NAME.fullmatch(first.name) or first.name in ("shot", "trajectory"):
        return True
    if not (_counts_up(first.samples()) and (np.diff(first.samples()) == 1).all()):
        return False
    # Among a digitiser's whole numbers, a few could count up by chance.
    return first.size >= 6 or not np.array_equal(second.samples(), np.rint(second.samples()))


def _columns_of(array: Stored, values: Samples, headings: Sequence[str] = ()) -> list[Column]:
    def column(position: int) -> Column:
        return Column(
            headings[position] if headings else "",
            values.shape[:1],
            lambda: values[:, position],
            position=position,
            row_name=array.place,
            complaint=lambda _, row: array.describe((row, position)),
        )

    return [column(position) for position in range(values.shape[1])]


# Named arrays


def array_trace(stored: Sequence[Stored], selection: Selection) -> Trace:
    """The trace in a file of named arrays."""
    arrays = [array for array in stored if array.words is None]
    currents, selection = _current_arrays(arrays, selection)
    current = currents[0]
    if current.size == 0 or not 1 <= len(current.shape) <= 3:
        raise InputError(f"{current.path} has the shape {current.shape}; save it as {SHAPES}")
    near = _beside(stored, current)
    time = _time_array(arrays, near, current, selection)
    unlabelled = len(current.shape) == 2 and not current.is_vector and not any(current.dimensions)
    if unlabelled and time is None and len(currents) == 1:
        trace = _bare_table_trace(current, selection)
    elif str(selection.time_column).isdigit():
        raise InputError(f"{flag('time_column')}: give the name of the array of times")
    else:
        trace = _joined(currents, _axis_roles(current, time, selection), selection)
        trace = _chosen_modes(trace, current, near, selection)
    bins, settings = trace.values.shape[1], _Settings(current, near)
    times = _read_times(time, bins) if time else trace.times
    if times and not times.is_counter:
        times = replace(times, unit=times.unit or settings.time_unit)
    stated = settings.stated(times, bins)
    singles = [array for array in stored if array.size == 1]
    for other in currents[1:]:
        own = _Settings(other, _beside([other, *singles], other)).stated(times, bins)
        if (own and own.step) != (stated and stated.step):
            raise InputError(f"{other.path} has another step than {current.path}; choose one")
    lost_end = current.text("cut_off")
    return replace(
        trace,
        taken_from=", ".join(array.path for array in currents),
        times=times,
        stated=stated,
        value_unit=current.text("units", "unit", "YUnits", "unit_string"),
        simulated=current.text("simulated") == "yes",
        damage=[Damage(lost_end, bins, shifts=True)] if lost_end else [],
    )


def _current_arrays(arrays: list[Stored], selection: Selection) -> tuple[list[Stored], Selection]:
    """The currents, and the selection without `columns` if those served to name them."""
    if selection.variable is not None:
        return [_find(arrays, selection.variable, "variable")], selection
    found = [a for a in arrays if a.name == "current"]
    numbered = any(MODE_NAME.fullmatch(a.name) for a in arrays)
    if not (found or numbered) and any(a.name in ("expectation", "nullifier_mean") for a in arrays):
        raise InputError("holds results but no current; simulate again with --keep-record")
    found = _distinct(found or [a for a in arrays if _could_be_current(a, selection)])
    if not found and len(arrays) == 1 and not is_time_name(arrays[0].name):
        found = arrays
    if not found:
        raise InputError(
            f"no array looks like a current among: {_offered(arrays) or 'none'}; "
            f"save it as a plain numeric array named current, or name it with {flag('variable')}"
        )
    currents = _currents(found, selection)
    wanted = [name.lower() for name in selection.columns or () if isinstance(name, str)]
    if selection.columns and (not currents or any(_is_called(a, n) for a in found for n in wanted)):
        currents, selection = _find_each(found, selection), replace(selection, columns=None)
    if not currents:
        raise _undecided(
            found, selection, f"choose with {flag('variable')}, or several with --columns"
        )
    if len({array.shape for array in currents}) > 1:
        raise InputError(f"{_offered(currents)} differ in shape; choose arrays of one shape")
    return currents, selection


def _could_be_current(array: Stored, selection: Selection) -> bool:
    is_coordinate = array.dimensions == (array.heading,) or array.name in ("bin", "mode")
    is_time = is_time_name(array.name) or selection.time_column in (array.path, array.heading)
    return is_current_name(array.name) or (array.size > 1 and not is_coordinate and not is_time)


def _beside(arrays: Sequence[Stored], current: Stored) -> list[Stored]:
    """The other arrays in the current's groups and in the groups around those, nearest first."""
    homes = [f"{a.group}/" for a in arrays if a.identity == current.identity]
    near = [
        a
        for a in arrays
        if a.identity != current.identity
        and (not a.group or any(home.startswith(f"{a.group}/") for home in homes))
    ]
    return _distinct(sorted(near, key=lambda a: -len(a.group)))


def _time_array(
    arrays: list[Stored], near: list[Stored], current: Stored, selection: Selection
) -> Stored | None:
    """The array of the bins' start times, or failing that of their numbers."""
    wanted = selection.time_column
    if selection.ignores_times:
        return None
    if wanted is not None:
        # In a two-dimensional array a position means one of its columns.
        return None if str(wanted).isdigit() else _find(arrays, wanted, "time_column")
    if any(current.dimensions):
        # A variable on another dimension, such as the output times, says nothing about the bins.
        axes = {d for d in current.dimensions if d.lower() not in SHOT_AXES + MODE_AXES}
        near = [a for a in near if not any(a.dimensions) or axes & set(a.dimensions)]
    found = [a for a in near if is_time_name(a.name) and (a.size > 1 or any(a.dimensions))]
    found = [a for a in found if a.name == "bin_start"] or found
    counter = next((a for a in near if a.heading.lower() in BIN_AXES and a.size > 1), None)
    return _one_time([a for a in found if a.group == found[0].group], selection) or counter


def _read_times(array: Stored, bins: int) -> Times:
    ignore = f"ignore the times with {flag('time_column', 'none')} and give --dt"
    if not array.is_vector:
        raise InputError(
            f"{array.path} has the shape {array.shape}, but shots must share one list of times; "
            f"save that, or {ignore}"
        )
    # QuTiP's times are the edges of the bins.
    if array.size != bins and not (array.name in ("tlist", "times") and array.size == bins + 1):
        raise InputError(
            f"{array.path} holds {array.size} times, but the current has {bins} bins; save "
            f"each bin's start and the current as {SHAPES}, or {ignore}"
        )
    raw = array.raw().ravel()[:bins]
    values = counted_times(raw) if raw.dtype.kind in "iu" else array.samples().real.ravel()[:bins]
    counts = (
        array.heading.lower() in BIN_AXES and array.unit not in TIME_UNITS and _counts_up(values)
    )
    return Times(values, array.unit, array.place, array.describe, counts)


def _bare_table_trace(array: Stored, selection: Selection) -> Trace:
    """An array with no labels is (bin, mode), but may hold a time or an index as a table does."""
    if array.shape[1] > array.shape[0] and not (selection.shots or selection.columns):
        raise InputError(
            f"{array.path} has the shape {array.shape}, which as (bin, mode) has more modes than "
            f"bins; if each row is a shot use {flag('shots', 'rows')}, and if each column is, "
            "--shots columns; if each row is a mode, save the transpose"
        )
    values = array.samples()
    table = _columns_of(array, values)
    if selection.shots == "rows":
        return row_shots(table, selection)
    if len(values) < 8:
        may_hold_a_clock = _stands_out_as_clock(values.T)
    else:
        may_hold_a_clock = not all(map(_is_ramp, values.T))
    if selection.columns or selection.time_column or may_hold_a_clock:
        return choose_columns(table, selection, bare=True).trace(table, selection)
    return Chosen(tuple(range(len(table)))).trace(table, selection)


def _chosen_modes(trace: Trace, current: Stored, near: list[Stored], selection: Selection) -> Trace:
    """The trace with its modes numbered, and only those that `columns` asks for."""
    modes = trace.modes or _mode_coordinate(near, trace.values.shape[2])
    kept = list(range(trace.values.shape[2]))
    if selection.columns:
        table = _columns_of(current, trace.values[0], [f"current_{mode}" for mode in modes or ()])
        kept = list(dict.fromkeys(_find(table, c, "columns").position for c in selection.columns))
    elif modes and not trace.modes:
        # Simulated results may list a mode that is not monitored, with no current at all.
        kept = np.flatnonzero(~np.isnan(trace.values).all(axis=(0, 1))).tolist() or kept
    if kept == list(range(trace.values.shape[2])):
        return replace(trace, modes=modes)
    return replace(
        trace,
        values=trace.values[:, :, kept],
        describe=lambda index: trace.describe((*index[:2], kept[index[2]])),
        modes=modes and tuple(modes[position] for position in kept),
    )


def _mode_coordinate(near: list[Stored], count: int) -> tuple[int, ...] | None:
    for array in near:
        if array.heading.lower() in MODE_AXES and array.size == count and array.words is None:
            numbers = array.samples().real.ravel()
            valid = (numbers >= 1) & (numbers < 1e6) & (numbers == np.rint(numbers))
            if not valid.all() or len(set(numbers)) < count:
                raise InputError(
                    f"{array.path} holds {numbers[:8].tolist()}; number the modes from 1, "
                    "as the model lists them"
                )
            return tuple(int(number) for number in numbers)
    return None


def _axis_role(dimension: str, time: Stored | None) -> str | None:
    name = dimension.lower()
    if name in SHOT_AXES or name in MODE_AXES:
        return "mode" if name in MODE_AXES else "trajectory"
    timed = bool(name and time and time.dimensions == (dimension,))
    return "bin" if timed or name in BIN_AXES or is_time_name(name) else None


def _axis_roles(array: Stored, time: Stored | None, selection: Selection) -> Sequence[str]:
    """What each axis is: from its name, else from `shots`, else by the standard order."""
    shape, count = array.shape, len(array.shape)
    known = [_axis_role(name, time) for name in array.dimensions or [""] * count]
    if count == 2 and not any(known) and array.is_vector:
        # MATLAB stores a vector as one row or one column.
        return ("bin", "mode") if shape[1] == 1 else ("trajectory", "bin")
    if (
        count == 3
        and not any(known)
        and shape[2] >= 4 * shape[1]
        and not (time and time.size == shape[1])
    ):
        # So many modes to so few bins are no record, but QuTiP's `measurement`.
        return ("trajectory", "mode", "bin")
    orders = [
        order
        for order in permutations(ROLES, count)
        if "bin" in order and all(k in (None, role) for k, role in zip(known, order, strict=True))
    ]
    named = f"{array.path}({', '.join(d or 'unnamed' for d in array.dimensions or [''] * count)})"
    remedy = "name the dimensions so"
    if count == 2:
        layouts = {"rows": ("trajectory", "bin"), "columns": ("bin", "trajectory")}
        if time and any(time.size == length for length in shape):
            layouts = {k: o for k, o in layouts.items() if shape[o.index("bin")] == time.size}
        fitting = [flag("shots", word) for word, order in layouts.items() if order in orders]
        if fitting:
            remedy += f", or if it holds shots use {' or '.join(fitting)}"
        elif selection.shots:
            remedy = "leave out --shots"
        if selection.shots:
            orders = [order for order in orders if order == layouts.get(selection.shots)]
    if len(orders) > 1:
        orders = _standard_orders(array, orders, time, selection)
    if not orders:
        raise InputError(
            f"cannot tell which axis of {named}, shape {shape}, is the trajectory, the bin and "
            f"the mode; {remedy}"
        )
    return orders[0]


def _standard_orders(
    array: Stored, orders: list[tuple[str, ...]], time: Stored | None, selection: Selection
) -> list[tuple[str, ...]]:
    # An axis of length 1 means the same in any role.
    long_axes = [length > 1 for length in array.shape]
    if len({tuple(compress(order, long_axes)) for order in orders}) == 1:
        return orders
    if len(array.shape) == 3:
        return [order for order in orders if order == ROLES]
    # Unnamed axes are (bin, mode), but one named "run" or "channel" could be either.
    if any(array.dimensions) and selection.columns is None and selection.phase is None:
        return []
    if time and time.size != array.shape[0] and time.size == array.shape[1]:
        return [("mode", "bin")] if selection.columns else []
    return [order for order in orders if "mode" in order]


class _Settings:
    """What a current's attributes state, and then the single numbers and words beside it."""

    def __init__(self, current: Stored, near: Sequence[Stored]) -> None:
        own = [
            replace(setting, path=f"/{key}", attributes={"attribute": key})
            for key, value in reversed(list(current.attributes.items()))
            if key == "dt" or np.asarray(value).size == 1
            for setting in in_memory(key, np.asarray(value))
        ]
        self.all = [*own, *(array for array in near if array.size == 1)]
        unit = next((a.words for a in self.all if self._is(a, names.TIME_UNIT) and a.words), "")
        self.time_unit = names.tidy_unit(unit)

    @staticmethod
    def _is(setting: Stored, pattern: str) -> bool:
        return bool(
            re.fullmatch(pattern, setting.name) or re.fullmatch(pattern, setting.heading.lower())
        )

    def _first(self, pattern: str) -> Stored | None:
        return next((a for a in self.all if a.words is None and self._is(a, pattern)), None)

    def _number(self, pattern: str) -> float:
        setting = self._first(pattern)
        return float(setting.samples().real.flat[0]) if setting else np.nan

    def stated(self, times: Times | None, bins: int) -> Stated | None:
        """The step and the first time. Beside an array of times only `dt` counts, as a check."""
        step, start, unit = self._first("dt"), self._first(names.FIRST_TIME), self.time_unit
        if step is None and (times is None or times.is_counter):
            step = self._first(names.STEP)
            if step is None and (start := start or self._first("start")):
                # Tektronix's and Rigol's words are too common to trust without their start.
                step, unit = self._first("spacing|increment"), unit or "s"
            elif step and self._is(step, names.STEP_IN_SECONDS):
                unit = unit or "s"
        if step is None:
            return None
        place = f"attribute {step.heading}" if "attribute" in step.attributes else step.path
        values = step.samples().real.ravel()
        if len(values) != 1 or not 0 < values[0] < np.inf:
            if step.name != "dt":
                return None
            raise InputError(f"{place}: must be one positive number, the step; correct the file")
        value, unit = float(values[0]), step.unit or unit
        origin = -self._number(names.TRIGGER_SAMPLE) * value
        if start:
            origin = float(start.samples().real.flat[0]) * names.conversion(start.unit, unit)
        # Tektronix counts I and Q as two samples.
        paired = self._number(names.LENGTH) == 2 * bins and self._says_iq()
        return Stated.of(value * (2 if paired else 1), unit, place, origin)

    def _says_iq(self) -> bool:
        return any(a.name == "waveformtype" and a.words == "IQ" for a in self.all)
