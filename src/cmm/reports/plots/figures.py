"""Every figure, by the name that its file has, with what a dataset needs in order to have it."""

from collections.abc import Callable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial

import xarray as xr
from matplotlib.figure import Figure

from cmm.calculations.metrics import METRICS
from cmm.reports.plots import runs, sweeps, witness
from cmm.reports.plots.budget import budget_figure
from cmm.reports.plots.dephasing import dephasing_figure
from cmm.reports.plots.experiments import experiment_figure
from cmm.reports.plots.states import figures_of_states
from cmm.reports.plots.storage import xi_figure
from cmm.reports.plots.style import styled


@dataclass(frozen=True)
class Drawing:
    """A figure's function, a variable that it needs, and a dimension that it needs, if any."""

    draw: Callable[[xr.Dataset], Figure]
    variable: str  # a pattern for its name
    along: str = ""

    @styled()
    def __call__(self, data: xr.Dataset) -> Figure:
        return self.draw(data)

    def suits(self, data: xr.Dataset) -> bool:
        present = any(fnmatchcase(str(name), self.variable) for name in data.data_vars)
        return present and (not self.along or self.along in data.dims)


# The figures that a study may name.
FIGURES = {
    "xi_corr": Drawing(sweeps.xi_corr_figure, "xi_unc_exact"),
    "recovered": Drawing(sweeps.recovered_figure, "recovered*"),
    "least_eta": Drawing(sweeps.least_eta_figure, "least_eta"),
    "best": Drawing(sweeps.best_figure, "best_*"),
    "expectation_mean": Drawing(sweeps.means_figure, "expectation_mean_exact"),
    **{x: Drawing(partial(sweeps.metric_figure, x), f"{x}_unc_exact") for x in METRICS},
    "xi": Drawing(xi_figure, "lifetime_unc_exact", "time"),
    "dephasing": Drawing(dephasing_figure, "scan_lifetime_corr", "coherence"),
    "budget": Drawing(budget_figure, "tolerance", "imperfection"),
    "measured": Drawing(experiment_figure, "shot_count"),
}
# The figures of what `exact`, `simulate` and the other functions of one model return.
_OF_A_RUN = {
    "xi": Drawing(runs.statistics_figure, "xi_unc", "time"),
    "expectation_mean": Drawing(runs.means_figure, "expectation_mean", "time"),
    "trajectories": Drawing(runs.trajectories_figure, "nullifier_mean", "time"),
    "expectation": Drawing(runs.expectations_figure, "expectation", "time"),
    "sections": Drawing(runs.sections_figure, "section", "q"),
    "witness": Drawing(witness.measured_figure, "significance_unc"),
    "shots": Drawing(witness.plan_figure, "share", "setting"),
}


def figures_of_a_run(data: xr.Dataset) -> dict[str, Figure]:
    suited = {name: drawing(data) for name, drawing in _OF_A_RUN.items() if drawing.suits(data)}
    return suited | figures_of_states(data)
