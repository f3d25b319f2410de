"""Show the progress of slow work: as a bar on a terminal or in a notebook, or else in lines.

Only a command prints lines. A library call whose output goes to a file or a pipe stays silent.
"""

from __future__ import annotations

import html
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

DELAY = 1.5  # seconds of work before anything is shown
_REDRAW = 0.2  # seconds

_under_way: list[Progress] = []  # the innermost comes last
_hushed = threading.Event()


def on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def time_left(elapsed: float, fraction: float) -> str:
    """Such as ", about 3 min left"; or nothing, while it is too early to tell."""
    if not 0.02 < fraction < 1:
        return ""
    return f", about {duration_text(elapsed * (1 - fraction) / fraction)} left"


def duration_text(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, seconds):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def next_line_after(elapsed: float) -> float:
    """When to print again. Lines thin out, so that a long run's log stays short."""
    return elapsed + min(600, max(10, elapsed / 2))


class _TerminalBar:
    def __init__(self, description: str) -> None:
        from rich import console, markup, progress

        self._bar = progress.Progress(
            console=console.Console(stderr=True), transient=True, redirect_stdout=False
        )
        self._task = self._bar.add_task(markup.escape(description), total=1)
        self._bar.start()

    def show(self, fraction: float, elapsed: float) -> None:
        self._bar.update(self._task, completed=fraction)

    def close(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """Plain HTML, which needs no widget extension."""

    def __init__(self, description: str) -> None:
        self._description = html.escape(description)
        self._display = sys.modules["IPython.display"].display
        self._output = self._display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, fraction: float, elapsed: float) -> None:
        text = f"{fraction:.0%}{time_left(elapsed, fraction)}"
        bar = f'{self._description} <progress value="{fraction:.3f}"></progress> {text}'
        self._output.update({"text/html": bar, "text/plain": text}, raw=True)

    def close(self) -> None:
        self._output.update({"text/html": "", "text/plain": ""}, raw=True)


def _new_bar(description: str) -> _TerminalBar | _NotebookBar | None:
    shell = sys.modules["IPython"].get_ipython() if "IPython.display" in sys.modules else None
    if hasattr(shell, "kernel"):
        return _NotebookBar(description)
    return _TerminalBar(description) if on_terminal() else None


class Progress:
    """A block of work. Call it with each amount that is done, from any thread."""

    def __init__(self, description: str = "", total: float = 0) -> None:
        self.description, self.total, self._done = description, total, 0.0
        self.started = time.monotonic()
        self._draw_at = self.started + DELAY
        self._lock = threading.Lock()
        self.bar: _TerminalBar | _NotebookBar | None = None

    @property
    def fraction(self) -> float:
        return min(1, self._done / self.total)

    def __call__(self, amount: float) -> None:
        with self._lock:
            self._done += amount
            if (now := time.monotonic()) > self._draw_at and self._leads():
                self._draw_at = now + _REDRAW
                self.bar = self.bar or _new_bar(self.description)
                if self.bar:
                    self.bar.show(self.fraction, now - self.started)

    def _leads(self) -> bool:
        """Whether this is the outermost block that counts its work. Only that one has a bar."""
        return next((work for work in _under_way[:] if work.total), None) is self

    def __enter__(self) -> Self:
        _under_way.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            _under_way.remove(self)
            if self.bar:
                self.bar.close()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Progress, ()  # a copy on a remote worker has no terminal


def doing(description: str) -> Progress:
    """A block of work that cannot be counted. A command names it if it keeps the user waiting."""
    return Progress(description)


@contextmanager
def narrated() -> Iterator[None]:
    """For a command: whenever it has been silent for a while, say what it is doing."""
    _hushed.clear()
    narrator = threading.Thread(target=_narrate, daemon=True)
    narrator.start()
    try:
        yield
    finally:
        hush()
        narrator.join()


def hush() -> None:
    """End the narration, as something else now keeps the user informed."""
    _hushed.set()


def _narrate() -> None:
    spoken, repeat_after = time.monotonic(), 0.0
    said: set[str] = set()
    while not _hushed.wait(0.1):
        works, now = _under_way[:], time.monotonic()
        if any(work.bar for work in works):
            spoken = now
        if not works or now < spoken + DELAY:
            continue
        work = next((work for work in works if work.total and work.fraction), works[-1])
        elapsed = now - work.started
        if work.description not in said or (work.total and elapsed > repeat_after):
            state = f" {work.fraction:.0%}{time_left(elapsed, work.fraction)}" if work.total else ""
            print(f"{work.description} ...{state}", file=sys.stderr, flush=True)
            said.add(work.description)
            spoken, repeat_after = now, next_line_after(elapsed)
