"""What the notes above or beside a table state: its step, first time, unit and length."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

from cmm.records import names
from cmm.records.names import time_symbol
from cmm.records.reading.dialect import NUMBER, pythonic
from cmm.records.reading.trace import Stated

Notes = tuple[tuple[int, str], ...]  # line numbers, each with its cells joined by tabs

LABVIEW = "LabVIEW Measurement"
_UNIT = re.compile(rf"(?:^|\t)(?:{names.TIME_UNIT})[\s:=,;]+(\w+)", re.I)
_PROCESSED = re.compile(
    rf"(?:^|\t)((?:{names.ACQUISITION})[\s:=,;]+(?:{names.PROCESSED})\w*)", re.I
)


@dataclass(frozen=True)
class Statements:
    """What the notes of a table state.

    Attributes:
        lengths: Each stated number of samples, under the number of its line.
        interleaves_iq: Whether the rows hold I and Q by turns.
        processed: The words that call the trace an average or an envelope, if there are any.
    """

    step: Stated | None
    time_unit: str | None
    lengths: dict[int, float]
    interleaves_iq: bool
    processed: str | None


@lru_cache(16)
def statements(notes: Notes, position: int, first_index: float) -> Statements:
    """What the notes say of the column at `position`.

    `first_index` is the first value in the table's index column, or 0 if it has none.
    """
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
    # Tektronix labels an I/Q waveform as analog, so it is recognised by its I/Q settings.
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
    """The notes with each of LabVIEW's and Rigol's settings rewritten as a name and a value.

    LabVIEW gives a value for each column. Rigol puts the names in one row and the values in the
    next.
    """
    rows = [(line, text.split("\t")) for line, text in notes]
    if any(LABVIEW in text for _, text in notes[:2]):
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
    """Wherever a name matches `key`: the line, the number, and any words that may be its unit."""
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
    """Wherever a name that matches `key` is given a time: the line, the time and its unit."""
    for line, number, words in _settings(notes, key):
        unit = next(filter(None, map(time_symbol, words)), None)
        # "2 n" or "2 samples" is not a time of 2.
        if unit or not words:
            yield line, float(pythonic(number)), unit


def _stated_step(notes: Notes, unit: str | None) -> Stated | None:
    steps = [(n, x, own or unit) for n, x, own in _times_set(notes, names.STEP) if 0 < x < math.inf]
    # If the notes give different steps, none of them is used.
    if len({step[1:] for step in steps}) != 1:
        return None
    line, step, unit = steps[0]
    origins = [x * names.conversion(own, unit) for _, x, own in _times_set(notes, names.FIRST_TIME)]
    origins += [-float(pythonic(x)) * step for _, x, _ in _settings(notes, names.TRIGGER_SAMPLE)]
    return Stated.of(step, unit, f"line {line}", next(iter(origins), 0.0))
