"""The numbers of a sweep: the statistics at the end of a run, and the least efficiency."""

import numpy as np

from cmm.calculations.best import at_best
from cmm.calculations.ensembles import Simulating
from cmm.calculations.model_batch import models_of, sampled_only
from cmm.calculations.points import Arrays, Batch, Point
from cmm.solvers.ensembles.step_error import tenths
from cmm.solvers.search.roots import ROUNDING, excess, roots
from cmm.solvers.witness import witnessed


def end_time(point: Point) -> np.ndarray:
    """The end of the run, as a list of one time. A gate's short form lasts for the time 1."""
    return np.array([point.values.get("duration", 1.0)])


def _end_times(batch: Batch) -> np.ndarray:
    return batch.columns.get("duration", np.ones(len(batch)))[:, None]


def ranks(batch: Batch) -> np.ndarray:
    """ξ_corr, or the joint ξ of several nullifiers; and where there is none, the summed variance.

    The search is given their logarithms, which are nearer to parabolas.
    """
    found = models_of(batch).statistics(_end_times(batch), strict=False)
    variances = found["variance_corr"][:, 0]
    joint = found.get("xi_joint_corr", np.full((len(batch), 1), np.nan))
    xi = found["xi_corr"][:, 0] if variances.shape[1] == 1 else joint
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.c_[xi, variances.sum(axis=1)])


def exact_values(batch: Batch) -> Arrays:
    batch, best = at_best(ranks, batch)
    found = models_of(batch).reported(_end_times(batch))
    return {name: x[:, 0] for name, x in found.items()} | best


def _sampled_values(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    return {name: x[0] if x.ndim else x for name, x in sampled_only(point, times, results).items()}


ENSEMBLE = Simulating(ranks, end_time, _sampled_values, judged_on=tenths)


def least_eta(batch: Batch) -> Arrays:
    """The root of ξ_corr(η) = 1. More of the record never raises ξ_corr, so it is unique."""

    def excesses(points: np.ndarray, eta: np.ndarray | float) -> np.ndarray:
        tried = batch.take(points).changed(**{batch.options["efficiency"]: eta})
        tried, _ = at_best(ranks, tried)
        return excess(witnessed(models_of(tried).statistics(_end_times(tried)), "corr")[:, 0])

    without, full = (excesses(np.arange(len(batch)), eta) for eta in (0.0, 1.0))
    least = np.where(without < -ROUNDING, 0.0, np.nan)
    points, nullifiers = where = np.nonzero((without >= -ROUNDING) & (full < -ROUNDING))
    least[where] = roots(
        lambda i, eta: excesses(points[i], eta)[np.arange(len(i)), nullifiers[i]],
        np.tile([0.0, 1.0], (len(points), 1)),
        np.c_[without[where].clip(0), full[where]],
        digits=10,
    )
    return {"least_eta": least}
