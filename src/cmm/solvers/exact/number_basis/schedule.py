"""The stretches of a run, their time steps on each rung, and what those cost.

Loss, heating, detuning, dephasing and Kerr never mix the diagonals of ρ. So once nothing else acts,
only a band of diagonals can reach the result, and a step's cost is linear in the cutoff. Until
then the whole matrices are needed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np

from cmm.model.structure import Dynamics
from cmm.model.system import System
from cmm.solvers.exact.number_basis.levels import Terms
from cmm.solvers.exact.stored_mode.detunings import even_nodes, node_rules
from cmm.solvers.timescales import smooth_time

CUTOFFS = (32, 48, 72, 108, 162, 243, 365, 547, 820, 1230)  # on each rung
_STABLE = (
    2.6  # a Runge–Kutta step of order 4 is stable while it times the fastest rate is below this
)
_FEW_EDGES = 12
_NEGLIGIBLE = 1e-10  # a coefficient times the duration, below which a smooth pulse has ended

# The lab's linear motion, as the sum of these maps with the coefficients of `linear_coefficients`.
# All but the first two mix diagonals.
LINEAR_MAPS: tuple[Terms, ...] = (
    ((0.5, "a", "a"), (-0.5, "Aa", "")),  # D[a]
    ((0.5, "A", "A"), (-0.5, "aA", "")),  # D[a†]
    ((1.0, "a", "A"), (-0.5, "aa", ""), (-0.5, "AA", "")),  # D[a + a†] − D[a] − D[a†]
    ((-0.5, "aa", ""), (0.5, "AA", "")),  # the Hamiltonian Q·P
    ((-(0.5**0.5), "a", ""), (0.5**0.5, "A", "")),  # the Hamiltonian P
)


def linear_coefficients(dynamics: Dynamics) -> np.ndarray:
    """Those of the `LINEAR_MAPS` (..., 5), for one mode."""
    drift_q, drift_p, heat_q, heat_p = (x[..., 0, 0] for x in dynamics[1:5])
    damping, heat = -(drift_q + drift_p) / 2, (heat_q + heat_p) / 2
    mixing = (heat_p - heat_q) / 2, (drift_q - drift_p) / 2, dynamics.push[..., 0]
    return np.stack([heat + damping, heat - damping, *mixing], axis=-1)


def size_of(system: System, name: str) -> float:
    """An imperfection's size, for one point of one mode."""
    return float(np.ravel(system.sizes.get(name, 0.0))[0])


@dataclass(frozen=True)
class SmoothSpan:
    """A span of time in which every coefficient is smooth."""

    start: float
    stop: float
    piece: tuple[float, float]  # the span around it in which no coefficient jumps
    whole: bool  # whether all diagonals are needed
    pace: float  # the rate at which the averages change, which the steps must resolve
    stiffness: float  # the fastest rate of the linear maps, for each level
    damping: float  # the least rate at which the photon number decays
    curvature: np.polynomial.Polynomial  # the most that |F″| can be, as a function of |q|


@dataclass(frozen=True)
class Shape:
    """The size of a set of coupled equations."""

    matrices: int
    band: int  # the last diagonal that can reach the result
    whole: bool = False  # whether all diagonals are wanted all the same


class Schedule:
    """The steps of one point up to a horizon."""

    def __init__(self, system: System, horizon: float, shape: Shape) -> None:
        self.system, self.shape, self.horizon = system, shape, horizon
        self.spread = size_of(system, "detuning_spread")
        self.detuning = abs(size_of(system, "detuning")) + 2 * self.spread
        self.kerr, self.dephasing = abs(size_of(system, "kerr")), size_of(system, "dephasing")
        self._models = [system, *([system.truth] if system.truth else [])]
        self._signals = [
            x.take(0) for own in self._models for x in (own.coefficients[0], own.channel_rates)
        ]
        self._finest = min(smooth_time(x, horizon) for x in self._signals)
        if self._finest >= horizon:
            self._finest = np.inf
        edges = self._inside(*(x.edges for x in self._signals))
        self.mixes_until = max(self._last_mixing(*span) for span in pairwise(edges))
        # A few corners of a waveform each begin a piece, as a jump does. Many would cost too many
        # steps, so those share the steps of their piece, and may have as few on every rung.
        self._few_corners = len(edges) <= _FEW_EDGES
        jumps = [edges] if self._few_corners else [x.pulses for x in self._signals]
        pieces = self._inside(*jumps, self.mixes_until)
        self.stretches = [
            self._stretch(start, stop, pieces)
            for start, stop in pairwise(self._inside(edges, self.mixes_until))
        ]

    def _inside(self, *times: object) -> np.ndarray:
        """Those of the times that lie within the run, and its two ends, in order."""
        joined = np.concatenate([np.ravel(x) for x in (*times, 0, self.horizon)])  # type: ignore[call-overload]
        return np.unique(joined.clip(0, self.horizon))

    def _samples(self, start: float, stop: float) -> np.ndarray:
        smooth = any(x.smooth for x in self._signals)
        count = min(1 << 16, 64 + ceil(4 * (stop - start) / self._finest)) if smooth else 1
        return start + (stop - start) * (np.arange(count) + 0.5) / count

    def _last_mixing(self, start: float, stop: float) -> float:
        """When the diagonals are last mixed within this span, or 0."""
        lab, times = self._models[-1], self._samples(start, stop)
        sizes = abs(linear_coefficients(lab.dynamics_at(times))[:, 2:]).sum(axis=1)
        sizes += sum(abs(x) for monomial, x in lab.potential_at(times) if monomial)
        active = np.flatnonzero(sizes * self.horizon > _NEGLIGIBLE)
        return np.append(times, stop)[active[-1] + 1] if active.size else 0.0

    def _stretch(self, start: float, stop: float, jumps: np.ndarray) -> SmoothSpan:
        pace, times = 0.0, self._samples(start, stop)
        for own in self._models:
            dynamics = own.dynamics_at(times)
            linear = linear_coefficients(dynamics)
            rates = abs(linear).max(axis=0)
            # The record narrows a wide Q quickly, and the bath widens a narrow one.
            variance = np.ravel(own.input.covariance)[0]
            narrowing = (dynamics.signal**2).sum(axis=(1, 2)).max() * variance
            widening = dynamics.diffusion_q.max() / variance
            pace = max(pace, rates @ [1, 1, 2, 4, 1] + max(narrowing, widening) / 2)
        pace += self.shape.band * (self.detuning + self.shape.band * self.dephasing) / 2
        after = np.searchsorted(jumps, start, "right")
        whole = self.shape.whole or start < self.mixes_until
        piece = jumps[after - 1], jumps[after]
        # The last of the models is the lab's own, whose matrices these two describe.
        stiffness, damping = rates @ [2, 2, 4, 2, 0.5], (linear[:, 0] - linear[:, 1]).min()
        q = np.polynomial.Polynomial([0, 1])
        potential = sum((abs(x).max() * q ** len(m) for m, x in own.potential_at(times)), 0 * q)
        pace += 0.5 / self._finest
        return SmoothSpan(start, stop, piece, whole, pace, stiffness, damping, potential.deriv(2))

    def decay(self, times: np.ndarray) -> np.ndarray:
        """The factor by which a high photon number has fallen since diagonals were last mixed."""
        stored = [own for own in self.stretches if own.start >= self.mixes_until]
        lost = sum(x.damping * (times.clip(x.start, x.stop) - x.start) for x in stored)
        return np.exp(-lost) * np.ones(len(times))

    def density(self, stretch: SmoothSpan, rung: int, until: np.ndarray | float) -> np.ndarray:
        """Steps for each unit of time, if the run ends at `until`."""
        cutoff, band = CUTOFFS[rung], self.shape.band
        length = np.clip(until, stretch.start, stretch.piece[1]) - stretch.piece[0]
        least = 1 / np.maximum(length, 1e-12 * self.horizon)
        if stretch.whole:
            # At a quarter of the cutoff, Kerr turns the state at this rate. Together with the
            # potential's curvature there, it makes the state swing faster still.
            turning = self.kerr * cutoff / 4
            swinging = np.sqrt((turning + self.detuning) * stretch.curvature((cutoff / 2) ** 0.5))
            return (rung + 2) * np.maximum(least, (stretch.pace + turning / 2 + swinging) / 2)
        # The steps must be stable, and sample the turning of the last diagonal at half the cutoff.
        fastest = max(stretch.stiffness, band * self.kerr / 2) * cutoff
        return np.maximum(fastest / _STABLE, (rung + 2) * np.maximum(2 * least, 2 * stretch.pace))

    def substeps(self, stretch: SmoothSpan, rung: int, step: np.ndarray | float) -> np.ndarray:
        """The Runge–Kutta steps that half of a split step needs, to be stable."""
        fastest = stretch.stiffness * CUTOFFS[rung] + self.shape.band * stretch.pace
        return np.ceil(step / 2 * fastest / _STABLE).clip(1)

    def _node_rules(self, rung: int, until: np.ndarray) -> np.ndarray:
        # Where diagonals are mixed, higher ones matter too, and the rungs must show by how much.
        order = self.shape.band + rung * (self.mixes_until > 0)
        return node_rules(self.spread * until, 0 * until, order)

    def runs(self, rung: int) -> Iterator[tuple[np.ndarray, float, int]]:
        """The runs that a rung is made of, as (weights, detuning, parts that a step is cut into).

        Splitting errs as the square of the step, which a second run with halved steps removes. The
        first of a run's two weights gives the result. The second gives what that extrapolation has
        added to the finer run, which comes first.
        """
        nodes, shares = np.zeros(1), np.ones(1)
        if self.spread:
            nodes, shares = even_nodes(*map(int, self._node_rules(rung, np.array(self.horizon))))
        extrapolated = {2: (4 / 3, 1 / 3), 1: (-1 / 3, -1 / 3)}
        for node, share in zip(nodes, shares, strict=True):
            detuning = size_of(self.system, "detuning") + self.spread * node
            for halves, weights in (
                extrapolated if self.stretches[0].whole else {1: (1, 0)}
            ).items():
                yield share * np.array(weights), detuning, halves

    def splitting_error(self, change: np.ndarray, extrapolated: np.ndarray) -> np.ndarray:
        """What is left of it, from the change since the last rung and what was extrapolated.

        It falls slowly from rung to rung, so it may be larger than that change.
        """
        return np.clip(2 * change, extrapolated * (0.01 if self._few_corners else 1), extrapolated)

    def seconds(self, rung: int, times: np.ndarray) -> np.ndarray:
        """About how long a core takes to reach each of the times. It is a formula, and no clock."""
        cutoff, matrices, total = CUTOFFS[rung], self.shape.matrices, np.zeros(len(times))
        for stretch in self.stretches:
            density = self.density(stretch, rung, times)
            steps = density * (times.clip(stretch.start, stretch.stop) - stretch.start)
            elements = cutoff * (cutoff if stretch.whole else 2 * self.shape.band + 1)
            each = 1e-4 + 2.5e-8 * elements * (matrices + 0.5)  # of a Runge–Kutta step
            if stretch.whole:
                steps = np.maximum(steps, times > stretch.start)
                substeps = sum(
                    2 * k * self.substeps(stretch, rung, 1 / density / k) for k in (1, 2)
                )
                total += steps * (each * (substeps + 3) + 6e-10 * matrices * cutoff**3)
            else:
                total += steps * each * (3 if self.stretches[0].whole else 1)
        return total * (self._node_rules(rung, times)[:, 0] if self.spread else 1)
