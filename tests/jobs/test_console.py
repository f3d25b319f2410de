"""Progress, causes and stopping. tests/workflow has the same under a real Snakemake."""

import logging
import queue
import signal
import threading
from pathlib import Path

import pytest

from cmm.jobs.console import Console, Task
from cmm.jobs.snakemake_link import watch_signals


def test_a_bar_weighs_its_jobs_by_their_time_and_counts_a_running_ones_points():
    console = Console(quiet=True)
    tasks = {1: Task("s", 30, 10, Path("tally")), 2: Task("s", 10, 10), 3: Task("s", 0)}
    console.follow(tasks, {"s": 20}, "log")
    Path("tally").write_text("5")
    console.job_started(1)
    console.job_finished(2)
    assert console.fractions() == {"s": (15 + 10) / 40}


@pytest.mark.parametrize(("executes", "shown"), [(True, "mind\n"), (False, "note\nmind\n")])
def test_snakemakes_notes_are_shown_only_in_modes_that_run_no_job(capsys, executes, shown):
    console = Console()
    console.message(logging.INFO, "note")
    console.message(logging.WARNING, "mind")
    if executes:
        console.execution_started()
    console.close(succeeded=True)
    assert capsys.readouterr().err == shown


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        ("warning: x\nerror: at z = 1: overflowed\n", "at z = 1: overflowed"),
        ("Traceback (most recent call last):\n  File\nKeyError: 'z'\n", "KeyError: 'z'"),
        ("Fatal Python error: Segmentation fault\n\nThread", "Fatal Python error: Segmentation"),
        ("", "the job ended without a word"),
    ],
)
def test_a_failed_jobs_cause_is_given_until_a_retry_succeeds(log, cause):
    Path("job.log").write_text(log)
    console = Console()
    console.job_failed(1, "exact", ["job.log"], "")
    assert console.causes()[-1].splitlines()[-1].startswith(f"error: {cause}")
    console.job_finished(1)
    assert console.causes() == []


def test_sigterm_is_handled_though_it_comes_while_the_scheduler_holds_its_lock():
    lock, handled, seen = threading.Lock(), threading.Event(), queue.Queue()
    interrupt = signal.getsignal(signal.SIGINT)
    before = signal.signal(signal.SIGTERM, lambda *_: lock.acquire(timeout=5) and handled.set())
    try:
        watch_signals(seen.put)
        with lock:
            signal.raise_signal(signal.SIGTERM)
        assert handled.wait(5) and seen.get(timeout=5) == signal.SIGTERM
        assert signal.getsignal(signal.SIGINT) is interrupt  # which asyncio relies on
    finally:
        signal.signal(signal.SIGTERM, before)
        signal.set_wakeup_fd(-1)
