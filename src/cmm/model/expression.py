"""Parse text such as `gamma*Q^3 + sin(t)*P` into a polynomial. Nothing is passed to eval.

With M modes, variable j is Qⱼ₊₁ and variable M + j is Pⱼ₊₁.
"""

import cmath
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np

from cmm.checks.schema import nearest, quoted
from cmm.errors import InputError
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import PULSE_TIME, TIME, Signal, pulse

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_DEGREE = 40
MAX_PRODUCTS = 100_000  # of two terms, while the brackets are multiplied out

FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for names in (
        ("sin", "cos", "tan", "asin", "acos", "atan", "arcsin", "arccos", "arctan"),
        ("sinh", "cosh", "tanh", "exp", "log", "log10", "sqrt", "abs"),
    )
    for name in names
} | {"min": np.minimum, "max": np.maximum}

NAME = r"[^\W\d]\w*"
_QUADRATURE = re.compile(r"[QP]\d*")
_TOKEN = re.compile(rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?j?)|{NAME}|\*\*|\S")


def is_reserved(name: str) -> bool:
    return name in {"t", "pi", "pulse", *FUNCTIONS} or bool(_QUADRATURE.fullmatch(name))


def spelled(monomial: Monomial, modes: int) -> str:
    """A monomial as users write it, such as `Q1^2*P2`."""
    return (
        "*".join(
            "QP"[v // modes]
            + (str(v % modes + 1) if modes > 1 else "")
            + (f"^{n}" if n > 1 else "")
            for v, n in Counter(monomial).items()
        )
        or "1"
    )


def parse(
    source: str | float,
    parameters: Mapping[str, float],
    modes: int = 0,
    *,
    timed: bool = False,
    real: bool = True,
) -> Polynomial:
    """A polynomial in this many modes' quadratures. If `timed`, coefficients may be signals."""
    if not isinstance(source, str):
        return Polynomial.of(source)
    if len(source) > MAX_LENGTH:
        raise InputError(f"has {len(source):,} characters; the limit is {MAX_LENGTH:,}")
    names = {name: Polynomial.of(x) for name, x in {**parameters, "pi": math.pi}.items()}
    if timed:
        names["t"] = Polynomial.of(TIME)
    for v in range(2 * modes):
        names[spelled((v,), modes)] = Polynomial.variable(v)
    if modes == 1:
        names |= {"Q1": names["Q"], "P1": names["P"]}
    return _Parser(source.replace("−", "-"), names, real).whole()


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(self, text: str, names: dict[str, Polynomial], real: bool) -> None:
        self.text, self.names, self.real = text, names, real
        self.tokens = list(_TOKEN.finditer(text))
        self.position = self.depth = self.products = 0

    def fail(self, problem: str) -> NoReturn:
        raise InputError(f"in {quoted(self.text)}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        if self.position == len(self.tokens):
            self.fail(f"expected {wanted} at the end")
        token = self.tokens[self.position]
        self.fail(f"expected {wanted} at character {token.start() + 1}, not {quoted(token[0])}")

    def take(self, *symbols: str) -> str | None:
        if self.position < len(self.tokens) and self.tokens[self.position][0] in symbols:
            self.position += 1
            return self.tokens[self.position - 1][0]
        return None

    def whole(self) -> Polynomial:
        result = self.sum()
        if self.position < len(self.tokens):
            self.unexpected("an operator (write products with *, and decimals with a point)")
        return result.map(self.finite)

    def sum(self) -> Polynomial:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return Polynomial.sum(terms)

    def product(self) -> Polynomial:
        result = self.signed()
        while operator := self.take("*", "/"):
            factor = self.signed()
            if operator == "/":
                factor = self.apply("a division", np.reciprocal, factor)
            result = self.multiply(result, factor)
        return result

    def signed(self) -> Polynomial:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"brackets, signs and powers nest more than {MAX_NESTING} deep; simplify it")
        sign = self.take("+", "-")
        result = self.signed() if sign else self.power()
        self.depth -= 1
        return -result if sign == "-" else result

    def power(self) -> Polynomial:
        base = self.atom()
        if not self.take("^", "**"):
            return base
        exponent = self.signed()
        if base.degree == 0:
            return self.apply("an exponent", np.power, base, exponent)
        n = exponent[()]
        if exponent.degree or not isinstance(n, float) or n < 0 or not n.is_integer():
            self.fail("Q and P take only whole powers that are not negative")
        result = Polynomial.of(1.0)
        self.check_degree(n * base.degree)
        for _ in range(int(n)):
            result = self.multiply(result, base)
        return result

    def atom(self) -> Polynomial:
        if self.take("("):
            inner = self.sum()
            return inner if self.take(")") else self.unexpected("')'")
        token = self.tokens[self.position] if self.position < len(self.tokens) else None
        if not token or not (token["number"] or re.fullmatch(NAME, token[0])):
            self.unexpected("a number, a name or '('")
        self.position += 1
        text = token[0]
        if token["number"]:
            if text.endswith("j") and self.real:
                self.fail(f"{quoted(text)} is imaginary, and only alpha may be complex")
            return Polynomial.of(self.finite(complex(text) if text.endswith("j") else float(text)))
        if text in FUNCTIONS or text == "pulse":
            return self.call(text)
        if text in self.names:
            return self.names[text]
        if text == "t":
            self.fail("this cannot depend on t")
        if _QUADRATURE.fullmatch(text):
            known = [name for name in self.names if _QUADRATURE.fullmatch(name)]
            self.fail(f"{text} is no variable here; use {quoted(', '.join(known) or 'a number')}")
        self.fail(
            f"unknown name {quoted(text)}; define it under parameters, "
            f"or did you mean {nearest(text, [*self.names, *FUNCTIONS, 'pulse'])!r}?"
        )

    def call(self, name: str) -> Polynomial:
        if not self.take("("):
            self.unexpected(f"'(' after {name}")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if not self.take(")"):
            self.unexpected("')'")
        count = 2 if name == "pulse" else FUNCTIONS[name].nin
        if len(arguments) != count:
            self.fail(f"{name} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}")
        if name != "pulse":
            return self.apply(name, FUNCTIONS[name], *arguments)
        if "t" not in self.names:
            self.fail("this cannot depend on t, so it cannot hold a pulse")
        start, stop = (argument[()] for argument in arguments)
        if any(a.degree or not isinstance(a[()], float) for a in arguments) or start > stop:
            self.fail("pulse(start, stop) takes two constant times, the earlier one first")
        return Polynomial.of(Signal(pulse, PULSE_TIME, start, stop) if start < stop else 0.0)

    def apply(self, name: str, function: Callable[..., Any], *arguments: Polynomial) -> Polynomial:
        if any(argument.degree for argument in arguments):
            self.fail(f"Q or P stands in {name}; only polynomials in them are solvable")
        values = [argument[()] for argument in arguments]
        if any(isinstance(value, Signal) for value in values):
            return Polynomial.of(Signal(function, *values))
        with np.errstate(all="ignore"):
            return Polynomial.of(self.finite(function(*values).item()))

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.check_degree(left.degree + right.degree)
        self.products += len(left) * len(right)
        if self.products > MAX_PRODUCTS:
            self.fail(f"multiplying it out takes more than {MAX_PRODUCTS:,} terms; simplify it")
        return (left * right).map(self.finite)

    def check_degree(self, degree: float) -> None:
        if degree > MAX_DEGREE:
            self.fail(f"degree {degree:g} is above the limit of {MAX_DEGREE}; lower the power")

    def finite(self, value: Any) -> Any:
        if not isinstance(value, Signal) and not cmath.isfinite(value):
            self.fail("a number overflows or is undefined; check its powers, roots and divisors")
        return value
