"""One study of a run: its jobs, and the files that they make."""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from cmm.checks import seed_text
from cmm.execution.parts import Part
from cmm.execution.stages import Advance, Stage, compute_parts, stages_over
from cmm.execution.store import Store
from cmm.jobs.config import Config
from cmm.jobs.machine_speed import Paces, paces_of
from cmm.jobs.packing import Job, jobs_of, points_and_share
from cmm.jobs.staleness import RESULTS, code_digest, numerical_code
from cmm.runtime.digests import digest
from cmm.runtime.parallel import connected
from cmm.runtime.progress import doing
from cmm.studies.grid import GridStudy
from cmm.studies.study import Study

if TYPE_CHECKING:
    import xarray as xr

WORK = RESULTS / "work"
STORE = WORK / "store"
# Each stage is a rule of the workflow. Its value is the stage that works on what it computes.
STAGES = {
    "ensemble": "bootstrap",
    "bootstrap": None,
    "exact": None,
    "fit_records": "filter_records",
    "filter_records": "measure_witness",
    "measure_witness": None,
}
LABELLING_CODE = ("studies", "api/variables.py", "version.py")


@dataclass(frozen=True)
class Plan(ABC):
    """What a study is to run and to make. Every machine makes the same plan."""

    name: str
    study: Study
    config: Config

    # What each kind of plan supplies.

    @property
    @abstractmethod
    def points(self) -> int: ...

    @cached_property
    @abstractmethod
    def jobs(self) -> dict[str, dict[str, Job]]:
        """Each stage's jobs, by name."""

    @abstractmethod
    def version(self, stage: str) -> str:
        """A hash of what a stage's jobs do, beyond their names. It names their markers' folder."""

    @abstractmethod
    def waits_for(self, stage: str, job: str) -> list[str]:
        """The markers of the jobs that have to end before this one starts."""

    @abstractmethod
    def compute(
        self, stage: str, job: str, generation: int, threads: int, advance: Advance
    ) -> None:
        """Do one job, and put what it finds in the store."""

    @abstractmethod
    def gathered(self) -> "list[xr.Dataset]":
        """The contents of `datasets`. What the store lacks, or has damaged, is computed again."""

    @property
    @abstractmethod
    def numbers(self) -> object:
        """What the results' numbers depend on, besides the study's keys and the seed."""

    def data_read_by(self, stage: str, job: str) -> list[str]:
        """The user's files that a job reads."""
        return []

    @cached_property
    def paces(self) -> Paces:
        return {stage: {} for stage in self.jobs}

    def threads(self, stage: str) -> int:
        """The threads of each job on a cluster. A job on this machine may be given more."""
        return self.config.job_threads if stage in ("ensemble", "bootstrap") else 1

    # The files.

    @cached_property
    def markers(self) -> dict[str, list[str]]:
        """The empty files that each stage's jobs leave, in the jobs' order."""
        folders = {
            stage: f"{WORK}/{self.name}/{stage}/{self.version(stage)}" for stage in self.jobs
        }
        return {
            stage: [f"{folders[stage]}/{name}.done" for name in jobs]
            for stage, jobs in self.jobs.items()
        }

    @property
    def last_markers(self) -> list[str]:
        """The markers of the jobs that have to end before the study is gathered."""
        return [x for stage, paths in self.markers.items() if not STAGES[stage] for x in paths]

    @cached_property
    def recipe(self) -> str:
        """A hash of all the settings and code that the study's datasets depend on."""
        settings = [self.study.config_text(), seed_text(self.config.seed)]
        return digest([settings, self.numbers, code_digest(*LABELLING_CODE, wording=True)])

    @cached_property
    def recipes(self) -> dict[str, str]:
        """The recipe of each of the study's files, by its path."""
        drawing = digest([self.recipe, code_digest("reports", wording=True)])
        return dict.fromkeys(self.datasets, self.recipe) | dict.fromkeys(self.shown, drawing)

    @property
    def owner(self) -> str:
        """Names the study in receipts. Another config may use the same name in another section."""
        return f"{self.study.section}/{self.name}"

    @property
    def result(self) -> str:
        return f"{RESULTS}/{self.study.section}/{self.name}.nc"

    @property
    def datasets(self) -> list[str]:
        return [self.result]

    @property
    def figures(self) -> dict[str, str]:
        """The paths, without .png and .pdf, by the figure's name."""
        return {name: f"{RESULTS}/figures/{self.name}_{name}" for name in self.study.figures}

    @property
    def tables(self) -> dict[str, str]:
        """The paths, without .csv and .md, by the table's name."""
        return {name: f"{RESULTS}/tables/{self.name}_{name}" for name in self.study.tables}

    @property
    def shown(self) -> list[str]:
        """The paths of all the study's figures and tables."""
        figures = [f"{stem}.{kind}" for stem in self.figures.values() for kind in ("png", "pdf")]
        return figures + [f"{s}.{kind}" for s in self.tables.values() for kind in ("csv", "md")]


@dataclass(frozen=True)
class GridPlan(Plan):
    """The plan of a study whose points follow from its settings: a sweep, projection or budget."""

    study: GridStudy

    @property
    def points(self) -> int:
        return self.study.points

    @cached_property
    def parts(self) -> list[Part]:
        return list(self.study.parts(self.config.seed))

    @property
    def resamples(self) -> int:
        return getattr(self.study, "bootstrap", 0)

    @cached_property
    def stages(self) -> dict[str, Stage]:
        return stages_over(self.parts, self.resamples)

    @cached_property
    def jobs(self) -> dict[str, dict[str, Job]]:
        return {
            name: {
                job.name: job
                for job in jobs_of(stage, 60 * self.config.job_minutes * self.threads(name))
            }
            for name, stage in self.stages.items()
        }

    @cached_property
    def paces(self) -> Paces:
        with doing(f"timing a few points of {self.name}"):
            return paces_of(self.stages)

    def version(self, stage: str) -> str:
        return digest([self.stages[stage].digest, numerical_code()])[:16]

    def waits_for(self, stage: str, job: str) -> list[str]:
        if stage != "bootstrap":
            return []
        points, ensembles = self.jobs[stage][job].points, list(self.jobs["ensemble"].values())
        first = bisect_right(ensembles, points.start, key=lambda job: job.points.stop)
        stop = bisect_left(ensembles, points.stop, key=lambda job: job.points.start)
        return self.markers["ensemble"][first:stop]

    def compute(
        self, stage: str, job: str, generation: int, threads: int, advance: Advance
    ) -> None:
        numbers, share = points_and_share(job)
        with connected(self.config.scheduler):
            store = Store(STORE, numerical_code(), generation)
            self.stages[stage].run(numbers, store, threads, share, advance)

    def gathered(self) -> "list[xr.Dataset]":
        from cmm.studies.results import gather

        with connected(self.config.scheduler):
            found = compute_parts(self.parts, self.resamples, store=Store(STORE, numerical_code()))
        return [gather(self.study, self.config.seed, found)]

    @property
    def numbers(self) -> object:
        return numerical_code()
