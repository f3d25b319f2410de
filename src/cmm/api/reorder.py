"""Convert moments between Weyl ordering and the fixed orderings."""

from collections.abc import Mapping
from itertools import product
from math import comb, factorial, prod
from typing import Literal, TypeVar, cast

from cmm.checks import Count, OneOf, at, checked
from cmm.errors import InputError
from cmm.model.expression import parse, spelled
from cmm.model.model import MAX_MODES
from cmm.model.polynomial import Monomial, without

Ordering = Literal["weyl", "qp", "pq"]
Moment = TypeVar("Moment")  # a number or an array

# By the Baker–Campbell–Hausdorff formula, a monomial in a fixed ordering is the Weyl-ordered
# polynomial that results from applying exp(shift · Σⱼ ∂_qⱼ ∂_pⱼ) to it, with these shifts.
_SHIFTS = {"weyl": 0.0, "qp": 0.5j, "pq": -0.5j}


def reorder(
    moments: Mapping[str, Moment], to: Ordering, *, source: Ordering = "weyl", modes: int = 1
) -> dict[str, Moment]:
    """The same moments in another ordering of the operators, with [Q, P] = i.

    cmm's own moments are Weyl-ordered: a product stands for the mean of all its orderings.

    Args:
        moments: Numbers or arrays, by monomial, such as "Q^2*P". Beside QʳPⁿ there must be each
            Qʳ⁻ᵏPⁿ⁻ᵏ, since commuting the factors gives those.
        to: The ordering wanted: "qp" is QʳPⁿ, "pq" is PⁿQʳ, and "weyl" is symmetrised.
        source: The ordering of the moments that are given.
        modes: The number of modes. With several, keys are written as "Q1*P2".

    Returns:
        Complex moments, under the same keys.

    Example:
        >>> cmm.reorder({"Q": 2.0, "Q^2*P": 3.0}, "qp")["Q^2*P"]
        (3+2j)
    """
    ordering = OneOf(*_SHIFTS)
    shift = _SHIFTS[checked("to", to, ordering)] - _SHIFTS[checked("source", source, ordering)]
    modes = checked("modes", modes, Count(1, MAX_MODES))
    keys = {key: _monomial(key, modes) for key in moments}
    if len(set(keys.values())) < len(keys):
        raise InputError(
            "two keys name the same monomial; `source` alone sets the order of factors"
        )
    known = {(): 1.0} | {monomial: cast(complex, moments[key]) for key, monomial in keys.items()}

    def converted(monomial: Monomial) -> Moment:
        powers = [(monomial.count(j), monomial.count(modes + j)) for j in range(modes)]
        total = 0j
        for ks in product(*(range(min(r, n) + 1 if shift else 1) for r, n in powers)):
            lower = without(monomial, [v for j, k in enumerate(ks) for v in [j, modes + j] * k])
            if lower not in known:
                needs = f"{spelled(monomial, modes)} needs the moment {spelled(lower, modes)}"
                raise InputError(f"{needs}; add it to the observables")
            ways = prod(
                comb(r, k) * comb(n, k) * factorial(k) for (r, n), k in zip(powers, ks, strict=True)
            )
            total = total + ways * shift ** sum(ks) * known[lower]
        return cast(Moment, total)

    return {key: converted(monomial) for key, monomial in keys.items()}


def _monomial(key: str, modes: int) -> Monomial:
    with at(key):
        terms = list(parse(key, {}, modes))
        if len(terms) != 1 or terms[0][1] != 1:
            raise InputError("a key must be one monomial, such as Q^2*P")
    return terms[0][0]
