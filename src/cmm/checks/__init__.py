"""The one way to validate numbers, options and sets of keys. `document` reads them from YAML.

A check is a function of one value, such as `POSITIVE` or `Count(2, 100)`:

    duration = checked("duration", duration, POSITIVE)   # an argument
    duration: Annotated[float, BeforeValidator(POSITIVE)]  # a key of a Schema
"""

from importlib import import_module
from typing import TYPE_CHECKING

from cmm.checks.refusals import PlacedError, at, check_parameter, checked, did_you_mean, quoted
from cmm.checks.values import (
    CORES,
    DECIBELS,
    EFFICIENCY,
    INTEGRATOR,
    MAX_STEPS,
    MAX_TRAJECTORIES,
    NOT_NEGATIVE,
    POSITIVE,
    SEED,
    STEPS,
    Count,
    Integrator,
    Interval,
    OneOf,
    check_memory,
    not_zero,
    number,
    optional,
    plain_name,
    plain_value,
    seed_text,
    several,
    switch,
)

if TYPE_CHECKING:
    from cmm.checks.schema import Name, Number, Schema

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Schemas load on first use, so that checking single values does not wait for pydantic."""
        if name in ("Name", "Number", "Schema"):
            return getattr(import_module("cmm.checks.schema"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
