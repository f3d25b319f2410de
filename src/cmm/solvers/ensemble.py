"""Simulated trajectories, in chunks that give the same numbers wherever and whenever they run."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.model.model import Model, system_of
from cmm.solvers import groups
from cmm.solvers.engine import TILE, Engine, Results, engine_for
from cmm.solvers.grid import Grid

MAX_GROUPS = 1024
LEAST_CHUNK = 4096
_AMPLE_CHUNK = 1 << 17  # long enough that scheduling it costs little
_BATCH_NUMBERS = 1 << 18

TRAJECTORY_STREAM, PILOT_STREAM, BOOTSTRAP_STREAM = range(3)


def random_stream(seed: int, stream: int, block: int) -> np.random.Generator:
    """The generator that the seed, the purpose and the block's number fix between them."""
    return np.random.Generator(
        np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(stream, block)))
    )


def group_size(trajectories: int) -> int:
    """The least power of two that leaves at most MAX_GROUPS groups for the bootstrap."""
    return 1 << (-(-trajectories // MAX_GROUPS) - 1).bit_length()


def chunks_of(trajectories: int) -> range:
    """The first trajectory of each chunk. A chunk holds whole groups."""
    size = group_size(trajectories)
    return range(0, trajectories, max(LEAST_CHUNK, size, min(16 * size, _AMPLE_CHUNK)))


@dataclass(frozen=True)
class Ensemble:
    """All that fixes an ensemble's numbers."""

    model: Model
    grid: Grid
    trajectories: int
    seed: int
    integrator: str = "splitting"
    observables: bool = False
    keep_record: bool = False

    @property
    def engine(self) -> Engine:
        drive = "recorded" if self.keep_record else "innovations"
        return engine_for(system_of(self.model), drive, Request(self.observables), self.integrator)

    def run(self, first: int, count: int, progress: Callable[[int], None] | None = None) -> Results:
        """The results of up to `count` trajectories, from one whose number LEAST_CHUNK divides."""
        engine, count = self.engine, min(count, self.trajectories - first)
        # Each tile's stream starts from numbers that only the seed and the tile's place fix.
        blocks = range(first // LEAST_CHUNK, -(-(first + count) // LEAST_CHUNK))
        sources = (random_stream(self.seed, TRAJECTORY_STREAM, k).bit_generator for k in blocks)
        streams = np.concatenate(
            [source.random_raw((LEAST_CHUNK // TILE, 4)) for source in sources]
        )
        shape = count, self.grid.steps, engine.channels
        current = np.empty(shape) if self.keep_record else None
        results = engine.run(self.grid, count, current, streams, progress)
        return results if current is None else results | {"current": current}

    def batch(self) -> int:
        """How many trajectories to run at once: many, for speed, but with a small output."""
        each = len(self.grid.saves) * len(self.engine.machine.read.outputs)
        each += self.keep_record * self.grid.steps * self.engine.channels
        fitting = 1 << max(1, _BATCH_NUMBERS // each).bit_length() - 1
        return max(LEAST_CHUNK, min(fitting, chunks_of(self.trajectories).step))

    def summary(self, first: int) -> np.ndarray:
        """The groups of the chunk that starts at this trajectory; no path is kept."""
        size, pairs, batch = (
            group_size(self.trajectories),
            self.engine.structure.pairs,
            self.batch(),
        )
        stop = min(first + chunks_of(self.trajectories).step, self.trajectories)
        parts = (
            groups.summarise(self.run(k, batch), pairs, size) for k in range(first, stop, batch)
        )
        if size <= batch:
            return np.concatenate(list(parts))
        return np.concatenate(
            [
                groups.merge_all(chain([part], islice(parts, size // batch - 1)), pairs)
                for part in parts
            ]
        )
