"""Density matrices in the lowest number states, and the maps that act on them.

A Hermitian matrix ρ is held as the real matrix R = Re ρ + Im ρ, which loses nothing, since the
first part is symmetric and the second antisymmetric. A complex map M between Hermitian matrices
then acts as R ↦ (Re M) R + (Im M) Rᵀ, and Tr(Oρ) is the dot product of the two real matrices.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from math import ceil, log, pi, sqrt

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from cmm.model.system import System

TOP = 0.8  # the levels above this part of the cutoff are the "top" ones

Terms = tuple[tuple[complex, str, str], ...]
"""The map ρ ↦ Σ c·AρB† + its adjoint, as (c, A, B).

A and B are products of ladder operators, spelled with "a" for a and "A" for a†.
"""


class Levels:
    """The elements ⟨m|ρ|n⟩ below a cutoff: all of them, or those with |m − n| ≤ `band`."""

    def __init__(self, cutoff: int, band: int | None) -> None:
        self.cutoff, self.band = cutoff, band
        if band is None:
            self.m, self.n = np.divmod(np.arange(cutoff**2), cutoff)
        else:
            m, offset = np.divmod(np.arange(cutoff * (2 * band + 1)), 2 * band + 1)
            n = m + offset - band
            self.m, self.n = (x[(n >= 0) & (n < cutoff)] for x in (m, n))
        self.size = len(self.m)
        self.transposed = self.place(self.n, self.m)
        self.diagonal = np.flatnonzero(self.m == self.n)
        self.map, self.readers = lru_cache(16)(self._map), lru_cache(4)(self._readers)
        self._first: tuple[Hashable, np.ndarray] = None, np.empty(0)

    def place(self, m: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Where these elements stand among those that are kept."""
        if self.band is None:
            return m * self.cutoff + n
        return np.searchsorted(self.m * self.cutoff + self.n, m * self.cutoff + n)

    def _ladder(self, word: str) -> tuple[int, np.ndarray]:
        """A product of truncated ladder operators, as (k, x) with ⟨m|product|m + k⟩ = x[m]."""
        offset, values = 0, np.ones(self.cutoff)
        for letter in word:
            upper = np.arange(self.cutoff) + offset + (letter == "a")
            values = values * np.sqrt(np.where(upper < self.cutoff, upper, 0).clip(0))
            offset += 1 if letter == "a" else -1
        return offset, values

    def _map(self, terms: Terms) -> sparse.csr_array:
        """The matrix of a map. What would come from outside the band is left out."""
        parts = []
        for c, left, right in terms + tuple((c.conjugate(), b, a) for c, a, b in terms):
            (j, x), (k, y) = self._ladder(left), self._ladder(right)
            m, n, values = self.m + j, self.n + k, x[self.m] * y[self.n]
            kept = np.flatnonzero(values * (self.band is None or abs(m - n) <= self.band))
            parts.append((c * values[kept], kept, self.place(m[kept], n[kept])))
        return self.real_map(*map(np.concatenate, zip(*parts, strict=True)))

    def real_map(self, values: np.ndarray, rows: np.ndarray, at: np.ndarray) -> sparse.csr_array:
        """The real matrix of the map that adds `values` times the elements `at` to the `rows`."""
        places = np.tile(rows, 2), np.append(at, self.transposed[at])
        matrix = sparse.csr_array((np.append(values.real, values.imag), places), (self.size,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def _readers(self, powers: Sequence[tuple[int, int]]) -> sparse.csr_array:
        """Rows that give the Weyl moments E[qᵃpᵇ], and last the top levels' population."""
        size = self.cutoff + max(map(sum, powers))  # so that each element that is kept is exact
        a = sparse.diags_array(np.sqrt(np.arange(1, size) / 2), offsets=1, format="csr")
        q, p = a + a.T, 1j * (a.T - a)
        known = {(0, 0): sparse.eye_array(size, format="csr")}

        def weyl(i: int, j: int) -> sparse.csr_array:
            if (i, j) not in known:
                factor, rest = (q, weyl(i - 1, j)) if i else (p, weyl(0, j - 1))
                known[i, j] = (factor @ rest + rest @ factor) / 2
            return known[i, j]

        top = self.diagonal[ceil(TOP * self.cutoff) :]
        parts = [(np.ones(len(top)), np.full(len(top), len(powers)), top)]
        for row, own in enumerate(powers):
            operator = weyl(*own)[: self.cutoff, : self.cutoff].tocoo()
            values = operator.data.real + operator.data.imag
            parts.append((values, np.full(len(values), row), self.place(*operator.coords)))
        values, *places = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, places), (len(powers) + 1, self.size))

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the truncated Q."""
        return eigh_tridiagonal(np.zeros(self.cutoff), np.sqrt(np.arange(1, self.cutoff) / 2))

    def kicked(self, rho: np.ndarray, phase: np.polynomial.Polynomial) -> np.ndarray:
        """Whole matrices (element, matrix) after exp(−iΦ(Q)), which is diagonal where Q is."""
        if not phase.coef[1:].any():
            return rho
        (positions, vectors), size = self._positions, self.cutoff

        def transformed(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
            for _ in range(2):
                x = (basis @ x.reshape(size, -1)).reshape(size, size, -1).swapaxes(0, 1)
            return x

        turn = np.exp(-1j * phase(positions))
        turn, x = np.outer(turn, turn.conj())[..., None], transformed(rho, vectors.T)
        return transformed(turn.real * x + turn.imag * x.swapaxes(0, 1), vectors).reshape(rho.shape)

    def first_state(self, lab: System) -> np.ndarray:
        """The input after the gate (element,). What lies above the cutoff is left out.

        The last one is kept, since a budget runs the same input with many sizes of an imperfection.
        """
        state, (known, rho) = lab.input, self._first
        numbers = state.mean, state.covariance, *state.photons.values(), *lab.gate.terms.values()
        key = *lab.gate.terms, *(np.asarray(x).tobytes() for x in numbers)
        if key != known:
            self._first = _, rho = key, self._projected(lab)
        return rho

    def _projected(self, lab: System) -> np.ndarray:
        amplitudes = _amplitudes(lab, self.cutoff)
        if self.band is None:
            rho = (amplitudes @ amplitudes.conj().T).ravel()
        else:
            rho = np.vecdot(amplitudes[self.n], amplitudes[self.m])
        return rho.real + rho.imag


levels_of = lru_cache(maxsize=24)(Levels)


def _amplitudes(lab: System, cutoff: int) -> np.ndarray:
    """C (level, component) with ρ = CC†, for one point's input after its gate.

    Each component is a wavefunction in q. It is projected on the number states by the trapezoid
    rule, which is exact to rounding once its grid resolves both.
    """
    (q0, p0), covariance = lab.input.mean.reshape(2), lab.input.covariance.reshape(2, 2)
    occupation = max(1e-20, sqrt(np.linalg.det(covariance)) - 0.5)
    if lab.input.photons:
        core = lab.input.photons[0]
        weights, vectors = np.linalg.eigh(core.reshape(core.shape[-2:]))
        components = vectors * np.sqrt(weights.clip(0))
    else:
        ratio = occupation / (1 + occupation)
        count = min(2 * cutoff, ceil(log(1e-15) / log(ratio)))
        components = np.diag(np.sqrt((1 - ratio) * ratio ** np.arange(count)))
    width, q = sqrt(covariance[0, 0] / (occupation + 0.5)), np.polynomial.Polynomial([0, 1])
    phase = p0 * q + covariance[0, 1] / covariance[0, 0] * (q - q0) ** 2 / 2
    phase -= sum(np.ravel(x)[0] * q ** len(monomial) for monomial, x in lab.gate)

    # The first k number states vanish to rounding beyond these distances, in q and in p alike.
    own_reach, reach = (sqrt(2 * k) + 7 for k in (len(components), cutoff))
    low, high = np.clip([q0 - width * own_reach, q0 + width * own_reach], -reach, reach)
    # Where the gate gives far more momentum than the basis holds, the wavefunction is faded out.
    momentum = reach + own_reach / width
    spacing = 2 * pi / (6 * momentum)
    x = np.arange(low, high, spacing)
    with np.errstate(over="ignore"):
        fading = np.exp(-((phase.deriv()(x) / (3 * momentum)) ** 16))
    waves = number_states((x - q0) / width, len(components)).T @ components
    waves = waves * (fading * np.exp(1j * phase(x)) * spacing / sqrt(width))[:, None]
    basis = number_states(x, cutoff)
    return basis @ waves.real + 1j * (basis @ waves.imag)


def number_states(x: np.ndarray, count: int) -> np.ndarray:
    """The wavefunctions ⟨x|n⟩ (n, x). Half of their Gaussian comes last, or it would underflow."""
    half = np.exp(-x * x / 4)
    values = np.zeros((count, len(x)))
    values[0] = half / pi**0.25
    for n in range(1, count):
        values[n] = sqrt(2 / n) * x * values[n - 1] - sqrt(1 - 1 / n) * values[n - 2]
    return values * half
