"""Figure 3b: how well a linear function of the current can stand in for the conditional mean."""

from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import BeforeValidator

from cmm.api.exact import exact
from cmm.api.simulate import simulate
from cmm.api.variables import dataset
from cmm.checks.arguments import seed_text
from cmm.checks.schema import DECIBELS, POSITIVE, Schema, counted
from cmm.model.bound import gaussian_bound
from cmm.model.model import Mode, Model, model_text
from cmm.solvers.bootstrap import intervals
from cmm.solvers.groups import Estimate

_Count = Annotated[int, counted(1)]


class Baselines(Schema):
    """A cubic gate over T = 1, monitored at η = 1, and the sizes of the two samples."""

    z: Annotated[float, BeforeValidator(POSITIVE)]
    kappa_t: Annotated[float, BeforeValidator(POSITIVE)]
    squeezing_db: Annotated[float, BeforeValidator(DECIBELS)]
    bins: _Count
    """Of the current, as the linear filter sees it."""
    steps_per_bin: _Count
    training: _Count
    """Trajectories that the baselines are fitted to."""
    trajectories: _Count
    """Further ones, on which they are scored."""
    bootstrap: _Count = 1000

    @property
    def model(self) -> Model:
        return Model(
            modes=(Mode(kappa=self.kappa_t, squeezing_db=self.squeezing_db),),
            hamiltonian=f"{self.z!r}*Q^3/3",
            nullifiers={"N": f"P + {self.z!r}*Q^2"},
        )


def residuals(features: np.ndarray, target: np.ndarray, training: int) -> np.ndarray:
    """What a least-squares fit to the first `training` rows leaves of the others' target."""
    design = np.column_stack([np.ones(len(target)), features])
    weights = np.linalg.lstsq(design[:training], target[:training])[0]
    return target[training:] - design[training:] @ weights


def held_out(study: Baselines, seed: int, cores: int = 1) -> xr.Dataset:
    """ξ = (E[V_c] + Var(μ − f))/B for each displacement f, on trajectories that f never saw."""
    model, training, steps = study.model, study.training, study.bins * study.steps_per_bin
    total = training + study.trajectories
    run = simulate(model, 1.0, total, steps=steps, seed=seed, save=2, keep_record=True, cores=cores)
    end = run.isel(time=-1, nullifier=0, mode=0)
    mean, variance = end.nullifier_mean.values, end.nullifier_variance.values
    current = end.current.coarsen(bin=study.steps_per_bin).reduce(np.mean).values

    errors = {
        "none": mean[training:],
        "gain": residuals(current.mean(axis=1), mean, training),
        "linear": residuals(current, mean, training),
        "conditional": np.zeros(study.trajectories),
    }
    spreads = np.column_stack([(error - error.mean()) ** 2 for error in errors.values()])
    scores = (variance[training:, None] + spreads) / gaussian_bound(2, study.z)
    xi = scores.mean(axis=0)
    estimate = Estimate(xi, (scores - xi) / len(scores))
    results = intervals({"xi": estimate}, study.bootstrap, seed, cores)

    # μ is even in the current, whose law is symmetric, so the best linear filter is no filter.
    limits = exact(model, 1.0, save=2).isel(time=-1, nullifier=0)
    results["xi_exact"] = np.array([limits.xi_unc] * 3 + [limits.xi_corr])
    return dataset(
        {name: (("displacement",), values) for name, values in results.items()},
        {"displacement": list(errors)},
        simulated="yes",
        model=model_text(model),
        config=study.model_dump_json(),
        seed=seed_text(seed),
        bins=study.bins,
        trajectories=study.trajectories,
    )
