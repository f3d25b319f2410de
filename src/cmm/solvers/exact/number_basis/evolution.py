"""Integrate the coupled density matrices of one point, on one rung.

Kerr, detuning and dephasing are diagonal in the number basis, and are applied exactly. The loss and
the filter take Runge–Kutta steps in the frame that this defines (Lawson's method). Plain steps
would damp the fast turning of the high levels, and so erase a revival at every cutoff alike.

A potential is far too stiff for such steps, but it is diagonal where Q is. So while one acts, a
step is split: half of the rest, the kick, and the other half.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from cmm.hierarchy.moments.coupled_equations import Coupled
from cmm.hierarchy.moments.imperfect_equations import TRUE
from cmm.solvers.exact.imperfect_lab import lab_lanes, without_record
from cmm.solvers.exact.integrator import Lanes, evaluate, integrate
from cmm.solvers.exact.number_basis.levels import Levels, levels_of
from cmm.solvers.exact.number_basis.schedule import (
    CUTOFFS,
    LINEAR_MAPS,
    Schedule,
    SmoothSpan,
    linear_coefficients,
    size_of,
)

Rate = Callable[[int, np.ndarray], np.ndarray]  # of the values, at a node of the time grid


@dataclass(frozen=True)
class CoupledState:
    """`values` holds the matrices (element, matrix), and then the traces that stand alone."""

    time: float
    levels: Levels
    values: np.ndarray
    unknowns: np.ndarray  # the numbers that no record affects, as `Equations` has them


class Evolution:
    """One of a rung's runs. `halves` is 2 for the run with halved steps."""

    def __init__(
        self, schedule: Schedule, equations: Coupled, rung: int, detuning: float, halves: int
    ) -> None:
        self.schedule, self.equations, self.rung = schedule, equations, rung
        self.system, self.detuning, self.halves = schedule.system, detuning, halves
        self.lab = self.system.truth or self.system
        self.lanes = lab_lanes(self.system, np.array([schedule.horizon]), 1e-11)

    def _levels(self, stretch: SmoothSpan) -> Levels:
        return levels_of(CUTOFFS[self.rung], None if stretch.whole else self.equations.band)

    def parts(self, levels: Levels, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the matrices and of the lone traces."""
        count = levels.size * self.equations.matrices
        return values[:count].reshape(levels.size, -1), values[count:]

    def start(self) -> CoupledState:
        equations, levels = self.equations, self._levels(self.schedule.stretches[0])
        (factors,) = evaluate(equations.start, self.lanes.constants, 1)
        (unknowns,) = evaluate(equations.unknowns.start, self.lanes.constants, 1)
        rho = levels.first_state(self.lab)
        matrices, traces = np.split(factors, [equations.matrices])
        values = np.append(np.outer(rho, matrices), traces * rho[levels.diagonal].sum())
        return CoupledState(0.0, levels, values, unknowns)

    def steps(
        self, state: CoupledState, until: float, heard: bool = True
    ) -> Iterator[CoupledState]:
        """The state after each step up to this time. The filter may be without its record."""
        lanes = self.lanes if heard else without_record(self.lanes)
        for stretch in self.schedule.stretches:
            if (stop := min(until, stretch.stop)) > state.time >= stretch.start:
                steps = self._through(stretch, self._narrowed(state, stretch), stop, lanes)
                for state in steps:
                    yield state

    def reached(self, state: CoupledState, until: float, heard: bool = True) -> CoupledState:
        for state in self.steps(state, until, heard):  # noqa: B007, B020
            pass
        return state

    def _narrowed(self, state: CoupledState, stretch: SmoothSpan) -> CoupledState:
        """The state without the diagonals that this stretch no longer needs."""
        if (levels := self._levels(stretch)).band == state.levels.band:
            return state
        rho, traces = self.parts(state.levels, state.values)
        values = np.append(rho[state.levels.place(levels.m, levels.n)], traces)
        return replace(state, levels=levels, values=values)

    def _through(
        self, stretch: SmoothSpan, state: CoupledState, stop: float, lanes: Lanes
    ) -> Iterator[CoupledState]:
        schedule, levels, length = self.schedule, state.levels, stop - state.time
        density = schedule.density(stretch, self.rung, schedule.horizon)
        count = max(1, ceil(length * density - 1e-9)) * self.halves
        half = int(schedule.substeps(stretch, self.rung, length / count)) if stretch.whole else 0
        # A Runge–Kutta step reads three nodes, and a step of either kind spans `stride` intervals.
        stride = 4 * half or 2
        nodes, spacing = np.linspace(state.time, stop, count * stride + 1, retstep=True)
        start = np.array([state.time]), state.unknowns[None]
        (unknowns,) = integrate(self.equations.unknowns, lanes, nodes[None], start)
        # sin(t)/t and its like are undefined at an end, and a pulse has two values there.
        margin, middle = stop * 2.0**-50, np.full(len(nodes), state.time + length / 2)
        inner = nodes.clip(state.time + margin, stop - margin)
        inputs = {name: signals(inner, middle) for name, signals in lanes.signals.items()}

        m, n, everyone = levels.m, levels.n, np.arange(levels.size)
        turning = (m - n) * (self.detuning + size_of(self.system, "kerr") * (m + n - 1) / 2)
        diagonal = -1j * turning - size_of(self.system, "dephasing") * (m - n) ** 2
        half_turn = levels.real_map(np.exp(diagonal * spacing), everyone, everyone)
        rate = self._rate(levels, inputs | {"unknowns": unknowns})
        potential = self._potential(inputs)

        def turned(values: np.ndarray) -> np.ndarray:
            rho, traces = self.parts(levels, values)
            return np.append(half_turn @ rho, traces)

        values = state.values
        for first in range(0, count * stride, stride):
            for node in range(first, first + stride, 2):
                if stretch.whole and node == first + stride // 2:
                    own = potential[first : first + stride + 1]
                    area = (own[:-1:2] + 4 * own[1::2] + own[2::2]).sum(axis=0) * spacing / 3
                    rho, _ = self.parts(levels, values)
                    rho[:] = levels.kicked(rho, np.polynomial.Polynomial(area))
                values = _lawson_step(rate, turned, values, node, 2 * spacing)
            yield CoupledState(nodes[first + stride], levels, values, unknowns[first + stride])

    def _of_lab(self, inputs: dict[str, np.ndarray], name: str) -> np.ndarray:
        return inputs[TRUE + name if self.system.truth else name]

    def _potential(self, inputs: dict[str, np.ndarray]) -> np.ndarray:
        """The coefficients (node, power of Q) of the lab's potential."""
        structure, values = self.lab.structure, self._of_lab(inputs, "hamiltonian")
        powers = np.zeros((len(values), 1 + max(map(len, structure.potential), default=0)))
        for monomial in structure.potential:
            powers[:, len(monomial)] = values[:, structure.hamiltonian.index(monomial)]
        return powers

    def _rate(self, levels: Levels, inputs: dict[str, np.ndarray]) -> Rate:
        """The right-hand side of the equations, without the diagonal part and the potential."""
        equations, matrices = self.equations, self.equations.matrices
        dynamics = self.lab.structure.dynamics(
            *(self._of_lab(inputs, name) for name in ("hamiltonian", "rates"))
        )
        steady, varying = levels.map(((0.0, "", ""),)), []
        for terms, values in zip(LINEAR_MAPS, linear_coefficients(dynamics).T, strict=True):
            if np.ptp(values):
                varying.append((values, levels.map(terms)))
            elif values[0]:
                steady = steady + values[0] * levels.map(terms)

        # A detector sees exp(−iθ)(x·a + y·a†). The filter may assume one that the lab lacks.
        count, seen = len(inputs["unknowns"]), self.lab.monitored
        shares = np.zeros((count, 3, 1 + len(self.system.monitored)))
        shares[:, 0, 0] = 1
        for row, channel in enumerate(self.system.monitored, 1):
            if channel in seen:
                signal, correlation = (x[:, seen.index(channel), 0] for x in dynamics[-2:])
                shares[:, 1:, row] = (signal / 2 + np.outer([-1, 1], correlation)).T / np.sqrt(2)
        weights = evaluate(equations.weights, inputs, count)
        kinds, sources, targets = equations.places
        weights = shares[:, :, kinds] * weights[:, None]
        turned, detectors = np.exp(-1j * size_of(self.system, "phase")), []
        for k, word in ((1, "a"), (2, "A")):
            if weights[:, k].any():
                hear = levels.map(((turned, word, ""),))
                detectors.append((k, hear, hear[levels.diagonal].sum(axis=0)))
        size = equations.size
        places = (np.arange(3)[:, None] * size**2 + sources * size + targets).ravel()

        def rate(node: int, values: np.ndarray) -> np.ndarray:
            rho, traces = self.parts(levels, values)
            change = steady @ rho
            for coefficient, term in varying:
                change += coefficient[node] * (term @ rho)
            if size == 1:
                return change.ravel()
            mixing = np.bincount(places, weights[node].ravel(), 3 * size**2).reshape(3, size, size)
            change += rho @ mixing[0, :matrices, :matrices]
            of_traces = (
                np.append(rho[levels.diagonal].sum(axis=0), traces) @ mixing[0, :, matrices:]
            )
            for k, hear, current in detectors:
                change += hear @ (rho @ mixing[k, :matrices, :matrices])
                of_traces += current @ rho @ mixing[k, :matrices, matrices:]
            return np.append(change, of_traces)

        return rate


def _lawson_step(
    rate: Rate, turned: Callable[[np.ndarray], np.ndarray], values: np.ndarray, node: int, h: float
) -> np.ndarray:
    """The classical step of order 4 from a node. `turned` applies the diagonal part for h/2."""
    middle, first = turned(values), turned(rate(node, values))
    second = rate(node + 1, middle + h / 2 * first)
    third = rate(node + 1, middle + h / 2 * second)
    fourth = rate(node + 2, turned(middle + h * third))
    return turned(middle + h / 6 * (first + 2 * (second + third))) + h / 6 * fourth
