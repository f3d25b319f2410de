"""Run tasks with dask: in threads, or on the dask.distributed cluster of an open Client.

Tasks return arrays and never touch files, because NetCDF is not thread-safe.
"""

import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any, TypeVar

import dask
import scipy.linalg  # noqa: F401  (loads scipy's own BLAS, so that it is found and limited too)
from threadpoolctl import ThreadpoolController

from cmm.errors import InputError, require

T = TypeVar("T")

_CONNECT_SECONDS = 5
_DEPTH = 16  # the most tasks for each worker in a batch
_BATCH_SECONDS = 5  # results come back, and can be saved, about this often


class _OneBlasThread:
    """Holds BLAS to one thread while any task runs: its sums depend on the number of threads.

    Enter it in the calling thread, as only the thread that limits OpenBLAS can restore it.
    """

    def __init__(self) -> None:
        self._lock, self._tasks, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._tasks:
                self._limit.enter_context(_libraries().limit(limits=1))
            self._tasks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._tasks -= 1
            if not self._tasks:
                self._limit.close()


_libraries = cache(ThreadpoolController)
_ONE_BLAS_THREAD = _OneBlasThread()


def run_task(task: Callable[[], T]) -> T:
    with _ONE_BLAS_THREAD:
        return task()


def _run_on_worker(task: Callable[[], T]) -> T:
    """A remote worker, and any thread under MKL or OpenMP, needs a limit of its own. It stays."""
    _libraries().limit(limits=1)
    return task()


def compute(tasks: Iterable[Callable[[], T]], cores: int = 1) -> Iterator[T]:
    """The tasks' results in order. Only a few for each worker are in memory at once."""
    remaining, each = iter(tasks), 1
    for first in remaining:
        with _scheduler(cores) as (scheduler, workers), _ONE_BLAS_THREAD:
            more = islice(remaining, each * workers - 1)
            batch = map(dask.delayed(_run_on_worker), [first, *more])
            start = time.perf_counter()
            results = dask.compute(*batch, optimize_graph=False, **scheduler)
        each = max(1, min(_DEPTH, int(each * _BATCH_SECONDS / (time.perf_counter() - start))))
        yield from results


@contextmanager
def _scheduler(cores: int) -> Iterator[tuple[dict[str, Any], int]]:
    """dask's options for a batch, and the number of threads that it has now."""
    if dask.config.get("scheduler", None) not in ("dask.distributed", "distributed"):
        yield {"scheduler": "threads" if cores > 1 else "synchronous", "num_workers": cores}, cores
        return
    distributed = require("distributed", "distributed")
    client = distributed.get_client()
    try:
        yield {"scheduler": client}, max(1, sum(client.nthreads().values()))
    except (OSError, CancelledError, distributed.KilledWorker) as error:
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
