"""Settle a trace's step, unit and first sample from its times, its preamble and the options."""

import math
from dataclasses import dataclass

from cmm.errors import InputError
from cmm.records.options import Selection, flag
from cmm.records.spacing import even_step
from cmm.records.trace import StatedStep, Times, Trace
from cmm.records.units import TIME_UNITS, conversion

# Two statements of one step agree to this, relatively: either may have been rounded.
AGREEMENT = 1e-3


@dataclass(frozen=True)
class Clock:
    """The step and the first sample's time in `unit`; `scale` turns the file's unit into it."""

    step: float
    unit: str | None
    origin: float = 0.0
    scale: float = 1.0


def settle_clock(trace: Trace, selection: Selection) -> Clock:
    """The clock of a trace, in the unit that the user asked for or else in the file's."""
    dt, target = selection.dt, selection.time_unit
    own = None if selection.ignores_times else _own_clock(trace, selection)
    if own is None:
        if dt is None:
            raise InputError(f"{_why_no_step(trace, selection)}; give the step with {flag('dt')}")
        return Clock(dt, target)
    stretch = _stretch(own, dt, target)
    step, unit = (
        float(f"{own.step * stretch:.15g}") if stretch != 1 else own.step,
        target or own.unit,
    )
    if dt is not None and not math.isclose(dt, step, rel_tol=AGREEMENT):
        raise InputError(
            f"the file's step is {quantity(step, unit)}, but {flag('dt')} is {dt:g}; leave it "
            f"out, convert units with --time-unit, or overrule the file with --time-column none"
        )
    return Clock(dt or step, unit, own.origin * stretch, stretch)


def first_sample(clock: Clock, start: float | None, count: int) -> int:
    """The index of the sample that begins nearest to `start`."""
    if start is None:
        return 0
    position = (start - clock.origin) / clock.step + 0.5
    if not 0 <= position < count:
        last = quantity(clock.origin + (count - 1) * clock.step, clock.unit)
        raise InputError(
            f"{flag('start')} is {start:g}, but the samples run from {clock.origin:g} to {last}; "
            "choose a time between them"
        )
    return int(position)


def _why_no_step(trace: Trace, selection: Selection) -> str:
    if selection.ignores_times:
        return "the file's times are ignored"
    if trace.times is None:
        return "found no times and no step"
    if len(trace.times.values) == 1:
        return "a single sample shows no step"
    return "an index numbers the samples, but does not tell how far apart they are"


def _own_clock(trace: Trace, selection: Selection) -> Clock | None:
    times, stated = trace.times, trace.stated_step
    step = None
    if times is not None and len(times.values) > 1:
        step = even_step(times, _expected_step(times, stated, selection))
    # Under the heading "time", 0, 1, 2, ... still only counts if the step is said to be another.
    claimed = stated.value if stated else selection.dt
    if (
        times is None
        or times.is_counter
        or (step == 1 and not times.unit and claimed not in (None, 1))
    ):
        # An index that skips numbers shows samples left out since the step was stated.
        return Clock(stated.value, stated.unit) if stated and step in (None, 1) else None
    origin = float(times.values[0])
    if step is None:
        return Clock(stated.value, stated.unit or times.unit, origin) if stated else None
    if stated is None:
        return Clock(step, times.unit, origin)
    return Clock(*_reconciled(step, times.unit, stated), origin)


def _expected_step(times: Times, stated: StatedStep | None, selection: Selection) -> float | None:
    """The step that the user or the preamble gives, in the unit of the times."""
    if selection.dt is not None:
        return selection.dt * _factor(selection.time_unit, times.unit)
    return stated.value * _factor(stated.unit, times.unit) if stated else None


def _factor(unit: str | None, target: str | None) -> float:
    return conversion(unit, target) if unit in TIME_UNITS and target in TIME_UNITS else 1.0


def _reconciled(step: float, unit: str | None, stated: StatedStep) -> tuple[float, str | None]:
    """The step and unit of the times, given that the file also states a step."""
    readings = [(unit or stated.unit, _factor(stated.unit, unit))]
    if unit is None:
        readings += [(other, _factor(stated.unit, other)) for other in TIME_UNITS]
    elif stated.unit is None:
        readings.append((unit, _factor("s", unit)))
    for reading, factor in readings:
        if math.isclose(stated.value * factor, step, rel_tol=AGREEMENT):
            # A preamble may round the step, and many times then give it better.
            same = factor == 1 and math.isclose(stated.value, step, rel_tol=1e-9)
            return stated.value if same else step, reading
    raise InputError(
        f"{stated.place}: the step is stated as {quantity(stated.value, stated.unit)}, but the "
        f"times advance by {quantity(step, unit)}; correct the file, or overrule both with "
        f"{flag('time_column', 'none')} and --dt"
    )


def _stretch(own: Clock, dt: float | None, target: str | None) -> float:
    if target is None:
        return 1.0
    if own.unit in TIME_UNITS:
        return conversion(own.unit, target)
    if dt is None:
        raise InputError(
            f"the file names no known unit for its step of {quantity(own.step, own.unit)}, so it "
            f"cannot be converted to {target}; give the step in {target} with {flag('dt')} as well"
        )
    factors = (conversion(unit, target) for unit in TIME_UNITS)
    return next((f for f in factors if math.isclose(own.step * f, dt, rel_tol=AGREEMENT)), 1.0)


def quantity(value: float, unit: str | None) -> str:
    return f"{value:.9g} {unit or ''}".strip()
