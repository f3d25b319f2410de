"""Figure 3: what the record recovers for one cubic gate, and how little a linear filter does."""

from typing import Annotated

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import BeforeValidator

import cmm
from cmm.api.variables import dataset
from cmm.checks import DECIBELS, POSITIVE, Count, Schema, seed_text
from cmm.paper import marks
from cmm.paper.comparisons import Studies
from cmm.reports.plots.style import IGNORED, RECENTRED, mark_bound, panels
from cmm.solvers.ensembles.bootstrap import intervals
from cmm.solvers.ensembles.group_summaries import Estimate

_Count = Annotated[int, BeforeValidator(Count(1))]


class Baselines(Schema):
    """Panel b: a cubic gate over T = 1, monitored at η = 1, and the sizes of the two samples."""

    z: Annotated[float, BeforeValidator(POSITIVE)]
    kappa_t: Annotated[float, BeforeValidator(POSITIVE)]
    squeezing_db: Annotated[float, BeforeValidator(DECIBELS)]
    bins: _Count
    """The number of bins into which the current is averaged for the linear filter."""
    steps_per_bin: _Count
    training: _Count
    """Trajectories that the baselines are fitted to."""
    trajectories: _Count
    """Further trajectories, on which the fitted baselines are judged."""
    bootstrap: _Count = 1000

    @property
    def model(self) -> cmm.Model:
        return cmm.Model(
            modes=(cmm.Mode(kappa=self.kappa_t, squeezing_db=self.squeezing_db),),
            hamiltonian=f"{self.z!r}*Q^3/3",
            nullifiers={"N": f"P + {self.z!r}*Q^2"},
        )


def residuals(features: np.ndarray, target: np.ndarray, training: int) -> np.ndarray:
    """Fit the first `training` rows by least squares, and return its errors on the other rows."""
    design = np.column_stack([np.ones(len(target)), features])
    weights = np.linalg.lstsq(design[:training], target[:training])[0]
    return target[training:] - design[training:] @ weights


def held_out(study: Baselines, seed: int, cores: int = 1) -> xr.Dataset:
    """ξ = (E[V_c] + Var(μ − f))/B for each way f to choose the displacement.

    V_c and μ are the nullifier's conditional variance and mean, and B is the Gaussian bound. Each f
    is judged on other trajectories than those that it was fitted to.
    """
    model, training, steps = study.model, study.training, study.bins * study.steps_per_bin
    total = training + study.trajectories
    run = cmm.simulate(
        model, 1.0, total, steps=steps, seed=seed, save=2, keep_record=True, cores=cores
    )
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
    scores = (variance[training:, None] + spreads) / cmm.gaussian_bound(2, study.z)
    xi = scores.mean(axis=0)
    estimate = Estimate(xi, (scores - xi) / len(scores))
    results = intervals({"xi": estimate}, study.bootstrap, seed, cores)

    # μ stays the same when the current changes sign, and both signs are equally likely. So no
    # linear function of the current predicts μ, and the best linear filter gives ξ_unc.
    limits = cmm.exact(model, 1.0, save=2).isel(time=-1, nullifier=0)
    results["xi_exact"] = np.array([limits.xi_unc] * 3 + [limits.xi_corr])
    return dataset(
        {name: (("displacement",), values) for name, values in results.items()},
        {"displacement": list(errors)},
        simulated="yes",
        model=run.attrs["model"],
        config=study.model_dump_json(),
        seed=seed_text(seed),
        bins=study.bins,
        trajectories=study.trajectories,
    )


def draw(studies: Studies) -> Figure:
    figure, axes = panels(1, 3)
    _course(axes[0, 0], studies["course"])
    _baselines(axes[0, 1], studies["baselines"])
    _map(axes[0, 2], studies["map"])
    marks.explain(figure)
    return figure


def _course(axes: Axes, data: xr.Dataset) -> None:
    mark_bound(axes)
    marks.both_curves(axes, data.isel(nullifier=0), "xi", every=3)
    axes.set(
        title="(a) During the cubic gate", xlabel="time t / T", ylabel=marks.XI, xlim=(0, None)
    )
    axes.legend()


def _baselines(axes: Axes, data: xr.Dataset) -> None:
    methods = {
        "none": ("no\ncorrection", IGNORED),
        "gain": ("gain on\nintegrated\ncurrent", "0.7"),
        "linear": (f"{data.attrs['bins']}-bin\nlinear\nfilter", "0.7"),
        "conditional": ("conditional\nmean", RECENTRED),
    }
    labels, colours = zip(*(methods[name] for name in data.displacement.values), strict=True)
    axes.bar(labels, data.xi_exact, 0.6, color=colours)
    marks.points(axes, labels, data, "xi", color="black", marker="o")
    mark_bound(axes)
    axes.set(title="(b) Displacements, scored on held-out records", ylabel=marks.XI)
    axes.legend(loc="upper right")


def _map(axes: Axes, data: xr.Dataset) -> None:
    """The map of ξ_corr. It shows exact values, as one cell is too near 1 for any ensemble."""
    xi = data.xi_corr_exact.transpose("n_th", "eta").values
    reach = abs(xi - 1).max()
    image = axes.imshow(
        xi, cmap="RdBu_r", vmin=1 - reach, vmax=1 + reach, origin="lower", aspect="auto"
    )
    for (row, column), value in np.ndenumerate(xi):
        axes.text(
            column,
            row,
            f"{value:.3f}",
            ha="center",
            va="center",
            size=7.5,
            color="white" if abs(value - 1) > 0.6 * reach else "black",
            weight="bold" if value < 1 else "normal",
        )
    axes.set_xticks(range(data.eta.size), [f"{eta:g}" for eta in data.eta.values])
    axes.set_yticks(range(data.n_th.size), [f"{n_th:g}" for n_th in data.n_th.values])
    axes.set(
        title="(c) Exact recentred ξ at T; bold where ξ < 1",
        xlabel=marks.EFFICIENCY,
        ylabel=r"bath occupation $n_\mathrm{th}$",
    )
    mark_bound(axes.figure.colorbar(image, label="ξ, recentred").ax)
