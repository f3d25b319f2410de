"""The state averaged over all records, with no sampling.

With the record ignored, this is the conditional state of a lab with no detector. For a cubic with a
Gaussian input the corrected average is exact too. The path of Q and the record are linear in the
lab's noises. The filter's shift is quadratic in the record and its shear is linear, so the
corrected P is still a quadratic form in those noises, whether or not the filter's model is right.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from cmm.hierarchy import shear
from cmm.model.polynomial import Polynomial
from cmm.model.system import System
from cmm.solvers.cells import cut_into_cells
from cmm.solvers.states.conditional import ConditionalStates
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.cubic import CubicStates, QuadraticForm, check_variables
from cmm.solvers.states.lines import ONE, OVERFLOW, States, Unresolved
from cmm.solvers.states.position_path import PositionPath
from cmm.solvers.states.recurrences import (
    backward_products,
    linear_recurrence,
    product,
    square_root,
)
from cmm.solvers.states.steps import (
    Steps,
    as_matrices,
    degree_of,
    detectors_on,
    relevant_modes,
    restricted,
    steps_of,
)
from cmm.solvers.timescales import decay_times

_FIRST_BINS = 4
_MOST_FEATURES = 64  # times the modes: of more, as in a sampled waveform, only some become edges
_FINER_FOR_A_GRID = 4  # levels: the bins of a moving grid are cheap, and only its nodes are not


@dataclass
class ExactAverage:
    """The `Levels` of one mode's average state at one time, with a correction or without."""

    lab: System
    time: float
    mode: int
    correction: Correction | None = None
    _known: dict[int, QuadraticForm] = field(default_factory=dict)
    _states: dict[int, States] = field(default_factory=dict)

    def __post_init__(self) -> None:
        systems = [self.correction.system, self.lab] if self.correction else [self.lab]
        structures = [system.structure for system in systems]
        self._modes = relevant_modes(structures, self.mode, bool(self.correction))
        heard = self.correction.heard if self.correction else self.time
        # If Q never moves, the kicks commute and a bin's whole signal says all there is to know.
        self._at_rest = not self.time or all(map(_positions_rest, systems))
        self._first_edges = np.union1d([0.0, self.time], heard)
        if not self._at_rest:
            more = _first_edges(systems, self.time, len(self._modes))
            # Edges that differ only by rounding become one.
            shares = (np.append(more, heard) / self.time).round(12)
            self._first_edges = np.unique(shares) * self.time

    def __call__(self, level: int, shots: np.ndarray) -> States:
        if level not in self._states:
            try:
                with np.errstate(all="ignore"):
                    self._states[level] = self._build(level)
            except np.linalg.LinAlgError:
                raise Unresolved(OVERFLOW) from None
        return self._states[level]

    def _build(self, level: int) -> States:
        if degree_of(self.lab) > 3:
            steps = steps_of(self.lab, self._edges(level + _FINER_FOR_A_GRID), self._modes)
            ignored = ConditionalStates(PositionPath(steps), 0, np.zeros((steps.bins, 0, 1)), None)
            return ignored(level, ONE)
        if self._at_rest:
            return CubicStates([self._form(0)], final=True)
        return CubicStates([self._form(level), self._form(level + 1)])

    def _edges(self, level: int) -> np.ndarray:
        count, parts = len(self._first_edges) - 1, 1 if self._at_rest else 2**level
        return np.interp(np.arange(count * parts + 1) / parts, range(count + 1), self._first_edges)

    def _form(self, level: int) -> QuadraticForm:
        if level in self._known:
            return self._known[level]
        edges, modes, mode = self._edges(level), self._modes, self._modes.index(self.mode)
        detectors = detectors_on(self.correction.system if self.correction else self.lab, modes)
        rows = len(modes) + (len(detectors) if self.correction else 0)
        check_variables(len(edges) * rows)
        steps = _shared_steps(self.lab, tuple(edges), tuple(modes), tuple(detectors))
        path, signal = _in_noises(steps, rows)
        momentum = steps.momentum(np.eye(len(modes))[mode])
        form = _summed(as_matrices(momentum.forces[1], len(modes), len(edges)), path)
        if self.correction:
            assumed = steps
            if self.correction.system is not self.lab:
                assumed = steps_of(self.correction.system, edges, modes, detectors)
            form -= self._taken_away(self.correction, PositionPath(assumed), signal, path[-1])

        values, vectors = np.linalg.eigh(form[1:, 1:])
        positions = np.vstack([path[-1, 1 + mode], path[0, [1 + x.mode for x in momentum.origins]]])
        positions[1:, 0] = 0.0  # an origin is counted from the input's mean
        self._known[level] = QuadraticForm(
            form[0, :1],
            2 * form[:1, 1:] @ vectors,
            values,
            positions[:, :1],
            positions[:, 1:] @ vectors,
            momentum,
        )
        return self._known[level]

    def _taken_away(
        self, correction: Correction, filtered: PositionPath, signal: np.ndarray, end: np.ndarray
    ) -> np.ndarray:
        """What the shear and the shift take from this mode's P, as a form in the noises.

        `end` holds the number 1 and the lab's final Q.
        """
        system, modes, steps = correction.system, self._modes, filtered.steps
        nullifiers, weights = correction.nullifiers, correction.weights
        means = _with_one(filtered.means(signal, end[0]))

        def forces(mixture: np.ndarray) -> np.ndarray:
            """A sum of nullifiers, as a quadratic function of Q at each edge."""
            own = steps.momentum((mixture @ weights)[modes]).forces[1]
            whole = Polynomial.sum(n * x for n, x in zip(nullifiers, mixture, strict=True))
            last = np.arange(steps.bins + 1) == steps.bins
            return as_matrices(own + restricted(whole, modes) * last, len(modes), len(last))

        mixture = correction.mixture(self.mode)
        matrices = forces(mixture)
        taken = _summed(matrices, means)
        taken[0, 0] += (matrices[:, 1:, 1:] * filtered.covariance).sum()
        if correction.feedforward != "shear":
            return taken

        # C = Cov(N, Q) along the record. Entries for other modes do not reach this one.
        with_the_end = backward_products(filtered.gain) @ filtered.covariance[-1]
        pattern, zero = shear.pattern_of(system.structure), np.zeros(len(taken))
        cross: list[shear.Row] = []
        for own, seen in zip(np.eye(len(nullifiers)), pattern.seen, strict=True):
            found = {}
            if set(seen) <= set(modes):
                rows = (with_the_end.mT @ (2 * forces(own)[:, 1:]) @ means).sum(axis=0)
                found = dict(zip(modes, rows, strict=True))
            cross.append({k: found.get(k, zero) for k in seen})
        spread = np.eye(system.modes)
        spread[np.ix_(modes, modes)] = filtered.covariance[-1]
        rows = shear.momentum_weights(nullifiers, system.modes)
        best = np.zeros((system.modes, len(modes), len(taken)))
        for (j, k), value in shear.best_shear(pattern, rows, spread, cross).items():
            if j in modes and k in modes:
                best[j, modes.index(k)] = best[k, modes.index(j)] = value
        sheared = best[self.mode].T @ end[1:]
        sheared -= np.tensordot(mixture @ weights, best, 1).T @ means[-1, 1:]
        return taken + (sheared + sheared.T) / 2


def _positions_rest(system: System) -> bool:
    if not system.steady_law:
        return False
    dynamics = system.dynamics_at(np.zeros(1))
    return not (dynamics.push.any() or dynamics.drift_q.any() or dynamics.diffusion_q.any())


def _first_edges(systems: list[System], time: float, modes: int) -> np.ndarray:
    """The bins of level 0, within which every coefficient is smooth, as far as their number allows.

    In a long run they are short near both ends: the early record tells of the gate, and the late
    one of the Q that is left.
    """
    even, halvings = np.linspace(0, time, _FIRST_BINS + 1), 0
    features = [even]
    for system in systems:
        halvings = max(halvings, int(np.log2(decay_times(system, time) / _FIRST_BINS + 1)))
        for signals in (system.coefficients.hamiltonian, system.channel_rates):
            for cells in (
                () if signals.constant else cut_into_cells(signals, even[:-1], np.diff(even))
            ):
                features.append((cells.bin + cells.start) * (time / _FIRST_BINS))
    starts = np.unique(np.concatenate(features))
    thinned = starts[:: -(-len(starts) * modes // _MOST_FEATURES)]
    near = time / _FIRST_BINS / 2.0 ** np.arange(1, halvings + 1)
    return np.concatenate([even, thinned, near, time - near])


@lru_cache(maxsize=8)
def _shared_steps(system: System, edges: tuple[float, ...], *which: tuple[int, ...]) -> Steps:
    """The average with a correction and the one without take the same steps."""
    return steps_of(system, np.array(edges), *which)


def _in_noises(steps: Steps, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """(1, Q) at each edge, and each bin's signal, in terms of the lab's independent noises.

    Only the first `rows` of a bin's law count, so the signals can be left out. The last axis holds
    the weights of the number 1 and then of the noises.
    """
    bins, modes, state = steps.bins, steps.modes, steps.input
    start, added = np.zeros((modes, 1 + modes + bins * rows)), np.zeros((bins, rows, 1 + modes))
    start[:, 0] = state.mean[:modes]
    start[:, 1 : 1 + modes] = square_root(state.covariance[:modes, :modes])
    added[..., 0] = steps.offset[:, :rows]
    fresh = np.eye(bins * rows).reshape(bins, rows, bins * rows)
    added = np.concatenate(
        [added, product(square_root(steps.noise[:, :rows, :rows]), fresh)], axis=-1
    )
    path = linear_recurrence(start, steps.transition[:, :modes], added[:, :modes])
    return _with_one(path), product(steps.transition[:, modes:rows], path[:-1]) + added[:, modes:]


def _with_one(path: np.ndarray) -> np.ndarray:
    one = np.zeros_like(path[:, :1])
    one[..., 0] = 1.0
    return np.concatenate([one, path], axis=1)


def _summed(matrices: np.ndarray, path: np.ndarray) -> np.ndarray:
    """Σ over the edges of (1, Q)·B·(1, Q), as a symmetric matrix in the noises."""
    size = path.shape[-1]
    return path.reshape(-1, size).T @ (matrices @ path).reshape(-1, size)
