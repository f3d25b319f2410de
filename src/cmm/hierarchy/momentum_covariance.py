"""The covariance of the momenta at fixed q, which is far smaller to carry than the section m₂.

For a Gaussian marginal, c(q) = m₂ − m₁m₁ᵀ is a polynomial with two degrees fewer than m₂. A kick
shifts p by a function of q, and so leaves c alone. When the Gaussian step averages over the old
position, the law of total covariance gives c′ = E[c] + Cov(m₁, m₁).
"""

from collections import Counter
from collections.abc import Callable
from functools import cache
from math import factorial, prod
from typing import Any

import numpy as np

from cmm.hierarchy.long_sums import combination, sum_of_polynomial_products
from cmm.model.polynomial import Monomial, Polynomial, is_zero


def gaussian_covariance(
    covariance: np.ndarray, average: Callable[[Polynomial], Any]
) -> Callable[[Polynomial, Polynomial], Polynomial]:
    """The function (f, g) ↦ Cov(f(q), g(q)), for a Gaussian q whose covariance is V.

    `average` gives E[f]. The formula is a sum over all derivatives ∂^α of order one or more,

        Cov(f, g) = Σ_α E[∂^α f] · E[(V∂)^α g] / α! ,

    so it subtracts nothing, and never forms the product fg with its many terms.
    """
    along = [[(k, x) for k, x in enumerate(row) if not is_zero(x)] for row in covariance]

    slope = cache(Polynomial.derivative)

    def turned(g: Polynomial, j: int) -> Polynomial:
        return combination((x, slope(g, k)) for k, x in along[j])

    @cache
    def derivatives(f: Polynomial, plain: bool) -> dict[Monomial, Polynomial]:
        """E[∂^α f] if `plain`, or else E[(V∂)^α f]/α!, for each α where that is not zero."""
        found: dict[Monomial, Polynomial] = {}
        waiting: list[tuple[Monomial, Polynomial]] = [((), f)]
        while waiting:
            alpha, g = waiting.pop()
            present = {k for monomial, _ in g for k in monomial}
            for j in sorted(present if plain else {j for k in present for j, _ in along[k]}):
                if not alpha or j >= alpha[-1]:
                    beta, h = (*alpha, j), slope(g, j) if plain else turned(g, j)
                    ways = 1 if plain else prod(map(factorial, Counter(beta).values()))
                    found[beta] = Polynomial.of(average(h) * (1 / ways))
                    waiting.append((beta, h))
        return found

    def between(f: Polynomial, g: Polynomial) -> Polynomial:
        left, right = derivatives(f, True), derivatives(g, False)
        return sum_of_polynomial_products((x, right[a]) for a, x in left.items() if a in right)

    return between
