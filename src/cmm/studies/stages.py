"""A study's stages: its ensembles, their bootstrap, and its exact values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from cmm.runtime.progress import Progress
from cmm.studies import costs, projections, sweeps
from cmm.studies.kinds import ModelSweep, Projection, Study
from cmm.studies.points import (
    NUMERICAL_CODE,
    Arrays,
    Cost,
    Part,
    Point,
    Sampling,
    digest,
    source_digest,
)
from cmm.studies.sampling import run_bootstraps, run_ensembles
from cmm.studies.store import Store

StageName = Literal["ensemble", "bootstrap", "exact"]

_POINTS_AT_ONCE = 256
_POINTS_CHECKED = 2000


def parts_of(study: Study, seed: int) -> list[Part]:
    return (
        projections.parts(study, seed)
        if isinstance(study, Projection)
        else sweeps.parts(study, seed)
    )


def check_points(study: Study) -> None:
    """Refuse parameters that make a user's model invalid, before any work starts.

    A large sweep has a sample of its points checked; any other fails, by name, in its job.
    """
    if isinstance(study, ModelSweep):
        part = parts_of(study, 0)[0]
        numbers = np.random.default_rng(0).permutation(len(part))[:_POINTS_CHECKED]
        for point in part.points(sorted({0, *numbers.tolist(), len(part) - 1})):
            point.run(sweeps.model_at, point)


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
        """Names all that the stage's numbers depend on, and the order of its points."""
        parts = [(part.name, list(part.settings.items()), part.options) for part in self.parts]
        return digest([parts, self.resamples, source_digest(*NUMERICAL_CODE)])[:16]

    def cost(self, part: Part, point: Point) -> Cost:
        if self.name == "ensemble":
            return point.run(costs.ensemble, part.method, point)
        if self.name == "bootstrap":
            return point.run(costs.bootstrap, part.method, self.resamples, point)
        return point.run(part.method.cost, point)

    def run(
        self,
        numbers: range,
        store: Store | None,
        cores: int,
        share: tuple[int, int] = (0, 1),
        progress: Progress | None = None,
    ) -> Arrays:
        """These points' results, each named `part.variable` and stacked along a first axis.

        Without a store, nothing is kept beyond the points in hand.
        """
        rows: dict[str, list[np.ndarray]] = {}
        for part, points in self._batches(numbers, _POINTS_AT_ONCE if store else 4 * cores):
            kept = store or Store()
            if self.name == "ensemble":
                timings = run_ensembles(part.method, points, kept, cores, share)
                results: Iterator[Arrays] = ({"steps": timing["steps"]} for timing in timings)
            elif self.name == "bootstrap":
                results = run_bootstraps(part.method, points, self.resamples, kept, cores)
            else:
                results = kept.map("exact", part.method.compute, points, cores)
            for arrays in results:
                for name, values in arrays.items():
                    rows.setdefault(f"{part.name}.{name}", []).append(values)
                if progress:
                    progress(1)
        return {name: np.stack(values) for name, values in rows.items()}

    def _batches(self, numbers: range, size: int) -> Iterator[tuple[Part, list[Point]]]:
        offset = 0
        for part in self.parts:
            own = range(max(0, numbers.start - offset), min(len(part), numbers.stop - offset))
            for first in range(0, len(own), size):
                yield part, list(part.points(own[first : first + size]))
            offset += len(part)


def stages_of(study: Study, seed: int) -> dict[str, Stage]:
    parts = parts_of(study, seed)
    sampled = tuple(part for part in parts if isinstance(part.method, Sampling))
    stages = (
        Stage("ensemble", sampled),
        Stage("bootstrap", sampled, study.bootstrap),
        Stage("exact", tuple(part for part in parts if not isinstance(part.method, Sampling))),
    )
    return {stage.name: stage for stage in stages}
