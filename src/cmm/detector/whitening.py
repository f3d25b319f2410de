"""Undo a detector's response, so that no sample depends on a later one.

Time is in samples, and shot noise gets the variance 1.

AC coupling subtracts the voltage on its capacitor, the baseline, from the current. The running sum
of the output gives the baseline's changes exactly, but not its value at the trigger. That value is
estimated from its known variance and from the lead: the samples before the trigger, which hold only
shot noise of mean 0.

After a short lead, the error of that estimate would outweigh the signal that is regained. The AC
coupling is then not removed, but replaced by one with a lower corner.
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

# The most that an unknown baseline may add, with no warning, to the variance of a sum over one
# shot. It is relative to the shot noise.
TOLERATED = 0.12
_AIMED_AT = 0.1  # The lead that a warning asks for adds this much, which leaves a margin.
_LONGEST_LEAD = 200  # in lengths of a shot; a longer lead gains nothing


class _Errors(NamedTuple):
    """What three errors add to the variance of a sum over a shot, relative to its shot noise."""

    start: float  # from the baseline's value at the trigger
    wander: float  # from noise that is added after the AC coupling
    offset: float  # from the error of the vacuum's mean


@dataclass(frozen=True)
class Whitener:
    """Whitens shots of `samples` samples, each of which follows a lead of `lead` samples.

    `vacuum` is the shape (trajectory, sample) of the trace in which the response was measured.
    """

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
        # The first samples have fewer predecessors than the filter has taps. Each is whitened with
        # those that it has, by the Cholesky factor of their covariance.
        first = min(order, values.shape[1])
        covariance = np.fft.irfft(response.smooth(np.linspace(0, 0.5, (1 << 15) + 1)))[:first]
        root = cholesky(toeplitz(covariance) + 1e-13 * covariance[0] * np.eye(first), lower=True)
        flat[:, :first] = solve_triangular(root, values[:, :first].T, lower=True).T
        return flat

    def restored(self, flat: Floats) -> Floats:
        """The shots with all of the AC coupling undone, given `flattened` rows with their lead."""
        if not len(self.response.poles):
            return flat[:, self.lead :]
        window = self._window
        summed = self._summed(flat[:, self.lead - window :])
        before, during, covariance = self._regression(window)
        return summed[:, window:] - summed[:, :window] @ before @ covariance @ during.T

    def coupled(self, values: Floats, part: float) -> Floats:
        """The rows after an AC coupling whose corner is this part of the detector's."""
        if not part:
            return values
        for rate in part * (1 - self.response.poles):
            values = lfilter([1, -1], [1, rate - 1], values)
        # The baseline that it subtracts adds to the variance.
        return values.real / math.sqrt(1 + part * np.sum(self._shapes(1) ** 2))

    @cached_property
    def errors(self) -> _Errors:
        """The errors of the shots that `restored` gives."""
        if not len(self.response.poles):
            return _Errors(0.0, 0.0, 0.0)
        return self._errors(self._window, self._sure_floor)

    @cached_property
    def remaining(self) -> float:
        """The part of the corner frequency to leave in place: 0 if all can be undone, 1 if none.

        Whitening must never do worse than the detector alone. Say that a sum over a shot keeps the
        part a of its signal, and has noise of variance s. For a weak signal, an estimate that is
        linear in the sum has a mean square error of s − 2a, up to a factor and a constant. For a
        quadratic one it is s² − 2a². Of the corners that raise neither, the one that is best for a
        signal as large as the shot noise is chosen.
        """
        if not len(self.response.poles):
            return 0.0
        even = np.full(self.samples, 1 / self.samples)

        def merits(part: float, window: int) -> tuple[float, float, float]:
            weights = self.coupled(even, part)[::-1]
            kept = weights.sum()
            errors = self._errors(window, self.response.floor, weights)
            noise = self.samples * weights @ weights + sum(errors)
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
        """Curves (curve, sample), whose sum with standard normal weights is the error of a shot."""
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
        """The rows with the baseline's changes added back, as if the baseline had begun at 0."""
        alpha, beta = self._feedback
        once = flat.cumsum(-1) - flat
        return flat + alpha * once + (beta * (once.cumsum(-1) - once) if beta else 0.0)

    def _shapes(self, samples: int) -> Floats:
        """Curves (sample, order) for the error of `_summed`, which is their weighted sum.

        The error comes from the baseline at the start of a row. The weights are standard normal.
        """
        alpha, beta = self._feedback
        if not beta:
            return np.full((samples, 1), math.sqrt(alpha / (2 - alpha)))
        slope = beta * np.arange(samples) + alpha
        return np.column_stack([slope, np.full(samples, math.sqrt(beta))]) / math.sqrt(2 * alpha)

    def _regression(self, window: int) -> tuple[Floats, Floats, Floats]:
        """The curves of `_shapes` over the last `window` samples of a lead, and over the shot.

        The third result is the covariance of the curves' weights, once that lead has been seen.
        """
        before, during = np.split(self._shapes(window + self.samples), [window])
        information = np.eye(before.shape[1]) + before.T @ before
        return before, during, np.asarray(np.linalg.inv(information), float)

    def _errors(self, window: int, floor: float, weights: Floats | None = None) -> _Errors:
        """The errors of a shot's mean, if `window` samples of the lead are used.

        With `weights`, they are those of that weighted mean. `floor` is the noise that is added
        after the AC coupling.
        """
        before, during, covariance = self._regression(window)
        weights = np.full(self.samples, 1 / self.samples) if weights is None else weights
        mean = weights @ during
        # The mean is linear in the samples. These are its weights on the samples after `_summed`,
        # including the lead's, and then on the samples as they were measured.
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
        """How many samples of the lead to use.

        Noise that is added after the AC coupling builds up in the running sum, so the longest lead
        is not always the best.
        """
        longest = min(self.lead, _LONGEST_LEAD * self.samples)
        windows = dict.fromkeys(int(longest * 0.7**k) for k in range(20))
        return min(windows, key=lambda window: sum(self._errors(window, self.response.floor)))

    @cached_property
    def _leak(self) -> float:
        """The power that leaks to zero frequency in a vacuum shot's periodogram."""
        return float(coupling(self.response.poles, np.zeros(1), self.vacuum[1])[0])

    @cached_property
    def _sure_floor(self) -> float:
        """The floor, less the part that a chance excess of that leak could explain."""
        return max(self.response.floor - 4 * math.sqrt(2 / self.vacuum[0]) * self._leak, 0.0)

    @cached_property
    def _mean_error(self) -> float:
        """The standard error of the vacuum trace's mean."""
        return math.sqrt((self._leak + self.response.floor) / math.prod(self.vacuum))
