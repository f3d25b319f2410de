"""How the lines of a text file are cut into cells, and how its numbers are written."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from cmm.errors import InputError

SEPARATORS = ("\t", ";", "|", ",", " ")
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity|∞)|n/?a|<na>|null|none|--?|#+n/a|#[a-z/0]+[!?]|#name\?", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
_TRAILING_COMMENT = re.compile(r"(?<=[0-9])\s+#\s.*")


def comment_text(line: str) -> str | None:
    """What a comment line says, or None for any other line, such as a spreadsheet's #N/A."""
    line = line.strip()
    if not line.startswith(("#", "%", "!", "//", '"#', "```")):
        return None
    if MISSING.fullmatch(re.split(r"[\s,;|]", line, maxsplit=1)[0].strip('"')):
        return None
    return line.lstrip('"').lstrip("#%!/ ")


def pythonic(number: str) -> str:
    """A cell that matches NUMBER as `float` takes it: with a point, and e for Fortran's d."""
    return number.replace(",", ".").lower().replace("d", "e")


def looks_numeric(cell: str) -> bool:
    """Whether a cell begins like a number, or marks a missing one."""
    return bool(NUMBER.match(cell) or MISSING.fullmatch(cell))


@dataclass(frozen=True)
class Dialect:
    """A separator between cells, where " " means any run of blanks, and a decimal mark."""

    separator: str
    decimal: str = "."

    def cells(self, line: str) -> list[str]:
        """A line's cells without quotes, padding, or empty cells at the end."""
        if "#" in line:
            line = _TRAILING_COMMENT.sub("", line)
        blanks = self.separator == " "
        cells = line.split(None if blanks else self.separator)
        if '"' in line and line.count('"') % 2 == 0:
            source = " ".join(cells) if blanks else line
            try:
                cells = next(csv.reader([source], delimiter=self.separator, skipinitialspace=True))
            except csv.Error:
                return [line]
        cells = [cell.strip().strip("'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float:
        """A cell's value, or NaN if it is no number.

        A number with the other decimal mark gives NaN too, since that mark may separate thousands.
        """
        if not NUMBER.fullmatch(cell) or ("," if self.decimal == "." else ".") in cell:
            return float("nan")
        return float(pythonic(cell))


def find_separator(lines: Sequence[str]) -> str:
    """The separator that leaves the largest share of numbers in some lines of data."""

    def share(separator: str) -> float:
        total = 0.0
        for line in lines:
            cells = [cell for cell in Dialect(separator).cells(line[:2000]) if cell]
            if cells and (separator in line or separator == " "):
                total += sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / len(cells)
        return total

    shares = {separator: share(separator) for separator in SEPARATORS}
    # Cutting at blanks also cuts at tabs, but loses empty cells. So blanks are chosen only if they
    # do clearly better.
    shares[" "] *= 0.8
    best = max(shares, key=shares.__getitem__)
    return " " if best == "," and _is_one_column_with_commas(lines) else best


def _is_one_column_with_commas(lines: Sequence[str]) -> bool:
    """Whether lines like 20,18845 are one number each, and not two whole numbers."""
    rows = [line.strip() for line in lines if NUMBER.match(line.strip())]
    if not all(NUMBER.fullmatch(row) for row in rows):
        return False
    return any(re.match(r"-0,|[+-]?[0-9]+,0[0-9]", row) for row in rows)


def find_decimal(rows: Sequence[tuple[int, list[str]]], separator: str) -> str:
    """The decimal mark in some rows, each of which comes with its line number.

    The file is refused if that mark could just as well separate thousands.
    """
    cells = [(line, cell) for line, row in rows for cell in row if NUMBER.fullmatch(cell)]
    marks = Counter(mark for _, cell in cells for mark in ".," if mark in cell)
    mark = "," if marks[","] > marks["."] else "."
    marked = [(line, cell) for line, cell in cells if mark in cell]
    if not marked or not all(_GROUPED.fullmatch(cell) for _, cell in marked):
        return mark
    # A point separates thousands only in countries with a decimal comma, and there the cells are
    # separated by semicolons.
    if mark == "." and (separator != ";" or not _mixes_whole_numbers([row for _, row in rows])):
        return mark
    line, cell = marked[0]
    raise InputError(
        f"line {line}: {cell!r} could have a decimal mark or a thousands separator; save the "
        "numbers with no thousands separators, or with other than three decimals"
    )


def _mixes_whole_numbers(rows: Sequence[list[str]]) -> bool:
    """Whether some column has both numbers with a point and numbers without one."""
    cells = [(position, cell) for row in rows for position, cell in enumerate(row)]
    marked = {position for position, cell in cells if "." in cell}
    return any(position in marked and cell.lstrip("+-").isdigit() for position, cell in cells)
