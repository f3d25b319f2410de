"""What the names in a file mean: units, headings, and the settings that instruments state."""

import re
from functools import lru_cache

from cmm.checks import quoted
from cmm.errors import InputError

# Each unit of time, with its power of ten and its other spellings.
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

TIME_NAME = re.compile(r"t|times?|bin[_ ]start|x-axis|x_value|zeit|temps|tiempo|tempo|tlist|tsave")
INDEX_NAME = re.compile(r"index|idx|n|no\.?|nr\.?|#|id|row|bin|sample|point|sequence|unnamed: 0")
MODE_NAME = re.compile(r"current[_ ]?(\d{1,6})")
BIN_AXES = ("bin", "bins", "sample", "samples")
SHOT_AXES = ("trajectory", "trajectories", "shot", "shots")
MODE_AXES = ("mode", "modes", "detector", "detectors")
IQ_AXES = ("iq", "complex", "ri", "_pfnc_complex")

# Patterns for the names of settings, whether they stand in a text file's preamble or in an array's
# attributes.
STEP = (
    r"sampl(?:e|ing)[\s_]?(?:interval|period)|time[\s_]?(?:step|interval|increment)"
    r"|(?:x|horizontal|wf)[\s_]?(?:incr?(?:ement)?|interval)|delta[\s_]?[tx]|dt|δt|tinterval"
)
FIRST_TIME = r"[tx]0|x[\s_]?(?:org|origin|zero)|start[\s_]?time|t[\s_]?start|wf_start_offset"
TRIGGER_SAMPLE = r"zero[\s_]?index|trigger[\s_]?(?:point|index)"
TIME_UNIT = r"(?:horizontal|x|time)[\s_]?units?|wf_xunit_string"
LENGTH = r"record[\s_]?length|segment[\s_]?size|(?:number|no\.?)\sof\s(?:data\s)?(?:points|samples)"
ACQUISITION = (
    r"acq(?:uisition|uire)?[\s_]?(?:mode|type)|point[\s_]?format|(?:trace|waveform)[\s_]?type"
)
PROCESSED = r"aver|avg|peak|pk[\s_]?det|env|min.?max"  # how such a setting's value may begin
# Keysight, Pico and NI write these steps in seconds, whether or not they say so.
STEP_IN_SECONDS = r"xinc|tinterval|wf_increment"


def is_time_name(name: str) -> bool:
    """Whether a lower-case name, stripped of its unit, means time."""
    return bool(TIME_NAME.fullmatch(name) or time_symbol(name))


def is_frequency(name: str, unit: str | None) -> bool:
    """Whether a lower-case name, or a unit, is that of a frequency."""
    hertz = bool(unit and re.fullmatch(r"[kmg]?hz|hertz", unit.lower()))
    return hertz or name in ("freq", "freqs", "frequency", "frequencies")


def is_current_name(name: str) -> bool:
    """Whether a lower-case name is `current` or `current_1`, `current_2`, ..."""
    return name == "current" or bool(MODE_NAME.fullmatch(name))


def time_symbol(text: str) -> str | None:
    """The usual symbol of a unit of time in any spelling, or None for any other text."""
    return _SYMBOLS.get(text.strip().lower())


def known_time_unit(value: object) -> str:
    """The symbol of the unit that a user gave as `time_unit`."""
    if not (isinstance(value, str) and (symbol := time_symbol(value))):
        raise InputError(
            f"must be one of {', '.join(TIME_UNITS)} (us means µs), not {quoted(value)}"
        )
    return symbol


def tidy_unit(text: str) -> str | None:
    """A unit as written, without brackets, and by its symbol if it is a unit of time."""
    text = text.partition(" since ")[0].strip("()[] ")
    return time_symbol(text) or text or None


def conversion(unit: str | None, target: str | None) -> float:
    """How many of the `target` unit make one `unit`. It is 1 if either is no unit of time."""
    if unit in _SPELLINGS and target in _SPELLINGS:
        return 10.0 ** (_SPELLINGS[unit][0] - _SPELLINGS[target][0])
    return 1.0


def is_unit(text: str) -> bool:
    """Whether a cell holds only a unit, as in the row that some scopes put below the names."""
    bracketed = text.startswith(("(", "[")) and text.endswith((")", "]"))
    return bracketed or bool(time_symbol(text) or _SIGNAL_UNIT.fullmatch(text))


@lru_cache(4096)
def name_and_unit(heading: str) -> tuple[str, str | None]:
    """The lower-case name and the unit in `Time (µs)`, `t [ns]`, `t/ms` or `time_us`."""
    heading = " ".join(heading[:200].split())
    if match := _BRACKETED.fullmatch(heading):
        return match[1].strip(" _/").lower(), tidy_unit(match[2])
    if (match := _SUFFIXED.fullmatch(heading)) and time_symbol(match[2]):
        return match[1].strip(" ,/").lower(), time_symbol(match[2])
    return heading.lower(), time_symbol(heading)
