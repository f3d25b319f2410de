"""How large each imperfection may be, and what those that a model names cost."""

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cmm.hierarchy.moments.closure import TooLarge
from cmm.hierarchy.readout import Request
from cmm.model.imperfections import SIZES, assumed_parameters, sizes_of
from cmm.model.model import Model, model_text
from cmm.model.recovery import Recovery
from cmm.runtime.progress import doing
from cmm.solvers.exact.ideal_lab import Arrays
from cmm.solvers.exact.imperfect_lab import LabTerms, lab_averages, lab_structure
from cmm.solvers.exact.routes import finished, statistics_at
from cmm.solvers.family import families
from cmm.solvers.witness import witnessed

KEPT = (0.9, 0.5, 0.0)  # parts of the margin 1 − ξ_corr
ASSUMED = "assumed:"
_AIM, _TRUSTED = 3e-3, 0.25  # of a tolerance's error from a series, relatively
_ORDERS = (4, 6, 8, 10, 12, 16, 20)
_KERR_ORDERS = 3  # so many of those, as its series has turned by then or is good enough
_PER_DECADE = 8  # sizes that are tried, so a narrower excursion of ξ can be missed

# For some sizes (size,), the corrected ξ and its error from a series, both (size, nullifier).
Response = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def imperfections_of(model: Model) -> list[str]:
    return [*SIZES, *(ASSUMED + name for name in model.parameters)]


def budget_of(model: Model, duration: float, recovery: Recovery) -> Arrays:
    """The variables of a budget. Those of costs are there if the model names imperfections."""
    keys = json.loads(model_text(model))
    named, names = keys.pop("imperfections", {}), imperfections_of(model)

    def xi_with(imperfections: object) -> np.ndarray:
        own = Model(**keys | {"imperfections": imperfections})
        with suppress(TooLarge):
            return witnessed(statistics_at(own, {}, np.array([[duration]]), recovery), "corr")[0, 0]
        return np.full(len(model.nullifiers), np.nan)

    ideal = xi_with(None)
    ideal[np.isinf(ideal)] = np.nan
    levels = np.where(ideal < 1, 1 - np.outer(KEPT, 1 - ideal), np.nan)
    found = []
    for name in names:
        with doing(f"finding the tolerance for {name}"):
            found.append(_tolerance(keys, name, duration, recovery, ideal, levels))
    tolerance, error = np.swapaxes(found, 0, 1)
    results = {"xi_ideal": ideal, "tolerance": tolerance, "tolerance_error": error}
    if not named:
        return results

    sizes = sizes_of(named, model.parameters, len(model.modes))
    assumed = assumed_parameters(named, model.parameters)
    size, cost = np.full(len(names), np.nan), np.full((len(names), len(ideal)), np.nan)
    for i, name in enumerate(names):
        if name in named:
            size[i], cost[i] = (
                max(map(float, sizes[name]), key=abs),
                xi_with({name: named[name]}) - ideal,
            )
        elif name not in SIZES and (key := name.removeprefix(ASSUMED)) in named.get("assumed", ()):
            true = model.parameters[key]
            size[i] = assumed[key] / true - 1 if true else np.inf if assumed[key] else 0
            cost[i] = xi_with({"assumed": {key: named["assumed"][key]}}) - ideal
    return results | {"named_size": size, "cost": cost, "cost_together": xi_with(named) - ideal}


def _tolerance(
    keys: dict[str, Any],
    name: str,
    duration: float,
    recovery: Recovery,
    ideal: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """The tolerances (kept, nullifier), stacked on their relative errors."""
    parameters, size, key = keys.get("parameters", {}), "size", name.removeprefix(ASSUMED)
    while size in parameters:
        size += "_"
    given = {name: size} if name in SIZES else {"assumed": {key: f"{key}*(1 + {size})"}}
    keys = keys | {"parameters": parameters | {size: 0.0}, "imperfections": given}
    model = Model(**keys)
    best = np.full((2, *levels.shape), np.nan)
    if np.isnan(levels).all() or (name not in SIZES and parameters[key] == 0):
        return best

    # Beyond these, a rate has turned the state round many times, and a parameter is unknown.
    largest = {"phase": np.pi, "delay": duration}.get(
        name, 1e2 / duration if name in SIZES else 1e3
    )
    signs = (1,) if name in ("detuning_spread", "dephasing", "delay") else (1, -1)
    search = partial(_search, ideal, levels, largest, signs, bounded=name not in SIZES)
    unit, end = (1e-3 if name == "kerr" else 0.02) / duration, np.array([[duration]])
    ((_, family),) = families(model, {size: np.array([unit * (name in SIZES)])}, 1)

    def solved(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times = np.full((len(sizes), 1), duration)
        xi = witnessed(statistics_at(model, {size: sizes}, times, recovery, strict=False), "corr")
        return xi[:, 0], np.zeros_like(xi[:, 0])

    def summed(terms: LabTerms, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        averages, times = lab_averages(terms.rescaled(sizes / unit)), end.repeat(len(sizes), 1)
        found = finished(family.ideal, times, averages, recovery, False, False, _TRUSTED)
        return witnessed(found, "corr")[0], found["series_error"][0]

    with suppress(TooLarge):
        if not lab_structure(family).series:
            return search(solved)
        # One solution gives the series at every size.
        request, stalls = Request(False, feedforward=recovery.feedforward), 0
        for order in _ORDERS[: _KERR_ORDERS if name == "kerr" else None]:
            found = search(partial(summed, LabTerms(family, end, request, order)))
            stalls = (
                0 if (found[1] < 0.7 * np.nan_to_num(best[1], nan=np.inf)).any() else stalls + 1
            )
            best = np.where(np.isnan(found[1]), best, found)
            if stalls == 2 or (best[1] <= _AIM)[np.isfinite(levels)].all():
                break
    return np.where(best[1] <= _TRUSTED, best, np.nan)


def _search(
    ideal: np.ndarray,
    levels: np.ndarray,
    largest: float,
    signs: tuple[int, ...],
    response: Response,
    bounded: bool,
) -> np.ndarray:
    """The least size of either sign at which ξ reaches each level, stacked on its error.

    If ξ turns NaN first, the size is unknown; unless the sizes are `bounded` by the model's own
    limits, such as η ≤ 1, so that there are no larger ones.
    """
    goals = np.argwhere(np.isfinite(np.broadcast_to(levels, (len(signs), *levels.shape))))
    sign, level, owner = np.take(signs, goals[:, 0]), levels[*goals.T[1:]], goals[:, 2]
    # For each goal, the size, ξ and ξ's error at the last size below its level and at the next.
    below = np.array([np.zeros(len(goals)), ideal[owner], np.zeros(len(goals))])
    above = np.full_like(below, np.inf)

    def narrow(rows: np.ndarray, sizes: np.ndarray) -> None:
        tried, where = np.unique(sizes * sign[rows, None], return_inverse=True)
        places = where.reshape(len(rows), -1), owner[rows, None]
        found = np.array(np.broadcast_arrays(sizes, *(x[places] for x in response(tried))))
        for row, own in zip(rows, found.swapaxes(0, 1), strict=True):
            first = np.append(own[1] < level[row], False).argmin()
            below[:, row] = own[:, first - 1] if first else below[:, row]
            above[:, row] = own[:, first] if first < own.shape[1] else above[:, row]

    # Large sizes are slow, so they are tried only for the goals that small ones leave open.
    sizes = largest * np.logspace(-4, 0, 4 * _PER_DECADE + 1)
    for decade in [sizes[0] * np.logspace(-6, 0, 7), *sizes[1:].reshape(4, -1)]:
        if len(rows := np.flatnonzero(np.isinf(above[0]))):
            narrow(rows, decade)
    for _ in range(20):
        rows = np.flatnonzero(np.isfinite(above[0]) & (below[0] < (1 - 5e-3) * above[0]))
        if len(rows):
            narrow(rows, np.linspace(below[0, rows], above[0, rows], 10)[1:-1].T)

    with np.errstate(invalid="ignore"):
        slope = (above[1] - below[1]) / (above[0] - below[0])
        root = np.where(np.isfinite(slope), below[0] + (level - below[1]) / slope, above[0])
        error = np.where(np.isinf(root), 0, above[2] * level / (slope * root))
    if bounded:
        root, error = np.where(np.isfinite(slope), root, np.inf), np.zeros_like(error)
    both = np.full((2, len(signs), *levels.shape), np.inf)
    both[:, *goals.T] = root, error
    worse = np.take_along_axis(both, both[0].argmin(axis=0)[None, None], axis=1)[:, 0]
    return np.where(np.isfinite(worse[1]), worse, np.nan)
