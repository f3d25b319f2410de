"""Where a text file's rows of numbers begin, and which line above them is their header."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cmm.errors import InputError
from cmm.records.names import is_current_name, is_time_name, is_unit, name_and_unit
from cmm.records.reading.dialect import (
    MISSING,
    NUMBER,
    Dialect,
    comment_text,
    find_decimal,
    find_separator,
    looks_numeric,
)
from cmm.records.reading.preamble import LABVIEW, Notes

_USUAL_NAME = re.compile(r"ch(?:annel)?[ _]?\w|ampl(?:itude)?|volt(?:s|age)?|signal|value|index")
_SETTING = re.compile(r"\W*(?:dt\b|xincr|[a-z]{2,}[ _][a-z]{2,})", re.I)
_RULE = re.compile(r"[-=+|:\s]{3,}")
# Ways to cut a header that has other separators than its data, such as "Time (s) Signal (V)" or "#
# time, current".
_OTHER_BREAKS = (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[\s])")
_DASHES = ("-", "--", "–", "—")
_DIGITS = re.compile(r"[-+]?[0-9]+")


@dataclass(frozen=True)
class TextRow:
    """A line that is not empty, cut into cells. A comment's cells are those after its mark."""

    line: int
    text: str
    cells: list[str]
    is_comment: bool

    def at(self, positions: Sequence[int]) -> list[str]:
        return [self.cells[p] if p < len(self.cells) else "" for p in positions]


@dataclass(frozen=True)
class Layout:
    """Where the numbers in a text file are. Lines count from 1, and cells from 0.

    Attributes:
        first_line: The first line of numbers.
        positions: The cells of a row that hold numbers.
        width: The most cells that a sound row has.
        headings: The heading of each column, by its position.
        notes: The lines above the numbers, and any notes beside them.
        damaged: The lines above `first_line` that seem to be broken samples, each with its message.
        preamble: The lines above `first_line`, as they stand in the file.
    """

    dialect: Dialect
    first_line: int
    positions: tuple[int, ...]
    width: int
    headings: dict[int, str]
    notes: Notes
    damaged: dict[int, str]
    preamble: list[str]
    header_line: int

    def of_sibling(self, head: str) -> "Layout | None":
        """The layout of a file whose preamble differs from this one's only in its numbers.

        It is None for any other file. This is far quicker than `find_layout`, but the caller must
        still check that the file's data parse as plain rows.
        """
        *preamble, _ = head.split("\n", self.first_line - 1)
        if self.damaged or any(line >= self.first_line for line, _ in self.notes):
            return None
        if preamble == self.preamble:
            return self
        if len(preamble) != len(self.preamble):
            return None
        changed = {}
        for line, (text, known) in enumerate(zip(preamble, self.preamble, strict=True), 1):
            if text != known:
                if line >= self.header_line or _DIGITS.split(text) != _DIGITS.split(known):
                    return None
                changed[line] = "\t".join(_rows([text], self.dialect)[0].cells)
        return replace(self, notes=tuple((n, changed.get(n, text)) for n, text in self.notes))


def find_layout(head: str) -> Layout:
    """The layout of a file that begins with `head`."""
    lines = head.split("\n", 5000)[:5000]
    # LabVIEW's preamble has rows of numbers under each channel, which would pass for samples.
    last_note, separator = _labview_header(lines)
    # The last lines of the head are surely past the preamble, so they show the separator.
    sample = [x for x in lines[last_note:] if re.search("[0-9]", x) and comment_text(x) is None]
    cutter = Dialect(separator or find_separator(sample[-200:]))
    rows = _without_dashed_units(_rows(lines, cutter))
    below = [row for row in rows if row.line > last_note]
    positions = _numeric_positions([row for row in below if not row.is_comment][-200:])
    first = len(rows) - len(below) + (0 if last_note else _first_data_row(rows, positions))
    preamble, data = rows[:first], [row for row in rows[first:] if not row.is_comment]
    header, headings, damaged = _read_header(preamble, positions, cutter)
    decimal = find_decimal([(row.line, row.at(positions)) for row in data], cutter.separator)
    named = [p for p, heading in headings.items() if _is_essential(heading)]
    widths = [len(row.cells) for row in data if _has_notes_beside(row, positions)]
    beside = [(row.line, row.cells[: positions[0]]) for row in data[:100]]
    notes = [(row.line, row.cells) for row in preamble] + [x for x in beside if any(x[1])]
    return Layout(
        dialect=Dialect(cutter.separator, decimal),
        first_line=rows[first].line,
        # A column that is named as the time or a current must hold numbers, even if none does.
        positions=tuple(sorted({*positions, *named})),
        width=max(positions[-1] + 1, len(headings), *widths),
        headings=headings,
        notes=tuple((line, "\t".join(cells)) for line, cells in notes),
        damaged=damaged,
        preamble=lines[: rows[first].line - 1],
        header_line=header.line if header else rows[first].line,
    )


def _labview_header(lines: Sequence[str]) -> tuple[int, str]:
    """The line of the header and the separator in it, or 0 and "" in any other file."""
    if any(LABVIEW in line for line in lines[:2]):
        for number, line in enumerate(lines, 1):
            if match := re.match(r'"?X_Value"?([\t,;])', line):
                return number, match[1]
    return 0, ""


def _without_dashed_units(rows: list[TextRow]) -> list[TextRow]:
    """The rows without a row of dashes under the header, which means "no units".

    A sample whose values are missing could be written with dashes too, but it would have a time.
    """

    def is_dashed(row: TextRow, above: TextRow) -> bool:
        named = zip(above.cells, row.cells, strict=False)
        dashed = any(cell in _DASHES and is_time_name(name_and_unit(x)[0]) for x, cell in named)
        return dashed and len(row.cells) > 1 and not any(map(NUMBER.match, row.cells))

    return [row for n, row in enumerate(rows) if not (n and is_dashed(row, rows[n - 1]))]


def _rows(lines: Sequence[str], dialect: Dialect) -> list[TextRow]:
    rows = []
    for number, line in enumerate(lines, 1):
        comment = comment_text(line)
        text = line if comment is None else comment
        # pandas writes a missing value in a single column as "", which is no empty line.
        if cells := ["nan"] if text == '""' else dialect.cells(text):
            rows.append(TextRow(number, text, cells, comment is not None))
    return rows


def _is_number(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or MISSING.fullmatch(cell))


def _numeric_positions(rows: Sequence[TextRow]) -> tuple[int, ...]:
    """The cells that hold numbers in most of the rows."""
    votes: Counter[tuple[int, ...]] = Counter()
    for row in rows:
        if any(NUMBER.fullmatch(cell) for cell in row.cells):
            positions = tuple(p for p, cell in enumerate(row.cells) if _is_number(cell))
            # In a short file the preamble may have more rows than the data. So a row that holds
            # nothing but numbers counts ten times.
            votes[positions] += 10 if len(positions) == sum(map(bool, row.cells)) else 1
    if not votes:
        where = f"line {rows[-1].line}: {rows[-1].text[:60]!r}: " if rows else ""
        raise InputError(
            f"{where}the file holds no rows of numbers; a record has the columns time,current "
            "or time,I,Q, with plain numbers that have no units or thousands separators"
        )
    return max(votes, key=lambda positions: (votes[positions], len(positions)))


def _has_notes_beside(row: TextRow, positions: Sequence[int]) -> bool:
    """Whether words follow a row's numbers. More numbers would mean that the row is broken."""
    extra = [cell for cell in row.cells[positions[-1] + 1 :] if cell]
    return bool(extra) and not NUMBER.fullmatch(extra[0])


def _first_data_row(rows: Sequence[TextRow], positions: Sequence[int]) -> int:
    """The index of the first row of samples.

    A preamble may have up to three rows of numbers too. They are skipped if a known header follows.
    """
    numeric = [
        index
        for index, row in enumerate(rows)
        if not row.is_comment and all(map(_is_number, row.at(positions)))
    ]
    for passed, index in enumerate(numeric[:4]):
        above = rows[numeric[passed - 1] + 1 if passed else 0 : index]
        if any(_is_known_header(row, positions) for row in above):
            return index
    return numeric[0]


# The header


def _read_header(
    preamble: Sequence[TextRow], positions: Sequence[int], dialect: Dialect
) -> tuple[TextRow | None, dict[int, str], dict[int, str]]:
    """The header, each column's heading with any unit in brackets, and the damaged lines."""
    loose = dialect.separator == " "
    rows = [_cut_again(row, positions) if loose or row.is_comment else row for row in preamble]
    rows = [row for row in rows if not _RULE.fullmatch(row.text)]
    header = _header(rows, positions)
    damaged = _damaged_start(rows, header, positions)
    if header is None:
        return None, {}, damaged
    headings = dict(enumerate(header.cells))
    for row in rows:
        if row.line > header.line and _is_units_row(row, positions):
            for position, unit in zip(positions, row.at(positions), strict=True):
                if is_unit(unit) and name_and_unit(headings[position])[1] is None:
                    headings[position] += f" ({unit.strip('()[]')})"
    return header, headings, damaged


def _is_essential(heading: str) -> bool:
    """Whether a heading surely names the time or a current."""
    name = name_and_unit(heading)[0]
    return name in ("time", "t") or is_current_name(name)


def _is_known_header(row: TextRow, positions: Sequence[int]) -> bool:
    """Whether a row is as wide as the data and has a usual name for a time or a signal."""
    # pandas writes the header ",0,1,2" above an index and unnamed columns.
    if row.cells == ["", *map(str, range(positions[-1]))] and not row.is_comment:
        return True
    # Channels and shots may be headed by their numbers, but no other number is a heading.
    numbers = [cell for cell in row.at(positions) if looks_numeric(cell)]
    if not all(cell.isdigit() for cell in numbers) or row.cells[0] in numbers:
        return False
    names = [name_and_unit(cell)[0] for cell in row.cells]
    return _fits(row, positions) and any(
        is_time_name(name) or is_current_name(name) or _USUAL_NAME.fullmatch(name) for name in names
    )


def _fits(row: TextRow, positions: Sequence[int]) -> bool:
    """Whether a row has enough cells to be the header. A comment must have no more than that."""
    spare = len(row.cells) - positions[-1] - 1
    return spare == 0 or (spare > 0 and not row.is_comment)


def _cut_again(row: TextRow, positions: Sequence[int]) -> TextRow:
    """The row cut at other separators than the data are, if that makes it a known header."""
    for pattern in _OTHER_BREAKS:
        cells = [cell.strip('"') for cell in re.split(pattern, row.text.strip())]
        other = replace(row, cells=cells)
        if len(cells) == positions[-1] + 1 and _is_known_header(other, positions):
            return other
    return row


def _is_units_row(row: TextRow, positions: Sequence[int]) -> bool:
    cells = row.at(positions)
    return any(map(is_unit, cells)) and not any(
        NUMBER.match(cell) or _is_essential(cell) for cell in cells
    )


def _is_words(row: TextRow, positions: Sequence[int]) -> bool:
    """Whether a row is as wide as the data, and has no numbers where they have theirs."""
    return _fits(row, positions) and not any(map(looks_numeric, row.at(positions)))


def _header(rows: Sequence[TextRow], positions: Sequence[int]) -> TextRow | None:
    """The last row with a known heading, or else a row of words just above the data."""
    if len(rows) > 1 and _is_units_row(rows[-1], positions):
        above = rows[-2]
        if _is_known_header(above, positions) or _is_words(above, positions):
            rows = rows[:-1]
    known = [row for row in rows if _is_known_header(row, positions)]
    # A known name far above the data is more likely a setting, such as "Time", than the header.
    if known and not (len(rows) > 1 and rows[-1].line - known[-1].line > 2):
        return next((row for row in reversed(known) if not row.is_comment), known[-1])
    if rows and _is_words(rows[-1], positions) and not rows[-1].is_comment:
        return rows[-1]
    return known[-1] if known else next((r for r in rows[-1:] if _is_words(r, positions)), None)


def _damaged_start(
    rows: Sequence[TextRow], header: TextRow | None, positions: Sequence[int]
) -> dict[int, str]:
    """The lines just above the data that may be broken samples, each with its message.

    If a broken first sample were skipped as part of the preamble, the whole record would be
    shifted.
    """
    plain = [row for row in rows if not row.is_comment]
    if header is None:
        suspects = [row for row in plain[-1:] if _could_be_data(row, plain[:-1], positions)]
    else:
        below = [row for row in plain if row.line > header.line]
        suspects = [row for row in below if not _is_units_row(row, positions)]
    suspects = [r for r in suspects if not (_SETTING.match(r.text) and _has_number(r))]
    return {
        row.line: f"{row.text[:60]!r} is not a whole row of numbers; correct it, or if it is a "
        "note and not a sample, put # before it"
        for row in suspects
    }


def _has_number(row: TextRow) -> bool:
    return bool(NUMBER.search(row.text))


def _could_be_data(row: TextRow, above: Sequence[TextRow], positions: Sequence[int]) -> bool:
    """Whether the last row above a table with no header may be a broken sample."""
    cells = row.at(positions)
    if looks_numeric(cells[0]):
        return True
    # "Gain,10" is a setting if it follows another.
    is_setting = bool(cells[0] and above and _has_number(above[-1]) and len(above[-1].cells) > 1)
    return not is_setting and any(NUMBER.fullmatch(cell) for cell in cells)
