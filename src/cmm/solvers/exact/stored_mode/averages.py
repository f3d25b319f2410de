"""Which models the closed forms cover, and their averages over all records."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.hierarchy.symbols import constants_of
from cmm.model.system import System
from cmm.solvers.exact.ideal_lab import Arrays, Averages, ideal_averages
from cmm.solvers.exact.stored_mode.gate_moments import StoredState
from cmm.solvers.exact.stored_mode.recentring import correction

MAX_DEGREE = 16  # the equations for white noise grow as the fourth power of the degree
# A variance is withheld if it is too small a part of the terms that cancel in it. These forms need
# that part to be this many times larger than the moment equations do.
_DIGITS = 100


def has_closed_form(system: System) -> np.ndarray:
    """Which of the points (point,) are a stored mode with one kind of frequency noise."""
    structure = system.structure
    degree = len(structure.gate[0]) if len(structure.gate) == 1 else 0
    covered = (
        structure.modes == 1
        and 3 <= degree <= MAX_DEGREE
        and [set(terms) - {()} for terms in structure.nullifiers] == [{(1,), (0,) * (degree - 1)}]
        and (set(system.sizes) or system.named) in ({"dephasing"}, {"detuning_spread"})
        and not (structure.hamiltonian or structure.tilted or structure.sections or system.truth)
        and not structure.photons
    )
    if not (covered and system.plain_loss):
        return np.zeros(len(system), bool)
    return (system.kappa[..., 0] > 0) & ~system.input.mean.any(axis=-1)


def _noise(system: System) -> tuple[str, np.ndarray]:
    """The noise's name and size (point,). No noise at all is taken as dephasing of size 0."""
    name = next(iter(system.sizes), "dephasing")
    return name, system.sizes[name][:, 0] if system.sizes else np.zeros(len(system))


def stored_averages(system: System, times: np.ndarray, request: Request) -> Averages:
    """The averages at increasing times (point, time). What cannot be computed is NaN."""
    noise, sizes = _noise(system)
    constants = constants_of(system)
    losses = np.column_stack([system.kappa, system.eta, system.n_th]).tolist()
    sheared, degree = request.feedforward == "shear", len(system.structure.gate[0])
    ideal = ideal_averages(system, times, replace(request, observables=False)) if sheared else None
    (terms,) = system.structure.nullifiers  # their coefficients are the operators' last
    columns = [terms.index(term) - len(terms) for term in ((1,), (0,) * (degree - 1))]

    def read(operators: np.ndarray) -> Arrays:
        weight, power = (operators[..., column] for column in columns)
        shear = ideal.read(operators)["shear_unc"][..., 0] if ideal else None
        found = np.full((3, *times.shape), np.nan)
        for i in range(len(times)):
            kappa, eta, n_th = losses[i]
            variance_q, _, _, variance_p = constants["covariance"][i].tolist()
            state = StoredState(
                variance_q=variance_q,
                variance_p=variance_p,
                z0=degree * constants["gate"][i].item(),
                degree=degree,
                eta=eta,
                n_th=n_th,
            )
            own = sizes[i].item() / kappa, kappa * times[i], power[i] / weight[i]
            with suppress(OverflowError):
                found[:, i] = variances(state, noise, *own, None if shear is None else shear[i])
        unc, corr, cancelled = (found * weight**2)[..., None]
        exact = {"error_unc": np.zeros_like(unc), "error_corr": np.zeros_like(unc)}
        return {
            "covariance_unc": unc,
            "covariance_corr": corr,
            "scale": _DIGITS * cancelled,
        } | exact

    return Averages(((0, 0),), read)


@np.errstate(all="ignore")
def variances(
    state: StoredState,
    noise: str,
    size: float,
    times: np.ndarray,
    z: np.ndarray,
    fixed_shear: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variances of N = P + zQʳ before and after the correction μ, and their terms' size.

    Each is (time,), as are the increasing times and z. The last result sets the rounding error.
    If a `fixed_shear` is given, the first result has it, and μ includes each record's best shear.

        Var(N − μ) = Var(N) − E[(2N − μ)μ] + (2E[N] − E[μ])E[μ]
    """
    from cmm.solvers.exact.stored_mode.static_detuning import (
        static_moments,  # scipy is slow to import
    )
    from cmm.solvers.exact.stored_mode.unconditional import nullifier_statistics
    from cmm.solvers.exact.stored_mode.white_noise import white_moments

    white = noise == "dephasing"
    angle_variance = 2 * size * times if white else (size * times) ** 2
    mean, variance = nullifier_statistics(state, times, angle_variance, z)
    ignored = variance
    if fixed_shear is not None:
        ignored = nullifier_statistics(state, times, angle_variance, z, fixed_shear)[1]
    if state.eta == 0:
        return ignored, ignored, variance
    terms = correction(state, times, z, sheared=fixed_shear is not None)
    mu = (white_moments if white else static_moments)(state, size, times, z, terms)
    corrected = variance - mu.overlap + (2 * mean - mu.mean) * mu.mean
    return ignored, np.where(times > 0, corrected, ignored), variance + mu.size
