"""The rows of data, parsed by pandas a block at a time so that every row keeps its line number."""

import io
import re
from array import array
from collections.abc import Iterator, MutableSequence, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cmm.errors import InputError
from cmm.records.text.blocks import text_blocks
from cmm.records.text.dialect import NUMBER, comment_text
from cmm.records.text.ending import refuse_cut_off
from cmm.records.text.layout import Layout
from cmm.records.trace import Floats

# Before 3.1 the default parser misses the last bits, and more after many leading zeros.
_PANDAS = tuple(int(part) for part in re.findall(r"\d+", pd.__version__)[:2])
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


@dataclass
class Body:
    """The numeric cells as (column, row), with the lines that they came from and the empty ones."""

    values: Floats
    lines: list[Sequence[int]] = field(default_factory=list)
    empty_lines: MutableSequence[int] = field(default_factory=lambda: array("q"))

    def line(self, row: int) -> int:
        for block in self.lines:
            if row < len(block):
                return int(block[row])
            row -= len(block)
        raise IndexError(row)


def read_body(path: Path, layout: Layout) -> Body:
    """Parse the data. A cell that is no number becomes NaN, and matters only if it is used."""
    # Counting the lines first spares holding a long record twice, in blocks and whole.
    room = sum(block.count("\n") + 1 for _, block in _data_blocks(path, layout.first_line))
    if room * len(layout.positions) > max(path.stat().st_size, 1 << 20):
        raise InputError("most rows are empty or cut short; remove them")
    body = Body(np.empty((len(layout.positions), room)))
    filled, tail = 0, ""
    for first, block in _data_blocks(path, layout.first_line):
        lines: Sequence[int] = range(first, first + block.count("\n") + (block[-1] != "\n"))
        values = _parse_regular(block, len(lines), layout)
        if values is None:
            values, lines = _parse_irregular(block, first, layout, body)
        if filled + len(lines) > room:
            raise InputError("grew while it was read; wait until it is saved")
        body.values[:, filled : filled + len(lines)] = values
        filled += len(lines)
        body.lines.append(lines)
        tail = block
    if not tail.endswith("\n"):
        refuse_cut_off(tail, first + tail.count("\n"), layout)
    body.values = body.values[:, :filled]
    return body


def _data_blocks(path: Path, first_line: int) -> Iterator[tuple[int, str]]:
    for first, block in text_blocks(path):
        skipped = max(first_line - first, 0)
        if block and skipped <= block.count("\n") and (rest := block.split("\n", skipped)[-1]):
            yield first + skipped, rest


def _parse_regular(text: str, rows: int, layout: Layout) -> Floats | None:
    """The numbers of a block in which each line is a full row, or None for any other block."""
    separator, positions = layout.dialect.separator, list(layout.positions)
    if "#" in text or "%" in text or "!" in text or "//" in text:
        return None
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            decimal=layout.dialect.decimal,
            header=None,
            skipinitialspace=True,
            low_memory=False,
            **_EXACT,
        )
    except (ValueError, OverflowError):
        return None
    if len(frame) != rows or frame.shape[1] <= positions[-1]:
        return None
    numbers = frame.iloc[:, positions]
    overflows = frame.iloc[:, layout.width :].notna().any(axis=None)
    if overflows or any(dtype.kind not in "fiu" for dtype in numbers.dtypes):
        return None
    values = np.ascontiguousarray(numbers.to_numpy(dtype=np.float64).T)
    return None if np.isnan(values).all(axis=0).any() else values


def _parse_irregular(
    text: str, first: int, layout: Layout, body: Body
) -> tuple[Floats, Sequence[int]]:
    """Set comments and empty rows aside, and if pandas still balks, go through the cells."""
    kept = {}
    for line, row in enumerate(text.removesuffix("\n").split("\n"), first):
        # A spreadsheet shows a cell too narrow for its number as ####.
        if not row.strip(f' \t"#{layout.dialect.separator}') or _is_side_note(row, layout):
            body.empty_lines.append(line)
        elif comment_text(row) is None:
            kept[line] = row
    values = _parse_regular("\n".join(kept.values()), len(kept), layout)
    if values is None:
        rows = [_row_numbers(line, row, layout) for line, row in kept.items()]
        values = np.array(rows).reshape(len(kept), len(layout.positions)).T
    return values, array("q", kept)


def _is_side_note(row: str, layout: Layout) -> bool:
    """Whether a row is empty as far as the numbers reach, whatever stands beyond them."""
    separator = layout.dialect.separator
    return separator != " " and row.startswith(separator * (layout.positions[-1] + 1))


def _row_numbers(line: int, text: str, layout: Layout) -> list[float]:
    cells = layout.dialect.cells(text)
    if any(NUMBER.match(cell) for cell in cells[layout.width :]):
        raise InputError(
            f"line {line}: {text[:60]!r} has {len(cells)} cells where other rows have "
            f"{layout.width}; correct it, and write numbers with no thousands separators"
        )
    if not any(NUMBER.search(cell) for cell in cells):
        raise InputError(
            f"line {line}: {text[:60]!r} is not a row of numbers; correct it or end the record "
            "before it, or if it is a note and not a sample, put # before it"
        )
    # Blanks cannot mark an empty cell, so in a short row nothing says which one is missing.
    if layout.dialect.separator == " " and len(cells) <= layout.positions[-1]:
        raise InputError(f"line {line}: {text[:60]!r} is cut short; complete or remove it")
    cells += [""] * (layout.positions[-1] + 1 - len(cells))
    return [layout.dialect.number(cells[position]) for position in layout.positions]
