"""A run as Snakemake drives it. The rules ask this for all they need, and its hooks call it."""

from __future__ import annotations

import atexit
import logging
import os
import signal
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from cmm.errors import InputError, about
from cmm.jobs import slurm, staleness
from cmm.jobs.config import NAMES, Keys, with_model_paths
from cmm.jobs.packing import Job, threads_for
from cmm.jobs.run import Run
from cmm.jobs.staleness import PREVIOUS, RESULTS, Receipt, Stamp
from cmm.jobs.study_jobs import headline_of, tally_file
from cmm.jobs.console import STOPPING, Task, Watch, say
from cmm.runtime import progress
from cmm.runtime.digests import digest
from cmm.runtime.files import remove_abandoned
from cmm.runtime.parallel import connected

if TYPE_CHECKING:
    from snakemake.jobs import Job as DueJob
    from snakemake.rules import Rule
    from snakemake.workflow import Workflow

STAGES = ("ensemble", "bootstrap", "exact")
_WARNINGS_SHOWN = 20


class Request:
    """What `cmm run` asks of the Snakefile, which runs in its process."""

    path: Path | None = None
    overrides: Sequence[str] = ()
    run: Run | None = None  # checked already, with those two
    brief = False  # progress bars in place of Snakemake's log


class Session:
    """Made once while the Snakefile is read: in the main process, and again in each remote job."""

    def __init__(self, workflow: Workflow, config: Keys, default: Path, module: str | None) -> None:
        self.workflow, self.is_main = workflow, workflow.is_main_process
        self.variable = "CMM_RUN" + (f"_{digest(module)[:8]}" if module else "")
        self.rules: dict[str, str] = {}  # cmm's name for each rule, by the name it has here
        self._results = ""  # the prefix that a module gives every path
        self._stamps: dict[str, Stamp] = {}
        self._time_limits: dict[str | None, float] = {}  # Slurm's, by rule
        self._said: set[str] = set()
        self._watch = Watch()
        self._brief = self._touching = False
        # No file is changed in place, so none needs a lock, which many cluster file systems lack.
        os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
        if not self.is_main:
            self.run = Run.joined(self.variable)
            return
        self.run = self._read(config, default, module)
        os.environ[self.variable] = str(self.run.snapshot())
        if not (module or workflow.output_settings.dryrun):
            self._listen()

    def _read(self, config: Keys, default: Path, module: str | None) -> Run:
        if module:
            with about(f"the config of the module {module}"):
                return Run.of(with_model_paths(config, Path())) if config else Run.checked(default)
        # cmm reads the file itself: Snakemake's reader takes 0123 for a number and 1e-3 for text.
        settings = self.workflow.config_settings
        files = settings.configfiles or [Request.path or default]
        if len(files) > 1:
            raise InputError("give one config file; cmm does not merge several")
        overrides = list(settings.config_args or ())
        if Request.run and (files[0], overrides) == (Request.path, Request.overrides):
            return Request.run
        return Run.checked(files[0], overrides)

    def _note_forced_stages(self) -> None:
        """Tell the jobs which points `--forceall` or `--forcerun RULE` wants computed again."""
        settings = self.workflow.dag_settings
        named = {self.rules.get(str(name)) for name in settings.forcerun}
        forced = {stage for stage in STAGES if settings.forceall or stage in named}
        if "ensemble" in forced:
            forced.add("bootstrap")
        if forced:
            self.run.generations = dict.fromkeys(sorted(forced), int(time.time()))
            os.environ[self.variable] = str(self.run.snapshot())

    # What the rules ask for.

    def adopt(self, rules: Iterable[tuple[str, Rule]]) -> None:
        """Give cmm's rules the config's account and partition, unless --set-resources has."""
        given = self.run.config.model_dump(include=set(NAMES), exclude_none=True)
        for name, rule in rules:
            self.rules[rule.name] = name
            fixed = self.workflow.resource_settings.overwrite_resources.get(rule.name, {})
            rule.resources.update({key: x for key, x in given.items() if key not in fixed})
            if name == "gather":
                self._results = str(rule.output[0]).rpartition(f"{RESULTS}/")[0]

    def stamp(self, outputs: Iterable[str], recipe: str, study: str | None = None) -> str:
        """The input that makes these results due, unless their receipts are right."""
        if self.is_main and not self._stamps:
            self._note_forced_stages()  # Snakemake knows them only once it plans the jobs
        is_first_study = study and not any(known.study for known in self._stamps.values())
        if self.is_main and is_first_study and self.workflow.output_settings.dryrun:
            say(self.run.estimate())  # only now is it known that the target needs the config
        stamp = Stamp(tuple(map(str, outputs)), recipe, study)
        if (path := str(stamp.path)) not in self._stamps and self.is_main:
            stamp.place()
        self._stamps[path] = stamp
        return path

    def job(self, study: str, stage: str, name: str) -> Job:
        job = self.run.plans[study].jobs[stage].get(name.rpartition("/")[2])
        if job is None:
            raise InputError("cmm changed while the workflow ran; start the workflow again")
        return job

    @cache  # noqa: B019  (a session lasts as long as its process)
    def threads(self, study: str, stage: str) -> int:
        plan = self.run.plans[study]
        if not self.is_main or self._on_cluster or plan.config.scheduler:
            return plan.threads(stage)
        cores = self.workflow.resource_settings.cores or 1
        return max(plan.threads(stage), threads_for(list(plan.jobs[stage].values()), cores))

    def job_minutes(self, study: str, stage: str, name: str, threads: int, attempt: int) -> int:
        """Only a cluster needs the time to be right, so only then are points timed."""
        timed = self.is_main and (self._on_cluster or self.workflow.output_settings.dryrun)
        paces = self.run.plans[study].paces[stage] if timed else None
        return self.minutes(self.job(study, stage, name).minutes(threads, 1, paces), attempt, stage)

    def minutes(self, first: float, attempt: int, rule: str | None = None) -> int:
        """The time to ask for. A retry doubles it, up to what the partition allows."""
        wanted = first * 2 ** (attempt - 1)
        if attempt > 1 and (limits := self._time_limits):
            wanted = max(first, min(wanted, limits.get(rule, min(limits.values()))))
        return int(wanted)

    @property
    def _on_cluster(self) -> bool:
        try:
            return self.workflow.non_local_exec
        except AttributeError:  # nothing is executed, as with --summary
            return False

    @property
    def _on_slurm(self) -> bool:
        return hasattr(self.workflow.executor_settings, "array_jobs")

    def outdated(self) -> list[str]:
        """The studies whose datasets were made from other settings or code than today's."""
        return [
            name
            for name, plan in self.run.plans.items()
            if (receipt := Receipt.of(self._results + plan.result))
            and receipt.recipe != plan.recipe
        ]

    # The hooks.

    def start(self) -> None:
        """Refuse what cannot work, and then move the stale results out of the way."""
        handle_sigterm_in_a_thread()
        due = [job for job in self.workflow.dag.needrun_jobs() if job.rule.name in self.rules]
        stamps = [self._stamps[x] for job in due for x in job.input if x in self._stamps]
        if self.workflow.touch:
            self._touching = True
            for stamp in stamps:
                stamp.accept()
            return
        if self._on_slurm:
            self._check_slurm([job for job in due if not job.is_local])
        with connected(self.run.config.scheduler):  # fails once and now, and not in every job
            pass
        stale = [path for stamp in stamps for path in stamp.outputs]
        for study in {stamp.study for stamp in stamps if stamp.study}:
            result = self._results + self.run.plans[study].result
            own = [x for x in staleness.files_of(study) if x.startswith(self._results + "results/")]
            stale += [path for path in own if result in stale or path != result]
        _warn(staleness.set_aside(stale), 3, f"others like these are in {PREVIOUS}")
        remove_abandoned(RESULTS)
        self._watch.tasks = {job.jobid: self._task(job) for job in due if job.output}
        if self._brief and self._watch.tasks:
            progress.hush()
            if not self.workflow.output_settings.quiet:
                count = len(self._watch.tasks)
                say(f"Running {count:,} job{'s' * (count > 1)}. Snakemake's log is in {self._log}")
                self._watch.show({name: p.study.points for name, p in self.run.plans.items()})

    def _check_slurm(self, jobs: Sequence[DueJob]) -> None:
        settings = self.workflow.executor_settings
        if settings.array_jobs:
            raise InputError(
                "--slurm-array-jobs is not supported: an array gives all its jobs the first one's "
                "time and memory, and it stalls when it is longer than --jobs; leave it out, and "
                "raise job_minutes for fewer jobs"
            )
        for job in jobs:
            asked = job.resources
            elsewhere = any(asked.get(key) for key in ("cluster", "clusters", "slurm_cluster"))
            partition = str(asked.get("slurm_partition") or slurm.DEFAULT)
            chosen_later = settings.partition_config or os.environ.get("SNAKEMAKE_SLURM_PARTITIONS")
            if not elsewhere and (partition or not chosen_later):
                # A quality of service may lift the partition's limit.
                limited = not (settings.qos or asked.get("qos") or asked.get("slurm_qos"))
                slurm.check_request(job.rule.name, partition, asked.get("runtime") or 0, limited)
                if limited:
                    self._time_limits[self.rules[job.rule.name]] = slurm.time_limit(partition)

    def _task(self, due: DueJob) -> Task:
        rule = self.rules[due.rule.name]
        if rule in STAGES:
            job = self.job(due.wildcards.study, rule, due.wildcards.job)
            points = len(job.points) / job.share[1]
            return Task(due.wildcards.study, job.seconds(), points, tally_file(due.output[0]))
        if study := next((self._stamps[x].study for x in due.input if x in self._stamps), None):
            return Task(study, 0)
        return Task(rule.partition("_")[0], due.resources.get("runtime") or 1)

    def end(self) -> None:
        """Clear away the results that are replaced, and say what there is."""
        self._watch.stop()
        if self._touching:
            return
        plans = self.run.plans
        whole = [
            name
            for name, plan in plans.items()
            if all(Receipt.of(self._results + path) for path in (plan.result, *plan.shown))
        ]
        kept = staleness.clear_previous(whole)
        wanted = {str(path) for job in self.workflow.dag.jobs for path in job.output}
        made = {x for stamp in self._stamps.values() for x in stamp.outputs if x in wanted}
        made = set(filter(os.path.exists, made))
        for name, plan in plans.items():
            if (result := self._results + plan.result) in made:
                with suppress(KeyError, AttributeError):  # --touch took another config's file
                    self._summarise(name, headline_of(plan, Path(result)))
        if made:
            say(f"The results are in {Path(self._results, RESULTS).resolve()}")
            for line in _listing(made, f"{self._results}{RESULTS}/"):
                say(f"  {line}")
        if kept:
            say(f"The last good results that are not yet replaced are in {PREVIOUS.resolve()}")

    def _summarise(self, study: str, lines: dict[str, list[str]]) -> None:
        warnings = [f"{study}: {line}" for line in lines["warnings"]]
        _warn(warnings, _WARNINGS_SHOWN, f"more of {study}'s are in its file's attributes")
        for i, line in enumerate(lines["headline"]):
            say(f"{' ' * (len(study) + 1) if i else study + ':'} {line}")

    # Snakemake's log.

    def _listen(self) -> None:
        from snakemake.logging import logger

        logger.addHandler(self._watch)
        logging.raiseExceptions = False  # a full disk would print a traceback for each record
        # Snakemake goes on writing after its hooks, and the cause of a failure should come last.
        atexit.register(self._last_words)
        if Request.brief:
            for handler in logger.handlers:
                if handler.name == "DefaultStreamHandler":
                    handler.addFilter(self._on_screen)

    def _on_screen(self, record: logging.LogRecord) -> bool:
        """Once jobs are to be run, only warnings are shown. Modes such as --dag print as ever."""
        if getattr(getattr(record, "event", None), "value", None) == "workflow_started":
            self._brief = not self.workflow.touch
        if not self._brief:
            return not str(record.msg).startswith("Assuming unrestricted")
        text = record.getMessage()
        if text.startswith("Nothing to be done"):
            say("Everything is up to date.")
            self.end()
        elif text not in self._said and (
            record.levelno == logging.WARNING or text.startswith(STOPPING)
        ):
            self._said.add(text)
            say(text)  # and not through the handler, whose stream the bars do not know of
        return False

    @property
    def _log(self) -> str:
        logs = self.workflow.logger_manager.get_logfile()
        return os.path.relpath(logs[0]) if logs else ".snakemake/log"

    def _last_words(self) -> None:
        self._watch.stop()
        if self._watch.stopped_early:
            say("Stopped. The finished points are kept; run the same command to go on.")
            return
        causes = self._watch.causes()
        for line in causes or self._watch.errors * self._brief:
            say(line)


def handle_sigterm_in_a_thread() -> None:
    """Snakemake's handler takes a lock that the interrupted thread may hold, and would hang."""
    handler = signal.getsignal(signal.SIGTERM)
    if callable(handler) and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda *at: threading.Thread(target=handler, args=at).start())


def _warn(warnings: Sequence[str], most: int, of_the_rest: str) -> None:
    for line in warnings[:most]:
        say(f"warning: {line}")
    if len(warnings) > most:
        say(f"warning: {len(warnings) - most} {of_the_rest}")


def _listing(paths: Iterable[str], root: str) -> list[str]:
    """A line for each folder. A figure is named once, though it is there as PDF too."""
    folders: dict[str, list[str]] = {}
    for path in sorted(paths):
        folder, _, name = path.removeprefix(root).rpartition("/")
        if not name.endswith(".pdf"):
            folders.setdefault(folder, []).append(name)
    return [f"{folder}/: {', '.join(names)}" for folder, names in folders.items()]
