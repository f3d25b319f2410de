"""A model's parameters, estimated from measured records."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import xarray as xr

from cmm.api.filter_record import record_attributes
from cmm.api.variables import dataset, placed
from cmm.checks import at, check_parameter, quoted
from cmm.detector.spectrum import Floats
from cmm.errors import InputError, RecordWarning, warn
from cmm.model.expression import names_in
from cmm.model.imperfections import PER_MODE
from cmm.model.model import Model, model_text, replaced, system_of
from cmm.model.reader import read
from cmm.model.system import System
from cmm.records.record import Record
from cmm.runtime.progress import doing
from cmm.solvers.cells import bin_means
from cmm.solvers.inference import record_check
from cmm.solvers.inference.detector_columns import monitored_current
from cmm.solvers.inference.likelihood import Likelihood
from cmm.solvers.inference.likelihood_fit import Function, Maximum, maximum


def fit(model: Model, record: Record, parameters: str | Sequence[str]) -> xr.Dataset:
    """The values of a model's parameters that make a record most likely, with their errors.

    The search starts from the model's own values, ends at the nearest maximum, and stays where
    the model is valid. A record can tell the rates, the efficiency, the input's statistics in Q,
    and terms of the Hamiltonian that hold a P. It never tells a term in Q alone, such as a gate's.

    Args:
        model: The model, with the unknown numbers among its `parameters`.
        record: Any number of shots of the monitored modes, from `read_record` or `Record`.
        parameters: The names to fit, as a list or as text with commas. The rest keep their values.

    Returns:
        A dataset over `parameter`, with `estimate` and `standard_error` in each parameter's own
        unit, their errors' `correlation`, and the greatest `log_likelihood`. The errors include
        those of a calibration by a vacuum trace. All three are NaN for a parameter that the record
        cannot tell, or cannot tell from another, and for one that acts only through the
        `imperfections`; `estimate.comment` then says why.

    Warns:
        RuntimeWarning: Of each such parameter, of an estimate at an end of its range, of an error
            that is only rough, and if the model has `imperfections`, which are left out.
        RecordWarning: If the record does not fit even the fitted model.

    Example:
        >>> mode = cmm.Mode(kappa="kappa", eta=0.8, alpha=2)
        >>> truth = cmm.Model(parameters={"kappa": 1.5}, modes=[mode], observables={"Q": "Q"})
        >>> simulated = cmm.simulate(truth, 3, 2000, steps=30, keep_record=True)
        >>> record = cmm.Record(simulated.current, simulated.dt)
        >>> guess = truth.with_parameters(kappa=1)
        >>> found = cmm.fit(guess, record, ["kappa"]).sel(parameter="kappa")
        >>> bool(abs(found.estimate - 1.5) < 3 * found.standard_error < 0.1)
        True
    """
    names = _names(model, parameters)
    if system_of(model).imperfect:
        warn("the fit leaves out the model's imperfections, so any that change the record bias it")
    ideal = replaced(model, imperfections=None)
    first = system_of(ideal)
    current, noises = monitored_current(first, record), record_check.monitored_noise(first, record)

    bins = np.arange(current.shape[1]) * record.dt, np.full(current.shape[1], record.dt)

    @lru_cache(maxsize=64)
    def system_at(*values: float) -> System | None:
        parameters = model.parameters | dict(zip(names, values, strict=True))
        try:
            system = read(ideal, parameters)
            if not system.channel_rates.constant:  # they must stay in range all through the record
                bin_means(system.channel_rates, *bins)
        except InputError:
            return None
        return system if system.monitored == first.monitored else None

    def of_point(likelihood: Likelihood) -> Function:
        return lambda point: likelihood(system_at(*point.tolist()) or first)

    def valid(point: Floats) -> bool:
        return bool(np.isfinite(point).all()) and system_at(*point.tolist()) is not None

    likelihood = Likelihood(current, record.dt, noises).restored()
    start = np.array([model.parameters[name] for name in names], float)
    with doing(f"fitting {', '.join(names)}"):
        best = maximum(of_point(likelihood), valid, start, map(of_point, likelihood.recalibrated()))
    fitted = system_at(*best.point.tolist()) or first
    record_check.judge(likelihood.innovations(fitted), likelihood.current, record, fitted)
    if not all(noise.steady for noise in noises):
        warn(
            "noise that is added after the AC coupling makes the baseline wander within a shot, "
            "which biases the fit; end the shots sooner with --stop",
            RecordWarning,
        )
    missing, remarks = _remarks(names, best, left_out(model))
    for remark in missing + remarks:
        warn(remark)
    data = dataset(
        placed(_variables(best)),
        {"parameter": names, "other_parameter": names},
        model=model_text(model),
        trajectories=len(current),
        **record_attributes(record),
    )
    if missing or remarks:
        data["estimate"].attrs["comment"] = "; ".join(missing + remarks)
    return data


def left_out(model: Model) -> set[str]:
    """The parameters in those imperfections that change a record, which the fit leaves out."""
    sizes = [getattr(model.imperfections, name, 0.0) for name in PER_MODE]
    return names_in(sizes) & model.parameters.keys()


def _names(model: Model, parameters: str | Sequence[str]) -> list[str]:
    given = parameters.split(",") if isinstance(parameters, str) else parameters
    names = list(given) if np.iterable(given) and not isinstance(given, dict) else []
    if not names or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(
            f"parameters: give the names to fit, such as kappa,eta, and not {quoted(parameters)}; "
            "the search starts from their values in the model"
        )
    names = [str(name).strip() for name in names]
    for name in names:
        with at("parameters"):
            check_parameter(name, model.parameters)
        if names.count(name) > 1:
            raise InputError(f"parameters: names {quoted(name)} twice; give each name once")
    return names


def _variables(best: Maximum) -> dict[str, Floats]:
    missing = best.untold.copy()
    missing[[i for group in best.confounded for i in group]] = True
    errors = np.where(missing, np.nan, np.sqrt(np.diag(best.covariance)))
    # An end of the range is found by bisection, so 1 would come out as 0.9999999999.
    digits = np.round(best.point, 7)
    at_end = best.limited & (np.abs(digits - best.point) < 1e-5 * errors)
    return {
        "estimate": np.where(missing, np.nan, np.where(at_end, digits, best.point)),
        "standard_error": errors,
        "correlation": np.clip(best.covariance / np.outer(errors, errors), -1, 1),
        "log_likelihood": np.array(best.log_likelihood),
    }


def _remarks(names: list[str], best: Maximum, ignored: set[str]) -> tuple[list[str], list[str]]:
    """Why a parameter has no number, and why one that has should be read with care."""
    missing, remarks = [], []
    for group in best.confounded:
        *others, last = (names[i] for i in group)
        missing.append(
            f"the record cannot tell {', '.join(others)} and {last} apart, so they get no "
            "estimate; measure one by other means, and fit the rest"
        )
    for i, name in enumerate(names):
        if any(i in group for group in best.confounded):
            continue
        if best.untold[i] and name in ignored:
            missing.append(
                f"{name} acts through the model's imperfections, which the fit leaves out, so it "
                "gets no estimate; measure it by other means"
            )
        elif best.untold[i]:
            missing.append(
                f"the record cannot tell {name}: the likelihood is flat in it, so it gets no "
                f"estimate; {'take more shots, or ' if best.covariance[i, i] else ''}"
                "measure it by other means"
            )
        elif best.limited[i]:
            remarks.append(
                f"{name} lies at an end of its valid range, so its error holds on one side only; "
                "if you did not expect that, check the gain and the model's other values"
            )
        elif best.rough[i]:
            remarks.append(f"the standard error of {name} is only rough; take more shots")
    return missing, remarks
