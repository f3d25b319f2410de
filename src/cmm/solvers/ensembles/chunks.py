"""Simulated trajectories, in chunks that give the same numbers wherever and whenever they run.

A *chunk* is the work of one task, and is run in *batches* that fit in memory. For the bootstrap,
trajectories are summarised in equal *groups*. All three sizes are powers of two, so none of them
straddles another.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain, islice

import numpy as np

from cmm.hierarchy.readout import check_finite
from cmm.model.inputs import InputState
from cmm.model.model import Model, system_of
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.solvers.ensembles import bootstrap, group_summaries, sampled_statistics
from cmm.solvers.random_streams import INPUT_STREAM, TRAJECTORY_STREAM, random_stream
from cmm.solvers.trajectories.engine import TILE, Engine, Results, engine_for
from cmm.solvers.trajectories.time_grid import Grid

MAX_GROUPS = 1024
LEAST_CHUNK = 4096  # trajectories; each block of this many has its own random numbers
_AMPLE_CHUNK = 1 << 17  # trajectories that take so long that scheduling them costs little
_BATCH_NUMBERS = 1 << 18  # about the most numbers in the output of one batch


def group_size(trajectories: int) -> int:
    """The least power of two that leaves at most MAX_GROUPS groups for the bootstrap."""
    return 1 << (-(-trajectories // MAX_GROUPS) - 1).bit_length()


def chunks_of(trajectories: int) -> range:
    """The first trajectory of each chunk. A chunk holds whole groups."""
    size = group_size(trajectories)
    return range(0, trajectories, max(LEAST_CHUNK, size, min(16 * size, _AMPLE_CHUNK)))


@lru_cache(maxsize=256)  # the points of a sweep share them
def _streams(seed: int, block: int) -> np.ndarray:
    """Where the random stream of each tile in a block starts. Only the seed and place fix that."""
    source = random_stream(seed, TRAJECTORY_STREAM, block).bit_generator
    return np.array(source.random_raw((LEAST_CHUNK // TILE, 4)))


def draw(
    engine: Engine,
    state: InputState,
    grid: Grid,
    seed: int,
    first: int,
    count: int,
    progress: Callable[[int], None] | None = None,
) -> Results:
    """`count` of a seed's trajectories, from number `first`, a multiple of LEAST_CHUNK.

    An engine whose drive is "recorded" gives their `current` too.
    """
    blocks = range(first // LEAST_CHUNK, -(-(first + count) // LEAST_CHUNK))
    streams = np.concatenate([_streams(seed, k) for k in blocks])  # a copy, which the run advances
    current = np.empty((count, grid.steps, engine.channels)) if engine.drive == "recorded" else None
    origins = None
    if state.photons:  # drawn in whole blocks, so that none depends on how many there are
        generators = (random_stream(seed, INPUT_STREAM, k) for k in blocks)
        origins = np.concatenate([state.positions(own, LEAST_CHUNK) for own in generators])[:count]
    results = engine.run(grid, count, current, streams, progress, origins)
    return results if current is None else results | {"current": current}


@dataclass(frozen=True)
class Ensemble:
    """An ensemble of trajectories, given by everything that its numbers depend on."""

    model: Model
    grid: Grid
    trajectories: int
    seed: int
    integrator: str = "splitting"
    observables: bool = False
    keep_record: bool = False
    recovery: Recovery = PAPER

    @cached_property
    def system(self) -> System:
        return system_of(self.model)

    def __getstate__(self) -> dict[str, object]:
        """A worker makes the system again, since its own cached engines belong to its own copy."""
        return {name: value for name, value in vars(self).items() if name != "system"}

    @property
    def engine(self) -> Engine:
        drive = "recorded" if self.keep_record else "innovations"
        request = sampled_statistics.request_for(self.recovery, self.observables)
        return engine_for(self.system, drive, request, self.integrator)

    @cached_property
    def pairs(self) -> group_summaries.Pairs:
        return sampled_statistics.pairs_of(self.system, self.recovery)

    @cached_property
    def readings(self) -> Grid:
        """The grid, with the fixed shear and the witness's factors for each reading."""
        return sampled_statistics.with_choices(self.system, self.grid, self.recovery)

    def run(self, first: int, count: int, progress: Callable[[int], None] | None = None) -> Results:
        """The results of up to `count` trajectories, from `first`, a multiple of LEAST_CHUNK."""
        count = min(count, self.trajectories - first)
        state = self.system.input
        return draw(self.engine, state, self.readings, self.seed, first, count, progress)

    def batch(self) -> int:
        """How many trajectories to run at once: many, for speed, but with a small output."""
        engine = self.engine
        each = len(self.grid.saves) * len(engine.machine.read.outputs)
        each += self.keep_record * self.grid.steps * engine.channels
        fitting = 1 << max(1, _BATCH_NUMBERS // each).bit_length() - 1
        return max(LEAST_CHUNK, min(fitting, chunks_of(self.trajectories).step))

    def summary(self, first: int) -> np.ndarray:
        """The summaries of the groups in the chunk that starts here. No trajectory is kept."""
        size, pairs, batch = group_size(self.trajectories), self.pairs, self.batch()
        stop = min(first + chunks_of(self.trajectories).step, self.trajectories)
        parts = (
            group_summaries.summarise(self.run(k, batch), pairs, size)
            for k in range(first, stop, batch)
        )
        if size <= batch:
            return np.concatenate(list(parts))
        return np.concatenate(
            [
                group_summaries.merge_all(chain([part], islice(parts, size // batch - 1)), pairs)
                for part in parts
            ]
        )

    def statistics(self, summary: np.ndarray) -> dict[str, np.ndarray]:
        """Each statistic as (time, ...), from the groups of all the chunks."""
        values = (
            covariance.value for covariance in group_summaries.covariances(summary, self.pairs)
        )
        return sampled_statistics.statistics(self.system, self.readings, self.recovery, *values)

    def intervals(
        self, summary: np.ndarray, resamples: int, cores: int = 1
    ) -> dict[str, np.ndarray]:
        """The statistics, with `_low` and `_high` beside each one that has a sampling error."""
        check_finite(summary)
        covariances = group_summaries.covariances(summary, self.pairs)
        values, found = sampled_statistics.estimates(
            self.system, self.readings, self.recovery, *covariances
        )
        with np.errstate(over="ignore"):  # an interval squares the variances, and may overflow
            for value, influence in found.values():
                check_finite((len(influence) * influence[:, ~np.isnan(value)]) ** 2)
        results = bootstrap.intervals(found, resamples, self.seed, cores)
        for name in found:
            for end in (f"{name}_low", f"{name}_high"):
                if name == "recovered" and self.recovery == PAPER:
                    results[end] = results[end].clip(0, 1)
                elif name == "recovered":  # `_unc` has its own z or shear, so it may be smaller
                    results[end] = results[end].clip(None, 1)
                elif not name.startswith("covariance"):
                    results[end] = results[end].clip(0, None)
        return values | results
