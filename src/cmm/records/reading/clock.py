"""A trace's step and unit, and the stretch of it that is wanted."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cmm.errors import InputError
from cmm.records.names import TIME_UNITS, conversion
from cmm.records.options import Selection, flag
from cmm.records.reading.ramps import GAP
from cmm.records.reading.trace import Damage, Floats, Stated, Times, Trace, all_usable, usable

# Two statements of one step agree to this, relatively: either may have been rounded.
AGREEMENT = 1e-3
# Times this close to an even grid, in steps, are even: sums of floats drift, and it does no harm.
JITTER = 0.01


@dataclass(frozen=True)
class Clock:
    """The step and the first sample's time in `unit`; `scale` turns the file's unit into it."""

    step: float
    unit: str | None
    origin: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True)
class Stretch:
    """The samples from `first` to before `end`, on a clock that has run evenly since `earliest`."""

    clock: Clock
    first: int
    end: int
    earliest: int = 0


def wanted_stretch(trace: Trace, selection: Selection) -> Stretch:
    """The samples between the start and the stop. Only their times have to be sound."""
    try:
        clock = _clock(trace.times, trace.stated, selection)
    except Damage as damage:
        if selection.start is None and selection.stop is None:
            raise
        return _sound_stretch(trace, selection, damage)
    first, end = _ends(clock, selection, trace.values.shape[1])
    origin = clock.origin + first * clock.step
    return Stretch(
        replace(clock, origin=origin if abs(origin) > 1e-9 * clock.step else 0.0), first, end
    )


def way_around(damage: Damage, trace: Trace, selection: Selection) -> str:
    """The end of a message: the option that leaves some damage out, if enough would remain."""
    if selection.whole:
        return ""
    if not (rough := _rough_times(trace, selection)):
        helps = selection.dt is None and _rough_times(trace, replace(selection, dt=1.0))
        return (
            f"; or, to choose a stretch without it, give the step with {flag('dt')}"
            if helps
            else ""
        )
    clock, instants = rough
    start = clock.origin if selection.start is None else selection.start
    before = instants[damage.index - 1] if damage.index else np.nan
    if before - start > 0.5 * clock.step and not _recurs(instants, 0, damage.index, clock.step):
        return (
            f"; or end the record before it with {flag('stop', _short(before + clock.step, clock))}"
        )
    later = instants[damage.index + 1 :]
    later = later[later < (np.inf if selection.stop is None else selection.stop - clock.step / 2)]
    goes_on = len(later) > 1 and abs(later[1] - later[0] - clock.step) < 0.25 * clock.step
    if goes_on and not damage.shifts and later[0] > np.fmax(before, start):
        return f"; or begin the record after it with {flag('start', _short(later[0], clock))}"
    return ""


def quantity(value: float, unit: str | None) -> str:
    return f"{value:.9g} {unit or ''}".strip()


def _short(time: float, clock: Clock) -> float:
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
            clock = replace(_clock(inside, trace.stated, selection), origin=clock.origin)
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
    """The clock that most samples follow, and each sample's time on it, if one can be told."""
    times, positions = trace.times, np.arange(float(trace.values.shape[1]))
    with suppress(InputError):
        clock = _clock(times, trace.stated, selection)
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
        clock = _clock(times, trace.stated, selection)
    except InputError:
        return None
    return clock, clock.origin + positions * clock.step


def _clock(times: Times | None, stated: Stated | None, selection: Selection) -> Clock:
    """The clock in the unit that the user asked for, or else in the file's."""
    dt, target = selection.dt, selection.time_unit
    own = None if selection.ignores_times else _own_clock(times, stated, selection)
    if own is None:
        if dt is None:
            remedy = f"give the step with {flag('dt')}"
            if times and times.counted_from:
                remedy += (
                    f", or if those are the times use {flag('time_column', times.counted_from)}"
                )
            raise InputError(f"{_why_no_step(times, selection)}; {remedy}")
        return Clock(dt, target)
    scale = _scale(own, dt, target)
    step = float(f"{own.step * scale:.15g}") if scale != 1 else own.step
    unit = target or own.unit
    if dt is not None and not math.isclose(dt, step, rel_tol=AGREEMENT):
        fitting = [u for u in TIME_UNITS if _agree(own.step * conversion(own.unit, u), dt)]
        remedy = "leave out --dt"
        if fitting:
            typed = fitting[0].replace("µ", "u")
            remedy = f"convert the times with {flag('time_unit', typed)}, {remedy}"
        elif target and own.unit not in TIME_UNITS:
            remedy = f"give that same step in {target}"
        raise InputError(
            f"the file's step is {quantity(step, unit)}, but {flag('dt')} is {dt:g}; "
            f"{remedy}, or overrule the file with {flag('time_column', 'none')}"
        )
    return Clock(dt or step, unit, own.origin * scale, scale)


def _agree(step: float, other: float) -> bool:
    return math.isclose(step, other, rel_tol=AGREEMENT)


def _why_no_step(times: Times | None, selection: Selection) -> str:
    if selection.ignores_times:
        return "the file's times are ignored"
    if times is None:
        return "found no times and no step"
    if len(times.values) == 1:
        return "a single sample shows no step"
    index = times.counted_from or "an index"
    return f"{index} numbers the samples, but does not tell how far apart they are"


def _own_clock(times: Times | None, stated: Stated | None, selection: Selection) -> Clock | None:
    step = None if times is None else _even_step(times, stated, selection)
    # Under the heading "time", 0, 1, 2, ... still only counts if the step is said to be another.
    claimed = stated.step if stated else selection.dt
    if (
        times is None
        or times.is_counter
        or (step == 1 and not times.unit and claimed not in (None, 1))
    ):
        # An index that skips numbers shows samples left out since the step was stated.
        if stated and step in (None, 1):
            return Clock(stated.step, stated.unit, stated.origin)
        return None
    origin = float(times.values[0])
    if step is None:
        return Clock(stated.step, stated.unit or times.unit, origin) if stated else None
    if stated is None:
        return Clock(step, times.unit, origin)
    return Clock(*_reconciled(step, times.unit, stated), origin)


def _reconciled(step: float, unit: str | None, stated: Stated) -> tuple[float, str | None]:
    """The step and unit of the times, given that the file also states a step."""
    readings = [(unit or stated.unit, conversion(stated.unit, unit))]
    if unit is None:
        readings += [(other, conversion(stated.unit, other)) for other in TIME_UNITS]
    elif stated.unit is None:
        readings.append((unit, conversion("s", unit)))
    for reading, factor in readings:
        if _agree(stated.step * factor, step):
            # A preamble may round the step, and many times then give it better.
            same = factor == 1 and math.isclose(stated.step, step, rel_tol=1e-9)
            return stated.step if same else step, reading
    raise InputError(
        f"{stated.place}: the step is stated as {quantity(stated.step, stated.unit)}, but the "
        f"times advance by {quantity(step, unit)}; correct the file, or overrule both with "
        f"{flag('time_column', 'none')} and --dt"
    )


def _scale(own: Clock, dt: float | None, target: str | None) -> float:
    if target is None or own.unit in TIME_UNITS:
        return conversion(own.unit, target)
    if dt is None:
        raise InputError(
            f"the file names no known unit for its step of {quantity(own.step, own.unit)}, so it "
            f"cannot be converted to {target}; give the step in {target} with {flag('dt')} as well"
        )
    factors = (conversion(unit, target) for unit in TIME_UNITS)
    return next((factor for factor in factors if _agree(own.step * factor, dt)), 1.0)


def _even_step(times: Times, stated: Stated | None, selection: Selection) -> float | None:
    """The step of evenly spaced times, or None for one time. Raises the first fault."""
    if len(times.values) == 1 and all_usable(times.values):
        return None
    given = stated.step * conversion(stated.unit, times.unit) if stated else None
    if selection.dt is not None:
        given = selection.dt * conversion(selection.time_unit, times.unit)
    given = None if times.is_counter else given
    if step := _step_if_even(times.values, given):
        return step
    # The clearest fault need not be the first, so look again before it until the rest is even.
    damage = _clearest_fault(times, len(times.values), selection)
    while damage.index > 2 and not _step_if_even(times.values[: damage.index], given):
        damage = _clearest_fault(times, damage.index, selection)
    raise damage


def _step_if_even(values: Floats, given: float | None) -> float | None:
    """The step of two or more times, or None if they are uneven.

    Times printed too coarsely to show their step pass if they are a rounded grid of the given one.
    """
    if not all_usable(values):
        return None
    shortest = np.diff(values).min()
    if shortest > 0:
        step, scatter = _fitted_step(values)
        if scatter <= JITTER * step or _only_rounded(values, step, scatter):
            return step
    return given if given and shortest >= 0 and _on_grid(values, given) else None


def _fitted_step(values: Floats) -> tuple[float, float]:
    """The least-squares step, in as few digits as its error allows, and the largest residual."""
    count = len(values)
    index = np.arange(count, dtype=np.float64)
    index -= (count - 1) / 2
    # Fitting only what the chord leaves keeps the digits of times far from zero.
    chord = (values[-1] - values[0]) / (count - 1)
    residual = values - values[0]
    residual /= chord
    residual -= index
    residual *= chord
    residual -= residual.mean()
    leverage = count * (count**2 - 1) / 12
    correction = np.einsum("i,i", index, residual) / leverage
    index *= correction
    residual -= index
    scatter = float(max(residual.max(), -residual.min()))
    last_bit = np.spacing(max(abs(values[0]), abs(values[-1])))
    error = 2 * scatter / np.sqrt(leverage) + 2 * last_bit / (count - 1)
    step = float(chord + correction)
    shortened = (float(f"{step:.{digits}e}") for digits in range(17))
    return next((short for short in shortened if abs(short - step) <= error), step), scatter


def _only_rounded(values: Floats, step: float, scatter: float) -> bool:
    last_digit = 1.001 * _last_digit(values).max()
    steps = np.diff(values)
    # Steps of one and two last digits could be rounding, but equally gaps.
    if steps.max() > GAP * steps.min():
        return False
    if scatter > last_digit or max(steps.max() - step, step - steps.min()) > last_digit:
        return False
    # Rounding recurs. One or two large jumps among equal steps are slips of the clock.
    steps -= np.median(steps[:1000])
    jumps = np.count_nonzero(np.abs(steps, out=steps) > 0.1 * step)
    return bool(jumps == 0 or jumps > 2)


def _on_grid(values: Floats, step: float) -> bool:
    """Whether some grid of this step rounds to these times, with no room for a lost sample."""
    reach = _last_digit(values)
    # Where the last digit is worth one step, a lost sample would pass for rounding.
    reach[(reach > 0.99 * step) & (reach < 1.01 * step)] *= 0.9
    # Some scopes print each time twice, or more often, in more digits than they kept.
    jumps = np.diff(values)
    repeats = jumps.max() / step
    if repeats > 1.5 and abs(repeats - round(repeats)) < 1e-3 and jumps.min() == 0:
        _, runs = np.unique(values, return_counts=True)
        if (runs[1:-1] == round(repeats)).all():
            np.maximum(reach, jumps.max() - step / 2, out=reach)
    reach *= 0.5001
    residual = np.arange(len(values)) * -step
    residual += values
    residual -= reach
    least_origin = residual.max()
    reach *= 2
    residual += reach
    return bool(values[-1] > values[0] and least_origin <= residual.min())


def _last_digit(values: Floats) -> Floats:
    """What each time's last digit is worth, given fixed decimals, fixed digits or float32."""
    decade = np.abs(values)
    decade[decade == 0] = np.finfo(np.float64).tiny
    np.floor(np.log10(decade, out=decade), out=decade)
    np.power(10.0, decade, out=decade)
    worth = decade * _coarsest_fraction(values, decade)
    largest = decade.max()
    decade[:] = largest
    np.maximum(worth, largest * _coarsest_fraction(values, decade), out=worth)
    single = np.abs(values, dtype=np.float32)
    if np.array_equal(single, np.abs(values, out=decade)):
        np.maximum(worth, np.spacing(single, out=single), out=worth)
    return np.maximum(worth, np.spacing(decade, out=decade), out=worth)


def _coarsest_fraction(values: Floats, scale: Floats) -> float:
    """The largest power of ten f such that each value is a multiple of f × its scale, or 0."""

    def divides(fraction: float, block: slice) -> bool:
        multiples = values[block] / scale[block] / fraction
        return bool(np.abs(multiples - np.rint(multiples)).max() < 1e-14 / fraction)

    blocks = [slice(first, first + 65536) for first in range(0, len(values), 65536)]
    fractions = [10.0**-digits for digits in range(13)]
    exact = (f for f in fractions if all(divides(f, block) for block in blocks))
    return next(exact, 0.0)


def _clearest_fault(times: Times, count: int, selection: Selection) -> Damage:
    """The fault that stands out most among the first `count` times."""
    values = times.values[:count]
    if not (sound := usable(values)).all():
        unusable = int(np.argmin(sound))
        return Damage(times.describe((unusable,)), unusable)
    every_step = np.diff(times.values)
    steps, forward = every_step[: count - 1], every_step[every_step > 0]
    usual = float(np.quantile(forward[:100], 0.5, method="lower")) if len(forward) else 0.0
    # To ignore the times would close any gap, so it is offered only if the file can have none.
    # Times that repeat can hide a gap, unless they never advance at all.
    remedy = "save the record again"
    if not len(forward) or np.all((every_step > 0) & (every_step <= GAP * usual)):
        remedy = f"if only the times are wrong, ignore them with {flag('time_column', 'none')}"
        remedy += " and give --dt" if selection.dt is None else ""

    def jump(index: np.intp, fault: str) -> Damage:
        before, after = values[index : index + 2]
        what = "the index" if times.is_counter else "time"
        change = f"{what} goes from {before:.12g} to {after:.12g}"
        if times.counted_from:
            change = f"{after - before - 1:.0f} samples are missing before it"
        return Damage(f"{times.place(int(index) + 1)}: {change}, {fault}", int(index) + 1)

    if steps.min() < 0:
        order = "put the samples in order of time, with one shot to a file or to a column"
        return jump(np.argmax(steps < 0), f"which is backwards; {order}")
    if steps.min() == 0:
        if selection.dt is None:
            remedy = f"if the times are only rounded in print, give the step with {flag('dt')}"
        elif len(forward):
            remedy = "check that the step is right and that no sample is missing"
        return jump(np.argmin(steps), f"so it repeats; remove the repeated sample or {remedy}")
    deviation = np.abs(steps - usual)
    index = np.argmax(deviation > 0.75 * deviation.max())
    kind = "a gap" if steps[index] > GAP * usual else "an uneven step"
    where = "" if times.counted_from else f" where the step is {usual:.6g}"
    return jump(index, f"{kind}{where}; {remedy}")
