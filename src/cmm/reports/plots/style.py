"""The one look of every figure, and the one way that it is saved."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.runtime.files import SIGNATURE, replacing, sealed

# Okabe and Ito's colours, which survive colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
RECENTRED, IGNORED = COLOURS[:2]

_DPI = 160
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "image.cmap": "cividis",
}
# Where each format names its maker, by which cmm knows a figure that it may replace.
_MAKER = {"png": "Software"} | dict.fromkeys(("pdf", "svg", "eps", "ps"), "Creator")


class _Shown(Figure):
    """A figure that shows itself in a notebook. A plain one does so only if pyplot is imported."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


@contextmanager
def styled() -> Iterator[None]:
    """cmm's look, for a block or a function that builds figures. No user's settings are changed."""
    with mpl.rc_context(_SETTINGS):
        yield


def panels(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, np.ndarray]:
    """A figure and its (rows, columns) axes. It uses no pyplot, so it needs no display."""
    figure = _Shown(figsize=(0.8 + 3.6 * columns, 0.5 + 2.9 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def mark_bound(axes: Axes) -> None:
    """The Gaussian bound, below which ξ witnesses nonlinear squeezing."""
    axes.axhline(1, color="0.35", linestyle="--", linewidth=0.9, label="ξ = 1", zorder=1)


def literal(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


@styled()
def save(figure: Figure, *paths: str | os.PathLike[str]) -> None:
    """Write the figure in the format of each path's ending."""
    # Matplotlib would work out the layout anew for each file, and draw twice in order to do so.
    if layout := figure.get_layout_engine():
        figure.set_dpi(_DPI)
        layout.execute(figure)
        figure.set_layout_engine(None)
    for path in paths:
        with replacing(path) as partial:
            kind = Path(path).suffix[1:].lower()
            signed = {"metadata": {_MAKER[kind]: SIGNATURE}} if kind in _MAKER else {}
            figure.savefig(partial, format=kind, dpi=_DPI, **signed)  # type: ignore[arg-type]
            if kind == "svg":
                partial.write_text(sealed(partial.read_text("utf-8"), "<!-- {} -->"), "utf-8")
