"""A detector's response, as the spectrum of shot noise shows it.

With time in samples, the spectrum is taken to be

    scale · (|H|² + floor)/|A|²,    H = Π (1 − z⁻¹)/(1 − pole · z⁻¹),    A = 1 + Σ aₖ z⁻ᵏ.

H is the AC coupling, of order 0, 1 or 2, and `floor` is noise that is added after it. 1/A is
all the rest, such as a finite bandwidth. Here z = exp(2πif) at the frequency f. H and A are
fitted by Whittle's likelihood, in which the powers at different frequencies are independent and
exponentially distributed. Each order is raised only if that clearly improves the fit.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, solve_toeplitz
from scipy.optimize import minimize

from cmm.detector.spectrum import Floats, Spectrum, fast_length, periodogram

Poles = NDArray[np.complex128]

_ORDERS = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # of A
_LONG_TRACE = 200  # A trace is long if it lasts this many time constants of the AC coupling.
_EVIDENCE = 10.0  # the log-likelihood that each order of H must gain
_FASTEST = 0.7  # radians per sample; above this, A describes a high-pass as well as H does
_HIGHEST_FLOOR = 0.25  # If more power is left at zero frequency, the dip is not AC coupling.
_DEPTH = 1e-12  # Below this part of the peak power, a spectrum shows only rounding errors.


@dataclass(frozen=True)
class Response:
    """The parameters of the formula above.

    `poles` are those of H, and `taps` are A's coefficients. `corner_error` is the relative error of
    H's frequencies.
    """

    scale: float
    poles: Poles
    floor: float
    taps: Floats
    corner_error: float = 0.0

    @property
    def gain(self) -> float:
        """The standard deviation of the output for an input of variance 1, in the pass band."""
        height = np.abs((1 + self.poles) / 2).prod()
        return math.sqrt(self.scale * (1 + self.floor)) / float(height * self.taps.sum())

    @property
    def corner(self) -> float:
        """The frequency below which the AC coupling takes half of the power; 0 if there is none."""
        frequency = np.geomspace(1e-12, 0.5, 20_000)
        passed = coupling(self.poles, frequency, np.inf)
        return float(frequency[np.argmax(passed > passed[-1] / 2)]) if len(self.poles) else 0.0

    @property
    def bandwidth(self) -> float:
        """The frequency above which A takes half of the power; infinite if it never does."""
        frequency = np.geomspace(1e-6, 0.5, 4000)
        lost = np.flatnonzero(self.smooth(frequency) < self.smooth(np.zeros(1)) / 2)
        return float(frequency[lost[0]]) if len(lost) else math.inf

    def expected(self, spectrum: Spectrum) -> Floats:
        """The power that this response predicts at each of a spectrum's frequencies."""
        dip = coupling(self.poles, spectrum.frequency, spectrum.length) + self.floor
        return self.scale * dip * self.smooth(spectrum.frequency)

    def smooth(self, frequency: Floats) -> Floats:
        """1/|A|², the part of the response that is not AC coupling."""
        return np.abs(np.polyval(self.taps[::-1], np.exp(-2j * np.pi * frequency))) ** -2


def coupling(poles: Poles, frequency: Floats, length: Floats | float) -> Floats:
    """The mean of |H|² in a periodogram of `length` samples.

    A finite trace is cut off at its ends, and that leaks some power into the dip at low
    frequencies. With an infinite length, this is |H|² itself.
    """
    turn = np.exp(-2j * np.pi * frequency)
    power, leak = np.ones(len(frequency)), np.zeros(len(frequency))
    for i, pole in enumerate(poles):
        power *= np.abs((1 - turn) / (1 - pole * turn)) ** 2
        if np.isfinite(length).all():
            # At a lag n > 0, this pole adds weight · poleⁿ to the autocovariance.
            weight = (2 - pole - 1 / pole) ** len(poles) / (1 - pole * poles).prod()
            weight /= (1 - np.delete(poles, i) / pole).prod()
            ends = -np.expm1(length * np.log(pole)) / length
            leak -= 2 * (weight * ends * pole * turn / (1 - pole * turn) ** 2).real
    return np.maximum(power + leak, _DEPTH)


def measured_response(values: Floats) -> tuple[Response, Spectrum]:
    """The response that shot noise (trajectory, sample) shows, and its spectrum."""
    values = values - values.mean()
    spectrum = periodogram(values)
    response = fitted_response(spectrum)
    # The ends of a trace leak power into the bands where the response is weak, and so hide how weak
    # it is. So the fit is repeated on the trace with 1/A undone. A long trace can spare its lowest
    # frequencies, and has its ends faded out too.
    for _ in range(2):
        steep = np.ptp(np.log10(response.smooth(np.linspace(0, 0.5, 512)))) > 0.3
        slowest = np.abs(1 - response.poles).min() if len(response.poles) else 0
        long = slowest * values.shape[1] > _LONG_TRACE
        if not (steep or (long and np.isfinite(spectrum.length[0]))):
            break
        taps = response.taps if steep else np.ones(1)
        flat = filtered(values, taps)[:, len(taps) - 1 :]
        spectrum = _tapered(flat) if long else periodogram(flat)
        if steep:
            spectrum = replace(spectrum, power=spectrum.power * response.smooth(spectrum.frequency))
        response = fitted_response(spectrum)
    return response, spectrum


def _tapered(values: Floats) -> Spectrum:
    """The spectrum of a trace whose first and last tenth are faded out, so that no power leaks."""
    samples = fast_length(values.shape[1])
    place = np.linspace(0, 10, samples)
    window = np.sin(np.pi / 2 * np.minimum(place, place[::-1]).clip(max=1)) ** 2
    window /= np.sqrt(np.mean(window**2))
    whole = periodogram(values[:, :samples] * window)
    frequency, power, count = whole.frequency[4:], whole.power[4:], whole.count[4:]
    return Spectrum(frequency, power, count / np.mean(window**4), np.full(len(count), np.inf))


def filtered(values: Floats, taps: Floats) -> Floats:
    """Σ taps[k] · values[n − k] along each row, with zeros before its start."""
    return np.array([np.convolve(row, taps)[: len(row)] for row in values])


def fitted_response(spectrum: Spectrum) -> Response:
    """The simplest response that explains a spectrum."""
    bands = spectrum.banded(1.05, 1 / 2048)
    whittle = _Whittle(bands)
    score, response = whittle.best(0)
    for order in (1, 2):
        other_score, other = whittle.best(order)
        if other_score > score - _EVIDENCE or not _dips(other, bands):
            break
        score, response = other_score, other
    return replace(response, corner_error=whittle.corner_error(response))


def _dips(response: Response, spectrum: Spectrum) -> bool:
    """Whether the fitted power really falls below the corner.

    If it does not, the fit has used H to describe slow noise, and there is no AC coupling.
    """
    power = response.expected(spectrum)
    above = max(2 * response.corner, spectrum.frequency[:2].max())
    return bool(power[0] < np.interp(above, spectrum.frequency, power))


class _Whittle:
    """The likelihood of a spectrum, and the search for its maximum.

    Only H is searched for. Given H, the best A and scale solve the linear Yule–Walker equations.
    """

    def __init__(self, spectrum: Spectrum) -> None:
        self._spectrum, self._total = spectrum, spectrum.count.sum()
        self._weight = spectrum.count / self._total
        self._power = np.maximum(spectrum.power, _DEPTH * spectrum.power.max())
        self._orders = [p for p in _ORDERS if p <= len(spectrum.power) // 4]
        phase = 2 * np.pi * np.outer(np.arange(self._orders[-1] + 1), spectrum.frequency)
        self._cos, self._sin = np.cos(phase), np.sin(phase)
        self._slowest = 0.01 * spectrum.frequency[spectrum.frequency > 0][0]

    def best(self, order: int) -> tuple[float, Response]:
        """The best response with H of this order, after its cost.

        The cost is minus the log-likelihood, plus a penalty for each of A's coefficients.
        """
        taps, shape = min(8, self._orders[-1]), np.empty(0)
        if order:
            rates = np.log(np.geomspace(self._slowest, _FASTEST, 30))
            starts = [np.array([rate, 0.03, 0.1][: order + 1]) for rate in rates]
            shape = min(starts, key=lambda x: self._cost(x, taps)[0])
        for _ in range(2):
            shape = self._refined(shape, taps)
            costs = {p: self._cost(shape, p)[0] + self._price(p) for p in self._orders}
            taps = min(costs, key=costs.__getitem__)
        cost, response = self._cost(self._refined(shape, taps), taps)
        return cost + self._price(taps), response

    def _price(self, taps: int) -> float:
        return taps * math.log(2 * self._total) / 2  # Schwarz's criterion

    def _refined(self, shape: Floats, taps: int) -> Floats:
        if not len(shape):
            return shape
        simplex = shape + np.vstack([np.zeros(len(shape)), np.diag([0.2, 0.03, 0.3][: len(shape)])])
        options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-2}
        return minimize(
            lambda x: self._cost(x, taps)[0], shape, method="Nelder-Mead", options=options
        ).x

    def _cost(self, shape: Floats, order: int) -> tuple[float, Response]:
        """Minus the log-likelihood, and the response, with the best A of this order.

        `shape` describes H. It is empty for no AC coupling. For the first order it holds the
        logarithm of the corner's rate and the square root of the floor, and for the second also the
        logarithm of the damping.
        """
        poles, floor = np.empty(0, complex), 0.0
        if len(shape):
            rates = np.array([math.exp(min(shape[0], 0.0))], complex)
            if len(shape) == 3:
                damping = math.exp(np.clip(shape[2], -1, 5)) + 1e-7  # never a double pole
                rates = rates * (damping + np.sqrt(damping**2 - 1 + 0j) * np.array([1, -1]))
            rates *= np.clip(abs(rates), self._slowest, _FASTEST) / abs(rates)
            rates[1:] *= 1 + 1e-6
            poles, floor = np.exp(-rates), min(shape[1] ** 2, _HIGHEST_FLOOR)
        dip = coupling(poles, self._spectrum.frequency, self._spectrum.length) + floor
        rest = self._weight * self._power / dip
        taps, cos, sin = np.ones(1), self._cos[: order + 1], self._sin[: order + 1]
        if order:
            covariance = cos @ rest
            try:
                taps = np.append(1, -solve_toeplitz(covariance[:-1], covariance[1:]))
            except LinAlgError:
                taps = np.eye(order + 1)[0]
        flattening = (taps @ cos) ** 2 + (taps @ sin) ** 2
        scale = float(rest @ flattening)
        cost = self._total * (math.log(scale) + self._weight @ np.log(dip / flattening))
        return float(cost), Response(scale, poles, floor, taps)

    def corner_error(self, response: Response) -> float:
        """The relative standard error of H's frequencies, from their Fisher information."""
        if not len(response.poles):
            return 0.0
        low, high = (
            coupling(response.poles**factor, self._spectrum.frequency, self._spectrum.length)
            for factor in (0.99, 1.01)
        )
        slope = np.log((high + response.floor) / (low + response.floor)) / 0.02
        # The part of the slope that a change of the scale or of A could imitate gives no
        # information, and is projected out.
        root = np.sqrt(self._spectrum.count)
        others = (self._cos[: len(response.taps)] * root).T
        own = slope * root - others @ np.linalg.lstsq(others, slope * root)[0]
        return float(own @ own) ** -0.5
