"""A model as QuTiP operators. It shares only the reading of the model with cmm's solvers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from math import comb
from typing import TYPE_CHECKING

import numpy as np

from cmm.errors import InputError, require
from cmm.model.model import Model, system_of
from cmm.model.polynomial import Monomial, Polynomial, is_zero
from cmm.model.signal import Coefficient, Signal, Signals, square_root

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo


class QutipModel:
    """A model in the lowest `cutoff` number states of each mode, in one of QuTiP's data formats.

    `system` is the lab's own, with the true parameters. Its other imperfections are not included.
    """

    def __init__(self, model: Model, cutoff: int, dtype: str = "Dia") -> None:
        self.qutip = require("qutip", "validation")
        self.model, self.system = model, system_of(model).truth or system_of(model)
        self.cutoff, self.dtype = cutoff, dtype
        if self.system.input.sections is not None:
            raise InputError("input.sections do not fix a density matrix; give a Gaussian input")

    def weyl(self, monomial: Monomial) -> Qobj:
        """The symmetrised product, by McCoy's formula {QʳPⁿ} = 2⁻ʳ Σₖ C(r, k) QᵏPⁿQʳ⁻ᵏ."""
        factors = []
        for j in range(self.system.modes):
            r, n = monomial.count(j), monomial.count(self.system.modes + j)
            size = self.cutoff + r + n  # so that every element that is kept is exact
            q, p = self.qutip.position(size), self.qutip.momentum(size)
            terms = (comb(r, k) * (q**k * p**n * q ** (r - k)).full() for k in range(r + 1))
            kept = sum(term[: self.cutoff, : self.cutoff] for term in terms) / 2**r
            factors.append(self.qutip.Qobj(kept).to("CSR"))
        return self.qutip.tensor(factors).to(self.dtype)

    def operator(self, polynomial: Polynomial) -> QobjEvo:
        """A Weyl-ordered polynomial as a QobjEvo."""
        terms = (self._scaled(self.weyl(m), c) for m, c in polynomial)
        return sum(terms, self.qutip.QobjEvo(0 * self.weyl(())))

    @cached_property
    def lowering(self) -> list[Qobj]:
        modes = self.system.modes
        return [(self.weyl((j,)) + 1j * self.weyl((modes + j,))) / 2**0.5 for j in range(modes)]

    @cached_property
    def channels(self) -> tuple[list[Qobj | QobjEvo], list[Qobj | QobjEvo]]:
        """The collapse operators that the detectors see, in the record's order, and the rest."""
        system, seen, missed = self.system, [], []
        first_bath = system.modes + len(self.model.channels)
        for k, channel in enumerate(system.channels):
            rate, eta = channel.rate, channel.eta
            if k < first_bath:
                parts = [x * self.weyl((j,)) for j, x in channel.u.items()]
                parts += [1j * x * self.weyl((system.modes + j,)) for j, x in channel.v.items()]
                jump = (sum(parts, 0 * self.weyl(())) / 2**0.5).tidyup()
            else:  # a bath's noise in Q and in P is the same as its noise in a and in a†
                a = self.lowering[channel.modes[0]]
                jump, rate = a if channel.u else a.dag(), rate * 0.5
            if k in system.monitored:
                seen.append(self._scaled(jump, square_root(rate * eta)))
            if not is_zero(unseen := rate * (eta * -1.0 + 1.0)):
                missed.append(self._scaled(jump, square_root(unseen)))
        return seen, missed

    def _scaled(self, operator: Qobj, factor: Coefficient) -> Qobj | QobjEvo:
        if isinstance(factor, Signal):
            return self.qutip.QobjEvo([operator, _function(factor)])
        return float(factor) * operator

    @cached_property
    def state(self) -> Qobj:
        """The density matrix at t = 0, after the gate."""
        given = self.system.input
        if given.photons:
            elements = reduce(np.kron, map(self._mode_state, range(self.system.modes)))
        else:
            elements = gaussian_state(given.mean, given.covariance, self.cutoff)
        state = self.qutip.Qobj(elements / np.trace(elements), dims=self.weyl(()).dims)
        gate = (-1j * self.operator(self.system.gate)(0)).to("Dense").expm()
        return gate * state * gate.dag()

    def _mode_state(self, j: int) -> np.ndarray:
        """One factor of an input with photons."""
        given, own = self.system.input, [j, self.system.modes + j]
        mean, covariance = given.mean[own], given.covariance[np.ix_(own, own)]
        if j not in given.photons:
            return gaussian_state(mean, covariance, self.cutoff)
        size, photons = 2 * self.cutoff + 40, given.photons[j]  # so that what is kept is exact
        squeeze = self.qutip.squeeze(size, -np.log(2 * covariance[0, 0]) / 2)
        displace = self.qutip.displace(size, complex(*mean) / np.sqrt(2))
        columns = (displace * squeeze).full()[: self.cutoff, : len(photons)]
        return columns @ photons @ columns.conj().T


def _function(signal: Signal) -> Callable[[float], float]:
    values = Signals("model", [signal])
    return lambda t: values(np.array([t])).item()


def gaussian_state(mean: np.ndarray, covariance: np.ndarray, cutoff: int) -> np.ndarray:
    """⟨m|ρ|n⟩ up to a factor, for a Gaussian state of (Q₁..Q_M, P₁..P_M), pure or mixed.

    With z = (α*, α), the Husimi function times exp|α|² is Σ ⟨m|ρ|n⟩ α*ᵐαⁿ/√(m! n!). It is also
    exp(zᵀAz/2 + bᵀz), as the Husimi function is Gaussian with covariance V + 1/2.
    """
    modes = len(mean) // 2
    to_quadratures = np.kron([[1, 1], [1j, -1j]], np.eye(modes)) / np.sqrt(2)
    weighted = to_quadratures.T @ np.linalg.inv(covariance + np.eye(2 * modes) / 2)
    quadratic = np.kron([[0, 1], [1, 0]], np.eye(modes)) - weighted @ to_quadratures
    return _series(quadratic, weighted @ mean, cutoff).reshape(cutoff**modes, -1)


def _series(a: np.ndarray, b: np.ndarray, cutoff: int) -> np.ndarray:
    """The coefficients of zᵏ/√k! in G = exp(zᵀAz/2 + bᵀz), from ∂₀G = (b + Az)₀ G."""
    if not len(b):
        return np.ones((), complex)
    roots = np.sqrt(np.arange(cutoff))
    series = np.zeros((cutoff,) * len(b), complex)
    series[0] = _series(a[1:, 1:], b[1:], cutoff)
    for k in range(cutoff - 1):
        total = b[0] * series[k] + a[0, 0] * roots[k] * series[k - 1]
        for axis, weight in enumerate(a[0, 1:]):
            lowered = np.roll(series[k].swapaxes(axis, -1), 1, axis=-1) * roots
            total += weight * lowered.swapaxes(axis, -1)
        series[k + 1] = total / roots[k + 1]
    return series
