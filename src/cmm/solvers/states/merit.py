"""Negativity, purity and fidelity from χ on a grid, each with an estimate of the grid's error.

An error is an array (shot, cause). It names its causes, so that only what falls short is refined.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import fft

from cmm.solvers.states.lines import MAX_GRID_POINTS, POINTS_AT_ONCE, Frame, Unresolved

FIGURES = ("negativity", "purity", "fidelity")
_MOST_PADDING = 64


class Cause(IntEnum):
    POINTS = 0  # too few values of q
    REACH = 1  # the lines stop at too small an s, so the finest fringes in p are lost
    WINDOW = 2  # the lines are too far apart, so the state wraps around in p
    PADDING = 3  # too few values of p for the kinks of |W|
    STEPS = 4  # too few steps in time


@dataclass(frozen=True)
class StateGrid:
    """The values of q and s at which χ is taken, and the level of the time steps."""

    points: int  # odd, so that one lies at the centre
    lines: int
    spacing: float  # of the lines
    padding: int = 4  # W is taken at so many times the least number of p that holds it
    level: int = 1

    @property
    def s(self) -> np.ndarray:
        return np.arange(self.lines) * self.spacing

    @property
    def window(self) -> float:
        """The period in p of the Wigner function that the lines give."""
        return 2 * np.pi / self.spacing

    def places(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """The values of q, and the p at which the window starts at each; both (shot, point)."""
        q = frame.positions(self.points)
        return q, frame.ridge_at(q) - self.window / 2

    def refined(self, causes: Collection[int], most: int = MAX_GRID_POINTS) -> "StateGrid":
        wider = 1.7 if Cause.WINDOW in causes else 1.0
        finer = replace(
            self,
            points=2 * self.points - 1 if Cause.POINTS in causes else self.points,
            lines=round(self.lines * wider * (1.4 if Cause.REACH in causes else 1)),
            spacing=self.spacing / wider,
            padding=self.padding * (2 if Cause.PADDING in causes else 1),
            level=self.level + (Cause.STEPS in causes),
        )
        return finer.checked(most)

    def checked(self, most: int = MAX_GRID_POINTS) -> "StateGrid":
        if self.points * self.lines > most or self.padding > _MOST_PADDING:
            raise Unresolved(
                f"it has too many fringes for its size, and needs more than {most:,} points in q "
                "and p"
            )
        return self


def figures_of(
    chi: np.ndarray, target: np.ndarray | None, dq: float, grid: StateGrid, names: Collection[str]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The named figures (shot,) and their errors (shot, cause), from χ (shot, point, line)."""
    found = {}
    squares = chi.real**2 + chi.imag**2
    if "negativity" in names:
        found["negativity"] = _negativity(chi, squares, dq, grid)
    if "purity" in names:
        found["purity"] = _overlap(squares, dq, grid)
    if "fidelity" in names and target is not None:
        found["fidelity"] = _overlap(chi * target.conj(), dq, grid)
    lost = np.abs(chi[..., 0].sum(axis=1, dtype=complex) * dq - 1)
    for _, errors in found.values():
        errors[:, Cause.POINTS] += lost
    return {name: x[0] for name, x in found.items()}, {name: x[1] for name, x in found.items()}


def wigner_rows(chi: np.ndarray, spacing: float, count: int) -> np.ndarray:
    """The transform of lines (..., line) at `count` even steps through one window in p."""
    return fft.irfft(chi.conj() * (spacing / (2 * np.pi)), count, norm="forward")


def _negativity(
    chi: np.ndarray, squares: np.ndarray, dq: float, grid: StateGrid
) -> tuple[np.ndarray, np.ndarray]:
    """∬|W| − 1, which is twice the volume of W's negative part."""
    count = 16 * fft.next_fast_len(-(-grid.padding * grid.lines // 8), real=True)
    dp, edge, flat = grid.window / count, count // 16, chi.reshape(-1, grid.lines)
    rows, size = np.empty((3, len(flat))), max(1, 4 * POINTS_AT_ONCE // count)
    for first in range(0, len(flat), size):
        w = wigner_rows(flat[first : first + size], grid.spacing, count)
        outer = np.abs(w[:, :edge]).sum(axis=1) + np.abs(w[:, -edge:]).sum(axis=1)
        rows[:, first : first + size] = _below_zero(w), 2 * _below_zero(w[:, ::2]), outer
    fine, coarse, outer = rows.reshape(3, *chi.shape[:2]) * (dp * dq)

    errors = np.zeros((len(chi), len(Cause)))
    # The trapezoid rule errs by the spectrum at twice the highest frequency that the grid holds.
    errors[:, Cause.POINTS] = np.abs(fft.rfft(fine)[:, -grid.points // 8 :]).max(axis=1)
    # By Parseval and Cauchy–Schwarz, this bounds what the last lines add to ∬|W|.
    last = squares[..., -grid.lines // 8 :].sum(axis=2)
    errors[:, Cause.REACH] = np.sqrt(2 * last).sum(axis=1) * dq
    errors[:, Cause.WINDOW] = 2 * outer.sum(axis=1)
    errors[:, Cause.PADDING] = np.abs((fine - coarse).sum(axis=1)) / 3
    return fine.sum(axis=1).clip(0), errors


def _below_zero(w: np.ndarray) -> np.ndarray:
    """∫(|w| − w) along each row, for a unit spacing.

    A plain sum errs at each zero of w, where |w| has a kink. Euler and Maclaurin's formula gives
    that error as |w′|·(θ² − θ + 1/6), for a zero that lies the part θ of the way between samples.
    """
    w = np.ascontiguousarray(w)
    flat = w.ravel()  # W vanishes at both ends of a row, so the rows can be run together
    negative = flat < -1e-7 * flat.max()  # so that rounding noise has no kinks
    zeros = np.flatnonzero(negative[1:] != negative[:-1])
    before, after = np.abs(flat[zeros]), np.abs(flat[zeros + 1])
    slope = before + after
    kinks = slope / 6 - before * after / np.maximum(slope, 1e-30)
    plain = (np.abs(w) - w) @ np.ones(w.shape[1], w.dtype)
    return plain + np.bincount(zeros // w.shape[1], kinks, len(w))


def _overlap(products: np.ndarray, dq: float, grid: StateGrid) -> tuple[np.ndarray, np.ndarray]:
    """The largest value of ∬ products·exp(−iδs) dq ds over the shift δ of P."""
    even, odd = (products[:, start::2].sum(axis=1).astype(complex) * dq for start in (0, 1))
    terms = 2 * grid.spacing * (even + odd)
    count = 16 * fft.next_fast_len(-(-grid.lines // 2), real=True)
    scan = wigner_rows(even + odd, 2 * np.pi * grid.spacing, count)

    errors = np.zeros((len(products), len(Cause)))
    errors[:, Cause.POINTS] = 2 * grid.spacing * np.abs(even - odd).sum(axis=1)
    errors[:, Cause.REACH] = np.abs(terms[:, -grid.lines // 8 :]).sum(axis=1)
    # The overlap is positive, so if it vanishes for some shifts, it has not wrapped around.
    errors[:, Cause.WINDOW] = np.abs(scan).reshape(len(scan), 16, -1).mean(axis=2).min(axis=1)

    terms[:, 0] /= 2
    shift, s, step = scan.argmax(axis=1) * (grid.window / count), grid.s, grid.window / count
    for _ in range(2):  # Newton's method, from the best point of the scan
        turned = terms * np.exp(-1j * shift[:, None] * s)
        shift += (turned.imag @ s / np.maximum(turned.real @ (s * s), 1e-300)).clip(-step, step)
    best = (terms * np.exp(-1j * shift[:, None] * s)).real.sum(axis=1)
    return np.maximum(best, scan.max(axis=1)).clip(0, None), errors
