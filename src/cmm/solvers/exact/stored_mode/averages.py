"""Which models the closed forms cover, and their averages over all records."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.solvers.exact.ideal_lab import Arrays, Averages, ideal_averages
from cmm.solvers.exact.stored_mode.recentring import correction
from cmm.solvers.exact.stored_mode.state import StoredState
from cmm.solvers.family import Family

MAX_DEGREE = 16  # the equations for white noise grow as the fourth power of the degree
# The forms lose more digits to rounding than the moment equations do, so a variance is withheld
# already when it is this many times less cancelled.
_DIGITS = 100


def has_closed_form(family: Family) -> np.ndarray:
    """Which of the points (point,) are a stored mode with one kind of frequency noise."""
    structure, constants = family.ideal.structure, family.ideal.constants
    degree = len(structure.gate[0]) if len(structure.gate) == 1 else 0
    covered = (
        structure.modes == 1
        and 3 <= degree <= MAX_DEGREE
        and [set(terms) - {()} for terms in structure.nullifiers] == [{(1,), (0,) * (degree - 1)}]
        and (set(family.sizes) or family.named) in ({"dephasing"}, {"detuning_spread"})
        and not (structure.hamiltonian or structure.tilted or structure.sections or family.truth)
    )
    return covered & (constants["rates"][:, 0, 0] > 0) & ~constants["mean"].any(axis=1)


def _noise(family: Family) -> tuple[str, np.ndarray]:
    """The noise's name and size (point,). No noise at all is taken as dephasing of size 0."""
    name = next(iter(family.sizes), "dephasing")
    return name, family.sizes[name][:, 0] if family.sizes else np.zeros(len(family.ideal))


def stored_averages(family: Family, times: np.ndarray, request: Request) -> Averages:
    """The averages at increasing times (point, time). What cannot be computed is NaN."""
    systems, (noise, sizes) = family.ideal, _noise(family)
    sheared, degree = request.feedforward == "shear", len(systems.structure.gate[0])
    ideal = ideal_averages(systems, times, replace(request, observables=False)) if sheared else None
    (terms,) = systems.structure.nullifiers  # their coefficients are the operators' last
    columns = [terms.index(term) - len(terms) for term in ((1,), (0,) * (degree - 1))]

    def read(operators: np.ndarray) -> Arrays:
        weight, power = (operators[..., column] for column in columns)
        shear = ideal.read(operators)["shear_unc"][..., 0] if ideal else None
        found = np.full((3, *times.shape), np.nan)
        for i in range(len(times)):
            kappa, coupling, diffusion = systems.constants["rates"][i, :, 0].tolist()
            state = StoredState(
                variance_q=systems.constants["covariance"][i, 0, 0].item(),
                variance_p=systems.constants["covariance"][i, 1, 1].item(),
                z0=degree * systems.constants["gate"][i].item(),
                degree=degree,
                eta=coupling**2 / (2 * kappa),
                n_th=max(0.0, diffusion / kappa - 0.5),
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
    """The variances of N = P + zQʳ before and after the correction μ, and the terms that cancel.

    Each is (T,), as are the increasing times and z. With a fixed shear, μ holds the best one too.

        Var(N − μ) = Var(N) − E[(2N − μ)μ] + (2E[N] − E[μ])E[μ]
    """
    from cmm.solvers.exact.stored_mode.static import static_moments  # scipy is slow to import
    from cmm.solvers.exact.stored_mode.unconditional import nullifier_statistics
    from cmm.solvers.exact.stored_mode.white import white_moments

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
