"""Simulated trajectories, in chunks that give the same numbers wherever and whenever they run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cmm.analysis import groups
from cmm.engine.engine import BLOCK, Engine, Results, engine_for
from cmm.engine.grid import Grid
from cmm.engine.readout import Request
from cmm.model.model import Model, system_of

MAX_GROUPS = 1024
LEAST_CHUNK = 4 * BLOCK

TRAJECTORY_STREAM, PILOT_STREAM, BOOTSTRAP_STREAM = range(3)


def random_stream(seed: int, stream: int, block: int) -> np.random.Generator:
    """The generator that the seed, the purpose and the block's number fix between them."""
    return np.random.Generator(
        np.random.SFC64(np.random.SeedSequence(seed, spawn_key=(stream, block)))
    )


def group_size(trajectories: int) -> int:
    """The least power of two that leaves at most MAX_GROUPS groups for the bootstrap."""
    return 1 << (-(-trajectories // MAX_GROUPS) - 1).bit_length()


def chunks_of(trajectories: int) -> range:
    """The first trajectory of each chunk. A chunk holds whole blocks and whole groups."""
    return range(0, trajectories, max(LEAST_CHUNK, group_size(trajectories)))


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

    def blocks(
        self, chunk: range, progress: Callable[[int], None] | None = None
    ) -> Iterator[Results]:
        """The results of each block of these trajectories."""
        engine = self.engine
        for first in chunk[::BLOCK]:
            count = min(BLOCK, chunk.stop - first, self.trajectories - first)
            if count <= 0:
                return
            generator = random_stream(self.seed, TRAJECTORY_STREAM, first // BLOCK)
            current = (
                np.empty((count, self.grid.steps, engine.channels)) if self.keep_record else None
            )
            results = engine.run(self.grid, count, current, generator, progress)
            yield results if current is None else results | {"current": current}

    def summary(self, first: int) -> np.ndarray:
        """The groups of the chunk that starts at this trajectory; no path is kept."""
        size, pairs = group_size(self.trajectories), self.engine.structure.pairs
        chunk = range(first, first + chunks_of(self.trajectories).step)
        parts = (groups.summarise(block, pairs, size) for block in self.blocks(chunk))
        if size <= BLOCK:
            return np.concatenate(list(parts))
        return groups.merge_all(parts, pairs)
