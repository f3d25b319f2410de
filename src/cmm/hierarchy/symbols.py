"""A model's numbers as traced inputs, and the arrays that fill them at run time."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from cmm.compiler.tape import Tape
from cmm.model.polynomial import Polynomial
from cmm.model.signal import stacked
from cmm.model.structure import Dynamics, Structure, Support
from cmm.model.system import System, coefficients_of, momentum_order


class Symbols:
    """A `System` whose numbers are the inputs of a tape, so that algebra on them is recorded.

    Two can share a tape, if a `prefix` keeps the names of their inputs apart.
    """

    def __init__(self, structure: Structure, tape: Tape | None = None, prefix: str = "") -> None:
        self.structure, self.tape, self.prefix = structure, tape or Tape(), prefix
        self._inputs: dict[str, np.ndarray] = {}
        modes = structure.modes
        self.mean = self.inputs("mean", 2 * modes)
        self.covariance = self.inputs("covariance", 2 * modes, 2 * modes)
        (self.gate,) = self.polynomials("gate", [structure.gate])
        operators = self.polynomials("operators", structure.observables + structure.nullifiers)
        self.observables = operators[: len(structure.observables)]
        self.nullifiers = operators[len(structure.observables) :]
        given = dict(structure.sections or ())
        self.sections = dict(zip(given, self.polynomials("sections", given.values()), strict=True))

    def inputs(self, name: str, *shape: int) -> np.ndarray:
        """The inputs of this name. Asking again gives the same ones, so no work is traced twice."""
        if name not in self._inputs:
            self._inputs[name] = self.tape.inputs(self.prefix + name, *shape)
        return self._inputs[name].copy()

    def polynomials(self, name: str, supports: Iterable[Support]) -> list[Polynomial]:
        """Polynomials with these terms. The input of this name lists all their coefficients."""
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

    @cached_property
    def dynamics(self) -> Dynamics:
        hamiltonian = self.inputs("hamiltonian", len(self.structure.hamiltonian))
        return self.structure.dynamics(hamiltonian, self.inputs("rates", len(self.structure.rates)))


def constants_of(system: System, section_order: int = 0) -> dict[str, np.ndarray]:
    """The values of the `Symbols`' inputs that no time affects, with a first axis for the points.

    The others are `system.coefficients`. With photons, the sections reach `section_order` at least.
    """
    state, points = system.input, (len(system),)
    constants = {
        "mean": state.mean.reshape(*points, -1),
        "covariance": state.covariance.reshape(*points, -1),
        "gate": stacked(coefficients_of([system.gate]), points),
        "sections": stacked(coefficients_of((state.sections or {}).values()), points),
    }
    if state.photons:
        order = max(section_order, momentum_order(system))
        constants["photons"] = state.photon_sections(order).reshape(*points, -1)
    return constants
