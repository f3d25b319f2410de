"""The numbers of a sweep: the statistics at the end of a run, and the least efficiency."""

import numpy as np

from cmm.calculations import metrics
from cmm.calculations.best import at_best
from cmm.calculations.ensembles import Simulating
from cmm.calculations.flags import BEST_BESIDE_GAP, ETA_TOO_HIGH, ETA_WITHHELD
from cmm.calculations.model_batch import models_of, sampled_only
from cmm.calculations.points import Arrays, Batch, Point
from cmm.solvers.ensembles.step_error import tenths
from cmm.solvers.search.roots import first_window
from cmm.solvers.witness import witnessed

# The efficiencies at which an imperfect lab is first tried.
ETA_SCAN = np.union1d(np.linspace(0, 1, 17), [1 / 256, 1 / 64, 1 / 32])


def end_time(point: Point) -> np.ndarray:
    """The end of the run, as a list of one time. A gate's short form lasts for the time 1."""
    return np.array([point.values.get("duration", 1.0)])


def _end_times(batch: Batch) -> np.ndarray:
    return batch.columns.get("duration", np.ones(len(batch)))[:, None]


def ranks(batch: Batch) -> np.ndarray:
    """What `best` makes least."""
    if "goal" in batch.options:
        return metrics.goal_ranks(batch, _end_times(batch))
    return metrics.xi_ranks(batch, _end_times(batch))


def exact_values(batch: Batch) -> Arrays:
    batch, best = at_best(ranks, batch, flagged=True)
    times = _end_times(batch)
    found = models_of(batch).reported(times) | metrics.exact_metrics(batch, times)
    return {name: x[:, 0] for name, x in found.items()} | best


def sampled_metrics(batch: Batch) -> Arrays:
    batch, _ = at_best(ranks, batch)
    return {name: x[:, 0] for name, x in metrics.sampled_metrics(batch, _end_times(batch)).items()}


def _sampled_values(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    return {name: x[0] if x.ndim else x for name, x in sampled_only(point, times, results).items()}


ENSEMBLE = Simulating(ranks, end_time, _sampled_values, judged_on=tenths)


def least_eta(batch: Batch) -> Arrays:
    """The least efficiency (point, nullifier) that gives ξ_corr < 1; NaN if none is known to.

    In a perfect lab more of the record never raises ξ_corr, so the root lies between 0 and 1 if
    there is one. An imperfect filter can do harm with what it sees, so the range is then scanned,
    just as time is for a lifetime. At each efficiency, the settings under `best` are chosen anew
    for the least ξ_corr, whatever the study's goal is.
    """
    name = batch.options["efficiency"]

    def xi(rows: np.ndarray, etas: np.ndarray) -> np.ndarray:
        tried = batch.take(rows).repeated(etas.shape[1]).changed(**{name: etas.ravel()})
        tried, _ = at_best(ranks, tried)
        found = models_of(tried).statistics(_end_times(tried))
        return witnessed(found, "corr").reshape(*etas.shape, -1)

    is_imperfect = "model" in batch.options and bool(models_of(batch).model.imperfections)
    found = first_window(xi, len(batch), 1.0, ETA_SCAN if is_imperfect else np.array([0.0, 1.0]))
    withheld = (np.isnan(found.onset) & np.isnan(found.end)).any(axis=1)
    if is_imperfect and "best" in batch.options:
        # Where the best settings are cut off by withheld values, a lower efficiency may suffice.
        for least in np.nan_to_num(found.onset, nan=1).T:
            _, best = at_best(ranks, batch.changed(**{name: least}), flagged=True)
            withheld |= best[BEST_BESIDE_GAP] & (least > 0)
    rises = np.isfinite(found.onset) & np.isfinite(found.end)
    return {"least_eta": found.onset, ETA_WITHHELD: withheld, ETA_TOO_HIGH: rises.any(axis=1)}
