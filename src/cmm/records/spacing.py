"""The step of a column of times, telling rounding in print from a gap."""

import numpy as np

from cmm.errors import InputError
from cmm.records.options import flag
from cmm.records.trace import Floats, Times

# Times this close to an even grid, in steps, are even: sums of floats drift, and it does no harm.
JITTER = 0.01


def even_step(times: Times, expected: float | None) -> float:
    """The step of two or more evenly spaced times. Any others are refused at the first fault.

    Times printed too coarsely to give the step pass if they are a rounded grid of `expected`.
    """
    values = times.values
    shortest = np.diff(values).min()
    if shortest > 0:
        step, scatter = _fitted_step(values)
        if scatter <= JITTER * step or _only_rounded(values, step, scatter):
            return step
    if expected and shortest >= 0 and not times.is_counter and _on_grid(values, expected):
        return expected
    raise InputError(_first_fault(times, np.diff(values)))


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
    if steps.max() > 1.75 * steps.min():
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


def _first_fault(times: Times, steps: Floats) -> str:
    values = times.values
    usual = float(np.quantile(steps[:100], 0.5, method="lower"))
    what = "the index" if times.is_counter else "time"

    def jump(index: int) -> str:
        before, after = values[index : index + 2]
        return f"{times.place(index + 1)}: {what} goes from {before:.12g} to {after:.12g}"

    if steps.min() < 0:
        return (
            f"{jump(int(np.argmax(steps < 0)))}, which is backwards; put the samples in order "
            "of time, with one shot to a file or to a column"
        )
    if steps.min() == 0:
        return (
            f"{jump(int(np.argmin(steps)))}, so it repeats; remove the repeated sample or, if the "
            f"times are only rounded in print, give the step with {flag('dt')}"
        )
    deviation = np.abs(steps - usual)
    index = int(np.argmax(deviation > 0.75 * deviation.max()))
    kind = "a gap" if steps[index] > 1.75 * usual else "an uneven step"
    return (
        f"{jump(index)}, {kind} where the step is {usual:.6g}; keep only a stretch of evenly "
        "spaced samples or, if only the times are wrong, ignore them with "
        f"{flag('time_column', 'none')} and give --dt"
    )
