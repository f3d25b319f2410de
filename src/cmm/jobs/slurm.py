"""Check each job against Slurm's partitions, so that none is rejected or waits for ever."""

import math
import subprocess
from dataclasses import dataclass
from functools import cache

from cmm.checks import did_you_mean
from cmm.errors import InputError

DEFAULT = ""  # stands for the cluster's default partition


@dataclass(frozen=True)
class SlurmRequest:
    """What one job is going to ask of Slurm."""

    rule: str
    partitions: str | None  # with commas between; None if it is chosen later or on another cluster
    minutes: float
    has_qos: bool = False  # a quality of service, which may lift the partition's time limit
    in_array: bool = False


def minutes_of(limit: str) -> float:
    """Read a limit written as [days-][hours:]minutes:seconds. Other text means no limit."""
    days, _, clock = limit.rpartition("-")
    try:
        hours, minutes, _ = map(int, ["0", *clock.split(":")][-3:])
        return 60 * (24 * int(days or 0) + hours) + minutes
    except ValueError:
        return math.inf


@cache
def time_limits() -> dict[str, float]:
    """Each partition's limit in minutes. If `sinfo` fails it is empty, and nothing is refused."""
    command = ["sinfo", "--all", "--noheader", "--format=%P %l"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    except (OSError, subprocess.SubprocessError):
        return {}
    limits = {}
    for name, limit in (x.split() for x in listing.stdout.splitlines() if len(x.split()) == 2):
        limits[name.removesuffix("*")] = minutes_of(limit)
        if name.endswith("*"):
            limits[DEFAULT] = minutes_of(limit)
    return limits


def check(request: SlurmRequest) -> float:
    """Refuse a request that cannot be met. Returns the most minutes that a retry may ask for."""
    rule, partitions, limits = request.rule, request.partitions, time_limits()
    if request.in_array:
        raise InputError(
            "--slurm-array-jobs is not supported: an array gives all its jobs the first one's "
            "time and memory, and it stalls when it is longer than --jobs; leave it out, and "
            "raise job_minutes for fewer jobs"
        )
    if partitions is None:
        return math.inf
    known = [name for name in limits if name]
    for name in partitions.split(","):
        if name and known and name not in known:
            hint = did_you_mean(name, known) or "."
            raise InputError(
                f"Slurm has no partition {name!r}{hint} Set slurm_partition to one of "
                + ", ".join(known)
            )
    if request.has_qos:
        return math.inf
    limit = max(limits.get(name, math.inf) for name in partitions.split(","))
    if request.minutes > limit:
        place = f"the partition {partitions}" if partitions else "the default partition"
        raise InputError(
            f"a job of the rule {rule} would ask for {request.minutes:g} minutes, and {place} "
            f"allows {limit:g}; lower job_minutes, set another slurm_partition, or give "
            f"--set-resources {rule}:runtime={limit:g}"
        )
    return limit
