"""The maximum of a likelihood, its standard errors, and what it cannot tell.

Parameters may enter any expression, so their valid range is not known ahead. It is found by
trying. The search is Levenberg and Marquardt's, with the products of the residuals' derivatives
for the information. That matrix is singular exactly where parameters cannot be told apart.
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
_STEP = 1e-5  # of a parameter's size, for derivatives
_ROUNDING = 1e-13  # of the residuals; a smaller change is none
_SINGULAR = 1e-7  # an eigenvalue of the information, when it has a unit diagonal
# Two standard errors from the maximum, a parabola has fallen by 2.
_FLAT, _PARABOLIC = 0.5, (1.1, 6.0)


class Value(NamedTuple):
    """A log-likelihood, and residuals that are standard normal if the model is right."""

    log_likelihood: float
    residuals: Floats


Function = Callable[[Floats], Value]


class _Slopes(NamedTuple):
    gradient: Floats
    information: Floats

    @property
    def widths(self) -> Floats:
        """Each parameter's standard error with the others fixed; 0 if it has no effect."""
        diagonal = np.diag(self.information)
        return np.where(diagonal > 0, diagonal, np.inf) ** -0.5

    def directions(self, among: Mask | None = None) -> tuple[Floats, Floats]:
        """Columns: steps of one standard error, and unit directions that change nothing."""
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
    """Climb from `start`, which is valid, to the nearest maximum.

    Each of the `variants` is the function with one of its own inputs off by a standard error.
    How far that moves the maximum is added to the covariance.
    """
    search = _Search(function, valid, start)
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


class _Search:
    """A point, with the log-likelihood's height and slopes there."""

    def __init__(self, function: Function, valid: Callable[[Floats], bool], start: Floats) -> None:
        self._function, self._valid = function, valid
        self.point, self.height = start, function(start).log_likelihood
        self._axes = np.eye(len(start))
        self._sizes = np.array([abs(start @ axis) or self._size(axis) for axis in self._axes])
        self._steps = _STEP * self._sizes
        self.slopes = self.slopes_of(function)

    def _size(self, axis: Floats) -> float:
        """For a parameter that starts at 0, and so shows no unit: a change that matters."""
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

    def slopes_of(self, function: Function) -> _Slopes:
        """By central differences, or by one-sided ones at an end of the range."""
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
        return _Slopes(np.array(gradient), derivatives @ derivatives.T)

    def _move(self, point: Floats, height: float) -> None:
        self.point, self.height = point, height
        widths = np.where(self.slopes.widths > 0, self.slopes.widths, np.inf)
        sizes = np.maximum(np.abs(point), np.minimum(widths, self._sizes))
        self._steps = np.minimum(_STEP * sizes, np.maximum(0.01 * widths, 1e-10 * sizes))
        self.slopes = self.slopes_of(self._function)

    def climb(self) -> None:
        damping = 0.0
        for _ in range(_ROUNDS):
            gradient, information = self.slopes
            step = self._step(damping)
            if gradient @ step < 2 * _CONVERGED:
                return
            reach = np.array([self._reach(step * axis) for axis in self._axes])
            # An end of the range is neared by stages: at η = 0, say, no other slope would be left.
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
        damped = _Slopes(gradient, information + damping * np.diag(np.diag(information)))
        free = ~self._blocked(gradient)
        while True:
            steps = damped.directions(free)[0]
            step = steps @ (gradient @ steps) * free
            if not (blocked := self._blocked(step)).any():
                return step
            free &= ~blocked

    def _blocked(self, direction: Floats) -> Mask:
        nudges = 1e-3 * self._steps * np.sign(direction) * self._axes
        return np.array([not self._valid(self.point + nudge) for nudge in nudges])

    def _reach(self, step: Floats, start: Floats | None = None) -> float:
        """The part of a step that stays in range."""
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
        """Which parameters are at an end of their range, for all that their errors can tell."""
        nudges = 0.05 * self.slopes.widths * self._axes
        return ~np.array([all(self._valid(self.point + s * x) for s in (1, -1)) for x in nudges])

    def escape(self) -> bool:
        """Leave a place where a parameter has no slope, as x has in x² at 0, for a higher one."""
        idle = (self._axes * self._sizes)[self.slopes.widths == 0]
        trials = [self.point + part * axis for axis in idle for part in (0.1, -0.1, 1, -1)]
        heights = [self.height_at(trial) for trial in trials]
        if max(heights, default=-math.inf) < self.height + 0.01:
            return False
        self._move(trials[np.argmax(heights)], max(heights))
        return True

    def slide(self) -> bool:
        """Follow an end of the range that depends on several parameters, where `climb` sticks."""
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
            """Points out of range are drawn back to its end, as a simplex collapses at a wall."""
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
        """Minus the second derivatives along these steps, for which the information gives 1.

        The information stands in at an end of the range, and where this is no clear maximum.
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
