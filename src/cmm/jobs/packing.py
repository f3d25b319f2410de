"""Cut a stage into jobs of about one length: pack the small points, and split the huge ones."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from math import ceil

import numpy as np

from cmm.errors import InputError
from cmm.execution.parts import Part
from cmm.execution.stages import Stage
from cmm.solvers.ensembles.chunks import chunks_of

# What a job needs in order to start. On Slurm, it runs under two processes of Snakemake's.
_IMPORT_SECONDS, _IMPORT_MB = 5, 1000
_TIME_MARGIN = 3  # a job asks for this many times its estimated time
_START_SECONDS = 1  # to start a job on this machine
_WORTH_SECONDS = 5  # jobs get more threads only if that saves at least this much
MAX_JOBS = 100_000  # in one stage; Snakemake takes minutes to plan even these


@dataclass(frozen=True)
class Job:
    """Some points of a stage, or a share of one huge point, with the expected costs."""

    points: range
    share: tuple[int, int]  # (i, n): the point is split into n jobs, and this is number i, from 0
    work: Mapping[str, float]  # seconds on one core for each part, by the cost formulas
    memory: float  # bytes for each thread
    disk: float  # bytes

    @property
    def name(self) -> str:
        name = f"{self.points.start}-{self.points.stop - 1}"
        return name if self.share[1] == 1 else f"{name}-{self.share[0] + 1}of{self.share[1]}"

    def seconds(self, paces: Mapping[str, float] | None = None) -> float:
        """The time on one core. `paces` corrects each part's formula by a measured factor."""
        return sum(x * (paces or {}).get(part, 1) for part, x in self.work.items())

    def minutes(self, threads: int, paces: Mapping[str, float] | None = None) -> int:
        """The time to ask a cluster for, on the first attempt."""
        return ceil(_TIME_MARGIN * (_IMPORT_SECONDS + self.seconds(paces) / threads) / 60) + 1

    def megabytes(self, threads: int) -> int:
        """The memory to ask a cluster for, on the first attempt."""
        return ceil(_IMPORT_MB + threads * self.memory / 1e6)


def points_and_share(name: str) -> tuple[range, tuple[int, int]]:
    """Read a job's points and its share from its name, so that it need not plan all the jobs."""
    first, last, share = (*name.split("-"), "1of1")[:3]
    index, count = map(int, share.split("of"))
    return range(int(first), int(last) + 1), (index - 1, count)


def threads_for(jobs: Sequence[Job], cores: int) -> int:
    """How many threads each of these jobs should have, to finish soonest on one machine."""
    lengths = [job.seconds() for job in jobs]

    def elapsed(threads: int) -> float:
        at_once = cores // threads
        speed = threads**0.98  # threads wait for each other now and then
        longest, total = max(lengths) / speed, sum(lengths) / speed
        # The jobs end unevenly, so the last one runs alone for about half its length.
        busy = max(longest, total / at_once + longest * (1 - 1 / at_once) / 2)
        return busy + _START_SECONDS * ceil(len(jobs) / at_once)

    best = min(range(1, cores + 1), key=elapsed)
    return best if elapsed(best) < elapsed(1) - _WORTH_SECONDS else 1


def _costs(stage: Stage, part: Part) -> np.ndarray:
    """Each point's seconds, memory and disk, as an array (point, 3).

    The cost formula is evaluated only at the middle of the grid, and at both ends of each axis
    through the middle. Elsewhere, the cost is taken to be a product of one factor for each axis.
    """
    leading = {dim: part.axes[name] for name, dim in reversed(part.along.items())}
    ranks = [np.argsort(np.argsort(leading[dim])) for dim in part.dims]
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
    owners = np.repeat(np.arange(len(stage.parts)), [len(part) for part in stage.parts])
    jobs, first = [], 0
    while first < len(costs):
        stop = max(
            first + 1, int(np.searchsorted(ends, ends[first] - costs[first, 0] + target, "right"))
        )
        seconds, _, disk = costs[first:stop].sum(axis=0).tolist()
        memory = float(costs[first:stop, 1].max()) + (stop - first > 1) * disk / 4
        shares = min(most_shares, ceil(seconds / target)) if stop == first + 1 else 1
        times = np.bincount(owners[first:stop], costs[first:stop, 0]) / shares
        work = {part.name: x for part, x in zip(stage.parts, times.tolist(), strict=False) if x}
        jobs += [
            Job(range(first, stop), (i, shares), work, memory, disk / shares) for i in range(shares)
        ]
        first = stop
        if len(jobs) > MAX_JOBS:
            raise InputError(
                f"needs about {ends[-1] / 3600:,.0f} CPU hours, in more than {MAX_JOBS:,} jobs; "
                "raise job_minutes or job_threads"
            )
    return jobs
