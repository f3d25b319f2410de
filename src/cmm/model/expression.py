"""Parse text such as `gamma*Q^3 + sin(t)*P` into a polynomial. Nothing is passed to eval.

With M modes, variable j is Qⱼ₊₁ and variable M + j is Pⱼ₊₁.

Parameters may be arrays over many points, so that a study parses its model once. The coefficients
are then arrays too.
"""

import cmath
import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NoReturn

import numpy as np
from pydantic import BaseModel

from cmm.checks import Interval, at, did_you_mean, number, quoted
from cmm.errors import InputError
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import (
    PULSE_TIME,
    TIME,
    Coefficient,
    Limits,
    Real,
    Signal,
    linear_in_time,
    pulse,
)
from cmm.model.waveform import Curve, interpolate

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_DEGREE = 40
MAX_PRODUCTS = 100_000  # products of two terms that multiplying out the brackets may take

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
LADDER = re.compile(r"(a|adag)\d*")
_TOKEN = re.compile(rf"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?j?)|{NAME}|\*\*|\S")


Parameters = Mapping[str, Real]
Waveforms = Mapping[str, Curve]


class Uneven(Exception):
    """The points of a batch do not share one structure, as when a coefficient is 0 at only some.

    The caller is to split the batch into the `marked` points and the rest, and try again.
    """

    def __init__(self, marked: np.ndarray) -> None:
        super().__init__()
        self.marked = marked


def everywhere(condition: bool | np.bool_ | np.ndarray) -> bool:
    """Whether a condition holds at all points or at none. If it is neither, raise `Uneven`."""
    if isinstance(condition, np.ndarray) and condition.any() != condition.all():
        raise Uneven(condition)
    return bool(condition.all() if isinstance(condition, np.ndarray) else condition)


def expression(check: Callable[[object], float]) -> Callable[[object], float | str]:
    """A key's check: a number is checked at once, and text later, when the parameters are known."""
    return lambda value: value if isinstance(value, str) else check(value)


def evaluate(
    source: str | float, parameters: Parameters, check: Callable[[object], float] = number
) -> Real:
    """The value of an expression in the parameters alone, held to a range."""
    return _checked(parse(source, parameters)[()], check)


def rate(
    source: str | float,
    parameters: Parameters,
    waveforms: Waveforms,
    allowed: Interval,
    *place: str | int,
) -> Coefficient:
    """The value of an expression that may depend on t, held to a range at every time."""
    with at(*place):
        value = parse(source, parameters, waveforms=waveforms)[()]
        if isinstance(value, Signal):
            return Signal(Limits(place, allowed), value)
        return _checked(value, allowed)


def _checked(value: Real, check: Callable[[object], float]) -> Real:
    if not isinstance(value, np.ndarray):
        return check(value)
    for end in (value.min(), value.max()):
        try:
            check(end)
        except InputError:  # split the batch, so that only the points with this value fail
            everywhere(value == end)
            raise
    return value


def names_in(source: object) -> set[str]:
    """The words in an expression, or in all those of some nested keys."""
    if isinstance(source, str):
        return set(re.findall(NAME, source))
    if isinstance(source, BaseModel | dict):
        source = list(dict(source).values())
    return set().union(*map(names_in, source)) if isinstance(source, list | tuple) else set()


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
    parameters: Parameters,
    modes: int = 0,
    *,
    waveforms: Waveforms | None = None,
    real: bool = True,
    variables: Mapping[str, Polynomial] | None = None,
) -> Polynomial:
    """A polynomial in this many modes' quadratures, or in other named `variables`.

    Its coefficients may depend on t only if `waveforms` is given, which may be empty.
    """
    if not isinstance(source, str):
        return Polynomial.of(source)
    if len(source) > MAX_LENGTH:
        raise InputError(f"has {len(source):,} characters; the limit is {MAX_LENGTH:,}")
    names = {**parameters, "pi": math.pi, **({} if waveforms is None else {"t": TIME})}
    text, variables = source.replace("−", "-"), variables or _quadratures(modes)
    return _Parser(text, names, waveforms or {}, variables, real).whole()


@lru_cache(maxsize=8)
def _quadratures(modes: int) -> dict[str, Polynomial]:
    names = {spelled((v,), modes): Polynomial.variable(v) for v in range(2 * modes)}
    return names | ({"Q1": names["Q"], "P1": names["P"]} if modes == 1 else {})


class _Parser:
    """Recursive descent, with one method for each level of precedence."""

    def __init__(
        self,
        text: str,
        names: Mapping[str, Real | Signal],
        waveforms: Waveforms,
        quadratures: Mapping[str, Polynomial],
        real: bool,
    ) -> None:
        self.text, self.names, self.quadratures, self.real = text, names, quadratures, real
        self.waveforms = waveforms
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
        return result

    def sum(self) -> Polynomial:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else -self.product())
        return Polynomial.sum(terms).map(self.finite) if terms[1:] else terms[0]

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
        if isinstance(n, np.ndarray) and everywhere(n == n[0]):
            n = n[0].item()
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
                self.fail(f"{quoted(text)} is imaginary, and only alpha and fock may be complex")
            return Polynomial.of(self.finite(complex(text) if text.endswith("j") else float(text)))
        if text in FUNCTIONS or text in self.waveforms or text == "pulse":
            return self.call(text)
        if text in self.names:
            return Polynomial.of(self.finite(self.names[text]))
        if text in self.quadratures:
            return self.quadratures[text]
        if text == "t":
            self.fail("this cannot depend on t")
        if _QUADRATURE.fullmatch(text) or (LADDER.fullmatch(text) and "a1" in self.quadratures):
            known = ", ".join(self.quadratures) or "a number"
            self.fail(f"{text} is no variable here; use {quoted(known)}")
        hint = did_you_mean(
            text, [*self.names, *self.quadratures, *FUNCTIONS, "pulse", *self.waveforms]
        )
        if self.take("("):
            remedy = "define it under waveforms" if "t" in self.names else "no waveform can be used"
            self.fail(f"unknown name {quoted(text)}; {remedy}{hint}")
        self.fail(f"unknown name {quoted(text)}; define it under parameters{hint}")

    def call(self, name: str) -> Polynomial:
        if not self.take("("):
            self.unexpected(f"'(' after {name}")
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        if not self.take(")"):
            self.unexpected("')'")
        count = FUNCTIONS[name].nin if name in FUNCTIONS else 2 if name == "pulse" else 1
        if len(arguments) != count:
            self.fail(
                f"{name} takes {count} argument{'s' if count > 1 else ''}, not {len(arguments)}"
            )
        if name in self.waveforms:
            return self.waveform(name, *arguments)
        if name != "pulse":
            return self.apply(name, FUNCTIONS[name], *arguments)
        if "t" not in self.names:
            self.fail("this cannot depend on t, so it cannot hold a pulse")
        start, stop = (argument[()] for argument in arguments)
        constant = not any(a.degree or isinstance(a[()], Signal | complex) for a in arguments)
        if not constant or everywhere(start > stop):
            self.fail("pulse(start, stop) takes two constant times, the earlier one first")
        return Polynomial.of(
            Signal(pulse, PULSE_TIME, start, stop) if everywhere(start < stop) else 0.0
        )

    def waveform(self, name: str, argument: Polynomial) -> Polynomial:
        """A waveform at the time a·t + b. That moves its corners, and leaves it a waveform."""
        curve, linear = self.waveforms[name], linear_in_time(argument[()])
        if argument.degree or linear is None:
            self.fail(f"{name} takes a time that is linear in t, as in {name}(2*t - 1)")
        slope, offset = map(np.asarray, linear)
        if everywhere(~curve.values.any(axis=-1)):  # so that such an eta counts as 0
            return Polynomial()
        if everywhere(slope == 0):
            value = interpolate(offset + np.zeros(curve.times.shape[:-1]), curve)
            return Polynomial.of(self.finite(value if value.ndim else value.item()))
        order = slice(None, None, 1 if everywhere(slope > 0) else -1)
        with np.errstate(all="ignore"):
            times = (curve.times[..., order] - offset[..., None]) / slope[..., None]
            if not everywhere((np.diff(times) > 0).all(axis=-1) & np.isfinite(times).all(axis=-1)):
                self.fail(f"rounding merges the times of {name}; shift or stretch it less")
        return Polynomial.of(Signal(interpolate, TIME, Curve(times, curve.values[..., order])))

    def apply(
        self, name: str, function: Callable[..., np.ndarray], *arguments: Polynomial
    ) -> Polynomial:
        if any(argument.degree for argument in arguments):
            self.fail(f"Q or P stands in {name}; only polynomials in them are solvable")
        values = [argument[()] for argument in arguments]
        if any(isinstance(value, Signal) for value in values):
            return Polynomial.of(Signal(function, *values))
        with np.errstate(all="ignore"):
            result = function(*values)
        return Polynomial.of(self.finite(result if result.ndim else result.item()))

    def multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self.check_degree(left.degree + right.degree)
        self.products += len(left) * len(right)
        if self.products > MAX_PRODUCTS:
            self.fail(f"multiplying it out takes more than {MAX_PRODUCTS:,} terms; simplify it")
        return (left * right).map(self.finite)

    def check_degree(self, degree: float) -> None:
        if degree > MAX_DEGREE:
            self.fail(f"degree {degree:g} is above the limit of {MAX_DEGREE}; lower the power")

    def finite(self, value: Real | complex | Signal) -> Real | complex | Signal:
        """Refuse a value that is not finite. One that is 0 at all points becomes a plain 0.

        A polynomial drops the terms whose coefficients are plain zeros.
        """
        if isinstance(value, Signal):
            return value
        many = isinstance(value, np.ndarray)
        if not everywhere(np.isfinite(value) if many else cmath.isfinite(value)):
            self.fail("a number overflows or is undefined; check its powers, roots and divisors")
        return 0.0 if many and everywhere(value == 0) else value
