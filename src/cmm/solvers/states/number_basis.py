"""From a density matrix in the number basis to a state, and back."""

from math import sqrt

import numpy as np

from cmm.solvers.exact.number_basis.levels import number_states
from cmm.solvers.states.lines import (
    MAX_GRID_POINTS,
    Frame,
    Lines,
    States,
    Unresolved,
    interpolated,
    span_with,
    wave,
)
from cmm.solvers.states.merit import StateGrid

MAX_STATE_PHOTONS = 1000  # past about 1300, the number states' wavefunctions would underflow
_NEGLIGIBLE = 1e-9  # a probability


class NumberState(States):
    """One state, given by its amplitudes or by its density matrix."""

    final = True

    def __init__(self, state: np.ndarray) -> None:
        weights, vectors = np.ones(1), state[:, None]
        if state.ndim == 2:
            weights, vectors = np.linalg.eigh(state)
            weights, vectors = (x[..., np.abs(weights) > _NEGLIGIBLE] for x in (weights, vectors))
        edge = span_with(len(state) - 1) / sqrt(2)
        self._spacing, self._first = 0.3 / edge, -edge
        x = np.arange(-edge, edge, self._spacing)
        basis = number_states(x, len(state)).T
        self._weights = weights.astype(np.float32)
        self._table = (basis @ vectors).astype(np.complex64)[None]

        def held(amplitudes: np.ndarray) -> tuple[float, float]:
            """The middle and the half width of the range that holds a marginal."""
            total = np.cumsum(np.abs(amplitudes) ** 2 @ np.abs(weights))
            low, high = x[total.searchsorted(total[-1] * np.array([3e-8, 1 - 3e-8]))]
            return (low + high) / 2, (high - low) / 2 + self._spacing

        centre, half_width = held(self._table[0])
        ridge, thickness = held(basis @ (vectors * (-1j) ** np.arange(len(state))[:, None]))
        photons = min(len(state) - 1, int(half_width * thickness / 2))
        self.frame = Frame(
            np.array([centre]), half_width, np.array([[ridge]]), thickness, 2 * half_width, photons
        )

    def lines(self, s: np.ndarray) -> Lines:
        def at(q: np.ndarray, about: np.ndarray) -> np.ndarray:
            values = wave(-about[..., None] * s)
            for line, own in enumerate(s):
                left, right = (
                    interpolated(self._table, (q + half - self._first) / self._spacing)
                    for half in (own / 2, -own / 2)
                )
                values[..., line] *= (left * right.conj()) @ self._weights
            return values

        return at


def matrix_elements(states: States, grid: StateGrid, photons: int) -> np.ndarray:
    """⟨m|ρ|n⟩ = ∬ ψₘ(x) ρ(x, y) ψₙ(y) dx dy, as (shot, m, n), where ρ(x, y) = χ((x + y)/2, x − y).

    The trapezoid rule is exact if it resolves the state's momentum plus the number state's.
    """
    frame, edge = states.frame, span_with(photons) / sqrt(2) + 1.5
    low = max(-edge, frame.centre.min() - frame.half_width)
    high = min(edge, frame.centre.max() + frame.half_width)
    total = np.zeros((len(states), photons + 1, photons + 1), complex)
    if low >= high:
        return total
    # Where the ridge is further out than this, the state does not meet the number states at all.
    furthest = grid.window / 2 + edge
    ridge = frame.ridge_at(np.tile(np.linspace(low, high, 65), (len(states), 1)))
    step = 2 * np.pi / (min(np.abs(ridge).max(), furthest) + furthest)
    lines = int(min(grid.lines * grid.spacing, 2 * edge) / step) + 2
    sums = np.arange(np.floor(2 * low / step), np.ceil(2 * high / step) + 1).astype(int)
    if len(sums) * lines > MAX_GRID_POINTS:
        raise Unresolved(f"its density matrix needs more than {MAX_GRID_POINTS:,} points")
    q = np.tile(sums * (step / 2), (len(states), 1))
    chi = states.chi(q, step * np.arange(lines), np.zeros_like(q))
    chi[np.abs(frame.ridge_at(q)) > furthest] = 0.0
    chi[..., 0] /= 2
    first = (sums[0] - lines) // 2
    basis = number_states(step * np.arange(first, (sums[-1] + lines) // 2 + 1), photons + 1).T
    for line in range(lines):
        rows = np.flatnonzero((sums + line) % 2 == 0)
        x, y = ((sums[rows] + sign * line) // 2 - first for sign in (1, -1))
        total += (basis[x].T * chi[:, None, rows, line]) @ basis[y]
    return (total + total.conj().mT) * step**2
