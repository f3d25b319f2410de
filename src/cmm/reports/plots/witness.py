"""The figures of a measured witness, and of the plan for its measurement."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cmm.reports.plots.sheet import Sheet
from cmm.reports.plots.style import COLOURS, IGNORED, RECENTRED, literal, mark_bound

_KINDS = {"unc": ("record ignored", IGNORED), "corr": ("corrected", RECENTRED)}
_MOST_NULLIFIERS = 12


def measured_figure(data: xr.Dataset) -> Figure:
    """Each ξ with its interval, beside the prediction; or the variances, if there is no ξ."""
    sheet = Sheet("The measured witness")
    sheet.note(f"From {data.shots:,} shots at t = {data.duration:g}. Bars are 95 % intervals.")
    data = data if "nullifier" in data.dims else data.expand_dims("nullifier")
    data = sheet.thinned(data, "nullifier", _MOST_NULLIFIERS)
    each = [data.isel(nullifier=a) for a in range(data.sizes["nullifier"])]
    rows = [
        (literal(own["nullifier"].item()) + note, own, stem)
        for own in each
        for stem, note in (("xi", ""), ("xi_hyperedge", "\n(hyperedge)"))
        if f"{stem}_unc" in own and own[f"{stem}_unc"].notnull()
    ]
    if "xi_joint_unc" in data and each[0]["xi_joint_unc"].notnull():
        rows.append(("joint", each[0], "xi_joint"))
    ((_, (axes,)),) = sheet.panels(data, [])
    axes.set_ylabel("ξ, variance over the Gaussian bound" if rows else "nullifier variance")
    if rows:
        mark_bound(axes)
        sheet.key("ξ = 1", axes.lines[-1])
    rows = rows or [(literal(own["nullifier"].item()), own, "variance") for own in each]
    kinds = [kind for kind in _KINDS if f"variance_{kind}" in data]
    for place, (_, own, stem) in enumerate(rows):
        for i, kind in enumerate(kinds):
            _interval(sheet, axes, place + 0.3 * (i - (len(kinds) - 1) / 2), own, stem, kind)
    axes.set_xticks(range(len(rows)), [label for label, _, _ in rows])
    axes.set(xlim=(-0.6, len(rows) - 0.4), xlabel="nullifier")
    return sheet.finish()


def _interval(sheet: Sheet, axes: Axes, x: float, data: xr.Dataset, stem: str, kind: str) -> None:
    name, (label, colour) = f"{stem}_{kind}", _KINDS[kind]
    axes.vlines(x, data[f"{name}_low"].item(), data[f"{name}_high"].item(), color=colour)
    axes.plot(x, data[name].item(), "o", color=colour, gid=name)
    sheet.key(label, color=colour, marker="o")
    if f"{name}_exact" in data:
        style = {"color": "0.15", "marker": "_", "markersize": 18, "linestyle": ""}
        axes.plot(x, data[f"{name}_exact"].item(), gid=f"{name}_exact", **style)  # type: ignore[arg-type]
        sheet.key("the model's prediction", None, **style)


def plan_figure(data: xr.Dataset) -> Figure:
    """The expected significance against the number of shots, and how to share the shots."""
    sheet = Sheet("Shots to certify ξ < 1")
    ((_, (growth, shares)),) = sheet.panels(data, [], views=2)
    needed = {kind: data[f"shots_{kind}"].item() for kind in _KINDS}
    finite = [count for count in needed.values() if np.isfinite(count)] or [1e4]
    counts = np.geomspace(min(finite) / 10, max(finite) * 4, 100)
    for kind, (label, colour) in _KINDS.items():
        if np.isinf(needed[kind]):
            sheet.note(f"{label.capitalize()}, ξ is not below 1.")
        elif needed[kind] > 0:
            growth.plot(counts, data.sigma * np.sqrt(counts / needed[kind]), color=colour, gid=kind)
            growth.plot(needed[kind], data.sigma, "o", color=colour)
            sheet.key(f"{label}: {float(f'{needed[kind]:.3g}'):,.0f} shots", color=colour)
    growth.axhline(data.sigma, color="0.35", linestyle="--", linewidth=0.9, zorder=1)
    growth.set(xscale="log", xlim=counts[[0, -1]], ylim=(0, 2 * data.sigma), xlabel="shots")
    growth.set_ylabel("expected standard errors below ξ = 1")

    angles = np.degrees(data["angle"].values).reshape(data.sizes["setting"], -1)
    bars = shares.bar(range(len(angles)), 100 * data["share"].values, color=COLOURS[0], width=0.6)
    shares.bar_label(bars, fmt="%.0f", fontsize=8)
    shares.set_xticks(
        range(len(angles)), ["\n".join(f"{x:.3g}" for x in row[:6]) for row in angles]
    )
    rows = ", with a row for each mode" if angles.shape[1] > 1 else ""
    if angles.shape[1] > 6:
        sheet.note(f"The angles are those of the first 6 of {angles.shape[1]} modes.")
    shares.set(xlabel=f"angle in degrees{rows}", ylabel="share of the corrected shots (%)")
    return sheet.finish()
