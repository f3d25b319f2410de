"""Refuse final measurements that would give a wrong ξ, and say what to do about it.

A measured ξ does not trust the model, but it does trust the angles and the outcomes' unit.
Outcomes that are too small by some factor would certify a state that is Gaussian.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from cmm.detector.damage import clipped
from cmm.errors import InputError
from cmm.solvers.inference.measured_witness import FinalShots
from cmm.solvers.inference.shot_folds import ENOUGH_SHOTS, similar_angles

_SURE = 5  # standard errors, beyond which a difference is not put down to chance
_ALIKE = 0.15  # ratios whose logarithms scatter by less count as one common factor
_MISCALIBRATED = 0.08  # the logarithm of a common factor on the variances that is warned of
_FAR_TOO_LARGE = 30  # times the model's variance, at every angle
_MOST_SETTINGS = 24  # more angles than this count as a scan
_LEAST_VACUUM = 1000  # its variance is then known to 4.5 %
_FALSE_ALARM = 1e-6  # the chance that a run of sound outcomes is found twice
_REMEDY = (
    "The vacuum's variance must be 1/2. Scale the outcomes, or give those of the vacuum as "
    "outcome_vacuum (--outcome-vacuum)"
)


def by_shot(name: str, values: ArrayLike, modes: int, row: str = "shot") -> np.ndarray:
    """Finite real numbers, as (row, mode)."""
    try:
        array = np.asarray(values)
        if np.ma.is_masked(values) or array.dtype.kind not in "fiuO":
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: must be an array of real numbers, with none masked") from None
    if array.ndim == 1 and modes == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != modes or not len(array):
        wanted = f"({row},)" if modes == 1 else f"({row}, {modes}), with a column for each mode"
        raise InputError(f"{name}: must have the shape {wanted}, not {np.shape(values)}")
    if (bad := np.flatnonzero(~np.isfinite(array).all(axis=1))).size:
        raise InputError(
            f"{name}: {len(bad):,} of {len(array):,} are NaN or infinite, first at {row} {bad[0]} "
            "(counting from 0). Remove those from every array, but only if their loss has nothing "
            "to do with the outcome: dropping large outcomes lowers xi"
        )
    return array


def in_vacuum_units(outcomes: np.ndarray, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The outcomes and the vacuum's, in the unit in which the vacuum has mean 0 and variance ½."""
    vacuum = by_shot("outcome_vacuum", given, outcomes.shape[1], "sample")
    if len(vacuum) < _LEAST_VACUUM or not np.ptp(vacuum, axis=0).all():
        raise InputError(
            f"outcome_vacuum: must hold at least {_LEAST_VACUUM} outcomes of the vacuum that "
            "differ from each other, and is best as long as the experiment"
        )
    zero, unit = vacuum.mean(axis=0), np.sqrt(2) * vacuum.std(axis=0)
    return (outcomes - zero) / unit, (vacuum - zero) / unit


def check_radians(angles: np.ndarray, outcomes: np.ndarray | None = None) -> None:
    """Refuse angles past a whole turn, unless the outcomes clearly follow them as radians."""
    for j, own in enumerate(angles.T):
        if (largest := np.abs(own).max()) <= 2 * np.pi + 0.1:
            continue
        if outcomes is not None:
            radians, degrees = (_dependence(x, outcomes[:, j]) for x in (own, np.radians(own)))
            if radians > degrees + 2 * _SURE**2:
                continue
        raise InputError(
            f"angles: they reach {largest:g}, and look like degrees; convert them with np.radians, "
            "or use --degrees. If they are radians, take them modulo 2*pi"
        )


def _dependence(angles: np.ndarray, outcomes: np.ndarray) -> float:
    """The χ² by which the outcomes' size depends on the angle as a quadrature's does."""
    size = np.abs(outcomes) - np.abs(outcomes).mean()
    waves = np.array([np.ones(len(angles)), np.cos(2 * angles), np.sin(2 * angles)])
    overlap = waves @ size
    return float(overlap @ np.linalg.pinv(waves @ waves.T) @ overlap / (size.var() or 1))


def faults(
    angles: np.ndarray, outcomes: np.ndarray, modes: list[int], vacuum: np.ndarray | None
) -> list[str]:
    """Warnings of faults that show without a model. Each of them can certify a Gaussian state."""
    messages = []
    if (largest := np.degrees(np.abs(angles).max())) <= 2 * np.pi:
        messages.append(
            f"angles: none is above {largest:.3g}°, so P is hardly measured. If they were in "
            "radians already, do not convert them, and leave out --degrees"
        )
    for j in modes:
        own, values = angles[:, j], outcomes[:, j]
        found = []
        if (at_limits := clipped(values[None], harmless=0)) is not None:
            found.append(
                f"{at_limits.sum():,} are piled up at the largest or the smallest value, which "
                "shows clipping. That cuts off the tails, and can make xi and its error too small"
            )
        if (repeats := _repeats(own, values)).size:
            found.append(
                f"{len(repeats):,} repeat earlier ones, first at shot {repeats[0]} (counting from "
                "0). Shots that count twice make the errors too small; look for a file that was "
                "given twice, or for a lost buffer"
            )
        offset, error = _offset(own, values)
        if abs(offset) > _SURE * np.hypot(error, 0 if vacuum is None else len(vacuum) ** -0.5):
            found.append(
                f"their means lie {offset:.2g} from those of any state at these angles, which "
                "biases xi. Look for the detector's offset, which outcome_vacuum "
                "(--outcome-vacuum) removes, or for wrong angles or a drift"
            )
        messages += [f"{_subject(angles.shape[1], j)} {text}" for text in found]
    return messages


def _subject(modes: int, mode: int) -> str:
    return "outcomes:" if modes == 1 else f"outcomes: in mode {mode + 1},"


def _repeats(angles: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    """The shots that repeat earlier outcomes more than a digitiser's few levels can explain."""
    count, none = len(outcomes), np.zeros(0, int)
    if np.diff(np.sort(outcomes)).all():
        return none
    # Two outcomes are equal by chance most often at the angle where they vary least.
    chance = max(
        ((np.unique(outcomes[group], return_counts=True)[1] / len(group)) ** 2).sum()
        for group in similar_angles(angles[:, None])
    )
    held = np.flatnonzero(np.diff(outcomes) == 0) + 1
    if len(held) > chance * count + _SURE * np.sqrt(chance * count) + 2 * _SURE:
        return held
    if chance > 0.5:
        return none
    # Give each run of so many outcomes a number, which differs unless the runs are the same.
    runs, length = np.unique(outcomes, return_inverse=True)[1], 1
    while count**2 * chance**length > _FALSE_ALARM:
        runs = np.unique(runs[:-length] * count + runs[length:], return_inverse=True)[1]
        length *= 2
    again = np.ones(len(runs))
    again[np.unique(runs, return_index=True)[1]] = 0
    return np.flatnonzero(np.convolve(again, np.ones(length))) if again.any() else none


def _offset(angles: np.ndarray, outcomes: np.ndarray) -> tuple[float, float]:
    """The constant c in the outcomes' mean ⟨Q⟩cos θ + ⟨P⟩sin θ + c, and its standard error."""
    waves = np.array([np.ones(len(angles)), np.cos(angles), np.sin(angles)])
    gram = waves @ waves.T
    if np.linalg.cond(gram) > 1e10:  # as with two angles, which any c fits
        return 0.0, np.inf
    weights = np.linalg.inv(gram) @ waves
    fitted = weights @ outcomes
    return fitted[0], float(np.linalg.norm(weights[0] * (outcomes - fitted @ waves)))


def thin_settings(shots: FinalShots, modes: list[int]) -> list[str]:
    """A warning, if one of a few fixed angles has too few shots for its error to be known."""
    for j in modes:
        angles, counts = np.unique(shots.angles[:, j], return_counts=True)
        if len(angles) <= _MOST_SETTINGS and counts.min() < ENOUGH_SHOTS:
            return [
                f"the angle {np.degrees(angles[counts.argmin()]):.4g}° has only {counts.min()} "
                f"shot(s), so the errors may be too small; take at least {ENOUGH_SHOTS} at each"
            ]
    return []


def check_unit(shots: FinalShots, predicted: dict[int, np.ndarray], calibrated: bool) -> list[str]:
    """Refuse outcomes in another unit, and return warnings of a smaller error in their scale.

    `predicted` holds the model's covariance (2, 2) of Q and P, for each mode that is used. Outcomes
    that the vacuum has `calibrated` are never refused on the model's word.
    """
    messages = []
    for j, covariance in predicted.items():
        subject = _subject(shots.modes, j)
        if np.ptp(shots.outcomes[j]) == 0:
            raise InputError(f"{subject} they are all the same, so they are no measurements")
        directions, variances, errors = _spreads(shots, j)
        ratios = np.log(variances / ((directions * covariance).sum(axis=(1, 2)) + shots.noise[j]))
        common = np.average(ratios, weights=errors**-2.0)
        error = 1 / np.linalg.norm(1 / errors)
        scatter = np.sqrt(np.average((ratios - common) ** 2, weights=errors**-2.0))
        rescaled = len(ratios) > 1 and scatter < _ALIKE and abs(common) > _SURE * error
        # A wrong model can give a common factor too, so a refusal takes more: shots enough to be
        # sure that the factor is common, and a factor that is 2, 1/2 or far from 1.
        sure = scatter + error * np.sqrt(len(ratios)) < _ALIKE
        telling = abs(abs(common) - np.log(2)) < 0.05 + 2 * error or abs(common) > np.log(3)
        found = f"{subject} their variance is {np.exp(common):.3g} times the model's"

        # For two angles, Var(x)·Var(x′) ≥ sin²(θ − θ′)/4. That is averaged over each two groups.
        sines = 1 - np.einsum("gij,hij->gh", directions, directions)
        most = variances * np.exp(_SURE * errors + _ALIKE) / (1 + 2 * shots.noise[j])
        if (np.outer(most, most) < sines / 4).any():
            raise InputError(
                f"{subject} they vary less than the uncertainty relation allows (as little as "
                f"{variances.min():.3g}), so they are in volts or in another convention. {_REMEDY}"
            )
        other_unit = (rescaled and sure and telling) or ratios.min() > np.log(_FAR_TOO_LARGE)
        if other_unit and not calibrated:
            raise InputError(
                f"{found} at all angles, as if they were in volts or in another convention "
                f"(hbar = 2 gives 2, and [Q, P] = i/2 gives 0.5). {_REMEDY}. If the unit is "
                "right, mend the model's input or its readout_eta"
            )
        if other_unit or (rescaled and abs(common) > _MISCALIBRATED):
            messages.append(f"{found} at all angles. Check their scale, which xi depends on")
    return messages


def _spreads(shots: FinalShots, mode: int) -> Sequence[np.ndarray]:
    """Three arrays over the groups of one mode's similar angles.

    They are the mean of uuᵀ for u = (cos θ, sin θ), the outcomes' variance, and its relative error.
    """
    found = []
    for group in similar_angles(shots.angles[:, [mode]]):
        angles, squares = shots.angles[group, mode], shots.outcomes[mode][group] ** 2
        axes, variance = np.array([np.cos(angles), np.sin(angles)]), max(squares.mean(), 1e-300)
        error = np.sqrt(max((squares / variance).var(), 2) / len(group))
        found.append((axes @ axes.T / len(group), variance, error))
    return [np.array(values) for values in zip(*found, strict=True)]
