"""Ensemble statistics with no sampling and no time step."""

import numpy as np
import xarray as xr

from cmm.api.variables import model_dataset, statistic_variables
from cmm.checks import arguments
from cmm.model.model import Model, system_of
from cmm.solvers.grid import part_way
from cmm.solvers.statistics import exact_statistics


def exact(model: Model, duration: float, *, save: int = 101) -> xr.Dataset:
    """The statistics of infinitely many trajectories, at `save` times, good to 1e-8.

    >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
    >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    >>> round(cmm.exact(model, duration=1.0).xi_corr.sel(time=1.0).item(), 7)
    0.6864942
    """
    system, duration = system_of(model), arguments.positive("duration", duration)
    save = arguments.count("save", save, 2, 10**6)
    times = part_way(np.arange(save), save - 1, duration)
    statistics = exact_statistics(system, times, observables=bool(model.observables))
    means = statistics.pop("expectation_mean", None)
    variables = statistic_variables(statistics) if model.nullifiers else {}
    if means is not None:
        variables["expectation_mean"] = ("time", "observable"), means
    return model_dataset(model, times, variables, duration=duration)
