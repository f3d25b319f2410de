"""Parse the rows of numbers in a text file, and remember the line that each came from."""

import io
import re
from array import array
from bisect import bisect_left
from collections.abc import MutableSequence, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, compress

import numpy as np

from cmm.errors import InputError
from cmm.records.reading.dialect import MISSING, NUMBER, comment_text, pythonic
from cmm.records.reading.text_file import TextFile
from cmm.records.reading.text_layout import Layout
from cmm.records.reading.trace import (
    Column,
    Floats,
    counted_times,
)

_COMMA_AS_POINT = str.maketrans(",.", ".,")


@dataclass
class Body:
    """The numbers in a text file, and the lines that they came from.

    Attributes:
        values: (column, row). A cell that is no number is NaN, and is refused only if it is used.
        lines: The line numbers of the rows, in a list for each block.
        empty_lines: The numbers of the lines that were skipped as empty.
        faults: What is wrong with each broken line, by its number. All its values are NaN.
    """

    text: TextFile
    layout: Layout
    values: Floats
    lines: list[Sequence[int]] = field(default_factory=list)
    empty_lines: MutableSequence[int] = field(default_factory=lambda: array("q"))
    faults: dict[int, str] = field(default_factory=dict)

    def table(self) -> list[Column]:
        return [
            Column(
                self.layout.headings.get(position, ""),
                self.values.shape[1:],
                partial(self.values.__getitem__, index),
                position=position,
                row_name=self.place,
                complaint=self._complaint,
            )
            for index, position in enumerate(self.layout.positions)
        ]

    def line(self, row: int) -> int:
        for block in self.lines:
            if row < len(block):
                return int(block[row])
            row -= len(block)
        raise IndexError(row)

    def rows_above(self, line: int) -> int:
        return sum(bisect_left(block, line) for block in self.lines)

    def place(self, row: int) -> str:
        return f"line {self.line(row)}"

    def cells(self, row: int) -> list[str]:
        return self.layout.dialect.cells(self.text.line(self.line(row)))

    def _complaint(self, column: Column, row: int) -> str:
        if fault := self.faults.get(self.line(row)):
            return f"{self.place(row)}: {fault}"
        text = "".join(self.cells(row)[column.position : column.position + 1])
        fault = f"holds {text[:40]!r}, which is not a usable number" if text else "is empty"
        return (
            f"{self.place(row)}: {column.label} {fault}; correct it (numbers have one kind of "
            "decimal mark, and no thousands separators or units)"
        )


def sibling_body(text: TextFile, known: Layout) -> Body | None:
    """The rows of a short file that is laid out like the last one; None for any other file."""
    if not text.is_short or not (layout := known.of_sibling(text.head)):
        return None
    first, block = next(text.blocks(layout.first_line), (0, ""))
    lines = _line_numbers(first, block)
    values = _parse_with_numpy(block, len(lines), layout) if block else None
    if values is None:
        return None
    return _finished(Body(text, layout, values, [lines]), first, block)


def _line_numbers(first: int, block: str) -> Sequence[int]:
    return range(first, first + block.count("\n") + (not block.endswith("\n")))


def read_body(text: TextFile, layout: Layout) -> Body:
    """All the rows of a file. Blocks of plain rows are parsed quickly, and others line by line."""
    # The lines are counted first, so that the blocks go straight into one array. To join them later
    # would need twice the memory.
    filled = len(layout.damaged)
    room = filled + sum(block.count("\n") + 1 for _, block in text.blocks(layout.first_line))
    if room * len(layout.positions) > max(text.size, 1 << 20):
        raise InputError("most rows are empty or cut short; remove them")
    body = Body(text, layout, np.empty((len(layout.positions), room)), [list(layout.damaged)])
    body.values[:, :filled] = np.nan
    body.faults |= layout.damaged
    for first, block in text.blocks(layout.first_line):
        lines = _line_numbers(first, block)
        values = _parse_regular(block, len(lines), body)
        if values is None:
            values, lines = _parse_irregular(block, first, body)
        if filled + len(lines) > room:
            raise InputError("grew while it was read; wait until it is saved")
        body.values[:, filled : filled + len(lines)] = values
        filled += len(lines)
        body.lines.append(lines)
    if filled == 0:
        raise InputError("the file holds no rows of numbers; save the record again")
    body.values = body.values[:, :filled]
    return _finished(body, first, block)


def _finished(body: Body, first: int, block: str) -> Body:
    """The body after two repairs, given the last block and the number of its first line.

    A last line that was cut off is marked as broken. Integers that are too long for a float are
    read again.
    """
    last = first + block.count("\n")
    if body.line(body.values.shape[1] - 1) == last and _is_cut_off(block, body.layout):
        body.values[:, -1] = np.nan
        body.faults[last] = (
            f"{block.rpartition(chr(10))[2][-60:]!r} looks cut off; remove it or, if it is whole, "
            "end it with a line break"
        )
    for values, position in zip(body.values, body.layout.positions, strict=True):
        if 2**53 < values[0] < 2**63:
            _recount(values, position, body)
    return body


def _recount(values: Floats, position: int, body: Body) -> None:
    """Read a column such as nanoseconds since 1970 again, with the digits that floats lose."""
    sound = (values > 2**53) & (values < 2**63)
    wanted = set(compress(chain(*body.lines), sound))
    cells = [
        body.layout.dialect.cells(row)[position]
        for first, block in body.text.blocks()
        for line, row in enumerate(block.split("\n"), first)
        if line in wanted and row
    ]
    if all(map(str.isdecimal, cells)):
        values[sound] = counted_times(np.array([int(cell) for cell in cells]))


def _parse_regular(text: str, rows: int, body: Body) -> Floats | None:
    """The numbers of a block in which each line is a full row, or None for any other block."""
    # pandas is the faster, but importing it takes longer than a short file does.
    parse = _parse_with_numpy if body.text.is_short else _parse_with_pandas
    return parse(text, rows, body.layout) if rows else None


def _is_plain(text: str) -> bool:
    """Whether a block surely has no comments and no binary data."""
    return not any(mark in text for mark in ("#", "%", "!", "//", "\0"))


def _parse_with_numpy(text: str, rows: int, layout: Layout) -> Floats | None:
    separator, positions = layout.dialect.separator, layout.positions
    if layout.dialect.decimal == ",":
        if separator == ",":
            return None
        text = text.translate(_COMMA_AS_POINT)
    if not _is_plain(text) or text.isspace() or text.count('"') % 2:
        return None
    lines, delimiter = text.removesuffix("\n").split("\n"), None if separator == " " else separator
    count = len(lines[0].split(delimiter))
    if count <= positions[-1]:
        return None
    parse = partial(np.loadtxt, lines, comments=None, delimiter=delimiter, quotechar='"')
    try:
        if count == len(positions):
            values = parse(ndmin=2).T
        else:
            cells: np.ndarray = parse(
                [(str(p), "f8" if p in positions else "U1") for p in range(count)], ndmin=1
            )
            if any(np.strings.strip(cells[str(p)]).any() for p in range(layout.width, count)):
                return None
            values = np.array([cells[str(p)] for p in positions])
    except ValueError:
        return None
    return values if values.shape == (len(positions), rows) else None


def _parse_with_pandas(text: str, rows: int, layout: Layout) -> Floats | None:
    import pandas as pd

    separator, positions = layout.dialect.separator, list(layout.positions)
    if not _is_plain(text):
        return None
    # Before pandas 3.1, the default parser gets a number's last bits wrong, and more of it after
    # many leading zeros.
    version = tuple(int(part) for part in re.findall(r"\d+", pd.__version__)[:2])
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == " " else separator,
            decimal=layout.dialect.decimal,
            header=None,
            skipinitialspace=True,
            low_memory=False,
            **({"float_precision": "round_trip"} if version < (3, 1) else {}),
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


def _parse_irregular(text: str, first: int, body: Body) -> tuple[Floats, Sequence[int]]:
    """Set comments and empty rows aside, and if the rest is still irregular, go cell by cell."""
    layout, kept = body.layout, {}
    for line, row in enumerate(text.removesuffix("\n").split("\n"), first):
        # A spreadsheet shows a cell too narrow for its number as ####.
        if not row.strip(f' \t"#{layout.dialect.separator}') or _is_side_note(row, layout):
            body.empty_lines.append(line)
        elif comment_text(row) is None:
            kept[line] = row
    values = _parse_regular("\n".join(kept.values()), len(kept), body)
    if values is None:
        rows = [_row_numbers(line, row, body) for line, row in kept.items()]
        values = np.array(rows).reshape(len(kept), len(layout.positions)).T
    return values, array("q", kept)


def _is_side_note(row: str, layout: Layout) -> bool:
    """Whether a row is empty in all the columns of numbers, whatever stands to their right."""
    separator = layout.dialect.separator
    return separator != " " and row.startswith(separator * (layout.positions[-1] + 1))


def _row_numbers(line: int, text: str, body: Body) -> list[float]:
    """One line's numbers. A broken line gives NaN, and is noted in the body's faults."""
    layout = body.layout
    cells = layout.dialect.cells(text)
    if "\0" in text:
        fault = "holds binary data; remove the line"
    elif any(NUMBER.match(cell) for cell in cells[layout.width :]):
        fault = (
            f"{text[:60]!r} has {len(cells)} cells where other rows have {layout.width}; "
            "correct it, and write numbers with no thousands separators"
        )
    elif not any(NUMBER.search(cell) or MISSING.fullmatch(cell) for cell in cells):
        fault = (
            f"{text[:60]!r} is not a row of numbers; correct it, or if it is a note and not a "
            "sample, put # before it"
        )
    # Blanks cannot mark an empty cell, so in a short row nothing says which one is missing.
    elif layout.dialect.separator == " " and len(cells) <= layout.positions[-1]:
        fault = f"{text[:60]!r} is cut short; complete or remove it"
    else:
        cells += [""] * (layout.positions[-1] + 1 - len(cells))
        return [layout.dialect.number(cells[position]) for position in layout.positions]
    body.faults[line] = fault
    return [np.nan] * len(layout.positions)


def _is_cut_off(tail: str, layout: Layout) -> bool:
    """Whether the file ends in the middle of its last number, with no line break."""
    dialect, position = layout.dialect, layout.positions[-1]
    *above, last = tail.rsplit("\n", 1000)[-1000:]
    cells = dialect.cells(last)
    if len(cells) <= position:
        return True
    rows = (dialect.cells(row) for row in above)
    earlier = [r[position] for r in rows if len(r) > position and NUMBER.fullmatch(r[position])]
    return last.endswith(cells[position]) and _is_stunted(cells[position], earlier)


def _is_stunted(cell: str, earlier: Sequence[str]) -> bool:
    """Whether a number seems to have lost its end, compared with those above it in its column."""
    if not NUMBER.fullmatch(cell):
        return True
    shapes = np.array([_shape(other) for other in earlier]).reshape(-1, 4)
    decimals, exponent_digits, digits, size = _shape(cell)
    if len(shapes) >= 3 and (shapes[:, :2] == shapes[0, :2]).all() and shapes[0, :2].any():
        return bool(decimals < shapes[0, 0] or exponent_digits < shapes[0, 1])
    if len(shapes) < 20:
        return False
    # Numbers that are printed in their shortest form vary in length. So one is suspect only if it
    # is far shorter than most, or far too large, as it is when it has lost its exponent.
    too_short = digits < min(np.quantile(shapes[:, 2], 0.02), 5)
    return bool(too_short or (shapes[:, 1].any() and size > 30 * shapes[:, 3].max()))


def _shape(cell: str) -> tuple[int, int, int, float]:
    """A printed number's decimals, exponent digits, mantissa digits and size."""
    plain = pythonic(cell).lstrip("+-")
    mantissa, _, exponent = plain.partition("e")
    whole, _, decimals = mantissa.partition(".")
    return len(decimals), len(exponent.lstrip("+-")), len(whole + decimals), float(plain)
