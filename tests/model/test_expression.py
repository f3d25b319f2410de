import math

import numpy as np
import pytest

from cmm import InputError
from cmm.model.expression import parse
from cmm.model.signal import Signals


def value(text, q=0.7, p=-1.3, t=0.4):
    polynomial = parse(text, {"lambda": 2.0, "γ": 3.0}, 1, waveforms={})
    coefficients = Signals("test", polynomial.terms.values())(np.array([t]))[0]
    terms = zip(polynomial.terms, coefficients, strict=True)
    return sum(c * math.prod((q, p)[v] for v in monomial) for monomial, c in terms)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-Q^2", -0.49),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1/2/4*Q1", 0.0875),
        ("1 - 2 - 3", -4),
        ("010 + 1e-3 + .5 + 2.", 12.501),
        ("lambda*γ − pi", 6 - math.pi),
        ("(Q + P)^2 - P*Q", 0.36 + 0.91),
        ("Q^(lambda + 1)", 0.343),
        ("sin(3*t)*P / exp(t)", -1.3 * math.sin(1.2) / math.exp(0.4)),
        ("min(t, 0.1) + t^0.5 + 2^t", 0.1 + 0.4**0.5 + 2**0.4),
        ("pulse(0, 0.4) + 2*pulse(0.4, 1)", 2),
        (" + ".join(["t*Q"] * 3000), 840),
    ],
    ids=lambda x: str(x)[:30],
)
def test_an_expression_has_its_usual_value(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Q^1000000000", "limit of 40"),
        ("(Q^7)^7", "limit of 40"),
        ("9^9^9^9", "overflows"),
        ("1e999", "overflows"),
        ("1/0", "undefined"),
        ("sqrt(-1)", "undefined"),
        ("(" * 5000 + "Q" + ")" * 5000, "nest"),
        ("-" * 5000 + "Q", "nest"),
        ("Q+" * 20_000 + "Q", "characters"),
        ("(Q + P + 1)^20 * (Q + P + 1)^20 + (Q + P + 1)^20 * (Q + P + 1)^20", "terms"),
        ("Q^-1", "whole powers"),
        ("Q^0.5", "whole powers"),
        ("Q^t", "whole powers"),
        ("1/Q", "polynomials"),
        ("cos(Q)", "polynomials"),
        ("2^Q", "polynomials"),
        ("2Q", r"products with \*"),
        ("0,5*Q", "decimals with a point"),
        ("lamda*Q", "did you mean 'lambda'"),
        ("q^3", "did you mean 'Q'"),
        ("Q2", "no variable"),
        ("1j*Q", "imaginary"),
        ("pulse(1, 0)", "earlier one first"),
        ("pulse(t, 1)", "constant"),
        ("sin(1, 2)", "takes 1 argument"),
        ("__import__('os')", "unknown name"),
        ("(Q", "at the end"),
        ("", "at the end"),
    ],
    ids=lambda x: x[:30],
)
def test_a_bad_expression_is_refused_with_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_a_pulse_takes_no_complex_time():
    with pytest.raises(InputError, match="constant times"):
        parse("pulse(1j, 2)", {}, waveforms={}, real=False)


def random_expression(rng, depth):
    if depth == 0:
        return str(rng.choice(["Q", "P", "t", "2", "0.3", "1e-1"]))
    a, b = (random_expression(rng, rng.integers(depth)) for _ in range(2))
    forms = [f"{a} + {b}", f"{a} - {b}", f"{a}*{b}", f"({a})*({b})", f"-{a}", f"({a})**2", f"{a}/3"]
    return str(rng.choice([*forms, f"cos(t)*({a})"]))


def test_random_expressions_agree_with_python():
    rng = np.random.default_rng(0)
    for _ in range(500):
        text = random_expression(rng, 5)
        expected = eval(text, {"Q": 0.7, "P": -1.3, "t": 0.4, "cos": math.cos})
        assert value(text) == pytest.approx(expected, abs=1e-9), text


TOKENS = [
    *"QPt()()^*/+-,.e 0129j\n\0²٣'",
    "**",
    "Q1",
    "pi",
    "1e308",
    "1e-320",
    "sqrt(",
    "pulse(",
    "max(",
]


def test_random_text_gives_a_finite_value_or_a_refusal():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(8000):
        try:
            result = value("".join(rng.choice(TOKENS, rng.integers(1, 9))))
        except InputError:
            continue
        accepted += 1
        assert math.isfinite(result)
    assert accepted > 100
