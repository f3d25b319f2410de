"""What a hardware projection computes at each point. Inside, time is in units of T₁."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from cmm.errors import NumericalError
from cmm.model.model import Mode, Model, system_of
from cmm.solvers import dephasing
from cmm.solvers.crossing import first_crossing
from cmm.solvers.statistics import exact_statistics
from cmm.solvers.witness import statistics
from cmm.studies import costs, sampling
from cmm.studies.axes import values_of
from cmm.studies.kinds import Projection
from cmm.studies.points import Arrays, Cost, Exact, Part, Point, Sampling

KEPT = (0.5, 0.9)  # parts of the loss-limited extension
# Values of T₂*/2T₁ for the scan. The extension is won in the last few per cent.
COHERENCES = (
    *(0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8, 0.85),
    *(0.9, 0.92, 0.94, 0.96, 0.97, 0.98, 0.99, 0.995, 0.998, 0.999, 1.0),
)
_KINDS = ("unc", "corr")
_HORIZON = 4.0  # a lifetime's ensemble runs until ξ_corr is this high, to hold its whole interval
_FRACTIONS = np.linspace(0, 1, 41) ** 2  # of that time, at which it is read


def _state(point: Point) -> dephasing.StoredState:
    shared = {name: point[name] for name in ("squeezing_db", "z0", "degree", "eta", "n_th")}
    return dephasing.StoredState(
        t1=1.0, n_input=point.values.get("n_input", point["n_th"]), **shared
    )


def model_at(point: Point) -> Model:
    """The gate, then storage. The nullifier's coefficient grows to match the attenuation."""
    state = _state(point)
    degree, z0 = state.degree, state.z0
    mode = {name: getattr(state, name) for name in ("eta", "n_th", "n_input", "squeezing_db")}
    return Model(
        modes=[Mode(kappa=1.0, **mode)],
        gate=f"{z0 / degree!r}*Q^{degree}",
        nullifiers={"N": f"P + {z0!r}*exp({degree - 2}*t/2)*Q^{degree - 1}"},
    )


def _times(point: Point) -> np.ndarray:
    return np.array(point.options["time_us"]) / point["t1_us"]


def _curves(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    return {name: values[:, 0] if values.ndim else values for name, values in results.items()}


def _exact_curves(point: Point) -> Arrays:
    system, times = system_of(model_at(point)), _times(point)
    if point["dephasing"] == "none":
        results = exact_statistics(system, times)
    else:
        t2_star = point["t2_star_us"] / point["t1_us"]
        unc, corr = dephasing.variances(_state(point), point["dephasing"], t2_star, times)
        results = statistics(system, times, unc[:, None], corr[:, None])
    return {f"{name}_exact": values for name, values in _curves(point, times, results).items()}


def _crossing(point: Point, name: str, level: float = 1.0) -> float:
    system = system_of(model_at(point))
    return first_crossing(lambda t: exact_statistics(system, t)[name][:, 0], 1.0, level, start=0.25)


def _exact_lifetimes(point: Point) -> Arrays:
    if point["dephasing"] == "none":
        lifetimes = tuple(_crossing(point, f"xi_{kind}") for kind in _KINDS)
    else:
        t2_star = point["t2_star_us"] / point["t1_us"]
        lifetimes = dephasing.lifetimes(_state(point), point["dephasing"], t2_star)
    values = np.array(lifetimes) * point["t1_us"]
    return {f"lifetime_{kind}_exact": values[i] for i, kind in enumerate(_KINDS)}


def _lifetime_times(point: Point) -> np.ndarray:
    start = exact_statistics(system_of(model_at(point)), np.zeros(1))["xi_corr"].item()
    return _FRACTIONS * _crossing(point, "xi_corr", _HORIZON * max(1.0, start))


def _sampled_crossing(times: np.ndarray, xi: np.ndarray) -> float:
    if xi[0] >= 1 or xi.max() < 1:
        return 0.0 if xi[0] >= 1 else np.inf
    after = int(np.argmax(xi >= 1))
    excess = CubicSpline(times, xi.clip(max=1e6) - 1)
    return brentq(excess, times[after - 1], times[after], xtol=1e-12 * times[after])


def _lifetimes(point: Point, times: np.ndarray, results: Arrays) -> Arrays:
    """Where the ensemble's ξ crosses 1. The interval runs between the crossings of its band."""
    lifetimes = {}
    for kind in _KINDS:
        for suffix, edge in (("", ""), ("_low", "_high"), ("_high", "_low")):
            crossing = _sampled_crossing(times, results[f"xi_{kind}{edge}"][:, 0])
            lifetimes[f"lifetime_{kind}{suffix}"] = np.array(crossing * point["t1_us"])
        if np.isinf(lifetimes[f"lifetime_{kind}"]):
            raise NumericalError("the ensemble is too small to show a lifetime; raise trajectories")
    return lifetimes


def _scan(point: Point) -> Arrays:
    scan = [dephasing.lifetimes(_state(point), point["dephasing"], 2 * x) for x in COHERENCES]
    values = np.transpose(scan) * point["t1_us"]
    return {f"scan_lifetime_{kind}": values[i] for i, kind in enumerate(_KINDS)}


def _needed(point: Point) -> Arrays:
    needed = dephasing.t2_star_needed(_state(point), point["dephasing"], KEPT)
    return {"t2_star_needed": needed * point["t1_us"]}


def _cost(solves: int, point: Point) -> Cost:
    times = _times(point) if "time_us" in point.options else np.ones(1)
    return costs.exact(model_at(point), times, solves)


def parts(projection: Projection, seed: int) -> list[Part]:
    settings, curves = projection.settings(), {"time_us": projection.times}
    device = {k: v for k, v in settings.items() if k not in ("t2_star_us", "dephasing")}
    found = []
    if projection.trajectories and "none" in values_of(projection.dephasing):
        options = sampling.options(projection, seed)
        lifetimes = Sampling(model_at, _lifetime_times, _lifetimes, lambda _: 2 * _FRACTIONS)
        found += [
            Part(
                "storage", Sampling(model_at, _times, _curves), device, options | curves, ("time",)
            ),
            Part("lifetime", lifetimes, device, options),
        ]
    found += [
        Part("storage_exact", Exact(_exact_curves, partial(_cost, 5)), settings, curves, ("time",)),
        Part("lifetime_exact", Exact(_exact_lifetimes, partial(_cost, 15)), settings, {}),
    ]
    if projection.noises:
        swept = isinstance(projection.dephasing, tuple)
        noisy = {k: v for k, v in settings.items() if k != "t2_star_us"}
        noisy["dephasing"] = projection.noises if swept else projection.dephasing
        found += [
            Part("scan", Exact(_scan, partial(_cost, 50)), noisy, {}, ("coherence",)),
            Part("needed", Exact(_needed, partial(_cost, 30)), noisy, {}, ("kept",)),
        ]
    return found
