"""A run of the workflow: the config that it checks once, and hands on to its jobs."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from cmm.checks.arguments import seed_text
from cmm.checks.document import Document
from cmm.checks.schema import at
from cmm.errors import InputError, about
from cmm.jobs.config import Config, with_model_paths
from cmm.jobs.plan import RESULTS, Plan
from cmm.jobs.stamps import STATE, retire_stamps
from cmm.runtime.files import remove_abandoned, write_text
from cmm.runtime.parallel import connected
from cmm.studies.gather import config_text
from cmm.studies.points import digest
from cmm.studies.stages import check_points

SNAPSHOT = "CMM_RUN"  # the environment variable through which jobs find their config
_MANY_JOBS = 10_000


class Run:
    """A config, and a plan for each of its studies."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.plans = {name: Plan(name, study, config) for name, study in config.studies.items()}

    @classmethod
    def checked(
        cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
    ) -> Run:
        """Read a config, with some top-level keys replaced, and refuse all that can be foreseen."""
        with about("--config"):
            Config(**overrides or {})
        document = Document(path)
        with document.located():
            keys = with_model_paths(document.data, document.path.parent)
            run = cls(Config(**keys | dict(overrides or {})))
            for plan in run.plans.values():
                with at(plan.section, plan.name):
                    check_points(plan.study)
                    plan.jobs  # noqa: B018  (finds a model that is past a limit)
        return run

    @classmethod
    def begin(cls, files: Sequence[str | os.PathLike[str]], overrides: Mapping[str, Any]) -> Run:
        """Check the config, and leave a copy for the jobs, so that editing it cannot upset them."""
        if len(files) > 1:
            raise InputError("give one config file; cmm does not merge several")
        run = cls.checked(files[0], overrides)
        keys = json.loads(run.config.model_dump_json(exclude={"seed", "sweeps", "projections"}))
        keys["seed"] = seed_text(run.config.seed)
        for plan in run.plans.values():
            keys.setdefault(plan.section, {})[plan.name] = json.loads(config_text(plan.study))
        text = json.dumps({key: value for key, value in keys.items() if value is not None})
        path = (STATE / f"{digest(text)}.json").resolve()
        write_text(text, path)
        os.environ[SNAPSHOT] = str(path)
        # No file is changed in place, so none needs a lock, which many cluster file systems lack.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
        return run

    @classmethod
    def joined(cls) -> Run:
        """The run that this job belongs to."""
        keys = json.loads(Path(os.environ[SNAPSHOT]).read_text(encoding="utf-8"))
        return cls(Config(**keys))

    def start(self, jobs: Sequence[tuple[list[str], list[str]]]) -> None:
        """Given the outputs and inputs of each job to be run, leave no old file for a failure."""
        with connected(self.config.scheduler):  # fails once and now, and not in every job
            pass
        for outputs, _ in jobs:
            for path in filter(Path.is_file, map(Path, outputs)):
                path.unlink()
        retire_stamps(jobs)
        remove_abandoned(RESULTS)

    def targets(self) -> list[str]:
        return [path for p in self.plans.values() for path in (p.result, *p.figures, *p.tables)]

    def outdated(self) -> list[str]:
        """The studies whose files were made from other settings than this config's."""
        seed = seed_text(self.config.seed)
        return [
            plan.name
            for plan, made in self._gathered()
            if (made["config"], made["seed"]) != (config_text(plan.study), seed)
        ]

    def _gathered(self) -> Iterator[tuple[Plan, dict[str, Any]]]:
        """Each study that has a file, with that file's attributes."""
        for plan in self.plans.values():
            if Path(plan.result).exists():
                with xr.open_dataset(plan.result, engine="netcdf4") as data:
                    yield plan, data.attrs

    def slurm_resources(self) -> dict[str, str]:
        return self.config.model_dump(
            include={"slurm_account", "slurm_partition"}, exclude_none=True
        )

    def estimate(self) -> str:
        """The points and jobs of each study, and their cost if none of the work is done yet."""
        rows = {}
        for name, plan in self.plans.items():
            jobs = [job for stage in plan.jobs.values() for job in stage.values()]
            rows[name] = {
                "points": plan.study.points,
                **{f"{stage} jobs": len(named) for stage, named in plan.jobs.items()},
                "CPU minutes": sum(job.seconds for job in jobs) / 60,
                "disk (MB)": sum(job.disk for job in jobs) / 1e6,
            }
        if not rows:
            return "The config holds no sweep and no projection."
        table = pd.DataFrame(rows).T
        table = pd.concat([table, table.sum().to_frame("(total)").T])
        text = table.to_markdown(
            tablefmt="simple", floatfmt=(*[",.0f"] * 5, ",.2f", ",.1f"), disable_numparse=[0]
        )
        text += "\nTime and disk are estimates, for a run from nothing."
        if table.filter(like="jobs").iloc[-1].sum() > _MANY_JOBS:
            text += "\nSnakemake is slow with so many jobs; raise job_minutes."
        return text

    def report(self) -> str:
        """The gathered studies' warnings, and where the results are."""
        lines, files = [], []
        for plan, made in self._gathered():
            found = made["warnings"].splitlines()
            lines += [f"warning: {plan.name}: {line}" for line in found[:20]]
            if len(found) > 20:
                lines.append(f"warning: {plan.name}: all {len(found)} are in its file's attributes")
            files += [plan.result, *plan.figures[::2], *plan.tables]
        files = [f"  {path}" for path in files if Path(path).exists()]
        return "\n".join([*lines, f"The results are in {RESULTS.resolve()}", *files])
