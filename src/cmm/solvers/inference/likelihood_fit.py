"""The maximum of a likelihood, its standard errors, and which parameters it cannot determine.

A parameter may enter any expression, so its valid range is not known beforehand, and is found by
trying values. SciPy's optimisers need that range as bounds, and finding the bounds for them takes
more code than the step below. The step is Levenberg and Marquardt's damped Newton step.

The curvature is estimated by the Fisher information JᵀJ, where J holds the derivatives of the
residuals. That matrix is singular exactly where parameters cannot be told apart.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations, permutations, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmm.detector.spectrum import Floats
from cmm.errors import NumericalError

Mask = NDArray[np.bool_]

_ROUNDS = 200
_CONVERGED = 1e-5  # the log-likelihood still to be gained; the estimate is then within 0.005 σ
_STEP = 1e-5  # the step for finite differences, relative to the parameter's size
_ROUNDING = 1e-13  # a smaller relative change of the residuals is only rounding
_SINGULAR = 1e-7  # a smaller eigenvalue of the information, scaled to a unit diagonal, is 0
# Two standard errors from the maximum, a parabolic log-likelihood has fallen by 2. If it falls by
# less than _FLAT, the parameter is undetermined. Outside _PARABOLIC, its error is only rough.
_FLAT, _PARABOLIC = 0.5, (1.1, 6.0)


class Evaluation(NamedTuple):
    """A log-likelihood, and residuals that are standard normal if the model is right."""

    log_likelihood: float
    residuals: Floats


Function = Callable[[Floats], Evaluation]


class Slopes(NamedTuple):
    """The log-likelihood's gradient, and the Fisher information, at one point."""

    gradient: Floats
    information: Floats

    @property
    def widths(self) -> Floats:
        """Each parameter's standard error with the others fixed; 0 if it has no effect."""
        diagonal = np.diag(self.information)
        return np.where(diagonal > 0, diagonal, np.inf) ** -0.5

    def directions(self, among: Mask | None = None) -> tuple[Floats, Floats]:
        """Two matrices whose columns are directions in the space of the parameters.

        The first holds uncorrelated steps of one standard error each. The second holds unit
        directions along which the likelihood does not change. With `among`, only those parameters
        move.
        """
        widths = self.widths if among is None else self.widths * among
        values, vectors = np.linalg.eigh(self.information * np.outer(widths, widths))
        told = values > _SINGULAR
        return widths[:, None] * vectors[:, told] / np.sqrt(values[told]), vectors[:, ~told]


@dataclass(frozen=True)
class Maximum:
    """Where the likelihood is greatest. The other arrays have an entry for each parameter."""

    point: Floats
    log_likelihood: float
    covariance: Floats
    untold: Mask  # it changes the likelihood too little, anywhere in its range
    confounded: list[list[int]]  # groups in which a change of one is undone by the others
    limited: Mask  # it is at an end of its range
    rough: Mask  # the likelihood is far from a parabola


def maximum(
    function: Function,
    valid: Callable[[Floats], bool],
    start: Floats,
    variants: Iterable[Function] = (),
) -> Maximum:
    """Climb from the valid point `start` to the nearest maximum of `function`.

    The `variants` carry the calibration's errors into the result. Each is the same function with
    one calibrated number moved by its standard error. The shift of the maximum that this causes is
    added to the covariance.
    """
    search = Search(function, valid, start)
    search.climb()
    if search.escape() or search.slide():
        search.climb()
    slopes, limited = search.slopes, search.limited()
    steps, idle = slopes.directions()
    inverse = steps @ np.linalg.solve(search.curvature(steps), steps.T)

    untold, rough = slopes.widths == 0, np.zeros(len(start), bool)
    linked = (np.abs(idle @ idle.T) > 1e-5) & ~untold & ~untold[:, None]
    for i in np.flatnonzero(~untold & ~linked.diagonal()):
        reach = 2 * inverse[i] / math.sqrt(inverse[i, i])
        falls = [search.fall(sign * reach) for sign in (1, -1)]
        untold[i] = max(fall for fall, _ in falls) < _FLAT
        odd = any(whole and not _PARABOLIC[0] < fall < _PARABOLIC[1] for fall, whole in falls)
        rough[i] = odd and not untold[i] and not limited.any()

    covariance = inverse.copy()
    for variant in variants:
        shift = inverse @ (search.slopes_of(variant).gradient - slopes.gradient)
        covariance += np.outer(shift, shift)
    joined = np.linalg.matrix_power(linked, len(start))
    groups = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in joined if row.any())
    return Maximum(
        search.point, search.height, covariance, untold, [*map(list, groups)], limited, rough
    )


class Search:
    """The search for the maximum: its present point, and the log-likelihood and slopes there."""

    def __init__(self, function: Function, valid: Callable[[Floats], bool], start: Floats) -> None:
        self._function, self._valid = function, valid
        self.point, self.height = start, function(start).log_likelihood
        self._axes = np.eye(len(start))
        self._sizes = np.array([abs(start @ axis) or self._size(axis) for axis in self._axes])
        self._steps = _STEP * self._sizes
        self.slopes = self.slopes_of(function)

    def _size(self, axis: Floats) -> float:
        """A typical size for a parameter that starts at 0, which says nothing of its unit.

        It is the smallest power of 1000 that changes the log-likelihood by more than 1.
        """
        for size in (10.0**power for power in range(-15, 16, 3)):
            heights = (self.height_at(self.point + sign * size * axis) for sign in (1, -1))
            if any(1 < abs(height - self.height) < math.inf for height in heights):
                return size
        return 1.0

    def height_at(self, point: Floats) -> float:
        """The log-likelihood, or −∞ where there is none."""
        if not self._valid(point):
            return -math.inf
        try:
            with np.errstate(all="ignore"):
                height = self._function(point).log_likelihood
        except NumericalError:
            return -math.inf
        return height if math.isfinite(height) else -math.inf

    def slopes_of(self, function: Function) -> Slopes:
        """The slopes here, by central differences, or by one-sided ones at an end of the range."""
        gradient, rows = [], []
        for step, axis in zip(self._steps, self._axes, strict=True):
            ends = [x * self._valid(self.point + x * axis) for x in (step, -step)]
            above, below = (function(self.point + x * axis) for x in ends)
            change = above.residuals - below.residuals
            real = np.linalg.norm(change) > _ROUNDING * np.linalg.norm(above.residuals)
            weight = 1 / (ends[0] - ends[1]) if real else 0.0
            gradient.append(weight * (above.log_likelihood - below.log_likelihood))
            rows.append(weight * change)
        derivatives = np.array(rows)
        return Slopes(np.array(gradient), derivatives @ derivatives.T)

    def _move(self, point: Floats, height: float) -> None:
        self.point, self.height = point, height
        widths = np.where(self.slopes.widths > 0, self.slopes.widths, np.inf)
        sizes = np.maximum(np.abs(point), np.minimum(widths, self._sizes))
        self._steps = np.minimum(_STEP * sizes, np.maximum(0.01 * widths, 1e-10 * sizes))
        self.slopes = self.slopes_of(self._function)

    def climb(self) -> None:
        """Take damped Newton steps until almost nothing is left to gain."""
        damping = 0.0
        for _ in range(_ROUNDS):
            gradient, information = self.slopes
            step = self._step(damping)
            if gradient @ step < 2 * _CONVERGED:
                return
            reach = np.array([self._reach(step * axis) for axis in self._axes])
            # Go only part of the way to a distant end of the range. At η = 0, say, the record
            # would depend on no other parameter, and the search could not come back.
            far = (reach < 1) & (np.abs(step * reach) > 0.5 * self.slopes.widths)
            step *= np.where(far, 0.8 * reach, reach)
            hoped = float(gradient @ step - step @ information @ step / 2)
            height = self.height_at(self.point + step)
            gained = height - self.height
            if gained > 0:
                self._move(self.point + step, height)
            if gained <= max(hoped / 4, 0):
                damping = max(4 * damping, 0.01)
            elif gained > hoped / 2:
                damping /= 8
        raise NumericalError(
            "the fit did not settle; give the model values nearer to the truth to start from, "
            "or fit fewer parameters"
        )

    def _step(self, damping: float) -> Floats:
        """The damped Newton step, without the parameters that it would push out of range."""
        gradient, information = self.slopes
        damped = Slopes(gradient, information + damping * np.diag(np.diag(information)))
        free = ~self._blocked(gradient)
        while True:
            steps = damped.directions(free)[0]
            step = steps @ (gradient @ steps) * free
            if not (blocked := self._blocked(step)).any():
                return step
            free &= ~blocked

    def _blocked(self, direction: Floats) -> Mask:
        """Which parameters would leave their range with the smallest move in this direction."""
        nudges = 1e-3 * self._steps * np.sign(direction) * self._axes
        return np.array([not self._valid(self.point + nudge) for nudge in nudges])

    def _reach(self, step: Floats, start: Floats | None = None) -> float:
        """The fraction of a step, from 0 to 1, that stays within the valid range, by bisection."""
        start = self.point if start is None else start
        if self._valid(start + step):
            return 1.0
        inside, outside = 0.0, 1.0
        while (
            outside - inside > 1e-15
            and (np.abs(step) * (outside - inside) > 1e-4 * self._steps).any()
        ):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if self._valid(start + middle * step) else (inside, middle)
            )
        return inside

    def limited(self) -> Mask:
        """Which parameters lie at an end of their range, to within 5 % of their standard error."""
        nudges = 0.05 * self.slopes.widths * self._axes
        return ~np.array([all(self._valid(self.point + s * x) for s in (1, -1)) for x in nudges])

    def escape(self) -> bool:
        """Move off a stationary point that is no maximum, and say whether that happened.

        If the model holds x² and the search starts at x = 0, the slope is 0 although x matters.
        """
        idle = (self._axes * self._sizes)[self.slopes.widths == 0]
        trials = [self.point + part * axis for axis in idle for part in (0.1, -0.1, 1, -1)]
        heights = [self.height_at(trial) for trial in trials]
        if max(heights, default=-math.inf) < self.height + 0.01:
            return False
        self._move(trials[np.argmax(heights)], max(heights))
        return True

    def slide(self) -> bool:
        """Search along an end of the range that depends on several parameters, if one is here.

        An example is η = rate/κ ≤ 1. `climb` gets stuck there, as it limits each parameter by
        itself.
        """
        axes = self._axes * self.slopes.widths
        slanted = any(
            not self._valid(outside := self.point + sign * 0.01 * own)
            and self._valid(outside + other_sign * 0.5 * other)
            for own, other in permutations(axes, 2)
            for sign, other_sign in product((1, -1), repeat=2)
        )
        if not slanted:
            return False
        from scipy.optimize import minimize

        start, steps = self.point, self.slopes.directions()[0]
        inward = [x for x in np.vstack([axes, -axes]) if self._valid(start + x)]
        anchor = start + np.mean(inward, axis=0) if inward else start
        anchor = anchor if self._valid(anchor) else start

        def inside(x: Floats) -> Floats:
            """The point, pulled back into range. Nelder–Mead stalls if it meets invalid points."""
            ray = start + steps @ x - anchor
            return anchor + self._reach(ray, anchor) * ray

        simplex = np.eye(steps.shape[1] + 1, steps.shape[1], -1)
        options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-4}
        found = minimize(
            lambda x: -self.height_at(inside(x)), simplex[0], method="Nelder-Mead", options=options
        )
        if -found.fun > self.height:
            self._move(inside(found.x), -float(found.fun))
        return True

    def curvature(self, steps: Floats) -> Floats:
        """Minus the log-likelihood's second derivatives along these steps of one standard error.

        The Fisher information predicts the identity matrix. That is returned where the derivatives
        cannot be measured: at an end of the range, or where the point is no clear maximum.
        """
        size, part = steps.shape[1], 0.02

        def along(step: Floats) -> float:
            ends = self.height_at(self.point + part * step) + self.height_at(
                self.point - part * step
            )
            return (2 * self.height - ends) / part**2

        own = [along(step) for step in steps.T]
        matrix = np.diag(own)
        for i, j in combinations(range(size), 2):
            matrix[i, j] = matrix[j, i] = (along(steps[:, i] + steps[:, j]) - own[i] - own[j]) / 2
        clear = np.isfinite(matrix).all() and (np.linalg.eigvalsh(matrix) > 0.1).all()
        return matrix if clear else np.eye(size)

    def fall(self, step: Floats) -> tuple[float, bool]:
        """How far the log-likelihood falls along a step, and whether all of that is in range."""
        reaches = np.array([self._reach(step * axis) for axis in self._axes])
        step = step * reaches
        reach = self._reach(step)
        return self.height - self.height_at(self.point + reach * step), reach * reaches.min() == 1
