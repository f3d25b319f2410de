"""The conditional sections mₙ(q, t) themselves, on points of the user's choice."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.filter_record import follow, record_attributes
from cmm.api.variables import model_dataset
from cmm.checks import arguments
from cmm.checks.schema import at
from cmm.errors import InputError
from cmm.hierarchy.readout import Request
from cmm.model.expression import MAX_DEGREE, spelled
from cmm.model.model import Model, system_of
from cmm.records.record import Record
from cmm.solvers.engine import engine_for


def sections(
    model: Model, record: Record, q: ArrayLike, *, order: int = 2, save: int | None = 11
) -> xr.Dataset:
    """The sections mₙ(q, t) through this order, and the marginal ρ(q, t), along a record.

    `q` is shaped (point,) for one mode, where it becomes the dimension `q`, or (point, mode).

    >>> model = cmm.Model(modes=[cmm.Mode(kappa=1)], gate="Q^3/3", observables={"P": "P"})
    >>> simulated = cmm.Record(np.random.default_rng(0).normal(scale=10, size=100), dt=0.01)
    >>> cmm.sections(model, simulated, q=[1, 2]).section.sel(time=0, momentum="P").values
    array([[-1., -4.]])
    """
    system, order = system_of(model), arguments.count("order", order, 1, MAX_DEGREE)
    modes, points = system.modes, _points(q, system.modes)
    with at("input", "sections"):
        system.input.require_order(order)
    engine = engine_for(system, "current", Request(False, False, order), "splitting")
    times, results = follow(system, engine, record, save)

    # Both are (trajectory, time, point, mode).
    local, deviation = (
        points - results[name][..., None, :] for name in ("centre", "marginal_mean")
    )
    coefficients = iter(np.moveaxis(results["sections"], -1, 0))
    values = [
        sum(next(coefficients)[..., None] * local[..., list(m)].prod(axis=-1) for m in terms)
        for terms in engine.machine.basis.values()
    ]
    covariance = results["marginal_covariance"][0].reshape(-1, modes, modes)
    distance = ((deviation @ np.linalg.inv(covariance)) * deviation).sum(axis=-1)
    density = np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))[:, None]

    along = "q" if modes == 1 else "point"
    coordinates: dict[str, object] = {
        "trajectory": range(len(density)),
        "momentum": [spelled(tuple(modes + j for j in n), modes) for n in engine.machine.basis],
        **{spelled((j,), modes).lower(): ((along,), points[:, j]) for j in range(modes)},
    }
    variables = {
        "section": (("trajectory", "time", "momentum", along), np.stack(values, axis=2)),
        "marginal": (("trajectory", "time", along), density),
    }
    return model_dataset(model, times, variables, coordinates, **record_attributes(record))


def _points(q: ArrayLike, modes: int) -> np.ndarray:
    try:
        points = np.array(q, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.array([np.nan])
    if points.ndim == 1 and modes == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] != modes or not np.isfinite(points).all():
        raise InputError(f"q: must be finite numbers shaped (point, {modes})")
    return points
