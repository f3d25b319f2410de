"""The whole state, averaged over all records."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.api.state_views import StateBatch, StateViews
from cmm.checks import MAX_TRAJECTORIES, NOT_NEGATIVE, SEED, Count, checked, optional, seed_text
from cmm.model.model import Model
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.solvers.states import averages
from cmm.solvers.states.sampled_average import GROUPS, Draws
from cmm.solvers.trajectories.time_grid import part_way


def average_state(
    model: Model,
    duration: float,
    feedforward: Feedforward | None = "displacement",
    *,
    q: ArrayLike | None = None,
    p: ArrayLike | None = None,
    angles: ArrayLike | None = None,
    x: ArrayLike | None = None,
    photons: int | None = None,
    target: object = None,
    mode: int = 1,
    save: int | None = None,
    trajectories: int = 2000,
    seed: int = 0,
) -> xr.Dataset:
    """The state with the record ignored, and the average of all shots after their correction.

    There is no cutoff in the number of photons. The corrected average is exact for a cubic with a
    Gaussian input, also with a `delay` and `assumed` parameters. With photons or at a higher
    degree it is the average of simulated shots. Under any other imperfection only the state that
    ignores the record is known, and the attribute `corrected_absent` says so.

    Args:
        model: The modes, their input, the Hamiltonian, and the nullifiers that the correction uses.
        duration: The length of the run, in the time unit of the model's kappa. It may be 0.
        feedforward: "displacement" shifts each shot's P by what sets the nullifiers' means to 0.
            "shear" applies the best shear as a gate, and then that shift. None gives only the
            state that ignores the record, to which nothing is ever applied.
        q: The values of Q at which to give the Wigner function. By default cmm chooses values that
            show the states. No other variable depends on them.
        p: The same for P. For more than 64 times, `wigner` is given only if `q` or `p` is.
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
        trajectories: How many shots to simulate, if the corrected average needs any.
        seed: Any whole number that is not negative. It fixes their records.

    Returns:
        A dataset over `time`, with the variables of `conditional_state` twice: their names end in
        `_unc` with the record ignored, and in `_corr` after the correction. `state_error` is the
        larger of the two states' errors. From simulated shots, the three corrected figures have
        95 % intervals, as `_low` and `_high`.

    Warns:
        RuntimeWarning: If a state is too finely fringed to be resolved. Its values are then NaN.

    Example:
        >>> mode = cmm.Mode(kappa=1, squeezing_db=7)
        >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
        >>> state = cmm.average_state(model, duration=1)
        >>> round(state.negativity_unc.item(), 4), round(state.negativity_corr.item(), 4)
        (0.0138, 0.0672)
    """
    views = StateViews(model, mode, target, photons, q=q, p=p, angles=angles, x=x)
    system, duration = views.system, checked("duration", duration, NOT_NEGATIVE)
    feedforward = checked("feedforward", feedforward, optional(FEEDFORWARD))
    save = checked("save", save, optional(Count(2, 10**4)))
    trajectories = checked("trajectories", trajectories, Count(2 * GROUPS, MAX_TRAJECTORIES))
    draws = Draws(trajectories, checked("seed", seed, SEED))
    times = (
        part_way(np.arange(save), save - 1, duration) if save and duration else np.array([duration])
    )

    attributes: dict[str, str | float] = {
        "duration": duration,
        "feedforward": feedforward or "none",
    }
    demands = [views.demand_at(time) for time in times.tolist()]
    found = {"_unc": averages.ignoring_the_record(system, times, views.mode, demands)}
    if feedforward and (absent := averages.why_no_correction(system)):
        attributes["corrected_absent"] = absent
    elif feedforward:
        found["_corr"] = averages.corrected(system, times, views.mode, demands, feedforward, draws)
        if not averages.is_exact(system):
            attributes |= {"trajectories": trajectories, "seed": seed_text(draws.seed)}

    parts = [
        StateBatch(suffix, (np.array([k]),), own.levels, own.found)
        for suffix, each in found.items()
        for k, own in enumerate(each)
    ]
    views.collect(times.shape, [parts])
    for k, own in enumerate(found.get("_corr", [])):
        for (name, end), value in own.intervals.items():
            views.put(f"{name}_corr_{end}", (k,), value)
    return views.dataset(times, **attributes)
