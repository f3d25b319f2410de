"""Undo a detector's response, causally. Time is in samples, and shot noise gets the variance 1.

AC coupling subtracts its capacitor's voltage, the baseline, from the current. Summing the output
gives the baseline's changes exactly, but not where it began. That is estimated from the lead, the
samples before the trigger, which hold shot noise of mean 0, and from its known variance.

If the lead tells too little, the error would outweigh the signal that is regained. The corner is
then only lowered, as far as is safe.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.signal import lfilter

from cmm.detector.response import Response, coupling, filtered
from cmm.detector.spectrum import Floats

# What an unknown baseline may add to the variance of a sum over one shot, whose shot noise has 1.
TOLERATED = 0.12
_AIMED_AT = 0.1  # by the lead that a message asks for
_LONGEST_LEAD = 200  # shots; nothing is left to gain beyond it


class _Errors(NamedTuple):
    """What is added to the variance of a sum over a shot, by each cause."""

    start: float  # of the baseline
    wander: float  # from noise after the coupling
    offset: float


@dataclass(frozen=True)
class Whitener:
    """For shots of `samples`, with `lead` before them, given a vacuum of the shape `vacuum`."""

    response: Response
    vacuum: tuple[int, int]
    lead: int
    samples: int

    def flattened(self, values: Floats) -> Floats:
        """Rows (trajectory, sample) with all but the AC coupling undone."""
        response, order = self.response, len(self.response.taps) - 1
        values = values / math.sqrt(response.scale * (1 + response.floor))
        if not order:
            return values
        flat = filtered(values, response.taps)
        # The first samples have too short a past for that. Each is predicted from the past it has.
        first = min(order, values.shape[1])
        covariance = np.fft.irfft(response.smooth(np.linspace(0, 0.5, (1 << 15) + 1)))[:first]
        root = cholesky(toeplitz(covariance) + 1e-13 * covariance[0] * np.eye(first), lower=True)
        flat[:, :first] = solve_triangular(root, values[:, :first].T, lower=True).T
        return flat

    def restored(self, flat: Floats) -> Floats:
        """The shots in flattened rows, with the baseline that their lead tells, and all signal."""
        if not len(self.response.poles):
            return flat[:, self.lead :]
        window = self._window
        summed = self._summed(flat[:, self.lead - window :])
        before, during, covariance = self._regression(window)
        return summed[:, window:] - summed[:, :window] @ before @ covariance @ during.T

    def coupled(self, values: Floats, part: float) -> Floats:
        """Rows through an AC coupling whose corner is this part of the detector's."""
        if not part:
            return values
        for rate in part * (1 - self.response.poles):
            values = lfilter([1, -1], [1, rate - 1], values)
        # The baseline that it subtracts adds to the variance.
        return values.real / math.sqrt(1 + part * np.sum(self._shapes(1) ** 2))

    @cached_property
    def errors(self) -> _Errors:
        """Of `restored`."""
        if not len(self.response.poles):
            return _Errors(0.0, 0.0, 0.0)
        return self._errors(self._window, self._sure_floor)

    @cached_property
    def remaining(self) -> float:
        """The part of the corner to leave in place, so as never to do worse than the detector.

        A sum over a shot keeps the part a of its signal, and has noise of variance s. However weak
        the signal, an estimate that is linear in the sum then errs by s − 2a and a constant, and
        one that is quadratic by s² − 2a² and a constant. Neither may grow.
        """
        if not len(self.response.poles):
            return 0.0
        even = np.full(self.samples, 1 / self.samples)

        def merits(part: float, window: int) -> tuple[float, float, float]:
            weights = self.coupled(even, part)[::-1]
            kept = weights.sum()
            noise = self.samples * weights @ weights + sum(
                self._errors(window, self.response.floor, weights)
            )
            return noise - 2 * kept, noise**2 - 2 * kept**2, (1 - kept) ** 2

        linear, quadratic, _ = merits(1.0, 0)
        costs = {1.0: math.inf}
        for part in (0.0, *(0.8 ** np.arange(40)).tolist()):
            own_linear, own_quadratic, lost = merits(part, self._window)
            if own_linear <= linear and own_quadratic <= quadratic:
                if not part and sum(self.errors) <= TOLERATED:
                    return 0.0
                costs[part] = own_linear + lost  # for a signal as large as the shot noise
        return min(costs, key=costs.__getitem__)

    def lead_needed(self) -> int | None:
        """The shortest lead that is enough, to within 5 %, or None if none is."""
        lead = float(self.samples)
        while lead < _LONGEST_LEAD * self.samples:
            errors = self._errors(round(lead), self._sure_floor)
            if errors.start <= _AIMED_AT and sum(errors) <= TOLERATED:
                return round(lead)
            if errors.wander + errors.offset > TOLERATED:
                break
            lead *= 1.05
        return None

    def baseline(self) -> Floats:
        """(shape, sample): the error of `restored` is their sum, with standard normal weights."""
        if not len(self.response.poles):
            return np.empty((0, self.samples))
        _, during, covariance = self._regression(self._window)
        shapes = (during @ np.linalg.cholesky(covariance)).T
        level = np.full(self.samples, math.sqrt(self.errors.wander / self.samples))
        return np.hypot(shapes, level) if len(shapes) == 1 else np.vstack([shapes, level])

    def offset_error(self) -> Floats:
        """What the error of the vacuum's mean does to `restored`, at each sample."""
        return self.restored(np.full((1, self.lead + self.samples), self._mean_error))[0]

    @cached_property
    def _feedback(self) -> tuple[float, float]:
        """(α, β): the input is the output, plus α times its sum, plus β times its sum's sum."""
        rates = 1 - self.response.poles
        return rates.sum().real, rates.prod().real if len(rates) == 2 else 0.0

    def _summed(self, flat: Floats) -> Floats:
        alpha, beta = self._feedback
        once = flat.cumsum(-1) - flat
        return flat + alpha * once + (beta * (once.cumsum(-1) - once) if beta else 0.0)

    def _shapes(self, samples: int) -> Floats:
        """(sample, order): what `_summed` misses is their sum, with standard normal weights."""
        alpha, beta = self._feedback
        if not beta:
            return np.full((samples, 1), math.sqrt(alpha / (2 - alpha)))
        slope = beta * np.arange(samples) + alpha
        return np.column_stack([slope, np.full(samples, math.sqrt(beta))]) / math.sqrt(2 * alpha)

    def _regression(self, window: int) -> tuple[Floats, Floats, Floats]:
        """The shapes over a lead and over its shot, and their weights' covariance after it."""
        before, during = np.split(self._shapes(window + self.samples), [window])
        information = np.eye(before.shape[1]) + before.T @ before
        return before, during, np.asarray(np.linalg.inv(information), float)

    def _errors(self, window: int, floor: float, weights: Floats | None = None) -> _Errors:
        """In a shot's mean, or its mean with these weights, if so much of the lead is used."""
        before, during, covariance = self._regression(window)
        weights = np.full(self.samples, 1 / self.samples) if weights is None else weights
        mean = weights @ during
        # The weight of each summed sample, the lead's too, and then that of each measured one.
        summed = np.append(-before @ (covariance @ mean), weights)
        measured = self._summed(summed[::-1])
        amplified = float(measured @ measured - summed @ summed)
        return _Errors(
            self.samples * float(mean @ covariance @ mean),
            self.samples * floor / (1 + floor) * max(amplified, 0.0),
            self.samples * float(self._mean_error * measured.sum()) ** 2,
        )

    @cached_property
    def _window(self) -> int:
        """How much of the lead to use: noise after the coupling makes its far end misleading."""
        longest = min(self.lead, _LONGEST_LEAD * self.samples)
        windows = dict.fromkeys(int(longest * 0.7**k) for k in range(20))
        return min(windows, key=lambda window: sum(self._errors(window, self.response.floor)))

    @cached_property
    def _leak(self) -> float:
        """The power that the ends of a vacuum shot leave at zero frequency."""
        return float(coupling(self.response.poles, np.zeros(1), self.vacuum[1])[0])

    @cached_property
    def _sure_floor(self) -> float:
        """The floor, less what the chance size of that leak could explain."""
        return max(self.response.floor - 4 * math.sqrt(2 / self.vacuum[0]) * self._leak, 0.0)

    @cached_property
    def _mean_error(self) -> float:
        return math.sqrt((self._leak + self.response.floor) / math.prod(self.vacuum))
