"""The likelihood of a record, which depends on the marginal of Q alone."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cmm.detector.noise import Noise
from cmm.detector.spectrum import Floats
from cmm.hierarchy.readout import Request
from cmm.model.polynomial import Polynomial
from cmm.model.structure import q_and_p
from cmm.model.system import System
from cmm.solvers.inference.likelihood_fit import Evaluation
from cmm.solvers.trajectories.engine import Engine
from cmm.solvers.trajectories.time_grid import Grid

_RESIDUALS = 1 << 18  # about this many innovations are enough to steer the fit's search


def marginal_engine(system: System) -> Engine:
    """A filter without all that acts on P alone, so that it carries no section."""
    moving = Polynomial((m, x) for m, x in system.hamiltonian if q_and_p(m, system.modes)[1])
    bare = replace(system, gate=Polynomial(), hamiltonian=moving, observables={}, nullifiers={})
    return Engine(bare, "current", Request(), "splitting")


class Likelihood:
    """The likelihood of a current (trajectory, bin, channel), as a function of the model.

    `noises` holds what the vacuum trace showed of each channel.
    """

    def __init__(self, current: Floats, dt: float, noises: Sequence[Noise]) -> None:
        self.current, self._dt, self._noises = current, dt, noises
        self._grid = Grid.uniform(current.shape[1] * dt, current.shape[1], 2, dt)

    def restored(self) -> "Likelihood":
        """The same likelihood, of the current with its AC coupling wholly undone.

        That leaves each shot with an unknown baseline, which is integrated out here anyway.
        """
        current = self.current.copy()
        for j, noise in enumerate(self._noises):
            if noise.restored is not None:
                current[..., j] = noise.restored / math.sqrt(self._dt)
        return Likelihood(current, self._dt, self._noises)

    def innovations(self, system: System) -> Floats:
        return self._run(marginal_engine(system), self.current)[1]

    def __call__(self, system: System) -> Evaluation:
        """The log-likelihood against pure shot noise, with each shot's baseline integrated out.

        A baseline with standard normal weights b takes the innovations from w to w + Ub. So it
        adds gᵀ(1 + UᵀU)⁻¹g/2 − log det(1 + UᵀU)/2, with g = Uᵀw. For a Gaussian input that is
        exact, and with photons it is Laplace's approximation.
        """
        engine, shots = marginal_engine(system), len(self.current)
        total, innovations = self._run(engine, self.current)
        w = innovations.reshape(shots, -1)
        kept = min(shots, max(1, _RESIDUALS // w.shape[1]))
        residuals = w[:kept]
        moves = [
            self._run(engine, self._plus(j, shape))[1].reshape(shots, -1) - w
            for j, noise in enumerate(self._noises)
            for shape in noise.baseline
        ]
        if moves:
            u = np.stack(moves, axis=1)
            information, pull = np.eye(len(moves)) + u @ u.mT, u @ w[..., None]
            weights = np.linalg.solve(information, pull)
            total += float(np.sum(pull * weights) - np.linalg.slogdet(information)[1].sum()) / 2
            explained = (weights[:kept].mT @ u[:kept])[:, 0]
            residuals = np.hstack([residuals - explained, weights[:kept, :, 0]])
        return Evaluation(total, residuals.ravel() * math.sqrt(shots / kept))

    def recalibrated(self) -> Iterator["Likelihood"]:
        """The likelihoods with each number of the calibration, in turn, off by its own error."""
        for j, noise in enumerate(self._noises):
            signal = self.current[..., j] * math.sqrt(self._dt)
            changes = [noise.gain_error * signal, noise.offset_error]
            if noise.corner:
                from scipy.signal import lfilter

                rate = -math.expm1(-noise.corner)  # a wrong corner misjudges the baseline's changes
                changes.append(noise.corner_error * lfilter([0, rate], [1, rate - 1], signal))
            for change in changes:
                yield Likelihood(self._plus(j, change), self._dt, self._noises)

    def _plus(self, channel: int, change: Floats) -> Floats:
        """The current with a change to one channel, in units of a bin's shot noise."""
        current = self.current.copy()
        current[..., channel] += change / math.sqrt(self._dt)
        return current

    def _run(self, engine: Engine, current: Floats) -> tuple[float, Floats]:
        results = engine.run(self._grid, len(current), current)
        return float(results["log_likelihood"].sum()), results["innovations"]
