"""The conditional sections mₙ(q, t) themselves, on points of the user's choice."""

from functools import reduce

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.filter_record import follow, record_attributes
from cmm.api.variables import model_dataset
from cmm.checks import Count, at, checked
from cmm.errors import InputError
from cmm.hierarchy.basis import Basis
from cmm.hierarchy.readout import Request
from cmm.model.expression import MAX_DEGREE, spelled
from cmm.model.model import Model, system_of
from cmm.model.polynomial import Monomial
from cmm.records.record import Record
from cmm.solvers.trajectories.engine import engine_for

_NODE = 1e-13  # where m₀ is a smaller part than this of its terms, rounding is all that is left


def sections(
    model: Model, record: Record, q: ArrayLike, *, order: int = 2, save: int | None = 11
) -> xr.Dataset:
    """The conditional state along a record, as its Q-marginal and its sections at fixed Q.

    The marginal is the probability density of Q. The section of a product of momenta, such as
    P^2, is that product's average over the Wigner function at a fixed value of Q. With a mode's
    `fock` the marginal is not Gaussian, and a section is NaN at a point where the marginal is 0.

    Args:
        model: The modes, their input and the Hamiltonian.
        record: The measured currents, with `dt` in the model's unit of time.
        q: The values of Q, in units where the vacuum's variance is 1/2. They are shaped (point,)
            for one mode, where they become the dimension `q`, or else (point, mode).
        order: The highest number of momenta in a product.
        save: The number of output times; None gives one after every bin.

    Returns:
        A dataset with `section(trajectory, time, momentum, q)` and `marginal(trajectory, time, q)`.
        With several modes, `point` takes the place of `q`.

    Example:
        >>> model = cmm.Model(modes=[cmm.Mode(kappa=1)], gate="Q^3/3", observables={"P": "P"})
        >>> simulated = cmm.Record(np.random.default_rng(0).normal(scale=10, size=100), dt=0.01)
        >>> cmm.sections(model, simulated, q=[1, 2]).section.sel(time=0, momentum="P").values
        array([[-1., -4.]])
    """
    system, order = system_of(model), checked("order", order, Count(1, MAX_DEGREE))
    modes, points = system.modes, _points(q, system.modes)
    with at("input", "sections"):
        system.input.require_order(order)
    engine = engine_for(system, "current", Request(False, False, order), "splitting")
    times, results = follow(system, engine, record, save)

    # Both are (trajectory, time, point, mode).
    local, deviation = (
        points - results[name][..., None, :] for name in ("centre", "marginal_mean")
    )
    basis = engine.machine.basis
    values = _evaluated(basis, results["sections"], local)
    covariance = results["marginal_covariance"][0].reshape(-1, modes, modes)
    distance = ((deviation @ np.linalg.inv(covariance)) * deviation).sum(axis=-1)
    density = np.exp(-distance / 2) / np.sqrt(np.linalg.det(2 * np.pi * covariance))[:, None]
    if () in basis:  # so far, that is only the reference's density
        m0 = values.pop(())
        size = _evaluated({(): basis[()]}, np.abs(results["sections"]), np.abs(local))[()]
        density *= m0.clip(0) / results["marginal_weight"]
        divisor = np.where(m0 > _NODE * size, m0, np.nan)
        values = {n: section / divisor for n, section in values.items()}

    along = "q" if modes == 1 else "point"
    coordinates: dict[str, object] = {
        "trajectory": range(len(density)),
        "momentum": [spelled(tuple(modes + j for j in n), modes) for n in values],
        **{spelled((j,), modes).lower(): ((along,), points[:, j]) for j in range(modes)},
    }
    variables = {
        "section": (
            ("trajectory", "time", "momentum", along),
            np.stack([*values.values()], axis=2),
        ),
        "marginal": (("trajectory", "time", along), density),
    }
    return model_dataset(model, times, variables, coordinates, **record_attributes(record))


def _evaluated(basis: Basis, coefficients: np.ndarray, q: np.ndarray) -> dict[Monomial, np.ndarray]:
    """Each polynomial at q (..., point, mode), given the coefficients (..., entry) end to end."""
    entries = iter(np.moveaxis(coefficients, -1, 0)[..., None])
    return {
        n: reduce(np.add, (next(entries) * q[..., list(m)].prod(axis=-1) for m in terms))
        for n, terms in basis.items()
    }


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
