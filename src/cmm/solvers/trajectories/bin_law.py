"""The law of a bin: what loss, heating, detection and the terms in P and Q·P do over it.

All of these are linear in Q and P and add Gaussian noise, so their effect over a bin is a linear
map plus noise. With y = ΔY/√Δt for the bin's signal,

    (q′, y) = transition · q + offset + noise
    p′ = momentum_transition · p + momentum_noise

Time is counted in bins, so that no result depends on the user's unit.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cmm.model.signal import Signals
from cmm.model.structure import Support, q_and_p
from cmm.solvers.trajectories.cells import Cells, cut_into_cells

_SERIES_TERMS = 12  # with _SERIES_NORM, leaves an error below 1e-16
_SERIES_NORM = 0.125

Law = tuple[np.ndarray, np.ndarray]
"""A linear map, and the covariance of the noise that is added after it."""


def bin_law(
    groups: Sequence[Sequence[int]],
    rates: np.ndarray,
    terms: Support,
    signals: Signals,
    starts: np.ndarray,
    widths: np.ndarray,
) -> dict[str, np.ndarray]:
    """The law of each of these bins, for a Hamiltonian whose `terms` hold P.

    Each group of modes has its own arrays (bin, ...), whose names end in the group's number, as
    in "offset 0".
    """
    linear = partial(linear_terms, terms, modes=rates.shape[1])

    def speed(values: np.ndarray) -> np.ndarray:
        return rates[::2].max() + np.abs(linear(values)[1]).sum(axis=2).max(axis=1)

    batches = []
    for cells in cut_into_cells(signals, starts, widths, speed):
        bins, shares, values = _constant_stretches(cells)
        (push, mixing), dt = linear(values), widths[bins, None, None]
        laws: dict[str, np.ndarray] = {}
        for size in {len(group) for group in groups}:
            numbers = [g for g, group in enumerate(groups) if len(group) == size]
            q = np.array([groups[g] for g in numbers])
            blocks = rates[:, q], push[:, q], mixing[:, q[:, :, None], q[:, None]]
            drift, noise = (x * shares[:, None, None, None] for x in _generators(*blocks, dt))
            for name, array in _named(size, *_composed(bins, *_integrate(drift, noise))).items():
                laws |= {f"{name} {g}": array[:, i] for i, g in enumerate(numbers)}
        batches.append(laws)
    return {name: np.concatenate([laws[name] for laws in batches]) for name in batches[0]}


def linear_terms(terms: Support, values: np.ndarray, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """g₀ (time, M) and G (time, M, M), from a Hamiltonian's coefficients (time, term)."""
    push, mixing = np.zeros((len(values), modes)), np.zeros((len(values), modes, modes))
    for column, monomial in enumerate(terms):
        q, p = q_and_p(monomial, modes)
        (mixing[:, q[0]] if q else push)[:, p[0]] = values[:, column]
    return push, mixing


def _constant_stretches(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stretches with constant coefficients, which together act as the cells do.

    Returns each one's bin, its share of that bin, and its coefficients. A cell in which they vary
    becomes two halves, with the values mean ∓ ⅔ slope. That is Magnus's rule of the fourth order,
    in the form that needs no commutator.
    """
    if not cells.slope.any():
        return cells.bin, cells.width, cells.mean
    halves = cells.mean[:, None] + np.array([[-2 / 3], [2 / 3]]) * cells.slope[:, None]
    return cells.bin.repeat(2), cells.width.repeat(2) / 2, np.concatenate(halves)


def _generators(rates: np.ndarray, push: np.ndarray, mixing: np.ndarray, dt: np.ndarray) -> Law:
    """The drift and the diffusion of (q, y, p, 1) in a bin of `dt`, as (stretch, group, ...)."""
    modes = push.shape[-1]
    kappa, coupling, diffusion = rates
    q = np.arange(modes)
    y, p, one = modes + q, 2 * modes + q, 3 * modes

    drift, noise = np.zeros((2, *push.shape[:2], one + 1, one + 1))
    drift[..., :modes, :modes] = mixing.mT * dt[..., None]
    drift[..., 2 * modes : one, 2 * modes : one] = -mixing * dt[..., None]
    drift[..., q, q] -= kappa / 2 * dt
    drift[..., p, p] -= kappa / 2 * dt
    drift[..., y, q] = coupling * np.sqrt(dt)
    drift[..., q, one] = push * dt
    noise[..., q, q] = noise[..., p, p] = diffusion * dt
    noise[..., q, y] = noise[..., y, q] = -coupling * np.sqrt(dt) / 2
    noise[..., y, y] = 1.0
    return drift, noise


def _named(modes: int, transition: np.ndarray, noise: np.ndarray) -> dict[str, np.ndarray]:
    """The blocks of a law of (q, y, p, 1) that the step reads."""
    seen, p = slice(2 * modes), slice(2 * modes, -1)
    return {
        "transition": transition[..., seen, :modes],
        "offset": transition[..., seen, -1],
        "noise": noise[..., seen, seen],
        "momentum_transition": transition[..., p, p],
        "momentum_noise": noise[..., p, p],
    }


def _composed(bins: np.ndarray, transition: np.ndarray, noise: np.ndarray) -> Law:
    """One law for each bin, from those of its stretches. Neighbours are joined in pairs."""
    while (same := bins[1:] == bins[:-1]).any():
        leads = (np.arange(len(bins)) - bins.searchsorted(bins)) % 2 == 0
        first = np.flatnonzero(leads[:-1] & same)
        later = transition[first + 1]
        with np.errstate(all="ignore"):  # an overflow is reported with the results that it reaches
            noise[first] = later @ noise[first] @ later.mT + noise[first + 1]
            transition[first] = later @ transition[first]
        bins, transition, noise = bins[leads], transition[leads], noise[leads]
    return transition, noise


def _integrate(drift: np.ndarray, noise: np.ndarray) -> Law:
    """e^A and ∫₀¹ e^(As) N e^(Aᵀs) ds, by a series over a short time that is then doubled.

    Van Loan's exponential gives the same, but it holds e^(−A), which overflows in a long bin.
    """
    with np.errstate(all="ignore"):  # an overflow is reported with the results that it reaches
        norm = np.abs(drift[..., :-1]).sum(axis=-1).max()
        doublings = max(0, int(np.frexp(norm / _SERIES_NORM)[1]))
        drift, noise = np.ldexp(drift, -doublings), np.ldexp(noise, -doublings)
        identity = np.eye(drift.shape[-1])
        transition, covariance = identity, noise
        for k in range(_SERIES_TERMS, 0, -1):
            transition = identity + drift @ transition / k
            moved = drift @ covariance
            covariance = noise + (moved + moved.mT) / (k + 1)
        for _ in range(doublings):
            covariance = covariance + transition @ covariance @ transition.mT
            transition = transition @ transition
    return transition, covariance
