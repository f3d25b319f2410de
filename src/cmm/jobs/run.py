"""A run of the workflow: the config that it checks once, and hands on to its jobs."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from cmm.checks import PlacedError, at, seed_text
from cmm.checks.document import Document
from cmm.errors import about
from cmm.execution.data_files import DataFile
from cmm.jobs.config import NAMES, Config, Keys, overrides_from, with_paths
from cmm.jobs.experiment_plan import ExperimentPlan
from cmm.jobs.plan import STAGES, GridPlan, Plan
from cmm.jobs.staleness import STATE
from cmm.runtime.digests import digest
from cmm.runtime.files import write_text
from cmm.runtime.progress import doing
from cmm.studies.experiments import Experiment
from cmm.studies.grid import GridStudy
from cmm.studies.kinds import SECTIONS

_MANY_JOBS = 10_000


class Run:
    """A config, and a plan for each of its studies.

    `generations` names the stages that the user has forced to run again. Each has a number, and its
    jobs ignore the stored points of any lower one. `listings` holds each experiment's files, if
    those have been found already.
    """

    def __init__(
        self,
        config: Config,
        generations: Mapping[str, int] | None = None,
        listings: Mapping[str, Mapping[str, list[list]]] | None = None,
    ) -> None:
        self.config, self.generations = config, dict(generations or {})
        self.plans: dict[str, Plan] = {}
        for name, study in config.studies.items():
            if isinstance(study, GridStudy):
                self.plans[name] = GridPlan(name, study, config)
            elif isinstance(study, Experiment):
                rows = (listings or {}).get(name, {})
                listing = {key: [DataFile(*row) for row in rows[key]] for key in rows}
                self.plans[name] = ExperimentPlan(name, study, config, listing)

    @classmethod
    def checked(cls, path: str | os.PathLike[str], overrides: Sequence[str] = ()) -> Run:
        """Read a config file, with the top-level keys that `--config KEY=VALUE ...` replaces."""
        replaced = overrides_from(overrides)
        with about("--config"):
            cls.of(replaced)
        document = Document(path, NAMES)
        with document.located():
            return cls.of(with_paths(document.data, document.path.parent) | replaced)

    @classmethod
    def of(cls, keys: Keys) -> Run:
        """Check a config's keys, and refuse now whatever would make a job fail later."""
        run = cls(Config(**keys))
        makers: dict[str, str] = {}
        for name, plan in run.plans.items():
            with at(plan.study.section, name), doing(f"checking {name}"):
                plan.study.check()
                plan.jobs  # noqa: B018  (planning finds a model that is too large)
                for path in (*plan.datasets, *plan.shown):
                    if (other := makers.setdefault(path.lower(), name)) != name:
                        raise PlacedError((), f"{other} makes {path} too; rename one")
        return run

    def snapshot(self) -> Path:
        """Save the config with its models for the jobs, so that the user may edit the originals."""
        keys = json.loads(self.config.model_dump_json(exclude={*SECTIONS}, exclude_none=True))
        keys["seed"] = seed_text(self.config.seed)
        for name, plan in self.plans.items():
            keys.setdefault(plan.study.section, {})[name] = json.loads(plan.study.config_text())
        listings = {k: x.files for k, x in self.plans.items() if isinstance(x, ExperimentPlan)}
        text = json.dumps({"config": keys, "generations": self.generations, "listings": listings})
        path = (STATE / f"{digest(text)}.json").resolve()
        write_text(text, path)
        return path

    @classmethod
    def from_snapshot(cls, path: str | Path) -> Run:
        snapshot = json.loads(Path(path).read_bytes())
        return cls(Config(**snapshot["config"]), snapshot["generations"], snapshot["listings"])

    def targets(self) -> list[str]:
        return [path for plan in self.plans.values() for path in plan.recipes]

    def estimate(self) -> str:
        """The points and jobs of each study, and their cost if none of the work is done yet."""
        from tabulate import tabulate

        if not self.plans:
            return "The config holds no study."
        rows = {}
        stages = [x for x in STAGES if any(x in plan.jobs for plan in self.plans.values())]
        for name, plan in self.plans.items():
            jobs = [(stage, job) for stage, named in plan.jobs.items() for job in named.values()]
            rows[name] = {
                "points": plan.points,
                **{f"{stage} jobs": len(plan.jobs.get(stage, ())) for stage in stages},
                "CPU minutes": sum(job.seconds(plan.paces[stage]) for stage, job in jobs) / 60,
                "disk (MB)": sum(job.disk for _, job in jobs) / 1e6,
            }
        total = {key: sum(row[key] for row in rows.values()) for key in next(iter(rows.values()))}
        text = tabulate(
            [
                [name, *map(float, row.values())]
                for name, row in (rows | {"(total)": total}).items()
            ],
            ["", *total],
            floatfmt=(*[",.0f"] * (2 + len(stages)), ",.2f", ",.1f"),
            disable_numparse=[0],
        )
        text += "\nThese are estimates for a run from nothing, timed on a few points here."
        if "filter_records" in stages:
            text += " An experiment's go by the size of its files."
        if sum(x for key, x in total.items() if key.endswith("jobs")) > _MANY_JOBS:
            text += "\nSnakemake is slow with so many jobs; raise job_minutes."
        return text
