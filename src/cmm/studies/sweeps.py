"""What a sweep computes at each point."""

import json
import re
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from cmm.model.expression import NAME
from cmm.model.model import Mode, Model, model_text, system_of
from cmm.solvers.statistics import exact_statistics
from cmm.solvers.steps import tenths
from cmm.studies import costs, sampling
from cmm.studies.kinds import ModelSweep, Study
from cmm.studies.points import Arrays, Cost, Exact, Part, Point, Sampling


def model_at(point: Point, /, **changes: float) -> Model:
    """The user's model with this point's parameters, or the driven gate over T = 1."""
    values = point.values | changes
    if "model" in point.options:
        keys = json.loads(point.options["model"])
        swept = {name: value for name, value in values.items() if name != "duration"}
        return Model(**keys | {"parameters": keys.get("parameters", {}) | swept})
    degree, z = values["degree"], values["z"]
    mode = {name: values[name] for name in ("eta", "n_th", "squeezing_db")}
    return Model(
        modes=[Mode(kappa=values["kappa_t"], **mode)],
        hamiltonian=f"{z / degree!r}*Q^{degree}",
        nullifiers={"N": f"P + {z!r}*Q^{degree - 1}"},
    )


def _end(point: Point) -> np.ndarray:
    return np.array([point.values.get("duration", 1.0)])


def _at_end(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    """Drop the axis of time; and that of the nullifier, unless the model is the user's."""
    index = (0,) if "model" in point.options else (0, 0)
    return {name: values[index] if values.ndim else values for name, values in results.items()}


def _exact(point: Point, /, **changes: float) -> Arrays:
    statistics = exact_statistics(system_of(model_at(point, **changes)), _end(point))
    return {f"{name}_exact": x for name, x in _at_end(point, _end(point), statistics).items()}


def _least_eta(point: Point) -> Arrays:
    """The root of ξ_corr(η) = 1. More of the record never raises ξ_corr, so it is unique."""

    @cache
    def excess(eta: float) -> np.ndarray:
        return _exact(point, **{point.options["efficiency"]: eta})["xi_corr_exact"] - 1

    def root(index: tuple[int, ...]) -> float:
        if not excess(1.0)[index] < 0:
            return np.nan
        if excess(0.0)[index] <= 0:
            return 0.0
        return brentq(lambda eta: excess(eta)[index], 0.0, 1.0, xtol=1e-10)

    shape = np.shape(excess(1.0))
    return {"least_eta": np.reshape([root(index) for index in np.ndindex(shape)], shape)}


def _exact_cost(solves: int, point: Point) -> Cost:
    changes = {point.options["efficiency"]: 1.0} if "efficiency" in point.options else {}
    return costs.exact(model_at(point, **changes), _end(point), solves)


def efficiency_axis(sweep: Study) -> str | None:
    """The swept setting that is an efficiency and nothing else, if there is exactly one."""
    axes = [name for name, setting in sweep.settings().items() if isinstance(setting, tuple)]
    if isinstance(sweep, ModelSweep):
        model = sweep.model
        names = {str(mode.eta).strip() for mode in model.modes} & set(axes)
        uses = [model.gate, model.hamiltonian, model.input, *model.nullifiers.values()]
        uses += [
            x
            for mode in model.modes
            for key, x in mode
            if key != "eta" or str(x).strip() not in names
        ]
        names -= set(re.findall(NAME, " ".join(map(str, uses))))
        return names.pop() if len(names) == 1 else None
    return "eta" if "eta" in axes else None


def parts(sweep: Study, seed: int) -> list[Part]:
    settings = sweep.settings()
    shared = {"model": model_text(sweep.model)} if isinstance(sweep, ModelSweep) else {}
    dimensions = ("nullifier", "other_nullifier")
    found = [Part("exact", Exact(_exact, partial(_exact_cost, 1)), settings, shared, dimensions)]
    if sweep.trajectories:
        method = Sampling(model_at, _end, _at_end, judged_on=tenths)
        options = shared | sampling.options(sweep, seed)
        found.insert(0, Part("ensemble", method, settings, options, dimensions))
    if efficiency := efficiency_axis(sweep):
        rest = {name: setting for name, setting in settings.items() if name != efficiency}
        roots = Exact(_least_eta, partial(_exact_cost, 8))
        found.append(
            Part("least_eta", roots, rest, shared | {"efficiency": efficiency}, dimensions)
        )
    return found
