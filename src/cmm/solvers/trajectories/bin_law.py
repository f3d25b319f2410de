"""What one bin does: the phases of its kicks, and the exact law of its Gaussian part."""

from collections.abc import Sequence

import numpy as np

from cmm.model.signal import Signals

_SERIES_TERMS = 12  # with _SERIES_NORM, leaves an error below 1e-16
_SERIES_NORM = 0.125


def weighted_means(
    signals: Signals, starts: np.ndarray, widths: np.ndarray, samples: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's mean over each bin, as a first and a second share, both (bin, term).

    These are halves of its value at the midpoint. Where a pulse starts or stops, the bin is cut
    into pieces, and each gives its whole area to the two shares by how near it lies to each end.
    With more `samples`, every bin is first cut into that many.
    """
    if samples > 1:
        ends = np.linspace(0, 1, samples + 1)
        inner = (starts[:, None] + ends[:-1] * widths[:, None]).ravel()
        early, late = (
            share.reshape(len(starts), samples, -1) / samples
            for share in weighted_means(signals, inner, np.repeat(widths / samples, samples))
        )
        second = ends[:-1] @ early + ends[1:] @ late
        return (early + late).sum(axis=1) - second, second
    first = signals(starts + widths / 2) / 2
    second = first.copy()
    inside = signals.edges[(signals.edges > starts[0]) & (signals.edges < starts[-1] + widths[-1])]
    for k in np.unique(np.searchsorted(starts, inside, side="right") - 1):
        cuts = np.unique(np.clip(np.append((inside - starts[k]) / widths[k], [0, 1]), 0, 1))
        middles = (cuts[1:] + cuts[:-1]) / 2
        areas = signals(starts[k] + middles * widths[k]) * np.diff(cuts)[:, None]
        first[k], second[k] = (1 - middles) @ areas, middles @ areas
    return first, second


def bin_law(
    groups: Sequence[Sequence[int]],
    rates: np.ndarray,
    push: np.ndarray,
    mixing: np.ndarray,
    widths: np.ndarray,
) -> dict[str, np.ndarray]:
    """The linear maps and noises over each bin, for g₀ = push (bin, M) and G = mixing (bin, M, M).

    Each group of modes has its own, whose names end in the group's number, as in "offset 0".

        (q′, ΔY/√Δt) = transition · q + offset + noise
        p′ = momentum_transition · p + noise

    Time is counted in bins, so that no result depends on the user's unit.
    """
    laws: dict[str, np.ndarray] = {}
    for size in {len(group) for group in groups}:
        numbers = [g for g, group in enumerate(groups) if len(group) == size]
        q = np.array([groups[g] for g in numbers])
        blocks = rates[:, q], push[:, q], mixing[:, q[:, :, None], q[:, None]]
        for name, values in _group_laws(*blocks, widths[:, None, None]).items():
            laws |= {f"{name} {g}": values[:, i] for i, g in enumerate(numbers)}
    return laws


def _group_laws(
    rates: np.ndarray, push: np.ndarray, mixing: np.ndarray, dt: np.ndarray
) -> dict[str, np.ndarray]:
    """The same for groups of one size, with the leading axes (bin, group)."""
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

    transition, noise = _integrate(drift, noise)
    return {
        "transition": transition[..., : 2 * modes, :modes],
        "offset": transition[..., : 2 * modes, one],
        "noise": noise[..., : 2 * modes, : 2 * modes],
        "momentum_transition": transition[..., 2 * modes : one, 2 * modes : one],
        "momentum_noise": noise[..., 2 * modes : one, 2 * modes : one],
    }


def _integrate(drift: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
