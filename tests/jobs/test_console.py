"""Progress, causes and stopping, with stand-ins for Snakemake's records and its handler."""

import logging
import signal
import threading
from pathlib import Path

import pytest
from snakemake_interface_logger_plugins.common import LogEvent

from cmm.jobs.session import handle_sigterm_in_a_thread
from cmm.jobs.console import Task, Watch


def tell(watch, event, **fields):
    watch.emit(logging.makeLogRecord({"event": event, "levelno": logging.INFO, **fields}))


def test_a_bar_weighs_its_jobs_by_their_time_and_counts_a_running_ones_points():
    watch = Watch()
    watch.tasks = {1: Task("s", 30, 10, Path("tally")), 2: Task("s", 10, 10), 3: Task("s", 0)}
    Path("tally").write_text("5")
    tell(watch, LogEvent.JOB_INFO, jobid=1)
    tell(watch, LogEvent.JOB_FINISHED, job_id=2)
    assert watch.fractions() == {"s": (15 + 10) / 40}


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
    watch = Watch()
    tell(watch, LogEvent.JOB_ERROR, jobid=1, rule_name="exact", log=["job.log"])
    assert watch.causes()[-1].splitlines()[-1].startswith(f"error: {cause}")
    tell(watch, LogEvent.JOB_FINISHED, job_id=1)
    assert watch.causes() == []


def test_sigterm_is_handled_though_it_comes_while_the_scheduler_holds_its_lock():
    lock, handled = threading.Lock(), threading.Event()
    before = signal.signal(signal.SIGTERM, lambda *_: lock.acquire(timeout=5) and handled.set())
    try:
        handle_sigterm_in_a_thread()
        with lock:
            signal.raise_signal(signal.SIGTERM)
        assert handled.wait(5)
    finally:
        signal.signal(signal.SIGTERM, before)
