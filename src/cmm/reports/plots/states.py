"""The figures of whole states: Wigner functions, marginals, and the figures of merit."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from cmm.api.state_views import misses_a_part
from cmm.reports.plots import curves, labels
from cmm.reports.plots.sheet import Sheet
from cmm.reports.plots.style import IGNORED, RECENTRED, panels, styled

_MERITS = ("negativity", "purity", "fidelity")
_MOST_STATES = 3  # side by side
_SHOWN = 4e-3  # the axes leave out what is fainter than this part of the peak
_STRIP = 0.17  # the height of a marginal, as a part of its Wigner function's


def _kinds(data: xr.Dataset, stem: str) -> dict[str, tuple[str, str]]:
    """The title and the colour of each kind of state that has this variable, by its suffix."""
    done = "sheared and recentred" if data.attrs.get("feedforward") == "shear" else "recentred"
    known = {"": ("", RECENTRED), "_unc": ("record ignored", IGNORED), "_corr": (done, RECENTRED)}
    return {suffix: own for suffix, own in known.items() if stem + suffix in data}


def _sheet(title: str, data: xr.Dataset) -> Sheet:
    sheet = Sheet(title, labels.fixed_settings(data))
    if "trajectories" in data.attrs:
        sheet.note(f"The corrected state is from {labels.ensemble(data)}.")
    if "purity" in data and data.attrs.get("feedforward", "none") != "none":
        sheet.note("Each state is shown after its correction.")
    if absent := data.attrs.get("corrected_absent"):
        sheet.note(f"No corrected state: {absent}.")
    return sheet


def _at_the_end(data: xr.Dataset) -> xr.Dataset:
    return data.isel(time=-1, missing_dims="ignore")


def wigner_figure(data: xr.Dataset) -> Figure:
    """The two averages, or a few shots, side by side at the last time."""
    data = _at_the_end(data).sortby([name for name in ("q", "p") if name in data.dims])
    sheet = _sheet("The Wigner function, with the distributions of Q and P", data)
    shown = {title: (data, suffix) for suffix, (title, _) in _kinds(data, "wigner").items()}
    if "trajectory" in data.dims:
        few = sheet.thinned(data, "trajectory", _MOST_STATES)
        shown = {f"shot {k}": (few.sel(trajectory=k), "") for k in few["trajectory"].values}
    states = {
        f"{title}\n{_merits(own, suffix)}".strip(): own["wigner" + suffix]
        for title, (own, suffix) in shown.items()
    }
    sheet.figure, grid = panels(1, len(states))
    sheet.figure.set_size_inches(1.0 + 3.6 * len(states), 4.0)
    draw_wigners(list(grid.flat), states)
    for wigner in states.values():
        if wigner.isnull().all():
            sheet.note(wigner.attrs.get("comment", "A state is missing."))
        elif misses_a_part(wigner):
            sheet.note(
                "These points do not hold all of a state, so its distributions are left out."
            )
    return sheet.finish()


def _merits(data: xr.Dataset, suffix: str) -> str:
    values = {name: data[name + suffix].item() for name in _MERITS if name + suffix in data}
    return ", ".join(f"{name} {x:.3f}" for name, x in values.items() if not np.isnan(x))


def draw_wigners(grid: list[Axes], states: Mapping[str, xr.DataArray]) -> None:
    """Wigner functions (q, p) by title, on shared axes and one colour scale that is centred on 0.

    The scale is linear near 0 and then logarithmic, or the negative fringes would be too faint.
    """
    sizes = abs(xr.concat([x.reset_coords(drop=True) for x in states.values()], "state")).fillna(0)
    peak = sizes.max().item() or 1.0
    norm = AsinhNorm(linear_width=peak / 8, vmin=-peak, vmax=peak)
    scale = colormaps["RdBu"].resampled(255)  # an odd number, so that 0 has a colour of its own
    limits = {}
    for name, other in ("qp", "pq"):
        seen = sizes[name].values[(sizes.max(["state", other]) >= _SHOWN * peak).values]
        limits[name] = seen[[0, -1]] if len(seen) > 1 else sizes[name].values[[0, -1]]
    for axes, (title, wigner) in zip(grid, states.items(), strict=True):
        q, p = wigner["q"].values, wigner["p"].values
        colours = {"cmap": scale, "norm": norm, "shading": "gouraud", "rasterized": True}
        mesh = axes.pcolormesh(q, p, wigner.transpose("p", "q"), gid="wigner", **colours)  # type: ignore[arg-type]
        axes.set(xlim=limits["q"], ylim=limits["p"], xlabel="Q", ylabel="P")
        above = axes.inset_axes((0, 1.01, 1, _STRIP), sharex=axes)
        beside = axes.inset_axes((1.01, 0, _STRIP, 1), sharey=axes)
        if not misses_a_part(wigner):
            above.fill_between(q, wigner.integrate("p"), color="0.6", linewidth=0)
            beside.fill_betweenx(p, wigner.integrate("q"), color="0.6", linewidth=0)
        above.set(title=title, ylim=(0, None), xlim=limits["q"])
        beside.set(xlim=(0, None), ylim=limits["p"])
        above.set_axis_off()
        beside.set_axis_off()
    unit = 10.0 ** np.floor(np.log10(peak))
    top = unit * np.floor(peak / unit)
    ticks = top * np.array([-1, -0.25, 0, 0.25, 1])
    bar = grid[0].figure.colorbar(
        mesh, ax=grid, ticks=ticks, format="%.3g", label="W(q, p)", shrink=0.8
    )
    bar.minorticks_off()


def marginals_figure(data: xr.Dataset) -> Figure:
    """The distribution of the final outcome at the last time, with a panel for each angle."""
    data = _at_the_end(data).sortby("x")
    sheet = _sheet("The outcome of a final measurement of Q cos θ + P sin θ", data)
    for part, (axes,) in sheet.panels(data, ["angle"] if "angle" in data.dims else []):
        lines = [
            (part["marginal" + suffix], colour, title)
            for suffix, (title, colour) in _kinds(part, "marginal").items()
        ]
        if "trajectory" in part.dims:
            shots = curves.coloured(sheet, part, "trajectory", _MOST_STATES)
            lines = [(own["marginal"], colour, label) for own, colour, label in shots]
        for density, colour, label in lines:
            axes.plot(part["x"], density, color=colour, linewidth=1, gid=density.name)
            if label:
                sheet.key(label, color=colour)
        highest = np.max([density.fillna(0) for density, _, _ in lines], axis=0)
        seen = part["x"].values[highest >= _SHOWN * highest.max()]
        axes.set(xlabel="outcome x", ylabel="probability density", ylim=(0, None))
        axes.set_title(f"θ = {part['angle'].item():.4g} rad")
        if len(seen) > 1:
            axes.set_xlim(seen[0], seen[-1])
    return sheet.finish()


def merit_figure(data: xr.Dataset) -> Figure:
    """The figures of merit against time, or how they scatter among the shots at one time."""
    over_time = data.sizes.get("time", 1) > 1
    data = data if over_time else _at_the_end(data)
    sheet = _sheet("Figures of merit" + (" over time" if over_time else " of the shots"), data)
    names = [name for name in _MERITS if _kinds(data, name)]
    ((_, grid),) = sheet.panels(data, [], views=len(names))
    for axes, name in zip(grid, names, strict=True):
        if not over_time:
            values = data[name].values[data[name].notnull()]
            # Values that differ only by their numerical error make one bar.
            ends = values.min(initial=1e300) - 1e-3, values.max(initial=0) + 1e-3
            axes.hist(values, bins=40, range=ends if values.size else None, color=RECENTRED)
            axes.set(xlabel=name, ylabel="number of shots")
            continue
        for suffix, (title, colour) in _kinds(data, name).items():
            own = data[name + suffix]
            if "trajectory" in own.dims:
                title = "mean over the shots, and their range"
                ends = own.min("trajectory"), own.max("trajectory")
                axes.fill_between(data["time"], *ends, color=colour, alpha=0.2, linewidth=0)
                own = own.mean("trajectory")
            elif f"{name}{suffix}_low" in data:
                ends = data[f"{name}{suffix}_low"], data[f"{name}{suffix}_high"]
                axes.fill_between(data["time"], *ends, color=colour, alpha=0.2, linewidth=0)
                sheet.note("Bands are 95 % intervals.")
            axes.plot(data["time"], own, color=colour, marker=".", gid=name + suffix)
            if title:
                sheet.key(title, color=colour)
        low, high = axes.get_ylim()
        if high - low < 1e-2:  # or the numerical error of a constant would fill the panel
            axes.set_ylim((low + high) / 2 - 5e-3, (low + high) / 2 + 5e-3)
        axes.set(xlabel=labels.axis_label(data, "time"), ylabel=name)
    return sheet.finish()


@styled()
def figures_of_states(data: xr.Dataset) -> dict[str, Figure]:
    """Those figures that a result of `conditional_state` or `average_state` has the data for."""
    figures = {}
    if _kinds(data, "wigner") and min(data.sizes.get(name, 1) for name in ("q", "p")) > 1:
        figures["state"] = wigner_figure(data)
    if _kinds(data, "marginal") and data.sizes.get("x", 1) > 1:
        figures["marginals"] = marginals_figure(data)
    several = max(data.sizes.get(name, 1) for name in ("time", "trajectory")) > 1
    if several and any(_kinds(data, name) for name in _MERITS):
        figures["merit"] = merit_figure(data)
    return figures
