"""Ensemble statistics with no sampling and no time step."""

import numpy as np
import xarray as xr

from cmm.api.variables import explain_undefined, model_dataset, placed
from cmm.checks import POSITIVE, Count, check_memory, checked
from cmm.errors import warn
from cmm.model.model import Model, system_of
from cmm.model.recovery import Feedforward, Recovery, Witness
from cmm.solvers.exact.route_names import Route
from cmm.solvers.exact.routes import statistics_at, why_uncorrected, withheld
from cmm.solvers.trajectories.time_grid import part_way


def exact(
    model: Model,
    duration: float,
    *,
    save: int = 101,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
) -> xr.Dataset:
    """The statistics of infinitely many trajectories, with no sampling and no time step.

    They are good to 1e-8. For a model with `imperfections` they are what the ideal filter
    achieves in that lab, and `series_error` estimates their relative error. Past 1e-2 a value is
    NaN, with a warning that says why. With `fock` as well, the corrected values are absent.

    Args:
        model: The modes, their Hamiltonian, and what to compute.
        duration: The length of the run, in the time unit of the model's kappa.
        save: The number of evenly spaced output times, both ends included.
        feedforward: What the record chooses: a "displacement" of P, or a "shear" as well. With
            the shear, the values that ignore the record are given the best fixed one.
        witness: "fixed" takes the nullifiers as they are written. "best" multiplies each one's
            part in Q by the factor that gives the least ξ, at each time.

    Returns:
        A dataset over `time` and `nullifier`. `variance_unc` and `xi_unc` ignore the record,
        `variance_corr` and `xi_corr` are after the correction, and `recovered` is the part that
        it removes. The best witness adds its coefficients `z_unc` and `z_corr`. Several nullifiers
        add their covariances and `xi_joint_unc` and `xi_joint_corr`, those of a gate λQ₁Q₂Q₃…
        add `xi_hyperedge_unc` and `xi_hyperedge_corr`, and observables add
        `expectation_mean`. If a ξ is NaN at the end, its attribute `comment` says why. The
        dataset's attribute `routes` names the methods that gave its values.

    Example:
        >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> round(cmm.exact(model, duration=1.0).xi_corr.sel(time=1.0).item(), 7)
        0.6864942
        >>> best = cmm.exact(model, duration=1.0, feedforward="shear", witness="best").sel(time=1.0)
        >>> round(best.xi_corr.item(), 4), round(best.z_corr.item(), 4)
        (0.5182, 0.7009)
    """
    system, duration = system_of(model), checked("duration", duration, POSITIVE)
    save, recovery = checked("save", save, Count(2, 10**6)), Recovery(feedforward, witness)
    check_memory(save * 4 * len(model.nullifiers) ** 2, "ask for fewer output times with --save")
    times = part_way(np.arange(save), save - 1, duration)
    found = statistics_at(model, {}, times[None], recovery, observables=bool(model.observables))
    statistics = {name: values[0] for name, values in found.items() if values.size}
    reasons = list(withheld(statistics))
    for message in reasons:
        warn(message)
    data = model_dataset(
        model,
        times,
        placed(statistics, "time"),
        duration=duration,
        **vars(recovery),
    )
    routes = np.unique(statistics.get("route", Route.IDEAL_MOMENTS))
    data.attrs["routes"] = ", ".join(Route(route).name.lower() for route in routes)
    if "variance_corr" not in found:
        remedy = "" if system.imperfect else "; `simulate` and sweeps give the corrected ones"
        data.attrs["corrected_absent"] = (
            f"{why_uncorrected(system.imperfect)}, so only the values that ignore the record are "
            f"exact{remedy}"
        )
    for name, values in data.items():  # a warning is gone once the result is stored
        if reasons and str(name).startswith(("xi", "expectation")) and values.isnull().any():
            values.attrs["comment"] = "; ".join(reasons)
    explain_undefined(data, system, duration)
    return data
