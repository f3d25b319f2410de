"""The correction that a record chooses: the shear as a gate, and then a shift of P.

For nullifiers WP + f(Q) whose means are μ after the shear, the shift is the least δ with Wδ = −μ.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cmm.hierarchy.shear import pattern_of
from cmm.model.polynomial import Polynomial
from cmm.model.recovery import Feedforward
from cmm.model.signal import PULSE_TIME, Signal, pulse
from cmm.model.system import System


@dataclass(frozen=True)
class Correction:
    """What the filter of this `system` does at one time, with the record up to the time `heard`."""

    system: System
    feedforward: Feedforward
    time: float
    heard: float

    @classmethod
    def in_the_lab(cls, system: System, feedforward: Feedforward, time: float) -> "Correction":
        """With the model's `delay`, during which the filter takes its detectors to be off."""
        delay = float(np.max(system.sizes.get("delay", 0.0)))
        if delay:
            on = Signal(pulse, PULSE_TIME, -1.0, max(0.0, time - delay))
            channels = tuple(replace(c, eta=on * c.eta) for c in system.channels)
            system = replace(system, channels=channels, plain_loss=False)
        return cls(system, feedforward, time, max(0.0, time - delay))

    @cached_property
    def nullifiers(self) -> list[Polynomial]:
        """The nullifiers, with their coefficients at this time."""
        return self.system.nullifiers_at(self.time)

    @cached_property
    def weights(self) -> np.ndarray:
        """W, as (nullifier, mode)."""
        momenta = range(self.system.modes, 2 * self.system.modes)
        return np.array([[nullifier[v,] for v in momenta] for nullifier in self.nullifiers])

    def mixture(self, mode: int) -> np.ndarray:
        """The weights (nullifier,) with which the nullifiers' means are taken from a mode's P."""
        return np.linalg.pinv(self.weights)[mode]

    def of_shots(
        self, filtered: Mapping[str, np.ndarray], mode: int, modes: Sequence[int]
    ) -> np.ndarray:
        """What each shot adds to a mode's P, as `ConditionalStates` takes it: (1 + mode, shot).

        `filtered` holds the engine's `mean` and any `shear` at this time, each as (shot, ...).
        """
        added = np.zeros((1 + len(modes), len(filtered["mean"])))
        added[0] = -filtered["mean"] @ self.mixture(mode)
        if self.feedforward == "shear":
            added[1:] = (
                -pattern_of(self.system.structure).matrix(filtered["shear"])[:, mode, modes].T
            )
        return added
