"""The figures of any result."""

from __future__ import annotations

import json
import os
from typing import TYPE_CHECKING

import xarray as xr

from cmm.checks import quoted
from cmm.errors import InputError
from cmm.reports.plots.figures import FIGURES, figures_of_a_run
from cmm.studies.kinds import study_in
from cmm.studies.results import for_reports

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(dataset: xr.Dataset | str | os.PathLike[str]) -> dict[str, Figure]:
    """The figures of a result. Those of a study are the ones that the workflow draws.

    Args:
        dataset: What a function such as `sweep`, `exact`, `filter_record` or `average_state` gave,
            or the path of a NetCDF file that holds it. It may be a selection, such as
            `data.sel(eta=1)`; a figure whose dimension or variable is then gone is left out.

    Returns:
        Matplotlib figures by name. A notebook shows one that ends a cell, and `savefig` writes it.
        They need no display, and pyplot does not know of them.

    Example:
        >>> data = cmm.sweep(z=1, kappa_t=1, squeezing_db=7, eta=[0, 0.5, 1], trajectories=0)
        >>> figures = cmm.plot(data)
        >>> list(figures)
        ['xi_corr', 'recovered', 'least_eta']
        >>> figures["xi_corr"].savefig("xi.png")
    """
    data = _opened(dataset)
    try:
        figures = _figures(data)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the dataset cannot be drawn ({error!r}). A part of a result must be chosen with "
            "sel or isel, and without drop=True; `where` and arithmetic change its dimensions"
        ) from error
    if not figures:
        raise InputError(
            "the dataset holds nothing that cmm has a figure of; give the whole result, and keep "
            "its dimension `time` if it has one"
        )
    return figures


def _figures(data: xr.Dataset) -> dict[str, Figure]:
    if "config" in data.attrs:
        # The first files named no section, and only their projections have a time.
        section = data.attrs.get("study", "projections" if "time" in data.coords else "sweeps")
        study = study_in(section, json.loads(data.attrs["config"]))
        data = for_reports(study, data)
        return {name: FIGURES[name](data) for name in study.figures if FIGURES[name].suits(data)}
    return figures_of_a_run(data)


def _opened(dataset: object) -> xr.Dataset:
    if isinstance(dataset, str | os.PathLike):
        try:
            dataset = xr.load_dataset(dataset, engine="netcdf4")
        except OSError as error:
            raise InputError(f"{dataset}: cannot be read as NetCDF: {error.strerror}") from None
    if not isinstance(dataset, xr.Dataset):
        kind = quoted(type(dataset).__name__)
        raise InputError(f"expected a result's dataset or the path of its file, not a {kind}")
    if "cmm_version" not in dataset.attrs:
        raise InputError("the dataset is not one of cmm's results, or it has lost its attributes")
    return dataset
