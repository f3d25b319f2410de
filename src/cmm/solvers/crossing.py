"""The first time at which a function reaches a level, such as a witness reaching ξ = 1."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from cmm.errors import NumericalError

EARLIEST, LATEST = 1e-6, 1e4  # where the scan starts and gives up, in units of the scale
SAMPLES = 32  # times per call
STRIDE = 4.0  # each call looks this many times further than the last
SHORTEST = 1e-100  # in units of the scale; a crossing before this is a jump at t = 0


def first_crossing(
    function: Callable[[np.ndarray], np.ndarray],
    scale: float,
    level: float = 1.0,
    start: float | None = None,
) -> float:
    """The least t ≥ 0 with function(t) ≥ level, as a root; 0 if the function starts there.

    `function` is continuous, and maps increasing times (n,) to values (n,). It is sampled evenly
    on [0, start] and then every 4.4 %, up to 10⁴·scale. Peaks between samples are climbed, so only
    an excursion too narrow to show in the samples can be missed. No time beyond both `start` and
    four times the crossing is asked for. `start` is 10⁻⁶·scale unless given; a later one saves
    calls, where the function is known to be smooth and computable that far.
    """

    def excess(times: np.ndarray) -> np.ndarray:
        return np.asarray(function(times), dtype=float) - level

    def excess_at(time: float) -> float:
        return float(_finite(excess(np.array([time])), time)[0])

    times = np.linspace(0.0, EARLIEST * scale if start is None else start, SAMPLES + 1)
    values = excess(times)
    if values[0] >= 0:
        return 0.0
    # Even samples are too coarse for a crossing among the first few of them.
    while (stop := _first_not_below(values)) < SAMPLES / STRIDE:
        if stop == 0 or times[stop] < SHORTEST * scale:
            raise NumericalError("no crossing can be found: the function is not continuous at 0")
        times = np.linspace(0.0, times[stop], SAMPLES + 1)
        values = excess(times)

    while (bracket := _bracket(excess_at, times, values)) is None:
        if times[-1] >= LATEST * scale:
            raise NumericalError(f"there is no crossing of {level:g} up to t = {times[-1]:.3g}")
        later = times[-1] * STRIDE ** (np.arange(1, SAMPLES + 1) / SAMPLES)
        # Two samples are kept, so that a peak at the seam has both its neighbours.
        times, values = np.append(times[-2:], later), np.append(values[-2:], excess(later))

    # A second look at an end could round to the other sign, so the sampled values are reused.
    low, high = bracket
    return brentq(
        lambda time: bracket[time] if time in bracket else excess_at(time),
        low,
        high,
        xtol=1e-13 * high,
    )


def _first_not_below(values: np.ndarray) -> int:
    """The index of the first value that is not negative (NaN included), or else their number."""
    return int(np.argmin(np.append(values < 0, False)))


def _finite(values: np.ndarray, time: float) -> np.ndarray:
    if not np.isfinite(values).all():
        raise NumericalError(f"no crossing can be found: the function is not finite by {time:.3g}")
    return values


def _bracket(
    excess_at: Callable[[float], float], times: np.ndarray, values: np.ndarray
) -> dict[float, float] | None:
    """Two times, with their values, between which the excess first reaches 0, if it does."""
    stop = _first_not_below(values)
    for i in range(1, stop - 1):
        before, peak, after = values[i - 1 : i + 2]
        # A smooth peak rises above its best sample by less than that sample exceeds a neighbour.
        if before < peak >= after and 2 * peak >= min(before, after):
            top = minimize_scalar(
                lambda time: -excess_at(time),
                bounds=(times[i - 1], times[i + 1]),
                method="bounded",
                options={"xatol": 1e-9 * times[i]},
            )
            if top.fun <= 0:
                return {times[i - 1]: before, top.x: -top.fun}
    if stop == len(values):
        return None
    ends = slice(stop - 1, stop + 1)
    return dict(zip(times[ends], _finite(values[ends], times[stop]), strict=True))
