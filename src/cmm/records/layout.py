"""The lines above the data: which is the header, and whether one is really a damaged sample."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cmm.errors import InputError
from cmm.records.columns import is_current_name, is_time_name
from cmm.records.text.dialect import NUMBER, Dialect, looks_numeric
from cmm.records.units import is_unit, split_heading

_USUAL_NAME = re.compile(r"ch(?:annel)?[ _]?\w|ampl(?:itude)?|volt(?:s|age)?|signal|value|index")
_SETTING = re.compile(r"\W*(?:dt\b|xincr|[a-z]{2,}[ _][a-z]{2,})", re.I)
_RULE = re.compile(r"[-=+|:\s]{3,}")
# Ways to split a header that does not follow its data: "Time (s) Signal (V)", "# time, current".
_OTHER_BREAKS = (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[\s])")


@dataclass(frozen=True)
class Row:
    """A line that is not empty, split into cells; a comment's are those after its mark."""

    line: int
    text: str
    cells: list[str]
    is_comment: bool

    def at(self, positions: Sequence[int]) -> list[str]:
        return [self.cells[p] if p < len(self.cells) else "" for p in positions]


def read_headings(
    preamble: Sequence[Row], positions: Sequence[int], dialect: Dialect
) -> dict[int, str]:
    """Each column's heading, with its unit in brackets where a row of units gives one."""
    loose = dialect.separator == " "
    rows = [_split_again(row, positions) if loose or row.is_comment else row for row in preamble]
    rows = [row for row in rows if not _RULE.fullmatch(row.text)]
    header = _header(rows, positions)
    _refuse_damaged_start(rows, header, positions)
    if header is None:
        return {}
    headings = dict(enumerate(header.cells))
    for row in rows:
        if row.line > header.line and _is_units_row(row, positions):
            for position, unit in zip(positions, row.at(positions), strict=True):
                if is_unit(unit) and split_heading(headings[position])[1] is None:
                    headings[position] += f" ({unit.strip('()[]')})"
    return headings


def is_essential(heading: str) -> bool:
    """Whether a heading names the time or a current beyond doubt."""
    name = split_heading(heading)[0]
    return name in ("time", "t") or is_current_name(name)


def is_known_header(row: Row, positions: Sequence[int]) -> bool:
    """Whether a row is as wide as the data and has a usual name for a time or a signal."""
    # pandas heads unnamed columns so, beside its index.
    if row.cells == ["", *map(str, range(positions[-1]))] and not row.is_comment:
        return True
    # Channels and shots may be headed by their numbers, but no other number is a heading.
    numbers = [cell for cell in row.at(positions) if looks_numeric(cell)]
    if not all(cell.isdigit() for cell in numbers) or row.cells[0] in numbers:
        return False
    names = [split_heading(cell)[0] for cell in row.cells]
    return _fits(row, positions) and any(
        is_time_name(name) or is_current_name(name) or _USUAL_NAME.fullmatch(name) for name in names
    )


def _fits(row: Row, positions: Sequence[int]) -> bool:
    spare = len(row.cells) - positions[-1] - 1
    return spare == 0 or (spare > 0 and not row.is_comment)


def _split_again(row: Row, positions: Sequence[int]) -> Row:
    for pattern in _OTHER_BREAKS:
        cells = [cell.strip('"') for cell in re.split(pattern, row.text.strip())]
        other = replace(row, cells=cells)
        if len(cells) == positions[-1] + 1 and is_known_header(other, positions):
            return other
    return row


def _is_units_row(row: Row, positions: Sequence[int]) -> bool:
    cells = row.at(positions)
    return any(map(is_unit, cells)) and not any(
        NUMBER.match(cell) or is_essential(cell) for cell in cells
    )


def _is_words(row: Row, positions: Sequence[int]) -> bool:
    return _fits(row, positions) and not any(map(looks_numeric, row.at(positions)))


def _header(rows: Sequence[Row], positions: Sequence[int]) -> Row | None:
    """The last row with a known heading, or else a row of words just above the data."""
    if len(rows) > 1 and _is_units_row(rows[-1], positions):
        above = rows[-2]
        if is_known_header(above, positions) or _is_words(above, positions):
            rows = rows[:-1]
    known = [row for row in rows if is_known_header(row, positions)]
    # A row of words ends a preamble, even one in which some setting is called "Time".
    if known and not (len(rows) > 1 and rows[-1].line - known[-1].line > 2):
        return next((row for row in reversed(known) if not row.is_comment), known[-1])
    if rows and _is_words(rows[-1], positions) and not rows[-1].is_comment:
        return rows[-1]
    return known[-1] if known else next((r for r in rows[-1:] if _is_words(r, positions)), None)


def _refuse_damaged_start(
    rows: Sequence[Row], header: Row | None, positions: Sequence[int]
) -> None:
    """Skipping a damaged first sample as if it were preamble would shift the whole record."""
    plain = [row for row in rows if not row.is_comment]
    if header is None:
        suspects = [row for row in plain[-1:] if _could_be_data(row, plain[:-1], positions)]
    else:
        below = [row for row in plain if row.line > header.line]
        suspects = [row for row in below if not _is_units_row(row, positions)]
    suspects = [r for r in suspects if not (_SETTING.match(r.text) and _has_number(r))]
    if suspects:
        raise InputError(
            f"line {suspects[0].line}: {suspects[0].text[:60]!r} is not a whole row of numbers; "
            "correct it, or if it is a note and not a sample, put # before it"
        )


def _has_number(row: Row) -> bool:
    return bool(NUMBER.search(row.text))


def _could_be_data(row: Row, above: Sequence[Row], positions: Sequence[int]) -> bool:
    cells = row.at(positions)
    if looks_numeric(cells[0]):
        return True
    # "Gain,10" is a setting if it follows another.
    is_setting = bool(cells[0] and above and _has_number(above[-1]) and len(above[-1].cells) > 1)
    return not is_setting and any(NUMBER.fullmatch(cell) for cell in cells)
