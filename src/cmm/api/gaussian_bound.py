"""The denominator of ξ."""

from numbers import Integral

from cmm.checks.schema import at, number
from cmm.errors import InputError
from cmm.model.bound import bound

MAX_POWER = 100


def gaussian_bound(r: int, z: float) -> float:
    """The least variance of P + zQʳ over all Gaussian states: the denominator of ξ.

    >>> round(cmm.gaussian_bound(r=2, z=1.0), 7)
    0.9449408
    """
    if not isinstance(r, Integral) or not 2 <= r <= MAX_POWER:
        raise InputError(f"r must be a whole number from 2 to {MAX_POWER}, not {r!r}")
    with at("z"):
        if number(z) == 0:
            raise InputError("must not be zero")
    return float(bound(int(r), z))
