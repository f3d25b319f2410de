"""The witness ξ and the recovered fraction, from the nullifiers' covariances."""

import numpy as np

from cmm.hierarchy.structure import structure_of
from cmm.model.bound import bound
from cmm.model.signal import Signals
from cmm.model.system import System
from cmm.solvers.groups import Estimate


def gaussian_bounds(system: System, times: np.ndarray) -> np.ndarray:
    """B_r(z) as (time, nullifier), and NaN where a nullifier is not P + zQʳ on one mode."""
    bounds = np.full((len(times), len(system.nullifiers)), np.nan)
    for k, nullifier in enumerate(system.nullifiers.values()):
        terms = list(nullifier.terms)
        values = Signals("nullifiers", nullifier.terms.values())(times)
        two_terms = np.count_nonzero(values, axis=1) == 2
        for column, term in enumerate(terms):
            if len(term) >= 2 and len(set(term)) == 1 and (system.modes + term[0],) in terms:
                momentum, z = values[:, terms.index((system.modes + term[0],))], values[:, column]
                fits = two_terms & (momentum == 1) & (z != 0)
                bounds[fits, k] = bound(len(term), z[fits])
    return bounds


def statistics(
    system: System, times: np.ndarray, uncorrected: np.ndarray, corrected: np.ndarray
) -> dict[str, np.ndarray]:
    """Every ensemble statistic, from the two covariances (..., time, pair)."""
    structure, bounds = structure_of(system), gaussian_bounds(system, times)
    unc, corr = uncorrected[..., structure.diagonal], corrected[..., structure.diagonal]
    with np.errstate(invalid="ignore", divide="ignore"):  # a nullifier may vanish at some time
        recovered = 1 - corr / unc
    results = {"variance_unc": unc, "variance_corr": corr}
    results |= {"xi_unc": unc / bounds, "xi_corr": corr / bounds, "recovered": recovered}
    if len(system.nullifiers) > 1:
        results["covariance_unc"] = structure.square(uncorrected)
        results["covariance_corr"] = structure.square(corrected)
    return results


def estimates(
    system: System, times: np.ndarray, uncorrected: Estimate, corrected: Estimate
) -> dict[str, Estimate]:
    """The same statistics with their influences. All but the recovered fraction are linear."""
    values = statistics(system, times, uncorrected.value, corrected.value)
    errors = statistics(system, times, uncorrected.influence, corrected.influence)
    kept = 1 - values["recovered"]
    with np.errstate(invalid="ignore", divide="ignore"):
        errors["recovered"] = kept * errors["variance_unc"] - errors["variance_corr"]
        errors["recovered"] /= values["variance_unc"]
    return {name: Estimate(values[name], errors[name]) for name in values}
