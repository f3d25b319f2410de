"""Refine a state's grid and its time steps until its figures of merit are accurate enough."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from cmm.solvers.states.lines import (
    MAX_GRID_POINTS,
    ONE,
    POINTS_AT_ONCE,
    Levels,
    States,
    Unresolved,
)
from cmm.solvers.states.merit import Cause, StateGrid, figures_of

CUBIC_TOLERANCE, OTHER_TOLERANCE = 1e-4, 1e-3
MOST_LEVELS = 12
_PILOT = 8  # shots of a stack, whose grid the others start from


@dataclass(frozen=True)
class Demand:
    """Which figures are wanted, how accurately, and the pure state that the fidelity is to."""

    names: Collection[str]
    tolerance: float
    target: Levels | None = None


@dataclass(frozen=True)
class Resolved:
    """The figures of some shots. One whose error stayed above the tolerance is NaN."""

    shots: np.ndarray
    grid: StateGrid | None  # if no level could be built
    figures: dict[str, np.ndarray]
    error: np.ndarray  # the largest among the figures
    sharpness: np.ndarray  # ∬ s²|χ|²: what the purity loses for each unit of variance added to P
    reason: str = ""  # why a figure is NaN


def resolve(levels: Levels, count: int, demand: Demand) -> Iterator[Resolved]:
    """The figures of `count` shots, a few at a time and in no fixed order."""
    shots = np.arange(count)
    try:
        start = grid = _first_grid(levels(1, shots[:_PILOT]), demand)
    except Unresolved as limit:
        yield from _without_negativity(levels, shots, demand, str(limit))
        return
    for found in _refined(levels, shots[:_PILOT], grid, demand):
        start = found.grid if found.grid and not found.reason else start
        yield found
    yield from _refined(levels, shots[_PILOT:], start, demand)


def _without_negativity(
    levels: Levels, shots: np.ndarray, demand: Demand, reason: str
) -> Iterator[Resolved]:
    """The other figures need not resolve each fringe, so they may still be within reach."""
    rest = [name for name in demand.names if name != "negativity"]
    if not 0 < len(rest) < len(demand.names):
        yield withheld(shots, demand, reason)
        return
    for found in resolve(levels, len(shots), replace(demand, names=rest)):
        unknown = withheld(found.shots, demand, reason)
        yield replace(unknown, grid=found.grid, figures=unknown.figures | found.figures)


@np.errstate(all="ignore")  # an overflow leaves an error that is not finite, which is refused
def _first_grid(states: States, demand: Demand) -> StateGrid:
    """A grid that has room for the state, as far as a quick probe of a few lines can tell."""
    frame, probes = states.frame, states.frame.reach * 2.0 ** -np.arange(0, 10, 0.25)
    q = frame.positions(33 + 4 * min(frame.photons, 64))
    chi = states.chi(q, probes, frame.ridge_at(q))
    sizes = np.abs(chi) * (q[0, 1] - q[0, 0])
    seen = probes[~(sizes.sum(axis=1).max(axis=0) < demand.tolerance / 50)]
    reach = 1.3 * float(seen.max(initial=probes[-1]))

    points, half_window = 48 + 8 * min(frame.photons, 64), frame.thickness
    if "negativity" in demand.names:
        # The slope of χ's phase in s is the distance from the ridge at which its fringes lie. The
        # step in s is so short that it can measure any distance up to the limit.
        points += 80
        step = reach * points / MAX_GRID_POINTS
        turns = np.angle(states.chi(q, probes + step, frame.ridge_at(q)) * chi.conj())
        distances = np.where(sizes > 1e-3, np.abs(turns) / step, 0.0).max(axis=(0, 1))
        half_window = max(half_window, np.sort(distances)[-2])  # one may be by a zero of χ
    if demand.target and "fidelity" in demand.names:  # a narrow target must not slip between
        target = demand.target(1, ONE).frame
        points = max(points, int(12 * frame.half_width / target.half_width))
    lines = max(40, int(2.4 * half_window * reach / (2 * np.pi)))
    return StateGrid(points | 1, lines, reach / lines).checked()


def _refined(
    levels: Levels, shots: np.ndarray, grid: StateGrid, demand: Demand
) -> Iterator[Resolved]:
    waiting = [(shots, grid)] if len(shots) else []
    while waiting:
        shots, grid = waiting.pop()
        size = max(1, POINTS_AT_ONCE // (grid.points * grid.lines))
        failed, causes = [], set[int]()
        for first in range(0, len(shots), size):
            own = shots[first : first + size]
            figures, errors, sharpness = _measured(levels, own, grid, demand)
            totals = {name: values.sum(axis=1) for name, values in errors.items()}
            worst = np.max(list(totals.values()), axis=0)
            done, reason = worst <= demand.tolerance, ""
            if not done.all():
                needed = causes | causes_to_mend([x[~done] for x in errors.values()], demand)
                try:
                    _check_level(levels, own, grid.refined(needed), demand)
                    causes = needed
                    failed.append(own[~done])
                except Unresolved as limit:
                    done, reason = np.ones(len(own), bool), str(limit)
            kept = {
                name: np.where(totals[name] <= demand.tolerance, values, np.nan)[done]
                for name, values in figures.items()
            }
            if done.any():
                yield Resolved(own[done], grid, kept, worst[done], sharpness[done], reason)
        if failed:
            waiting.append((np.concatenate(failed), grid.refined(causes)))


def causes_to_mend(errors: list[np.ndarray], demand: Demand) -> set[int]:
    """The causes that take more than their share of the tolerance, in errors (shot, cause)."""
    worst = np.concatenate(errors).max(axis=0)
    if not np.isfinite(worst).all():  # steps that are far too long can make χ overflow
        return {Cause.STEPS}
    return set(np.flatnonzero(worst > demand.tolerance / len(Cause)).tolist())


def _check_level(levels: Levels, shots: np.ndarray, grid: StateGrid, demand: Demand) -> None:
    if grid.level > MOST_LEVELS:
        raise Unresolved(f"it is still changing after {MOST_LEVELS} halvings of the time step")
    levels(grid.level, shots)
    if demand.target:
        demand.target(grid.level, ONE)


@np.errstate(all="ignore")  # an overflow leaves an error that is not finite, which is refused
def _measured(
    levels: Levels, shots: np.ndarray, grid: StateGrid, demand: Demand
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], np.ndarray]:
    """The figures, their errors and the sharpness. The level before shows the steps' error."""

    def at(level: int) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
        own = levels(level, shots)
        q, start = grid.places(own.frame)
        chi = own.chi(q, grid.s, start)
        target = target_on(demand, replace(grid, level=level), q, start)
        return chi, *figures_of(chi, target, dq, grid, demand.names)

    states = levels(grid.level, shots)
    dq = 2 * states.frame.half_width / (grid.points - 1)
    chi, figures, errors = at(grid.level)
    if not (states.final and (not demand.target or demand.target(grid.level, ONE).final)):
        before, earlier, _ = at(grid.level - 1)
        # A figure may agree by chance, so the largest possible change of W counts too.
        change = np.abs(chi - before).sum(axis=2).max(axis=1) * grid.spacing / np.pi
        for name, values in figures.items():
            errors[name][:, Cause.STEPS] = np.maximum(np.abs(values - earlier[name]), change)
    for values in errors.values():
        values[np.isnan(values)] = np.inf
    squares = (chi.real**2 + chi.imag**2).sum(axis=1)
    return figures, errors, squares @ grid.s**2 * (2 * dq * grid.spacing)


def target_on(
    demand: Demand, grid: StateGrid, q: np.ndarray, start: np.ndarray
) -> np.ndarray | None:
    """The target's χ at the points (shot, point) of the states, if the fidelity is wanted."""
    if not demand.target or "fidelity" not in demand.names:
        return None
    target = demand.target(grid.level, ONE)
    return target.chi(q.reshape(1, -1), grid.s, start.reshape(1, -1)).reshape(*q.shape, -1)


def withheld(shots: np.ndarray, demand: Demand, reason: str) -> Resolved:
    unknown = np.full(len(shots), np.nan)
    figures = dict.fromkeys(demand.names, unknown)
    return Resolved(shots, None, figures, np.full(len(shots), np.inf), unknown, reason)
