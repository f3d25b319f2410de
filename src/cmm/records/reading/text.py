"""From a delimited text file to a trace, a block at a time, with each row's line kept."""

import codecs
import io
import re
import warnings
from array import array
from bisect import bisect_left
from collections.abc import Iterator, MutableSequence, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, compress
from pathlib import Path

import numpy as np

from cmm.errors import InputError, RecordWarning
from cmm.records.options import Selection, flag
from cmm.records.reading.formats import HEAD
from cmm.records.reading.tables import Chosen, choose
from cmm.records.reading.text_layout import (
    MISSING,
    NUMBER,
    Layout,
    comment_text,
    find_layout,
    numbers_set,
    pythonic,
    statements,
)
from cmm.records.reading.trace import (
    Column,
    Contents,
    Damage,
    Floats,
    Index,
    Trace,
    counted_times,
    usable,
)

BLOCK = 1 << 20  # characters
# The marks of UTF-32 come first, since one begins with a mark of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDY_LINE = re.compile(r'^["#% ]*[A-Za-z][ -~\t\0]*$', re.M)
_PLAIN = {"\ufeff": "", "\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d):(\d\d(?:\.\d+|,\d+(?=[;\t]))?)")
_COMMA_AS_POINT = str.maketrans(",.", ".,")


class TextReader:
    """Reads text files. One that is laid out like the last is read with the same choices."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.layout: Layout | None = None
        self.chosen: Chosen | None = None

    def contents(self, path: Path, head: bytes) -> Contents:
        """The table in a file that begins with `head`."""
        text = _Text(path, head)
        if not (self.layout and (body := _sibling_body(text, self.layout))):
            body = _read_body(text, find_layout(text.head))
            self.layout, self.chosen = body.layout, None
        preamble = partial(numbers_set, body.layout.notes)
        return Contents(body.table(), partial(self._trace, body), preamble)

    def _trace(self, body: "_Body", table: Sequence[Column]) -> Trace:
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


def _with_statements(trace: Trace, body: "_Body", position: int) -> Trace:
    """The trace with what its preamble states."""
    times, samples = trace.times, trace.values.shape[1]
    counted = times and times.is_counter and np.isfinite(times.values[0])
    said = statements(
        body.layout.notes, position, float(times.values[0]) if times and counted else 0
    )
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
    damage += [Damage("its last I has no Q; save it again", pairs, shifts=True)] * odd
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


def _warn_if_the_clock_jumps(body: "_Body") -> None:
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
        warnings.warn(
            f"{body.text.path}: line {list(stamps)[jumps.argmax() + 1]}: the time of day jumps by "
            f"{steps[jumps.argmax()]:.3g} s, so there may be a gap. The samples were read as if "
            "none were missing.",
            RecordWarning,
            stacklevel=2,
        )


def _refuse_numbered_columns(body: "_Body") -> None:
    """pandas heads unnamed columns 0, 1, 2, ..., which would pass for a first sample."""
    positions = body.layout.positions
    if body.values[:, 0].tolist() != list(positions) or not (body.values[:, :100] % 1).any():
        return
    cells = body.cells(0)
    if all(cells[position] == str(position) for position in positions):
        raise InputError(
            f"{body.place(0)}: could number the columns or be the first sample; if it is a "
            "header remove it, and if not, put a line of column names above it"
        )


def _uncounted_rows(body: "_Body", selection: Selection) -> list[Damage]:
    """With no times to check, a broken or an empty row may or may not stand for a sample."""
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


# Text


class _Text:
    """A text file of any usual encoding, as blocks of whole lines. `head` is the first."""

    def __init__(self, path: Path, start: bytes) -> None:
        self.path, self.encoding = path, _encoding(start)
        self.size = len(start) if len(start) < HEAD else path.stat().st_size
        self.content = start if len(start) < HEAD else None
        blocks = self._read()
        self.head = next(blocks, (1, ""))[1]
        self.is_short = self.size < BLOCK
        probe = self.head[:1000]
        if len(_CONTROL.findall(probe)) > 2 + len(probe) / 100 or "\0" in probe.partition("\n")[0]:
            raise InputError(
                "holds binary data, so the file is damaged or of an unknown format; save it as "
                "CSV, NetCDF, HDF5, .mat, .npy or .npz"
            )

    def blocks(self, first_line: int = 1) -> Iterator[tuple[int, str]]:
        """Each block with the number of its first line. Only the last line may lack its end."""
        for first, block in [(1, self.head)] if self.is_short else self._read():
            skipped = max(first_line - first, 0)
            if skipped <= block.count("\n") and (rest := block.split("\n", skipped)[-1]):
                yield first + skipped, rest

    def line(self, number: int) -> str:
        return next(self.blocks(number), (0, ""))[1].partition("\n")[0]

    def _read(self) -> Iterator[tuple[int, str]]:
        line = 1
        raw = self.path.open("rb") if self.content is None else io.BytesIO(self.content)
        with io.TextIOWrapper(raw, self.encoding, errors="replace") as file:
            while block := file.read(min(BLOCK, self.size)) + file.readline():
                if "\0" in block:
                    # Instruments pad the words of a preamble with zero bytes.
                    block = _WORDY_LINE.sub(lambda match: match[0].replace("\0", " "), block)
                if not block.isascii():
                    for fancy, plain in _PLAIN.items():
                        block = block.replace(fancy, plain)
                # Some DOS programs end a file with Ctrl-Z.
                yield line, block.removesuffix("\x1a")
                line += block.count("\n")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.9 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


# Rows


@dataclass
class _Body:
    """The numeric cells as (column, row), and the lines that they came from.

    A cell that is no number is NaN, and matters only if it is used. So is each cell of a line
    in `faults`, which says what is wrong with it.
    """

    text: _Text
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


def _sibling_body(text: _Text, known: Layout) -> _Body | None:
    """The rows of a short file, if it has a known layout and nothing but plain rows."""
    if not text.is_short or not (layout := known.of_sibling(text.head)):
        return None
    first, block = next(text.blocks(layout.first_line), (0, ""))
    lines = _line_numbers(first, block)
    values = _parse_with_numpy(block, len(lines), layout) if block else None
    if values is None:
        return None
    return _finished(_Body(text, layout, values, [lines]), first, block)


def _line_numbers(first: int, block: str) -> Sequence[int]:
    return range(first, first + block.count("\n") + (not block.endswith("\n")))


def _read_body(text: _Text, layout: Layout) -> _Body:
    # Counting the lines first spares holding a long record twice, in blocks and whole.
    filled = len(layout.damaged)
    room = filled + sum(block.count("\n") + 1 for _, block in text.blocks(layout.first_line))
    if room * len(layout.positions) > max(text.size, 1 << 20):
        raise InputError("most rows are empty or cut short; remove them")
    body = _Body(text, layout, np.empty((len(layout.positions), room)), [list(layout.damaged)])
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


def _finished(body: _Body, first: int, block: str) -> _Body:
    """The body, given its last block, with a cut-off line marked and long integers made exact."""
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


def _recount(values: Floats, position: int, body: _Body) -> None:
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


def _parse_regular(text: str, rows: int, body: _Body) -> Floats | None:
    """The numbers of a block in which each line is a full row, or None for any other block."""
    # pandas is the faster, but importing it takes longer than a short file does.
    parse = _parse_with_numpy if body.text.is_short else _parse_with_pandas
    return parse(text, rows, body.layout) if rows else None


def _is_plain(text: str) -> bool:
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
    # Before 3.1 the default parser misses the last bits, and more after many leading zeros.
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


def _parse_irregular(text: str, first: int, body: _Body) -> tuple[Floats, Sequence[int]]:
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
    """Whether a row is empty as far as the numbers reach, whatever stands beyond them."""
    separator = layout.dialect.separator
    return separator != " " and row.startswith(separator * (layout.positions[-1] + 1))


def _row_numbers(line: int, text: str, body: _Body) -> list[float]:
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
    """Whether an unended last line has a last number unlike all of those above it."""
    dialect, position = layout.dialect, layout.positions[-1]
    *above, last = tail.rsplit("\n", 1000)[-1000:]
    cells = dialect.cells(last)
    if len(cells) <= position:
        return True
    rows = (dialect.cells(row) for row in above)
    earlier = [r[position] for r in rows if len(r) > position and NUMBER.fullmatch(r[position])]
    return last.endswith(cells[position]) and _is_stunted(cells[position], earlier)


def _is_stunted(cell: str, earlier: Sequence[str]) -> bool:
    if not NUMBER.fullmatch(cell):
        return True
    shapes = np.array([_shape(other) for other in earlier]).reshape(-1, 4)
    decimals, exponent_digits, digits, size = _shape(cell)
    if len(shapes) >= 3 and (shapes[:, :2] == shapes[0, :2]).all() and shapes[0, :2].any():
        return bool(decimals < shapes[0, 0] or exponent_digits < shapes[0, 1])
    if len(shapes) < 20:
        return False
    # Shortest forms vary in length, so only a number far shorter than most is suspect; and one
    # that lost its exponent is far too large.
    too_short = digits < min(np.quantile(shapes[:, 2], 0.02), 5)
    return bool(too_short or (shapes[:, 1].any() and size > 30 * shapes[:, 3].max()))


def _shape(cell: str) -> tuple[int, int, int, float]:
    """A printed number's decimals, exponent digits, mantissa digits and size."""
    plain = pythonic(cell).lstrip("+-")
    mantissa, _, exponent = plain.partition("e")
    whole, _, decimals = mantissa.partition(".")
    return len(decimals), len(exponent.lstrip("+-")), len(whole + decimals), float(plain)
