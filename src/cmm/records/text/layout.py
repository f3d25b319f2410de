"""Where a text file's data begin, and which cells hold them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cmm.errors import InputError
from cmm.records.text.dialect import (
    MISSING,
    NUMBER,
    Dialect,
    comment_text,
    find_decimal,
    find_separator,
)
from cmm.records.text.header import Row, is_essential, is_known_header, read_headings


@dataclass(frozen=True)
class Layout:
    """`positions` are the numeric cells, from 0, of rows at most `width` cells wide."""

    dialect: Dialect
    first_line: int
    positions: tuple[int, ...]
    width: int
    headings: dict[int, str]
    notes: list[tuple[int, str]]


def find_layout(head: str) -> Layout:
    """The layout of a file that begins with `head`."""
    lines = head.split("\n", 5000)[:5000]
    # The end of the head lies beyond any preamble.
    sample = [line for line in lines if re.search("[0-9]", line) and comment_text(line) is None]
    splitter = Dialect(find_separator(sample[-200:]))
    rows = _rows(lines, splitter)
    positions = _numeric_positions([row for row in rows if not row.is_comment][-200:])
    first = _first_data_row(rows, positions)
    preamble, data = rows[:first], [row for row in rows[first:] if not row.is_comment]
    headings = read_headings(preamble, positions, splitter)
    decimal = find_decimal([(row.line, row.at(positions)) for row in data], splitter.separator)
    named = [p for p, heading in headings.items() if is_essential(heading)]
    widths = [len(row.cells) for row in data if _has_notes_beside(row, positions)]
    beside = [
        (row.line, [cell for p, cell in enumerate(row.cells) if p < positions[0]])
        for row in data[:100]
    ]
    return Layout(
        dialect=Dialect(splitter.separator, decimal),
        first_line=rows[first].line,
        # A column that is named as the time or a current must hold numbers, even if none does.
        positions=tuple(sorted({*positions, *named})),
        width=max(positions[-1] + 1, len(headings), *widths),
        headings=headings,
        notes=[
            (line, "\t".join(cells))
            for line, cells in [(row.line, row.cells) for row in preamble] + beside
        ],
    )


def _rows(lines: Sequence[str], dialect: Dialect) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        comment = comment_text(line)
        text = line if comment is None else comment
        # pandas writes a missing value in a single column as "", which is no empty line.
        if cells := ["nan"] if text == '""' else dialect.cells(text):
            rows.append(Row(number, text, cells, comment is not None))
    return rows


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))


def _numeric_positions(rows: Sequence[Row]) -> tuple[int, ...]:
    votes: Counter[tuple[int, ...]] = Counter()
    for row in rows:
        if any(NUMBER.fullmatch(cell) for cell in row.cells):
            positions = tuple(p for p, cell in enumerate(row.cells) if _is_number(cell))
            # Rows of nothing but numbers outvote the preamble of a short file.
            votes[positions] += 10 if len(positions) == sum(map(bool, row.cells)) else 1
    if not votes:
        where = f"line {rows[-1].line}: {rows[-1].text[:60]!r}: " if rows else ""
        raise InputError(
            f"{where}the file holds no rows of numbers; a record has the columns time,current, "
            "with plain numbers that have no units or thousands separators"
        )
    return max(votes, key=lambda positions: (votes[positions], len(positions)))


def _has_notes_beside(row: Row, positions: Sequence[int]) -> bool:
    """Whether words follow a row's numbers. More numbers would mean that the row is broken."""
    extra = [cell for cell in row.cells[positions[-1] + 1 :] if cell]
    return bool(extra) and not NUMBER.fullmatch(extra[0])


def _first_data_row(rows: Sequence[Row], positions: Sequence[int]) -> int:
    """The first row of numbers, past a few that stand above the first heading of a known name."""
    numeric = [
        index
        for index, row in enumerate(rows)
        if not row.is_comment and all(map(_is_number, row.at(positions)))
    ]
    for passed, index in enumerate(numeric[:4]):
        above = rows[numeric[passed - 1] + 1 if passed else 0 : index]
        if any(is_known_header(row, positions) for row in above):
            return index
    return numeric[0]
