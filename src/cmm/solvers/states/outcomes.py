"""The final homodyne measurement of simulated shots."""

import numpy as np

from cmm.errors import InputError, NumericalError
from cmm.model.system import System
from cmm.solvers.ensembles.chunks import LEAST_CHUNK
from cmm.solvers.random_streams import OUTCOME_STREAM, random_stream
from cmm.solvers.states.averages import check_covered, tolerance_of
from cmm.solvers.states.conditional import StateFollower
from cmm.solvers.states.lines import Unresolved
from cmm.solvers.states.marginals import marginals_of
from cmm.solvers.trajectories.time_grid import Grid

_CUBIC_SHOTS, _OTHER_SHOTS = 256, 8  # whose marginals are held at once


def check_measurable(system: System) -> None:
    if system.modes > 1:
        raise InputError(
            "angles: outcomes can be drawn only for a model of one mode, since those of several "
            "would need their joint state"
        )
    check_covered(system)


class FinalMeasurement:
    """Draws each shot's outcome from the marginal of its own conditional state."""

    def __init__(self, system: System, grid: Grid, angles: np.ndarray, seed: int) -> None:
        self._follower = StateFollower(system, grid.edges(), 0)
        self._accuracy = system.readout_eta.item(), tolerance_of(system)
        self._angles, self._seed = angles, seed

    def draw(self, current: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The angles and the outcomes, for currents (shot, bin, detector).

        `first` is the number of the first shot, and LEAST_CHUNK divides it. Each such block has a
        random stream of its own, so the outcomes do not depend on how the work is cut.
        """
        angles = self._angles[(first + np.arange(len(current))) % len(self._angles)]
        outcomes, size = np.empty(len(current)), self._follower.shots_at_once
        for start in range(0, len(current), LEAST_CHUNK):
            block = np.arange(start, min(start + LEAST_CHUNK, len(current)))
            stream = random_stream(self._seed, OUTCOME_STREAM, (first + start) // LEAST_CHUNK)
            for shots in np.split(block, range(size, len(block), size)):
                uniform = stream.random((len(shots), 2))
                try:
                    outcomes[shots] = self._outcomes(current[shots], angles[shots], uniform)
                except Unresolved as limit:
                    raise NumericalError(f"a shot's outcome cannot be drawn, as {limit}") from None
        return angles, outcomes

    def _outcomes(self, current: np.ndarray, angles: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        levels, outcomes = self._follower.states(current), np.empty(len(current))
        size = _CUBIC_SHOTS if levels.cubic else _OTHER_SHOTS
        for angle in np.unique(angles).tolist():
            alike = np.flatnonzero(angles == angle)
            for shots in np.split(alike, range(size, len(alike), size)):
                marginals = marginals_of(levels(1, shots), angle, *self._accuracy)
                outcomes[shots] = marginals.draw(uniform[shots])
        return outcomes
