"""Integrate coefficients that change within a bin.

A measured record fixes its bins, and a coefficient may do anything inside one: jump, oscillate, or
hold a whole pulse. So each bin is cut into *cells*, first where a pulse or a waveform has an edge,
and then into quarters, until every coefficient is smooth on the scale of its cell. How a bin is cut
depends on that bin alone, so the live filter and `filter_record` cut a record alike.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from cmm.model.signal import PULSE_TIME, TIME, Limits, Real, Signal, Signals

# A cell is sampled at seven Gauss–Legendre nodes, given as fractions of the cell. `_FIT` turns the
# samples into the coefficients of the Legendre polynomials that pass through them.
_ROOTS = legendre.leggauss(7)[0]
_NODES = (_ROOTS + 1) / 2
_FIT = np.linalg.inv(legendre.legvander(_ROOTS, 6))

# The two highest Legendre terms of a cell may hold this share of the integral over its bin. The
# quadrature is exact to twice that degree, so its error is far smaller unless there is a kink.
_TOLERANCE = 1e-7
_NEGLIGIBLE_AREA = 1e-15  # a phase or a decay that is this small needs no digits of its own
_FAINT = 1e-30  # a function such as exp is in the far tail of a pulse when it is this small
_LAW_TOLERANCE = 1e-5  # see `_too_fast`; the law of a bin is then good to about 1e-7

# Cutting stops at these limits, which only a singularity or thousands of cycles in a bin reach.
_NARROWEST = 1e-12  # as a share of the time at the end of the bin
_MOST_CUTS = 512  # in one bin

_CELLS_AT_ONCE = 4096  # or twice the number of bins, if that is more; this bounds the memory

Speed = Callable[[np.ndarray], np.ndarray]
"""From the coefficients' values (cell, coefficient) to the fastest rate in each cell (cell,)."""


class Cells(NamedTuple):
    """The cells of some consecutive bins, in the order of time.

    Within a cell, a coefficient is mean + slope·x, where x runs from −1 to 1, plus terms that are
    orthogonal to those two.
    """

    bin: np.ndarray  # (cell,): the number of the bin that holds each
    start: np.ndarray  # (cell,): as a fraction of the bin
    width: np.ndarray  # (cell,): as a fraction of the bin
    mean: np.ndarray  # (cell, coefficient)
    slope: np.ndarray  # (cell, coefficient)

    @property
    def firsts(self) -> np.ndarray:
        """The place of each bin's first cell."""
        return np.flatnonzero(np.diff(self.bin, prepend=-1))


def kick_shares(
    signals: Signals, starts: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's mean over each bin, divided between the bin's two ends.

    With s running from 0 to 1 through the bin, the shares are ∫(1 − s) f ds and ∫ s f ds, both
    shaped (bin, coefficient). So a pulse keeps its area, and its mean time.
    """
    if signals.constant:
        half = signals(starts) / 2
        return half, half
    first, second = [], []
    for cells in cut_into_cells(signals, starts, widths):
        start, width = cells.start[:, None], cells.width[:, None]
        late = width * ((start + width / 2) * cells.mean + width / 6 * cells.slope)
        first.append(np.add.reduceat(width * cells.mean - late, cells.firsts))
        second.append(np.add.reduceat(late, cells.firsts))
    return np.concatenate(first), np.concatenate(second)


def bin_means(signals: Signals, starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each coefficient's mean over each bin. One that is out of its range raises an InputError."""
    return np.add(*kick_shares(signals, starts, widths))


def cut_into_cells(
    signals: Signals, starts: np.ndarray, widths: np.ndarray, speed: Speed | None = None
) -> Iterator[Cells]:
    """The cells of these consecutive bins, in batches of whole bins.

    Give `speed` if the coefficients drive a differential equation, and are not simply added up.
    Cells are then also cut wherever that equation's solution needs it.
    """
    most = max(_CELLS_AT_ONCE, 2 * len(starts))
    waiting = [np.arange(len(starts))]
    while waiting:
        bins = waiting.pop()
        limit = most if len(bins) > 1 else np.inf
        if cells := _resolved(signals, starts[bins], widths[bins], speed, limit):
            yield cells._replace(bin=cells.bin + bins[0])
        else:
            waiting += reversed(np.array_split(bins, min(len(bins), 8)))


def _cut_at_edges(
    edges: np.ndarray, starts: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bin, the start and the width of each cell, when bins are cut at these times alone."""
    if not len(edges):
        return np.arange(len(starts)), np.zeros(len(starts)), np.ones(len(starts))
    edges = edges[slice(*edges.searchsorted([starts[0], starts[-1] + widths[-1]]))]
    owner = starts.searchsorted(edges, side="right") - 1
    fraction = (edges - starts[owner]) / widths[owner]
    inside = (fraction > 0) & (fraction < 1)
    bins = np.concatenate([np.arange(len(starts)), owner[inside]])
    start = np.concatenate([np.zeros(len(starts)), fraction[inside]])
    order = np.argsort(bins, kind="stable")
    bins, start = bins[order], start[order]
    stop = np.append(start[1:], 0.0)
    return bins, start, np.where(stop > 0, stop, 1.0) - start


def _resolved(
    signals: Signals, starts: np.ndarray, widths: np.ndarray, speed: Speed | None, most: float
) -> Cells | None:
    """The cells of these bins, or None if there would be more than `most` of them."""
    bins, start, width = _cut_at_edges(signals.edges, starts, widths)
    if len(bins) > most:
        return None
    if not signals.smooth:  # the coefficients are constant between the edges
        values = signals(starts[bins] + (start + width / 2) * widths[bins])
        return Cells(bins, start, width, values, np.zeros_like(values))

    if any(isinstance(signal.operation, Limits) for signal in signals.order):
        # A rate may leave its range only briefly, at a waveform's corner or at the end of a run.
        ends = start + np.array([[1e-9], [1 - 1e-9]]) * width
        signals(starts[bins] + ends * widths[bins], starts[bins] + ends.mean(axis=0) * widths[bins])

    finished: list[Cells] = []
    count, cuts = len(bins), np.zeros(len(starts), int)
    settled = np.zeros((len(starts), len(signals.coefficients)))  # Σ|f| over the finished cells
    while len(bins):
        begin, length = starts[bins] + start * widths[bins], width * widths[bins]
        times = begin + _NODES[:, None] * length
        values = signals(times, begin + length / 2)
        terms = np.tensordot(_FIT, values, 1)

        sizes = np.abs(values).max(axis=0) * width[:, None]
        totals = settled.copy()
        np.add.at(totals, bins, sizes)
        scale = totals[bins] + _NEGLIGIBLE_AREA / _TOLERANCE / widths[bins, None]
        cut = (np.abs(terms[-2:]).sum(axis=0) * width[:, None] > _TOLERANCE * scale).any(axis=1)
        cut |= _hides_a_feature(signals, begin, length, times)
        if speed:
            sizes_in_bin = np.maximum(scale, np.abs(values).max(axis=0))
            change = (np.abs(terms[1:]).sum(axis=0) / sizes_in_bin).max(axis=1)
            cut |= _too_fast(speed(terms[0]) * length, change)
        cut &= length > _NARROWEST * (starts + widths)[bins]
        cuts += np.bincount(bins[cut], minlength=len(starts))
        cut &= cuts[bins] <= _MOST_CUTS
        if (count := count + 3 * cut.sum()) > most:
            return None

        finished.append(Cells(*(x[~cut] for x in (bins, start, width, terms[0], terms[1]))))
        np.add.at(settled, bins[~cut], sizes[~cut])
        bins, start, width = (x[cut].repeat(4) for x in (bins, start, width / 4))
        start += np.arange(len(start)) % 4 * width
    cells = Cells(*map(np.concatenate, zip(*finished, strict=True)))
    order = np.lexsort((cells.start, cells.bin))
    return Cells(*(x[order] for x in cells))


def _too_fast(decays: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Whether a cell's mean and slope are too little to solve a linear equation across it.

    `decays` is the fastest rate times the cell's length, and `change` is the coefficients'
    relative change. Magnus's fourth-order rule leaves out terms of about 1/100 of the size here.
    """
    return decays * change * (decays + change**2) > _LAW_TOLERANCE


def _hides_a_feature(
    signals: Signals, begin: np.ndarray, length: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """Whether something may happen between a cell's samples, which are at `times` (node, cell).

    No set of samples can rule out a narrow pulse, but the formula can. Interval arithmetic gives
    bounds on each part of it over the whole cell. If the bounds of a function such as exp or tanh
    lie much further apart than its samples do, the samples may have missed a peak. Each such
    function must also be smooth by itself, since two steps that are close together make a pulse.
    """
    hidden = np.zeros(len(begin), bool)
    if not any(_can_hide(signal.operation) for signal in signals.order):
        return hidden
    samples: dict[Signal, Real] = {TIME: times, PULSE_TIME: begin + length / 2}
    bounds: dict[Signal, tuple[np.ndarray, np.ndarray]] = {TIME: (begin, begin + length)}
    with np.errstate(all="ignore"):
        for signal in signals.order:
            if not (operation := signal.operation):
                continue
            operands = [samples[x] if isinstance(x, Signal) else x for x in signal.operands]
            samples[signal] = operation(*operands)
            ranges = [bounds.get(x) if isinstance(x, Signal) else None for x in signal.operands]
            if not any(ranges):  # it is constant within the cell
                continue
            trials = (
                _turning_points(operation, *ends) if ends else [value]
                for ends, value in zip(ranges, operands, strict=True)
            )
            extremes = [np.asarray(operation(*trial)) for trial in product(*trials)]
            low, high = bounds[signal] = reduce(np.fmin, extremes), reduce(np.fmax, extremes)
            if _can_hide(operation):
                size = np.maximum(high, -low)
                peak = high - low >= 2 * np.ptp(samples[signal], axis=0) + 0.05 * size
                rough = np.abs(_FIT[-2:] @ samples[signal]).sum(axis=0) > 1e-3 * size
                hidden |= (peak | rough) & (size > _FAINT)
    return hidden


def _can_hide(operation: object) -> bool:
    """Whether an operation can make a narrow feature out of operands that have none."""
    return isinstance(operation, np.ufunc) and operation not in (np.add, np.multiply, np.sqrt)


def _turning_points(operation: object, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    """The values of an operand, from `low` to `high`, at which an operation can be extreme."""
    if operation in (np.add, np.multiply):
        return [low, high]
    if operation in (np.sin, np.cos, np.tan):
        first = np.ceil(low / (np.pi / 2))
        return [low, high, *(np.minimum((first + k) * np.pi / 2, high) for k in range(4))]
    return [low, high, np.clip(0.0, low, high)]  # powers, abs and cosh turn at 0
