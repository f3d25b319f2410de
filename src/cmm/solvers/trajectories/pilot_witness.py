"""The best witness after the correction, where no exact solution can choose it.

That is so when several modes have photons. A pilot ensemble of a fixed seed chooses instead. Any
factor gives a valid witness, and an error in it raises ξ only by its square.
"""

from dataclasses import replace

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.hierarchy.shear import pattern_of
from cmm.model.bound import Bounds
from cmm.model.recovery import Feedforward
from cmm.model.system import System
from cmm.solvers.best_witness import BestWitness, best_witness
from cmm.solvers.timescales import resolving_steps
from cmm.solvers.trajectories.engine import TILE, engine_for
from cmm.solvers.trajectories.time_grid import Grid

_TILES = 32  # the pilot runs this many tiles of trajectories, if their outputs fit in memory
_NUMBERS = 1 << 24  # the most numbers in those outputs
_STEPS = 20  # time steps in the model's shortest time scale


def corrected_witness(
    system: System, times: np.ndarray, feedforward: Feedforward, bounds: Bounds
) -> BestWitness:
    """The factors (time, nullifier) on the parts in Q that give about the least corrected ξ."""
    request = Request(False, feedforward=feedforward, chosen=True)
    engine = engine_for(system, "innovations", request, "splitting")
    grid = Grid.through(times, _STEPS * resolving_steps(system, float(times[-1])))
    each = TILE * len(times) * len(engine.machine.read.outputs)
    tiles, generator = int(np.clip(_NUMBERS // each, 1, _TILES)), np.random.default_rng(0)
    streams = np.array(generator.bit_generator.random_raw((tiles, 4)))
    origins = system.input.positions(generator, tiles * TILE)
    pattern = pattern_of(engine.structure) if feedforward == "shear" else None
    no_shear = np.zeros((len(times), len(pattern.entries) if pattern else 0))

    def variances(factors: np.ndarray) -> np.ndarray:
        chosen = {"factor_corr": factors, "factor_unc": factors, "shear_unc": no_shear}
        on = replace(grid, chosen=chosen)
        return engine.run(on, len(origins), None, streams.copy(), None, origins)["variance"].mean(0)

    coupled = pattern is not None and len(pattern.pairs) > len(system.nullifiers)
    return best_witness(bounds, variances, coupled)
