"""A model's expressions turned into numbers, and held to the solvable class."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cmm.checks import DECIBELS, EFFICIENCY, NOT_NEGATIVE, PlacedError, at
from cmm.errors import InputError
from cmm.model.expression import Parameters, evaluate, parse, spelled
from cmm.model.imperfections import assumed_parameters, sizes_of
from cmm.model.inputs import InputState, joint_input, product_input, with_photons
from cmm.model.polynomial import Polynomial
from cmm.model.signal import Real
from cmm.model.structure import Structure, q_and_p, support

MAX_SHIFTED_TERMS = 200_000

MODE_CHECKS = {
    "kappa": NOT_NEGATIVE,
    "eta": EFFICIENCY,
    "n_th": NOT_NEGATIVE,
    "squeezing_db": DECIBELS,
    "n_input": NOT_NEGATIVE,
}
INPUT_KEYS = ("squeezing_db", "n_input", "alpha")

# What each kind of expression may hold, as a test of a term's degrees in Q and in P.
_CLASSES: dict[str, tuple[Callable[[int, int], bool], str]] = {
    "gate": (lambda q, p: p == 0, "a gate is a polynomial in Q alone"),
    "hamiltonian": (
        lambda q, p: p == 0 or (p == 1 and q <= 1),
        "a Hamiltonian is a polynomial in Q, plus terms in P and in Q*P; "
        "give a detuning or a Kerr term under `imperfections`",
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
    imperfect: bool = False  # whether the lab departs from this, the filter's model of it

    @property
    def modes(self) -> int:
        return len(self.kappa)

    @property
    def monitored(self) -> tuple[int, ...]:
        return tuple(j for j in range(self.modes) if self.eta[j] > 0)

    @cached_property
    def structure(self) -> Structure:
        modes, state = self.modes, self.input
        terms = [q_and_p(monomial, modes) for monomial, _ in self.hamiltonian]
        links = [(q[0], p[0]) for q, p in terms if q and p]
        links += [(j % modes, k % modes) for j, k in np.argwhere(state.covariance).tolist()]
        sections = None
        if state.sections is not None:
            links += [(0, j) for j in range(modes)]
            sections = tuple((n, support(section)) for n, section in state.sections.items())
        groups = {j: {j} for j in range(modes)}
        for j, k in links:
            if groups[j] is not groups[k]:
                joined = groups[j] | groups[k]
                groups |= dict.fromkeys(joined, joined)
        return Structure(
            modes=modes,
            groups=tuple(sorted({tuple(sorted(group)) for group in groups.values()})),
            monitored=self.monitored,
            displaced=bool(state.mean[:modes].any()) or any(p and not q for q, p in terms),
            tilted=bool(state.covariance[:modes, modes:].any()),
            sections=sections,
            gate=support(self.gate),
            hamiltonian=support(self.hamiltonian),
            observables=tuple(map(support, self.observables.values())),
            nullifiers=tuple(map(support, self.nullifiers.values())),
            photons=tuple((j, len(matrix) - 1) for j, matrix in state.photons.items()),
        )


Keys = Mapping[str, Any]
"""A model's keys, whose types are already checked and whose defaults are left out."""


@dataclass(frozen=True)
class Expressions:
    """A model's expressions, at one value of each parameter or at many."""

    keys: Keys
    parameters: Parameters

    def per_mode(self, key: str) -> list[Real]:
        values = []
        for j, mode in enumerate(self.keys["modes"]):
            source = mode.get(key, 1.0 if key == "eta" else 0.0)
            with at("modes", j, key):
                if key == "alpha":
                    values.append(parse(source, self.parameters, real=False)[()] + 0j)
                else:
                    values.append(evaluate(source, self.parameters, MODE_CHECKS[key]))
        return values

    def polynomial(self, kind: str, *name: str) -> Polynomial:
        source, modes = self.keys.get(kind, 0.0), len(self.keys["modes"])
        with at(kind, *name):
            result = parse(
                source[name[0]] if name else source, self.parameters, modes, timed=kind != "gate"
            )
            _check_class(result, kind, modes)
        return result

    def named(self, kind: str) -> dict[str, Polynomial]:
        return {name: self.polynomial(kind, name) for name in self.keys.get(kind, {})}


def build_system(model: Keys) -> System:
    """The system that the filter takes a model for. The lab's is checked too."""
    parameters, imperfections = model.get("parameters", {}), model.get("imperfections")
    system = system_at(model, parameters)
    if not imperfections:
        return system
    with at("imperfections"):
        if system.input.photons:
            raise InputError(
                "cannot be combined with a mode's `fock`: with photons the filter's mean is a "
                "ratio of polynomials, whose averages in an imperfect lab obey no closed "
                "equations; use a Gaussian input, or leave them out"
            )
        sizes_of(imperfections, parameters, system.modes)
        assumed = assumed_parameters(imperfections, parameters)
        with at("assumed"):
            return replace(system_at(model, assumed), imperfect=True)


def system_at(model: Keys, parameters: Parameters) -> System:
    """A model at one value of each parameter, with no imperfection."""
    expressions, count = Expressions(model, parameters), len(model["modes"])

    def column(key: str) -> np.ndarray:
        return np.array(expressions.per_mode(key))

    if "input" in model:
        for j, mode in enumerate(model["modes"]):
            for key in mode.keys() & {*INPUT_KEYS, "fock"}:
                raise PlacedError(("modes", j, key), "cannot be combined with `input`; keep one")
        with at("input"):
            state = joint_input(model["input"], parameters, count)
    else:
        state = with_photons(product_input(*map(column, INPUT_KEYS)), model["modes"], parameters)
    system = System(
        kappa=column("kappa"),
        eta=column("eta"),
        n_th=column("n_th"),
        input=state,
        gate=expressions.polynomial("gate"),
        hamiltonian=expressions.polynomial("hamiltonian"),
        observables=expressions.named("observables"),
        nullifiers=expressions.named("nullifiers"),
    )
    with at("input", "sections"):
        state.require_order(momentum_order(system))
    return system


def momentum_order(system: System) -> int:
    """The highest order of momenta that the observables and the nullifiers' variances need."""
    orders = (len(q_and_p(m, system.modes)[1]) for o in system.observables.values() for m, _ in o)
    return max([2 if system.nullifiers else 0, *orders])


def _check_class(polynomial: Polynomial, kind: str, modes: int) -> None:
    allowed, rule = _CLASSES[kind]
    for monomial, _ in polynomial:
        if not allowed(*map(len, q_and_p(monomial, modes))):
            raise InputError(
                f"the term '{spelled(monomial, modes)}' is outside the solvable class: {rule}"
            )
    shifted = sum(prod(n + 1 for n in Counter(monomial).values()) for monomial, _ in polynomial)
    if shifted > MAX_SHIFTED_TERMS:
        raise InputError(
            f"expanded about a mean it has {shifted:,} terms, and the limit is "
            f"{MAX_SHIFTED_TERMS:,}; lower its degree"
        )
