"""The step, the first time and the unit that a file of arrays states beside its current."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cmm.errors import InputError
from cmm.records import names
from cmm.records.reading.trace import Stated, Stored, Times, in_memory


class Settings:
    """A current's attributes, and after them the single numbers and words that lie beside it."""

    def __init__(self, current: Stored, near: Sequence[Stored]) -> None:
        self.all = [*attributes_of(current), *(array for array in near if array.size == 1)]
        self.time_unit = names.tidy_unit(self._words(names.TIME_UNIT))

    def stated(self, times: Times | None, bins: int) -> Stated | None:
        """The step and the first time. If there are times too, only `dt` counts, as a check."""
        if not self.all:
            return None
        step, start, unit = self._first("dt"), self._first(names.FIRST_TIME), self.time_unit
        if step is None and (times is None or times.is_counter):
            step = self._first(names.STEP)
            if step is None and (start := start or self._first("start")):
                # Tektronix's and Rigol's words for the step are too common to trust by themselves.
                step, unit = self._first("spacing|increment"), unit or "s"
            elif step and _is_named(step, names.STEP_IN_SECONDS):
                unit = unit or "s"
        if step is None:
            return None
        place = f"attribute {step.heading}" if "attribute" in step.attributes else step.path
        values = step.samples().real.ravel()
        if len(values) != 1 or not 0 < values[0] < np.inf:
            if step.name != "dt":
                return None
            raise InputError(f"{place}: must be one positive number, the step; correct the file")
        value, unit = float(values[0]), step.unit or unit
        origin = -self._number(names.TRIGGER_SAMPLE) * value
        if start:
            origin = float(start.samples().real.flat[0]) * names.conversion(start.unit, unit)
        # Tektronix counts I and Q as two samples, so a complex sample takes two of its steps.
        paired = self._number(names.LENGTH) == 2 * bins and self._words("waveformtype") == "IQ"
        return Stated.of(value * (2 if paired else 1), unit, place, origin)

    def processing(self) -> str | None:
        """The words in which the file says that it holds an average or an envelope, if it does."""
        for setting in self.all:
            words = setting.words or ""
            if _is_named(setting, names.ACQUISITION) and re.match(names.PROCESSED, words, re.I):
                return f"{setting.heading} is {words[:40]}"
        # Keysight counts the sweeps, and numbers peak detection 2 and an average 3.
        kind, sweeps = self._number("waveformtype"), self._number("count")
        if (kind in (2, 3) or (kind == 1 and sweeps > 1)) and self._first("xinc"):
            return f"WaveformType is {kind:g} and Count is {sweeps:g}"
        return None

    def _first(self, pattern: str) -> Stored | None:
        return next((a for a in self.all if a.words is None and _is_named(a, pattern)), None)

    def _number(self, pattern: str) -> float:
        setting = self._first(pattern)
        return float(setting.samples().real.flat[0]) if setting else np.nan

    def _words(self, pattern: str) -> str:
        return next((a.words for a in self.all if a.words and _is_named(a, pattern)), "")


def attributes_of(array: Stored) -> list[Stored]:
    """Each attribute that is one number or word. The array's own come before its groups'."""
    return [
        replace(setting, path=f"/{key}", attributes={"attribute": key})
        for key, value in reversed(list(array.attributes.items()))
        if key == "dt" or np.asarray(value).size == 1
        for setting in in_memory(key, np.asarray(value))
    ]


def _is_named(setting: Stored, pattern: str) -> bool:
    return any(re.fullmatch(pattern, name) for name in (setting.name, setting.heading.lower()))
