"""Names that go once their callers have moved to `cmm.checks`."""

from cmm.checks import (  # noqa: F401
    INTEGRATOR,
    MAX_STEPS,
    MAX_TRAJECTORIES,
    POSITIVE,
    Count,
    Integrator,
    check_memory,
    checked,
    seed_text,
)


def positive(name: str, value: object) -> float:
    return checked(name, value, POSITIVE)


def count(name: str, value: object, least: int, most: float = float("inf")) -> int:
    return checked(name, value, Count(least, most))


def integrator_name(value: object) -> str:
    return checked("integrator", value, INTEGRATOR)
