"""The figures of a sweep, whatever its axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmm.plots import curves, labels, maps
from cmm.plots.scales import finite, is_wide, plain_numbers, setting_scale
from cmm.plots.sheet import Sheet, is_numeric, tidied
from cmm.plots.style import IGNORED, styled

_FEWEST_FOR_MAP = 4  # values on an axis; fewer read better as curves
_LABELS = {
    "xi_corr": "ξ, variance over the Gaussian bound",
    "variance_corr": "nullifier variance",
    "recovered": "recovered fraction of the variance",
    "least_eta": "least efficiency",
}
_WHY_UNDEFINED = "ξ is defined only for a nullifier P + zQʳ with r ≥ 2 and z ≠ 0."
_UNDEFINED, _NONE_SUFFICES = "ξ is undefined", "no efficiency suffices"


@dataclass(frozen=True)
class _Roles:
    """What each dimension becomes. The second is a map's y, or else a family of curves."""

    x: str | None
    second: str | None
    is_map: bool
    panels: list[str]

    @classmethod
    def of(cls, data: xr.Dataset, name: str) -> "_Roles":
        dims = [str(dim) for dim in data[curves.exact_name(data, name)].dims]

        def rank(dim: str) -> tuple[bool, bool, int]:
            fine = data[dim].dtype.kind == "f" and data.sizes[dim] >= _FEWEST_FOR_MAP
            return fine, dim == data.attrs.get("efficiency"), data.sizes[dim]

        ranked = sorted((dim for dim in dims if is_numeric(data[dim])), key=rank, reverse=True)
        x, second, *_ = *ranked, None, None
        rest = [dim for dim in dims if dim not in (x, second)]
        return cls(x, second, second is not None and rank(second)[0], rest)


@styled()
def xi_corr_figure(data: xr.Dataset) -> Figure:
    """ξ after recentring, or the variance in a panel where ξ is nowhere defined."""
    undefined = data["xi_corr_exact"].isnull().all()
    title = "Nullifier variance" if undefined else "Nonlinear squeezing ξ"
    return _figure(data, "xi_corr", f"{title} after recentring")


@styled()
def recovered_figure(data: xr.Dataset) -> Figure:
    return _figure(
        data, "recovered", "Fraction of the nullifier's variance that recentring removes"
    )


@styled()
def least_eta_figure(data: xr.Dataset) -> Figure:
    """The root of ξ_corr = 1, with the reason wherever there is none."""
    efficiency = data.attrs["efficiency"]
    undefined = data["xi_corr_exact"].isnull().all(efficiency)
    roots = data[["least_eta"]].assign({_UNDEFINED: undefined})
    title = f"Least efficiency ({labels.symbol(data, efficiency)}) that gives ξ < 1 on recentring"
    return _figure(roots, "least_eta", title)


def _figure(data: xr.Dataset, name: str, title: str) -> Figure:
    data = tidied(data)
    roles, sheet = _Roles.of(data, name), Sheet(title, labels.fixed_settings(data))
    if f"{name}_low" not in data:
        sheet.note("All values are exact.")
    elif roles.is_map:
        sheet.note(f"Colours are from {labels.ensemble(data)}.")
    for part, (axes,) in sheet.panels(data, roles.panels):
        shown = name
        if name == "xi_corr" and (undefined := part["xi_corr_exact"].isnull()).any():
            sheet.note(_WHY_UNDEFINED)
            shown = "variance_corr" if undefined.all() else name
            sheet.note(
                "For others, the variance is shown." if undefined.all() else "Hence the gaps."
            )
        if roles.is_map:
            _map(sheet, axes, part.transpose(roles.second, roles.x, ...), shown, data)
        else:
            _curves(sheet, axes, part, shown, roles)
        if roles.x:
            axes.set_xlabel(labels.axis_label(data, roles.x))
    return sheet.finish()


def _gaps(sheet: Sheet, data: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Where a result has no value, for each reason."""
    if name != "least_eta":
        return {_UNDEFINED: data[curves.exact_name(data, name)].isnull()} if "xi" in name else {}
    if data[_UNDEFINED].any():
        sheet.note(_WHY_UNDEFINED)
    if (data[name] == 0).any():
        sheet.note("0 means that ξ < 1 even without the record.")
    return {_UNDEFINED: data[_UNDEFINED], _NONE_SUFFICES: data[name].isnull() & ~data[_UNDEFINED]}


def _map(sheet: Sheet, axes: Axes, data: xr.Dataset, name: str, whole: xr.Dataset) -> None:
    variable = name if name in data else f"{name}_exact"
    norm = maps.colour_scale(whole[variable], logarithmic=name.endswith("_corr"))
    maps.draw_map(axes, data[variable], norm, _LABELS[name])
    axes.set_ylabel(labels.axis_label(data, str(data[variable].dims[0])))
    for reason, gaps in _gaps(sheet, data, name).items():
        maps.draw_gaps(sheet, axes, gaps, reason, "white" if reason == _UNDEFINED else "#EFD3E2")
    if name != "least_eta":
        maps.draw_witness(sheet, axes, data)


def _curves(sheet: Sheet, axes: Axes, data: xr.Dataset, name: str, roles: _Roles) -> None:
    x = data[roles.x].values if roles.x else np.zeros(1, int)
    ignored = name.replace("_corr", "_unc") if name.endswith("_corr") else None
    shared = ignored is not None and curves.is_shared(data[f"{ignored}_exact"], roles.second)
    family = list(curves.coloured(sheet, data, roles.second))
    for i, (part, colour, label) in enumerate(family):
        curves.draw_curve(sheet, axes, x, part, name, color=colour)
        if label or ignored:
            sheet.key(label or "recentred", color=colour)
        if ignored and not (shared and i):
            faded = "black" if shared else colour if label else IGNORED
            curves.draw_curve(sheet, axes, x, part, ignored, color=faded, **curves.IGNORED_LINE)
        if name == "least_eta":
            _mark_gaps(sheet, axes, x, part, colour, 1.06 + 0.04 * i)
    if ignored:
        faded, hollow = "black" if roles.second else IGNORED, "o" if ignored in data else "s"
        sheet.key("record ignored", color=faded, marker=hollow, ms=3.5, **curves.IGNORED_LINE)
    if name == "xi_corr":
        curves.draw_bound(sheet, axes)

    axes.set_ylabel(_LABELS[name])
    if name == "least_eta":
        axes.set(ylim=(-0.03, 1.07 + 0.04 * len(family)), yticks=np.linspace(0, 1, 6))
        axes.spines["left"].set_bounds(0, 1)
    elif ignored and is_wide(finite(*(line.get_ydata() for line in axes.lines))):
        axes.set_yscale("log")
    if roles.x is None:
        _write_values(axes)
    elif x.dtype.kind == "f":
        axes.set_xscale(setting_scale(x))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axis in (axes.xaxis, axes.yaxis):
        plain_numbers(axis)


def _mark_gaps(
    sheet: Sheet, axes: Axes, x: np.ndarray, data: xr.Dataset, colour: str, height: float
) -> None:
    """Mark, above the efficiencies that exist, the places where there is no least one."""
    for reason, gaps in _gaps(sheet, data, "least_eta").items():
        if (places := x[np.atleast_1d(gaps)]).size:
            style: dict[str, Any] = {
                "linestyle": "none",
                "marker": "$?$" if reason == _UNDEFINED else "x",
            }
            axes.plot(places, np.full(places.shape, height), color=colour, gid=reason, **style)
            sheet.key(reason, color="0.3", **style)


def _write_values(axes: Axes) -> None:
    """With nothing swept, the numbers themselves are the result."""
    axes.set(xlim=(-1, 1), xticks=[])
    for line in axes.lines:
        name, value = line.get_gid() or "", np.asarray(line.get_ydata())[0]
        if name in (_UNDEFINED, _NONE_SUFFICES):
            text = name
        elif name.endswith(("_exact", "least_eta")) and np.isfinite(value):
            text = f"{value:.4g}, exact"
        else:
            continue
        side = -1 if "_unc" in name else 1  # the two may coincide
        axes.annotate(
            text,
            (0, value),
            (14 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            color=line.get_color(),
            backgroundcolor="white",
        )
