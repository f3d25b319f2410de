"""From a delimited text file to a trace."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cmm.errors import InputError
from cmm.records.columns import Table, table_trace
from cmm.records.options import Selection, flag
from cmm.records.rows import row_shots_trace
from cmm.records.text.blocks import line_text, text_blocks
from cmm.records.text.body import Body, read_body
from cmm.records.text.layout import find_layout
from cmm.records.text.preamble import check_length, stated_step, stated_unit
from cmm.records.trace import Trace


def text_trace(path: Path, selection: Selection) -> Trace:
    """The trace in a text file."""
    if selection.variable is not None:
        raise InputError(
            f"is a text file, which has no variables; leave out {flag('variable')} and choose "
            f"with {flag('columns')}"
        )
    layout = find_layout(next(text_blocks(path), (1, ""))[1])
    body = read_body(path, layout)

    def cell(row: int, position: int) -> str:
        cells = layout.dialect.cells(line_text(path, body.line(row)))
        return cells[position] if position < len(cells) else ""

    table = Table(
        columns=dict(zip(layout.positions, body.values, strict=True)),
        headings=layout.headings,
        place=lambda row: f"line {body.line(row)}",
        cell=cell,
    )
    if selection.shots == "rows":
        trace = row_shots_trace(table, selection)
    else:
        trace = table_trace(table, selection)
        if trace.times is None and not selection.ignores_times:
            _refuse_empty_rows(body)
        if trace.times is None and not layout.headings:
            _refuse_numbered_columns(table)
    check_length(layout.notes, trace.values.shape[1])
    times = trace.times
    if times and not times.unit and not times.is_counter:
        times = replace(times, unit=stated_unit(layout.notes))
    return replace(trace, times=times, stated_step=stated_step(layout.notes))


def _refuse_numbered_columns(table: Table) -> None:
    """pandas heads unnamed columns 0, 1, 2, ..., which would pass for a first sample."""
    fractional = any((column[:100] % 1).any() for column in table.columns.values())
    if fractional and all(table.cell(0, position) == str(position) for position in table.columns):
        raise InputError(
            f"{table.place(0)}: could number the columns or be the first sample; if it is a "
            "header remove it, and if not, put a line of column names above it"
        )


def _refuse_empty_rows(body: Body) -> None:
    """With no times to check, an empty row among the samples may stand for a lost one."""
    rows = body.values.shape[1]
    empty = np.asarray(body.empty_lines)
    inside = empty[empty < body.line(rows - 1)]
    double_spaced = len(inside) == rows - 1 > 1 and (np.diff(inside) == 2).all()
    if len(inside) and not double_spaced:
        raise InputError(
            f"line {inside[0]}: is empty, and with no time column it may be a missing sample; "
            "remove the line if no sample is missing"
        )
