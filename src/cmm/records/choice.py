"""Which columns of a table are the time and the current."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cmm.errors import InputError
from cmm.records.options import Column, Selection, flag, listed
from cmm.records.trace import Floats, Times, Trace, first_unusable
from cmm.records.units import TIME_UNITS, split_heading, time_symbol

TIME_NAME = re.compile(r"t|times?|bin[_ ]start|x-axis|zeit|temps|tiempo|tempo|tlist")
INDEX_NAME = re.compile(r"index|idx|n|no\.?|nr\.?|#|id|row|bin|sample|point|sequence|unnamed: 0")
MODE_NAME = re.compile(r"current[_ ]?(\d{1,6})")


@dataclass(frozen=True)
class Table:
    """Numeric columns by their position from 0; a cell that is no number is NaN.

    `place` names a row for a message, and `cell` quotes a (row, column) as the file has it.
    """

    columns: Mapping[int, Floats]
    headings: Mapping[int, str]
    place: Callable[[int], str]
    cell: Callable[[int, int], str]

    def name(self, position: int) -> str:
        return split_heading(self.headings.get(position, ""))[0]

    def unit(self, position: int) -> str | None:
        return split_heading(self.headings.get(position, ""))[1]

    def label(self, position: int) -> str:
        heading = self.headings.get(position)
        return f"column {position + 1}" + (f" ({heading[:40]})" if heading else "")

    def labels(self, positions: Sequence[int]) -> str:
        return listed([self.headings.get(p) or f"column {p + 1}" for p in positions])


def is_time_name(name: str) -> bool:
    """Whether a lower-case name, stripped of its unit, means time."""
    return bool(TIME_NAME.fullmatch(name) or time_symbol(name))


def is_current_name(name: str) -> bool:
    """Whether a lower-case name is `current` or `current_1`, `current_2`, ..."""
    return name == "current" or bool(MODE_NAME.fullmatch(name))


def table_trace(table: Table, selection: Selection, *, bare_modes: bool = False) -> Trace:
    """The trace in a table. With `bare_modes`, several unnamed columns count as modes."""
    chosen = [find_column(table, wanted, "columns") for wanted in selection.columns or ()]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{flag('columns')} names a column twice; name each once")
    spare = [p for p in table.columns if p not in chosen and not is_current_name(table.name(p))]
    counters = [p for p in spare if _is_counter(table, p)]
    time = _time_position(table, [p for p in spare if p not in counters], selection)
    if time in chosen or (time is None and any(is_time_name(table.name(p)) for p in chosen)):
        raise InputError(f"{flag('columns')} includes the time; name only the current's columns")
    others = [
        p for p in table.columns if p not in (time, *counters) and not is_time_name(table.name(p))
    ]
    chosen = chosen or _current_positions(table, others, bool(selection.shots), bare_modes)
    clock = time if time is not None else next(iter(counters), None)
    clock = None if selection.ignores_times else clock
    _refuse_bad_cells(table, chosen if clock is None else [clock, *chosen])
    picked = [table.columns[p] for p in chosen]
    stack = picked[0][None] if len(picked) == 1 else np.stack(picked)
    return Trace(
        values=stack[:, :, None] if selection.shots else stack.T[None],
        taken_from=table.labels(chosen),
        times=None
        if clock is None
        else Times(table.columns[clock], table.unit(clock), table.place, time is None),
        modes=None if selection.shots else mode_numbers([table.name(p) for p in chosen]),
        value_unit=table.unit(chosen[0]),
    )


def find_column(table: Table, wanted: Column, option: str) -> int:
    """A column's position from 0. Text is tried as a heading first, then as a position from 1."""
    found: list[int] = []
    if isinstance(wanted, str):
        found = [p for p in table.columns if table.headings.get(p) == wanted] or [
            p
            for p in table.columns
            if wanted.lower() in (table.name(p), table.headings.get(p, "").lower())
        ]
    if not found and re.fullmatch(r"[0-9]{1,9}", str(wanted)):
        found = [p for p in table.columns if p + 1 == int(wanted)]
    if len(found) != 1:
        raise InputError(
            f"{flag(option)}: {wanted!r} matches {len(found) or 'no'} columns of numbers; give "
            f"the name or position of one of {listed([table.label(p) for p in table.columns])}"
        )
    return found[0]


def mode_numbers(names: Sequence[str]) -> tuple[int, ...] | None:
    """The modes that names like current_1 and current_3 stand for, if all are such names."""
    numbers = tuple(int(match[1]) for name in names if (match := MODE_NAME.fullmatch(name)))
    if len(numbers) < len(names):
        return None
    if 0 in numbers or len(set(numbers)) < len(numbers):
        raise InputError(
            f"{listed(names)} do not name different modes counted from 1; renumber them, or if "
            f"they are shots of one mode say so with {flag('shots', 'columns')}"
        )
    return numbers


def is_ramp(values: Floats) -> bool:
    """Whether values advance as a clock does, faults allowed. Noise does not."""
    steps = np.diff(values[:1000])
    steps = steps[np.isfinite(steps)]
    if len(steps) == 0:
        return False
    usual = np.median(steps)
    steady = usual != 0 and np.mean(np.abs(steps - usual) < 0.5 * abs(usual)) >= 0.8
    rising = steps.min() >= 0 and np.count_nonzero(steps) >= min(len(steps), 10)
    return bool(steady or rising)


def counts_up(values: Floats) -> bool:
    """Whether values are whole numbers that go up by one, faults allowed."""
    head = values[:1000][np.isfinite(values[:1000])]
    whole = len(head) > 1 and np.array_equal(head, np.rint(head))
    return bool(whole and np.mean(np.diff(head) == 1) > 0.6)


def _is_counter(table: Table, position: int) -> bool:
    name = table.name(position)
    if len(table.columns) == 1 or is_time_name(name) or table.unit(position) in TIME_UNITS:
        return False
    values = table.columns[position]
    return counts_up(values) or (bool(INDEX_NAME.fullmatch(name)) and is_ramp(values))


def _time_position(table: Table, spare: list[int], selection: Selection) -> int | None:
    if selection.time_column is not None and not selection.ignores_times:
        return find_column(table, selection.time_column, "time_column")
    found = [p for p in spare if is_time_name(table.name(p)) or table.unit(p) in TIME_UNITS]
    if not found and len(table.columns) > 1:
        # A few samples of noise can rise steadily by chance, so a short table's time comes first.
        # Any two samples do, so a time of only two must also start at zero.
        first = min(table.columns)
        rows = len(table.columns[first])
        leads = rows > 2 or table.columns[first][0] == 0
        eligible = [p for p in spare if rows >= 8 or (p == first and leads)]
        found = [p for p in eligible if table.unit(p) is None and is_ramp(table.columns[p])]
    if len(found) > 1 and not selection.ignores_times:
        raise InputError(
            f"the time could be any of {table.labels(found)}; choose with {flag('time_column')}"
        )
    return next(iter(found), None)


def _current_positions(table: Table, others: list[int], shots: bool, bare_modes: bool) -> list[int]:
    if len(table.columns) == 1 and others and not table.name(others[0]):
        # The times, if the column beside them is empty or unreadable.
        alone = table.columns[others[0]]
        others = [] if len(alone) >= 20 and is_ramp(alone) else others
    if not others:
        raise InputError(
            f"found only times or an index, in {table.labels(list(table.columns))}; "
            f"save the current too, or name its column with {flag('columns')}"
        )
    named = [p for p in others if is_current_name(table.name(p))]
    if len(named) == 1 and not shots:
        return named
    if shots:
        return named if len(named) > 1 else others
    if named and (numbers := mode_numbers([table.name(p) for p in named])):
        return [p for _, p in sorted(zip(numbers, named, strict=True))]
    if len(others) == 1 or bare_modes:
        return others
    raise InputError(
        f"the current could be any of {table.labels(named or others)}; choose one for each "
        f"monitored mode with {flag('columns')}, or if they are shots of one mode say so with "
        f"{flag('shots', 'columns')}"
    )


def _refuse_bad_cells(table: Table, positions: Sequence[int]) -> None:
    faults = [(*bad, p) for p in positions if (bad := first_unusable(table.columns[p]))]
    if faults:
        row, position = min(faults)
        raise InputError(unusable_cell(table, row, position))


def unusable_cell(table: Table, row: int, position: int) -> str:
    """The message for a cell that is missing, no number, or an overload marker."""
    text = table.cell(row, position)
    fault = f"holds {text[:40]!r}, which is not a usable number" if text else "is empty"
    return (
        f"{table.place(row)}: {table.label(position)} {fault}; correct it (numbers have one kind "
        "of decimal mark, and no thousands separators or units), or end the record before it"
    )
