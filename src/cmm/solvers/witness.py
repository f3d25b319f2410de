"""The witness ξ and the recovered fraction, from the nullifiers' covariances."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cmm.hierarchy.shear import pattern_of
from cmm.model.bound import Bounds, bounds_of
from cmm.model.recovery import PAPER, Recovery
from cmm.model.structure import Structure
from cmm.model.system import System
from cmm.solvers.family import Systems

Arrays = dict[str, np.ndarray]
KINDS = ("unc", "corr")
_ORDER = ("variance", "xi", "z", "recovered", "covariance")  # in which results are listed
_ROUNDS = 4  # of improving factors that depend on each other


def bounds_for(structure: Structure, operators: np.ndarray) -> Bounds:
    """The Gaussian bounds, from the coefficients (..., term) of all operators."""
    first = sum(map(len, structure.observables))
    return bounds_of(structure.nullifiers, structure.modes, operators[..., first:])


def statistics_of(
    bounds: Bounds,
    pairs: Sequence[tuple[int, int]],
    covariances: Mapping[str, np.ndarray],
    factors: Mapping[str, np.ndarray] | None = None,
) -> Arrays:
    """Every statistic, from the covariances (..., pair) of each kind that is known.

    `factors` (..., nullifier) are what the best witness has multiplied the parts in Q by.
    """
    a, b = np.array(pairs, int).reshape(-1, 2).T
    count, results = bounds.shares.shape[-1], {}
    for kind, covariance in covariances.items():
        factor = factors[kind] if factors else 1.0
        variance = results[f"variance_{kind}"] = covariance[..., a == b]
        results[f"xi_{kind}"] = variance / bounds.each(factor)
        if factors:
            results[f"z_{kind}"] = bounds.leading * factor
        if count > 1:
            results[f"xi_joint_{kind}"] = sum(np.moveaxis(variance, -1, 0)) / bounds.joint(factor)
            square = results[f"covariance_{kind}"] = np.zeros((*variance.shape, count))
            square[..., a, b] = square[..., b, a] = covariance
    if "corr" in covariances:
        with np.errstate(invalid="ignore", divide="ignore"):  # a nullifier may vanish at some time
            kept = results["variance_corr"] / results["variance_unc"]
            if factors:  # the two bounds differ, so the ratio is that of the ξ
                kept *= np.abs(factors["unc"] / factors["corr"]) ** np.nan_to_num(bounds.powers)
        results["recovered"] = 1 - kept
    return dict(sorted(results.items(), key=lambda item: _ORDER.index(item[0].split("_")[0])))


def best_factors(
    bounds: Bounds, variances: Callable[[np.ndarray], np.ndarray], coupled: bool
) -> np.ndarray:
    """The factors (..., nullifier) on the parts in Q that give the least ξ; 1 where it has none.

    `variances` maps factors to variances (..., nullifier). Each is a quadratic A + 2Bf + Cf² in
    its own factor, and its bound goes as |f|ˢ. So the best f solves

        (2 − s)Cf² + 2(1 − s)Bf − sA = 0,

    whose roots have opposite signs: the better is the one with Bf < 0. A hyperedge's nullifiers
    share one factor. If a shear has `coupled` the variances, the factors are improved in turn.
    """
    factors, sets = np.ones(bounds.shares.shape), bounds.sets
    sets = [own for own in sets if np.isfinite(bounds.powers[..., own[0]]).any()]
    for together in [[own] for own in sets] * _ROUNDS if coupled and sets[1:] else [sets]:
        moved, samples = [a for own in together for a in own], []
        for value in (-1.0, 0.0, 1.0) if moved else ():
            trial = factors.copy()
            trial[..., moved] = value
            samples.append(variances(trial))
        for own in together:
            below, a, above = (sum(sample[..., k] for k in own) for sample in samples)
            b, c, s = (above - below) / 4, (above + below) / 2 - a, bounds.powers[..., own[0]]
            with np.errstate(invalid="ignore", divide="ignore"):
                size = (1 - s) * np.abs(b) + np.sqrt(((1 - s) * b) ** 2 + s * (2 - s) * a * c)
                # Where the signs do equally well but for rounding, the given one stays.
                best = np.where(b > 1e-12 * (a + c), -size, size) / ((2 - s) * c)
            known = np.isfinite(best) & np.isfinite(bounds.shares[..., own[0]])
            factors[..., own] = np.where(known, best, 1.0)[..., None]
    return factors


def statistics(
    system: System,
    times: np.ndarray,
    uncorrected: np.ndarray,
    corrected: np.ndarray,
    recovery: Recovery = PAPER,
    choices: Mapping[str, np.ndarray] | None = None,
) -> Arrays:
    """The statistics of an ensemble's covariances (..., time, pair), read at these choices.

    All are linear in the covariances, but for `recovered` and the constants `z_unc` and `z_corr`.
    """
    systems = Systems.of(system)
    structure, best = systems.structure, recovery.witness == "best"
    return statistics_of(
        bounds_for(structure, systems.operators(times)),
        pattern_of(structure).pairs if recovery.feedforward == "shear" else structure.pairs,
        {"unc": uncorrected, "corr": corrected},
        {kind: choices[f"factor_{kind}"] for kind in KINDS} if choices and best else None,
    )


def why_undefined(system: System, time: float) -> dict[str, str]:
    """For each ξ that holds a NaN at this time, by its name, a comment that says why."""
    systems = Systems.of(system)
    structure = systems.structure
    bounds = bounds_for(structure, systems.operators(np.array([time]))[0])
    reasons: dict[str, list[str]] = {}
    for a in np.flatnonzero(np.isnan(bounds.each())):
        if np.isfinite(bounds.shares[a]):
            reason = "a hyperedge's nullifiers have a bound only together, which gives xi_joint"
        elif all(len(term) < 2 for term in structure.nullifiers[a]):
            reason = "Gaussian states can make the variance of a linear nullifier as small as any"
        else:
            reason = (
                "a Gaussian bound is known only for a*P + c*(Q - q0)^r plus linear terms, "
                "with a and c other than 0"
            )
        reasons.setdefault(reason, []).append(list(system.nullifiers)[a])
    lines = [
        f"xi is NaN for {', '.join(names[:5])}{' and more' * (len(names) > 5)}: {reason}"
        for reason, names in reasons.items()
    ]
    comments = {f"xi_{kind}": "; ".join(lines) for kind in KINDS if lines}
    if len(system.nullifiers) > 1 and np.isnan(bounds.joint()):
        joint = "xi_joint is NaN: it needs a bound for every nullifier, and no mode in two bounds"
        comments |= {f"xi_joint_{kind}": joint for kind in KINDS}
    return comments


def witnessed(statistics: Arrays, kind: str, suffix: str = "") -> np.ndarray:
    """ξ (..., nullifier), where the joint ξ stands in for a nullifier with no bound of its own.

    It is infinite where there is no bound at all, and NaN only where the variance is unknown.
    """
    xi = statistics[f"xi_{kind}{suffix}"]
    if (joint := statistics.get(f"xi_joint_{kind}{suffix}")) is not None:
        xi = np.where(np.isnan(xi), joint[..., None], xi)
    return np.where(np.isnan(xi) & ~np.isnan(statistics[f"variance_{kind}"]), np.inf, xi)
