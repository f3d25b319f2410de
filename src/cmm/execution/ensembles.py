"""The ensembles of a part's points: their steps, their chunks and their intervals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from cmm.calculations.points import Arrays, Batch, Point, as_row, assembled
from cmm.checks import SEED, seed_text
from cmm.execution import costs
from cmm.execution.parts import Sampling
from cmm.execution.store import Block, Store
from cmm.model.model import system_of
from cmm.runtime.parallel import compute, workers
from cmm.solvers.ensembles.chunks import Ensemble, chunks_of
from cmm.solvers.ensembles.step_error import choose_steps, step_errors
from cmm.solvers.trajectories.time_grid import Grid

_CHUNK = "(chunk)"  # stored like a setting, under a name that none can have
_BYTES_AT_ONCE, _POINTS_AT_ONCE = 100e6, 256


class Sampled(Protocol):
    """The keys of a study that its trajectories depend on."""

    @property
    def trajectories(self) -> int: ...
    @property
    def steps(self) -> int | None: ...
    @property
    def integrator(self) -> str: ...


def options(study: Sampled, seed: int) -> dict[str, object]:
    """What a point's trajectories depend on besides its settings.

    The number of resamples is left out, so that changing it reruns no trajectory.
    """
    keys = {key: getattr(study, key) for key in ("trajectories", "steps", "integrator")}
    return keys | {"seed": seed_text(seed)}


def timing_of(method: Sampling, point: Point) -> Arrays:
    """A point's output times, its steps, and their error in variance_corr (time, nullifier)."""
    system, times = system_of(method.model(point)), method.times(point)
    steps, integrator = point.options["steps"], point.options["integrator"]
    recovery = method.recovery(point)
    if steps is None:
        steps, errors = choose_steps(system, partial(method.judged_on, times), integrator, recovery)
    else:
        errors = step_errors(system, Grid.through(times, steps), integrator, recovery)
    return {"times": times, "steps": np.array(steps), "step_error": errors[0, -len(times) :]}


def ensemble_of(method: Sampling, point: Point, timing: Arrays) -> Ensemble:
    grid = Grid.through(timing["times"], int(timing["steps"]))
    model, keys = method.model(point), point.options
    sample = keys["trajectories"], SEED(keys["seed"]), keys["integrator"]
    return Ensemble(model, grid, *sample, recovery=method.recovery(point))


def results_of(
    method: Sampling, point: Point, timing: Arrays, summary: np.ndarray, resamples: int, cores: int
) -> Arrays:
    """A point's variables with their intervals, from the groups of all its trajectories."""
    ensemble, times = ensemble_of(method, point, timing), timing["times"]
    results = ensemble.intervals(summary, resamples, cores)
    steps = {"step_error": timing["step_error"], "steps": np.array(ensemble.grid.steps)}
    return method.finish(point, times, results | steps)


def _rows(results: Iterator[Arrays]) -> Iterator[Block]:
    return ((np.array([i]), as_row(arrays)) for i, arrays in enumerate(results))


def _by_point(size: int, blocks: Iterator[Block]) -> list[Arrays]:
    found: list[Arrays] = [{}] * size
    for rows, arrays in blocks:
        for i, row in enumerate(rows):
            found[row] = {name: values[i] for name, values in arrays.items()}
    return found


@dataclass(frozen=True)
class Sampler:
    """Simulates batches of one part. Each step is stored, and is done only if it is missing.

    `advance` is told of each point that is done, or of each fraction of one.
    """

    part: str
    method: Sampling
    store: Store
    cores: int
    advance: Callable[[float], None]
    resampling: bool = False  # recomputing the intervals takes the trajectories as they are

    def simulate(self, batch: Batch, share: tuple[int, int] = (0, 1)) -> None:
        """Put share i of n of each point's chunks in the store."""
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
        if choose := self.method.choose:
            chosen = self._completed("chosen", batch, partial(self._chosen, choose))
            batch = batch.changed(**assembled(len(batch), chosen))

        def make(rest: Batch) -> Iterator[Block]:
            tasks = (partial(point.run, timing_of, self.method, point) for point in rest.points())
            return _rows(compute(tasks, self.cores))

        timings = self._completed("timing", batch, make)
        return list(batch.points()), _by_point(len(batch), timings)

    def _chosen(self, choose: Callable[[Batch], Arrays], batch: Batch) -> Iterator[Block]:
        pieces = np.array_split(np.arange(len(batch)), min(len(batch), workers(self.cores)))
        tasks = (partial(batch.take(rows).run, choose) for rows in pieces)
        return zip(pieces, compute(tasks, self.cores), strict=True)

    def _chunks(
        self, batch: Batch, points: list[Point], timings: list[Arrays], share: tuple[int, int]
    ) -> Iterator[Block]:
        """The groups of each point's chunks, in rows that run through one point after another."""
        firsts = chunks_of(batch.options["trajectories"])
        own = np.array(firsts[share[0] :: share[1]])
        owners = np.repeat(np.arange(len(batch)), len(own))
        chunks = batch.take(owners).changed(**{_CHUNK: np.tile(own, len(batch))})
        missing = np.ones(len(chunks), bool)

        def tasks(rest: Batch) -> Iterator[Callable[[], np.ndarray]]:
            last = None
            for i, first in zip(owners[missing], rest[_CHUNK], strict=True):
                if i != last:
                    last, ensemble = i, ensemble_of(self.method, points[i], timings[i])
                yield partial(points[i].run, ensemble.summary, int(first))

        def make(rest: Batch) -> Iterator[Block]:
            return _rows({"groups": summary} for summary in compute(tasks(rest), self.cores))

        for rows, arrays in self._completed("chunks", chunks, make):
            missing[rows] = False  # the stored rows come first, so `tasks` sees the rest
            self.advance(len(rows) / len(firsts))
            yield rows, arrays
