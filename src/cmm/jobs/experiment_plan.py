"""The plan of an experiment: its files, their batches, and the jobs that work through them.

    fit_records        fits the model to all the records of a point, if the study asks for that
    filter_records     reads, calibrates and filters one batch of a point's files
    measure_witness    estimates a point's ξ from its batches, and resamples the shots

Each of these is a `Step`. Its answer is kept in the store, under a hash of its settings, of its
files' checksums and of the steps that it needs. So a step is repeated only if one of those changes.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cmm.calculations.points import Arrays, Batch, Point, as_row, named
from cmm.checks import PlacedError, at, seed_text
from cmm.errors import InputError
from cmm.execution.data_files import DataFile, buckets, data_files, pattern_of
from cmm.execution.stages import Advance
from cmm.execution.store import Store
from cmm.jobs.packing import Job
from cmm.jobs.plan import STORE, WORK, Plan
from cmm.jobs.staleness import NUMERICAL_CODE, PREVIOUS, RESULTS, STATE, code_digest
from cmm.model.model import model_text
from cmm.runtime.digests import digest
from cmm.runtime.parallel import run_task
from cmm.studies.experiments import Experiment, Values

if TYPE_CHECKING:
    import xarray as xr

RECORD_STAGES = FIT, FILTER, MEASURE = ("fit_records", "filter_records", "measure_witness")
_CODE = (*NUMERICAL_CODE, "detector", "records", "api", "studies/measuring.py")

_BATCH_BYTES = 16e6  # the most data in one batch, whatever job_minutes is
_LEAST_BYTES = 16e3  # a smaller file takes about as long to read as one of this size
# Rough costs for each byte of the files, with room for samples that are stored in one byte each.
_SECONDS_PER_BYTE = {FIT: 2e-6, FILTER: 4e-7, MEASURE: 5e-8}
_MEMORY_PER_BYTE = {FIT: 30, FILTER: 30, MEASURE: 1}
_DISK_PER_BYTE = 0.1
_STEP_SECONDS = 1


@dataclass(frozen=True)
class Step:
    """One piece of an experiment's work. `compute` is given the answers of the steps it `needs`."""

    stage: str
    place: Values  # its point
    name: str  # decides which job it joins; it does not change with the files' contents
    settings: object  # all else that its answer depends on, as JSON can hold it
    files: Sequence[DataFile]  # the data files that it reads
    needs: Sequence[Step]
    size: float  # bytes of the files that it stands for
    compute: Callable[..., Arrays]

    @cached_property
    def key(self) -> str:
        files = [(file.path, file.checksum) for file in self.files]
        return digest([self.settings, files, [step.key for step in self.needs]])

    @property
    def seconds(self) -> float:
        return _STEP_SECONDS * (self.stage != FILTER) + _SECONDS_PER_BYTE[self.stage] * self.size


@dataclass(frozen=True)
class MeasuredPoint:
    """The files whose names give the same values, and the steps that are taken with them."""

    values: Values
    files: Sequence[DataFile]
    steps: Mapping[str, Sequence[Step]]  # by stage


def _bytes(*files: DataFile) -> float:
    return sum(max(file.size, _LEAST_BYTES) for file in files)


def _measuring(function: str, *arguments: object) -> Arrays:
    """Call a function of `studies.measuring`, which is too slow to import while planning."""
    from cmm.studies import measuring

    return getattr(measuring, function)(*arguments)


@dataclass(frozen=True)
class ExperimentPlan(Plan):
    """`listing` holds the files by their key in the config. A job is given the main process's."""

    study: Experiment
    listing: dict[str, list[DataFile]] = field(default_factory=dict)

    @cached_property
    def files(self) -> dict[str, list[DataFile]]:
        if self.listing:
            return self.listing
        found: dict[str, list[DataFile]] = {}
        for key, patterns in self.study.patterns.items():
            # A vacuum trace holds no shots, though it may lie among them and match their pattern.
            others = {os.path.realpath(file.path) for files in found.values() for file in files}
            with at(*self.study.place_of(key)):
                paths = self._matches(patterns, others if key == "files" else set())
                found[key] = data_files(paths, STATE / "checksums" / digest(patterns))
        return found

    def _matches(self, patterns: Sequence[str], others: set[str]) -> list[str]:
        ours = tuple(f"{folder.resolve()}{os.sep}" for folder in (WORK, PREVIOUS))
        outputs = {os.path.realpath(path) for path in (*self.datasets, *self.shown)}
        paths: dict[str, str] = {}  # by the real path, so that no file counts twice
        for text in patterns:
            found = ((os.path.realpath(path), path) for path in pattern_of(text).matches())
            new = [
                (real, x) for real, x in found if real not in others and not real.startswith(ours)
            ]
            if not new:
                raise InputError(
                    f"no data file matches {text}; a path starts from the config's folder"
                )
            for real, path in new:
                if real in outputs:
                    raise InputError(
                        f"{path} is a result of this study; keep data out of {RESULTS}"
                    )
                paths.setdefault(real, path)
        return list(paths.values())

    @cached_property
    def measured_points(self) -> list[MeasuredPoint]:
        labelled = {}
        for key, files in self.files.items():
            with at(*self.study.place_of(key)):
                patterns = self.study.patterns[key]
                labelled[key] = [(x, self.study.values_in(x.path, patterns)) for x in files]
        groups: dict[tuple[float | str, ...], list[DataFile]] = {}
        for file, values in labelled.pop("files"):
            groups.setdefault(tuple(values[x] for x in self.study.dimensions), []).append(file)
        points = []
        for place, files in sorted(groups.items()):
            values, vacua = dict(zip(self.study.dimensions, place, strict=True)), {}
            for key, candidates in labelled.items():
                vacua[key] = [file for file, its in candidates if its.items() <= values.items()]
                if not vacua[key]:
                    raise PlacedError(self.study.place_of(key), f"has no file for {named(values)}")
            points.append(self._point(values, files, vacua))
        return points

    def _point(
        self, values: Values, files: list[DataFile], vacua: Mapping[str, list[DataFile]]
    ) -> MeasuredPoint:
        study, vacuum = self.study, vacua.get("vacuum", [])
        try:
            model = study.model_at(values)
        except InputError as error:
            raise PlacedError(("files",), f"{files[0].path}: {error}") from None
        read = study.read | ({"vacuum": [file.path for file in vacuum]} if vacuum else {})
        recovery = [study.feedforward, study.witness]

        def step(
            stage: str,
            shots: list[DataFile],
            more: list[DataFile],
            needs: list[Step],
            *rest: object,
        ) -> Step:
            # The function's arguments are also the settings, so none can be left out of the key.
            arguments = [model_text(model), *rest]
            read_here = more if stage == MEASURE else shots + more
            compute = partial(_measuring, stage, *arguments)
            return Step(
                stage, values, shots[0].path, arguments, read_here, needs, _bytes(*shots), compute
            )

        def paths(files: Sequence[DataFile]) -> list[str]:
            return [file.path for file in files]

        columns = [study.angle, study.outcome]
        fit = step(FIT, files, vacuum, [], paths(files), read, *columns, study.fit)
        fits = [fit] if study.fit else []
        batches = list(buckets(files, lambda file: file.path, _bytes, _BATCH_BYTES))
        filters = [
            step(FILTER, batch, vacuum, fits, paths(batch), read, *columns, *recovery)
            for batch in batches
        ]
        scale = vacua.get("outcome_vacuum", [])
        final = [study.duration, study.outcome, study.degrees, paths(scale), *recovery]
        sampling = [study.bootstrap, seed_text(self.config.seed)]
        measure = step(MEASURE, files, scale, fits + filters, paths(files), *final, *sampling)
        return MeasuredPoint(values, files, {FIT: fits, FILTER: filters, MEASURE: [measure]})

    @property
    def points(self) -> int:
        return len(self.measured_points)

    @cached_property
    def _packs(self) -> dict[str, dict[str, list[Step]]]:
        """Each job's steps, by stage and by the job's name, which changes when a step does."""
        packs = {}
        for stage in RECORD_STAGES:
            steps = [step for point in self.measured_points for step in point.steps[stage]]
            found = buckets(
                steps, lambda x: x.name, lambda x: x.seconds, 60 * self.config.job_minutes
            )
            packs[stage] = {digest([step.key for step in pack])[:16]: pack for pack in found}
        return packs

    @cached_property
    def jobs(self) -> dict[str, dict[str, Job]]:
        def job(stage: str, steps: list[Step]) -> Job:
            sizes, seconds = [step.size for step in steps], sum(step.seconds for step in steps)
            memory = _MEMORY_PER_BYTE[stage] * max(sizes)
            disk = _DISK_PER_BYTE * sum(sizes) if stage == FILTER else 0
            return Job(range(len(steps)), (0, 1), {stage: seconds}, memory, disk)

        return {
            stage: {name: job(stage, steps) for name, steps in packs.items()}
            for stage, packs in self._packs.items()
        }

    def version(self, stage: str) -> str:
        return code_digest(*_CODE, wording=False)[:16]

    @cached_property
    def _marker_of(self) -> dict[str, str]:
        """The marker of the job that takes each step, by the step's key."""
        return {
            step.key: marker
            for stage, packs in self._packs.items()
            for marker, steps in zip(self.markers[stage], packs.values(), strict=True)
            for step in steps
        }

    def waits_for(self, stage: str, job: str) -> list[str]:
        needed = (need for step in self._packs[stage][job] for need in step.needs)
        return sorted({self._marker_of[need.key] for need in needed})

    def data_read_by(self, stage: str, job: str) -> list[str]:
        return sorted({file.path for step in self._packs[stage][job] for file in step.files})

    @property
    def numbers(self) -> object:
        return [self.version(MEASURE), [x.steps[MEASURE][0].key for x in self.measured_points]]

    @property
    def datasets(self) -> list[str]:
        return [self.result, self.result.removesuffix(".nc") + "_shots.nc"]

    def compute(
        self, stage: str, job: str, generation: int, threads: int, advance: Advance
    ) -> None:
        store = Store(STORE, self.version(stage), generation)
        with store.saving():
            for step in self._packs[stage][job]:
                _answer(step, store, any_generation=False)
                advance(1)

    def gathered(self) -> list[xr.Dataset]:
        from cmm.studies.experiment_results import PointAnswers, experiment_datasets

        store = Store(STORE, self.version(MEASURE))
        with store.saving():
            points = [
                PointAnswers(
                    point.values,
                    [file.path for file in point.files],
                    *([_answer(step, store) for step in point.steps[x]] for x in RECORD_STAGES),
                )
                for point in self.measured_points
            ]
        return experiment_datasets(self.study, self.config.seed, points, self.files)


def _answer(step: Step, store: Store, any_generation: bool = True) -> Arrays:
    """A step's arrays: from the store, or else computed and put there."""

    def make(_: Batch) -> Iterator[tuple[np.ndarray, Arrays]]:
        needed = [_answer(need, store) for need in step.needs]
        task = partial(step.compute, *needed)
        # A failure names the point, if the study has several.
        arrays = Point(step.place, {}).run(run_task, task) if step.place else run_task(task)
        for file in step.files:
            file.refuse_change()
        yield np.arange(1), as_row(arrays)

    ((_, arrays),) = store.completed(
        step.stage, Batch({}, {"key": step.key}, 1), make, any_generation
    )
    return {name: values[0, ...] for name, values in arrays.items()}
