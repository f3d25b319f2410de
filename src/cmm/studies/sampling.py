"""The ensembles of a study's points: their steps, their chunks and their intervals."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from cmm.checks.arguments import seed_text
from cmm.checks.schema import whole
from cmm.hierarchy.readout import check_finite
from cmm.hierarchy.structure import structure_of
from cmm.model.model import system_of
from cmm.runtime.parallel import compute
from cmm.solvers import groups, witness
from cmm.solvers.bootstrap import intervals
from cmm.solvers.ensemble import Ensemble, chunks_of
from cmm.solvers.grid import Grid
from cmm.solvers.steps import choose_steps, step_errors
from cmm.studies.kinds import Study
from cmm.studies.points import Arrays, Point, Sampling
from cmm.studies.store import Store

_CHECKPOINT_SECONDS = 10  # a kill costs a long point no more than about this


def options(study: Study, seed: int) -> dict[str, object]:
    """What a point's trajectories depend on besides its settings. `bootstrap` is not among it."""
    keys = {key: getattr(study, key) for key in ("trajectories", "steps", "integrator")}
    return keys | {"seed": seed_text(seed)}


def _seed(point: Point) -> int:
    return whole(point.options["seed"])


def _timing(method: Sampling, point: Point) -> Arrays:
    """A point's output times, its steps, and their error in variance_corr (time, nullifier)."""
    system, times = system_of(method.model(point)), method.times(point)
    steps, integrator = point.options["steps"], point.options["integrator"]
    if steps is None:
        steps, errors = choose_steps(system, partial(method.judged_on, times), integrator)
    else:
        errors = step_errors(system, Grid.through(times, steps), integrator)
    return {"times": times, "steps": np.array(steps), "step_error": errors[0, -len(times) :]}


def _stored_chunks(point: Point, store: Store) -> dict[int, np.ndarray]:
    """Each finished chunk's groups, by its first trajectory."""
    chunks: dict[int, np.ndarray] = {}
    for name in store.names(point, "chunks"):
        if arrays := store.load(point, name):
            parts = np.split(arrays["groups"], np.cumsum(arrays["sizes"])[:-1])
            chunks |= dict(zip(arrays["firsts"].tolist(), parts, strict=True))
    return chunks


def run_ensembles(
    method: Sampling,
    points: Sequence[Point],
    store: Store,
    cores: int,
    share: tuple[int, int] = (0, 1),
) -> list[Arrays]:
    """Put share i of n of each point's chunks in the store, and give each point's timing."""
    timings = list(store.map("timing", partial(_timing, method), points, cores))
    work = []
    for point, timing in zip(points, timings, strict=True):
        trajectories, done = point.options["trajectories"], _stored_chunks(point, store).keys()
        if firsts := [c for c in chunks_of(trajectories)[share[0] :: share[1]] if c not in done]:
            grid = Grid.through(timing["times"], int(timing["steps"]))
            ensemble = Ensemble(
                method.model(point), grid, trajectories, _seed(point), point.options["integrator"]
            )
            work.append((point, ensemble, firsts))

    tasks = (partial(p.run, e.summary, first) for p, e, firsts in work for first in firsts)
    summaries = compute(tasks, cores)
    for point, _, firsts in work:
        held: dict[int, np.ndarray] = {}
        saved = time.monotonic()
        for first in firsts:
            held[first] = next(summaries)
            if first == firsts[-1] or time.monotonic() > saved + _CHECKPOINT_SECONDS:
                arrays = {
                    "firsts": np.array(list(held)),
                    "sizes": np.array([len(summary) for summary in held.values()]),
                    "groups": np.concatenate(list(held.values())),
                }
                store.save(point, f"chunks-{min(held)}-{first}-{len(held)}", arrays)
                held, saved = {}, time.monotonic()
    return timings


def run_bootstraps(
    method: Sampling, points: Sequence[Point], resamples: int, store: Store, cores: int
) -> Iterator[Arrays]:
    """Each point's results, with their intervals."""

    def make(missing: list[Point]) -> Iterator[Arrays]:
        timings = run_ensembles(method, missing, store, cores)  # finds them done, in a workflow
        for point, timing in zip(missing, timings, strict=True):
            yield point.run(_bootstrap, method, point, timing, resamples, store, cores)

    return store.completed(f"bootstrap-{resamples}", points, make)


def _bootstrap(
    method: Sampling, point: Point, timing: Arrays, resamples: int, store: Store, cores: int
) -> Arrays:
    system, times = system_of(method.model(point)), timing["times"]
    chunks = _stored_chunks(point, store)
    summary = np.concatenate([chunks[first] for first in chunks_of(point.options["trajectories"])])
    covariances = groups.covariances(summary, structure_of(system).pairs)
    estimates = witness.estimates(system, times, *covariances)
    check_finite(summary)
    with np.errstate(over="ignore"):  # an interval takes the squares of what a variance holds
        for value, influence in estimates.values():
            check_finite((len(influence) * influence[:, ~np.isnan(value)]) ** 2)
    results = intervals(estimates, resamples, _seed(point), cores)
    for name in results:
        if name.endswith(("_low", "_high")) and not name.startswith("covariance"):
            results[name] = results[name].clip(0, 1 if name.startswith("recovered") else None)
    taken = np.array(Grid.through(times, int(timing["steps"])).steps)
    return method.finish(
        point, times, results | {"step_error": timing["step_error"], "steps": taken}
    )
