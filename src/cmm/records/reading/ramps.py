"""Recognise times and indices by how they advance, where their names do not give them away."""

import numpy as np

from cmm.records.names import TIME_UNITS, is_frequency
from cmm.records.reading.trace import Floats, Samples, Stored, Times

GAP = 1.75  # A step longer than this many usual ones has lost samples.


def is_ramp(values: Samples) -> bool:
    """Whether values advance as a clock does, apart from a few faults. Noise never does."""
    steps = np.diff(values[:1000].real)
    if values.dtype.kind == "c" and np.diff(values[:1000].imag).any():
        return False
    # Most values that are tested are noise, which goes up and down. This settles them quickly.
    if 5 * min(np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)) > len(steps):
        return False
    if not len(steps := steps[np.isfinite(steps)]):
        return False
    rising = steps.min() >= 0 and np.count_nonzero(steps) >= min(len(steps), 10)
    return bool(rising or _is_steady(steps))


def _is_steady(steps: Floats) -> bool:
    usual = np.median(steps)
    return bool(usual != 0 and np.mean(np.abs(steps - usual) < 0.5 * abs(usual)) >= 0.8)


def counts_up(values: Samples) -> bool:
    """Whether values are whole numbers that go up by one, apart from a few faults."""
    head = values[:1000][np.isfinite(values[:1000])]
    whole = len(head) > 1 and np.array_equal(head, np.rint(head))
    return bool(whole and np.mean(np.diff(head) == 1) > 0.6)


def begins_with_clock(series: Samples) -> bool:
    """Whether the first row of `series` is a clock, and the other rows are not all ramps too."""
    if not is_ramp(series[0]):
        return False
    steps = np.diff(series[0, :8])
    # A few samples of noise can rise by chance, but not evenly.
    enough = len(steps) == 7 or (len(steps) > 1 and np.allclose(steps, steps[0], 1e-3, 0))
    return enough and not all(map(is_ramp, series[1:]))


def clock_of_unknown_name(array: Stored, values: Floats, trusted: bool = True) -> Times | None:
    """The times in an array that only its steady rise marks as a clock; None for other arrays.

    With a unit of time, its values are times, if it is `trusted` to run along the bins. Otherwise
    they may be ticks of any length, or no times at all. They then give no step, but still number
    the samples and so show any gap.
    """
    steps = np.diff(values)
    steps = steps[np.isfinite(steps)]
    if len(steps) < 7 or steps.min() <= 0 or not _is_steady(steps):
        return None
    if trusted and (array.unit in TIME_UNITS or is_frequency(array.name, array.unit)):
        return times_in(array, values)
    advance = np.diff(values) / np.median(steps)
    numbers = np.append(0, np.where(advance <= GAP, 1, np.rint(advance)).cumsum())
    return Times(numbers, None, array.place, array.describe, True, array.path)


def times_in(array: Stored, values: Floats, is_counter: bool = False) -> Times:
    """An array's values as times. Frequencies get the unit Hz, by which a spectrum is refused."""
    unit = "Hz" if is_frequency(array.name, array.unit) else array.unit
    return Times(values, unit, array.place, array.describe, is_counter)
