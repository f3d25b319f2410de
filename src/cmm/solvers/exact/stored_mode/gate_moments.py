"""A stored state, and its Weyl moments just after the gate."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from math import perm, prod, sqrt

from cmm.model.polynomial import Monomial, Polynomial, moments


@dataclass(frozen=True)
class StoredState:
    """A Gaussian input with these variances, the gate exp(−i z₀Q^d/d), then decay at κ = 1."""

    variance_q: float
    variance_p: float
    z0: float
    degree: int
    eta: float
    n_th: float

    @property
    def r(self) -> int:
        return self.degree - 1


@lru_cache(maxsize=16)
def gate_moments(state: StoredState) -> Callable[[int, int], float]:
    """The function (a, b) ↦ E[qᵃpᵇ] under the Wigner function just after the gate.

    q is Gaussian. Given q, p has the input's variance and, for odd k, the cumulants
    −(−1/4)^((k−1)/2) ∂ᵏΦ(q), with Φ = z₀q^d/d. Those with k ≥ 3 are the Moyal terms.
    """
    r = state.r
    # Powers of q up to 2r² occur. Measuring q in this unit keeps their moments from overflowing.
    unit = r * sqrt(state.variance_q)

    def cumulant(monomial: Monomial) -> Polynomial | float:
        order = len(monomial) - 1
        if order % 2:
            return state.variance_p if order == 1 else 0.0
        size = -state.z0 * (-0.25) ** (order // 2) * perm(r, order) * unit ** (r - order)
        return Polynomial({(0,) * (r - order): size})

    given_q = moments(cumulant, highest=state.degree)

    @cache
    def of_q(power: int) -> float:
        return 0.0 if power % 2 else prod(k / r**2 for k in range(1, power, 2))

    @cache
    def moment(a: int, b: int) -> float:
        return unit**a * Polynomial.of(given_q((0,) * b)).average(lambda m: of_q(a + len(m)))

    return moment
