"""The only module that knows Snakemake's internals.

`launch` starts Snakemake for `cmm run`, and passes its log events to a `Console` through a logger
plugin. `Host` answers the questions that cmm asks of a running workflow, in plain values.
After an upgrade of Snakemake, this is the file to check.
"""

from __future__ import annotations

import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, chdir, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from snakemake.cli import args_to_api, parse_args, parse_cores
from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent
from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

from cmm.errors import InputError
from cmm.jobs.console import Console
from cmm.jobs.run import Run
from cmm.jobs.slurm import SlurmRequest
from cmm.jobs.staleness import STATE, user_cache

# `cmm run` checks the config, and names its snapshot in this key of --config. With --configfile,
# Snakemake would read the user's file too, and would refuse some that cmm accepts.
_SNAPSHOT_KEY = "cmm_snapshot"


def launch(
    words: Sequence[str],
    targets: Sequence[str],
    choose_config: Callable[[list[str]], Path],
    verbose: bool,
) -> bool:
    """Run Snakemake with these options and targets, and say whether it succeeded.

    `choose_config` is given the words that belong to no option. Snakemake runs in this process,
    so that a signal sent to `cmm run` reaches it.
    """
    notice = io.StringIO()
    try:
        with redirect_stderr(notice):
            parser, options = parse_args(words)
    except SystemExit:  # the parser has refused an option, and has said why
        sys.stderr.write(notice.getvalue())
        raise
    config, options.targets = choose_config(list(options.targets)), list(targets)
    if not (options.cores or options.jobs or options.profile or options.executor):
        options.cores = parse_cores("all")
    limit = options.max_jobs_per_timespan
    if options.executor in (None, "local") and (limit.max_jobs, limit.timespan) == (100, 1):
        # Local jobs never reach this default rate, and its timer delays the exit by a second.
        options.max_jobs_per_timespan = None
    if options.profile:  # the notice names the profiles in use; cmm's default one is no news
        sys.stderr.write(notice.getvalue())
    folder = Path(options.directory or ".").resolve()
    folder.mkdir(parents=True, exist_ok=True)
    config = config.resolve() if options.directory else config
    with chdir(folder):
        snapshot = Run.checked(config, options.config or ()).snapshot()
    options.config = [*(options.config or ()), f"{_SNAPSHOT_KEY}={snapshot.name}"]
    _find_a_cache(folder)
    with ExitStack() as stack:
        if "{" in str(folder) and not (options.nolock or options.dryrun):
            options.nolock = True  # Snakemake's own lock takes the braces for a wildcard, and fails
            _lock(folder, stack)
        if options.dryrun or options.touch:
            return args_to_api(options, parser)
        brief = not (verbose or options.printshellcmds or options.debug_dag)
        console = Console(brief, quiet=options.quiet is not None)
        plugin = SimpleNamespace(LogHandler=type("Plugin", (_Events,), {"console": console}))
        LoggerPluginRegistry().register_plugin("cmm", plugin)  # type: ignore[arg-type]
        options.logger = [*options.logger, "cmm"]
        logging.raiseExceptions = False  # on a full disk, each message would print a traceback
        stack.callback(console.stop_bars)
        succeeded = args_to_api(options, parser)
        with chdir(folder):
            console.close(succeeded)
        return succeeded


def _find_a_cache(folder: Path) -> None:
    """Snakemake needs a cache in the home folder. If it cannot have one, keep it with the run."""
    cache = user_cache() / "snakemake"
    existing = next(path for path in (cache, *cache.parents) if os.path.exists(path))  # noqa: PTH110
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        os.environ["XDG_CACHE_HOME"] = str(folder / STATE / "cache")


def _lock(folder: Path, stack: ExitStack) -> None:
    """Keep a second run out of this folder, until the stack is closed or the process ends."""
    import fcntl

    (folder / STATE).mkdir(parents=True, exist_ok=True)
    file = stack.enter_context((folder / STATE / "lock").open("w"))
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise InputError(f"another run is using {folder}; wait for it to end") from None


class _Events(LogHandlerBase):
    """The logger plugin. For a brief console, it takes the place of Snakemake's screen output."""

    console: Console
    has_filter = True  # the console needs every event, even under --quiet
    writes_to_file = has_formatter = needs_rulegraph = False

    @property
    def writes_to_stream(self) -> bool:
        return self.console.brief

    def emit(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        match fields.get("event"):
            case LogEvent.WORKFLOW_STARTED:
                self.console.execution_started()
            case LogEvent.JOB_INFO:
                self.console.job_started(fields["jobid"])
            case LogEvent.JOB_FINISHED:
                self.console.job_finished(fields["job_id"])
            case LogEvent.JOB_ERROR:
                # Snakemake writes a hint in parentheses after each log's path.
                logs = [str(path).partition(" (")[0] for path in fields.get("log", ())]
                message = fields.get("rule_msg") or ""
                self.console.job_failed(fields["jobid"], fields["rule_name"], logs, message)
            case _:
                self.console.message(record.levelno, record.getMessage())


@dataclass(frozen=True)
class DueJob:
    """A job of one of cmm's rules that this run is going to execute."""

    number: int  # Snakemake's, as its log events give it
    rule: str  # cmm's name for it, whatever a user's workflow has renamed it to
    wildcards: Mapping[str, str]
    inputs: Sequence[str]
    outputs: Sequence[str]
    minutes: float


class Host:
    """The workflow that is reading cmm's Snakefile, given by Snakemake's global `workflow`."""

    def __init__(self, workflow: Any) -> None:
        self._workflow = workflow
        self._rules: dict[str, str] = {}  # cmm's name for each rule, by the name that it has here
        self.folder = Path(workflow.current_basedir.get_path_or_uri(secret_free=True)).resolve()
        self.is_module = not workflow.modifier.is_main_snakefile()
        self.is_main_process: bool = workflow.is_main_process  # false in a job on a cluster's node
        self.dry_run: bool = workflow.output_settings.dryrun
        self.cores: int = workflow.resource_settings.cores or 1
        deployed = getattr(workflow.deployment_settings, "deployment_method", ())
        self.uses_conda = "CONDA" in {method.name for method in deployed}
        plugins = workflow.logger_manager.get_log_handlers()
        self.console = next((x.console for x in plugins if isinstance(x, _Events)), None)

    def read_config(self, default: Path) -> Run:
        """The run that the command line asks for, with --configfile and --config."""
        settings = self._workflow.config_settings
        files, words = list(settings.configfiles), list(settings.config_args or ())
        if words and words[-1].startswith(f"{_SNAPSHOT_KEY}="):
            snapshot = STATE / words.pop().partition("=")[2]
            if not files:  # a profile may name one
                return Run.from_snapshot(snapshot)
        if len(files) > 1:
            raise InputError("give one config file; cmm does not merge several")
        # cmm reads the file itself: Snakemake takes 0123 for a number, and 1e-3 for text.
        return Run.checked(files[0] if files else default, words)

    def adopt(self, rules: Any, resources: Mapping[str, str]) -> str:
        """Note which rules are cmm's, and give them these resources unless --set-resources has.

        Returns the prefix that a module statement has put before every path, if any.
        """
        overwritten = self._workflow.resource_settings.overwrite_resources
        for name, proxy in rules._rules.items():
            self._rules[proxy.rule.name] = name
            fixed = overwritten.get(proxy.rule.name, {})
            proxy.rule.resources.update({k: x for k, x in resources.items() if k not in fixed})
        return str(rules.gather.output[0]).rpartition("results/")[0]

    # Snakemake knows the rest only once it plans the jobs.

    def forces(self, rule: str) -> bool:
        """Whether --forceall or --forcerun names this rule of cmm's."""
        settings = self._workflow.dag_settings
        return settings.forceall or rule in {self._rules.get(str(x)) for x in settings.forcerun}

    @property
    def touching(self) -> bool:
        return self._workflow.touch

    @property
    def only_reporting(self) -> bool:
        """Whether this is --report, without a run. Only the command line tells a Snakefile so."""
        options = {word.partition("=")[0] for word in sys.argv}
        return "--report" in options and "--report-after-run" not in options

    @property
    def on_cluster(self) -> bool:
        try:
            return self._workflow.non_local_exec
        except AttributeError:  # nothing is executed, as with --summary
            return False

    @property
    def log_file(self) -> str:
        logs = self._workflow.logger_manager.get_logfile()
        return os.path.relpath(logs[0]) if logs else ".snakemake/log"

    def _due(self) -> list[Any]:
        return [job for job in self._workflow.dag.needrun_jobs() if job.rule.name in self._rules]

    def due_jobs(self) -> Iterator[DueJob]:
        for job in self._due():
            rule, minutes = self._rules[job.rule.name], job.resources.get("runtime") or 1
            yield DueJob(
                job.jobid, rule, dict(job.wildcards.items()), job.input, job.output, minutes
            )

    def slurm_requests(self) -> Iterator[tuple[str, SlurmRequest]]:
        """What each due job will ask of this host's Slurm, after cmm's name for its rule."""
        settings = self._workflow.executor_settings
        if not hasattr(settings, "array_jobs"):  # the executor is not Slurm's
            return
        chooses = settings.partition_config or os.environ.get("SNAKEMAKE_SLURM_PARTITIONS")
        for job in (job for job in self._due() if not job.is_local):
            asked = job.resources
            partition = str(asked.get("slurm_partition") or "")
            elsewhere = any(asked.get(key) for key in ("cluster", "clusters", "slurm_cluster"))
            request = SlurmRequest(
                job.rule.name,
                None if elsewhere or (chooses and not partition) else partition,
                asked.get("runtime") or 0,
                has_qos=bool(settings.qos or asked.get("qos")),  # the plugin reads no `slurm_qos`
                in_array=bool(settings.array_jobs),
            )
            yield self._rules[job.rule.name], request


def watch_signals(stopping: Callable[[int], None]) -> None:
    """Call `stopping` with the number of each Ctrl-C or SIGTERM, from a thread of its own."""
    if threading.current_thread() is not threading.main_thread():
        return
    # Snakemake's handler of SIGTERM takes a lock that the interrupted thread may be holding, and
    # would then wait for ever. So it is run in a new thread.
    if callable(handler := signal.getsignal(signal.SIGTERM)):
        signal.signal(signal.SIGTERM, lambda *at: threading.Thread(target=handler, args=at).start())
    # Ctrl-C must keep Python's own handler: only then does asyncio defer it to a safe moment.
    # So signals are watched through the pipe to which Python writes their numbers.
    numbers, pipe = os.pipe()
    os.set_blocking(pipe, False)
    signal.set_wakeup_fd(pipe)

    def watch() -> None:
        while number := os.read(numbers, 1):
            if number[0] in (signal.SIGINT, signal.SIGTERM):
                stopping(number[0])

    threading.Thread(target=watch, daemon=True).start()
