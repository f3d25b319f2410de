"""Label arrays: every variable's dimensions and long name, and every file's attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cmm.hierarchy.structure import structure_of
from cmm.model.model import Model, model_text, system_of
from cmm.version import FORMAT_VERSION, __version__

CONVENTIONS = (
    "[Q, P] = i; vacuum variance 1/2; kappa is the energy decay rate; "
    "dY = sqrt(2 eta kappa) <Q> dt + dW; current = dY/dt; products are Weyl-ordered"
)

LONG_NAMES = {
    "time": "time",
    "trajectory": "trajectory",
    "observable": "observable",
    "nullifier": "nullifier",
    "other_nullifier": "nullifier",
    "mode": "mode",
    "bin_start": "start of the bin",
    "current": "simulated homodyne current",
    "expectation": "conditional expectation",
    "expectation_mean": "expectation, averaged over all records",
    "nullifier_mean": "conditional mean of the nullifier",
    "nullifier_variance": "conditional variance of the nullifier",
    "nullifier_covariance": "conditional covariance of the nullifiers",
    "log_likelihood": "log-likelihood of the record, against pure shot noise",
    "innovation_mean": "mean of the normalised innovations",
    "innovation_variance": "mean square of the normalised innovations",
    "innovation_correlation": "correlation of neighbouring innovations",
    "variance_unc": "nullifier variance, record ignored",
    "variance_corr": "nullifier variance, recentred",
    "covariance_unc": "nullifier covariance, record ignored",
    "covariance_corr": "nullifier covariance, recentred",
    "xi_unc": "variance over the Gaussian bound, record ignored",
    "xi_corr": "variance over the Gaussian bound, recentred",
    "recovered": "fraction of the variance that recentring removes",
    "steps": "number of time steps",
    "step_error": "what the time step adds to variance_corr, relatively",
    "least_eta": "least efficiency that gives xi_corr < 1",
    "lifetime_unc": "time until xi = 1, record ignored",
    "lifetime_corr": "time until xi = 1, recentred",
    "t2_star_needed": "T2* that keeps this part of the loss-limited extension",
    "kept": "part of the loss-limited extension",
    "coherence": "T2* / (2 T1)",
    "scan_lifetime_unc": "exact time until xi = 1 at each coherence, record ignored",
    "scan_lifetime_corr": "exact time until xi = 1 at each coherence, recentred",
    "section": "Wigner average of the momenta at fixed Q",
    "marginal": "probability density of Q",
    "momentum": "product of momenta",
}
_SUFFIXES = {
    "_low": "lower end of 95 % interval",
    "_high": "upper end of 95 % interval",
    "_exact": "exact",
}


def long_name(name: str) -> str | None:
    """What a variable of this name means, if it is one of cmm's."""
    for suffix, meaning in _SUFFIXES.items():
        if name.endswith(suffix) and name.removesuffix(suffix) in LONG_NAMES:
            return f"{LONG_NAMES[name.removesuffix(suffix)]} ({meaning})"
    return LONG_NAMES.get(name)


def dataset(
    variables: Mapping[str, tuple[Any, Any]],
    coordinates: Mapping[str, Any],
    **attributes: str | float,
) -> xr.Dataset:
    """Variables (dimensions, values), with those of the coordinates that apply to them.

    A coordinate is its values, or (dimensions, values) if it is not a dimension itself.
    """
    used = {dimension for dimensions, _ in variables.values() for dimension in dimensions}
    placed = {
        name: value if isinstance(value, tuple) else ((name,), value)
        for name, value in coordinates.items()
    }

    def named(items: Mapping[str, tuple[Any, Any]]) -> dict[str, xr.Variable]:
        return {
            name: xr.Variable(
                dimensions,
                np.asarray(values),
                {"long_name": long_name(name) or name},
                fastpath=True,
            )
            for name, (dimensions, values) in items.items()
            if used.issuperset(dimensions)
        }

    stamp = {
        "format_version": FORMAT_VERSION,
        "cmm_version": __version__,
        "conventions": CONVENTIONS,
    }
    return xr.Dataset(named(variables), named(placed), stamp | attributes)


def nullifier_dimensions(name: str) -> tuple[str, ...]:
    return ("nullifier", "other_nullifier") if "covariance" in name else ("nullifier",)


def trajectory_variables(model: Model, results: Mapping[str, np.ndarray]) -> dict[str, tuple]:
    """The engine's results (trajectory, time, ...) under the names that users see."""
    path = ("trajectory", "time")
    variables: dict[str, tuple] = {}
    if model.observables:
        variables["expectation"] = (*path, "observable"), results["expectation"]
    if model.nullifiers:
        variables["nullifier_mean"] = (*path, "nullifier"), results["mean"]
        variables["nullifier_variance"] = (*path, "nullifier"), results["variance"]
    if len(model.nullifiers) > 1:
        matrices = structure_of(system_of(model)).square(results["covariance"])
        variables["nullifier_covariance"] = (*path, "nullifier", "other_nullifier"), matrices
    return variables


def statistic_variables(statistics: Mapping[str, np.ndarray]) -> dict[str, tuple]:
    return {name: (("time", *nullifier_dimensions(name)), x) for name, x in statistics.items()}


def model_dataset(
    model: Model,
    times: np.ndarray,
    variables: Mapping[str, tuple[Any, Any]],
    coordinates: Mapping[str, Any] | None = None,
    **attributes: str | float,
) -> xr.Dataset:
    """A dataset that is labelled with a model's names, and holds the model."""
    labels = {
        "time": times,
        "observable": list(model.observables),
        "nullifier": list(model.nullifiers),
        "other_nullifier": list(model.nullifiers),
        "mode": [j + 1 for j in system_of(model).monitored],
    }
    return dataset(
        variables, labels | dict(coordinates or {}), model=model_text(model), **attributes
    )
