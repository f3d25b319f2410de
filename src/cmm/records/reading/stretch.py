"""The stretch of a trace that `--start` and `--stop` choose, and how they can avoid damage."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cmm.errors import InputError
from cmm.records.options import Selection, flag
from cmm.records.reading.clock import Clock, clock_of, quantity
from cmm.records.reading.trace import Damage, Floats, Trace, usable


@dataclass(frozen=True)
class Stretch:
    """The samples from the index `first` to before `end`.

    The clock has run evenly since the index `earliest`, so a lead may reach back as far as that.
    """

    clock: Clock
    first: int
    end: int
    earliest: int = 0


def wanted_stretch(trace: Trace, selection: Selection) -> Stretch:
    """The samples between the start and the stop. Times outside them may be damaged."""
    try:
        clock = clock_of(trace.times, trace.stated, selection)
    except Damage as damage:
        if selection.start is None and selection.stop is None:
            raise
        return _sound_stretch(trace, selection, damage)
    first, end = _ends(clock, selection, trace.values.shape[1])
    origin = clock.origin + first * clock.step
    origin = origin if abs(origin) > 1e-9 * clock.step else 0.0
    return Stretch(replace(clock, origin=origin), first, end)


def way_around(damage: Damage, trace: Trace, selection: Selection) -> str:
    """The `--stop` or `--start` that avoids some damage, as words to end its message with.

    It is empty if neither would leave enough of the record.
    """
    if selection.whole:
        return ""
    if not (rough := _rough_times(trace, selection)):
        helps = selection.dt is None and _rough_times(trace, replace(selection, dt=1.0))
        remedy = f"; or, to choose a stretch without it, give the step with {flag('dt')}"
        return remedy if helps else ""
    clock, instants = rough
    start = clock.origin if selection.start is None else selection.start
    before = instants[damage.index - 1] if damage.index else np.nan
    if before - start > 0.5 * clock.step and not _recurs(instants, 0, damage.index, clock.step):
        stop = _short(before + clock.step, clock)
        return f"; or end the record before it with {flag('stop', stop)}"
    later = instants[damage.index + 1 :]
    later = later[later < (np.inf if selection.stop is None else selection.stop - clock.step / 2)]
    goes_on = len(later) > 1 and abs(later[1] - later[0] - clock.step) < 0.25 * clock.step
    if goes_on and not damage.shifts and later[0] > np.fmax(before, start):
        return f"; or begin the record after it with {flag('start', _short(later[0], clock))}"
    return ""


def _short(time: float, clock: Clock) -> float:
    """A time that is rounded to a hundredth of the step or finer, for a message."""
    return round(float(time), 2 - math.floor(math.log10(clock.step))) + 0.0


def _ends(clock: Clock, selection: Selection, count: int) -> tuple[int, int]:
    """The indices of the samples that begin nearest to the start and to the stop."""

    def nearest(option: str, time: float, least: int, most: int) -> int:
        position = (time - clock.origin) / clock.step + 0.5
        if not least <= position < most + 1:
            times = [clock.origin + index * clock.step for index in (least, most)]
            raise InputError(
                f"{flag(option)} is {time:g}, but the samples allow from {times[0]:.9g} to "
                f"{quantity(times[1], clock.unit)}; choose a time between them"
            )
        return int(position)

    start, stop = selection.start, selection.stop
    first = 0 if start is None else nearest("start", start, 0, count - 1)
    return first, count if stop is None else nearest("stop", stop, first + 1, count)


def _sound_stretch(trace: Trace, selection: Selection, damage: Damage) -> Stretch:
    """The wanted stretch of a trace whose times have some damage."""
    if not (rough := _rough_times(trace, selection)) or not (times := trace.times):
        raise damage
    (clock, instants), start = rough, selection.start
    first = 0 if start is None else int(np.nanargmin(np.abs(instants - start)))
    if not abs(instants[first] - (instants[0] if start is None else start)) <= 0.51 * clock.step:
        if start is not None and not np.nanmin(instants) < start < np.nanmax(instants):
            _ends(clock, selection, len(instants))
        raise damage
    clock = replace(clock, origin=float(instants[first]))
    end = first + _ends(clock, replace(selection, start=None), len(instants) - first)[1]
    if _recurs(instants, first, end, clock.step):
        raise damage
    if end - first > 1:
        inside = replace(
            times,
            values=times.values[first:end],
            place=lambda index: times.place(first + index),
            describe=lambda index: times.describe((first + index[0],)),
        )
        try:
            clock = replace(clock_of(inside, trace.stated, selection), origin=clock.origin)
        except Damage as inner:
            raise Damage(str(inner), first + inner.index) from None
    uneven = ~(np.abs(np.diff(instants[: first + 1]) - clock.step) < 0.25 * clock.step)
    return Stretch(clock, first, end, int(np.flatnonzero(uneven).max(initial=-1)) + 1)


def _recurs(instants: Floats, first: int, end: int, step: float) -> bool:
    """Whether a stretch's times come again elsewhere, as when a file holds several shots."""
    others = np.concatenate([instants[:first], instants[end:]])
    inside = (others > instants[first] - step / 2) & (others < instants[end - 1] + step / 2)
    return bool(np.count_nonzero(inside) > 1)


def _rough_times(trace: Trace, selection: Selection) -> tuple[Clock, Floats] | None:
    """The clock that most samples follow, and each sample's time on it, despite any damage.

    It is None if no step can be found.
    """
    times, positions = trace.times, np.arange(float(trace.values.shape[1]))
    with suppress(InputError):
        clock = clock_of(times, trace.stated, selection)
        return clock, clock.origin + positions * clock.step
    if times is not None:
        values = np.where(usable(times.values), times.values, np.nan)
        steps = np.diff(values)
        if not len(steps := steps[steps > 0]):
            return None
        usual = np.quantile(steps, 0.5, method="lower")
        usual = steps[np.abs(steps - usual) < 0.4 * usual].mean()
        known = int(np.argmax(np.isfinite(values)))
        origin = values[known] - known * usual
        positions = (values - origin) / usual
        times = replace(times, values=np.array([origin, origin + usual]))
    try:
        clock = clock_of(times, trace.stated, selection)
    except InputError:
        return None
    return clock, clock.origin + positions * clock.step
