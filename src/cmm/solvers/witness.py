"""The witness ξ and the recovered fraction, from the nullifiers' covariances."""

from collections.abc import Mapping, Sequence

import numpy as np

from cmm.model.bound import Bounds, bounds_of
from cmm.model.structure import Structure
from cmm.model.system import System
from cmm.solvers.best_witness import BestWitness

Arrays = dict[str, np.ndarray]
KINDS = ("unc", "corr")
_ORDER = ("variance", "xi", "z", "recovered", "covariance")  # in which results are listed


def bounds_for(structure: Structure, operators: np.ndarray) -> Bounds:
    """The Gaussian bounds, from the coefficients (..., term) of all operators."""
    first = sum(map(len, structure.observables))
    return bounds_of(structure.nullifiers, structure.modes, operators[..., first:])


def statistics_of(
    bounds: Bounds,
    pairs: Sequence[tuple[int, int]],
    covariances: Mapping[str, np.ndarray],
    best: Mapping[str, BestWitness] | None = None,
) -> Arrays:
    """Every statistic, from the nullifiers' covariances (..., pair).

    `covariances` has an entry for "unc", and one for "corr" if that is known. With `witness:
    best`, `best` has the same keys, and each covariance is that of its own best nullifiers.
    """
    a, b = np.array(pairs, int).reshape(-1, 2).T
    count, results = bounds.shares.shape[-1], {}
    for kind, covariance in covariances.items():
        variance = results[f"variance_{kind}"] = covariance[..., a == b]
        results |= {
            f"{name}_{kind}": values
            for name, values in witnesses(bounds, variance, best[kind] if best else None).items()
        }
        if count > 1:
            square = results[f"covariance_{kind}"] = np.zeros((*variance.shape, count))
            square[..., a, b] = square[..., b, a] = covariance
    if "corr" in covariances:
        with np.errstate(invalid="ignore", divide="ignore"):  # a nullifier may vanish at some time
            kept = results["variance_corr"] / results["variance_unc"]
            if best:  # the two bounds differ, so the ratio is that of the two ξ
                ratio = best["unc"].factors / best["corr"].factors
                kept *= np.abs(ratio) ** np.nan_to_num(bounds.powers)
        results["recovered"] = 1 - kept
    return dict(sorted(results.items(), key=lambda item: _ORDER.index(item[0].split("_")[0])))


def witnesses(bounds: Bounds, variance: np.ndarray, best: BestWitness | None = None) -> Arrays:
    """Each ξ that these nullifiers have, from their variances (..., nullifier), and the best z."""
    factors = best.factors if best else 1.0
    results = {"xi": variance / bounds.each(factors)}
    if bounds.edges:
        shares = bounds.scaled(factors)
        results["xi_hyperedge"] = together = np.full_like(results["xi"], np.nan)
        for edge in bounds.edges:
            together[..., edge] = (_sum(variance[..., edge]) / _sum(shares[..., edge]))[..., None]
    if variance.shape[-1] > 1 and best:
        results["xi_joint"] = _sum(variance * best.joint_ratios) / bounds.joint(best.joint_factors)
    elif variance.shape[-1] > 1:
        results["xi_joint"] = _sum(variance) / bounds.joint()
    if best:
        results["z"] = bounds.leading * best.factors
        if variance.shape[-1] > 1:
            results["z_joint"] = bounds.leading * best.joint_factors
    return results


def _sum(values: np.ndarray) -> np.ndarray:
    """The sum over the last axis, term by term, so that its rounding is the same for any shape."""
    return sum(np.moveaxis(values, -1, 0), np.zeros(values.shape[:-1]))


def why_undefined(system: System, time: float) -> dict[str, str]:
    """Explain each ξ that has no Gaussian bound at this time: {variable's name: comment}."""
    structure = system.structure
    bounds = bounds_for(structure, system.coefficients.operators(np.array([time]))[0])
    reasons: dict[str, list[str]] = {}
    for a in np.flatnonzero(np.isnan(bounds.each())):
        if np.isfinite(bounds.shares[a]):
            reason = "a hyperedge's nullifiers have a bound only together: see xi_hyperedge"
        elif all(len(term) < 2 for term in structure.nullifiers[a]):
            reason = "Gaussian states can make the variance of a linear nullifier as small as any"
        else:
            reason = (
                "a Gaussian bound is known only for a*P + c*(Q - q0)^r plus linear terms, "
                "with a and c other than 0"
            )
        reasons.setdefault(reason, []).append(list(system.nullifiers)[a])
    lines = [
        f"xi is NaN for {', '.join(names[:5])}{' and more' if names[5:] else ''}: {reason}"
        for reason, names in reasons.items()
    ]
    comments = {f"xi_{kind}": "; ".join(lines) for kind in KINDS if lines}
    if len(system.nullifiers) > 1 and np.isnan(bounds.joint()):
        joint = "xi_joint is NaN: it needs a bound for every nullifier, and no mode in two bounds"
        comments |= {f"xi_joint_{kind}": joint for kind in KINDS}
    return comments


def witnessed(statistics: Arrays, kind: str, suffix: str = "") -> np.ndarray:
    """The ξ (..., nullifier) by which each nullifier is judged, for lifetimes and budgets.

    That is its own ξ, or that of its hyperedge. It is infinite for a nullifier that has neither,
    as nothing can then be certified, and NaN only where the variance is unknown.
    """
    xi = statistics[f"xi_{kind}{suffix}"]
    xi = np.where(np.isnan(xi), statistics.get(f"xi_hyperedge_{kind}{suffix}", np.nan), xi)
    return np.where(np.isnan(xi) & ~np.isnan(statistics[f"variance_{kind}"]), np.inf, xi)
