"""Run tasks with dask: in threads, or on the dask.distributed cluster of an open Client.

Tasks return arrays and never touch files, because NetCDF is not thread-safe.
"""

from __future__ import annotations

import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import ThreadpoolController

from cmm.errors import InputError, require
from cmm.runtime.digests import source_digest
from cmm.runtime.startup import allow_dask

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_CONNECT_SECONDS = 5
_DEPTH = 128  # the most tasks for each local thread in a round
_ROUND_SECONDS = 5  # results come back, and can be saved, about this often
# A cluster has this many tasks waiting for each thread. An adaptive one grows only if it sees a
# queue, so even a small one has the least number, as long as their results are not large.
_QUEUED_FOR_EACH, _LEAST_QUEUED, _QUEUED_BYTES = 4, 256, 200e6

_LEAST_THREADS = 16  # work is cut for so many, as a cluster may yet grow

_inside = threading.local()


def _libraries() -> ThreadpoolController:
    return _find_libraries("scipy.linalg" in sys.modules)


@lru_cache(maxsize=1)
def _find_libraries(_with_scipy: bool) -> ThreadpoolController:
    """The search is slow, and so is repeated only once scipy has brought a BLAS of its own."""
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
    """Under MKL or OpenMP, each thread needs a limit of its own."""
    if code and code != source_digest("**/*.py"):
        raise InputError("a dask worker has another version of cmm; install the same on all")
    _inside.task = True
    try:
        with _ONE_BLAS_THREAD:
            _libraries().limit(limits=1)
            return task()
    finally:
        _inside.task = False


def _client() -> Client | None:
    if "distributed" not in sys.modules:
        return None
    import dask
    import distributed

    named = dask.config.get("scheduler", None) in ("dask.distributed", "distributed")
    return distributed.get_client() if named else None


def workers(cores: int) -> int:
    """How many tasks the caller should have ready, to keep every thread busy."""
    if client := _client():
        with _cluster_errors():
            return max(_LEAST_THREADS, sum(client.nthreads().values()))
    return cores


def compute(tasks: Iterable[Callable[[], T]], cores: int = 1) -> Iterator[T]:
    """The tasks' results in order. Only a few for each worker are in memory at once.

    Tasks that a task starts run in its own thread, as the others are busy already.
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
    while some := list(islice(tasks, each * cores)):
        start = time.perf_counter()
        with _ONE_BLAS_THREAD:
            delayed = [dask.delayed(_run_on_worker)(task) for task in some]
            results = dask.compute(
                *delayed, optimize_graph=False, scheduler="threads", num_workers=cores
            )
        # Threads wait for each other at a round's end, so rounds grow as time and memory allow.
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
            warnings.warn(f"the dask scheduler at {address} has no worker yet", stacklevel=1)
        yield
