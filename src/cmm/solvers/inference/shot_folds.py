"""Estimates from measured shots, with weights that come from other shots than those they weigh.

The shots are dealt into nine *folds*. Everything that is chosen for a fold, from the weights of its
features to the best z, is chosen on the four folds that follow it, counting round a circle. So a
fold's estimate is unbiased. And no two folds choose for each other, which would correlate their
errors in a way that the standard error does not see.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from cmm.model.polynomial import Polynomial
from cmm.solvers.inference.homodyne_moments import Coverage, Features, precision_of

FOLDS = 9
# For each fold, those that choose for it. The last row takes all shots, and judges none.
CHOOSERS = np.array(
    [[0 < (other - own) % FOLDS <= FOLDS // 2 for other in range(FOLDS)] for own in range(FOLDS)]
    + [[True] * FOLDS],
    float,
)
ENOUGH_SHOTS = 100  # at a setting, for a sample to show the tails that the error depends on
_LEAST_AT_A_SETTING = 4 * FOLDS  # a setting with this many shots gets weights of its own
_APART = 0.1  # radians between two settings, beyond which they get separate weights
_LEAST_IN_A_SCAN, _MOST_RANGES = 300, 48  # a scanned phase is cut into ranges of so many shots
_RIDGE = 3  # times the number of features, over the number of shots that gave the covariance
_BLOCK = 4096  # shots whose features are held at once


def deal(angles: np.ndarray) -> np.ndarray:
    """Each shot's fold. They are dealt in the order of their angles, so all folds get each one."""
    folds = np.empty(len(angles), np.int8)
    folds[np.lexsort(angles.T)] = np.arange(len(angles)) % FOLDS
    return folds


def similar_angles(angles: np.ndarray) -> Iterator[np.ndarray]:
    """The shots' indices, in groups that each hold one setting or a narrow range of a scan."""
    least = max(_LEAST_IN_A_SCAN, len(angles) // _MOST_RANGES)
    waiting = [np.arange(len(angles))]
    while waiting:
        shots = waiting.pop()
        own = angles[shots]
        for values in sorted(own.T, key=np.ptp, reverse=True):
            upper = values > (values.min() + values.max()) / 2
            smaller = min(upper.sum(), len(shots) - upper.sum())
            if smaller >= least or (
                smaller >= _LEAST_AT_A_SETTING
                and values[upper].min() - values[~upper].max() > _APART
            ):
                waiting += [shots[upper], shots[~upper]]
                break
        else:
            yield shots


class _Fit(NamedTuple):
    """The moments as some shots give them."""

    coverage: Coverage
    covariance: np.ndarray
    moments: np.ndarray


class FoldedShots:
    """One set of features in all the shots.

    Arrays that are *chosen* have a first axis with an entry for each fold and one for all shots.

    Args:
        features: What to take from each shot.
        angles: (shot, mode).
        folds: Each shot's fold.
        variables: The outcomes and the other numbers (shot,), by their index in a feature.
        noise: The variance that the final detector adds in each mode.
    """

    def __init__(
        self,
        features: Features,
        angles: np.ndarray,
        folds: np.ndarray,
        variables: Mapping[int, np.ndarray],
        noise: np.ndarray,
    ) -> None:
        self.features, self._angles, self._variables = features, angles, variables
        self._noise = noise
        groups = list(similar_angles(angles[:, features.measured]))
        self._cells = [[shots[folds[shots] == k] for shots in groups] for k in range(FOLDS)]

        # For each fold and group, the sums of all products of 1, the features and the projections.
        size = len(features.features)
        own, shapes = slice(1, 1 + size), slice(1 + size, None)
        sums = np.zeros((FOLDS, len(groups), *[1 + size + len(features.shapes)] * 2))
        for fold, group, _, values, projections in self._blocks():
            rows = np.vstack([np.ones(values.shape[1]), values, projections])
            sums[fold, group] += rows @ rows.T
        self.fractions = sums[:, :, 0, 0].sum(axis=1) / len(angles)

        choosing = np.tensordot(CHOOSERS, sums, 1)
        counts = np.maximum(choosing[..., 0, 0], 1)
        second = choosing[..., own, own] / counts[..., None, None]
        means = choosing[..., 0, own] / counts[..., None]
        covariances = second - means[..., :, None] * means[..., None, :]
        self._precisions = precision_of(covariances, _RIDGE * size / counts[..., None])

        def solved(sums: np.ndarray, precisions: np.ndarray) -> _Fit:
            grams = sums[:, shapes, shapes]
            coverage = Coverage(features, grams.sum(axis=0))
            information = reduce(np.add, map(features.information, grams, precisions))
            covariance = coverage.inverse(information)
            weighted = (precisions @ sums[:, own, shapes]).sum(axis=0)
            moments = covariance @ weighted[features.feature_of, features.shape_of]
            return _Fit(coverage, covariance, moments)

        self._own = list(map(solved, sums, self._precisions))
        chosen = list(map(solved, choosing, self._precisions))
        self._chosen_covariances = np.array([fit.covariance for fit in chosen])
        self._chosen_moments = np.array([fit.moments for fit in chosen])

    def _blocks(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray, np.ndarray]]:
        """A few shots at a time: their fold, group, indices, features and projections."""
        for fold, cells in enumerate(self._cells):
            for group, cell in enumerate(cells):
                for first in range(0, len(cell), _BLOCK):
                    shots = cell[first : first + _BLOCK]
                    variables = {v: values[shots] for v, values in self._variables.items()}
                    values = self.features.values(variables, self._noise)
                    yield fold, group, shots, values, self.features.projections(self._angles[shots])

    @property
    def determines_all(self) -> bool:
        """Whether every fold's angles determine every moment."""
        return all(fit.coverage.rank == len(fit.moments) for fit in self._own)

    def determines_variance(self, operator: Polynomial) -> bool:
        """Whether every fold's angles determine the operator's mean and its mean square."""
        wanted = np.stack(np.broadcast_arrays(*self._powers(operator)))
        return all(fit.coverage.determines(wanted) for fit in self._own)

    def _powers(self, operator: Polynomial) -> tuple[np.ndarray, np.ndarray]:
        """The operator less its constant, and the square of that, each (chosen, trial, moment)."""
        varying = Polynomial((m, x * np.ones((FOLDS + 1, 1))) for m, x in operator if m)
        return self.features.vector(varying), self.features.vector(varying * varying)

    def _chosen_mean(self, vector: np.ndarray) -> np.ndarray:
        return (vector * self._chosen_moments[:, None]).sum(axis=-1)

    def chosen_covariance(self, left: Polynomial, right: Polynomial) -> np.ndarray:
        """Two operators' covariance (chosen, trial), by the shots that choose for each fold."""
        left, right = left - left[()], right - right[()]
        means = [self._chosen_mean(self.features.vector(x)) for x in (left * right, left, right)]
        return means[0] - means[1] * means[2]

    def chosen_variance(self, operator: Polynomial, errors: float = 0) -> np.ndarray:
        """An operator's variance in the same way, plus this many of its standard errors."""
        linear, square = self._powers(operator)
        mean = self._chosen_mean(linear)
        variance = self._chosen_mean(square) - mean**2
        if not errors:
            return variance
        gradient = square - 2 * mean[..., None] * linear
        squared_error = (gradient @ self._chosen_covariances * gradient).sum(axis=-1)
        return variance + errors * np.sqrt(squared_error.clip(0))

    def variance(self, operator: Polynomial) -> tuple[np.ndarray, np.ndarray]:
        """Measure an operator's variance. Its coefficients may be chosen, as (chosen, 1).

        Returns:
            The estimate from each fold, and what each shot adds to the error of their average.
        """
        features, overall = self.features, self._chosen_moments[-1]
        linear, square = (vector[:-1, 0] for vector in self._powers(operator))
        mean = linear @ overall
        wanted = square - 2 * mean[:, None] * linear
        # The mean is estimated too, which lowers the variance by its squared error (Bessel).
        bessel = (linear @ self._chosen_covariances[-1] * linear).sum(axis=-1)
        estimates = (wanted * [fit.moments for fit in self._own]).sum(axis=-1) + mean**2 + bessel

        solutions = [own @ fit.covariance for own, fit in zip(wanted, self._own, strict=True)]
        tables = features.by_feature(self.fractions[:, None] * solutions)
        expected, influence = features.by_feature(overall), np.empty(len(self._angles))
        for fold, group, shots, values, projections in self._blocks():
            weights = self._precisions[fold, group] @ tables[fold] @ projections
            influence[shots] = (weights * (values - expected @ projections)).sum(axis=0)
        return estimates, influence
