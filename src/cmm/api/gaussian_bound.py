"""The least variance that a Gaussian state allows a nullifier, which is the denominator of ξ."""

from cmm.checks import Count, checked, not_zero
from cmm.model.bound import bound

MAX_POWER = 100


def gaussian_bound(r: int, z: float) -> float:
    """The least variance of P + zQʳ that a Gaussian state can have.

    A state whose variance is lower is nonlinearly squeezed, and ξ is the ratio of the two. Units
    are those in which the vacuum's variances are 1/2.

    Args:
        r: The power of Q, from 2 to 100. A gate of degree d has r = d − 1.
        z: The coefficient, which is not 0.

    Returns:
        The bound. For r = 2 it is 3·2^(−5/3)·|z|^(2/3).

    Example:
        >>> round(cmm.gaussian_bound(r=2, z=1.0), 7)
        0.9449408
    """
    return float(bound(checked("r", r, Count(2, MAX_POWER)), checked("z", z, not_zero)))
