"""Weyl moments from homodyne outcomes, by generalised least squares.

A final measurement gives each mode's x = Q cos θ + P sin θ. The mean of xⁿ is a sum of the Weyl
moments of degree n, weighted by powers of cos θ and sin θ. That stays true when xⁿ is multiplied
by numbers c that were known before the measurement, such as the shot's μ. Such a product xⁿcᵐ is
called a *feature*, and the means of QᵃPᵇcᵐ are the unknown *moments*.

Many weighted sums of features have a wanted combination of moments as their mean, whatever the
state is. Least squares, weighted by the features' covariance, finds the sum of least variance. A
wrong covariance makes that sum noisier, but never biased.

In a polynomial for M modes, the variables are Q₁…Q_M, P₁…P_M and then the numbers c. In a feature,
mode j's outcome takes the place of Qⱼ.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, lru_cache
from math import comb, prod

import numpy as np

from cmm.model.polynomial import Monomial, Polynomial, divisions, merged, without

_UNRESOLVED = 1e-12  # an eigenvalue of the angles' normalised Gram matrix below this is rounding
_ROUNDED_ANGLE = 6e-5  # as when π/2 is written with four decimals


class Features:
    """The features that estimate some monomials' means, and the moments that they depend on.

    Every factor of a feature is a feature too. The low powers are measured at every angle, and
    subtracting them cancels much of the noise of the high ones.

    A moment's part in Q and P is called its *shape*. The angles enter only through the shapes.
    """

    def __init__(self, monomials: Iterable[Monomial], modes: int) -> None:
        self.modes = modes
        tops = {tuple(sorted(v - modes if modes <= v < 2 * modes else v for v in m))
                for m in monomials}  # fmt: skip
        found = {part for top in tops for part, _, _ in divisions(top) if part}
        self.features = sorted(found, key=lambda feature: (len(feature), feature))
        self.moments: dict[Monomial, int] = {}
        shapes: dict[Monomial, int] = {}
        places = []
        for f, feature in enumerate(self.features):
            outcomes = tuple(v for v in feature if v < modes)
            for momenta, positions, _ in divisions(outcomes):
                shape = positions + tuple(modes + j for j in momenta)
                self.moments[merged(shape, without(feature, outcomes))] = len(self.moments)
                places.append((f, shapes.setdefault(shape, len(shapes))))
        self.shapes = list(shapes)
        # For each moment: the feature whose mean holds it, and its shape.
        self.feature_of, self.shape_of = np.array(places, int).reshape(-1, 2).T

    @cached_property
    def measured(self) -> list[int]:
        """The modes whose outcomes are used."""
        return sorted({v for feature in self.features for v in feature if v < self.modes})

    def projections(self, angles: np.ndarray) -> np.ndarray:
        """The weight (shape, shot) of each shape in its feature's mean, at angles (shot, mode)."""
        factors = {}
        for j in self.measured:
            cosine = np.cos(angles[:, j])
            factors[j] = np.where(np.abs(cosine) < 1e-15, 0.0, cosine)
            factors[self.modes + j] = np.sin(angles[:, j])
        products: dict[Monomial, np.ndarray] = {(): np.ones(len(angles))}
        weights = np.empty((len(self.shapes), len(angles)))
        for row, shape in zip(weights, self.shapes, strict=True):
            if shape:  # shapes are listed by their degree, so the shorter one is known
                products[shape] = products[shape[:-1]] * factors[shape[-1]]
            powers = [(shape.count(j), shape.count(self.modes + j)) for j in self.measured]
            np.multiply(products[shape], prod(comb(a + b, b) for a, b in powers), out=row)
        return weights

    def values(self, variables: Mapping[int, np.ndarray], noise: np.ndarray) -> np.ndarray:
        """The features (feature, shot), from each outcome x and each number c by its index.

        A lossy detector adds Gaussian noise of the variance s = `noise[mode]` to x. The Hermite
        polynomials hₙ₊₁ = x·hₙ − n·s·hₙ₋₁ have the means that the powers would have without it.
        """
        count = len(next(iter(variables.values())))
        values, known = np.empty((len(self.features), count)), {(): np.ones(count)}
        for row, feature in zip(values, self.features, strict=True):
            v, rest = feature[0], feature[1:]
            known[feature] = np.multiply(variables[v], known[rest], out=row)  # type: ignore[index]
            if v < self.modes and v in rest and noise[v]:
                row -= rest.count(v) * noise[v] * known[rest[1:]]  # type: ignore[index]
        return values

    def vector(self, polynomial: Polynomial) -> np.ndarray:
        """A polynomial's coefficients as (..., moment). Its constant term is left out."""
        shape = np.broadcast_shapes(*(np.shape(value) for _, value in polynomial))
        vector = np.zeros((*shape, len(self.moments)))
        for monomial, value in polynomial:
            if monomial:
                vector[..., self.moments[monomial]] = value
        return vector

    def information(self, grams: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        """The matrix (..., moment, moment) of the normal equations, for each group of shots.

        `grams` (..., shape, shape) sums the outer products of the shots' projections, and
        `precisions` (..., feature, feature) is the inverse of their features' covariance.
        """
        shape, feature = self.shape_of, self.feature_of
        return grams[..., shape[:, None], shape] * precisions[..., feature[:, None], feature]

    def by_feature(self, values: np.ndarray) -> np.ndarray:
        """Values (..., moment) as (..., feature, shape), to be multiplied by projections."""
        table = np.zeros((*values.shape[:-1], len(self.features), len(self.shapes)))
        table[..., self.feature_of, self.shape_of] = values
        return table


@lru_cache(maxsize=64)
def features_of_square(monomials: frozenset[Monomial], modes: int) -> Features:
    """The features that give the means of these monomials, and of all products of two."""
    return Features((merged(m, n) for m in monomials for n in monomials), modes)


class Coverage:
    """Which combinations of moments some angles determine, given the sum of their `grams`."""

    def __init__(self, features: Features, gram: np.ndarray) -> None:
        matrix = features.information(gram, np.eye(len(features.features)))
        self._scale = unit_diagonal(matrix)
        eigenvalues, vectors = np.linalg.eigh(matrix * np.outer(self._scale, self._scale))
        self._unseen = vectors[:, eigenvalues < _UNRESOLVED]
        self.rank = len(matrix) - self._unseen.shape[1]

    def determines(self, wanted: np.ndarray) -> bool:
        """Whether the angles determine all these combinations (..., moment)."""
        scaled = wanted * self._scale
        missed = np.linalg.norm(scaled @ self._unseen, axis=-1)
        return bool((missed <= 1e-7 * np.linalg.norm(scaled, axis=-1)).all())

    def inverse(self, information: np.ndarray) -> np.ndarray:
        """The estimated moments' covariance, with zero for what the angles do not determine."""
        scale = unit_diagonal(information)
        eigenvalues, vectors = np.linalg.eigh(information * np.outer(scale, scale))
        kept = slice(len(scale) - self.rank, None)
        vectors = vectors[:, kept] * scale[:, None]
        return vectors / eigenvalues[kept] @ vectors.T


def unit_diagonal(matrices: np.ndarray) -> np.ndarray:
    """The factors on rows and columns that put 1 on the diagonal, wherever it is not 0."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))


def precision_of(covariances: np.ndarray, ridge: np.ndarray | float) -> np.ndarray:
    """Invert covariances (..., feature, feature), with each variance raised by the part `ridge`.

    Features can be almost linearly dependent. The ridge keeps the weights from relying on a
    cancellation that is only an accident of the sample.
    """
    scale = unit_diagonal(covariances)
    scales = scale[..., :, None] * scale[..., None, :]
    raised = np.asarray(ridge)[..., None] * np.eye(scale.shape[-1])
    return np.linalg.inv(covariances * scales + raised) * scales


def readout_noise(efficiency: np.ndarray) -> np.ndarray:
    """The variance that a final detector adds to its outcome, once that is divided by √η."""
    return (1 - efficiency) / (2 * efficiency)


def folded(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same quadratures with angles in (−π/2, π/2], and the sign that each outcome takes.

    An angle that differs from a multiple of 45° only by rounding is made exact, since Q⁴ follows
    from the angle 0 alone, but from no angle near it.
    """
    eighths = np.rint(angles / (np.pi / 4))
    exact = np.abs(angles - eighths * (np.pi / 4)) < _ROUNDED_ANGLE
    turns = np.ceil(np.where(exact, eighths / 4, angles / np.pi) - 0.5)
    within = np.where(exact, (eighths - 4 * turns) * (np.pi / 4), angles - turns * np.pi)
    return within, 1 - 2 * (turns % 2)
