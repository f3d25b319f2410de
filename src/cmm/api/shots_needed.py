"""How many shots it takes to certify ξ < 1, and at which angles."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.variables import dataset, placed
from cmm.checks import NOT_NEGATIVE, POSITIVE, checked
from cmm.errors import InputError, warn
from cmm.model.model import Model, model_text, system_of
from cmm.model.recovery import Feedforward, Recovery, Witness
from cmm.solvers.exact.routes import statistics_at
from cmm.solvers.inference import outcome_checks, shot_plan
from cmm.solvers.witness import KINDS, why_undefined


def shots_needed(
    model: Model,
    duration: float,
    sigma: float = shot_plan.SIGMA,
    angles: ArrayLike | None = None,
    *,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
) -> xr.Dataset:
    """The number of shots at which `certify` is expected to find ξ clearly below 1.

    At that number, about half of all experiments reach `sigma`. It is good to about 10 %, and never
    below 500. With `imperfections`, the margin 1 − ξ is that of the imperfect lab, and the outcomes
    are taken to scatter as they would in a perfect one. Each mode's `readout_eta` is allowed for.

    Args:
        model: It must have a ξ: that of its one nullifier, or the joint one of several.
        duration: The time of the final measurement, in the time unit of the model's kappa.
        sigma: The significance to reach, in standard errors.
        angles: The settings of the final measurement, in radians, as (setting) or (setting, mode).
            By default cmm chooses them.
        feedforward: The correction: a "displacement" of P, or a "shear" as well.
        witness: "fixed" takes the nullifiers as they are written, and "best" takes the z of
            least ξ.

    Returns:
        A dataset with `shots_unc` for the record ignored and `shots_corr` for the correction. Each
        is infinite if its ξ, given as `xi_unc_exact` or `xi_corr_exact`, is not below 1. `angle`
        and `share`, over `setting`, say how to spend the corrected shots.

    Example:
        >>> mode = cmm.Mode(kappa=1, eta=0.8, squeezing_db=2.5)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> plan = cmm.shots_needed(model, duration=1)
        >>> round(plan.shots_corr.item(), -3), np.degrees(plan.angle.values).round().tolist()
        (21000.0, [-22.0, 0.0, 22.0, 90.0])
    """
    system, recovery = system_of(model), Recovery(feedforward, witness)
    duration, sigma = checked("duration", duration, NOT_NEGATIVE), checked("sigma", sigma, POSITIVE)
    stem = shot_plan.witness_name(system)
    if reason := why_undefined(system, duration).get(f"{stem}_unc"):
        raise InputError(f"there is nothing to certify: {reason}")
    if angles is not None:
        angles = outcome_checks.by_shot("angles", angles, system.modes, "setting")
        outcome_checks.check_radians(angles)
    exact = statistics_at(model, {}, np.array([[duration]]), recovery)
    plans = shot_plan.plans(system, duration, recovery, KINDS, angles)

    results: dict[str, float] = {}
    for kind in KINDS:
        xi = exact.get(f"{stem}_{kind}", np.array(np.nan)).item()
        results |= {f"shots_{kind}": plans[kind].shots(xi, sigma), f"{stem}_{kind}_exact": xi}
        if np.isnan(xi):
            warn(
                f"shots_{kind} is NaN, as the model has no exact {stem}_{kind}; cmm.exact says why"
            )
    if angles is None:
        angles, shares = plans["corr"].few_settings(results["shots_corr"])
    else:
        shares = plans["corr"].parts[0].shares
    variables = placed(
        {name: np.array(x) for name, x in sorted(results.items())} | {"share": shares}
    )
    variables["angle"] = (
        (("setting", "mode"), angles) if system.modes > 1 else (("setting",), angles[:, 0])
    )
    data = dataset(
        variables,
        {"setting": np.arange(len(shares)), "mode": np.arange(system.modes) + 1},
        model=model_text(model),
        duration=duration,
        sigma=sigma,
        **vars(recovery),
    )
    if system.imperfect:
        data["shots_corr"].attrs["comment"] = (
            "The margin 1 - xi is the imperfect lab's. The outcomes are taken to scatter as they "
            "would without the imperfections."
        )
    return data
