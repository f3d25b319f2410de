"""From a delimited text file to a trace, with the damage that only text can have."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from cmm.errors import InputError, RecordWarning, warn
from cmm.records.options import Selection, flag
from cmm.records.reading.dialect import pythonic
from cmm.records.reading.preamble import numbers_set, statements
from cmm.records.reading.tables import Chosen, choose
from cmm.records.reading.text_file import TextFile
from cmm.records.reading.text_layout import Layout, find_layout
from cmm.records.reading.text_rows import Body, read_body, sibling_body
from cmm.records.reading.trace import (
    Column,
    Contents,
    Damage,
    Index,
    Trace,
    usable,
)

_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:\.\d+|,\d+(?=[;\t]))?)")


class TextReader:
    """Reads text files. One that is laid out like the last is read with the same choices."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.layout: Layout | None = None
        self.chosen: Chosen | None = None

    def contents(self, path: Path, head: bytes) -> Contents:
        """The table in a file that begins with `head`."""
        text = TextFile(path, head)
        if not (self.layout and (body := sibling_body(text, self.layout))):
            body = read_body(text, find_layout(text.head))
            self.layout, self.chosen = body.layout, None
        preamble = partial(numbers_set, body.layout.notes)
        return Contents(body.table(), partial(self._trace, body), preamble)

    def _trace(self, body: Body, table: Sequence[Column]) -> Trace:
        selection = self.selection
        if selection.variable is not None:
            raise InputError(
                f"is a text file, which has no variables; leave out {flag('variable')}"
            )
        # Whether the first column numbers the shots depends on each file's own values.
        if self.chosen is None or self.chosen.in_rows:
            self.chosen = choose(table, selection)
        trace = self.chosen.trace(table, selection)
        if self.chosen.in_rows:
            return _with_statements(trace, body, 0)
        if trace.times is None or trace.times.counted_from:
            trace = trace._replace(damage=_uncounted_rows(body, selection))
            _warn_if_the_clock_jumps(body)
            if not body.layout.headings:
                _refuse_numbered_columns(body)
        return _with_statements(trace, body, self.chosen.currents[0])


def _with_statements(trace: Trace, body: Body, position: int) -> Trace:
    """The trace with the step, the unit and the length that its preamble states."""
    times, samples = trace.times, trace.values.shape[1]
    counted = times and times.is_counter and np.isfinite(times.values[0])
    first_index = float(times.values[0]) if times and counted else 0
    said = statements(body.layout.notes, position, first_index)
    if times and not times.unit and not times.is_counter and said.time_unit:
        times = replace(times, unit=said.time_unit)
    damage = list(trace.damage)
    for line, length in said.lengths.items():
        cause = "is cut off" if samples < length else "holds several shots"
        message = (
            f"line {line}: states {length:.0f} samples, but there are {samples}, so the file "
            f"probably {cause}; save one whole shot again, or if the samples are as you intend, "
            "delete that statement"
        )
        if samples - len(body.faults) > length + 0.5:
            raise InputError(message)
        if samples < length - 0.5:
            damage.append(Damage(message, samples, shifts=True))
    trace = trace._replace(times=times, stated=said.step, damage=damage, processed=said.processed)
    return _paired(trace) if said.interleaves_iq else trace


def _paired(trace: Trace) -> Trace:
    """Rows that hold I and Q by turns, as complex samples with twice the step."""
    pairs, odd = divmod(trace.values.shape[1], 2)
    if pairs == 0:
        raise InputError("holds an I with no Q; save it again")
    damage = [Damage(str(fault), fault.index // 2, fault.shifts) for fault in trace.damage]
    if odd:
        damage.append(Damage("its last I has no Q; save it again", pairs, shifts=True))
    rows, stated = trace.times, trace.stated
    if rows:
        # A row too few or too many would swap I and Q from there on.
        steps = np.diff(rows.values)
        usual = np.median(np.nan_to_num(steps))
        for row in np.flatnonzero(~(np.abs(steps - usual) <= 0.5 * usual))[:1].tolist():
            message = f"{rows.place(row + 1)}: is out of step, so I and Q cannot be told apart"
            damage.append(Damage(f"{message}; save the file again", (row + 1) // 2, shifts=True))

    def describe(index: Index) -> str:
        of_i = (index[0], 2 * index[1], index[2])
        return trace.describe((index[0], of_i[1] + int(usable(trace.values[of_i])), index[2]))

    return trace._replace(
        values=trace.values[:, 0 : 2 * pairs : 2] + 1j * trace.values[:, 1::2],
        describe=describe,
        times=rows
        and replace(
            rows,
            values=rows.values[: 2 * pairs : 2] / (2 if rows.is_counter else 1),
            place=lambda index: rows.place(2 * index),
            describe=lambda index: rows.describe((2 * index[0],)),
        ),
        stated=stated and replace(stated, step=2 * stated.step),
        damage=damage,
    )


def _warn_if_the_clock_jumps(body: Body) -> None:
    """Times of day, such as 14:03:27.25, are too rough to give a step, but they do show a gap."""
    if not _TIME_OF_DAY.search(body.text.line(body.layout.first_line)):
        return
    stamps = {
        line: 3600 * int(found[1]) + 60 * int(found[2]) + float(pythonic(found[3]))
        for first, block in body.text.blocks(body.layout.first_line)
        for line, row in enumerate(block.split("\n"), first)
        if (found := _TIME_OF_DAY.search(row))
    }
    steps = np.diff(list(stamps.values())) % 86400
    # Rounding can double a step, so only a longer one is surely a gap.
    if steps.any() and (jumps := steps > 2.5 * np.median(steps[steps > 0])).any():
        warn(
            f"{body.text.path}: line {list(stamps)[jumps.argmax() + 1]}: the time of day jumps by "
            f"{steps[jumps.argmax()]:.3g} s, so there may be a gap. The samples were read as if "
            "none were missing.",
            RecordWarning,
        )


def _refuse_numbered_columns(body: Body) -> None:
    """Refuse a first row 0, 1, 2, ..., which may be the header that pandas writes."""
    positions = body.layout.positions
    if body.values[:, 0].tolist() != list(positions) or not (body.values[:, :100] % 1).any():
        return
    cells = body.cells(0)
    if all(cells[position] == str(position) for position in positions):
        raise InputError(
            f"{body.place(0)}: could number the columns or be the first sample; if it is a "
            "header remove it, and if not, put a line of column names above it"
        )


def _uncounted_rows(body: Body, selection: Selection) -> list[Damage]:
    """The first broken row and the first empty row, in a table that has no times.

    Without times, nothing shows whether such a row stands for a sample.
    """
    damage = []
    if body.faults:
        line = min(body.faults)
        row = body.rows_above(line)
        damage.append(Damage(f"line {line}: {body.faults[line]}", row, shifts=True))
    rows = body.values.shape[1]
    if body.empty_lines and not selection.ignores_times:
        empty = np.asarray(body.empty_lines)
        inside = empty[empty < body.line(rows - 1)]
        double_spaced = len(inside) == rows - 1 > 1 and (np.diff(inside) == 2).all()
        if len(inside) and not double_spaced:
            message = (
                f"line {inside[0]}: is empty, and with no time column it may be a missing sample; "
                "remove the line if no sample is missing"
            )
            damage.append(Damage(message, body.rows_above(inside[0]), shifts=True))
    return damage
