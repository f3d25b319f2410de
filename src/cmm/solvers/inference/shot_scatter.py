"""How much a model's final measurements would scatter, at any angles.

The covariance of the features needs Weyl moments of twice their degree, multiplied by powers of
each shot's μ and shear. Given a record, the trajectories' engine has those moments exactly. Only
the average over records is left, and it is taken over one fixed set of them. So the result is the
same at every call and smooth in the model's parameters, and its error is a few per cent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb, factorial, prod

import numpy as np
from scipy.fft import idct
from scipy.special import ndtri

from cmm.errors import NumericalError
from cmm.hierarchy.readout import Request
from cmm.hierarchy.shear import momentum_weights, slopes
from cmm.model.polynomial import Monomial, Polynomial, divisions, merged, without
from cmm.model.system import System, momentum_order
from cmm.solvers.inference.homodyne_moments import Features, features_of_square, readout_noise
from cmm.solvers.inference.measured_witness import Target, correction_of, features_of, parts_of
from cmm.solvers.timescales import resolving_steps
from cmm.solvers.trajectories.engine import Engine
from cmm.solvers.trajectories.time_grid import Grid
from cmm.solvers.witness import Arrays

_RECORDS = 2048
_STEPS = 8  # time steps in the model's shortest time scale; a run gets at least twice as many
_SLOW_WAVES = 8  # the slowest cosines of a record's noise, among which the large moves of Q lie
_STRAY = 0.1  # times N's spread: how far a shear that is chosen from data is taken to stray
_MOST_CANCELLATION = 1e11  # in a moment about the mean, which then keeps four digits


@dataclass(frozen=True)
class Scatter:
    """The statistics of the features that measure one nullifier's variance."""

    features: Features
    wanted: np.ndarray  # (row, moment): the combination that is the variance, and any others needed
    products: Features  # those of two features
    moments: np.ndarray  # the true values of the moments of `products`
    noise: np.ndarray  # (mode,): the variance that the final detector adds

    def covariances(self, angles: np.ndarray) -> np.ndarray:
        """The features' covariance (setting, feature, feature) at angles (setting, mode)."""
        means = self.products.by_feature(self.moments) @ self.products.projections(angles)
        means = np.vstack([means, np.ones(len(angles))]).T
        size = len(self.features.features)
        pair, place, ways, noises, singles = _expansions(self.features, self.products)
        second = np.zeros((size * size, len(angles)))
        weights = ways * (self.noise**noises).prod(axis=1)
        np.add.at(second, pair, weights[:, None] * means[:, place].T)
        first = means[:, singles]
        return second.T.reshape(-1, size, size) - first[:, :, None] * first[:, None, :]


@lru_cache(maxsize=64)
def _expansions(features: Features, products: Features) -> tuple[np.ndarray, ...]:
    """Each product of two features as a sum of `products`, followed by each feature's place there.

    For Hermite polynomials with the noise s, hₘhₙ = Σₖ C(m, k) C(n, k) k! sᵏ hₘ₊ₙ₋₂ₖ. A term is
    given by its pair's index, its place (the last stands for 1), its number and each mode's k.
    """
    places, modes = {f: i for i, f in enumerate([*products.features, ()])}, features.modes
    terms = []
    for pair, (left, right) in enumerate(
        (f, g) for f in features.features for g in features.features
    ):
        for part, _, ways in divisions(tuple(v for v in left if v < modes)):
            powers = [part.count(j) for j in range(modes)]
            ways *= prod(comb(right.count(j), k) * factorial(k) for j, k in enumerate(powers))
            if ways:
                rest = merged(without(left, part), without(right, part))
                terms.append((pair, places[rest], float(ways), powers))
    singles = np.array([places[f] for f in features.features])
    return (*map(np.array, zip(*terms, strict=True)), singles)


class Rehearsal:
    """A model's states at one time, along the fixed set of records.

    Args:
        system: The model. Its imperfections are ignored.
        time: That of the final measurement.
        target: What is to be measured.
        chosen: The factors on the nullifiers' parts in Q, and the fixed shear's entries.
        probes: Angles (setting, mode). Moments that none of them can see are not computed.
    """

    def __init__(
        self, system: System, time: float, target: Target, chosen: Arrays, probes: np.ndarray
    ) -> None:
        self._target, self._chosen, modes = target, chosen, system.modes
        entries = target.pattern.entries if target.pattern else ()
        self._weights = momentum_weights(target.nullifiers, modes)
        seen: dict[Monomial, None] = {(j,): None for j in target.modes}
        for nullifier, slope in zip(
            target.nullifiers, slopes(self._weights, dict.fromkeys(entries, 1.0)), strict=True
        ):
            terms = [nullifier, *map(Polynomial.variable, slope)]
            products = _products(features_of(terms, modes))
            visible = products.projections(probes).any(axis=1)
            seen |= dict.fromkeys(products.shapes[i] for i in np.flatnonzero(visible))
        observables = {str(shape): Polynomial({shape: 1.0}) for shape in seen}
        system = replace(system, observables=observables)
        system.input.require_order(momentum_order(system))
        results, self._probabilities = _along_records(system, time, target, chosen)
        self._means = results["mean"]
        self._shear = dict(zip(entries, results["shear"].T if entries else (), strict=True))

        raw = dict(zip(seen, results["expectation"].T, strict=True)) | {(): np.ones(_RECORDS)}
        self._centre = np.array(
            [self._probabilities @ raw[v,] if (v,) in raw else 0.0 for v in range(2 * modes)]
        )
        self._central = {
            shape: Polynomial({shape: 1.0}).shifted(-self._centre).average(raw.__getitem__)
            for shape in raw
        }
        for shape in (s for s in seen if len(set(s)) == 1 and len(s) % 2 == 0):
            if not self._centre[shape[0]] ** len(shape) < _MOST_CANCELLATION * self.moment(shape):
                raise NumericalError(
                    "the state's mean is so much larger than its width that rounding has taken "
                    "the digits of its high moments; take the displacement out of the model"
                )

    def moment(self, shape: Monomial) -> float:
        """A Weyl moment about the mean, averaged over the records."""
        return float(self._probabilities @ self._central[shape]) if shape in self._central else 0.0

    def scatter(self, a: int, kind: str) -> Scatter:
        """For nullifier a, with the record ignored ("unc") or after the correction ("corr")."""
        target, numbers = self._target, list[np.ndarray]()
        modes, mean, shear = len(target.efficiency), self._means[:, a], self._shear
        if kind == "unc":
            mean = np.zeros(1)
            shear = dict(zip(shear, self._chosen["shear_unc"][:, None], strict=True))
        in_p, in_q = parts_of(target.nullifiers[a], modes)
        operator = (in_p + in_q * self._chosen[f"factor_{kind}"][a].item()).shifted(self._centre)
        slope = slopes([self._weights[a]], shear)[0]
        operator -= correction_of(mean, slope, self._centre, numbers)
        features = features_of([operator, *map(Polynomial.variable, slope)], modes)
        products = _products(features)
        moments: dict[Monomial, float] = {(): 1.0}
        weighted: dict[Monomial, np.ndarray] = {}
        for monomial in products.moments:
            shape = tuple(v for v in monomial if v < 2 * modes)
            if (rest := monomial[len(shape) :]) not in weighted:
                weighted[rest] = prod(
                    (numbers[v - 2 * modes] for v in rest), start=self._probabilities
                )
            moments[monomial] = (
                weighted[rest] @ self._central[shape] if shape in self._central else 0.0
            )
        operator -= operator.average(moments.__getitem__)
        values = np.array([moments[monomial] for monomial in products.moments])
        square = operator * operator
        # The data choose the fixed shear from the covariances of N with each Q, so those must be
        # measured too. The angles that a single mode needs always do that well.
        stray = _STRAY * square.average(moments.__getitem__) ** 0.5
        covariances = [
            operator * Polynomial.variable(k) * (2 * stray / self.moment((k, k)) ** 0.5)
            for k in (slope if modes > 1 else ())
        ]
        wanted = np.array([features.vector(x) for x in (square, *covariances)])
        return Scatter(features, wanted, products, values, readout_noise(target.efficiency))


def _products(features: Features) -> Features:
    return features_of_square(frozenset(features.features), features.modes)


def _along_records(
    system: System, time: float, target: Target, chosen: Arrays
) -> tuple[Arrays, np.ndarray]:
    """The engine's results (record, ...) at this time, and each record's probability.

    High moments come from the rare records that find Q far from its mean. So the noise is stretched
    along the directions that move Q, and each record is weighted to undo that.
    """
    request = Request(feedforward="shear" if target.pattern else "displacement", chosen=True)
    engine, detectors = Engine(system, "innovations", request, "splitting"), len(system.monitored)
    steps = _STEPS * max(2, resolving_steps(system, time) if time else 0)
    origins = system.input.positions(np.random.default_rng(0), _RECORDS)

    def run(waves: np.ndarray, readings: int, origins: np.ndarray) -> Arrays:
        grid = Grid.uniform(time or 1e-30, steps, readings)
        grid = replace(grid, chosen={k: np.tile(x, (readings, 1)) for k, x in chosen.items()})
        noise = idct(waves.reshape(len(waves), steps, detectors), axis=1, norm="ortho")
        return engine.run(grid, len(waves), noise, origins=origins)

    slow = _SLOW_WAVES * detectors
    pushes = np.eye(slow + 1, steps * detectors, -1)  # no noise, and then each slow wave alone
    paths = run(pushes, 9, 0 * origins[: slow + 1])["expectation"][..., : len(target.modes)]
    response = (paths[1:] - paths[0]).reshape(slow, paths[0].size)
    gram = response @ response.T
    stretch = np.eye(slow) + gram / (np.linalg.norm(gram) + 1e-6)

    waves = _normals(steps * detectors).copy()
    before, waves[:, :slow] = (waves[:, :slow] ** 2).sum(axis=1), waves[:, :slow] @ stretch
    weights = np.exp((before - (waves[:, :slow] ** 2).sum(axis=1)) / 2)
    results = run(waves, 2, origins)
    return {name: x[:, -1 if time else 0] for name, x in results.items()}, weights / weights.sum()


@lru_cache(maxsize=4)
def _normals(count: int) -> np.ndarray:
    """Standard normals (record, count), in opposite pairs and evenly spread in each column.

    A larger count only adds columns, so the slow waves do not depend on the number of steps.
    """
    half, generator = _RECORDS // 2, np.random.default_rng(0)
    quantiles = ndtri((np.arange(half) + 0.5) / half)
    columns: Sequence[np.ndarray] = [generator.permutation(quantiles) for _ in range(count)]
    first = np.reshape(columns, (count, half)).T
    return np.vstack([first, -first])
