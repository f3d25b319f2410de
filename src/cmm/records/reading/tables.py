"""Which columns or rows of a table are the currents, and which hold their times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmm.errors import InputError, RecordWarning, warn
from cmm.records.names import INDEX_NAME, TIME_UNITS, is_current_name, is_frequency, is_time_name
from cmm.records.options import Selection, flag, listed
from cmm.records.reading import lookup
from cmm.records.reading.ramps import (
    begins_with_clock,
    clock_of_unknown_name,
    counts_up,
    is_ramp,
    times_in,
)
from cmm.records.reading.trace import OVERLOAD, Column, Samples, Stored, Times, Trace


@dataclass(frozen=True)
class Chosen:
    """Where a table has its currents and its clock, as positions of columns.

    `clock` holds the times, or only numbers the samples if `is_counter`. With `in_rows`, time runs
    along each row, and `currents` are the columns that hold its bins.
    """

    currents: tuple[int, ...]
    clock: int | None = None
    is_counter: bool = False
    in_rows: bool = False

    def trace(self, table: Sequence[Column], selection: Selection) -> Trace:
        """The trace in this table, or in any other that is laid out like it."""
        columns = {column.position: column for column in table}
        currents = [columns[position] for position in self.currents]
        if self.in_rows:
            values = np.stack([column.samples() for column in currents], axis=1)
            return _trace_of_rows(values, currents, selection)
        trace = lookup.joined(currents, ("bin",), _with_shots(selection))
        times = None
        if self.clock is not None:
            clock = columns[self.clock]
            times = times_in(clock, clock.samples().real, self.is_counter)
        elif not selection.ignores_times:
            spare = (column for column in table if column.position not in self.currents)
            times = next(
                filter(None, (clock_of_unknown_name(c, c.samples().real) for c in spare)), None
            )
        return _checked_axes(trace._replace(times=times), selection)


def choose(table: Sequence[Column], selection: Selection, *, bare: bool = False) -> Chosen:
    """A table's currents and clock. In a `bare` array, several unnamed columns count as modes."""
    if _row_role(table[0].size, table, selection):
        return Chosen(tuple(column.position for column in _bins(table, selection)), in_rows=True)
    bare, selection = bare or bool(selection.axes), _with_shots(selection)
    chosen = lookup.named_columns(table, selection)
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


def bare_table_trace(array: Stored, selection: Selection) -> Trace:
    """The trace in an array of two unnamed axes. Like a table, it may hold times or an index."""
    values = array.samples()
    table = ArrayColumns(array, values)
    rows, columns = values.shape
    if _row_role(rows, table, selection):
        _refuse_choice_of_columns(selection)
        first = int(_numbers_the_shots(table[0], table[1]))
        return _trace_of_rows(values[:, first:], ArrayColumns(array, values, first), selection)
    said = selection.shots or selection.columns or selection.axes
    if_shots = (
        f"if each row is a shot use {flag('shots', 'rows')}, and if each column is, --shots columns"
    )
    if columns > rows and not said:
        may_be_iq = rows == 2 and values.dtype.kind != "c" and not begins_with_clock(values)
        pair = f"if the rows are I and Q give {flag('phase')}; " if may_be_iq else ""
        raise InputError(
            f"{array.path} has the shape {array.shape}, which as (bin, mode) has more modes than "
            f"bins; {pair}{if_shots}; if each row is a mode use {flag('axes', 'mode,bin')}"
        )
    may_hold_a_clock = begins_with_clock(values.T) if rows < 8 else not all(map(is_ramp, values.T))
    if selection.columns or selection.time_column or may_hold_a_clock:
        trace = choose(list(table), selection, bare=True).trace(table, selection)
    else:
        trace = Chosen(tuple(range(columns))).trace(table, selection)
    assumed = f"has the shape {array.shape}, which was read as (bin, mode); {if_shots}"
    return trace if said else trace._replace(assumed_axes=assumed)


class ArrayColumns(Sequence[Column]):
    """The columns of an array from the position `first` on. Each is made only when it is needed."""

    def __init__(
        self, array: Stored, values: Samples, first: int = 0, headings: Sequence[str] = ()
    ) -> None:
        self.array, self.values, self.first, self.headings = array, values, first, headings

    def __len__(self) -> int:
        return self.values.shape[1] - self.first

    def __getitem__(self, index: int) -> Column:  # type: ignore[override]
        position = range(self.first, self.values.shape[1])[index]
        return Column(
            self.headings[position] if self.headings else "",
            self.values.shape[:1],
            lambda: self.values[:, position],
            position=position,
            row_name=self.array.place,
            complaint=lambda _, row: self.array.describe((row, position)),
        )


# Tables in which time runs down the columns


def _with_shots(selection: Selection) -> Selection:
    """The selection with `--axes bin,shot` spelled as `--shots columns`."""
    return replace(selection, shots="columns") if selection.axes == ("bin", "shot") else selection


def _checked_axes(trace: Trace, selection: Selection) -> Trace:
    """The trace, if it has as many series beside its times as `--axes` says."""
    axes, series = selection.axes or (), trace.values.shape[2]
    if (axes == ("bin",) and series > 1) or ("iq" in axes and series != 2):
        raise InputError(
            f"holds {series} series of samples, which --axes {','.join(axes)} does not describe; "
            "leave out --axes"
        )
    if "iq" in axes:
        i, q = trace.values.real[..., :1], trace.values.real[..., 1:]
        return trace._replace(
            values=i + 1j * q,
            describe=lambda at: trace.describe((*at[:2], int(abs(i[at]) < OVERLOAD))),
            modes=None,
        )
    return trace


def _is_counter(column: Column) -> bool:
    if is_time_name(column.name) or column.unit in TIME_UNITS:
        return False
    values = column.samples()
    return counts_up(values) or (bool(INDEX_NAME.fullmatch(column.name)) and is_ramp(values))


def _time_column(
    table: Sequence[Column], spare: list[Column], selection: Selection
) -> Column | None:
    """The column that is named as the time, or else one that advances like it."""
    if selection.time_column is not None and not selection.ignores_times:
        return lookup.find(table, selection.time_column, "time_column")
    found = [c for c in spare if is_time_name(c.name) or c.unit in TIME_UNITS]
    if not found and len(table) > 1:
        # A few samples of noise can rise steadily by chance. So in a short table only the first
        # column can be the time, and with only two rows it must also start at zero.
        first = table[0]
        leads = first.size > 2 or first.samples()[0] == 0
        eligible = [c for c in spare if first.size >= 8 or (c is first and leads)]
        eligible = [c for c in eligible if c.unit is None or is_frequency(c.name, c.unit)]
        found = [c for c in eligible if is_ramp(c.samples())]
    return lookup.only_time(found, selection)


def _current_columns(
    table: Sequence[Column], others: list[Column], selection: Selection, bare: bool
) -> list[Column]:
    """The currents among `others`, the columns that are neither times nor an index."""
    alone = table[0] if len(table) == 1 and not table[0].name else None
    # A lone ramp is a column of times, whose neighbour was empty or unreadable.
    if not others or (alone and alone.size >= 20 and is_ramp(alone.samples())):
        remedy = "save the current too"
        if not all(is_time_name(c.name) for c in table):
            remedy += f", or name it with {flag('columns')}"
        raise InputError(f"found only times or an index, in {lookup.offered(table)}; {remedy}")
    if chosen := lookup.evident_currents(others, selection) or (others if bare else None):
        return chosen
    remedies = [
        f"choose one for each monitored mode with {flag('columns')}",
        f"if they are shots of one mode say so with {flag('shots', 'columns')}",
    ]
    rows = table[0].size
    if len(table) > 8 or len(table) > rows:
        by_rows = f"if each row is a shot say so with {flag('shots', 'rows')}"
        # With a few long rows and no headings, each column would be a shot of only a few bins.
        if rows == 1 or (rows < 8 <= len(table) and not table[0].path):
            remedies = [by_rows]
        elif len(others) == len(table) or not any(is_time_name(c.name) for c in table):
            remedies.insert(0, by_rows)
    raise lookup.undecided(others, selection, ", or ".join(remedies))


# Tables in which time runs along the rows


def _row_role(rows: int, table: Sequence[Column], selection: Selection) -> str | None:
    """What each row is (a shot, a mode, or one of I and Q), or None if each row is a bin."""
    if axes := selection.axes:
        if len(axes) > 2:
            raise InputError(f"is a table, but --axes names {len(axes)} axes; leave out --axes")
        return None if axes[0] == "bin" and (len(axes) == 2 or rows > 1) else axes[0]
    if selection.shots or selection.columns or table[0].path:
        return "shot" if selection.shots == "rows" else None
    if rows == 2 < len(table) and selection.phase and table[0].samples().dtype.kind != "c":
        return "iq"
    return "shot" if rows == 1 and len(table) >= 4 else None


def _refuse_choice_of_columns(selection: Selection) -> None:
    if selection.columns or not (selection.time_column is None or selection.ignores_times):
        raise InputError(
            "time runs along the rows, so each column is a bin; leave out --columns and "
            "--time-column"
        )


def _bins(table: Sequence[Column], selection: Selection) -> Sequence[Column]:
    """The columns that hold bins, and not the shots' numbers or other values for each shot."""
    _refuse_choice_of_columns(selection)
    bins = table[1:] if len(table) > 1 and _numbers_the_shots(*table[:2]) else table
    if any(is_time_name(column.name) for column in table):
        raise _time_runs_down(selection)
    # Among headings like s1, s2, s3, ..., one with no number, like `angle`, is not a bin's.
    forms = [re.sub(r"[-+]?\d[\d.]*(?:e[-+]?\d+)?", "#", column.name) for column in bins]
    numbered = [column for column, form in zip(bins, forms, strict=True) if "#" in form]
    if len(numbered) < max(4, len(bins) / 2):
        return bins
    if len(kinds := sorted({form for form in forms if "#" in form})) > 1:
        warn(
            f"columns of several kinds ({listed(kinds)}) were all read as bins, in the order of "
            "the file. Remove any that are not.",
            RecordWarning,
        )
    return numbered


def _time_runs_down(selection: Selection) -> InputError:
    remedy = "leave out --axes" if selection.axes else f"use {flag('shots', 'columns')}"
    return InputError(f"time, or an index, runs down a column, so rows are not shots; {remedy}")


def _trace_of_rows(values: Samples, bins: Sequence[Column], selection: Selection) -> Trace:
    """The trace in `values` (row, bin), of which the first row may hold the times."""
    if len(bins) == 1 or (len(values) >= 12 and begins_with_clock(values.T)):
        raise _time_runs_down(selection)
    skipped = int(len(values) > 1 and begins_with_clock(values))
    times = None
    if skipped and not selection.ignores_times:
        times = Times(
            values[0].real.copy(),
            None,
            place=lambda index: f"{bins[0].place(0)}, {bins[index].label}",
            describe=lambda index: bins[index[0]].describe((0,)),
            is_counter=counts_up(values[0]),
        )
    are_shots = _row_role(len(values), bins, selection) in ("shot", "bin")
    trace = Trace(
        values[skipped:, :, None] if are_shots else values[skipped:].T[None],
        "rows",
        lambda at: bins[at[1]].describe((at[0] + at[2] + skipped,)),
        times,
        first_row=skipped,
    )
    return _checked_axes(trace, selection)


def _numbers_the_shots(first: Column, second: Column) -> bool:
    """Whether the first column of a table of shots holds their numbers."""
    if INDEX_NAME.fullmatch(first.name) or first.name in ("shot", "trajectory"):
        return True
    numbers = first.samples()
    if len(numbers) < 2 or numbers[0] != np.rint(numbers[0]) or (np.diff(numbers) != 1).any():
        return False
    # Among a digitiser's whole numbers, a few could count up by chance.
    return first.size >= 6 or not np.array_equal(second.samples(), np.rint(second.samples()))
