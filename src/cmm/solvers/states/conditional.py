"""The states that some records leave.

The mean path of Q follows every bin of a record. What is left, Q's distance from that path, is
needed only at a few *nodes* in time, to which the kicks between them are moved. So the cost of a
state hardly grows with the number of bins.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from cmm.model.polynomial import Polynomial
from cmm.model.system import System
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.cubic import CubicStates, QuadraticForm, check_variables
from cmm.solvers.states.lines import States
from cmm.solvers.states.moving_grid import GridStates, MovingGrid
from cmm.solvers.states.position_path import PositionPath
from cmm.solvers.states.recurrences import linear_recurrence, product, square_root
from cmm.solvers.states.refinement import Resolved
from cmm.solvers.states.steps import as_matrices, detectors_on, relevant_modes, steps_of
from cmm.solvers.trajectories.bin_law import composed

_FEW_VARIABLES = 128  # a cubic with no more than these takes every edge as a node
_PATH_NUMBERS = 1 << 20  # the most numbers in the mean paths of the shots that are held at once
# For level 0: the most nodes, and the variance of P that they may miss, as a share of its blur.
_IN_A_CUBIC, _ON_A_GRID = (48, 1e-4), (12, 8e-3)


class ConditionalStates:
    """The `Levels` of one mode's states, after signals ΔY/√Δt shaped (bin, detector, shot).

    A `correction` (1 + mode, shot) adds to the final P a constant, and a multiple of each Q.
    """

    def __init__(
        self, path: PositionPath, mode: int, signal: np.ndarray, correction: np.ndarray | None
    ) -> None:
        self._steps, self._mode, modes = path.steps, mode, path.steps.modes
        self._means = path.means(signal)
        self._correction = np.zeros((1 + modes, signal.shape[-1]))
        if correction is not None:
            self._correction += correction
        self._momentum = path.steps.momentum(np.eye(modes)[mode])
        self.cubic = path.steps.kicks.degree <= 3

        # With u = root·x, going back in time, xₖ = gain[k]·xₖ₊₁ + noise of covariance hidden[k].
        self._roots = square_root(path.covariance + 1e-290, floor=1e-15)
        inverse = np.linalg.inv(self._roots[:-1])
        self._gain = inverse @ path.gain @ self._roots[1:]
        self._hidden = inverse @ path.wandering @ inverse.mT
        self._built: dict[int, QuadraticForm | tuple[MovingGrid, np.ndarray]] = {}

    def __len__(self) -> int:
        return self._means.shape[-1]

    def __call__(self, level: int, shots: np.ndarray) -> States:
        nodes = self._first_nodes
        for _ in range(level):
            nodes = _halved(nodes)
        if level not in self._built:
            self._built[level] = self._form(nodes) if self.cubic else self._phases(nodes, level)
        if isinstance(built := self._built[level], QuadraticForm):
            return CubicStates([built.of(shots)], final=len(nodes) > self._steps.bins)
        centres = self._means[[0, -1], 0][:, shots] - [[self._steps.input.mean[0]], [0.0]]
        widths = self._roots[0].item(), self._roots[-1].item()
        return GridStates(built[0], built[1][shots], centres, widths, self._momentum)

    def bin_error(self, found: Resolved) -> np.ndarray:
        """What the width of the record's bins may add to some shots' figures of merit.

        A kick acts at the edges of its bin, so it misses both how Q wanders within the bin and how
        Q and P are stretched. For the second, the trapezoid rule gives the force's relative error.
        """
        steps, strength = self._steps, self._strength[1:]
        change = np.abs(steps.damping - np.eye(steps.modes)).sum(axis=2).max(axis=1, initial=0)
        relative = (steps.kicks.degree * change) ** 2 @ strength / (12 * strength.sum() + 1e-300)
        felt = np.minimum(1, strength.sum() * np.sqrt(found.sharpness)) / 3
        felt += np.nan_to_num(found.figures.get("negativity", 0.0))
        return np.nan_to_num(self._missed_within_bins * found.sharpness + relative * felt)

    @cached_property
    def _strength(self) -> np.ndarray:
        """The spread of P that the kick at each edge gives."""
        return np.linalg.norm(self._slopes * np.linalg.norm(self._roots, axis=2), axis=1)

    @cached_property
    def _missed_within_bins(self) -> float:
        """The variance of P that is missed because a kick cannot see Q wander within a bin.

        A force of the slope c, spread over a bin in which Q's noise has the variance v, misses
        c²v/12. A short pulse inside the bin misses more, which the second term allows for.
        """
        slopes, modes = self._slopes.copy(), self._steps.modes
        slopes[0] = slopes[min(1, len(slopes) - 1)]
        missed = slopes[1:] ** 2 / 12 + np.diff(slopes, axis=0) ** 2 / 4
        return float(np.einsum("kj,kjj->", missed, self._steps.noise[:, :modes, :modes]))

    @cached_property
    def _slopes(self) -> np.ndarray:
        """The typical size of ∂force/∂Q at each edge, as (edge, mode). The gate's is left out."""
        force = self._momentum.forces[1].map(lambda x: x[:, None])
        means = self._means[..., :32]
        spread = (
            np.linalg.norm(self._roots, axis=2)[..., None] * (1 + self._momentum.photons) ** 0.5
        )
        samples = np.concatenate([means - 1.5 * spread, means, means + 1.5 * spread], axis=-1)
        slopes = np.zeros(means.shape[:2])
        for j in range(self._steps.modes):
            values = force.derivative(j)(samples.swapaxes(0, 1)) + np.zeros((len(means), 1))
            slopes[1:, j] = np.sqrt((values[1:] ** 2).mean(axis=1))
        return slopes

    @cached_property
    def _clock(self) -> np.ndarray:
        """How far x has wandered by each edge. Couplings also turn x, which it takes as even."""
        bins = self._steps.bins
        even = (1.0 if self._steps.modes > 1 else 1e-9) / max(bins, 1)
        return np.append(0.0, np.cumsum(np.einsum("kjj->k", self._hidden) + even))

    @cached_property
    def _first_nodes(self) -> np.ndarray:
        """The edges that are nodes at level 0. An interval that misses too much is halved."""
        bins = self._steps.bins
        if self.cubic and (bins + 1) * self._steps.modes <= _FEW_VARIABLES:
            return np.arange(bins + 1)
        nodes, ticks = np.unique([0, bins]), np.diff(self._clock)
        strength = self._strength
        so_far = np.cumsum(strength)[:-1]
        most, share = _IN_A_CUBIC if self.cubic else _ON_A_GRID
        while bins and len(nodes) < most:
            firsts = nodes[:-1]
            mean = np.add.reduceat(ticks * so_far, firsts) / np.add.reduceat(ticks, firsts)
            missed = np.add.reduceat(ticks * (so_far - mean.repeat(np.diff(nodes))) ** 2, firsts)
            # Moving a kick also changes its correlation with the others, as x forgets its past.
            moved = np.add.reduceat(strength, firsts) * np.diff(self._clock[nodes]) ** 2 / 24
            missed += moved * (self._momentum.blur**0.5 + strength.sum())
            if not missed.sum() > share * self._momentum.blur:
                break
            finer = np.union1d(nodes, ((firsts + nodes[1:]) // 2)[missed > missed.max() / 4])
            if len(finer) == len(nodes):
                break
            nodes = finer
        return nodes

    def _at_nodes(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Values (edge, ...) moved to the nodes on either side, more of each to the nearer one."""
        if len(nodes) == len(values):
            return values.copy()
        late = np.interp(self._clock, self._clock[nodes], np.arange(len(nodes))) % 1
        later = values * late.reshape(-1, *(1,) * (values.ndim - 1))
        moved = np.add.reduceat(values - later, nodes)
        moved[1:] += np.add.reduceat(later, nodes)[:-1]
        return moved

    def _between(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the hidden noise from each node back to the one before it, last first."""
        intervals = np.arange(len(nodes) - 1).repeat(np.diff(nodes)[::-1])
        return composed(intervals, self._gain[::-1].copy(), self._hidden[::-1].copy())

    def _form(self, nodes: np.ndarray) -> QuadraticForm:
        modes, means, roots = self._steps.modes, self._means, self._roots
        check_variables(count := len(nodes) * modes)
        forces = as_matrices(self._momentum.forces[1], modes, len(means))
        slopes = product(forces[:, 1:, 1:], means) + forces[:, 1:, :1]
        offset = forces[:, 0, 0].sum() + ((slopes + forces[:, 1:, :1]) * means).sum(axis=(0, 1))
        offset += self._correction[0] + (self._correction[1:] * means[-1]).sum(axis=0)
        slopes[-1] += self._correction[1:] / 2
        linear = self._at_nodes(product(2 * roots, slopes), nodes)
        quadratic = self._at_nodes(roots @ forces[:, 1:, 1:] @ roots, nodes)

        # x at each node, in terms of independent standard normals: (node, mode, variable).
        gain, hidden = self._between(nodes)
        fresh = np.eye(count).reshape(len(nodes), modes, count)
        x = linear_recurrence(fresh[0], gain, product(square_root(hidden), fresh[1:]))[::-1]
        values, vectors = np.linalg.eigh(
            x.reshape(count, -1).T @ (quadratic @ x).reshape(count, -1)
        )
        x = (x.reshape(count, -1) @ vectors).reshape(x.shape)
        origins = [origin.mode for origin in self._momentum.origins]
        initial = means[0, origins] - self._steps.input.mean[origins, None]
        return QuadraticForm(
            offset,
            linear.reshape(count, -1).T @ x.reshape(count, -1),
            values,
            np.vstack([means[-1, self._mode], initial]),
            np.vstack([roots[-1, self._mode] @ x[-1], roots[0, origins] @ x[0]]),
            self._momentum,
        )

    def _phases(self, nodes: np.ndarray, level: int) -> tuple[MovingGrid, np.ndarray]:
        """The grid, and the kicks' phases as `GridStates` takes them."""
        gain, hidden = (x[::-1, 0, 0] for x in self._between(nodes))
        grid = MovingGrid(gain, hidden, self._momentum.photons, level)
        means, widths, forces = self._means[:, 0], self._roots[:, 0], self._momentum.forces
        phases = np.zeros((means.shape[1], len(nodes), forces[1].degree + 1, len(forces)))
        for order, force in forces.items():
            about_the_mean: Polynomial = force.map(lambda x: x[:, None]).shifted([means])
            for monomial, values in about_the_mean:
                scaled = values * widths ** len(monomial)
                phases[:, :, len(monomial), order // 2] = self._at_nodes(scaled, nodes).T
        shift, slope = self._correction
        phases[:, -1, 0, 0] += shift + slope * means[-1]
        phases[:, -1, 1, 0] += slope * widths[-1]
        return grid, phases


class StateFollower:
    """Turns a system's records, in the bins between these edges, into the states of one mode."""

    def __init__(
        self, system: System, edges: np.ndarray, mode: int, correction: Correction | None = None
    ) -> None:
        structures = [correction.system.structure] if correction else []
        self._modes = relevant_modes([*structures, system.structure], mode, bool(correction))
        detectors = detectors_on(system, self._modes)
        self._path = PositionPath(steps_of(system, edges, self._modes, detectors))
        self._columns = [system.monitored.index(number) for number in detectors]
        self._roots, self._mode, self._correction = np.sqrt(np.diff(edges)), mode, correction
        self.shots_at_once = int(np.clip(_PATH_NUMBERS // (len(edges) * len(self._modes)), 1, 4096))

    def states(
        self, current: np.ndarray, filtered: Mapping[str, np.ndarray] | None = None
    ) -> ConditionalStates:
        """The states for currents (shot, bin, detector). Bins past the last edge are ignored.

        A correction needs the engine's results for these shots; see `Correction.of_shots`.
        """
        own = current[:, : len(self._roots), self._columns].transpose(1, 2, 0)
        signal = np.multiply(own, self._roots[:, None, None], order="C")
        added = None
        if self._correction:
            added = self._correction.of_shots(filtered or {}, self._mode, self._modes)
        return ConditionalStates(self._path, self._modes.index(self._mode), signal, added)


def _halved(nodes: np.ndarray) -> np.ndarray:
    return np.union1d(nodes, (nodes[:-1] + nodes[1:]) // 2)
