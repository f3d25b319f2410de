"""Roots for many points at once, and the times at which a witness ξ crosses 1.

A function is asked for the points that still need it, by their rows. Each point takes its own
steps, so its answer does not depend on the others.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]  # rows (n,), x (n,) -> (n,)
# Rows (n,) and increasing times (n, time) -> ξ (n, time, curve). It is NaN where it is not known.
Curves = Callable[[np.ndarray, np.ndarray], np.ndarray]

ROUNDING = 1e-7  # an exact ξ this close to 1 is on neither side of it
_SAMPLES = 32  # the times that one call of the function is asked for
_STRIDE = 4  # each call looks this many times further than the last
_MOST_ZOOMS = 60
_MOST_EDGES = 128
_HALVINGS = 8  # how often to halve the span from the last known sample to the first unknown one
# Parts of a duration. They crowd towards 0, where a short gate may precede a long storage.
_SCAN = np.union1d(np.linspace(0, 1, 129), np.geomspace(1e-4, 1 / 16, 48))


@dataclass(frozen=True)
class Window:
    """The first interval of time in which ξ < 1. Each array is (point, curve).

    Without one, the onset is NaN and the end is 0. The end is infinite if ξ stays below 1 for as
    long as it was followed, and NaN if ξ ceased to be known before it reached 1.
    """

    onset: np.ndarray
    end: np.ndarray
    least: np.ndarray  # the least ξ among the samples
    known: np.ndarray  # where an open window's end is NaN, the last time at which ξ is known


def excess(xi: np.ndarray) -> np.ndarray:
    """ξ − 1 near 1, and bounded far from it, so that a huge ξ does not slow a search."""
    return 2 - 4 / (1 + xi)


def roots(function: Values, ends: np.ndarray, values: np.ndarray, digits: int = 11) -> np.ndarray:
    """A root between each pair of ends (n, 2), whose values (n, 2) differ in sign; or NaN."""
    from scipy.optimize.elementwise import find_root

    def with_known_ends(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        # The ends keep their known values. Computed again, they could round to the other sign.
        found = np.where(x == ends[rows, 0], values[rows, 0], values[rows, 1])
        if (inside := (x != ends[rows, 0]) & (x != ends[rows, 1])).any():
            found[inside] = function(rows[inside], x[inside])
        return found

    if not len(ends):
        return np.empty(0)
    tolerances = {"xrtol": 10.0**-digits, "fatol": 10.0 ** -(digits + 2)}
    result = find_root(with_known_ends, ends.T, args=(np.arange(len(ends)),), tolerances=tolerances)
    return np.where(result.success & np.isfinite(result.f_bracket).all(axis=0), result.x, np.nan)


def window_from_start(xi: Curves, first: np.ndarray, latest: float) -> Window:
    """The window that is open at t = 0, if one is, for times of any scale up to `latest`.

    ξ is sampled evenly up to each point's `first` (point,), and from there every 4.4 %. No time
    beyond both `first` and four times the window's end is asked for.
    """
    everyone, steps = np.arange(len(first)), np.arange(1, _SAMPLES + 1) / _SAMPLES
    times = np.minimum(first, latest)[:, None] * np.append(0, steps)
    values = excess(xi(everyone, times))
    start = values[:, 0].copy()
    opened = start < -ROUNDING

    # If ξ crosses 1 within the first few samples, zoom in on them: they are too coarse.
    for _ in range(_MOST_ZOOMS):
        stop = np.where(opened, _first(~(values <= ROUNDING)), _SAMPLES).min(axis=1)
        if not (rows := np.flatnonzero(stop < _SAMPLES / _STRIDE)).size:
            break
        times[rows] = times[rows, stop[rows], None] * np.append(0, steps)
        values[rows] = excess(xi(rows, times[rows]))

    # If ξ has not crossed 1 yet, go on to later times.
    while True:
        unclosed = (opened & (values <= ROUNDING).all(axis=1)).any(axis=1)
        if not (rows := np.flatnonzero(unclosed & (times[:, -1] < latest))).size:
            break
        # The points that are done repeat their last sample.
        times = np.pad(times, [(0, 0), (0, _SAMPLES)], "edge")
        values = np.pad(values, [(0, 0), (0, _SAMPLES), (0, 0)], "edge")
        last = times[rows, -1:]
        ratio = np.minimum(_STRIDE, (1 + ROUNDING) * latest / last)
        times[rows, -_SAMPLES:] = last * ratio**steps
        values[rows, -_SAMPLES:] = excess(xi(rows, times[rows, -_SAMPLES:]))

    search = _Search.of(xi, times, values)
    begin = np.where(opened.ravel(), 0, search.size)
    known = search.approach_gaps(begin).reshape(opened.shape)
    end, _ = search.rise(begin)
    end = np.where(opened, end.reshape(opened.shape), np.where(np.isnan(start), np.nan, 0))
    least = np.where(opened, np.fmin.reduce(values, axis=1), start)
    return Window(np.where(opened, 0, np.nan), end, _xi(least), known)


def first_window(
    xi: Curves,
    points: int,
    duration: float,
    scan: np.ndarray = _SCAN,
    edges: Mapping[int, np.ndarray] | None = None,
) -> Window:
    """The first window that opens at any time up to `duration`.

    ξ is first sampled at the parts `scan` of the duration, which run from 0 to 1. A point that
    has `edges`, the times at which its pulses begin and end, is sampled at those too.
    """
    times = np.tile(duration * scan, (points, 1))
    if edges:
        own = {point: _with_edges(times[0], x) for point, x in edges.items()}
        # The points that have fewer samples repeat their last one.
        times = np.pad(times, [(0, 0), (0, max(map(len, own.values())) - len(scan))], "edge")
        for point, samples in own.items():
            times[point, : len(samples)] = samples
    values = excess(xi(np.arange(points), times))
    falling = _Search.of(xi, times, values, sign=-1)
    onset, inside = falling.rise(np.zeros(len(falling.times), int))
    rising = _Search(xi, falling.curves, 1, falling.times, -falling.values)
    known = rising.approach_gaps(inside)
    end, _ = rising.rise(inside)
    end = np.select([np.isnan(onset), np.isinf(onset)], [np.nan, 0], end)
    least = np.fmin.reduce(rising.values, axis=1)
    found = np.where(np.isinf(onset), np.nan, onset), end, _xi(least), known
    return Window(*(x.reshape(points, -1) for x in found))


def _with_edges(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The times and the edges among them, in order. Of very many edges, an even choice is taken."""
    edges = edges[(edges > 0) & (edges < times[-1])]
    edges = edges[:: 1 + len(edges) // _MOST_EDGES]
    is_new = np.abs(edges[:, None] - times).min(axis=1) > 1e-12 * times[-1]
    return np.union1d(times, edges[is_new])


def sampled_window(times: np.ndarray, xi: np.ndarray, around: np.ndarray | None) -> np.ndarray:
    """The onset and the end (2, curve) of a window in an ensemble's ξ (time, curve).

    It is the window that holds each curve's time `around`, or else the one that is open at t = 0.
    """
    from scipy.interpolate import CubicSpline, PchipInterpolator
    from scipy.optimize import brentq

    # A gate that acts over time leaves kinks and poles in ξ, about which a spline would ring.
    through = CubicSpline if around is None else PchipInterpolator
    found = np.full((2, xi.shape[1]), np.nan)
    for k, values in enumerate(np.nan_to_num(xi, nan=np.inf).clip(max=1e6).T - 1):
        inside = 0 if around is None else abs(times - around[k]).argmin()
        if values[inside] >= -ROUNDING:
            found[1, k] = np.nan if np.isinf(xi[:, k]).all() else 0
            continue
        curve, outside = through(times, values), np.flatnonzero(values >= 0)
        found[:, k] = 0, np.inf
        for side, firsts in enumerate((outside[outside < inside][-1:], outside[outside > inside])):
            if firsts.size:
                low, high = times[firsts[0] - side :][:2]
                found[side, k] = brentq(curve, low, high, xtol=1e-12 * high)
    return found


@np.errstate(divide="ignore")
def _xi(excesses: np.ndarray) -> np.ndarray:
    return 4 / (2 - excesses) - 1


def _first(mask: np.ndarray) -> np.ndarray:
    """The first index along axis 1 at which the mask holds, or else that axis's length."""
    return np.where(mask.any(axis=1), mask.argmax(axis=1), mask.shape[1])


@dataclass(frozen=True)
class _Search:
    """Samples (row, time) of sign · excess(ξ), with a row for each curve of each point.

    With the sign 1 it looks for a rise of ξ past 1, and with −1 for a fall.
    """

    xi: Curves
    curves: int
    sign: int
    times: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, xi: Curves, times: np.ndarray, values: np.ndarray, sign: int = 1) -> "_Search":
        _, size, curves = values.shape
        flat = sign * values.swapaxes(1, 2).reshape(-1, size)
        return cls(xi, curves, sign, times.repeat(curves, axis=0), flat)

    @property
    def size(self) -> int:
        return self.times.shape[1]

    def at(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        points, curves = np.divmod(rows, self.curves)
        return self.sign * excess(self.xi(points, times[:, None])[np.arange(len(rows)), 0, curves])

    def rise(self, begin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """When each row first rises clearly above 0, from its sample `begin` on.

        It gives the time at which the row passed 0 on its way there, which is infinite if it never
        does, and the index of the first sample above.
        """
        index = np.arange(self.size)
        counted = index >= begin[:, None]
        self._climb_peaks(counted & (index < self._above(counted)[:, None]))
        stop = self._above(counted)
        found = np.full(len(stop), np.inf)

        rows = np.flatnonzero(stop < self.size)
        below = counted & (index < stop[:, None]) & (self.values < -ROUNDING)
        # A row that lay within rounding of 0 until then has no root, so its time is when it leaves.
        crosses = below[rows].any(axis=1)
        low = np.where(crosses, self.size - 1 - _first(below[rows, ::-1]), stop[rows] - 1)
        level = np.where(crosses, 0, ROUNDING)
        found[rows] = np.where(np.isnan(self.values[rows, stop[rows]]), np.nan, 0)

        sought = (found[rows] == 0) & (low >= 0)
        rows, level = rows[sought], level[sought]
        ends = rows[:, None], np.stack([low[sought], stop[rows]], axis=1)
        found[rows] = roots(
            lambda i, times: self.at(rows[i], times) - level[i],
            self.times[ends],
            self.values[ends] - level[:, None],
        )
        return found, stop

    def approach_gaps(self, begin: np.ndarray) -> np.ndarray:
        """Look for a rise between the last known sample and a NaN, and move the NaN's sample to it.

        Otherwise a rise just before the values end would be found or missed by the luck of the
        samples. It gives the last known time of the rows with no such rise, and NaN for others.
        """
        stop = self._above(np.arange(self.size) >= begin[:, None])
        rows = np.flatnonzero((begin < stop) & (stop < self.size))
        rows = rows[np.isnan(self.values[rows, stop[rows]])]
        known = np.full(len(stop), np.nan)
        known[rows], unknown = self.times[rows, stop[rows] - 1], self.times[rows, stop[rows]]
        for _ in range(_HALVINGS):
            if not rows.size:
                break
            middle = (known[rows] + unknown) / 2
            values = self.at(rows, middle)
            risen = values > ROUNDING
            place = rows[risen], stop[rows[risen]]
            self.times[place], self.values[place] = middle[risen], values[risen]
            known[rows] = np.select([risen, np.isnan(values)], [np.nan, known[rows]], middle)
            rows, unknown = rows[~risen], np.where(np.isnan(values), middle, unknown)[~risen]
        return known

    def _above(self, counted: np.ndarray) -> np.ndarray:
        # A NaN counts as above, since the row may have crossed 0 there.
        return _first(counted & ~(self.values <= ROUNDING))

    def _climb_peaks(self, wanted: np.ndarray) -> None:
        """Find peaks that pass 0 between the samples, and move the nearest sample to their top."""
        before, peak, after = self.values[:, :-2], self.values[:, 1:-1], self.values[:, 2:]
        # A smooth peak rises above its best sample by less than that sample exceeds a neighbour.
        rise = peak - np.minimum(before, after)
        likely = (before < peak) & (peak >= after) & (rise > ROUNDING) & (peak + rise >= 0)
        rows, left = np.nonzero(likely & wanted[:, 1:-1] & (np.diff(self.times)[:, 1:] > 0))
        if rows.size:
            from scipy.optimize.elementwise import find_minimum

            bracket = [self.times[rows, left + i] for i in range(3)]
            top = find_minimum(lambda times, i: -self.at(i, times), bracket, args=(rows,))
            high = -top.f_x > ROUNDING
            place = rows[high], left[high] + 1
            self.times[place], self.values[place] = top.x[high], -top.f_x[high]
