"""A progress bar that appears only on a terminal, and only once the work has proved long."""

import sys
import threading
import time
from typing import Any, Self

_DELAY = 1.5  # seconds


class Progress:
    """Call it with each amount of work done."""

    def __init__(self, description: str = "", total: float = 0) -> None:
        self._description, self._total, self._done = description, total, 0.0
        self._shown_from = time.monotonic() + _DELAY
        self._lock = threading.Lock()
        self._bar: Any = None

    def __call__(self, amount: float) -> None:
        with self._lock:
            self._done += amount
            if not self._bar and self._total and time.monotonic() > self._shown_from:
                self._show()
            if self._bar:
                self._bar.update(self._bar.task_ids[0], completed=self._done)

    def _show(self) -> None:
        if sys.stderr is not None and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(console=console.Console(stderr=True), transient=True)
            self._bar.add_task(self._description, total=self._total)
            self._bar.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Progress, ()  # a copy on a remote worker has no terminal
