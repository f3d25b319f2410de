"""Sparse polynomials in numbered variables, and the moments that cumulants generate.

A monomial is the sorted tuple of its factors: (0, 0, 3) is x₀²x₃. A coefficient is anything that
adds and multiplies: a number, an array, a function of time or one of the engine's traced values.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from itertools import combinations_with_replacement
from math import comb, prod
from typing import Any

import numpy as np

Monomial = tuple[int, ...]
Vector = Sequence[Any] | np.ndarray
_NUMBERS = int, float, complex


def is_zero(value: Any) -> bool:
    """Whether a coefficient is a plain zero, so that its term need not be carried."""
    return isinstance(value, _NUMBERS) and value == 0


def merged(left: Monomial, right: Monomial) -> Monomial:
    """The product of two monomials."""
    return tuple(sorted(left + right))


def without(monomial: Monomial, part: Iterable[int]) -> Monomial:
    """A monomial divided by some of its factors."""
    rest = list(monomial)
    for variable in part:
        rest.remove(variable)
    return tuple(rest)


@lru_cache(maxsize=1 << 14)
def divisions(
    monomial: Monomial, most: int | None = None
) -> tuple[tuple[Monomial, Monomial, int], ...]:
    """Each way to split a monomial xⁿ into a part x^α of degree ≤ `most`, and the rest.

    Each is given as (α, n − α, binomial(n, α)).
    """
    limit = len(monomial) if most is None else most
    found: list[tuple[Monomial, Monomial, int]] = [((), (), 1)]
    for variable, power in Counter(monomial).items():
        splits = _splits(variable, power)
        found = [
            (part + taken, rest + left, ways * choices)
            for part, rest, ways in found
            for taken, left, choices in splits[: limit - len(part) + 1]
        ]
    return tuple(found)


@lru_cache(maxsize=1 << 14)
def _splits(variable: int, power: int) -> list[tuple[Monomial, Monomial, int]]:
    """The divisions of one variable's power."""
    return [((variable,) * k, (variable,) * (power - k), comb(power, k)) for k in range(power + 1)]


def monomials(variables: Sequence[int], degree: int) -> Iterator[Monomial]:
    """Every monomial of at most this degree, lowest first."""
    for order in range(degree + 1):
        yield from combinations_with_replacement(variables, order)


class Polynomial:
    """A map from monomials to coefficients, never changed once built."""

    __slots__ = ("terms",)
    __array_ufunc__ = None  # so that numpy's scalars defer to the operators below

    def __init__(self, terms: Mapping[Monomial, Any] | Iterable[tuple[Monomial, Any]] = ()) -> None:
        """Collect terms, adding those that repeat a monomial."""
        sums: dict[Monomial, Any] = {}
        for monomial, value in terms.items() if isinstance(terms, Mapping) else terms:
            sums[monomial] = sums[monomial] + value if monomial in sums else value
        self.terms = {monomial: value for monomial, value in sums.items() if not is_zero(value)}

    @classmethod
    def of(cls, value: Any) -> Polynomial:
        return value if isinstance(value, Polynomial) else cls([((), value)])

    @classmethod
    def variable(cls, index: int) -> Polynomial:
        return cls([((index,), 1.0)])

    @classmethod
    def linear(cls, variables: Iterable[int], weights: Iterable[Any]) -> Polynomial:
        return cls(((v,), weight) for v, weight in zip(variables, weights, strict=True))

    @classmethod
    def sum(cls, parts: Iterable[Any]) -> Polynomial:
        return cls(term for part in parts for term in cls.of(part))

    def __iter__(self) -> Iterator[tuple[Monomial, Any]]:
        return iter(self.terms.items())

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, monomial: Monomial) -> Any:
        return self.terms.get(monomial, 0.0)

    def __repr__(self) -> str:
        return f"Polynomial({self.terms})"

    @property
    def degree(self) -> int:
        return max(map(len, self.terms), default=0)

    def __add__(self, other: Any) -> Polynomial:
        return Polynomial.sum((self, other))

    def __mul__(self, other: Any) -> Polynomial:
        return Polynomial((merged(m, n), a * b) for m, a in self for n, b in Polynomial.of(other))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Polynomial:
        return self * -1.0

    def __sub__(self, other: Any) -> Polynomial:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Polynomial:
        return -self + other

    def map(self, function: Callable[[Any], Any]) -> Polynomial:
        """Apply a function to each coefficient."""
        return Polynomial((monomial, function(value)) for monomial, value in self)

    def derivative(self, *variables: int) -> Polynomial:
        result = self
        for v in variables:
            result = Polynomial((without(m, [v]), m.count(v) * a) for m, a in result if v in m)
        return result

    def replaced(self, image: Callable[[Monomial], Any]) -> Polynomial:
        """The linear map that sends each monomial to `image(monomial)`."""
        return Polynomial.sum(Polynomial.of(image(monomial)) * value for monomial, value in self)

    def average(self, moment: Callable[[Monomial], Any]) -> Any:
        """The expectation of the polynomial, where `moment` gives that of each monomial."""
        return sum((value * moment(monomial) for monomial, value in self), 0.0)

    def __call__(self, point: Vector) -> Any:
        return self.average(lambda monomial: prod(point[v] for v in monomial))

    def shifted(self, shift: Vector) -> Polynomial:
        """p(x + shift), by Horner's scheme in one variable after another."""
        terms = dict(self.terms)
        for v in sorted({v for monomial in terms for v in monomial if not is_zero(shift[v])}):
            powers: dict[Monomial, int] = {}
            for monomial in terms:
                rest = tuple(other for other in monomial if other != v)
                powers[rest] = max(powers.get(rest, 0), len(monomial) - len(rest))
            for rest, top in powers.items():
                chain = [merged(rest, (v,) * power) for power in range(top + 1)]
                for lowest in range(top):
                    for k in reversed(range(lowest, top)):
                        terms[chain[k]] = terms.get(chain[k], 0.0) + shift[v] * terms[chain[k + 1]]
        return Polynomial(terms)


def moments(
    cumulant: Callable[[Monomial], Any], highest: int | None = None
) -> Callable[[Monomial], Any]:
    """The function n ↦ E[xⁿ] of variables with these joint cumulants, none above order `highest`.

    E[xⱼxⁿ] = Σ_α binomial(n, α) · cumulant(α + eⱼ) · E[x^(n−α)]. Cumulants may be polynomials.
    """
    known = cache(cumulant)

    @cache
    def moment(monomial: Monomial) -> Any:
        if not monomial:
            return 1.0
        total = 0.0
        for part, rest, ways in divisions(monomial[1:], None if highest is None else highest - 1):
            weight = known(monomial[:1] + part)
            if not is_zero(weight):
                total = total + ways * weight * moment(rest)
        return total

    return moment


def gaussian_moments(mean: Vector, covariance: Any) -> Callable[[Monomial], Any]:
    """The function n ↦ E[xⁿ] for x ~ N(mean, covariance). The means may be polynomials."""
    return moments(lambda n: mean[n[0]] if len(n) == 1 else covariance[n[0]][n[1]], highest=2)
