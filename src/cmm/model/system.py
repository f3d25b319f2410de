"""A model's expressions turned into numbers, and held to the solvable class."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from cmm.checks.schema import DECIBELS, EFFICIENCY, NOT_NEGATIVE, PlacedError, at
from cmm.errors import InputError
from cmm.model.expression import parse, spelled
from cmm.model.inputs import InputState, joint_input, product_input
from cmm.model.polynomial import Monomial, Polynomial

MAX_SHIFTED_TERMS = 200_000

MODE_CHECKS = {
    "kappa": NOT_NEGATIVE,
    "eta": EFFICIENCY,
    "n_th": NOT_NEGATIVE,
    "squeezing_db": DECIBELS,
    "n_input": NOT_NEGATIVE,
}
_INPUT_KEYS = ("squeezing_db", "n_input", "alpha")

# What each kind of expression may hold, as a test of a term's degrees in Q and in P.
_CLASSES: dict[str, tuple[Callable[[int, int], bool], str]] = {
    "gate": (lambda q, p: p == 0, "a gate is a polynomial in Q alone"),
    "hamiltonian": (
        lambda q, p: p == 0 or (p == 1 and q <= 1),
        "a Hamiltonian is a polynomial in Q, plus terms in P and in Q*P",
    ),
    "observables": (lambda q, p: True, ""),
    "nullifiers": (
        lambda q, p: p == 0 or (p == 1 and q == 0),
        "a nullifier is linear in the momenta, plus a polynomial in Q",
    ),
}


@dataclass(frozen=True, eq=False)
class System:
    """Rates per mode, and polynomials in (Q₁..Q_M, P₁..P_M) with numbers or signals in them."""

    kappa: np.ndarray
    eta: np.ndarray
    n_th: np.ndarray
    input: InputState
    gate: Polynomial
    hamiltonian: Polynomial
    observables: dict[str, Polynomial]
    nullifiers: dict[str, Polynomial]

    @property
    def modes(self) -> int:
        return len(self.kappa)

    @property
    def monitored(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.modes) if self.eta[j] > 0)


def split(monomial: Monomial, modes: int) -> tuple[Monomial, Monomial]:
    """A monomial's Q part and its P part, both as mode numbers."""
    return tuple(v for v in monomial if v < modes), tuple(v - modes for v in monomial if v >= modes)


def build_system(model: Mapping[str, Any]) -> System:
    """Resolve a model's keys, whose types are already checked and whose defaults are left out."""
    parameters, count = model.get("parameters", {}), len(model["modes"])

    def column(key: str, default: float = 0.0) -> np.ndarray:
        values = []
        for j, mode in enumerate(model["modes"]):
            with at("modes", j, key):
                value = parse(mode.get(key, default), parameters, real=key != "alpha")[()]
                values.append(MODE_CHECKS.get(key, complex)(value))
        return np.array(values)

    def polynomial(source: str | float, kind: str, *name: str) -> Polynomial:
        with at(kind, *name):
            result = parse(source, parameters, count, timed=kind != "gate")
            _check_class(result, kind, count)
        return result

    def named(kind: str) -> dict[str, Polynomial]:
        return {name: polynomial(text, kind, name) for name, text in model.get(kind, {}).items()}

    if "input" in model:
        for j, mode in enumerate(model["modes"]):
            for key in mode.keys() & _INPUT_KEYS:
                raise PlacedError(("modes", j, key), "cannot be combined with `input`; keep one")
        with at("input"):
            state = joint_input(model["input"], parameters, count)
    else:
        state = product_input(*map(column, _INPUT_KEYS))
    system = System(
        kappa=column("kappa"),
        eta=column("eta", 1.0),
        n_th=column("n_th"),
        input=state,
        gate=polynomial(model.get("gate", 0.0), "gate"),
        hamiltonian=polynomial(model.get("hamiltonian", 0.0), "hamiltonian"),
        observables=named("observables"),
        nullifiers=named("nullifiers"),
    )
    with at("input", "sections"):
        state.require_order(momentum_order(system))
    return system


def momentum_order(system: System) -> int:
    """The highest order of momenta that the observables and the nullifiers' variances need."""
    orders = (len(split(m, system.modes)[1]) for o in system.observables.values() for m, _ in o)
    return max([2 if system.nullifiers else 0, *orders])


def _check_class(polynomial: Polynomial, kind: str, modes: int) -> None:
    allowed, rule = _CLASSES[kind]
    for monomial, _ in polynomial:
        if not allowed(*map(len, split(monomial, modes))):
            raise InputError(
                f"the term '{spelled(monomial, modes)}' is outside the solvable class: {rule}"
            )
    shifted = sum(prod(n + 1 for n in Counter(monomial).values()) for monomial, _ in polynomial)
    if shifted > MAX_SHIFTED_TERMS:
        raise InputError(
            f"expanded about a mean it has {shifted:,} terms, and the limit is "
            f"{MAX_SHIFTED_TERMS:,}; lower its degree"
        )
