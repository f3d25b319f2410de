"""The frame of every figure: panels over spare dimensions, a heading with notes, one legend."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import product
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cmm.reports.plots import labels
from cmm.reports.plots.style import COLOURS, panels

MAX_PANELS = 12
CORRECTIONS = ("feedforward", "witness")
_LEAST_SIZE = (6.4, 3.8)  # inches
_LINE = 0.15  # inches for a line of notes
_LETTERS = 16  # this many letters of a note fit in an inch
_GLUE = "\N{NO-BREAK SPACE}"


def tidied(data: xr.Dataset) -> xr.Dataset:
    """The data with its axes sorted. An axis of length one becomes a fixed setting."""
    data = data.squeeze([name for name, size in data.sizes.items() if size == 1 and name != "time"])
    return data.sortby([name for name in data.indexes if is_numeric(data[name])])


def is_numeric(values: xr.DataArray) -> bool:
    return values.dtype.kind in "fiu"


def evenly(size: int, most: int) -> np.ndarray:
    """At most so many of the indices below `size`, evenly spread from the first to the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


class Sheet:
    """Collects what the panels have to say, so that each note and legend entry stands once."""

    figure: Figure

    def __init__(self, title: str, fixed: Sequence[str] = ()) -> None:
        self._title, self._fixed = title, fixed
        self._notes: dict[str, None] = {}
        self._keys: dict[str, Artist] = {}

    def note(self, sentence: str) -> None:
        self._notes[sentence] = None

    def key(self, label: str, handle: Artist | None = None, **style: Any) -> None:
        """Add to the legend an artist, or a line of this style."""
        self._keys.setdefault(label, handle or Line2D([], [], **style))

    def thinned(self, data: xr.Dataset, name: str, most: int) -> xr.Dataset:
        """An even selection along a dimension, which is noted if it leaves anything out."""
        if (size := data.sizes[name]) > most:
            self.note(f"Showing {most} of the {size:,} values of {labels.symbol(data, name)}.")
        return data.isel({name: evenly(size, most)})

    def panels(
        self, data: xr.Dataset, over: Sequence[str], views: int = 1
    ) -> Iterator[tuple[xr.Dataset, list[Axes]]]:
        """For each place along the dimensions `over`: its data, and `views` axes to draw on."""
        # The last dimension runs along a row. Put the corrections there, to be compared.
        over = sorted(over, key=lambda name: (name in CORRECTIONS, not is_numeric(data[name])))
        counts = {name: min(data.sizes[name], MAX_PANELS) for name in over}
        while prod(counts.values()) * views > MAX_PANELS:
            counts[max(counts, key=lambda name: (counts[name], name not in CORRECTIONS))] -= 1
        for name, count in counts.items():
            data = self.thinned(data, name, count)

        total, last = prod(counts.values()) * views, counts[over[-1]] if over else 1
        across = views if views > 1 else last
        columns = across if 1 < across <= 4 and (total != 4 or across == 2) else _columns(total)
        if views == 1 and len(over) > 1 and over[-2] in CORRECTIONS and total > 4:
            columns = last * counts[over[-2]]
        self.figure, grid = panels(ceil(total / columns), columns)
        for spare in grid.flat[total:]:
            spare.remove()
        titled = [
            *over,
            *(
                str(n)
                for n, x in data.coords.items()
                if n != "case" and x.dims == ("case",) and "case" in over
            ),
        ]
        for i, place in enumerate(product(*map(range, counts.values()))):
            part = data.isel(dict(zip(over, place, strict=True)))
            own = list(grid.flat[i * views : (i + 1) * views])
            for axes in own:
                axes.set_title(_wrapped(_listed([labels.setting(part, n) for n in titled]), 44))
            yield part, own

    def finish(self) -> Figure:
        """Make room above the panels for the heading, and below them for the legend."""
        figure = self.figure
        width, height = np.maximum(figure.get_size_inches(), _LEAST_SIZE)
        paragraphs = [_listed(self._fixed), " ".join(self._notes)]
        notes = "\n".join(_wrapped(text, int(_LETTERS * width)) for text in paragraphs if text)
        heading = 0.36 + _LINE * len(notes.splitlines())
        if self._keys:
            fitting = max(1, int(_LETTERS * width) // (10 + max(map(len, self._keys))))
            rows = ceil(len(self._keys) / fitting)
            order = sorted(self._keys, key=lambda label: not _is_coloured(self._keys[label]))
            figure.legend(
                [self._keys[label] for label in order],
                order,
                loc="outside lower center",
                ncols=ceil(len(self._keys) / rows),
            )
            height += 0.18 * rows
        height += heading
        figure.set_size_inches(width, height)
        figure.set_layout_engine("constrained", hspace=0.06, rect=(0, 0, 1, 1 - heading / height))
        left = 0.1 / width
        figure.text(left, 1 - 0.08 / height, self._title, va="top", size=10, weight="bold")
        figure.text(left, 1 - 0.3 / height, notes, va="top", size=8, color="0.25")
        return figure


def _is_coloured(handle: Artist) -> bool:
    """The curves' own entries lead the legend, ahead of those that explain a symbol."""
    return isinstance(handle, Line2D) and handle.get_color() in COLOURS


def _columns(total: int) -> int:
    return 2 if total == 4 else min(total, 3)


def _listed(settings: Sequence[str]) -> str:
    return ", ".join(text.replace(" ", _GLUE) for text in settings)


def _wrapped(text: str, letters: int) -> str:
    text = re.sub(" ([<>=≥≠+]) ", rf"{_GLUE}\1{_GLUE}", text)
    return textwrap.fill(text, letters, break_on_hyphens=False).replace(_GLUE, " ")
