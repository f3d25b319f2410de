"""The path of Q through a run, given the whole record.

Q and the record form a classical linear system, so given the record the path is a Gaussian process.
Its mean is linear in the record, and its covariance is the same for every record. A Kalman filter
runs forward to find them, and a Rauch–Tung–Striebel smoother runs back.
"""

import numpy as np

from cmm.solvers.states.recurrences import Maps, after_zero, linear_recurrence, product, running
from cmm.solvers.states.steps import Steps


class PositionPath:
    """Q at the edges of the bins. With u for its distance from its mean, going back in time,

        uₖ = gain[k] · uₖ₊₁ + Gaussian noise of the covariance wandering[k],

    and Cov(uₖ) = covariance[k]. With photons, this is the path of the Gaussian reference.
    """

    def __init__(self, steps: Steps) -> None:
        self.steps, modes = steps, steps.modes
        q, y = slice(modes), slice(modes, None)
        seen, noise = steps.transition[:, y], steps.noise
        precision = np.linalg.inv(noise[:, y, y])

        # A bin's signal reveals a part of Q's own noise, and tells of the position before it.
        self._revealed = noise[:, q, y] @ precision
        self._evidence = seen.mT @ precision
        self._carried = steps.transition[:, q] - self._revealed @ seen
        hidden = noise[:, q, q] - self._revealed @ noise[:, y, q]
        self._information = self._evidence @ seen

        start = steps.input.covariance[None, q, q]
        maps = after_zero(self._carried), np.vstack([start, hidden]), after_zero(self._information)
        filtered = running(_filters_joined, maps)[1]
        before, identity = filtered[:-1], np.eye(modes)
        self._informed = np.linalg.solve(identity + before @ self._information, before)
        self.gain = np.linalg.solve(filtered[1:], self._carried @ self._informed).mT
        # Joseph's form: a sum of two positive parts, which rounding cannot make negative.
        lost = identity - self.gain @ self._carried
        self.wandering = lost @ self._informed @ lost.mT + self.gain @ hidden @ self.gain.mT
        backward = after_zero(self.gain[::-1]), np.vstack([filtered[-1:], self.wandering[::-1]])
        self.covariance = running(_laws_joined, backward)[1][::-1]

    def means(self, signal: np.ndarray, one: np.ndarray | float = 1.0) -> np.ndarray:
        """The mean path (edge, mode, shot), for signals ΔY/√Δt as (bin, detector, shot).

        The path is linear in the signal and in the number 1. So the last axis may also hold the
        weights of some variables, if `one` gives the weights that make up the number 1.
        """
        steps, modes = self.steps, self.steps.modes
        offset = steps.offset[..., None] * one
        signal = signal - offset[:, modes:]
        pull = product(self._informed @ self._evidence, signal)
        kept = np.eye(modes) - self._informed @ self._information
        pushed = product(self._carried, pull) + product(self._revealed, signal) + offset[:, :modes]
        start = np.broadcast_to(steps.input.mean[:modes, None] * one, (modes, signal.shape[-1]))
        filtered = linear_recurrence(start, self._carried @ kept, pushed)
        rest = product(kept, filtered[:-1]) + pull - product(self.gain, filtered[1:])
        return linear_recurrence(filtered[-1], self.gain[::-1], rest[::-1])[::-1]


def _filters_joined(earlier: Maps, later: Maps) -> Maps:
    """Two stretches of a Kalman filter as one.

    Each is given by what carries Q across it, the noise that it adds, and the information that its
    record holds on Q at its start (Särkkä and García-Fernández, IEEE Trans. Autom. Control, 2021).
    """
    (carried, noise, information), (next_carried, next_noise, next_information) = earlier, later
    spread = np.eye(noise.shape[-1]) + product(noise, next_information)
    weight = 1 / spread if spread.shape[-1] == 1 else np.linalg.inv(spread)
    onward = product(next_carried, weight)
    return (
        product(onward, carried),
        product(product(onward, noise), next_carried.mT) + next_noise,
        product(product(carried.mT, next_information), product(weight, carried)) + information,
    )


def _laws_joined(earlier: Maps, later: Maps) -> Maps:
    """Two linear maps with noise as one."""
    moved = product(product(later[0], earlier[1]), later[0].mT)
    return product(later[0], earlier[0]), moved + later[1]
