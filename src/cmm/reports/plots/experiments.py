"""An experiment's figure: the measured ξ against the model's prediction."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.reports.plots.labels import WHY_UNDEFINED
from cmm.reports.plots.sheet import Sheet, is_numeric
from cmm.reports.plots.style import IGNORED, RECENTRED, literal, mark_bound

# The words and colour of each kind of ξ, and the side of its point on which it is drawn.
_KINDS = {"unc": ("record ignored", IGNORED, -1), "corr": ("corrected", RECENTRED, 1)}
_WITNESSES = {"xi": "ξ", "xi_hyperedge": "hyperedge's ξ", "xi_joint": "joint ξ"}
_MOST_LABELS, _MOST_WITNESSES = 30, 4


def experiment_figure(data: xr.Dataset) -> Figure:
    """ξ along the longest dimension of the files' names, with panels for the other dimensions."""
    sheet = Sheet("Measured and predicted ξ")
    data = data.drop_dims(["file", "parameter", "other_parameter"], errors="ignore")
    sheet.note(f"From {int(data['shot_count'].sum()):,} shots.")
    sheet.note("Bars are 95 % intervals." if "xi_unc" in data else "No outcome was measured.")
    witnesses = list(_witnesses(data))
    if len(witnesses) > _MOST_WITNESSES:
        sheet.note(f"Showing {_MOST_WITNESSES} of the {len(witnesses)} witnesses.")
        del witnesses[_MOST_WITNESSES:]
    dims = list(map(str, data["shot_count"].dims))
    along = max(dims, key=data.sizes.__getitem__, default=None)
    if along and not is_numeric(data[along]):
        data = sheet.thinned(data, along, _MOST_LABELS)
    for part, views in sheet.panels(data, [x for x in dims if x != along], len(witnesses)):
        for axes, (stem, nullifier) in zip(views, witnesses, strict=True):
            own = part.isel(nullifier=nullifier, missing_dims="ignore")
            _draw(sheet, axes, own, stem, along)
            label = _WITNESSES.get(stem, "variance")
            if stem != "xi_joint" and data["nullifier"].size > 1:
                label += f" of {literal(own['nullifier'].item())}"
            axes.set_ylabel(label)
    return sheet.finish()


def _witnesses(data: xr.Dataset) -> Iterator[tuple[str, int]]:
    """What to draw: each as the stem of its variables' names, and the position of its nullifier."""
    end = "_unc" if "xi_unc" in data else "_unc_exact"
    joint = data.get(f"xi_joint{end}", xr.DataArray())
    if joint.count():
        yield "xi_joint", 0
    for a in range(data["nullifier"].size):
        own = data.isel(nullifier=a, missing_dims="ignore")
        known = (x for x in ("xi", "xi_hyperedge") if own.get(x + end, xr.DataArray()).count())
        stem = next(known, "variance")
        if stem != "xi_hyperedge" or not np.allclose(own[stem + end], joint, equal_nan=True):
            yield stem, a


def _draw(sheet: Sheet, axes: Axes, data: xr.Dataset, stem: str, along: str | None) -> None:
    labels = data[along].values if along else np.array([""])
    is_curve = labels.dtype.kind == "f" and len(labels) > 1
    places = labels if is_curve else np.arange(len(labels))
    # The two kinds stand a little apart, so that neither hides the other's interval.
    gap = 0.01 * np.ptp(places) if is_curve else 0.12
    dash: dict[str, Any] = {"marker": "_", "markersize": 12, "linewidth": 0.8}
    dash["linestyle"] = "-" if is_curve else ""
    for kind, (words, colour, side) in _KINDS.items():
        name, x = f"{stem}_{kind}", places + side * gap
        if f"{name}_exact" in data:
            axes.plot(x, np.ravel(data[f"{name}_exact"]), color=colour, gid=f"{name}_exact", **dash)
            sheet.key(f"predicted, {words}", axes.lines[-1])
        if name in data:
            value, low, high = (np.ravel(data[name + end]) for end in ("", "_low", "_high"))
            axes.vlines(x, low, high, color=colour)
            axes.plot(x, value, "o", color=colour, gid=name)
            sheet.key(f"measured, {words}", axes.lines[-1])
    if stem in _WITNESSES:
        mark_bound(axes)
        sheet.key("ξ = 1", axes.lines[-1])
    else:
        sheet.note(WHY_UNDEFINED)
    if not is_curve:
        texts = [literal(f"{x:g}" if isinstance(x, float) else x) for x in labels]
        axes.set_xticks(places, texts, rotation=90 if sum(map(len, texts)) > 30 else 0)
        axes.set_xlim(-0.6, len(places) - 0.4)
    axes.set_xlabel(literal(along or ""))
