"""One study of a run: its jobs, and the files that they make."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from cmm.errors import InputError
from cmm.jobs.config import Config
from cmm.jobs.packing import Job, jobs_of
from cmm.runtime.files import write_netcdf
from cmm.runtime.parallel import connected
from cmm.studies.gather import config_text, gather
from cmm.studies.kinds import Projection, Study
from cmm.studies.points import Arrays, digest, source_digest
from cmm.studies.stages import Stage, stages_of
from cmm.studies.store import Store
from cmm.studies.sweeps import efficiency_axis

RESULTS = Path("results")
WORK = RESULTS / "work"
FIGURES = ("xi_corr", "recovered", "least_eta", "xi", "dephasing")


@dataclass(frozen=True)
class Plan:
    """A job's file is named after its stage's hash and its points, so no stale one is ever used."""

    name: str
    study: Study
    config: Config

    @cached_property
    def stages(self) -> dict[str, Stage]:
        return stages_of(self.study, self.config.seed)

    @cached_property
    def jobs(self) -> dict[str, dict[str, Job]]:
        """Each stage's jobs, by the name of their file."""
        return {
            name: {
                f"{stage.digest}/{job.name}": job
                for job in jobs_of(stage, 60 * self.config.job_minutes * self.threads(name))
            }
            for name, stage in self.stages.items()
        }

    @cached_property
    def digest(self) -> str:
        """Changes with anything that changes the study's file."""
        stages = [stage.digest for stage in self.stages.values()]
        code = source_digest("studies/gather.py", "version.py")
        return digest([stages, config_text(self.study), code])

    def threads(self, stage: str) -> int:
        """Exact points are mostly Python, which threads do not speed up."""
        return 1 if stage == "exact" else self.config.job_threads

    def job(self, stage: str, name: str) -> Job:
        if name not in self.jobs[stage]:
            raise InputError("cmm changed while the workflow ran; start the workflow again")
        return self.jobs[stage][name]

    @cached_property
    def files(self) -> dict[str, list[str]]:
        """The outputs of each stage's jobs, in the order of their points."""
        return {
            stage: [f"{WORK}/{self.name}/{stage}/{name}.nc" for name in jobs]
            for stage, jobs in self.jobs.items()
        }

    def ensemble_files(self, points: range) -> list[str]:
        """The outputs of the ensemble jobs that hold any of these points."""
        jobs = list(self.jobs["ensemble"].values())
        first = bisect_right(jobs, points.start, key=lambda job: job.points.stop)
        stop = bisect_left(jobs, points.stop, key=lambda job: job.points.start)
        return self.files["ensemble"][first:stop]

    @property
    def pieces(self) -> list[str]:
        """The job files that are gathered."""
        return self.files["bootstrap"] + self.files["exact"]

    @property
    def section(self) -> str:
        return "projections" if isinstance(self.study, Projection) else "sweeps"

    @property
    def result(self) -> str:
        return f"{RESULTS}/{self.section}/{self.name}.nc"

    @property
    def figures(self) -> list[str]:
        if isinstance(self.study, Projection):
            names = ["xi"] + ["dephasing"] * bool(self.study.noises)
        else:
            names = ["xi_corr", "recovered"] + ["least_eta"] * bool(efficiency_axis(self.study))
        return [
            f"{RESULTS}/figures/{self.name}_{n}.{kind}" for n in names for kind in ("png", "pdf")
        ]

    @property
    def tables(self) -> list[str]:
        kinds = ("csv", "md") if isinstance(self.study, Projection) else ()
        return [f"{RESULTS}/tables/{self.name}_lifetimes.{kind}" for kind in kinds]

    def run_job(self, stage: str, name: str, output: str, threads: int) -> None:
        job = self.job(stage, name)
        with connected(self.config.scheduler):
            results = self.stages[stage].run(job.points, Store(WORK / "store"), threads, job.share)
        variables = {key: ([f"{key}.{i}" for i in range(x.ndim)], x) for key, x in results.items()}
        write_netcdf(xr.Dataset(variables), output)

    def gather(self) -> None:
        """Write the study's file, and remove what only an earlier config of it made."""
        write_netcdf(gather(self.study, self.config.seed, map(_arrays, self.pieces)), self.result)
        for stage, files in self.files.items():
            for path in set((WORK / self.name / stage).glob("*/*.nc")) - set(map(Path, files)):
                path.unlink()
        for figure in FIGURES:
            for path in (RESULTS / "figures").glob(f"{self.name}_{figure}.p[nd][gf]"):
                if path.as_posix() not in self.figures:
                    path.unlink()


def _arrays(path: str) -> Arrays:
    with xr.open_dataset(path, engine="netcdf4") as data:
        return {str(name): np.asarray(values) for name, values in data.items()}
