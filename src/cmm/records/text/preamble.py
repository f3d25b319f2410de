"""What an instrument's preamble states about the step and the number of samples."""

import math
import re
from collections.abc import Iterator, Sequence

from cmm.errors import InputError
from cmm.records.text.dialect import NUMBER, pythonic
from cmm.records.trace import StatedStep
from cmm.records.units import time_symbol

Notes = Sequence[tuple[int, str]]

_STEP = (
    r"sampl(?:e|ing)[ _]?(?:interval|period)|time[ _]?(?:step|interval|increment)"
    r"|(?:x|horizontal)[ _]?(?:incr?(?:ement)?|interval)|delta[ _]?[tx]|dt|δt"
)
_LENGTH = r"record[ _]?length|segment[ _]?size|(?:number|no\.?) of (?:data )?(?:points|samples)"
_UNIT = re.compile(r"(?:^|\t)(?:horizontal|x|time)[ _]?units?[\s:=,;]+(\w+)", re.I)


def _settings(notes: Notes, key: str) -> Iterator[tuple[int, str, list[str]]]:
    """The line, the number and the words that may be its unit, wherever a key is set."""
    pattern = re.compile(
        rf"(?:^|\t)(?:{key})\s*(?:[(\[](\w+)[)\]])?[\s:=,;]+({NUMBER.pattern})"
        r"(?:[ \t]*([^\W\d]+))?(?=\t|$|[,;] | +\D)",
        re.I,
    )
    for line, text in notes:
        for match in pattern.finditer(text[:2000]):
            yield line, match[2], [word for word in (match[1], match[3]) if word]


def stated_step(notes: Notes) -> StatedStep | None:
    """The step that the preamble gives, with its unit if it gives that."""
    found: list[StatedStep] = []
    for line, number, words in _settings(notes, _STEP):
        value = float(pythonic(number))
        unit = next(filter(None, map(time_symbol, words)), None)
        # "2 n" or "2 samples" is not a step of 2.
        if 0 < value < math.inf and (unit or not words):
            found.append(StatedStep(value, unit or stated_unit(notes), f"line {line}"))
    # Steps that disagree settle nothing.
    return found[0] if len({(step.value, step.unit) for step in found}) == 1 else None


def stated_unit(notes: Notes) -> str | None:
    """The unit of time that a line such as `Horizontal Units,s` gives."""
    units = (time_symbol(match[1]) for _, text in notes if (match := _UNIT.search(text[:2000])))
    return next(filter(None, units), None)


def check_length(notes: Notes, samples: int) -> None:
    """Refuse a file that holds another number of samples than its preamble says."""
    for line, number, words in _settings(notes, _LENGTH):
        counts = all(word.lower() in ("points", "samples", "pts", "segments") for word in words)
        plain = re.fullmatch(r"\d{1,15}(?:\.0+)?|\d(?:\.\d+)?[eE]\+?\d\d?", number)
        if counts and plain and not re.fullmatch(r"\d{1,3}\.000", number):
            stated = float(number)
            if abs(stated - samples) > 0.5:
                cause = "is cut off" if samples < stated else "holds several shots"
                raise InputError(
                    f"line {line}: states {stated:.0f} samples, but there are {samples}, so the "
                    f"file probably {cause}; save one whole shot again, or if the samples are "
                    "as you intend, delete that statement"
                )
