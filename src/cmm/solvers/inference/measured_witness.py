"""The witness ξ from final homodyne outcomes, one in each mode for each shot.

Only the nullifiers are taken from the model. A shot's correction is a known Gaussian operation, so
it can be applied on paper: the corrected nullifier is N − S·Q − μ, where S = Wb are the slopes of
the shear b. Its variance over the shots is estimated without bias, whatever the state is. A poor μ
or b can only raise that variance, so ξ < 1 does not rest on the model being right.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.shear import Pattern, momentum_weights, pattern_of, slopes
from cmm.model.bound import Bounds
from cmm.model.polynomial import Polynomial
from cmm.model.recovery import Recovery
from cmm.model.system import System
from cmm.solvers.best_witness import BestWitness, best_witness
from cmm.solvers.ensembles.group_summaries import Estimate
from cmm.solvers.inference.homodyne_moments import (
    Features,
    features_of_square,
    folded,
    readout_noise,
)
from cmm.solvers.inference.shot_folds import ENOUGH_SHOTS, FOLDS, FoldedShots, deal
from cmm.solvers.witness import Arrays, bounds_for, witnesses

# The frame's rotation is sought on a grid of whole degrees, and then twice on a finer one.
_ROTATIONS = np.radians([np.linspace(-90, 90, 181), *np.outer([1, 0.02], np.linspace(-1, 1, 181))])
_CAUTION = 2  # standard errors added to a trial frame's variance, so that noise does not choose it

# From factors (chosen, trial, nullifier) on the parts in Q, the operators whose variances count.
Operators = Callable[[np.ndarray], list[Polynomial]]


@dataclass(frozen=True)
class Target:
    """What is to be measured, and how well the final detectors see it."""

    names: Sequence[str]
    nullifiers: Sequence[Polynomial]  # with numbers as their coefficients
    bounds: Bounds
    pattern: Pattern | None  # of the shear, if there is one
    best: bool  # whether z is chosen
    efficiency: np.ndarray  # (mode,)

    @classmethod
    def of(cls, system: System, time: float, recovery: Recovery) -> Target:
        structure, nullifiers = system.structure, system.nullifiers_at(time)
        for name, nullifier in zip(system.nullifiers, nullifiers, strict=True):
            if not nullifier.degree:
                raise InputError(f"the nullifier {name} is a constant at t = {time:g}")
        if not system.readout_eta.all():
            raise InputError("readout_eta: is 0, so the final measurement sees nothing")
        pattern = pattern_of(structure) if recovery.feedforward == "shear" else None
        best = recovery.witness == "best"
        bounds = bounds_for(structure, system.coefficients.operators(np.array([time]))[0])
        return cls(list(system.nullifiers), nullifiers, bounds, pattern, best, system.readout_eta)

    @property
    def modes(self) -> list[int]:
        """The modes that the nullifiers hold."""
        count = len(self.efficiency)
        return sorted({v % count for n in self.nullifiers for m, _ in n for v in m})

    def undetermined(self, a: int) -> InputError:
        """The refusal of angles that do not determine nullifier a's variance, with some that do."""
        nullifier, modes = self.nullifiers[a], len(self.efficiency)
        count = nullifier.degree + 2  # its square holds P·Qʳ, whose degree is r + 1
        listed = ", ".join(f"{180 * k / count:.4g}°" for k in range(count))
        momenta = [j + 1 for j in momentum_weights([nullifier], modes)[0]]
        if modes > 1:
            listed += " in one mode at a time, while the others stay at 0°"
        if len(momenta) > 1:
            listed += f", and 90° in the modes {momenta} together"
        return InputError(
            f"angles: they cannot determine the variance of {self.names[a]}. These would: {listed} "
            f"(given in radians, with at least {ENOUGH_SHOTS} shots each). So would a phase "
            "scanned over 180°"
        )


class FinalShots:
    """The final measurements, in the form that the estimator uses.

    Outcomes are divided by √η and taken from the state's mean, which keeps the digits of their
    high powers. `centre` is that mean (Q₁…Q_M, P₁…P_M).
    """

    def __init__(self, angles: np.ndarray, outcomes: np.ndarray, efficiency: np.ndarray) -> None:
        self.angles, signs = folded(angles)
        self.modes, self.noise = angles.shape[1], readout_noise(efficiency)
        self.folds, self.outcomes = deal(self.angles), {}
        centre = np.zeros((2, self.modes))
        for j, values in enumerate((signs * outcomes / np.sqrt(efficiency)).T):
            axes = np.array([np.cos(self.angles[:, j]), np.sin(self.angles[:, j])])
            centre[:, j] = np.linalg.pinv(axes @ axes.T, rcond=1e-12) @ (axes @ values)
            self.outcomes[j] = values - centre[:, j] @ axes
        self.centre = centre.ravel()

    def folded(
        self, terms: Sequence[Polynomial], numbers: Sequence[np.ndarray] = ()
    ) -> FoldedShots:
        """The shots, ready to estimate the variance of any weighted sum of these terms."""
        features = features_of(terms, self.modes)
        variables = {j: self.outcomes[j] for j in features.measured}
        variables |= dict(enumerate(numbers, 2 * self.modes))
        return FoldedShots(features, self.angles, self.folds, variables, self.noise)


def features_of(terms: Sequence[Polynomial], modes: int) -> Features:
    """The features that give the variance of any weighted sum of these terms."""
    return features_of_square(frozenset(m for term in terms for m, _ in term), modes)


def parts_of(nullifier: Polynomial, modes: int) -> tuple[Polynomial, Polynomial]:
    """A nullifier's part in P, and its part in Q."""
    return (
        Polynomial((m, x) for m, x in nullifier if m and m[0] >= modes),
        Polynomial((m, x) for m, x in nullifier if m and m[0] < modes),
    )


def correction_of(
    mean: np.ndarray,
    slope: Mapping[int, np.ndarray],
    centre: np.ndarray,
    numbers: list[np.ndarray],
) -> Polynomial:
    """Each shot's μ + S·Q, as a polynomial in q = Q − centre, less a constant.

    What differs from shot to shot becomes a variable, whose values are appended to `numbers`.
    """

    def variable(values: np.ndarray) -> Polynomial:
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            return Polynomial.of(values.mean().item())
        numbers.append(values - values.mean())
        return Polynomial.variable(len(centre) + len(numbers) - 1) + values.mean().item()

    shift = variable(mean + sum(values * centre[k] for k, values in slope.items()))
    sheared = (variable(values) * Polynomial.variable(k) for k, values in slope.items())
    return Polynomial.sum([shift - shift[()], *sheared])


def measure(
    target: Target, shots: FinalShots, corrections: Arrays | None
) -> tuple[dict[str, Estimate], Arrays]:
    """Every ξ with the record ignored, and with each shot's `corrections` if they are given.

    Those are `nullifier_mean` (shot, nullifier) and `shear` (shot, mode, mode). For the best
    witness, their parts that do not scale with z are there too, with `_of_p` after the name.

    Returns:
        The estimates, whose influences have an entry for each shot. And the best witness's
        choices, as all the shots together would make them.
    """
    samples, operators, rotations = _ignoring(target, shots, corrections is None and target.best)
    coupled = target.pattern is not None and len(target.pattern.pairs) > len(samples)
    judged = {"unc": _judged(target, shots.folds, samples, operators, coupled)}
    if corrections is not None:
        judged["corr"] = _judged(target, shots.folds, *_correcting(target, shots, corrections))
    estimates: dict[str, Estimate] = {}
    choices = {} if rotations is None else {"rotation_unc": rotations[-1, 0]}
    for kind, (found, chosen) in judged.items():
        estimates |= {f"{name}_{kind}": x for name, x in found.items() if not name.startswith("_")}
        choices |= {f"{name}_{kind}": z for name, z in chosen.items()}
    if corrections is not None:
        estimates |= _gains(judged["unc"][0], judged["corr"][0])
    return estimates, choices


@np.errstate(invalid="ignore", divide="ignore")
def _gains(unc: Mapping[str, Estimate], corr: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """What the correction gains. Both sides come from the same shots, so much error cancels."""
    difference = Estimate(*map(np.subtract, unc["_witnessed"], corr["_witnessed"]))
    before, after = unc["_comparable"], corr["_comparable"]
    kept = np.where(before.value > 0, after.value / before.value, np.nan)
    recovered = Estimate(1 - kept, (kept * before.influence - after.influence) / before.value)
    return {"xi_difference": difference, "recovered": recovered}


def _correcting(
    target: Target, shots: FinalShots, corrections: Arrays
) -> tuple[list[FoldedShots], Operators]:
    """The corrected nullifiers. Each correction is linear in the factor on the part in Q."""
    modes, samples, parts = shots.modes, [], []
    weights = momentum_weights(target.nullifiers, modes)

    def correction(a: int, suffix: str) -> tuple[np.ndarray, Mapping[int, np.ndarray]]:
        entries = target.pattern.entries if target.pattern else ()
        shear = {(j, k): corrections[f"shear{suffix}"][:, j, k] for j, k in entries}
        return corrections[f"nullifier_mean{suffix}"][:, a], slopes([weights[a]], shear)[0]

    for a, nullifier in enumerate(target.nullifiers):
        numbers: list[np.ndarray] = []
        in_p, in_q = (part.shifted(shots.centre) for part in parts_of(nullifier, modes))
        mean, slope = correction(a, "")
        if target.best:
            mean_of_p, slope_of_p = correction(a, "_of_p")
            in_p -= correction_of(mean_of_p, slope_of_p, shots.centre, numbers)
            mean, slope = mean - mean_of_p, {k: slope[k] - slope_of_p[k] for k in slope}
        in_q -= correction_of(mean, slope, shots.centre, numbers)
        parts.append((in_p, in_q))
        samples.append(shots.folded(parts[-1], numbers))
    return samples, lambda f: [p + q * f[..., a] for a, (p, q) in enumerate(parts)]


def _ignoring(
    target: Target, shots: FinalShots, rotate: bool
) -> tuple[list[FoldedShots], Operators, np.ndarray | None]:
    """The nullifiers with the record ignored, and their frame's rotations (chosen, 1, mode).

    The rotations are None unless they are asked for and the angles determine every frame.
    """
    modes, pattern = shots.modes, target.pattern
    entries = pattern.entries if pattern else ()
    # For each nullifier and mode: what each entry of b adds to the slope there.
    units = dict(zip(entries, np.eye(len(entries)), strict=True))
    loadings = slopes(momentum_weights(target.nullifiers, modes), units)
    terms = [
        [*parts_of(nullifier, modes), *map(Polynomial.variable, loading)]
        for nullifier, loading in zip(target.nullifiers, loadings, strict=True)
    ]
    samples = [shots.folded([term.shifted(shots.centre) for term in own]) for own in terms]

    def in_frame(rotations: np.ndarray) -> Operators:
        seen = [[_rotated(x, rotations).shifted(shots.centre) for x in own] for own in terms]

        def operators(factors: np.ndarray) -> list[Polynomial]:
            plain = [own[0] + own[1] * factors[..., a] for a, own in enumerate(seen)]
            if not entries:
                return plain
            return _sheared(plain, [own[2:] for own in seen], loadings, samples)

        return operators

    rotations = np.zeros((FOLDS + 1, 1, modes))
    if not (rotate and all(sample.determines_all for sample in samples)):
        return samples, in_frame(rotations), None
    bounded = np.flatnonzero(np.isfinite(target.bounds.shares))
    turned = sorted({j for a in bounded for j in samples[a].features.measured})
    for j in turned * (2 if len(turned) > 1 else 1):
        rotations[..., j] = 0
        for offsets in _ROTATIONS:
            trials = rotations + offsets[:, None] * (np.arange(modes) == j)
            operators = in_frame(trials)
            factors = _best(target.bounds, samples, operators, len(offsets)).factors
            tried = operators(factors)
            upper = sum(samples[a].chosen_variance(tried[a], _CAUTION) for a in bounded)
            ranks = upper / target.bounds.scaled(factors)[..., bounded].sum(axis=-1)
            rotations = np.take_along_axis(trials, ranks.argmin(axis=1)[:, None, None], axis=1)
    return samples, in_frame(rotations), rotations


def _rotated(operator: Polynomial, rotations: np.ndarray) -> Polynomial:
    """The operator in a frame whose Q axis lies at the angles `rotations` (..., mode)."""
    if not rotations.any():
        return operator
    modes = rotations.shape[-1]

    def axis(v: int) -> Polynomial:
        j, angle = v % modes, rotations[..., v % modes] + np.pi / 2 * (v >= modes)
        return Polynomial.linear((j, modes + j), (np.cos(angle), np.sin(angle)))

    return operator.replaced(lambda monomial: prod(map(axis, monomial), start=Polynomial.of(1.0)))


def _sheared(
    operators: list[Polynomial],
    positions: list[list[Polynomial]],
    loadings: Sequence[Mapping[int, np.ndarray]],
    samples: list[FoldedShots],
) -> list[Polynomial]:
    """The operators after the one shear for all shots that leaves the least summed variance."""
    normal = pull = np.zeros(1)
    for operator, own, loading, sample in zip(operators, positions, loadings, samples, strict=True):
        for position, row in zip(own, loading.values(), strict=True):
            pull = pull + sample.chosen_covariance(operator, position)[..., None] * row
            for other, column in zip(own, loading.values(), strict=True):
                spread = sample.chosen_covariance(position, other)
                normal = normal + spread[..., None, None] * np.outer(row, column)
    shear = (np.linalg.pinv(normal, rcond=1e-10) @ pull[..., None])[..., 0]
    return [
        operator
        - Polynomial.sum(x * (shear @ row) for x, row in zip(own, rows.values(), strict=True))
        for operator, own, rows in zip(operators, positions, loadings, strict=True)
    ]


def _best(
    bounds: Bounds,
    samples: list[FoldedShots],
    operators: Operators,
    trials: int = 1,
    coupled: bool = False,
) -> BestWitness:
    """The best witness (chosen, trial, nullifier), by the shots that choose for each fold."""

    def variances(factors: np.ndarray) -> np.ndarray:
        found = map(FoldedShots.chosen_variance, samples, operators(factors))
        return np.stack(np.broadcast_arrays(*found), axis=-1)

    shape = (FOLDS + 1, trials, len(samples))
    shares, powers, leading = (
        np.broadcast_to(x, shape) for x in (bounds.shares, bounds.powers, bounds.leading)
    )
    return best_witness(
        replace(bounds, shares=shares, powers=powers, leading=leading), variances, coupled
    )


def _judged(
    target: Target,
    folds: np.ndarray,
    samples: list[FoldedShots],
    operators: Operators,
    coupled: bool = False,
) -> tuple[dict[str, Estimate], Arrays]:
    """The estimates and the choices of one kind.

    Two estimates serve only to compare the kinds: `_witnessed` is each nullifier's own ξ or that of
    its hyperedge, and `_comparable` is its variance over the growth of its bound with z.
    """
    bounds, ones = target.bounds, np.ones((FOLDS + 1, 1, len(samples)))

    def statistics(variance: np.ndarray, factors: np.ndarray) -> Arrays:
        """They are linear in the variances, so they apply to the variances' errors too."""
        found = witnesses(replace(bounds, shares=bounds.scaled(factors)), variance)
        return found | {
            "variance": variance,
            "_witnessed": np.where(
                np.isnan(found["xi"]), found.get("xi_hyperedge", np.nan), found["xi"]
            ),
            "_comparable": variance / np.abs(factors) ** np.nan_to_num(bounds.powers),
        }

    def estimates(factors: np.ndarray) -> dict[str, Estimate]:
        wanted = operators(factors)
        for a, sample in enumerate(samples):
            if not sample.determines_variance(wanted[a]):
                raise target.undetermined(a)
        variances, influences = zip(*map(FoldedShots.variance, samples, wanted), strict=True)
        values = statistics(np.transpose(variances), factors[:-1, 0])
        errors = statistics(np.transpose(influences), factors[folds if target.best else 0, 0])
        return {x: Estimate(samples[0].fractions @ values[x], errors[x]) for x in values}

    if not target.best:
        return estimates(ones), {}
    best = _best(bounds, samples, operators, coupled=coupled)
    found = estimates(best.factors)
    if not np.array_equal(best.factors, best.joint_factors):
        found["xi_joint"] = estimates(best.joint_factors)["xi_joint"]
    overall = witnesses(bounds, ones[0, 0], BestWitness(*(x[-1, 0] for x in best)))
    return found, {name: z for name, z in overall.items() if name.startswith("z")}
