"""What a run prints: its progress, its results, and the cause of a failure."""

from __future__ import annotations

import logging
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from cmm.jobs.staleness import RESULTS
from cmm.runtime.files import full_disk, has_room
from cmm.runtime.progress import duration_text, hush, next_line_after, on_terminal, time_left

_WARNINGS_SHOWN = 20
_CAUSES_SHOWN = 5
# A line of a log that tells why a job failed: a Python exception (whose message may be on the next
# line), a crash of the interpreter, or Slurm's reason for killing the job.
_TELLING = re.compile(
    r"^(?:[\w.]*(?:Error|Exception)\b.*:\s*.+|Fatal Python error.*|slurmstepd.*)", re.MULTILINE
)


@dataclass(frozen=True)
class Task:
    """A job that is due, as the progress bars see it."""

    bar: str  # the name of its study, or else of its target, such as "paper"
    seconds: float  # its expected time; 0 for gathering and drawing, which follow the last point
    points: float = 0  # how many it computes
    tally: Path | None = None  # the file in which it counts its finished points


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def warn(warnings: Sequence[str], most: int, of_the_rest: str) -> None:
    """Print the first few warnings, and then the number of the rest with these words."""
    for line in warnings[:most]:
        say(f"warning: {line}")
    if len(warnings) > most:
        say(f"warning: {len(warnings) - most} {of_the_rest}")


def say_headline(study: str, headline: Sequence[str], warnings: Sequence[str]) -> None:
    named = [f"{study}: {line}" for line in warnings]
    warn(named, _WARNINGS_SHOWN, f"more of {study}'s are in its file's attributes")
    for i, line in enumerate(headline):
        say(f"{' ' * (len(study) + 1) if i else study + ':'} {line}")


def list_results(paths: Iterable[str], root: str) -> None:
    """Print a line for each folder under `root`. A figure's PDF is left out, beside its PNG."""
    folders: dict[str, list[str]] = {}
    for path in sorted(paths):
        folder, _, name = path.removeprefix(root).rpartition("/")
        if not name.endswith(".pdf"):
            folders.setdefault(folder, []).append(name)
    if folders:
        say(f"The results are in {Path(root).resolve()}")
    for folder, names in folders.items():
        say(f"  {folder}/: {', '.join(names)}")


class Console:
    """The screen of `cmm run`. It is told of Snakemake's events and messages as they come.

    A `brief` console shows progress bars in place of Snakemake's log, and a `quiet` one hides the
    bars too. Any console ends with the results, or with the cause of a failure.
    """

    def __init__(self, brief: bool = True, quiet: bool = False) -> None:
        self.brief, self._quiet = brief, quiet
        self.summarise: Callable[[bool], None] = lambda idle: None  # the session supplies it
        self._tasks: Mapping[int, Task] = {}
        self._messages: list[tuple[int, str]] = []  # Snakemake's, each after its level
        self._executing = self._stopping = False
        self._running: set[int] = set()
        self._finished: set[int] = set()
        self._failed: dict[int, tuple[str, list[str], str]] = {}  # rule, logs and message
        self._reached: dict[str, float] = {}
        self._began: dict[str, tuple[float, float]] = {}  # when, and at what fraction
        self._stopped = threading.Event()
        self._display: threading.Thread | None = None

    def execution_started(self) -> None:
        """Snakemake is going to run jobs, as opposed to modes such as --dag or --summary."""
        earlier, self._messages, self._executing = self._messages, [], True
        for level, text in earlier:
            self.message(level, text)

    def message(self, level: int, text: str) -> None:
        """While jobs run, a warning is shown at once, an error waits, and the rest is dropped."""
        if self._executing and (level < logging.WARNING or (level, text) in self._messages):
            return
        self._messages.append((level, text))
        if self.brief and self._executing and level == logging.WARNING:
            say(text)

    def job_started(self, job: int) -> None:
        self._running.add(job)

    def job_finished(self, job: int) -> None:
        self._finished.add(job)
        self._failed.pop(job, None)

    def job_failed(self, job: int, rule: str, logs: list[str], message: str) -> None:
        self._failed[job] = rule, logs, message

    def stopping(self, signal_number: int) -> None:
        """The user has pressed Ctrl-C, or has sent SIGTERM."""
        self._stopping = True
        if self.brief:
            gently = signal_number == signal.SIGTERM
            say("Waiting for the running jobs to end." if gently else "Cancelling the jobs.")

    def close(self, succeeded: bool) -> None:
        """Print the last lines, once Snakemake has returned."""
        self.stop_bars()
        if self._executing and (succeeded or self._running):
            with nullcontext() if succeeded else suppress(OSError):  # a full disk is named below
                self.summarise(not self._running)
        if self._stopping:
            say("Stopped. The finished points are kept; run the same command to go on.")
            return
        least = logging.ERROR if self._executing else logging.WARNING if self._quiet else 0
        unshown = [text for level, text in self._messages if self.brief and level >= least]
        for line in ([] if succeeded else self.causes()) or unshown:
            say(line)

    def causes(self) -> list[str]:
        """A line for each distinct reason for which a job failed in the end."""
        if not has_room(RESULTS if RESULTS.exists() else Path()):
            return [f"error: {full_disk(RESULTS / 'logs')}"]
        found: dict[str, str] = {}
        for job, (rule, logs, message) in self._failed.items():
            subject = self._tasks[job].bar if job in self._tasks else rule
            cause = _last_words(logs) or message.strip().partition("\n")[0]
            cause = cause or "the job ended without a word; was it killed for its time or memory?"
            found.setdefault(cause, f"{subject} failed" + f", see {logs[0]}" if logs else rule)
        lines = [f"{place}\nerror: {cause}" for cause, place in found.items()]
        more = len(lines) - _CAUSES_SHOWN
        rest = [f"{more} more failures are in results/logs"] if more > 0 else []
        return rest + lines[:_CAUSES_SHOWN]

    def fractions(self) -> dict[str, float]:
        """For each bar, the share of its jobs' expected time that is done."""
        done: dict[str, float] = {}
        total: dict[str, float] = {}
        for job, task in self._tasks.items():
            share = float(job in self._finished)
            if not share and task.tally and job in self._running:
                with suppress(OSError, ValueError):
                    share = min(1, float(task.tally.read_text()) / task.points)
            done[task.bar] = done.get(task.bar, 0) + share * task.seconds
            total[task.bar] = total.get(task.bar, 0) + task.seconds
        return {bar: done[bar] / total[bar] if total[bar] else 1 for bar in total}

    def follow(self, tasks: Mapping[int, Task], points: Mapping[str, int], log: str) -> None:
        """Start to show these jobs' progress: as bars on a terminal, or else in occasional lines.

        `points` has the number of points of each study, and `log` is the path of Snakemake's log.
        """
        self._tasks = tasks
        if self.brief and tasks:
            hush()
        if self._quiet or not (self.brief and tasks):
            return
        jobs = "1 job" if len(tasks) == 1 else f"{len(tasks):,} jobs"
        say(f"Running {jobs}. Snakemake's log is in {log}")
        target = self._draw if on_terminal() else self._print
        self._display = threading.Thread(target=target, args=(points,), daemon=True)
        self._display.start()

    def stop_bars(self) -> None:
        self._stopped.set()
        if self._display:
            self._display.join()

    def _states(self, points: Mapping[str, int]) -> Iterable[tuple[str, float, str]]:
        """Each bar's name, its fraction, and its count with the time left."""
        now, unfinished = time.monotonic(), self._bars_of(self._tasks.keys() - self._finished)
        for bar, fraction in self.fractions().items():
            # A tally is removed a moment before its job is known to have finished.
            fraction = self._reached[bar] = max(fraction, self._reached.get(bar, 0))
            text = f"{fraction:.0%}"
            if total := points.get(bar):
                unit = "points" if total > 1 else "point"
                text = f"{int(fraction * total + 1e-9):,} of {total:,} {unit}"
            if 0 < fraction < 1:  # timed from the first progress, to leave out any wait in a queue
                began, first = self._began.setdefault(bar, (now, fraction))
                text += time_left(now - began, (fraction - first) / (1 - first))
            if fraction == 1 and bar in unfinished:
                text += ", writing results"
            yield bar, fraction, text

    def _bars_of(self, jobs: Iterable[int]) -> set[str]:
        return {self._tasks[job].bar for job in jobs if job in self._tasks}

    def _draw(self, points: Mapping[str, int]) -> None:
        from rich.console import Console as Terminal
        from rich.progress import BarColumn, Progress, TextColumn

        columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[text]}")
        with Progress(*columns, console=Terminal(stderr=True), auto_refresh=False) as bars:
            rows = {bar: bars.add_task(bar, total=1, text="") for bar in self.fractions()}
            while True:
                last = self._stopped.wait(max(0.25, len(self._tasks) / 2000))
                for bar, fraction, text in self._states(points):
                    bars.update(rows[bar], completed=fraction, text=text)
                bars.refresh()
                if last:
                    return

    def _print(self, points: Mapping[str, int]) -> None:
        start, due = time.monotonic(), 5.0
        while not self._stopped.wait(max(1, len(self._tasks) / 1000)):
            states = list(self._states(points))
            if (elapsed := time.monotonic() - start) > due:
                active = self._bars_of(self._running - self._finished)
                going = [f"{bar}: {text}" for bar, _, text in states if bar in active]
                say(f"[{duration_text(elapsed)}] " + "; ".join(going or ["waiting for jobs"]))
                due = next_line_after(elapsed)


def _last_words(logs: Iterable[str]) -> str:
    """cmm's own error in a job's logs, or else the first line that tells of a failure."""
    for log in logs:
        with suppress(OSError):
            text = Path(log).read_text(errors="replace").strip()
            _, found, cause = ("\n" + text).rpartition("\nerror: ")
            if found:
                return cause
            if telling := _TELLING.search(text):
                return " ".join(telling[0].split())
    return ""
