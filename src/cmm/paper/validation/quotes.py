"""Our numbers beside those that the paper quotes for its Figures 1 and 2."""

from collections.abc import Iterator
from math import nan

import xarray as xr

from cmm.paper.comparison import Row
from cmm.paper.validation.checks import LEAST_GAIN, Studies
from cmm.paper.validation.setups import PAPER_WIDTH

# For each observable, its panel and the RMS error along the paper's one record.
_TRAJECTORY_ERRORS = {
    "P": ("1a", 9.35e-4),
    "P²": ("1b", 2.73e-3),
    "P³": ("1c", 9.70e-3),
    "Q₁Q₂P₁": ("1d", 1.48e-4),
}
_WITHOUT_MOYAL = 1.65e-1
_ENDPOINT_WIDTH, _ENDPOINT_ERRORS = 2.5e-4, {"P": 3.62e-4, "P²": 3.06e-4, "P³": 8.68e-4}
_VARIANCE_DEVIATIONS, _HIGHEST_CUTOFF = {40: 1.17e-1, 100: 7.85e-4}, 120
_TAILS = {40: 1.67e-4, 120: 5.25e-8}
_QUTIP_SECONDS, _HIERARCHY_SECONDS, _SPEED_UP = 12.94, 0.075, 172


def quoted_rows(studies: Studies) -> list[Row]:
    """The rows that this config's widths and cutoffs allow."""
    single = studies["single_mode"]
    return [
        *_trajectories(single),
        *_trajectories(studies["two_modes"]),
        *_refinement(single),
        *_cutoffs(studies["cutoff_scan"]),
        *_dephasing(studies["dephasing"]),
    ]


def _trajectories(data: xr.Dataset) -> Iterator[Row]:
    records = f"{data.sizes['trajectory']} record(s); the paper has one"
    for name in data.observable.values:
        figure, paper = _TRAJECTORY_ERRORS[name]
        one = data.sel(observable=name, width=PAPER_WIDTH)
        error = one.error.to_series()
        change = f"QuTiP's own change is {one.reference_change.item():.1e}"
        gain, target = error["euler"] / error["splitting"], f"must be at least {LEAST_GAIN}"
        quantity = f"RMS error of ⟨{name}⟩"
        yield Row(figure, f"{quantity}, Euler–Maruyama", paper, error["euler"], remark=records)
        yield Row(figure, f"{quantity}, default", nan, error["splitting"], remark=change)
        yield Row(figure, f"{quantity}, Euler–Maruyama over default", nan, gain, remark=target)
        if name == "P³":
            wrong = error["euler_without_moyal"]
            yield Row(figure, f"{quantity}, no Moyal source", _WITHOUT_MOYAL, wrong, remark=records)
    if "P³" in data.observable:
        remark = (
            f"largest over records and times, at cutoff {data.attrs['cutoff']}; the paper's is 100"
        )
        yield Row("1", "Tail population", 4.05e-9, data["tail"].max().item(), remark=remark)


def _refinement(data: xr.Dataset) -> Iterator[Row]:
    for name, paper in _ENDPOINT_ERRORS.items():
        one = data.sel(observable=name)
        if _ENDPOINT_WIDTH in data.width:
            error = one.endpoint_error.sel(width=_ENDPOINT_WIDTH).to_series()
            quantity = f"Endpoint error of ⟨{name}⟩ at Δt = 2.5e-4, Euler–Maruyama"
            remark = f"default: {error['splitting']:.1e}"
            yield Row("2a", quantity, paper, error["euler"], remark=remark)
        slope = one.slope.to_series()
        remark = f"Euler–Maruyama: {slope['euler']:.2f}"
        yield Row("2a", f"Slope for ⟨{name}⟩, default", nan, slope["splitting"], remark=remark)


def _cutoffs(data: xr.Dataset) -> Iterator[Row]:
    top, variance = data.cutoff.values[-1], data.sel(moment="variance")
    for cutoff, paper in _VARIANCE_DEVIATIONS.items():
        if cutoff in data.cutoff and top == _HIGHEST_CUTOFF:
            at = variance.sel(cutoff=cutoff)
            quantity = f"Nullifier variance at cutoff {cutoff}, largest difference from {top}"
            remark = f"from cmm: {at.deviation.item():.2e}"
            yield Row("2b", quantity, paper, at.truncation.item(), remark=remark)
    quantity = f"Nullifier variance at cutoff {top}, largest difference from cmm"
    yield Row("2b", quantity, nan, variance.deviation[-1].item())
    for cutoff, paper in _TAILS.items():
        if cutoff in data.cutoff:
            tail = data["tail"].sel(cutoff=cutoff).item()
            yield Row("2b", f"Final tail population at cutoff {cutoff}", paper, tail)
    if top == _HIGHEST_CUTOFF:
        theirs, ours = data.seconds[-1].median().item(), data.cmm_seconds.item()
        remark = "at the reference's step, not QuTiP's fastest"
        yield Row("2c", f"QuTiP at cutoff {top} (s)", _QUTIP_SECONDS, theirs, remark=remark)
        yield Row("2c", "The hierarchy (s)", _HIERARCHY_SECONDS, ours, remark="other hardware")
        yield Row("2c", "Speed-up", _SPEED_UP, theirs / ours, remark=remark)


def _dephasing(data: xr.Dataset) -> Iterator[Row]:
    for noise in data.dephasing.values:
        end = data.sel(dephasing=noise).isel(time=-1)
        for name, label in (("xi_corr", "ξ_corr"), ("recovered", "Recovered fraction")):
            values = (end[name + suffix].item() for suffix in ("", "_low", "_high", "_exact"))
            quantity = f"{label} at {end.time.item():g} µs, {noise} noise"
            remark = f"{data.attrs['records']} records in Fock space"
            yield Row("none", quantity, nan, *values, remark=remark)  # type: ignore[misc]
