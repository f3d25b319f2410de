"""The law of a bin: what loss, heating, detection and the terms in P and Q·P do over it.

All of these are linear in Q and P and add Gaussian noise, so their effect over a bin is a linear
map plus noise. With y = ΔY/√Δt for the bin's signal,

    (q′, y) = transition · q + offset + noise
    p′ = momentum_transition · p + momentum_noise

Time is counted in bins, so that no result depends on the user's unit.
"""

from collections import defaultdict
from functools import lru_cache
from math import factorial

import numpy as np

from cmm.model.signal import Signals
from cmm.model.structure import Dynamics, Structure, q_and_p
from cmm.model.system import System
from cmm.solvers.cells import cut_into_cells

_SERIES_TERMS = 12  # at most; with _SERIES_NORM, they leave an error below 1e-16
_SERIES_NORM = 0.125

Law = tuple[np.ndarray, np.ndarray]
"""A linear map, and the covariance of the noise that is added after it."""


def bin_law(system: System, starts: np.ndarray, widths: np.ndarray) -> dict[str, np.ndarray]:
    """The law of each of these consecutive bins.

    Each group of modes has its own arrays (bin, ...), whose names end in the group's number, as
    in "offset 0". Its y holds the group's own detectors, as `Structure.detectors_of` lists them.
    """
    structure, terms = system.structure, len(system.hamiltonian)

    def dynamics(values: np.ndarray) -> Dynamics:
        return structure.dynamics(values[:, :terms], values[:, terms:])

    def speed(values: np.ndarray) -> np.ndarray:
        motion = dynamics(values)
        rates = 2 * np.abs(motion.drift_q) + np.abs(motion.diffusion_q)
        return (rates.sum(axis=1) + (motion.signal**2).sum(axis=1) / 4).max(axis=1)

    batches = defaultdict(list)
    for cells in cut_into_cells(_linear_coefficients(system), starts, widths, speed):
        mean, slope = dynamics(cells.mean), dynamics(cells.slope) if cells.slope.any() else None
        dt, share = widths[cells.bin, None, None, None], cells.width[:, None, None, None]
        for numbers, q, rows in _alike_groups(structure):
            generator = _generators(mean, q, rows, dt, shot_noise=1.0) * share
            if slope:
                generator += _commutator(_generators(slope, q, rows, dt) * share, generator) / 6
            law = composed(cells.bin, *_integrate(*generator))
            for name, array in _named(q.shape[1], rows.shape[1], *law).items():
                for i, g in enumerate(numbers):
                    batches[f"{name} {g}"].append(array[:, i])
    return {name: np.concatenate(arrays) for name, arrays in batches.items()}


@lru_cache(maxsize=16)
def _alike_groups(structure: Structure) -> list[list[np.ndarray]]:
    """Groups with as many modes and detectors as each other, whose laws are worked out together.

    Each entry holds the groups' numbers, their modes, and their detectors' places in the record.
    """
    alike = defaultdict(list)
    for g, group in enumerate(structure.groups):
        rows = structure.detectors_of(group)
        alike[len(group), len(rows)].append((g, group, rows))
    return [[np.array(x, int) for x in zip(*members, strict=True)] for members in alike.values()]


@lru_cache(maxsize=16)
def _linear_coefficients(system: System) -> Signals:
    """The Hamiltonian's coefficients, with 0 for those that only kick, and then the rates."""
    moving = (x if q_and_p(m, system.modes)[1] else 0.0 for m, x in system.hamiltonian)
    rates = system.coefficients.rates
    return Signals(f"hamiltonian, {rates.name}", [*moving, *rates.coefficients])


def _commutator(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """[left, right], where each is a drift and a diffusion.

    By Magnus's rule of the fourth order, a cell acts as if its generator were constant, and equal
    to mean + [slope, mean]/6.
    """
    (a, n), (b, m) = left, right
    spread = a @ m - b @ n
    return np.array([a @ b - b @ a, spread + spread.mT])


def _generators(
    motion: Dynamics, modes: np.ndarray, rows: np.ndarray, dt: np.ndarray, shot_noise: float = 0.0
) -> np.ndarray:
    """The drift and the diffusion of (q, y, p, 1) in a bin of `dt`, as (2, cell, group, ...).

    `modes` and `rows` hold each group's modes and detectors.
    """
    size, seen = modes.shape[1], rows.shape[1]
    q, y, p = slice(size), slice(size, size + seen), slice(size + seen, -1)
    square = slice(None), modes[:, :, None], modes[:, None]
    detected = slice(None), rows[:, :, None], modes[:, None]

    length = 2 * size + seen + 1
    drift, noise = both = np.zeros((2, len(dt), len(modes), length, length))
    drift[..., q, q], drift[..., p, p] = motion.drift_q[square] * dt, motion.drift_p[square] * dt
    drift[..., q, -1:] = motion.push[:, modes, None] * dt
    drift[..., y, q] = motion.signal[detected] * np.sqrt(dt)
    noise[..., q, q] = motion.diffusion_q[square] * dt
    noise[..., p, p] = motion.diffusion_p[square] * dt
    noise[..., y, q] = motion.correlation[detected] * np.sqrt(dt)
    noise[..., q, y], noise[..., y, y] = noise[..., y, q].mT, shot_noise * np.eye(seen)
    return both


def _named(
    modes: int, detectors: int, transition: np.ndarray, noise: np.ndarray
) -> dict[str, np.ndarray]:
    """The blocks of a law of (q, y, p, 1) that the step reads."""
    seen, p = slice(modes + detectors), slice(modes + detectors, -1)
    return {
        "transition": transition[..., seen, :modes],
        "offset": transition[..., seen, -1],
        "noise": noise[..., seen, seen],
        "momentum_transition": transition[..., p, p],
        "momentum_noise": noise[..., p, p],
    }


def composed(bins: np.ndarray, transition: np.ndarray, noise: np.ndarray) -> Law:
    """One law for each bin, from those of its cells. Neighbours are joined in pairs."""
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
        small = 2 * np.ldexp(norm, -doublings)
        enough = (n for n in range(4, _SERIES_TERMS) if small**n / factorial(n + 1) < 1e-17)
        identity = np.eye(drift.shape[-1])
        transition, covariance = identity, noise
        for k in range(next(enough, _SERIES_TERMS), 0, -1):
            transition = identity + drift @ transition / k
            moved = drift @ covariance
            covariance = noise + (moved + moved.mT) / (k + 1)
        for _ in range(doublings):
            covariance = covariance + transition @ covariance @ transition.mT
            transition = transition @ transition
    return transition, covariance
