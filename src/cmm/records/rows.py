"""A table in which each row is a shot."""

import numpy as np

from cmm.errors import InputError
from cmm.records.columns import (
    INDEX_NAME,
    Table,
    counts_up,
    is_ramp,
    is_time_name,
    unusable_cell,
)
from cmm.records.options import Selection, flag
from cmm.records.trace import Floats, Times, Trace, first_unusable


def row_shots_trace(table: Table, selection: Selection) -> Trace:
    """The shots, without a first column that numbers them or a first row of times."""
    if selection.columns or not (selection.time_column is None or selection.ignores_times):
        raise InputError(
            f"with {flag('shots', 'rows')} each column is a bin; leave out --columns and "
            "--time-column"
        )
    positions = list(table.columns)
    if len(positions) == 1 or any(is_time_name(table.name(p)) for p in positions):
        raise InputError(
            f"time runs down a column, so rows are not shots; use {flag('shots', 'columns')}"
        )
    if _numbers_the_shots(table, positions):
        positions = positions[1:]
    values = np.stack([table.columns[p] for p in positions], axis=1)
    if bad := first_unusable(values):
        raise InputError(unusable_cell(table, bad[0], positions[bad[1]]))
    if len(values) >= 12 and stands_out_as_clock(values.T):
        raise InputError(
            f"{table.label(positions[0])} advances like a time, so rows seem not to be shots; "
            f"use {flag('shots', 'columns')}, or remove that column"
        )
    times = None
    if len(values) > 1 and stands_out_as_clock(values):
        times = _first_row_times(table, positions, values[0])
        values = values[1:]
    return Trace(values[:, :, None], "rows", None if selection.ignores_times else times)


def stands_out_as_clock(series: Floats) -> bool:
    """Whether some unlabelled series, the rows of `series`, begin with a clock beside a signal."""
    steps = np.diff(series[0, :8])
    # A few samples of noise can rise by chance, but not evenly.
    enough = len(steps) == 7 or (len(steps) > 1 and np.allclose(steps, steps[0], 1e-3, 0))
    return enough and is_ramp(series[0]) and not all(map(is_ramp, series[1:]))


def _numbers_the_shots(table: Table, positions: list[int]) -> bool:
    first, name = table.columns[positions[0]], table.name(positions[0])
    if INDEX_NAME.fullmatch(name) or name in ("shot", "trajectory"):
        return True
    if not (counts_up(first) and (np.diff(first) == 1).all()):
        return False
    # Among a digitiser's whole numbers, a few could count up by chance.
    second = table.columns[positions[1]]
    return len(first) >= 6 or not np.array_equal(second, np.rint(second))


def _first_row_times(table: Table, positions: list[int], row: Floats) -> Times:
    def place(index: int) -> str:
        return f"{table.place(0)}, {table.label(positions[index])}"

    return Times(row.copy(), None, place, is_counter=counts_up(row))
