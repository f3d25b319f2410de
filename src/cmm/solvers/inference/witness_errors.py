"""A measured witness's errors, intervals and significance, from each shot's part in its error."""

from collections.abc import Callable

import numpy as np

from cmm.solvers.ensembles import bootstrap
from cmm.solvers.ensembles.chunks import MAX_GROUPS
from cmm.solvers.ensembles.group_summaries import Estimate
from cmm.solvers.witness import KINDS, Arrays

Estimates = dict[str, Estimate]
FEW_SHOTS = 5  # if the error comes from no more than so many shots, it cannot be trusted


def with_vacuum(
    estimates: Estimates,
    measure: Callable[[np.ndarray], Estimates],
    outcomes: np.ndarray,
    vacuum: np.ndarray,
) -> Estimates:
    """Add the error of the vacuum's outcomes (sample, mode), which fixed the others' unit.

    Both arrays are in that unit. Each vacuum sample moves the zero and the scale a little, and
    measuring again with a slightly different zero or scale shows what that does to each estimate.
    """
    step, added = 1e-4, dict.fromkeys(estimates, np.zeros(()))
    for j, own in enumerate(vacuum.T):
        for direction, moves in ((1.0, -own), (outcomes[:, j], 0.5 - own**2)):
            changed = outcomes.copy()
            changed[:, j] += step * direction
            for name, (value, _) in measure(changed).items():
                slope = (value - estimates[name].value) / step
                added[name] = added[name] + np.multiply.outer(moves / len(own), slope)
    return {
        name: Estimate(value, np.concatenate([influence, added[name]]))
        for name, (value, influence) in estimates.items()
    }


@np.errstate(invalid="ignore", divide="ignore")
def standard_error(influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The standard error, and the number of equal shots that would make it as uncertain as it is.

    A sample that happens to miss the tails has both a low ξ and a low spread. So the plain
    standard error is widened until three of them are about as rare as for a normal distribution.
    The first terms of the Cornish–Fisher series give (2·3² + 1)/(6·3) of the estimate's skewness,
    and (3² + 1)/8 over that number of shots. They are capped, since a sample in which they are
    large has seen the tails. A sample of a few hundred needs a further term, whose size was set
    in simulations. All vanish for many shots.
    """
    squares = influence * influence
    variance = squares.sum(axis=0)
    skewness = (squares * influence).sum(axis=0) / variance**1.5
    shots = variance**2 / (squares * squares).sum(axis=0)
    contributing = np.abs(influence).sum(axis=0) ** 2 / variance
    widening = np.minimum(19 / 18 * skewness.clip(0) + 10 / 8 / shots, 0.2) + 12 / contributing
    return np.sqrt(variance) * (1 + np.nan_to_num(widening)), shots


def reported(estimates: Estimates, resamples: int, seed: int) -> tuple[Arrays, float]:
    """The results by name, and the fewest shots that any ξ's error effectively comes from."""
    count = len(estimates["xi_unc"].influence)
    starts = np.unique(np.linspace(0, count, MAX_GROUPS, endpoint=False).astype(int))
    grouped, results, fewest = {}, {}, np.inf
    for name, (value, influence) in estimates.items():
        influence = influence - influence.mean(axis=0)
        grouped[name] = Estimate(np.asarray(value), np.add.reduceat(influence, starts))
        results[f"{name}_error"], shots = standard_error(influence)
        if name.startswith("xi_") and name.endswith(KINDS):
            fewest = np.fmin.reduce(np.ravel(shots), initial=fewest)
    results |= bootstrap.intervals(grouped, resamples, seed)
    ends = ("", "_error", "_low", "_high")
    results = {name + end: results[name + end] for name in estimates for end in ends}
    for kind in (kind for kind in KINDS if f"xi_{kind}" in results):

        def below_one(stem: str, kind: str = kind) -> np.ndarray:
            name = f"{stem}_{kind}"
            if name not in results:
                return np.array(np.nan)
            return (1 - results[name]) / results[f"{name}_error"]

        results[f"significance_{kind}"] = np.fmax(below_one("xi"), below_one("xi_hyperedge"))
        if f"xi_joint_{kind}" in results:
            results[f"significance_joint_{kind}"] = below_one("xi_joint")
    return results, fewest
