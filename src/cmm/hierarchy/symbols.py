"""A model's numbers as traced inputs, and the arrays that fill them at run time."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from cmm.compiler.tape import Tape
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import Signal, Signals
from cmm.model.structure import Structure, Support, q_and_p
from cmm.model.system import System, momentum_order


class Symbols:
    """The traced twin of a `System`. Two can share a tape, if a prefix parts their inputs."""

    def __init__(self, structure: Structure, tape: Tape | None = None, prefix: str = "") -> None:
        self.structure, self.tape, self.prefix = structure, tape or Tape(), prefix
        self._inputs: dict[str, np.ndarray] = {}
        modes = structure.modes
        self.kappa, self.coupling, self.diffusion = self.inputs("rates", 3, modes)
        self.coupling[[j for j in range(modes) if j not in structure.monitored]] = 0.0
        self.mean = self.inputs("mean", 2 * modes)
        self.covariance = self.inputs("covariance", 2 * modes, 2 * modes)
        (self.gate,) = self.polynomials("gate", [structure.gate])
        operators = self.polynomials("operators", structure.observables + structure.nullifiers)
        self.observables = operators[: len(structure.observables)]
        self.nullifiers = operators[len(structure.observables) :]
        given = dict(structure.sections or ())
        self.sections = dict(zip(given, self.polynomials("sections", given.values()), strict=True))

    def inputs(self, name: str, *shape: int) -> np.ndarray:
        """The same values each time, so that what is worked out from them twice is traced once."""
        if name not in self._inputs:
            self._inputs[name] = self.tape.inputs(self.prefix + name, *shape)
        return self._inputs[name].copy()

    def polynomials(self, name: str, supports: Iterable[Support]) -> list[Polynomial]:
        """Polynomials whose coefficients, one after another, are the input of this name."""
        supports = list(supports)
        values = iter(self.inputs(name, sum(map(len, supports))))
        return [Polynomial((m, next(values)) for m in support) for support in supports]

    def photon_section(self, mode: int, order: int) -> Polynomial:
        """One mode's mₙ(q, 0). The input is laid out as `InputState.photon_sections` is."""
        sizes = {j: 2 * top + 1 for j, top in self.structure.photons}
        first = order * sum(sizes.values()) + sum(size for j, size in sizes.items() if j < mode)
        values = (self.tape.input(self.prefix + "photons", first + r) for r in range(sizes[mode]))
        return Polynomial(((mode,) * r, value) for r, value in enumerate(values))

    @cached_property
    def hamiltonian(self) -> Polynomial:
        return self.polynomials("hamiltonian", [self.structure.hamiltonian])[0]

    def potential(self, hamiltonian: Polynomial) -> Polynomial:
        """F: the terms without a momentum."""
        return Polynomial((m, hamiltonian[m]) for m in self.structure.potential)

    def linear_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """g₀ and G."""
        modes = self.structure.modes
        values = np.array([[value for _, value in self.hamiltonian]], dtype=object)
        push, mixing = linear_terms(self.structure.hamiltonian, values, modes)
        return push[0], mixing[0]


def linear_terms(terms: Support, values: np.ndarray, modes: int) -> tuple[np.ndarray, np.ndarray]:
    """g₀ (time, M) and G (time, M, M), from a Hamiltonian's coefficients (time, term)."""
    push = np.zeros((len(values), modes), values.dtype)
    mixing = np.zeros((len(values), modes, modes), values.dtype)
    for column, monomial in enumerate(terms):
        q, p = q_and_p(monomial, modes)
        if p:
            (mixing[:, q[0]] if q else push)[:, p[0]] = values[:, column]
    return push, mixing


def _coefficients(polynomials: Iterable[Polynomial]) -> list[Signal | float]:
    return [value for polynomial in polynomials for _, value in polynomial]


class Numbers:
    """The values for `Symbols`' inputs. Each array has a leading axis for time."""

    def __init__(self, system: System, section_order: int = 0) -> None:
        # c = √(2ηκ) couples Q to the record, and D = κ(n_th + ½) is the rate of diffusion.
        kappa = system.kappa
        self.rates = np.array([kappa, np.sqrt(2 * system.eta * kappa), kappa * (system.n_th + 0.5)])
        sections: dict[Monomial, Polynomial] = system.input.sections or {}
        self.constants = {
            "rates": self.rates[None],
            "mean": system.input.mean[None],
            "covariance": system.input.covariance[None],
            "gate": np.array([_coefficients([system.gate])], float),
            "sections": np.array([_coefficients(sections.values())], float),
        }
        if system.input.photons:
            order = max(section_order, momentum_order(system))
            self.constants["photons"] = system.input.photon_sections(order)[None]
            self.constants["cancellation"] = np.array([system.input.cancellation])
        self.hamiltonian = Signals("hamiltonian", _coefficients([system.hamiltonian]))
        operators = [*system.observables.values(), *system.nullifiers.values()]
        self.operators = Signals("observables or nullifiers", _coefficients(operators))
