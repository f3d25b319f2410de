"""The figures of a sweep, whatever its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cmm.calculations.metrics import METRICS
from cmm.reports.plots import curves, labels, maps
from cmm.reports.plots.scales import finite, is_wide, limit_xi, plain_numbers, setting_scale
from cmm.reports.plots.sheet import CORRECTIONS, Sheet, is_numeric, tidied
from cmm.reports.plots.style import IGNORED, literal

_FEWEST_FOR_MAP = 4  # an axis with fewer values than this reads better as curves
_UNDEFINED, _NONE_SUFFICES = "ξ is undefined", "no efficiency suffices"
_LOGARITHMIC = ("xi_", "variance_", "shots_")  # results that may span many decades
_NONE_KNOWN = "no efficiency is known to suffice"


@dataclass(frozen=True)
class _Roles:
    """What each dimension becomes in a figure.

    `second` is a map's vertical axis, or else it gives a curve for each of its values.
    """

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
        if "time" in dims:  # a projection has curves over time, and no map
            others = [dim for dim in ranked if dim != "time"][:1]
            rest = [dim for dim in dims if dim not in ("time", *others)]
            return cls("time", next(iter(others), None), False, rest)
        # With no number swept, the cases or the corrections stand along the axis.
        words = [dim for dim in ("case", *CORRECTIONS, "dephasing") if dim in dims]
        x, second, *_ = *(ranked or words), None, None
        rest = [dim for dim in dims if dim not in (x, second)]
        return cls(x, second, second is not None and rank(second)[0], rest)


def xi_corr_figure(data: xr.Dataset) -> Figure:
    """ξ after recentring, or the variance in a panel where ξ is nowhere defined."""
    defined = any(data[name].count() for name in data if str(name).startswith("xi_"))
    title = "Nonlinear squeezing ξ" if defined else "Nullifier variance"
    return _figure(data, "xi_corr", f"{title} after recentring")


def recovered_figure(data: xr.Dataset) -> Figure:
    return _figure(
        data, "recovered", "Fraction of the nullifier's variance that recentring removes"
    )


def least_eta_figure(data: xr.Dataset) -> Figure:
    """The root of ξ_corr = 1, with the reason wherever there is none."""
    efficiency = data.attrs["efficiency"]
    undefined = data["xi_unc_exact"].isnull()
    if "xi_joint_unc_exact" in data:
        undefined = undefined & data["xi_joint_unc_exact"].isnull()
    undefined = undefined.all(along := {efficiency} & set(data.dims))
    if "series_error" in data:  # a NaN there may be a value that was withheld
        undefined = undefined & data["variance_unc_exact"].notnull().any(along)
    roots = data[["least_eta"]].assign({_UNDEFINED: undefined})
    roots.attrs = roots.attrs | {"none": _NONE_KNOWN if "series_error" in data else _NONE_SUFFICES}
    title = f"Least efficiency ({labels.symbol(data, efficiency)}) that gives ξ < 1 on recentring"
    return _figure(roots.drop_vars(efficiency, errors="ignore"), "least_eta", title)


def best_figure(data: xr.Dataset) -> Figure:
    """Each setting that `best` has chosen."""
    names = [name for name in map(str, data) if name.startswith("best_")]
    return _figure(data[names], names[0], "The best settings", names[1:])


def means_figure(data: xr.Dataset) -> Figure:
    return _figure(data, "expectation_mean", "Expectations, averaged over all records")


def metric_figure(name: str, data: xr.Dataset) -> Figure:
    words = labels.axis_label(data, f"{name}_corr_exact")
    return _figure(data, f"{name}_corr", f"{words[0].upper()}{words[1:]} after recentring")


def _figure(data: xr.Dataset, name: str, title: str, beside: Sequence[str] = ()) -> Figure:
    """One result, or several side by side that have the same dimensions."""
    data = tidied(data)
    sheet = Sheet(title, labels.fixed_settings(data))
    data = curves.completed(sheet, data)
    if name == "xi_corr":
        data = curves.with_joint_witness(sheet, data)
    roles, drawn = _Roles.of(data, name), []
    if name == "shots_corr":
        sheet.note("The shots are those expected for five standard errors, at the best angles.")
    elif f"{name}_low" not in data:
        sheet.note("All values are exact.")
    elif roles.is_map and data[f"{name}_exact"].notnull().all() and maps.is_sparse(data, name):
        sheet.note(f"The surface is exact, and each dot is {labels.ensemble(data)}.")
    elif roles.is_map:
        sheet.note(f"Colours are from {labels.ensemble(data)}.")
    for part, views in sheet.panels(data, roles.panels, 1 + len(beside)):
        for axes, shown in zip(views, [_shown(sheet, part, name), *beside], strict=True):
            if roles.is_map:
                _map(sheet, axes, part.transpose(roles.second, roles.x, ...), shown, data)
            else:
                _curves(sheet, axes, part, shown, roles)
                drawn.append(axes)
            if roles.x:
                axes.set_xlabel(labels.axis_label(data, roles.x))
    if not beside and set(roles.panels) <= {"case", *CORRECTIONS}:
        curves.share_scale(drawn)
    return sheet.finish()


def _shown(sheet: Sheet, data: xr.Dataset, name: str) -> str:
    """The result itself, or the variance in place of a ξ that has no bound in this panel."""
    if name != "xi_corr" or not (undefined := _is_undefined(data)).any():
        return name
    sheet.note(labels.WHY_UNDEFINED)
    sheet.note("For others, the variance is shown." if undefined.all() else "Hence the gaps.")
    return "variance_corr" if undefined.all() else name


def _is_undefined(data: xr.Dataset) -> xr.DataArray:
    """Where ξ is NaN because there is no Gaussian bound, and not because it is withheld."""
    undefined = data["xi_unc_exact"].isnull()
    if "series_error" not in data:
        return undefined
    known = data["variance_unc_exact"].notnull()
    return undefined & known.all(set(known.dims) - set(undefined.dims))


def _gaps(sheet: Sheet, data: xr.Dataset, name: str) -> dict[str, xr.DataArray]:
    """Where a result has no value, for each reason."""
    if name == "xi_corr":
        failed = data["xi_corr_exact"].isnull() & ~_is_undefined(data) & ("series_error" in data)
        return {_UNDEFINED: _is_undefined(data), "the imperfections are too strong": failed}
    if name.removesuffix("_corr") in METRICS:
        values = _known(data, name)
        return {"not known": values.isnull(), "ξ ≥ 1: no number suffices": values == np.inf}
    if name != "least_eta":
        return {}
    if data[_UNDEFINED].any():
        sheet.note(labels.WHY_UNDEFINED)
    if (data[name] == 0).any():
        sheet.note("0 means that ξ < 1 even without the record.")
    return {
        _UNDEFINED: data[_UNDEFINED],
        data.attrs["none"]: data[name].isnull() & ~data[_UNDEFINED],
    }


def _known(data: xr.Dataset, name: str) -> xr.DataArray:
    """A result's values from the ensembles, and its exact ones where there is no ensemble."""
    exact = data[curves.exact_name(data, name)]
    return data[name].fillna(exact) if name in data else exact


def _map(sheet: Sheet, axes: Axes, data: xr.Dataset, name: str, whole: xr.Dataset) -> None:
    sparse = maps.is_sparse(data, name)
    variable = name if name in data and not sparse else f"{name}_exact"
    norm = maps.colour_scale(_known(whole, name), logarithmic=name.startswith(_LOGARITHMIC))
    maps.draw_map(axes, data[variable], norm, labels.axis_label(data, variable))
    if sparse and data[name].count():
        maps.draw_dots(sheet, axes, data[name], norm)
    axes.set_ylabel(labels.axis_label(data, str(data[variable].dims[0])))
    for reason, gaps in _gaps(sheet, data, name).items():
        maps.draw_gaps(sheet, axes, gaps, reason, "white" if reason == _UNDEFINED else "#EFD3E2")
    is_metric = name.removesuffix("_corr") in METRICS
    has_one_xi = "xi_corr_exact" in data and data["xi_corr_exact"].ndim == 2
    if has_one_xi and (is_metric or name in ("xi_corr", "recovered")):
        maps.draw_witness(sheet, axes, data, shaded=not is_metric)


def _curves(sheet: Sheet, axes: Axes, data: xr.Dataset, name: str, roles: _Roles) -> None:
    x = data[roles.x].values if roles.x else np.zeros(1, int)
    if roles.x and not is_numeric(data[roles.x]):
        axes.set_xticks(range(len(x)), map(literal, x), rotation=30 if sum(map(len, x)) > 40 else 0)
        axes.set_xlim(-0.5, len(x) - 0.5)
        x = np.arange(len(x))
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
    elif name == "shots_corr" and np.isinf(data["shots_unc_exact"]).any():
        sheet.note("Where a curve is missing, ξ is not below 1, and no number of shots suffices.")

    axes.set_ylabel(labels.axis_label(data, curves.exact_name(data, name)))
    if name == "least_eta":
        axes.set(ylim=(-0.03, 1.07 + 0.04 * len(family)), yticks=np.linspace(0, 1, 6))
        axes.spines["left"].set_bounds(0, 1)
    elif name == "xi_corr":
        limit_xi(axes, finite(*(line.get_ydata() for line in axes.lines)))
    elif name.startswith(_LOGARITHMIC) and is_wide(
        finite(*(line.get_ydata() for line in axes.lines))
    ):
        axes.set_yscale("log")
    if roles.x is None:
        _write_values(axes)
    elif x.dtype.kind == "f":
        axes.set_xscale(setting_scale(x))
    elif is_numeric(data[roles.x]):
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
    """Write each value beside its marker, for a study in which nothing is swept."""
    axes.set(xlim=(-1, 1), xticks=[])
    for line in axes.lines:
        name, value = line.get_gid() or "", np.asarray(line.get_ydata())[0]
        is_exact = name.startswith(("best_", "least_eta")) or name.endswith("_exact")
        if name in (_UNDEFINED, _NONE_SUFFICES, _NONE_KNOWN):
            text = name
        elif is_exact and np.isfinite(value):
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
