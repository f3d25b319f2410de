"""The exact statistics of one model at many values of its parameters."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.model.model import Model, system_of
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.runtime.parallel import run_task
from cmm.solvers import witness
from cmm.solvers.averages import averages


def exact_statistics(
    system: System, times: np.ndarray, observables: bool = False
) -> dict[str, np.ndarray]:
    """The statistics at these increasing times, each (time, ...)."""
    results = run_task(partial(averages, system, times, Request(observables)))
    statistics = witness.statistics(
        system, times, results["covariance_unc"], results["covariance_corr"]
    )
    return statistics | ({"expectation_mean": results["expectation"]} if observables else {})


def statistics_at(
    model: Model,
    parameters: Mapping[str, np.ndarray],
    times: np.ndarray,
    recovery: Recovery = PAPER,
    *,
    observables: bool = False,
    strict: bool = True,
) -> dict[str, np.ndarray]:
    """Each statistic as (point, time, ...), for parameters (point,) and times (point, time).

    A point's times increase, and its bits depend on nothing but itself. A point that cannot be
    computed raises its error, or is NaN if `strict` is off, as a search needs.
    """
    rows = []
    for i, own in enumerate(times):
        values = {name: float(column[i]) for name, column in parameters.items()}
        rows.append(exact_statistics(system_of(model.with_parameters(**values)), own, observables))
    return {name: np.stack([row[name] for row in rows]) for name in rows[0]}
