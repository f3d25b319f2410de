"""Units of time, and the units that column headings carry."""

import re

_SPELLINGS = {
    "s": (0, "sec secs second seconds sekunde sekunden"),
    "ms": (-3, "msec millisecond milliseconds"),
    "µs": (-6, "us μs usec µsec μsec mus microsecond microseconds"),
    "ns": (-9, "nsec nanosecond nanoseconds"),
    "ps": (-12, "psec picosecond picoseconds"),
    "fs": (-15, "fsec femtosecond femtoseconds"),
}
TIME_UNITS = tuple(_SPELLINGS)
_SYMBOLS = {
    word: unit for unit, (_, words) in _SPELLINGS.items() for word in [unit, *words.split()]
}
_SIGNAL_UNIT = re.compile(r"[munpµμk]?[va]|volts?|amps?|amperes?|a\.?u\.?|arb.*|counts?", re.I)
_BRACKETED = re.compile(r"([^(\[]*)[(\[]([^)\]]*)[)\]]")
_SUFFIXED = re.compile(r"(.*?)(?: in |[_/ ,])([^_/ ,]+)")


def time_symbol(text: str) -> str | None:
    """The usual symbol of a unit of time in any spelling, or None for any other text."""
    return _SYMBOLS.get(text.strip().lower())


def tidy_unit(text: str) -> str | None:
    """A unit as written, without brackets, and by its symbol if it is a unit of time."""
    text = text.partition(" since ")[0].strip("()[] ")
    return time_symbol(text) or text or None


def conversion(unit: str, target: str) -> float:
    """The number of `target` units in one `unit`; both are symbols from TIME_UNITS."""
    return 10.0 ** (_SPELLINGS[unit][0] - _SPELLINGS[target][0])


def is_unit(text: str) -> bool:
    """Whether a cell holds only a unit, as in the row that some scopes put below the names."""
    bracketed = text.startswith(("(", "[")) and text.endswith((")", "]"))
    return bracketed or bool(time_symbol(text) or _SIGNAL_UNIT.fullmatch(text))


def split_heading(heading: str) -> tuple[str, str | None]:
    """The lower-case name and the unit in `Time (µs)`, `t [ns]`, `t/ms` or `time_us`."""
    heading = " ".join(heading[:200].split())
    if match := _BRACKETED.fullmatch(heading):
        return match[1].strip(" _/").lower(), tidy_unit(match[2])
    if (match := _SUFFIXED.fullmatch(heading)) and time_symbol(match[2]):
        return match[1].strip(" ,/").lower(), time_symbol(match[2])
    return heading.lower(), time_symbol(heading)
