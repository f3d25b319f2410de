"""How a text file is laid out: its dialect, where its data begin, and what stands above them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from cmm.errors import InputError
from cmm.records import names
from cmm.records.names import is_current_name, is_time_name, is_unit, name_and_unit, time_symbol
from cmm.records.reading.trace import Stated

Notes = tuple[tuple[int, str], ...]

SEPARATORS = ("\t", ";", "|", ",", " ")
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eEdD][+-]?[0-9]+)?")
MISSING = re.compile(
    r"[+-]?(?:nan|inf|infinity|∞)|n/?a|<na>|null|none|--?|#+n/a|#[a-z/0]+[!?]|#name\?", re.I
)
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+")
_TRAILING_COMMENT = re.compile(r"(?<=[0-9])\s+#\s.*")
_USUAL_NAME = re.compile(r"ch(?:annel)?[ _]?\w|ampl(?:itude)?|volt(?:s|age)?|signal|value|index")
_SETTING = re.compile(r"\W*(?:dt\b|xincr|[a-z]{2,}[ _][a-z]{2,})", re.I)
_RULE = re.compile(r"[-=+|:\s]{3,}")
# Ways to cut a header that does not follow its data: "Time (s) Signal (V)", "# time, current".
_OTHER_BREAKS = (r"\s*[,;\t]\s*", r"\s{2,}", r"\s+(?![(\[\s])")
_UNIT = re.compile(rf"(?:^|\t)(?:{names.TIME_UNIT})[\s:=,;]+(\w+)", re.I)
_PROCESSED = re.compile(
    rf"(?:^|\t)((?:{names.ACQUISITION})[\s:=,;]+(?:{names.PROCESSED})\w*)", re.I
)
_DASHES = ("-", "--", "–", "—")
_LABVIEW = "LabVIEW Measurement"
_DIGITS = re.compile(r"[-+]?[0-9]+")


# Cells and numbers


def comment_text(line: str) -> str | None:
    """What a comment line says, or None for any other line, such as a spreadsheet's #N/A."""
    line = line.strip()
    if not line.startswith(("#", "%", "!", "//", '"#', "```")):
        return None
    if MISSING.fullmatch(re.split(r"[\s,;|]", line, maxsplit=1)[0].strip('"')):
        return None
    return line.lstrip('"').lstrip("#%!/ ")


def pythonic(number: str) -> str:
    """A NUMBER with a decimal point, and with e for Fortran's d."""
    return number.replace(",", ".").lower().replace("d", "e")


def _looks_numeric(cell: str) -> bool:
    """Whether a cell is a number or the remains of one."""
    return bool(NUMBER.match(cell) or MISSING.fullmatch(cell))


@dataclass(frozen=True)
class Dialect:
    """A separator, where " " means any run of blanks, and a decimal mark."""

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
        """A cell's value, or NaN. The other decimal mark may group thousands, so it gives NaN."""
        if not NUMBER.fullmatch(cell) or ("," if self.decimal == "." else ".") in cell:
            return float("nan")
        return float(pythonic(cell))


def _find_separator(lines: Sequence[str]) -> str:
    """The separator that leaves the largest share of numbers in some lines of data."""

    def share(separator: str) -> float:
        total = 0.0
        for line in lines:
            cells = [cell for cell in Dialect(separator).cells(line[:2000]) if cell]
            if cells and (separator in line or separator == " "):
                total += sum(bool(NUMBER.fullmatch(cell)) for cell in cells) / len(cells)
        return total

    shares = {separator: share(separator) for separator in SEPARATORS}
    # Blanks cut where a tab does, but would lose its empty cells, so they must win clearly.
    shares[" "] *= 0.8
    best = max(shares, key=shares.__getitem__)
    return " " if best == "," and _is_one_column_with_commas(lines) else best


def _is_one_column_with_commas(lines: Sequence[str]) -> bool:
    """Whether lines like 20,18845 are one number each, and not two whole numbers."""
    rows = [line.strip() for line in lines if NUMBER.match(line.strip())]
    if not all(NUMBER.fullmatch(row) for row in rows):
        return False
    return any(re.match(r"-0,|[+-]?[0-9]+,0[0-9]", row) for row in rows)


def _find_decimal(rows: Sequence[tuple[int, list[str]]], separator: str) -> str:
    """The decimal mark of some numbered rows, unless it could as well group thousands."""
    cells = [(line, cell) for line, row in rows for cell in row if NUMBER.fullmatch(cell)]
    marks = Counter(mark for _, cell in cells for mark in ".," if mark in cell)
    mark = "," if marks[","] > marks["."] else "."
    marked = [(line, cell) for line, cell in cells if mark in cell]
    if not marked or not all(_GROUPED.fullmatch(cell) for _, cell in marked):
        return mark
    # A point groups thousands only where commas are decimal, and there ; separates the cells.
    if mark == "." and (separator != ";" or not _mixes_whole_numbers([row for _, row in rows])):
        return mark
    line, cell = marked[0]
    raise InputError(
        f"line {line}: {cell!r} could have a decimal mark or a thousands separator; save the "
        "numbers with no thousands separators, or with other than three decimals"
    )


def _mixes_whole_numbers(rows: Sequence[list[str]]) -> bool:
    cells = [(position, cell) for row in rows for position, cell in enumerate(row)]
    marked = {position for position, cell in cells if "." in cell}
    return any(position in marked and cell.lstrip("+-").isdigit() for position, cell in cells)


# Where the data are


@dataclass(frozen=True)
class Row:
    """A line that is not empty, cut into cells; a comment's are those after its mark."""

    line: int
    text: str
    cells: list[str]
    is_comment: bool

    def at(self, positions: Sequence[int]) -> list[str]:
        return [self.cells[p] if p < len(self.cells) else "" for p in positions]


@dataclass(frozen=True)
class Layout:
    """`positions` are the numeric cells, from 0, of rows at most `width` cells wide.

    `notes` are the lines of the preamble, and those beside the data, with tabs between their
    cells. `damaged` are the lines above `first_line` that seem to be broken samples.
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
        """The layout of a file that differs only in its numbers, found at a fraction of the cost.

        It holds if that file's data then parse as plain rows.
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
    # The end of the head lies beyond any preamble.
    sample = [x for x in lines[last_note:] if re.search("[0-9]", x) and comment_text(x) is None]
    cutter = Dialect(separator or _find_separator(sample[-200:]))
    rows = _without_dashed_units(_rows(lines, cutter))
    below = [row for row in rows if row.line > last_note]
    positions = _numeric_positions([row for row in below if not row.is_comment][-200:])
    first = len(rows) - len(below) + (0 if last_note else _first_data_row(rows, positions))
    preamble, data = rows[:first], [row for row in rows[first:] if not row.is_comment]
    header, headings, damaged = _read_header(preamble, positions, cutter)
    decimal = _find_decimal([(row.line, row.at(positions)) for row in data], cutter.separator)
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
    if any(_LABVIEW in line for line in lines[:2]):
        for number, line in enumerate(lines, 1):
            if match := re.match(r'"?X_Value"?([\t,;])', line):
                return number, match[1]
    return 0, ""


def _without_dashed_units(rows: list[Row]) -> list[Row]:
    """A row of dashes under the header says "no unit". A lost sample would have kept its time."""

    def is_dashed(row: Row, above: Row) -> bool:
        named = zip(above.cells, row.cells, strict=False)
        dashed = any(cell in _DASHES and is_time_name(name_and_unit(x)[0]) for x, cell in named)
        return dashed and len(row.cells) > 1 and not any(map(NUMBER.match, row.cells))

    return [row for n, row in enumerate(rows) if not (n and is_dashed(row, rows[n - 1]))]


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
            f"{where}the file holds no rows of numbers; a record has the columns time,current "
            "or time,I,Q, with plain numbers that have no units or thousands separators"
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
        if any(_is_known_header(row, positions) for row in above):
            return index
    return numeric[0]


# The header


def _read_header(
    preamble: Sequence[Row], positions: Sequence[int], dialect: Dialect
) -> tuple[Row | None, dict[int, str], dict[int, str]]:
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
    """Whether a heading names the time or a current beyond doubt."""
    name = name_and_unit(heading)[0]
    return name in ("time", "t") or is_current_name(name)


def _is_known_header(row: Row, positions: Sequence[int]) -> bool:
    """Whether a row is as wide as the data and has a usual name for a time or a signal."""
    # pandas heads unnamed columns so, beside its index.
    if row.cells == ["", *map(str, range(positions[-1]))] and not row.is_comment:
        return True
    # Channels and shots may be headed by their numbers, but no other number is a heading.
    numbers = [cell for cell in row.at(positions) if _looks_numeric(cell)]
    if not all(cell.isdigit() for cell in numbers) or row.cells[0] in numbers:
        return False
    names = [name_and_unit(cell)[0] for cell in row.cells]
    return _fits(row, positions) and any(
        is_time_name(name) or is_current_name(name) or _USUAL_NAME.fullmatch(name) for name in names
    )


def _fits(row: Row, positions: Sequence[int]) -> bool:
    spare = len(row.cells) - positions[-1] - 1
    return spare == 0 or (spare > 0 and not row.is_comment)


def _cut_again(row: Row, positions: Sequence[int]) -> Row:
    for pattern in _OTHER_BREAKS:
        cells = [cell.strip('"') for cell in re.split(pattern, row.text.strip())]
        other = replace(row, cells=cells)
        if len(cells) == positions[-1] + 1 and _is_known_header(other, positions):
            return other
    return row


def _is_units_row(row: Row, positions: Sequence[int]) -> bool:
    cells = row.at(positions)
    return any(map(is_unit, cells)) and not any(
        NUMBER.match(cell) or _is_essential(cell) for cell in cells
    )


def _is_words(row: Row, positions: Sequence[int]) -> bool:
    return _fits(row, positions) and not any(map(_looks_numeric, row.at(positions)))


def _header(rows: Sequence[Row], positions: Sequence[int]) -> Row | None:
    """The last row with a known heading, or else a row of words just above the data."""
    if len(rows) > 1 and _is_units_row(rows[-1], positions):
        above = rows[-2]
        if _is_known_header(above, positions) or _is_words(above, positions):
            rows = rows[:-1]
    known = [row for row in rows if _is_known_header(row, positions)]
    # A row of words ends a preamble, even one in which some setting is called "Time".
    if known and not (len(rows) > 1 and rows[-1].line - known[-1].line > 2):
        return next((row for row in reversed(known) if not row.is_comment), known[-1])
    if rows and _is_words(rows[-1], positions) and not rows[-1].is_comment:
        return rows[-1]
    return known[-1] if known else next((r for r in rows[-1:] if _is_words(r, positions)), None)


def _damaged_start(
    rows: Sequence[Row], header: Row | None, positions: Sequence[int]
) -> dict[int, str]:
    """Skipping a damaged first sample as if it were preamble would shift the whole record."""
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


def _has_number(row: Row) -> bool:
    return bool(NUMBER.search(row.text))


def _could_be_data(row: Row, above: Sequence[Row], positions: Sequence[int]) -> bool:
    cells = row.at(positions)
    if _looks_numeric(cells[0]):
        return True
    # "Gain,10" is a setting if it follows another.
    is_setting = bool(cells[0] and above and _has_number(above[-1]) and len(above[-1].cells) > 1)
    return not is_setting and any(NUMBER.fullmatch(cell) for cell in cells)


# What the notes state


@dataclass(frozen=True)
class Statements:
    """`lengths` are the numbers of samples that are stated, by line."""

    step: Stated | None
    time_unit: str | None
    lengths: dict[int, float]
    interleaves_iq: bool
    processed: str | None


@lru_cache(16)
def statements(notes: Notes, position: int, first_index: float) -> Statements:
    """What the notes say of the column at `position`, in a table whose index starts as given."""
    notes = _in_plain_words(notes, position, first_index)
    units = [match[1] for _, text in notes if (match := _UNIT.search(text[:2000]))]
    spectral = any(names.is_frequency("", word) for word in units)
    unit = "Hz" if spectral else next(filter(None, map(time_symbol, units)), None)
    lengths = {}
    for line, number, words in _settings(notes, names.LENGTH):
        counts = all(word.lower() in ("points", "samples", "pts", "segments") for word in words)
        plain = re.fullmatch(r"\d{1,15}(?:\.0+)?|\d(?:\.\d+)?[eE]\+?\d\d?", number)
        if counts and plain and not re.fullmatch(r"\d{1,3}\.000", number):
            lengths[line] = float(number)
    # Tektronix calls such a waveform analog, and only these settings give it away.
    iq = any(
        re.search(r"(^|\t)IQ_(center|span|fft|rbw|window|sample)|Waveform Type\tIQ$", text)
        for _, text in notes
    )
    processed = next((m[1] for _, text in notes if (m := _PROCESSED.search(text[:2000]))), None)
    return Statements(_stated_step(notes, unit), unit, lengths, iq, processed)


def numbers_set(notes: Notes, name: str) -> list[float]:
    """Each number that the notes give under a name."""
    return [float(pythonic(number)) for _, number, _ in _settings(notes, re.escape(name))]


def _in_plain_words(notes: Notes, position: int, first_index: float) -> Notes:
    """The notes with LabVIEW's and Rigol's settings, which stand in columns, as key and value."""
    rows = [(line, text.split("\t")) for line, text in notes]
    if any(_LABVIEW in text for _, text in notes[:2]):
        own = [(line, row[0], row[position]) for line, row in rows if len(row) > position]
        words = ("X_Dimension\tTime", "x unit\ts")
        return tuple((line, f"{key}\t{value}".replace(*words)) for line, key, value in own)
    for (_, keys), (line, values) in pairwise(rows):
        below = dict(zip(map(str.lower, keys), values, strict=False))
        stated = [below.get(key, "") for key in ("start", "increment")]
        if all(map(NUMBER.fullmatch, stated)):
            start, step = (float(pythonic(value)) for value in stated)
            first = start + first_index * step
            return (*notes, (line, f"dt\t{step!r} s"), (line, f"t0\t{first!r} s"))
    return notes


def _settings(notes: Notes, key: str) -> Iterator[tuple[int, str, list[str]]]:
    """The line, the number and the words that may be its unit, wherever a key is set."""
    for line, text in notes:
        for number, words in _set_in(text[:2000], key):
            yield line, number, words


@lru_cache(1024)
def _set_in(text: str, key: str) -> list[tuple[str, list[str]]]:
    pattern = (
        rf"(?:^|\t)(?:{key})\s*(?:[(\[](\w+)[)\]])?[\s:=,;]+({NUMBER.pattern})"
        r"(?:[ \t]*([^\W\d]+))?(?=\t|$|[,;] | +\D)"
    )
    return [(m[2], [w for w in (m[1], m[3]) if w]) for m in re.finditer(pattern, text, re.I)]


def _times_set(notes: Notes, key: str) -> Iterator[tuple[int, float, str | None]]:
    for line, number, words in _settings(notes, key):
        unit = next(filter(None, map(time_symbol, words)), None)
        # "2 n" or "2 samples" is not a time of 2.
        if unit or not words:
            yield line, float(pythonic(number)), unit


def _stated_step(notes: Notes, unit: str | None) -> Stated | None:
    steps = [(n, x, own or unit) for n, x, own in _times_set(notes, names.STEP) if 0 < x < math.inf]
    # Steps that disagree settle nothing.
    if len({step[1:] for step in steps}) != 1:
        return None
    line, step, unit = steps[0]
    origins = [x * names.conversion(own, unit) for _, x, own in _times_set(notes, names.FIRST_TIME)]
    origins += [-float(pythonic(x)) * step for _, x, _ in _settings(notes, names.TRIGGER_SAMPLE)]
    return Stated.of(step, unit, f"line {line}", next(iter(origins), 0.0))
