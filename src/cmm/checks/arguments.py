"""Checks on the arguments that the public functions share."""

import os
from decimal import Decimal
from typing import Any, Literal, get_args

from cmm.checks.schema import POSITIVE, at, quoted, whole
from cmm.errors import InputError

Integrator = Literal["splitting", "euler"]

MAX_STEPS = 10**9
MAX_TRAJECTORIES = 10**12


def positive(name: str, value: Any) -> float:
    with at(name):
        return POSITIVE(value)


def count(name: str, value: Any, least: int, most: float = float("inf")) -> int:
    with at(name):
        return whole(value, least, most)


def integrator_name(value: Any) -> str:
    if value not in get_args(Integrator):
        raise InputError(f"integrator: must be 'splitting' or 'euler', not {quoted(value)}")
    return value


def seed_text(seed: int) -> str:
    return format(Decimal(seed), "f")  # str() refuses very long integers


def check_memory(numbers: float, remedy: str) -> None:
    """Refuse an output that this machine cannot hold, before any work goes into it."""
    if hasattr(os, "sysconf"):
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if 8 * numbers > available:
            raise InputError(
                f"the output would take {8e-9 * numbers:,.0f} GB, and this machine has "
                f"{1e-9 * available:.0f} GB; {remedy}"
            )
