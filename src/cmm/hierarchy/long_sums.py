"""Sums of many polynomials, traced so that each coefficient is one chain of multiply-adds."""

from collections import defaultdict
from collections.abc import Iterable

from cmm.compiler.tape import Traced, sum_of_products
from cmm.model.polynomial import Monomial, Polynomial, merged


def sum_of_polynomial_products(pairs: Iterable[tuple[Polynomial, Polynomial]]) -> Polynomial:
    """Σ f·g."""
    products: dict[Monomial, list[tuple[Traced, Traced]]] = defaultdict(list)
    for f, g in pairs:
        for m, a in f:
            for n, b in g:
                products[merged(m, n) if m else n].append((a, b))
    return Polynomial({m: sum_of_products(terms) for m, terms in products.items()})


def combination(pairs: Iterable[tuple[Traced, Polynomial | Traced]]) -> Polynomial:
    """Σ weight·f."""
    return sum_of_polynomial_products((Polynomial.of(x), Polynomial.of(f)) for x, f in pairs)
