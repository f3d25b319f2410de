"""What Slurm's partitions allow, asked once, so that no job is refused or waits for ever."""

import math
import subprocess
from functools import cache

from cmm.checks import did_you_mean
from cmm.errors import InputError

DEFAULT = ""  # stands for the cluster's default partition


def minutes_of(limit: str) -> float:
    """sinfo's [days-][hours:]minutes:seconds. Anything else, such as "infinite", is no limit."""
    days, _, clock = limit.rpartition("-")
    try:
        hours, minutes, _ = map(int, ["0", *clock.split(":")][-3:])
        return 60 * (24 * int(days or 0) + hours) + minutes
    except ValueError:
        return math.inf


@cache
def time_limits() -> dict[str, float]:
    """Minutes by partition. It is empty if Slurm does not say, and sbatch is then the judge."""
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


def time_limit(partitions: str) -> float:
    """The longest that a job may ask of any of these, which commas separate."""
    return max(time_limits().get(name, math.inf) for name in partitions.split(","))


def check_request(rule: str, partitions: str, minutes: float, limited: bool = True) -> None:
    known = [name for name in time_limits() if name]
    for name in partitions.split(","):
        if name and known and name not in known:
            hint = did_you_mean(name, known) or "."
            raise InputError(
                f"Slurm has no partition {name!r}{hint} Set slurm_partition to one of "
                + ", ".join(known)
            )
    if limited and minutes > (limit := time_limit(partitions)):
        place = f"the partition {partitions}" if partitions else "the default partition"
        raise InputError(
            f"a job of the rule {rule} would ask for {minutes:g} minutes, and {place} allows "
            f"{limit:g}; lower job_minutes, set another slurm_partition, or give "
            f"--set-resources {rule}:runtime={limit:g}"
        )
