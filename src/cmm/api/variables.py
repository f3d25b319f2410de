"""The table of result variables, and the datasets that are labelled from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.model.model import Model, model_text, system_of
from cmm.model.system import System
from cmm.solvers.exact.route_names import Route
from cmm.solvers.witness import why_undefined
from cmm.version import FORMAT_VERSION, __version__

Placed = tuple[Sequence[str], ArrayLike]  # dimensions and values

CONVENTIONS = (
    "[Q, P] = i; vacuum variance 1/2; kappa is the energy decay rate; "
    "dY = sqrt(2 eta kappa) <Q> dt + dW; current = dY/dt; products are Weyl-ordered"
)


@dataclass(frozen=True)
class Variable:
    """What files, figures and tables know of a result or of a coordinate."""

    long_name: str
    dimensions: tuple[str, ...] = ()  # its own, which follow those of trajectory, setting and time
    label: str = ""  # on a figure's axis, where it differs from the long name
    is_time: bool = False  # whether it has the unit of time
    over_time: bool = False  # whether a projection has it at each of its times


def _statistic(long_name: str, dimensions: tuple[str, ...], label: str = "") -> Variable:
    return Variable(long_name, dimensions, label, over_time=True)


def _both(stem: str, row: Variable) -> dict[str, Variable]:
    """The rows of a result with the record ignored (`_unc`), and after the correction (`_corr`)."""
    kinds = {f"{stem}_unc": "record ignored", f"{stem}_corr": "recentred"}
    return {name: replace(row, long_name=f"{row.long_name}, {x}") for name, x in kinds.items()}


_EACH, _PAIR = ("nullifier",), ("nullifier", "other_nullifier")
_XI, _JOINT = "ξ, variance over the Gaussian bound", "summed variance over the Gaussian bound"
_EDGE = "summed variance of the nullifier's hyperedge over its Gaussian bound"
_Z = "best leading coefficient of the nullifier"
_ELEMENTS = ("photons", "other_photons")
_STATE = {
    "wigner": Variable("Wigner function", ("q", "p")),
    "negativity": Variable("integral of the Wigner function's size, less 1", (), "negativity"),
    "purity": Variable("trace of the squared density matrix", (), "purity"),
    "fidelity": Variable("fidelity with the target after the best shift of P", (), "fidelity"),
    "marginal": Variable(
        "probability density of Q, or of the final outcome at an angle",
        ("angle", "x"),
        "probability density",
    ),
    "rho_real": Variable("real part of the density matrix", _ELEMENTS),
    "rho_imag": Variable("imaginary part of the density matrix", _ELEMENTS),
}

VARIABLES = {
    # Coordinates
    "time": Variable("time", is_time=True),
    "trajectory": Variable("trajectory"),
    "observable": Variable("observable"),
    "nullifier": Variable("nullifier"),
    "other_nullifier": Variable("nullifier"),
    "mode": Variable("mode"),
    "other_mode": Variable("mode"),
    "detector": Variable("monitored mode or channel"),
    "bin_start": Variable("start of the bin", is_time=True),
    "q": Variable("value of Q", label="q"),
    "p": Variable("value of P", label="p"),
    "x": Variable("outcome of the final measurement"),
    "photons": Variable("number of photons"),
    "other_photons": Variable("number of photons"),
    "momentum": Variable("product of momenta"),
    "case": Variable("case"),
    "kept": Variable("part of the loss-limited extension"),
    "coherence": Variable("T2* / (2 T1)"),
    "imperfection": Variable("imperfection"),
    "parameter": Variable("parameter of the model"),
    "other_parameter": Variable("parameter of the model"),
    # Along one trajectory
    "current": Variable("simulated homodyne current", ("bin", "mode")),
    "expectation": Variable("conditional expectation", ("observable",)),
    "nullifier_mean": Variable("conditional mean of the nullifier", _EACH),
    "nullifier_variance": Variable("conditional variance of the nullifier", _EACH),
    "nullifier_covariance": Variable("conditional covariance of the nullifiers", _PAIR),
    "shear": Variable("shear b that takes P to P - bQ", ("mode", "other_mode")),
    "section": Variable("Wigner average of the momenta at fixed Q"),
    "angle": Variable("angle theta of the final measurement, in radians"),
    "outcome": Variable("final outcome of Q cos(theta) + P sin(theta)"),
    # The whole state of one mode, after one shot and averaged over all records
    **_STATE,
    **{
        name: own
        for stem, row in _STATE.items()
        for name, own in _both(stem, replace(row, over_time=not row.dimensions)).items()
    },
    # How a record fits its model
    "log_likelihood": Variable("log-likelihood of the record, against pure shot noise"),
    "innovation_mean": Variable("mean of the normalised innovations", ("mode",)),
    "innovation_variance": Variable("mean square of the normalised innovations", ("mode",)),
    "innovation_correlation": Variable("correlation of neighbouring innovations", ("mode",)),
    "estimate": Variable("value that makes the record most likely", ("parameter",)),
    "standard_error": Variable("standard error of the estimate", ("parameter",)),
    "correlation": Variable("correlation of the estimates", ("parameter", "other_parameter")),
    # Over all records
    "expectation_mean": _statistic("expectation, averaged over all records", ("observable",)),
    **_both("variance", _statistic("nullifier variance", _EACH, "nullifier variance")),
    **_both("covariance", _statistic("nullifier covariance", _PAIR)),
    **_both("xi", _statistic("variance over the Gaussian bound", _EACH, _XI)),
    **_both("xi_joint", _statistic(_JOINT, (), f"joint ξ, {_JOINT}")),
    **_both("xi_hyperedge", _statistic(_EDGE, _EACH, "ξ of the hyperedge")),
    **_both("z_joint", _statistic(f"{_Z} in the joint xi", _EACH)),
    **_both("z", _statistic(_Z, _EACH, "best coefficient z")),
    "recovered": _statistic(
        "fraction of the variance that recentring removes",
        _EACH,
        "recovered fraction of the variance",
    ),
    # The measured witness, and the shots that it takes
    "xi_difference": Variable("xi_unc less xi_corr, from the same shots", _EACH),
    "significance_unc": Variable("standard errors by which xi_unc lies below 1", _EACH),
    "significance_corr": Variable("standard errors by which xi_corr lies below 1", _EACH),
    "significance_joint_unc": Variable("standard errors by which xi_joint_unc lies below 1"),
    "significance_joint_corr": Variable("standard errors by which xi_joint_corr lies below 1"),
    "rotation_unc": Variable("angle of the best frame's Q axis, in radians", ("mode",)),
    **_both("shots", _statistic("shots that certify xi < 1", (), "shots to certify")),
    "setting": Variable("setting of the final measurement"),
    "share": Variable("part of the shots to take at the setting", ("setting",)),
    # An experiment's files and shots
    "shot_count": Variable("number of shots at the point"),
    "measured_at": Variable("time of the final measurement", is_time=True),
    "file": Variable("path of the data file, from the run's folder"),
    "checksum": Variable("SHA-256 checksum of the file", ("file",)),
    "file_shots": Variable("number of shots in the file", ("file",)),
    "file_index": Variable("position of the shot's file along `file`, from 0"),
    "place": Variable("position of the shot in its file, from 0"),
    "nullifier_mean_of_p": Variable("the part of nullifier_mean that z does not scale", _EACH),
    "shear_of_p": Variable("the part of shear that z does not scale", ("mode", "other_mode")),
    # How far a value can be trusted
    "steps": Variable("number of time steps"),
    "step_error": _statistic("what the time step adds to variance_corr, relatively", _EACH),
    "series_error": _statistic(
        "estimated relative error of the series in the imperfections", _EACH
    ),
    "state_error": _statistic(
        "what the grids and the time steps may add to negativity, purity and fidelity", ()
    ),
    "route": _statistic(
        "method that gave the exact value: "
        + ", ".join(f"{route} {route.name.lower().replace('_', ' ')}" for route in Route),
        (),
    ),
    # Roots
    "least_eta": Variable("least efficiency that gives xi_corr < 1", _EACH, "least efficiency"),
    **_both("onset", Variable("time at which xi falls below 1", _EACH, "onset", is_time=True)),
    **_both("lifetime", Variable("time until xi = 1", _EACH, "lifetime", is_time=True)),
    "lifetime_error": Variable("estimated relative error of the exact lifetimes", _EACH),
    "lifetime_at_least": Variable(
        "time up to which xi is known to stay below 1, where a lifetime is NaN", _EACH, is_time=True
    ),
    "course_time": Variable("times up to twice the point's lifetime", ("course",), is_time=True),
    **_both("course_xi", Variable("exact xi at course_time", ("course", *_EACH))),
    **_both(
        "scan_lifetime",
        Variable("exact time until xi = 1 at each coherence", ("coherence",), is_time=True),
    ),
    "t2_star_needed": Variable(
        "T2* that keeps this part of the loss-limited extension", ("kept",), is_time=True
    ),
    # Budgets
    "xi_ideal": Variable("xi_corr with no imperfection", _EACH),
    "named_size": Variable("size of the imperfection in the model", ("imperfection",)),
    "cost": Variable("what the imperfection adds to xi_corr, alone", ("imperfection", "nullifier")),
    "cost_together": Variable("what the model's imperfections add to xi_corr", _EACH),
    "tolerance_error": Variable(
        "estimated relative error of the tolerance", ("imperfection", "kept", "nullifier")
    ),
    "tolerance_at_least": Variable(
        "largest size that is known to be tolerated, where the tolerance is NaN",
        ("imperfection", "kept", "nullifier"),
    ),
    "tolerance": Variable(
        "size of the imperfection that leaves this part of the margin 1 - xi_corr",
        ("imperfection", "kept", "nullifier"),
    ),
}
_SUFFIXES = {
    "_low": "lower end of 95 % interval",
    "_high": "upper end of 95 % interval",
    "_exact": "exact",
    "_error": "standard error",
}


def variable(name: str) -> Variable | None:
    """The row of a variable, which its exact value and the ends of its interval share."""
    stems = (name.removesuffix(suffix) for suffix in ("", *_SUFFIXES))
    return next((VARIABLES[stem] for stem in stems if stem in VARIABLES), None)


def long_name(name: str) -> str | None:
    """What a variable of this name means, if it is one of cmm's."""
    if (row := variable(name)) is None:
        return None
    suffix = "" if name in VARIABLES else f" ({_SUFFIXES[name[name.rindex('_') :]]})"
    return row.long_name + suffix


def dataset(
    variables: Mapping[str, Placed],
    coordinates: Mapping[str, object],
    **attributes: str | float,
) -> xr.Dataset:
    """Variables (dimensions, values), with those of the coordinates that apply to them.

    A coordinate is its values, or (dimensions, values) if it is not a dimension itself.
    """
    used = {dimension for dimensions, _ in variables.values() for dimension in dimensions}
    located = {
        name: value if isinstance(value, tuple) else ((name,), value)
        for name, value in coordinates.items()
    }

    def named(items: Mapping[str, Placed]) -> dict[str, xr.Variable]:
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
    return xr.Dataset(named(variables), named(located), stamp | attributes)


def placed(results: Mapping[str, np.ndarray], *leading: str) -> dict[str, Placed]:
    """Results by name, each on the leading dimensions and then on as many of its own as it has."""
    return {
        name: (
            (*leading, *(variable(name) or VARIABLES[name]).dimensions)[: np.ndim(values)],
            values,
        )
        for name, values in results.items()
    }


def explain_undefined(data: xr.Dataset, system: System, time: float) -> None:
    """Give each ξ that has no Gaussian bound at this time a `comment` that says so."""
    for name, comment in why_undefined(system, time).items():
        if name in data:
            data[name].attrs["comment"] = comment


def model_labels(model: Model) -> dict[str, list[str]]:
    """The coordinates that hold a model's own names."""
    names = list(model.nullifiers)
    return {"observable": list(model.observables), "nullifier": names, "other_nullifier": names}


def model_dataset(
    model: Model,
    times: np.ndarray,
    variables: Mapping[str, Placed],
    coordinates: Mapping[str, object] | None = None,
    **attributes: str | float,
) -> xr.Dataset:
    """A dataset that is labelled with a model's names, and holds the model."""
    modes = [j + 1 for j in system_of(model).monitored]
    # The times may be a cached grid's, which a user must not be able to change.
    labels = {"time": times.copy(), **model_labels(model), "mode": modes, "other_mode": modes}
    return dataset(
        variables, labels | dict(coordinates or {}), model=model_text(model), **attributes
    )
