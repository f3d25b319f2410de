"""Run a study's parts: their ensembles, the ensembles' bootstrap, and their exact values."""

import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from cmm.calculations.ensembles import Simulating
from cmm.calculations.points import Arrays, Batch, Point, assembled
from cmm.execution import costs
from cmm.execution.ensembles import EnsembleRunner
from cmm.execution.parts import Cost, Part, Solving
from cmm.execution.store import Block, Store
from cmm.runtime.digests import digest
from cmm.runtime.parallel import compute, workers
from cmm.runtime.progress import Progress

StageName = Literal["ensemble", "bootstrap", "exact"]
Advance = Callable[[float], None]  # is told how many more points are done

_TASK_SECONDS, _TASK_POINTS = 4, 4096  # the limits of one task of exact points
_FIRST_POINTS = 64


@dataclass(frozen=True)
class Stage:
    """One kind of work over the points of some parts, numbered through all of them."""

    name: StageName
    parts: tuple[Part, ...]
    resamples: int = 0

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    @cached_property
    def digest(self) -> str:
        """A hash that changes with the stage's points and with their order."""
        parts = [(p.name, list(p.settings.items()), p.along, p.options) for p in self.parts]
        return digest([parts, self.resamples])

    def cost(self, part: Part, point: Point) -> Cost:
        if isinstance(part.method, Solving):
            return point.run(part.method.cost, point)
        if self.name == "ensemble":
            return point.run(costs.ensemble, part.method, point)
        return point.run(costs.bootstrap, part.method, self.resamples, point)

    def spans(self, numbers: range) -> Iterator[tuple[Part, range]]:
        """The parts that have any of these points, each with its own numbers for them."""
        offset = 0
        for part in self.parts:
            if own := range(max(0, numbers.start - offset), min(len(part), numbers.stop - offset)):
                yield part, own
            offset += len(part)

    def run(
        self, numbers: range, store: Store, cores: int, share: tuple[int, int], advance: Advance
    ) -> None:
        """Put these points in the store. The share (i, n) is every n-th chunk of trajectories."""
        with store.saving():
            for part, own in self.spans(numbers):
                for _ in self._blocks(part, own, store, cores, share, advance):
                    pass

    def results(self, part: Part, store: Store, cores: int, advance: Advance) -> Arrays:
        """All of a part's variables, in its shape. What the store lacks is computed."""
        with store.saving():
            blocks = self._blocks(part, range(len(part)), store, cores, (0, 1), advance)
            arrays = assembled(len(part), blocks)
        return {name: x.reshape(part.shape + x.shape[1:]) for name, x in arrays.items()}

    def _blocks(
        self,
        part: Part,
        numbers: range,
        store: Store,
        cores: int,
        share: tuple[int, int],
        advance: Advance,
    ) -> Iterator[Block]:
        for places, batch in part.batches(numbers):
            if isinstance(part.method, Solving):
                solve = partial(_solve, part.method, cores)
                for rows, arrays in store.completed(part.name, batch, solve):
                    advance(len(rows))
                    yield places[rows], arrays
            elif self.name == "ensemble":
                EnsembleRunner(part.name, part.method, store, cores, advance).simulate(batch, share)
            else:
                runner = EnsembleRunner(
                    part.name, part.method, store, cores, advance, resampling=True
                )
                for rows, arrays in runner.results(batch, self.resamples):
                    yield places[rows], arrays


def _timed(compute: Callable[[Batch], Arrays], batch: Batch) -> tuple[Arrays, float]:
    start = time.perf_counter()
    return batch.run(compute), time.perf_counter() - start


def _solve(method: Solving, cores: int, batch: Batch) -> Iterator[Block]:
    """Compute exact points in tasks of a few seconds each.

    A point costs less in a larger batch, so the tasks grow for as long as they finish quickly.
    """
    most = min(_TASK_POINTS, -(-len(batch) // workers(cores)))
    least = _FIRST_POINTS if method.together else 1
    size = min(most, least)
    pieces: deque[np.ndarray] = deque()

    def tasks() -> Iterator[Callable[[], tuple[Arrays, float]]]:
        first = 0
        while first < len(batch):
            pieces.append(np.arange(first, first := min(len(batch), first + size)))
            yield partial(_timed, method.compute, batch.take(pieces[-1]))

    for arrays, seconds in compute(tasks(), cores):
        rows = pieces.popleft()
        # Never below the first size, since a search takes many calls however few its points.
        size = min(most, max(least, int(len(rows) * _TASK_SECONDS / (seconds + 1e-6))))
        yield rows, arrays


def stages_over(parts: Sequence[Part], resamples: int) -> dict[str, Stage]:
    sampled = tuple(part for part in parts if isinstance(part.method, Simulating))
    stages = (
        Stage("ensemble", sampled),
        Stage("bootstrap", sampled, resamples),
        Stage("exact", tuple(part for part in parts if isinstance(part.method, Solving))),
    )
    return {stage.name: stage for stage in stages}


def compute_parts(
    parts: Sequence[Part], resamples: int, cores: int = 1, store: Store | None = None
) -> dict[str, Arrays]:
    """Each part's variables, as `part.shape` followed by their own dimensions."""
    stages = stages_over(parts, resamples)
    with Progress("computing points", sum(map(len, parts))) as progress:
        return {
            part.name: stage.results(part, store or Store(), cores, progress)
            for stage in (stages["bootstrap"], stages["exact"])
            for part in stage.parts
        }
