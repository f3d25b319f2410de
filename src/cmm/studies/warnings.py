"""What a study's result warns of. Each function gives lines for its `warnings` attribute."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from cmm.calculations import flags
from cmm.calculations.points import label, named, plain_name
from cmm.solvers.exact.route_names import RUNAWAY, TOO_STRONG
from cmm.solvers.exact.routes import why_uncorrected, withheld

if TYPE_CHECKING:
    import xarray as xr

_FALSE_ALARM = 1e-3  # the chance that a study with sound ensembles is warned of all the same
_UNRESOLVED = "the state is too fine to be resolved; cmm.average_state gives the reason"
_WHY_NO_METRIC = {
    "fidelity": f"the model's state without loss is not pure, so it is no target; or {_UNRESOLVED}",
    "shots": "ξ is withheld or has no Gaussian bound; cmm.shots_needed gives the reason",
}
_WHY_NOT_CORRECTED = (
    "it is exact only for a cubic with a Gaussian input, and otherwise needs an ensemble (see "
    "`trajectories` and `ensembles_at`). It is not known at all without a nullifier, or under "
    "imperfections other than `delay` and `assumed`"
)
_NO_LIFETIME = "a lifetime is NaN {where}. Before ξ reaches 1,"
_AT_LEAST = "lifetime_at_least is the bound that is known"
_FLAGS = {
    flags.BEST_BESIDE_GAP: "the best settings border on values that are withheld (NaN) {where}, so "
    "better ones may lie among those. What is reported is only the best that could be computed",
    flags.MISSED_WITNESS: "a lifetime is 0 {where} only because the nullifier's coefficient is "
    "fixed: the state has ξ < 1 for another one. Set `witness: best`",
    flags.ETA_WITHHELD: "the search for least_eta met values that are withheld (NaN) {where}. "
    "There a NaN does not mean that no efficiency suffices, and a number may be too high",
    flags.ETA_TOO_HIGH: "ξ_corr rises past 1 again at an efficiency above least_eta {where}: the "
    "imperfections make the correction do harm, so a better detector is not always better",
    flags.LIFETIME_UNBOUNDED: "a lifetime is NaN {where}, as the nullifier has no Gaussian bound",
    flags.LIFETIME_RUNAWAY: f"{_NO_LIFETIME} {RUNAWAY}. {_AT_LEAST}",
    flags.LIFETIME_TOO_STRONG: f"{_NO_LIFETIME} {TOO_STRONG}. {_AT_LEAST}",
}


def _where(mask: xr.DataArray) -> str:
    """Such as "at 3 of 21 points, the first at eta = 0"."""
    first = mask.isel(dict(zip(mask.dims, np.argwhere(mask.values)[0], strict=True)))
    place = named({str(dim): first[dim].item() for dim in mask.dims})
    if mask.size == 1:
        return "in this study"
    return f"at {int(mask.sum()):,} of {mask.size:,} points (first at {place})"


def disagreements(data: xr.Dataset) -> Iterator[str]:
    """A line for each point whose ensemble is further from the exact value than sampling allows."""
    from cmm.solvers.ensembles.bootstrap import LEVEL
    from cmm.solvers.ensembles.step_error import TOLERANCE

    # What the time step may add, relatively. A lifetime magnifies it where ξ rises slowly.
    slack = {"variance": 2 * TOLERANCE, "lifetime": 1e-2}
    names = [f"{a}_{b}" for a in slack for b in ("unc", "corr")]
    names = [name for name in names if name in data and f"{name}_exact" in data]
    if not (tests := sum(int(data[name].count()) for name in names)):
        return
    quantile = NormalDist().inv_cdf
    widths = quantile(_FALSE_ALARM / 2 / tests) / quantile((1 - LEVEL) / 2)
    lines: dict[str, str] = {}
    for name in names:
        value, exact, low, high = (data[name + s] for s in ("", "_exact", "_low", "_high"))
        with np.errstate(invalid="ignore"):  # lifetimes may be infinite
            side = np.maximum((high - value).where(exact > value, value - low), (high - low) / 2)
            beyond = abs(value - exact) > widths * side + slack[name.split("_")[0]] * abs(exact)
        for index in np.argwhere(beyond.transpose(*value.dims).values):
            at = dict(zip(value.dims, index, strict=True))
            place = {str(k): v.item() for k, v in value.isel(at).coords.items()}
            when = ""
            if "time" in place:
                when = (
                    f" at t = {place.pop('time'):g} {data['time'].attrs.get('units', '')}".rstrip()
                )
            ours, right, *interval = (x.isel(at).item() for x in (value, exact, low, high))
            lines.setdefault(
                label(place),
                f"{name}{when} is {ours:.6g} [{interval[0]:.6g}, {interval[1]:.6g}], and exactly "
                f"{right:.6g}. That is beyond sampling error: raise steps or trajectories, or use "
                "the exact value",
            )
    yield from (f"at {place}: {line}" for place, line in lines.items())


def absent_corrections(data: xr.Dataset) -> Iterator[str]:
    if "variance_unc_exact" in data and "variance_corr_exact" not in data:
        imperfect = "series_error" in data
        remedy = "only the ensembles give them" if "variance_corr" in data else "raise trajectories"
        line = f"the exact corrected values are absent, as {why_uncorrected(imperfect)}"
        yield line if imperfect else f"{line}; {remedy}"


def limits_reached(data: xr.Dataset, intervals: Mapping[str, Sequence[float]]) -> Iterator[str]:
    for key, ends in intervals.items():
        name, best = plain_name(key), data[f"best_{key}"]
        for end in ends:
            if (on_it := best == end).any():
                yield (
                    f"the best {name} lies on its limit {end:g} {_where(on_it)}; if it can go "
                    "further, widen the interval"
                )
        if (unknown := best.isnull()).any():
            yield f"no {name} in its interval gives a value to judge by {_where(unknown)}"


def series_failures(data: xr.Dataset) -> Iterator[str]:
    return withheld({str(name).removesuffix("_exact"): x.values for name, x in data.items()})


def unknown_metrics(data: xr.Dataset, names: Sequence[str]) -> Iterator[str]:
    for name in names:
        corrected = data[f"{name}_corr_exact"].isnull()
        if f"{name}_corr" in data:
            corrected &= data[f"{name}_corr"].isnull()
        if (ignored := data[f"{name}_unc_exact"].isnull()).any():
            yield f"{name} is NaN {_where(ignored)}: {_WHY_NO_METRIC.get(name, _UNRESOLVED)}"
        if (corrected := corrected & ~ignored).any():
            reason = _WHY_NO_METRIC["shots"] if name == "shots" else _WHY_NOT_CORRECTED
            yield f"the corrected {name} is NaN {_where(corrected)}: {reason}"


def unused(parameters: Sequence[str]) -> Iterator[str]:
    for name in parameters:
        yield f"the model uses its parameter {name} nowhere, so its value changes nothing"


def renamed_results(names: Sequence[str]) -> Iterator[str]:
    for name in names:
        yield f"the result {name} is stored as cmm_{name}, as a parameter has its name"


def flagged(data: xr.Dataset) -> Iterator[str]:
    for name, text in _FLAGS.items():
        if name in data and data[name].any():
            yield text.format(where=_where(data[name]))


def unseen_lifetimes(unseen: xr.DataArray) -> Iterator[str]:
    if unseen.any():
        yield (
            f"the ensemble is too small to show a lifetime {_where(unseen)}; raise trajectories, "
            "or use the exact value"
        )
