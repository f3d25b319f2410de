"""How large each imperfection may be, and what those that a model names cost."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

from cmm.hierarchy.moments.closure import TooLarge
from cmm.hierarchy.readout import Request
from cmm.model.imperfections import SIZES, Imperfections, assumed_parameters, sizes_of
from cmm.model.keys import named
from cmm.model.model import Model, replaced, unused_parameters
from cmm.model.polynomial import Polynomial
from cmm.model.reader import batches
from cmm.model.recovery import Recovery
from cmm.model.structure import q_and_p
from cmm.model.system import System
from cmm.runtime.progress import doing
from cmm.solvers.exact.effort import ROUGH, TRUSTED, Effort
from cmm.solvers.exact.ideal_lab import Arrays
from cmm.solvers.exact.imperfect_lab import LabTerms, lab_terms
from cmm.solvers.exact.route_names import Route
from cmm.solvers.exact.routes import choose_routes, statistics_at
from cmm.solvers.witness import witnessed

KEPT = (0.9, 0.5, 0.0)  # the parts of the margin 1 − ξ_corr for which tolerances are given
ASSUMED = "assumed:"
# The errors of ξ that are aimed at, as parts of the margin: while a level is bracketed, and after.
_AIMS = 3e-2, 3e-4
_PATIENCE = 2.5, 0.3  # as in `Effort`, and less than usual, since a search tries many sizes
_TRUSTED = 0.25  # a tolerance whose relative error is larger is withheld
_PER_DECADE = 8  # sizes that are tried, so a narrower excursion of ξ can be missed

# For some sizes (size,) and the error that is aimed at, the corrected ξ and its relative error.
# Both are (size, nullifier).
Response = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def imperfections_of(model: Model) -> list[str]:
    """The rows of a budget.

    A parameter that only sets an imperfection's size has none. The filter never uses it, so its row
    would say that any error is tolerated, which reads as if any size were.
    """
    only_in_lab = unused_parameters(replaced(model, imperfections=None)) - unused_parameters(model)
    return [*SIZES, *(ASSUMED + name for name in model.parameters if name not in only_in_lab)]


def budget_of(model: Model, duration: float, recovery: Recovery) -> Arrays:
    """The variables of a budget: the tolerances, and the costs if the model names imperfections."""
    lab, names = model.imperfections, imperfections_of(model)

    def xi_with(imperfections: object) -> np.ndarray:
        own = replaced(model, imperfections=imperfections)
        with suppress(TooLarge):
            return witnessed(statistics_at(own, {}, np.array([[duration]]), recovery), "corr")[0, 0]
        return np.full(len(model.nullifiers), np.nan)

    ideal = xi_with(None)
    ideal[np.isinf(ideal)] = np.nan
    levels = np.where(ideal < 1, 1 - np.outer(KEPT, 1 - ideal), np.nan)
    found = []
    for name in names:
        with doing(f"finding the tolerance for {name}"):
            found.append(_tolerance(model, name, duration, recovery, ideal, levels))
    tolerance, error, safe = np.swapaxes(found, 0, 1)
    results = {"xi_ideal": ideal, "tolerance": tolerance, "tolerance_error": error}
    results["tolerance_at_least"] = safe
    if not (isinstance(lab, Imperfections) and named(lab)):
        return results

    sizes = sizes_of(lab, model.parameters, len(model.modes))
    assumed = assumed_parameters(lab, model.parameters)
    size, cost = np.full(len(names), np.nan), np.full((len(names), len(ideal)), np.nan)
    for i, name in enumerate(names):
        if name in named(lab):
            size[i], cost[i] = (
                max(map(float, sizes[name]), key=abs),
                xi_with({name: getattr(lab, name)}) - ideal,
            )
        elif name not in SIZES and (key := name.removeprefix(ASSUMED)) in lab.assumed:
            true = model.parameters[key]
            size[i] = assumed[key] / true - 1 if true else np.inf if assumed[key] else 0
            cost[i] = xi_with({"assumed": {key: lab.assumed[key]}}) - ideal
    return results | {"named_size": size, "cost": cost, "cost_together": xi_with(lab) - ideal}


def is_mirror_symmetric(system: System) -> bool:
    """Whether the mirror Q → −Q leaves the model as it is, as it does the cubic gate.

    The mirror keeps P, so it turns i into −i. That leaves the input, the loss and the detectors
    alone, and also each term of a Hamiltonian or a gate that is odd in Q. But it reverses the sense
    of every rotation: a detuning, a Kerr term and a phase. If the nullifiers are even in Q, both
    signs of those therefore give the same ξ. Only Gaussian inputs are examined.
    """
    state, modes = system.input, system.modes

    def parities(*polynomials: Polynomial) -> set[int]:
        return {len(q_and_p(m, modes)[0]) % 2 for terms in polynomials for m, _ in terms}

    return (
        not state.photons
        and state.sections is None
        and not state.mean[..., :modes].any()
        and not state.covariance[..., :modes, modes:].any()
        and parities(system.hamiltonian, system.gate) <= {1}
        and parities(*system.nullifiers.values()) <= {0}
    )


def _tolerance(
    model: Model,
    name: str,
    duration: float,
    recovery: Recovery,
    ideal: np.ndarray,
    levels: np.ndarray,
) -> np.ndarray:
    """The tolerances, their relative errors, and bounds on unknown ones (3, kept, nullifier)."""
    parameters, size, key = model.parameters, "size", name.removeprefix(ASSUMED)
    while size in parameters:
        size += "_"
    given = {name: size} if name in SIZES else {"assumed": {key: f"{key}*(1 + {size})"}}
    model = replaced(model, parameters=parameters | {size: 0.0}, imperfections=given)
    unknown = np.full((3, *levels.shape), np.nan)
    if np.isnan(levels).all() or (name not in SIZES and parameters[key] == 0):
        return unknown

    unit, end = (1e-3 if name == "kerr" else 0.02) / duration, np.array([[duration]])
    ((_, typical),) = batches(model, {size: np.array([unit * (name in SIZES)])}, 1)

    @cache
    def series(request: Request, order: int) -> LabTerms:
        return lab_terms(typical, end, request, order)

    def terms(system: System, _: np.ndarray, request: Request, order: int) -> LabTerms:
        """One solution of the series serves every size."""
        return series(request, order).rescaled(system.sizes[name][:, 0] / unit)

    outcomes: set[str] = set()  # of the number basis so far

    def response(sizes: np.ndarray, aim: float) -> tuple[np.ndarray, np.ndarray]:
        # If the state is too large for the number basis at one size, it is at the sizes nearby.
        patience = (0.0, 0.0) if outcomes == {"failed"} else _PATIENCE
        times, effort = end.repeat(len(sizes), axis=0), Effort(aim, _TRUSTED, terms, patience)
        found = statistics_at(model, {size: sizes}, times, recovery, strict=False, effort=effort)
        errors = found["series_error"][:, 0]
        if (errors > max(aim, ROUGH)).any():
            outcomes.add("failed")
        if ((found["route"] == Route.NUMBER_BASIS) & (errors <= _TRUSTED)).any():
            outcomes.add("served")
        return witnessed(found, "corr")[:, 0], errors

    # Beyond these, a rate has turned the state round many times, and a parameter is unknown.
    largest = {"phase": np.pi, "delay": duration}.get(
        name, 1e2 / duration if name in SIZES else 1e3
    )
    unsigned = name in ("detuning_spread", "dephasing", "delay")
    signs = (1,) if unsigned or (name in SIZES and is_mirror_symmetric(typical)) else (1, -1)
    # Large sizes are slow, so sizes are tried in groups, and only until ξ has passed all levels.
    # On the series' route even one size too many can be slow.
    grid = largest * np.logspace(-4, 0, 4 * _PER_DECADE + 1)
    group = 1 if choose_routes(typical, end)[0] == Route.SERIES else _PER_DECADE
    grid = np.concatenate([grid[0] * np.logspace(-6, -1, 6), grid])
    groups = np.split(grid, range(7 if group > 1 else 1, len(grid), group))
    with suppress(TooLarge):
        driven = name == "kerr" and bool(typical.structure.potential)
        size_error_safe = _search(response, ideal, levels, groups, signs, name not in SIZES, driven)
        trusted = size_error_safe[1] <= _TRUSTED
        return np.where([trusted, trusted, ~trusted], size_error_safe, np.nan)
    return unknown


@np.errstate(invalid="ignore", divide="ignore")
def _search(
    response: Response,
    ideal: np.ndarray,
    levels: np.ndarray,
    groups: list[np.ndarray],
    signs: tuple[int, ...],
    bounded: bool,
    may_run_away: bool,
) -> np.ndarray:
    """The least size of either sign at which ξ reaches each level, as (3, kept, nullifier).

    The second of the three is its relative error. The third is the largest size that was tried up
    to which ξ is below the level, even with its error added. If the variance `may_run_away`, as
    under Kerr during a gate, a ξ that `exact` would withhold does not count.

    The increasing sizes in `groups` are tried until they bracket each level. If ξ turns NaN before
    it reaches a level, that size is unknown. But if the sizes are `bounded` by the model's own
    limits, such as η ≤ 1, a NaN means that there is no larger size, and the tolerance is infinite.
    """
    from scipy.optimize.elementwise import find_root

    margin = 1 - ideal[ideal < 1].max()
    known = {0.0: np.array([ideal, 0 * ideal])}  # ξ and its error, by size

    def at(sizes: np.ndarray, owners: np.ndarray, aim: float = _AIMS[1]) -> np.ndarray:
        """ξ and its error (2, goal), each at its own size and for its own nullifier."""
        if new := sorted(set(sizes.tolist()) - known.keys()):
            found = response(np.array(new), aim * margin)
            known.update(zip(new, np.swapaxes(found, 0, 1), strict=True))
        return np.reshape([known[x][:, k] for x, k in zip(sizes, owners, strict=True)], (-1, 2)).T

    def excess(sizes: np.ndarray, owners: np.ndarray, level: np.ndarray) -> np.ndarray:
        """A NaN counts as above the level, so the search closes in on the last known ξ."""
        return np.fmin(at(sizes, owners)[0] - level, 1)

    # A goal is one sign, level and nullifier.
    goals = np.argwhere(np.isfinite(np.broadcast_to(levels, (len(signs), *levels.shape))))
    sign, level, owner = np.take(signs, goals[:, 0]), levels[*goals.T[1:]], goals[:, 2]
    low, high = np.zeros(len(goals)), np.full(len(goals), np.inf)
    for sizes in groups:
        rows = np.flatnonzero(np.isinf(high))
        at(np.outer(sign[rows], sizes).ravel(), owner[rows].repeat(len(sizes)), _AIMS[0])
        for size in sizes:
            rows = np.flatnonzero(np.isinf(high))
            passed = excess(sign[rows] * size, owner[rows], level[rows]) >= 0
            high[rows[passed]], low[rows[~passed]] = size, size

    found = np.full((3, len(signs), *levels.shape), np.inf)
    found[1] = 0
    # A sign whose bracket lies beyond the other's cannot be the worse one.
    nearest = np.tile(high.reshape(len(signs), -1).min(axis=0), len(signs))
    if (rows := np.flatnonzero(np.isfinite(high) & (bounded | (high <= nearest)))).size:
        ends, own = np.array([low, high])[:, rows] * sign[rows], (owner[rows], level[rows])
        tolerances = {"xrtol": 5e-3, "xatol": groups[0][0] * 1e-3, "fatol": 2e-5 * margin}
        ends = find_root(excess, np.sort(ends, axis=0), args=own, tolerances=tolerances).bracket
        (first, first_error), (second, second_error) = (at(x, owner[rows]) for x in ends)
        slope = (second - first) / (ends[1] - ends[0])
        part = np.nan_to_num((level[rows] - first) / (second - first))
        root = abs(ends[0] + part * (ends[1] - ends[0]))
        error = ((1 - part) * first_error + part * second_error) * level[rows] / abs(slope * root)
        if bounded:
            root, error = np.where(np.isnan(slope), np.inf, root), np.zeros_like(error)
        found[:2, *goals[rows].T] = root, error
    for goal, own_sign, own_level, own_owner in zip(goals, sign, level, owner, strict=True):
        tried = np.array(sorted((x for x in known if x * own_sign >= 0), key=abs))
        xi, error = at(tried, np.full(len(tried), own_owner))
        safe = xi * (1 + error) < own_level
        if may_run_away:
            safe &= error <= max(TRUSTED, _AIMS[0] * margin)
        found[2, *goal] = abs(tried[np.append(safe, False).argmin() - 1])
    worse = np.take_along_axis(found, found[0].argmin(axis=0)[None, None], axis=1)[:, 0]
    worse[2] = found[2].min(axis=0)
    return np.where(np.isfinite(levels), worse, np.nan)
