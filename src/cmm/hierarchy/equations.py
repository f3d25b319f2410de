"""Closed equations for averages over all records, traced once for each structure.

Two processes are followed. Without the record, (q, p) diffuses under the classical force and its
Moyal corrections. With it, so do the marginal's mean z and the coefficients a of m₁(z + u), and
the conditional mean μ is a polynomial in those. Neither process raises a moment's degree, so the
moments that the statistics need, and all that feed them, obey a finite linear ODE.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import count
from math import prod
from typing import Any

import numpy as np

from cmm.compiler.program import Assembler, Program
from cmm.compiler.tape import Level, Value
from cmm.hierarchy.basis import Basis, Reach
from cmm.hierarchy.readout import Request, columns_of, operator_statistics
from cmm.hierarchy.state import (
    force_apart,
    initial_state,
    kick_cumulant,
    solve,
    symmetric_variables,
    weyl_moments,
    zeros,
)
from cmm.hierarchy.structure import Structure
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, gaussian_moments, splits, times


@dataclass(frozen=True)
class Equations:
    """Programs for the ODE's initial state, for its rate of change, and for the statistics."""

    start: Program
    rate: Program
    read: Program
    columns: dict[str, slice]
    scalars: np.ndarray


class _Process:
    """The drift and the noise of the variables q, p, z and a, which are numbered in that order."""

    def __init__(self, symbols: Symbols, basis: Basis, centre: np.ndarray, covariance: np.ndarray):
        self.modes = modes = symbols.structure.modes
        self.symbols, self.covariance = symbols, covariance
        push, mixing = symbols.linear_terms()
        self.forward = mixing.T - np.diag(symbols.kappa / 2)
        self.damping = -mixing - np.diag(symbols.kappa / 2)
        force, self.phase = force_apart(symbols.potential(symbols.hamiltonian), centre)
        gain = (covariance - np.eye(modes) / 2) * symbols.coupling
        self.centre_rate = np.concatenate(
            [push + self.forward @ centre[:modes], force + self.damping @ centre[modes:]]
        )
        spreading = self.forward @ covariance
        self.covariance_rate = spreading + spreading.T + np.diag(symbols.diffusion) - gain @ gain.T

        q, p, z = (range(k * modes, (k + 1) * modes) for k in range(3))
        self.z = [Polynomial.variable(v) for v in z]
        self.drift = {q[j]: Polynomial.linear(q, self.forward[j]) for j in q}
        self.drift |= {p[j]: Polynomial.linear(p, self.damping[j]) for j in q}
        self.drift |= {z[j]: Polynomial.linear(z, self.forward[j]) for j in q}
        self.noise: dict[int, list[Any]] = {z[j]: list(gain[j]) for j in q}

        # m₁ as polynomials in u, whose coefficients are the variables a.
        index = count(3 * modes)
        self.names = {next(index): (n[0], m) for n in basis if len(n) == 1 for m in basis[n]}
        terms: dict[int, dict[Monomial, Polynomial]] = {j: {} for j in q}
        for v, (j, monomial) in self.names.items():
            terms[j][monomial] = Polynomial.variable(v)
        self.sections = [Polynomial(terms[j]) for j in q]
        self.precision = solve(covariance, np.eye(modes))
        changes = [self._section_change(j) for j in q]
        for v, (j, monomial) in self.names.items():
            self.drift[v] = Polynomial.of(changes[j][0][monomial])
            self.noise[v] = [part[monomial] for part in changes[j][1]]

    def _section_change(self, j: int) -> tuple[Polynomial, list[Polynomial]]:
        """The drift of m_j(z + u), and its noise for each detector: the hierarchy in u = q − z."""
        modes, section = range(self.modes), self.sections[j]
        c, diffusion = self.symbols.coupling, self.symbols.diffusion

        def conditioned(polynomial: Polynomial, k: int) -> Polynomial:
            return Polynomial.sum(
                polynomial.derivative(i) * (c[k] * self.covariance[i, k]) for i in modes
            )

        noise = [conditioned(section, k) for k in modes]
        rate = [-self.phase.derivative(j).shifted(self.z)]
        for k in modes:
            unseen = diffusion[k] - c[k] * c[k] / 4
            velocity = Polynomial.linear(modes, self.forward[k] + self.precision[k] * unseen)
            velocity += Polynomial.variable(k) * (c[k] * c[k] / 2)
            rate += [
                self.sections[k] * self.damping[j, k],
                -velocity * section.derivative(k),
                section.derivative(k, k) * (unseen / 2) + conditioned(noise[k], k) * 0.5,
            ]
        return Polynomial.sum(rate), noise

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        """The rate at which the joint cumulant α of the variables' increments grows."""
        modes = self.modes
        rate = self.drift[alpha[0]] if len(alpha) == 1 else Polynomial()
        if modes <= alpha[0] and alpha[-1] < 2 * modes:
            rate += kick_cumulant(self.phase, tuple(v - modes for v in alpha))
        if len(alpha) == 2 and alpha[0] >= 2 * modes:
            first, second = (self.noise[v] for v in alpha)
            rate += Polynomial.sum(a * b for a, b in zip(first, second, strict=True))
        elif len(alpha) == 2 and alpha[0] == alpha[1]:
            rate += self.symbols.diffusion[alpha[0] % modes]
        return rate

    def conditional_mean(self, nullifier: Polynomial) -> Polynomial:
        """μ as a polynomial in z and a, up to a constant, for a nullifier about the centre."""
        modes = self.modes
        in_u = Polynomial((m, x) for m, x in nullifier if m and m[-1] < modes).shifted(self.z)
        in_u += Polynomial.sum(self.sections[j] * nullifier[modes + j,] for j in range(modes))
        return Polynomial.of(in_u.average(gaussian_moments(zeros(modes), self.covariance)))


@lru_cache(maxsize=64)
def equations_for(structure: Structure, request: Request) -> Equations:
    basis = Reach(structure, request.momenta(structure)).basis()
    symbols = Symbols(structure)
    modes, unknowns = structure.modes, list[Value]()

    def unknown() -> Value:
        unknowns.append(symbols.tape.input("state", len(unknowns)))
        return unknowns[-1]

    centre = np.array(
        [unknown() if structure.displaced or v >= modes else 0.0 for v in range(2 * modes)]
    )
    covariance = symmetric_variables(structure, unknown)
    process, initial = _Process(symbols, basis, centre, covariance), initial_state(symbols, basis)
    wanted: list[Monomial] = []

    @cache
    def moment(monomial: Monomial) -> Any:
        if not monomial:
            return 1.0
        wanted.append(monomial)
        return unknown()

    outputs = operator_statistics(symbols, centre, moment, request)
    means = [process.conditional_mean(n.shifted(centre)) for n in symbols.nullifiers]
    outputs["covariance_of_means"] = [
        (means[a] * means[b]).average(moment) - means[a].average(moment) * means[b].average(moment)
        for a, b in structure.pairs
    ]

    places = [*centre, *covariance.flat]
    starts = dict(zip(places, [*initial.centre, *initial.covariance.flat], strict=True))
    rates = dict(zip(places, [*process.centre_rate, *process.covariance_rate.flat], strict=True))
    weyl, cumulant_rate = weyl_moments(initial), cache(process.cumulant_rate)
    at_start = {v: initial.sections[j,][m] for v, (j, m) in process.names.items()}
    for monomial in wanted:  # which grows as the equations bring in further moments
        if monomial[-1] < 2 * modes:
            starts[moment(monomial)] = weyl(monomial)
        else:
            starts[moment(monomial)] = prod(at_start.get(v, 0.0) for v in monomial)
        rates[moment(monomial)] = _moment_rate(monomial, cumulant_rate, moment, modes)

    assembler = Assembler(symbols.tape)
    start, rate, read = (
        assembler.assemble({}, values, Level.SHARED)
        for values in (
            [starts[x] for x in unknowns],
            [rates[x] for x in unknowns],
            [value for values in outputs.values() for value in values],
        )
    )
    return Equations(start, rate, read, columns_of(outputs), assembler.scalars())


def _moment_rate(
    monomial: Monomial,
    cumulant_rate: Callable[[Monomial], Polynomial],
    moment: Callable[[Monomial], Any],
    modes: int,
) -> Any:
    """d E[xⁿ]/dt = Σ_{α≠0} binomial(n, α) E[cumulant_rate(α) · x^(n−α)]."""
    momenta = sum(modes <= v < 2 * modes for v in monomial)  # only they have orders above 2
    return Polynomial(
        (times(m, rest), ways * value)
        for alpha, rest, ways in splits(monomial, max(2, momenta))
        if alpha
        for m, value in cumulant_rate(alpha)
    ).average(moment)
