"""Follow a run through Snakemake's log records: show its progress, and find why it failed."""

from __future__ import annotations

import logging
import re
import sys
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cmm.jobs.staleness import RESULTS
from cmm.runtime.files import full_disk, has_room
from cmm.runtime.progress import duration_text, next_line_after, on_terminal, time_left

STOPPING = ("Terminating processes", "Will exit after")  # what Snakemake says after a signal
_CAUSES_SHOWN = 5
# An exception, whose message may be on the next line; a crash; or Slurm's reason for a kill.
_TELLING = re.compile(
    r"^(?:[\w.]*(?:Error|Exception)\b.*:\s*.+|Fatal Python error.*|slurmstepd.*)", re.MULTILINE
)


@dataclass(frozen=True)
class Task:
    """A job that is due, as the progress bars see it."""

    bar: str  # a study's name, or a target's
    seconds: float  # expected; 0 for gathering and drawing, which follow the last point
    points: float = 0  # that it computes
    tally: Path | None = None


def say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class Watch(logging.Handler):
    """Keeps count of the jobs. It prints nothing until `show` is called."""

    def __init__(self) -> None:
        super().__init__()
        self.tasks: Mapping[int, Task] = {}
        self.errors: list[str] = []  # Snakemake's own, as opposed to a job's
        self.stopped_early = False
        self._running: set[int] = set()
        self._finished: set[int] = set()
        self._failed: dict[int, tuple[str, list[str], str]] = {}  # rule, logs and message
        self._reached: dict[str, float] = {}
        self._began: dict[str, tuple[float, float]] = {}  # when, and at what fraction
        self._stopped = threading.Event()
        self._display: threading.Thread | None = None

    def emit(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        event = getattr(fields.get("event"), "value", None)
        if event == "job_info":
            self._running.add(fields["jobid"])
        elif event == "job_finished":
            self._finished.add(fields["job_id"])
            self._failed.pop(fields["job_id"], None)
        elif event == "job_error":
            logs = [str(path).split(" (check log")[0] for path in fields.get("log", ())]
            self._failed[fields["jobid"]] = fields["rule_name"], logs, fields.get("rule_msg") or ""
        elif record.levelno >= logging.ERROR:
            self.errors.append(record.getMessage())
        elif str(record.msg).startswith(STOPPING):
            self.stopped_early = True

    def causes(self) -> list[str]:
        """A line for each distinct reason for which a job failed in the end."""
        if (self._failed or self.errors) and not has_room(RESULTS if RESULTS.exists() else Path()):
            return [f"error: {full_disk(RESULTS / 'logs')}"]
        found: dict[str, str] = {}
        for job, (rule, logs, message) in self._failed.items():
            subject = self.tasks[job].bar if job in self.tasks else rule
            cause = _last_words(logs) or message.strip().partition("\n")[0]
            cause = cause or "the job ended without a word; was it killed for its time or memory?"
            found.setdefault(cause, f"{subject} failed" + f", see {logs[0]}" if logs else rule)
        lines = [f"{place}\nerror: {cause}" for cause, place in found.items()]
        more = len(lines) - _CAUSES_SHOWN
        return [f"{more} more failures are in results/logs"] * (more > 0) + lines[:_CAUSES_SHOWN]

    def fractions(self) -> dict[str, float]:
        """How much of each bar's expected time is done."""
        done: dict[str, float] = {}
        total: dict[str, float] = {}
        for job, task in self.tasks.items():
            share = float(job in self._finished)
            if not share and task.tally and job in self._running:
                with suppress(OSError, ValueError):
                    share = min(1, float(task.tally.read_text()) / task.points)
            done[task.bar] = done.get(task.bar, 0) + share * task.seconds
            total[task.bar] = total.get(task.bar, 0) + task.seconds
        return {bar: done[bar] / total[bar] if total[bar] else 1 for bar in total}

    def show(self, points: Mapping[str, int]) -> None:
        """Draw a bar for each study on a terminal, or else print a line now and then."""
        target = self._draw if on_terminal() else self._print
        self._display = threading.Thread(target=target, args=(points,), daemon=True)
        self._display.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._display:
            self._display.join()

    def _states(self, points: Mapping[str, int]) -> Iterable[tuple[str, float, str]]:
        """Each bar's name, its fraction, and its count with the time left."""
        now, unfinished = time.monotonic(), self._bars_of(self.tasks.keys() - self._finished)
        for bar, fraction in self.fractions().items():
            # A tally is removed a moment before its job is known to have finished.
            fraction = self._reached[bar] = max(fraction, self._reached.get(bar, 0))
            text = f"{fraction:.0%}"
            if total := points.get(bar):
                text = f"{int(fraction * total + 1e-9):,} of {total:,} point{'s' * (total > 1)}"
            if 0 < fraction < 1:  # timed from the first progress, as queueing says nothing of it
                began, first = self._began.setdefault(bar, (now, fraction))
                text += time_left(now - began, (fraction - first) / (1 - first))
            yield bar, fraction, text + ", writing results" * (fraction == 1 and bar in unfinished)

    def _bars_of(self, jobs: Iterable[int]) -> set[str]:
        return {self.tasks[job].bar for job in jobs if job in self.tasks}

    def _draw(self, points: Mapping[str, int]) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[text]}")
        with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bars:
            rows = {bar: bars.add_task(bar, total=1, text="") for bar in self.fractions()}
            while True:
                last = self._stopped.wait(max(0.25, len(self.tasks) / 2000))
                for bar, fraction, text in self._states(points):
                    bars.update(rows[bar], completed=fraction, text=text)
                bars.refresh()
                if last:
                    return

    def _print(self, points: Mapping[str, int]) -> None:
        start, due = time.monotonic(), 5.0
        while not self._stopped.wait(max(1, len(self.tasks) / 1000)):
            states = list(self._states(points))
            if (elapsed := time.monotonic() - start) > due:
                active = self._bars_of(self._running - self._finished)
                going = [f"{bar}: {text}" for bar, _, text in states if bar in active]
                say(f"[{duration_text(elapsed)}] " + "; ".join(going or ["waiting for jobs"]))
                due = next_line_after(elapsed)


def _last_words(logs: Iterable[str]) -> str:
    """cmm's own error in a job's logs, or else the first line that tells of one."""
    for log in logs:
        with suppress(OSError):
            text = Path(log).read_text(errors="replace").strip()
            _, found, cause = ("\n" + text).rpartition("\nerror: ")
            if found:
                return cause
            if telling := _TELLING.search(text):
                return " ".join(telling[0].split())
    return ""
