"""What the rules of the Snakefile ask of cmm, and what happens before and after the jobs."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

from cmm.errors import InputError, about
from cmm.jobs import slurm, staleness
from cmm.jobs.config import NAMES, Keys, with_paths
from cmm.jobs.console import Task, list_results, say, say_headline, warn
from cmm.jobs.packing import Job, threads_for
from cmm.jobs.plan import STAGES, GridPlan
from cmm.jobs.run import Run
from cmm.jobs.snakemake_link import DueJob, Host, watch_signals
from cmm.jobs.staleness import PREVIOUS, RESULTS, Receipt, Stamp, is_current
from cmm.jobs.study_jobs import headline_of, tally_file
from cmm.runtime.digests import digest
from cmm.runtime.files import remove_abandoned
from cmm.runtime.parallel import connected


class Session:
    """A run of the workflow, as the Snakefile sees it.

    It is made when Snakemake reads the Snakefile: once in the main process, and once more in each
    job on a cluster. `module` is the name under which a user's workflow has imported the Snakefile,
    and `config` holds that module's keys.
    """

    def __init__(self, host: Host, config: Keys, default: Path, module: str | None) -> None:
        self.host = host
        # The jobs find the checked config through this environment variable. In `params`, any edit
        # of the config would make Snakemake repeat every job.
        self.variable = "CMM_RUN" + (f"_{digest(module)[:8]}" if module else "")
        self._prefix = ""  # what a module statement puts before every path
        self._stamps: dict[str, Stamp] = {}  # by path, for the results that the targets need
        self._time_limits: dict[str | None, float] = {}  # Slurm's, in minutes, by rule
        # No file is changed in place, so none needs a lock, which many cluster file systems lack.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
        if not host.is_main_process:
            self.run = Run.from_snapshot(os.environ[self.variable])
            return
        if module:
            with about(f"the config of the module {module}"):
                keys = with_paths(config, Path())
                self.run = Run.of(keys) if keys else Run.checked(default)
        else:
            self.run = host.read_config(default)
        os.environ[self.variable] = str(self.run.snapshot())
        if host.console:
            host.console.summarise = self.summarise

    # What the rules ask for.

    def adopt(self, rules: object) -> None:
        """Give all of cmm's rules the config's Slurm account and partition."""
        resources = self.run.config.model_dump(include=set(NAMES), exclude_none=True)
        self._prefix = self.host.adopt(rules, resources)

    def stamp(self, outputs: Iterable[str], recipe: str, study: str | None = None) -> str:
        """The path of an input that makes a job due, unless its outputs are up to date."""
        stamp = Stamp(tuple(map(str, outputs)), recipe, study and self.run.plans[study].owner)
        path = str(stamp.path)
        if self.host.is_main_process and path not in self._stamps:
            # Snakemake has begun to plan, so its options and its targets are known at last.
            if not self._stamps:
                self._note_forced_stages()
            if study and self.host.dry_run and not self._wants_studies:
                say(self.run.estimate())
            stamp.place()
        self._stamps[path] = stamp
        return path

    @property
    def _wants_studies(self) -> bool:
        """Whether the targets need any of the config's studies. The target `paper` needs none."""
        return any(stamp.study for stamp in self._stamps.values())

    def _note_forced_stages(self) -> None:
        """Tell the jobs which points `--forceall` or `--forcerun RULE` wants computed again."""
        forced: set[str] = set()
        for stage, following in STAGES.items():
            if stage in forced or self.host.forces(stage):
                forced |= {stage, following or stage}
        if forced:
            self.run.generations = dict.fromkeys(sorted(forced), int(time.time()))
            os.environ[self.variable] = str(self.run.snapshot())

    def job(self, study: str, stage: str, name: str) -> Job:
        job = self.run.plans[study].jobs[stage].get(name)
        if job is None:
            raise InputError("cmm changed while the workflow ran; start the workflow again")
        return job

    def inputs(self, study: str, stage: str, name: str) -> list[str]:
        """The markers that a job waits for."""
        self.job(study, stage, name)
        return self.run.plans[study].waits_for(stage, name)

    @cache  # noqa: B019  (a session lasts as long as its process)
    def threads(self, study: str, stage: str) -> int:
        """The threads for each job. On one machine, a few long jobs share out the idle cores."""
        plan = self.run.plans[study]
        local = self.host.is_main_process and not (self.host.on_cluster or plan.config.scheduler)
        if not (local and isinstance(plan, GridPlan)):  # an experiment's job uses one thread
            return plan.threads(stage)
        jobs = list(plan.jobs[stage].values())
        return max(plan.threads(stage), threads_for(jobs, self.host.cores))

    def job_minutes(self, study: str, stage: str, name: str, threads: int, attempt: int) -> int:
        """The time to ask for. Only a cluster enforces it, so only then are some points timed."""
        timed = self.host.is_main_process and (self.host.on_cluster or self.host.dry_run)
        paces = self.run.plans[study].paces[stage] if timed else None
        return self.minutes(self.job(study, stage, name).minutes(threads, paces), attempt, stage)

    def job_megabytes(self, study: str, stage: str, name: str, threads: int, attempt: int) -> int:
        """The memory to ask for, which doubles with each retry."""
        return self.job(study, stage, name).megabytes(threads) * 2 ** (attempt - 1)

    def minutes(self, first: float, attempt: int, rule: str | None = None) -> int:
        """`first`, doubled for each retry, but no further than the partition allows."""
        wanted = first * 2 ** (attempt - 1)
        if limits := self._time_limits:
            wanted = max(first, min(wanted, limits.get(rule, min(limits.values()))))
        return int(wanted)

    def outdated(self) -> list[str]:
        """The studies whose datasets were made from other settings or code than today's."""
        return [
            name
            for name, plan in self.run.plans.items()
            if (receipt := Receipt.of(self._prefix + plan.result)) and receipt.recipe != plan.recipe
        ]

    # Before and after the jobs.

    def start(self) -> None:
        """Refuse what cannot work, and then move the stale results out of the way."""
        console = self.host.console
        watch_signals(console.stopping if console else lambda _: None)
        due = list(self.host.due_jobs())
        stamps = [self._stamps[path] for job in due for path in job.inputs if path in self._stamps]
        if self.host.touching:
            for stamp in stamps:
                stamp.accept()
            return
        for rule, request in self.host.slurm_requests():
            self._time_limits[rule] = slurm.check(request)
        with connected(self.run.config.scheduler):  # fail once and now, and not in every job
            pass
        stale = {path: stamp.study for stamp in stamps for path in stamp.outputs}
        for plan in self.run.plans.values():
            # A study's other files would look current, though they may be no targets of this run.
            if plan.owner in stale.values():
                own = staleness.files_of(plan.owner, self._prefix + str(RESULTS))
                if self._prefix + plan.result not in stale:  # only its figures and tables are due
                    own = [path for path in own if not path.endswith(".nc")]
                stale |= dict.fromkeys(own, plan.owner)
        warn(staleness.set_aside(stale), 3, f"others like these are in {PREVIOUS}")
        remove_abandoned(RESULTS)
        if console:
            tasks = {job.number: self._task(job) for job in due if job.outputs}
            points = {name: plan.points for name, plan in self.run.plans.items()}
            console.follow(tasks, points, self.host.log_file)

    def _task(self, due: DueJob) -> Task:
        if due.rule in STAGES:
            study = due.wildcards["study"]
            job = self.job(study, due.rule, due.wildcards["job"])
            points = len(job.points) / job.share[1]
            return Task(study, job.seconds(), points, tally_file(due.outputs[0]))
        if owner := next((self._stamps[x].study for x in due.inputs if x in self._stamps), None):
            return Task(owner.partition("/")[2], 0)
        return Task(due.rule.partition("_")[0], due.minutes)

    def end(self) -> None:
        """The last hook. Under `cmm run`, the console asks for the summary once its bars end."""
        if not (self.host.console or self.host.touching):
            self.summarise(idle=False)

    def summarise(self, idle: bool) -> None:
        """Remove the old results that have been replaced, and say what there is now.

        `idle` means that Snakemake found no job to run.
        """
        recipes = {path: x.recipe for x in self._stamps.values() for path in x.outputs}
        wanted = set(recipes)
        # Options such as --batch and --until hide jobs from Snakemake, so ask the receipts.
        plans = self.run.plans if self._wants_studies or not wanted else {}
        for plan in plans.values():
            recipes |= {self._prefix + path: recipe for path, recipe in plan.recipes.items()}
        current = {path for path, recipe in recipes.items() if is_current(path, recipe)}
        whole = [x for x in plans.values() if {self._prefix + y for y in x.recipes} <= current]
        kept = staleness.clear_previous(plan.owner for plan in whole)
        if idle and (stale := sorted(recipes.keys() - current)):
            say(f"These options leave nothing to do, but {len(stale)} results are not up to date,")
            say(f"such as {stale[0]}")
        elif idle:
            say("Everything is up to date.")
        for name, plan in plans.items():
            if (result := self._prefix + plan.result) in current & wanted:
                with suppress(KeyError, AttributeError):  # --touch took another config's file
                    say_headline(name, **headline_of(plan, Path(result)))
        list_results(current & wanted, f"{self._prefix}{RESULTS}/")
        if kept:
            say(f"The last good results that are not yet replaced are in {PREVIOUS.resolve()}")
