"""Cut a stage into jobs of about one length: pack the small points, and split the huge ones."""

from dataclasses import astuple, dataclass
from math import ceil

import numpy as np

from cmm.errors import InputError
from cmm.solvers.ensemble import chunks_of
from cmm.studies.points import Part
from cmm.studies.stages import Stage

_IMPORT_SECONDS, _IMPORT_MB = 5, 1000  # on Slurm, a job is our process under two of Snakemake's
_TIME_MARGIN = 3
MAX_JOBS = 100_000  # in a stage; Snakemake takes minutes to plan even these


@dataclass(frozen=True)
class Job:
    """Share i of n of some points of a stage, with what it is expected to take."""

    points: range
    share: tuple[int, int]
    seconds: float  # on one core
    memory: float
    disk: float

    @property
    def name(self) -> str:
        name = f"{self.points.start}-{self.points.stop - 1}"
        return name if self.share[1] == 1 else f"{name}-{self.share[0] + 1}of{self.share[1]}"

    def minutes(self, threads: int, attempt: int) -> int:
        """The time to ask for, which doubles with each retry."""
        seconds = _TIME_MARGIN * (_IMPORT_SECONDS + self.seconds / threads)
        return (ceil(seconds / 60) + 1) * 2 ** (attempt - 1)

    def megabytes(self, threads: int, attempt: int) -> int:
        return ceil(_IMPORT_MB + threads * self.memory / 1e6) * 2 ** (attempt - 1)


def _costs(stage: Stage, part: Part) -> np.ndarray:
    """(point, [seconds, memory, disk]), as a product of how they vary along each axis.

    Only the middle point, and both ends of each axis through it, are looked at.
    """
    ranks = [np.argsort(np.argsort(axis)) for axis in part.axes.values()]
    middle = tuple(int(np.flatnonzero(rank == len(rank) // 2)[0]) for rank in ranks)

    def logarithm(position: tuple[int, ...]) -> np.ndarray:
        return np.log(np.maximum(astuple(stage.cost(part, part.at(position))), 1e-9))

    total = base = logarithm(middle)
    for i, rank in enumerate(ranks):
        knots = sorted({0, len(rank) // 2, len(rank) - 1})
        probes = [(*middle[:i], int(np.flatnonzero(rank == k)[0]), *middle[i + 1 :]) for k in knots]
        changes = np.array([logarithm(position) - base for position in probes])
        along = np.stack([np.interp(rank, knots, column) for column in changes.T], axis=-1)
        total = total[..., None, :] + along
    return np.exp(total).reshape(-1, 3)


def jobs_of(stage: Stage, target: float) -> list[Job]:
    """Jobs of at most `target` seconds on one core, where the points allow it."""
    if not stage.parts:
        return []
    costs = np.concatenate([_costs(stage, part) for part in stage.parts])
    most_shares = (
        len(chunks_of(stage.parts[0].options["trajectories"])) if stage.name == "ensemble" else 1
    )
    ends = np.cumsum(costs[:, 0])
    jobs, first = [], 0
    while first < len(costs):
        stop = max(
            first + 1, int(np.searchsorted(ends, ends[first] - costs[first, 0] + target, "right"))
        )
        seconds, _, disk = costs[first:stop].sum(axis=0).tolist()
        memory = float(costs[first:stop, 1].max()) + (stop - first > 1) * disk / 4
        shares = min(most_shares, ceil(seconds / target)) if stop == first + 1 else 1
        jobs += [
            Job(range(first, stop), (i, shares), seconds / shares, memory, disk / shares)
            for i in range(shares)
        ]
        first = stop
        if len(jobs) > MAX_JOBS:
            raise InputError(
                f"needs about {ends[-1] / 3600:,.0f} CPU hours, in more than {MAX_JOBS:,} jobs; "
                "raise job_minutes or job_threads"
            )
    return jobs
