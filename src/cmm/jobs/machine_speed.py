"""Time a few points of a study, to correct the cost formulas for this machine.

A part's *pace* is its measured time divided by its formula's. It corrects the estimates that a user
sees and the time asked of Slurm. It never changes how the work is cut, nor any result.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cmm.calculations.best import guessed
from cmm.calculations.ensembles import Simulating, ensemble_of, results_of, timing_of
from cmm.calculations.points import Batch
from cmm.errors import InputError
from cmm.execution.parts import Part, Solving
from cmm.execution.stages import Stage
from cmm.runtime.parallel import run_task
from cmm.solvers.ensembles.chunks import LEAST_CHUNK

_TRIAL_SECONDS = 0.1  # a shorter trial is repeated with more points
_LONGEST_SECONDS = 10  # a point whose formula gives more is not timed
_MOST_POINTS, _MOST_KINDS = 512, 4

Paces = dict[str, dict[str, float]]  # by stage and part


def paces_of(stages: dict[str, Stage]) -> Paces:
    """The pace of each part. One that is too slow to time, or that fails, is left out."""
    paces: Paces = {name: {} for name in stages}
    for part in (*stages["ensemble"].parts, *stages["exact"].parts):
        try:
            with warnings.catch_warnings(action="ignore"):
                if isinstance(part.method, Solving):
                    found = _solving(stages["exact"], part, part.method)
                else:
                    found = _sampling(stages, part, part.method)
        except (InputError, ArithmeticError):  # its job will name the point
            continue
        for stage, pace in found.items():
            paces[stage][part.name] = pace
    return paces


def _timed(task: Callable[[], object]) -> float:
    """Seconds of this process's CPU, which a busy login node does not inflate."""
    start = time.process_time()
    run_task(task)
    return time.process_time() - start


def _solving(stage: Stage, part: Part, method: Solving) -> dict[str, float]:
    numbers = np.random.default_rng(0).permutation(len(part))[:_MOST_POINTS]
    measured = expected = 0.0
    for _, (_, batch) in zip(range(_MOST_KINDS), part.batches(numbers), strict=False):
        formula = stage.cost(part, next(batch.points())).seconds
        if formula > _LONGEST_SECONDS:
            continue
        size, seconds = _trial(method, batch)
        costs = [stage.cost(part, x).seconds for x in batch.take(range(min(size, 8))).points()]
        measured += len(batch) * seconds / size
        expected += len(batch) * float(np.mean(costs))
    return {"exact": measured / expected} if expected else {}


def _trial(method: Solving, batch: Batch) -> tuple[int, float]:
    """Time a batch that is large enough to show the cost of a point. Returns its size and time.

    Much of a call's time is the same for any number of points. So the batch is enlarged for as long
    as that makes the call hardly any slower.
    """

    def timed(size: int) -> float:
        return _timed(partial(batch.take(range(size)).run, method.compute))

    size, seconds = 1, timed(1)
    if seconds < _LONGEST_SECONDS / 2:  # the first call traced and compiled as well
        seconds = timed(1)
    shared = True
    while size < len(batch) and (seconds < _TRIAL_SECONDS or (shared and seconds < 1.5)):
        size, before = min(len(batch), 8 * size), seconds
        seconds = timed(size)
        shared = seconds < 3 * before
    return size, seconds


def _sampling(stages: dict[str, Stage], part: Part, method: Simulating) -> dict[str, float]:
    middle = part.at([size // 2 for size in part.shape])
    trajectories = part.options["trajectories"]
    few = {**part.options, "trajectories": min(trajectories, LEAST_CHUNK)}
    if stages["ensemble"].cost(part, replace(middle, options=few)).seconds > _LONGEST_SECONDS:
        return {}
    point = replace(guessed(middle), options=few)
    timing = point.run(timing_of, method, point)
    ensemble = ensemble_of(point, timing)
    summary = ensemble.summary(0)
    resample = partial(results_of, method, point, timing, summary, stages["bootstrap"].resamples, 1)
    run_task(resample)
    seconds = {
        "ensemble": _timed(partial(timing_of, method, point))
        + _timed(partial(ensemble.summary, 0)) * trajectories / few["trajectories"],
        "bootstrap": _timed(resample),
    }
    return {name: x / stages[name].cost(part, middle).seconds for name, x in seconds.items()}
