"""The figures of sweeps and projections, by the names that their files have."""

from collections.abc import Callable

import xarray as xr
from matplotlib.figure import Figure

from cmm.plots.dephasing import dephasing_figure
from cmm.plots.storage import xi_figure
from cmm.plots.sweeps import least_eta_figure, recovered_figure, xi_corr_figure

FIGURES: dict[str, Callable[[xr.Dataset], Figure]] = {
    "xi_corr": xi_corr_figure,
    "recovered": recovered_figure,
    "least_eta": least_eta_figure,
    "xi": xi_figure,
    "dephasing": dephasing_figure,
}
