"""Test that times are evenly spaced, allowing for rounding in print, and find their step."""

import numpy as np

from cmm.records.names import conversion
from cmm.records.options import Selection, flag
from cmm.records.reading.ramps import GAP
from cmm.records.reading.trace import Damage, Floats, Stated, Times, all_usable, usable

# Times count as even if they lie within this part of a step from an even grid. Times that were
# summed up in floating point drift a little, which does no harm.
JITTER = 0.01


def even_step(times: Times, stated: Stated | None, selection: Selection) -> float | None:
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
    """The step that fits some times best, and the largest distance of a time from that fit.

    The step is given in as few digits as its error allows, so that 0.0020000001 becomes 0.002. The
    arrays are changed in place, because a record may have very many times.
    """
    count = len(values)
    index = np.arange(count, dtype=np.float64)
    index -= (count - 1) / 2
    # The straight line from the first time to the last is subtracted before the fit. That keeps the
    # precision of times that are far from zero.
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
    """Whether rounding to their last printed digit explains why some times are uneven."""
    last_digit = 1.001 * _last_digit(values).max()
    steps = np.diff(values)
    # If some steps are twice as long as others, they could be rounded, but they could be gaps too.
    if steps.max() > GAP * steps.min():
        return False
    if scatter > last_digit or max(steps.max() - step, step - steps.min()) > last_digit:
        return False
    # Rounding makes uneven steps again and again. Only one or two of them are faults of the clock.
    steps -= np.median(steps[:1000])
    jumps = np.count_nonzero(np.abs(steps, out=steps) > 0.1 * step)
    return bool(jumps == 0 or jumps > 2)


def _on_grid(values: Floats, step: float) -> bool:
    """Whether the times are a rounded grid of this step, from which no sample can be missing.

    Each time allows the grid's origin to lie in an interval, whose width is the time's last digit.
    The times are on one grid if all those intervals overlap.
    """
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
    """The size of each time's last digit.

    The times may be printed with a fixed number of decimals or of significant digits, or be stored
    in single precision. The coarsest of these that fits them counts.
    """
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
    """The largest power of ten f for which each value is a multiple of f × its scale, or 0."""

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
