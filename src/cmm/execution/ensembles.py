"""Run the ensembles of a part's points in chunks, and keep each step of the work in the store."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cmm.calculations.best import best_settings
from cmm.calculations.ensembles import Simulating, ensemble_of, results_of, timing_of
from cmm.calculations.points import Arrays, Batch, Point, as_row, assembled
from cmm.execution import costs
from cmm.execution.store import Block, Store
from cmm.runtime.parallel import compute, workers
from cmm.solvers.ensembles.chunks import chunks_of

_CHUNK = "(chunk)"  # a chunk is stored under its first trajectory, as if that were a setting
_BYTES_AT_ONCE, _POINTS_AT_ONCE = 100e6, 256


def _rows(results: Iterator[Arrays]) -> Iterator[Block]:
    return ((np.array([i]), as_row(arrays)) for i, arrays in enumerate(results))


def _by_point(size: int, blocks: Iterator[Block]) -> list[Arrays]:
    found: list[Arrays] = [{}] * size
    for rows, arrays in blocks:
        for i, row in enumerate(rows):
            found[row] = {name: values[i] for name, values in arrays.items()}
    return found


@dataclass(frozen=True)
class EnsembleRunner:
    """Simulates batches of one part. Each step is stored, and is done only if it is missing.

    `advance` is told of each point that is done, or of each fraction of one.
    """

    part: str
    method: Simulating
    store: Store
    cores: int
    advance: Callable[[float], None]
    # If only the intervals are recomputed, trajectories of any generation of the store serve.
    resampling: bool = False

    def simulate(self, batch: Batch, share: tuple[int, int] = (0, 1)) -> None:
        """Put each point's chunks in the store. The share (i, n) is every n-th, from the i-th."""
        for _, piece in self._pieces(batch):
            for _ in self._chunks(piece, *self._prepared(piece), share):
                pass

    def results(self, batch: Batch, resamples: int) -> Iterator[Block]:
        """Each point's variables, with their intervals."""
        stored = len(batch)

        def make(rest: Batch) -> Iterator[Block]:
            nonlocal stored
            stored -= len(rest)
            for places, piece in self._pieces(rest):
                for rows, arrays in _rows(self._resampled(piece, resamples)):
                    yield places[rows], arrays

        yield from self.store.completed(f"{self.part}: {resamples} resamples", batch, make)
        self.advance(stored)

    def _pieces(self, batch: Batch) -> Iterator[tuple[np.ndarray, Batch]]:
        """As many points at a time as memory allows, and enough to keep every worker busy."""
        point = next(batch.take([0]).points())
        held = point.run(costs.ensemble, self.method, point).disk
        size = max(2 * workers(self.cores), min(_POINTS_AT_ONCE, int(_BYTES_AT_ONCE / held)))
        for rows in np.array_split(np.arange(len(batch)), -(-len(batch) // size)):
            yield rows, batch.take(rows)

    def _resampled(self, batch: Batch, resamples: int) -> Iterator[Arrays]:
        points, timings = self._prepared(batch)
        count = len(chunks_of(batch.options["trajectories"]))
        chunks = _by_point(count * len(batch), self._chunks(batch, points, timings, (0, 1)))
        summaries = (
            np.concatenate([chunk["groups"] for chunk in chunks[first : first + count]])
            for first in range(0, len(chunks), count)
        )
        tasks = [
            partial(point.run, results_of, self.method, point, *found, resamples, self.cores)
            for point, *found in zip(points, timings, summaries, strict=True)
        ]
        # A lone point is run here, so that its resamples are spread over the cores instead.
        return compute(tasks, self.cores) if len(tasks) > 1 else iter([tasks[0]()])

    def _completed(
        self, kind: str, batch: Batch, make: Callable[[Batch], Iterator[Block]]
    ) -> Iterator[Block]:
        return self.store.completed(f"{self.part}: {kind}", batch, make, self.resampling)

    def _prepared(self, batch: Batch) -> tuple[list[Point], list[Arrays]]:
        """The points with the settings chosen for them, and their timings."""
        if "best" in batch.options:
            chosen = self._completed("chosen", batch, self._chosen)
            batch = batch.changed(**assembled(len(batch), chosen))

        def make(rest: Batch) -> Iterator[Block]:
            tasks = (partial(point.run, timing_of, self.method, point) for point in rest.points())
            return _rows(compute(tasks, self.cores))

        timings = self._completed("timing", batch, make)
        return list(batch.points()), _by_point(len(batch), timings)

    def _chosen(self, batch: Batch) -> Iterator[Block]:
        choose = partial(best_settings, self.method.ranks)
        pieces = np.array_split(np.arange(len(batch)), min(len(batch), workers(self.cores)))
        tasks = (partial(batch.take(rows).run, choose) for rows in pieces)
        return zip(pieces, compute(tasks, self.cores), strict=True)

    def _chunks(
        self, batch: Batch, points: list[Point], timings: list[Arrays], share: tuple[int, int]
    ) -> Iterator[Block]:
        """The summaries of the chunks. The rows hold all of one point's, and then the next's."""
        firsts = chunks_of(batch.options["trajectories"])
        own = np.array(firsts[share[0] :: share[1]])
        owners = np.repeat(np.arange(len(batch)), len(own))
        chunks = batch.take(owners).changed(**{_CHUNK: np.tile(own, len(batch))})
        missing = np.ones(len(chunks), bool)

        def tasks(rest: Batch) -> Iterator[Callable[[], np.ndarray]]:
            last = None
            for i, first in zip(owners[missing], rest[_CHUNK], strict=True):
                if i != last:
                    last, ensemble = i, ensemble_of(points[i], timings[i])
                yield partial(points[i].run, ensemble.summary, int(first))

        def make(rest: Batch) -> Iterator[Block]:
            return _rows({"groups": summary} for summary in compute(tasks(rest), self.cores))

        for rows, arrays in self._completed("chunks", chunks, make):
            missing[rows] = False  # the stored rows come first, so `tasks` sees the rest
            self.advance(len(rows) / len(firsts))
            yield rows, arrays
