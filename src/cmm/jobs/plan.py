"""One study of a run: its jobs, and the files that they make."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property

from cmm.checks import seed_text
from cmm.execution.parts import Part
from cmm.execution.stages import Stage, stages_over
from cmm.jobs.config import Config
from cmm.jobs.pace import Paces, paces_of
from cmm.jobs.packing import Job, jobs_of
from cmm.jobs.staleness import RESULTS, code_digest, numerical_code
from cmm.runtime.digests import digest
from cmm.runtime.progress import doing
from cmm.studies.study import Study

WORK = RESULTS / "work"
LABELLING_CODE = ("studies", "api/variables.py", "version.py")


@dataclass(frozen=True)
class Plan:
    """What a study is to run and to make. It follows from the config and the code alone."""

    name: str
    study: Study
    config: Config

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
        """Each stage's jobs, by name."""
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

    def threads(self, stage: str) -> int:
        """The threads of each job on a cluster. A job on this machine may be given more."""
        return 1 if stage == "exact" else self.config.job_threads

    def version(self, stage: str) -> str:
        """A hash of the stage's points and their code. It names the folder of the markers."""
        return digest([self.stages[stage].digest, numerical_code()])[:16]

    @cached_property
    def markers(self) -> dict[str, list[str]]:
        """The empty files that each stage's jobs leave, in the order of their points."""
        folders = {
            stage: f"{WORK}/{self.name}/{stage}/{self.version(stage)}" for stage in self.jobs
        }
        return {
            stage: [f"{folders[stage]}/{name}.done" for name in jobs]
            for stage, jobs in self.jobs.items()
        }

    def ensemble_markers(self, points: range) -> list[str]:
        """The markers of the ensemble jobs that simulate any of these points."""
        jobs = list(self.jobs["ensemble"].values())
        first = bisect_right(jobs, points.start, key=lambda job: job.points.stop)
        stop = bisect_left(jobs, points.stop, key=lambda job: job.points.start)
        return self.markers["ensemble"][first:stop]

    @cached_property
    def recipe(self) -> str:
        """A hash of all the settings and code that the study's dataset depends on."""
        labelling = code_digest(*LABELLING_CODE, wording=True)
        settings = [self.study.config_text(), seed_text(self.config.seed)]
        return digest([settings, numerical_code(), labelling])

    @cached_property
    def recipes(self) -> dict[str, str]:
        """The recipe of each of the study's files, by its path."""
        drawing = digest([self.recipe, code_digest("reports", wording=True)])
        return {self.result: self.recipe} | dict.fromkeys(self.shown, drawing)

    @property
    def owner(self) -> str:
        """Names the study in receipts. Another config may use the same name in another section."""
        return f"{self.study.section}/{self.name}"

    @property
    def result(self) -> str:
        return f"{RESULTS}/{self.study.section}/{self.name}.nc"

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
