"""Assemble a study's results into one dataset, and hold its ensembles to the exact values."""

import json
from collections.abc import Iterable

import numpy as np
import xarray as xr
from scipy.special import ndtri

from cmm.api.variables import dataset
from cmm.checks.arguments import seed_text
from cmm.model.model import model_text
from cmm.solvers.bootstrap import LEVEL
from cmm.solvers.steps import TOLERANCE
from cmm.studies.kinds import ModelSweep, Projection, Study
from cmm.studies.points import Arrays, label
from cmm.studies.projections import COHERENCES, KEPT
from cmm.studies.stages import parts_of
from cmm.studies.sweeps import efficiency_axis

_FALSE_ALARM = 1e-3  # for a whole study
# What the time step may add, relatively. A lifetime magnifies it where ξ rises slowly.
_SLACK = {"variance": 2 * TOLERANCE, "lifetime": 1e-2}

SETTING_NAMES = {
    "degree": "degree",
    "z": "nullifier coefficient z",
    "z0": "nullifier coefficient z0",
    "squeezing_db": "input squeezing",
    "kappa_t": "kappa T",
    "n_th": "bath occupation",
    "n_input": "input occupation",
    "eta": "homodyne efficiency",
    "t1_us": "T1",
    "t2_star_us": "T2*",
    "dephasing": "model of frequency noise",
}


def config_text(study: Study) -> str:
    """The study's keys as JSON, with a model written out, so that they can be run again."""
    keys = {key: value for key, value in study if value is not None}
    if isinstance(study, ModelSweep):
        keys["model"] = json.loads(model_text(study.model))
    return json.dumps(keys)


def gather(study: Study, seed: int, pieces: Iterable[Arrays]) -> xr.Dataset:
    """The dataset, from the bootstrap and exact stages' results, in the points' order."""
    stacks: dict[str, list[np.ndarray]] = {}
    for piece in pieces:
        for name, values in piece.items():
            stacks.setdefault(name, []).append(values)
    settings = study.settings()
    axes = {name: list(value) for name, value in settings.items() if isinstance(value, tuple)}
    parts = {part.name: part for part in parts_of(study, seed)}

    variables = {}
    for key, stack in stacks.items():
        part, name = parts[key.split(".")[0]], key.split(".")[1]
        values = np.concatenate(stack)
        own = part.dimensions[: values.ndim - 1]
        array = xr.DataArray(
            values.reshape(part.shape + values.shape[1:]),
            {axis: list(points) for axis, points in part.axes.items()},
            (*part.axes, *own),
        )
        if "trajectories" in part.options:
            array = _over_noises(array, axes).transpose(*axes, *own)
        array = array.reindex({axis: axes[axis] for axis in axes if axis in array.dims})
        variables[name] = array.dims, array.values

    coordinates = axes | {name: ((), value) for name, value in settings.items() if name not in axes}
    attributes = {"config": config_text(study), "seed": seed_text(seed)}
    if isinstance(study, ModelSweep):
        names = list(study.model.nullifiers)
        coordinates |= {"nullifier": names, "other_nullifier": names}
        attributes["model"] = model_text(study.model)
    if isinstance(study, Projection):
        coordinates |= {"time": study.times, "coherence": list(COHERENCES), "kept": list(KEPT)}
    elif efficiency := efficiency_axis(study):
        attributes["efficiency"] = efficiency
    data = dataset(
        variables,
        coordinates,
        trajectories=study.trajectories,
        bootstrap=study.bootstrap,
        **attributes,
    )
    for name in settings:
        data[name].attrs["long_name"] = (
            name if isinstance(study, ModelSweep) else SETTING_NAMES[name]
        )
    if not isinstance(study, ModelSweep):
        _add_units(data)
    return data.assign_attrs(warnings="\n".join(disagreements(data)))


def _over_noises(array: xr.DataArray, axes: dict[str, list]) -> xr.DataArray:
    """An ensemble has no dephasing: it holds for every T2*, and for `none` alone."""
    absent = {name: axes[name] for name in axes if name not in array.dims}
    return array.expand_dims(absent | ({"dephasing": ["none"]} if "dephasing" in absent else {}))


def _add_units(data: xr.Dataset) -> None:
    for name in map(str, data.variables):
        if name.endswith("_us") or "lifetime" in name or name in ("time", "t2_star_needed"):
            data[name].attrs["units"] = "µs"  # "microseconds" would be decoded as a timedelta
    data["squeezing_db"].attrs["units"] = "dB"


def disagreements(data: xr.Dataset) -> list[str]:
    """A line for each point whose ensemble is further from the exact value than sampling allows."""
    names = [f"{a}_{b}" for a in _SLACK for b in ("unc", "corr") if f"{a}_{b}" in data]
    if not names:
        return []
    tests = sum(int(data[name].count()) for name in names)
    widths = ndtri(_FALSE_ALARM / 2 / tests) / ndtri((1 - LEVEL) / 2)
    lines: dict[str, str] = {}
    for name in names:
        value, exact, low, high = (data[name + s] for s in ("", "_exact", "_low", "_high"))
        side = np.maximum(xr.where(exact > value, high - value, value - low), (high - low) / 2)
        beyond = abs(value - exact) > widths * side + _SLACK[name.split("_")[0]] * abs(exact)
        for index in np.argwhere(beyond.transpose(*value.dims).values):
            at = dict(zip(value.dims, index, strict=True))
            place = {str(k): v.item() for k, v in value.isel(at).coords.items()}
            when = f" at {place.pop('time'):g} µs" if "time" in place else ""
            ours, right, *interval = (x.isel(at).item() for x in (value, exact, low, high))
            lines.setdefault(
                label(place),
                f"{name}{when} is {ours:.6g} [{interval[0]:.6g}, {interval[1]:.6g}], and exactly "
                f"{right:.6g}. That is beyond sampling error: raise steps or trajectories, or use "
                "the exact value",
            )
    return [f"at {place}: {line}" for place, line in lines.items()]
