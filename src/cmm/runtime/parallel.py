"""Run tasks with dask: in threads, or on the dask.distributed cluster of an open Client.

Tasks return arrays and never touch files, because NetCDF is not thread-safe.
"""

from __future__ import annotations

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import ThreadpoolController

from cmm.errors import InputError, require, warn
from cmm.runtime.digests import source_digest
from cmm.runtime.startup import allow_dask

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_CONNECT_SECONDS = 5
# Local threads take their tasks in rounds. A round's results come back, and can be saved, together.
_DEPTH = 128  # the most tasks for each thread in one round
_ROUND_SECONDS = 5  # the length that a round aims for
# How many tasks wait on a cluster: some for each thread, but at least a fixed number, because an
# adaptive cluster grows only if it sees a queue. Fewer wait if their results would be too large.
_QUEUED_FOR_EACH, _LEAST_QUEUED, _QUEUED_BYTES = 4, 256, 200e6

_LEAST_THREADS = 16  # work for a cluster is cut for at least this many threads, since it may grow

_inside = threading.local()
_inherited: set[str] = set()  # the Clients that belong to a parent process


def _libraries() -> ThreadpoolController:
    return _find_libraries("scipy.linalg" in sys.modules)


@lru_cache(maxsize=1)
def _find_libraries(_with_scipy: bool) -> ThreadpoolController:
    """Find the loaded BLAS libraries. That is slow, so it is repeated only when SciPy adds one."""
    import numpy  # noqa: F401

    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread while any task runs: its sums depend on the number of threads.

    Enter it in the calling thread, as only the thread that limits OpenBLAS can restore it.
    """

    def __init__(self) -> None:
        self._lock, self._tasks, self._limit = threading.Lock(), 0, ExitStack()
        self._held: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks or self._held is not _libraries():
                self._held = _libraries()
                self._limit.enter_context(self._held.limit(limits=1))
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def run_task(task: Callable[[], T]) -> T:
    with _ONE_BLAS_THREAD:
        return task()


def _run_on_worker(task: Callable[[], T], code: str | None = None) -> T:
    """Run a task in a worker's thread. `code` is the hash of the sender's copy of cmm."""
    if code and code != source_digest("**/*.py"):
        raise InputError("a dask worker has another version of cmm; install the same on all")
    _inside.task = True
    try:
        with _ONE_BLAS_THREAD:
            _libraries().limit(limits=1)  # MKL and OpenMP keep a limit for each thread
            return task()
    finally:
        _inside.task = False


def _client() -> Client | None:
    """The open Client that should be sent the tasks, if there is one."""
    if "distributed" not in sys.modules:
        return None
    import dask
    import distributed

    # A task that is already on a worker computes there. If it sent tasks and waited for them,
    # every worker might end up waiting, with none left to do the work.
    with suppress(ValueError):
        distributed.get_worker()
        return None
    named = dask.config.get("scheduler", None) in ("dask.distributed", "distributed")
    client = distributed.get_client() if named else None
    return None if client is not None and client.id in _inherited else client


def _after_fork() -> None:
    """A forked child has none of its parent's threads, so it must not wait for any of them."""
    _ONE_BLAS_THREAD.__init__()  # type: ignore[misc]
    if "distributed" in sys.modules:
        with suppress(ValueError):
            _inherited.add(sys.modules["distributed"].default_client().id)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def workers(cores: int) -> int:
    """How many tasks the caller should have ready, to keep every thread busy."""
    if client := _client():
        with _cluster_errors():
            return max(_LEAST_THREADS, sum(client.nthreads().values()))
    return cores


def compute(tasks: Iterable[Callable[[], T]], cores: int = 1) -> Iterator[T]:
    """The tasks' results in order. Only a few for each worker are in memory at once.

    If a task calls this, its own tasks run in its thread, because the other threads are busy.
    """
    if getattr(_inside, "task", False):
        return (task() for task in tasks)
    if client := _client():
        return _on_cluster(iter(tasks), client)
    return _in_threads(iter(tasks), cores) if cores > 1 else map(run_task, tasks)


def _in_threads(tasks: Iterator[Callable[[], T]], cores: int) -> Iterator[T]:
    allow_dask()
    import dask
    from dask.sizeof import sizeof

    each = 1
    # The pool is our own, because dask's shared one has no threads left after a fork.
    with ThreadPoolExecutor(cores) as pool:
        while some := list(islice(tasks, each * cores)):
            start = time.perf_counter()
            with _ONE_BLAS_THREAD:
                delayed = [dask.delayed(_run_on_worker)(task) for task in some]
                results = dask.compute(
                    *delayed, optimize_graph=False, scheduler="threads", pool=pool
                )
            # Threads idle at the end of a round, so rounds grow as far as time and memory allow.
            in_time = _ROUND_SECONDS / (time.perf_counter() - start)
            in_memory = _QUEUED_BYTES / sum(map(sizeof, results))
            each = max(1, min(_DEPTH, int(each * min(4, in_time, in_memory))))
            yield from results


def _on_cluster(tasks: Iterator[Callable[[], T]], client: Client) -> Iterator[T]:
    """Send another task as each result is taken, so that the cluster never runs dry."""
    from dask.sizeof import sizeof

    queue: deque[Future] = deque()
    code, largest, threads, counted = source_digest("**/*.py"), 0, 1, -1.0
    with _cluster_errors():
        while True:
            if time.monotonic() > counted + 1:
                threads, counted = max(1, sum(client.nthreads().values())), time.monotonic()
            ample = max(_QUEUED_FOR_EACH * threads, _LEAST_QUEUED)
            fitting = int(_QUEUED_BYTES / largest) if largest else 2 * _LEAST_THREADS
            room = max(2 * threads, min(ample, fitting))
            if more := list(islice(tasks, max(0, room - len(queue)))):
                queue += client.map(_run_on_worker, more, code=code, pure=False)
            if not queue:
                return
            ready = [queue.popleft()]
            while queue and queue[0].done():
                ready.append(queue.popleft())
            results = client.gather(ready)
            largest = max(largest, 1, *map(sizeof, results))
            yield from results


@contextmanager
def _cluster_errors() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (OSError, CancelledError, KilledWorker) as error:
        raise OSError(
            f"the dask cluster lost its scheduler or its workers ({error}); "
            "restart it, and run the same command again"
        ) from None


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Send this block's tasks to the scheduler at an address, if there is one."""
    if address is None:
        yield
        return
    allow_dask()
    distributed = require("distributed", "distributed")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach the dask scheduler at {address} ({error}); "
            "start it, or remove `scheduler` from the config to run locally"
        ) from None
    with client:
        if not client.nthreads():
            warn(f"the dask scheduler at {address} has no worker yet", UserWarning)
        yield
