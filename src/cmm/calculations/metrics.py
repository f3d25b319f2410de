"""The metrics: figures of merit that a study gives beside ξ, and that `best` can seek.

A study lists them in `options["metrics"]`. Each is given with the record ignored and after the
correction, as `negativity_unc_exact` and `negativity_corr_exact` for example.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmm.calculations.model_batch import model_at, models_of, recovery_of
from cmm.calculations.points import Arrays, Batch, Point, as_row, assembled
from cmm.checks import SEED
from cmm.errors import InputError
from cmm.model.model import Model
from cmm.model.recovery import Recovery
from cmm.solvers.witness import KINDS

# From one model, its times, the correction, some metrics' names and the kinds (unc, corr) that are
# wanted, to the arrays `NAME_KIND` (time,).
Solver = Callable[[Model, np.ndarray, Recovery, Sequence[str], Sequence[str]], Arrays]


def _of_states(*arguments: Any) -> Arrays:
    from cmm.solvers.states.metrics import exact_metrics

    return exact_metrics(*arguments)


def _of_shots(
    model: Model, times: np.ndarray, recovery: Recovery, _: Sequence[str], kinds: Sequence[str]
) -> Arrays:
    from cmm.solvers.inference.shot_plan import exact_shots

    return exact_shots(model, times, recovery, kinds)


@dataclass(frozen=True)
class Metric:
    """How a metric is computed and judged. Its labels are in `api/variables.py`."""

    solver: Solver  # the metrics that share one are computed together
    seconds: float  # about what one value of a cubic takes
    is_cost: bool = False  # whether less is better


METRICS = {
    "negativity": Metric(_of_states, 0.02),
    "fidelity": Metric(_of_states, 0.02),
    "purity": Metric(_of_states, 0.02),
    "shots": Metric(_of_shots, 0.02, is_cost=True),
}


def exact_metrics(batch: Batch, times: np.ndarray) -> Arrays:
    """The study's metrics (point, time), under the names that it gives them."""
    if not (names := batch.options.get("metrics")):
        return {}

    def of_point(point: Point, own: np.ndarray) -> Arrays:
        found = Arrays()
        for solver in dict.fromkeys(METRICS[name].solver for name in names):
            its = [name for name in names if METRICS[name].solver is solver]
            found |= solver(model_at(point), own, recovery_of(point), its, KINDS)
        return {name if name == "state_error" else f"{name}_exact": x for name, x in found.items()}

    return _by_point(of_point, batch, times)


def xi_ranks(batch: Batch, times: np.ndarray) -> np.ndarray:
    """ξ_corr, or the joint ξ of several nullifiers; and where there is none, the summed variance.

    The search is given their logarithms, which are nearer to parabolas.
    """
    found = models_of(batch).statistics(times, strict=False)
    variances = found["variance_corr"][:, 0]
    joint = found.get("xi_joint_corr", np.full((len(batch), 1), np.nan))
    xi = found["xi_corr"][:, 0] if variances.shape[1] == 1 else joint
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.c_[xi, variances.sum(axis=1)])


def goal_ranks(batch: Batch, times: np.ndarray) -> np.ndarray:
    """Ranks by the corrected value of `options["goal"]`, at each point's one time (point, 1).

    Shots are infinite wherever ξ is not below 1. If that is so at all the first samples, ξ itself
    leads the search, into any narrow region that the samples missed.
    """
    name = batch.options["goal"]
    metric = METRICS[name]

    def of_point(point: Point, own: np.ndarray) -> Arrays:
        try:
            return metric.solver(model_at(point), own, recovery_of(point), [name], ["corr"])
        except InputError:  # the search may try settings that make the model invalid
            return {f"{name}_corr": np.nan * own}

    values = _by_point(of_point, batch, times)[f"{name}_corr"]
    return np.c_[np.log(values), xi_ranks(batch, times)] if metric.is_cost else -values


def of_the_state(names: Sequence[str]) -> list[str]:
    """Those metrics whose corrected value may need an ensemble."""
    return [name for name in names if METRICS[name].solver is _of_states]


def needs_ensemble(model: Model) -> bool:
    """Whether this model's corrected average state is not known exactly."""
    from cmm.solvers.states.metrics import has_exact_average

    return not has_exact_average(model)


def sampled_metrics(batch: Batch, times: np.ndarray) -> Arrays:
    """The corrected metrics with their intervals, at the points that have no exact ones."""
    from cmm.solvers.states import metrics

    keys = batch.options
    draws = metrics.Draws(keys["trajectories"], SEED(keys["seed"]), keys["bootstrap"])

    def of_point(point: Point, own: np.ndarray) -> Arrays:
        if not needs_ensemble(model := model_at(point)):
            return {}
        return metrics.sampled_metrics(model, own, recovery_of(point), keys["metrics"], draws)

    return _by_point(of_point, batch, times)


def _by_point(
    function: Callable[[Point, np.ndarray], Arrays], batch: Batch, times: np.ndarray
) -> Arrays:
    """Call a function of one point and its times for each point of a batch."""
    rows = (as_row(function(point, own)) for point, own in zip(batch.points(), times, strict=True))
    return assembled(len(batch), ((np.array([i]), row) for i, row in enumerate(rows)))
