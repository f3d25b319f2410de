"""A trace's step and unit of time, from its times, its stated settings and the user's options."""

import math
from dataclasses import dataclass

from cmm.errors import InputError
from cmm.records.names import TIME_UNITS, conversion
from cmm.records.options import Selection, flag
from cmm.records.reading.even_times import even_step
from cmm.records.reading.trace import Stated, Times

# Two values for one step may differ by this, relatively, since either may have been rounded.
AGREEMENT = 1e-3


@dataclass(frozen=True)
class Clock:
    """When the samples were taken.

    `step` and `origin`, the time of the first sample, are in `unit`. A time in the file's own unit
    is multiplied by `scale` to give one in `unit`.
    """

    step: float
    unit: str | None
    origin: float = 0.0
    scale: float = 1.0


def quantity(value: float, unit: str | None) -> str:
    """A number with its unit, for a message."""
    return f"{value:.9g} {unit or ''}".strip()


def clock_of(times: Times | None, stated: Stated | None, selection: Selection) -> Clock:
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
    if dt is not None and not _agree(dt, step):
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
    """The clock that the file itself gives, in its own unit; None if it gives no step."""
    step = None if times is None else even_step(times, stated, selection)
    # A column 0, 1, 2, ... that is headed "time" is only an index if the file or the user gives
    # another step than 1.
    claimed = stated.step if stated else selection.dt
    only_counts = times and step == 1 and not times.unit and claimed not in (None, 1)
    if times is None or times.is_counter or only_counts:
        # If an index advances by more than 1, samples were left out after the step was stated, and
        # that step no longer holds.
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
    """The step and the unit of times for which the file also states a step.

    The two must agree. Where only one of them names a unit, any unit that makes them agree is
    accepted for the other.
    """
    readings = [(unit or stated.unit, conversion(stated.unit, unit))]
    if unit is None:
        readings += [(other, conversion(stated.unit, other)) for other in TIME_UNITS]
    elif stated.unit is None:
        readings.append((unit, conversion("s", unit)))
    for reading, factor in readings:
        if _agree(stated.step * factor, step):
            # A stated step may be rounded, so the one that was fitted to the times is preferred.
            same = factor == 1 and math.isclose(stated.step, step, rel_tol=1e-9)
            return stated.step if same else step, reading
    raise InputError(
        f"{stated.place}: the step is stated as {quantity(stated.step, stated.unit)}, but the "
        f"times advance by {quantity(step, unit)}; correct the file, or overrule both with "
        f"{flag('time_column', 'none')} and --dt"
    )


def _scale(own: Clock, dt: float | None, target: str | None) -> float:
    """The factor from the file's unit of time to the target unit.

    If the file names no unit, the step that the user gave shows which unit it has.
    """
    if target is None or own.unit in TIME_UNITS:
        return conversion(own.unit, target)
    if dt is None:
        raise InputError(
            f"the file names no known unit for its step of {quantity(own.step, own.unit)}, so it "
            f"cannot be converted to {target}; give the step in {target} with {flag('dt')} as well"
        )
    factors = (conversion(unit, target) for unit in TIME_UNITS)
    return next((factor for factor in factors if _agree(own.step * factor, dt)), 1.0)
