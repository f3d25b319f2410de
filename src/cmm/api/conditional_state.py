"""The whole state that each shot of a record leaves."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.filter_record import follow, record_attributes
from cmm.api.state_views import MAX_SHOWN, StateBatch, StateViews
from cmm.checks import checked, optional
from cmm.errors import InputError, warn
from cmm.hierarchy.readout import Request
from cmm.model.model import Model
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.records.record import Record
from cmm.runtime.progress import Progress
from cmm.solvers.inference.detector_columns import monitored_current
from cmm.solvers.states.conditional import StateFollower
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.refinement import resolve
from cmm.solvers.timescales import NOTABLE_ERROR
from cmm.solvers.trajectories.engine import engine_for


def conditional_state(
    model: Model,
    record: Record,
    feedforward: Feedforward | None = None,
    *,
    q: ArrayLike | None = None,
    p: ArrayLike | None = None,
    angles: ArrayLike | None = None,
    x: ArrayLike | None = None,
    photons: int | None = None,
    target: object = None,
    mode: int = 1,
    save: int | None = None,
) -> xr.Dataset:
    """The state that each shot of a record leaves: its Wigner function and its figures of merit.

    There is no cutoff in the number of photons. A model of one mode may have any degree, and one of
    several modes at most the degree 3.

    Args:
        model: The modes, their input and the Hamiltonian.
        record: The currents of the detectors, as `read_record` or `Record` gives them.
        feedforward: None leaves each state as it is. "displacement" shifts P by what sets the
            nullifiers' means to 0. "shear" applies the best shear as a gate, and then that shift.
        q: The values of Q at which to give the Wigner function. By default cmm chooses values that
            show the states. No other variable depends on them.
        p: The same for P. For more than 64 states, `wigner` is given only if `q` or `p` is.
        angles: Angles θ in radians, which add `marginal`: the probability density of a final
            measurement of Q cos θ + P sin θ, by a detector of the mode's `readout_eta`.
        x: The outcomes at which to give that density. By default cmm chooses them.
        photons: Adds the density matrix, as `rho_real` and `rho_imag`, up to this number of
            photons. The elements are those of the whole state, and are not renormalised.
        target: The pure state for `fidelity`: amplitudes in the number basis, a QuTiP ket, or a
            `Model`, whose state at t = 0 is meant. By default it is the state that `model` gives
            with no loss, channel, `n_input` or imperfection.
        mode: The mode whose reduced state is wanted, counted from 1.
        save: The number of evenly spaced output times, from 0 on. By default, only the end.

    Returns:
        A dataset over `trajectory` (the shot) and `time`. `wigner` has the integral 1. `negativity`
        is the integral of its size, less 1. `purity` is Tr ρ². `fidelity` is ⟨target|ρ|target⟩
        after the best shift of P. `state_error` estimates what the grids, the time steps and the
        record's bins add to those three. A variable that is NaN has a `comment` that says why.

    Warns:
        RecordWarning: If the record clearly does not fit the model.
        RuntimeWarning: If a state is too finely fringed to be resolved, if the record's bins are
            wide, or if the model has `imperfections`, which a filter does not know of.

    Example:
        >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> simulated = cmm.simulate(model, duration=1, trajectories=3, steps=100, keep_record=True)
        >>> states = cmm.conditional_state(model, cmm.Record(simulated.current, simulated.dt))
        >>> states.wigner.dims
        ('trajectory', 'time', 'q', 'p')
        >>> states.purity.values.round(3).ravel()  # a perfect detector keeps a pure state pure
        array([1., 1., 1.])
    """
    views = StateViews(model, mode, target, photons, q=q, p=p, angles=angles, x=x)
    system, feedforward = views.system, checked("feedforward", feedforward, optional(FEEDFORWARD))
    if feedforward and not system.nullifiers:
        raise InputError("feedforward: the model has no nullifier, so no correction is defined")
    request = Request(not system.nullifiers, feedforward=feedforward or "displacement")
    engine = engine_for(system, "current", request, "splitting")
    times, results = follow(system, engine, record, 2 if save is None else save)
    kept = slice(-1 if save is None else 0, None)
    times, current = times[kept], monitored_current(system, record)
    filtered = {name: x[:, kept] for name, x in results.items() if name in ("mean", "shear")}

    demands = [views.demand_at(time) for time in times.tolist()]
    followers = [
        StateFollower(
            system,
            np.arange(round(time / record.dt) + 1) * record.dt,
            views.mode,
            Correction(system, feedforward, time, time) if feedforward else None,
        )
        for time in times.tolist()
    ]

    costs: list[float] = []

    def batches(progress: Progress) -> Iterator[list[StateBatch]]:
        """A few shots first, at all times, since their states choose the default axes."""
        size = max(1, followers[-1].shots_at_once // len(times))
        first = min(size, MAX_SHOWN)
        for shots in np.split(np.arange(len(current)), range(first, len(current), size)):
            parts = []
            for k, (follower, demand) in enumerate(zip(followers, demands, strict=True)):
                own = {name: values[shots, k] for name, values in filtered.items()}
                levels = follower.states(current[shots], own)
                for found in resolve(levels, len(shots), demand):
                    costs.append((cost := levels.bin_error(found)).max())
                    whole = replace(found, error=found.error + cost)
                    parts.append(StateBatch("", (shots[found.shots], k), levels, whole))
                    progress(len(found.shots))
            yield parts

    with Progress("finding the states", len(current) * len(times)) as progress:
        views.collect((len(current), len(times)), batches(progress))
    if max(costs) > NOTABLE_ERROR:
        warn(
            f"the record's bins of {record.dt:g} may change a figure of merit by up to "
            f"{max(costs):.1g} (see state_error); use narrower bins"
        )
    return views.dataset(times, feedforward=feedforward or "none", **record_attributes(record))
