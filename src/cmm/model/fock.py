"""An input with photons: its density matrix, its sections, and draws from its Q-marginal.

A state of at most N photons has a Wigner function that is the vacuum's times a polynomial of
degree 2N. Everything here is in x = √2 Q, in which the vacuum's marginal is a standard normal.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb, factorial, sqrt

import numpy as np
from numpy.polynomial.polynomial import polyval

from cmm.checks import Count, at, checked, number
from cmm.errors import InputError
from cmm.model.expression import Parameters, names_in, parse
from cmm.model.signal import Real

MAX_PHOTONS = 16
MAX_CANCELLATION = 1e8  # the limit on `cancellation`; 16 photons in one mode reach a tenth of it

_EMPTY = 1e-20  # the highest levels are dropped if together they weigh less than this
_NEGLIGIBLE = 1e-10  # levels past MAX_PHOTONS are dropped if they weigh less, or else refused
_ROUNDING = 1e-6  # by how much a typed matrix may fail to be Hermitian and positive
_FORMS = "a number of photons, a list of amplitudes, or a square density matrix"

Entry = float | str
Fock = Entry | tuple[Entry, ...] | tuple[tuple[Entry, ...], ...]


def written_amplitude(value: object) -> Entry:
    """A real or complex number, or an expression, as a model file holds it."""
    if isinstance(value, complex | np.complexfloating):
        return f"{number(value.real)}{number(value.imag):+}j"
    return value if isinstance(value, str) else number(value)


def written_state(value: object) -> Fock | None:
    """A mode's `fock` as a model file holds it. Expressions in it are evaluated later."""
    if hasattr(value, "isket"):
        value = _from_qutip(value)
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "iufc":
        if value.ndim == 2 and value.shape[1] == 1:
            value = value[:, 0]
        if value.ndim <= 2 and np.isfinite(value).all():  # drop an empty tail before it is text
            kept = slice(len(_checked(np.array(value, complex), trim=True)))
            value = value[(kept,) * value.ndim]
    if isinstance(value, np.ndarray) and value.ndim:
        value = value.tolist()
    if value is None or isinstance(value, str):
        return value
    if not isinstance(value, list | tuple):
        return _photon_number(value)
    if not value or not _is_row(value[0]):
        return _written_row(value)
    rows = []
    for i, row in enumerate(value):
        with at(i):
            if not _is_row(row) or len(row) != len(value):
                raise InputError(f"must be a row of {len(value)}, as a density matrix is square")
            rows.append(_written_row(list(row)))
    return tuple(rows)


def _is_row(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _written_row(values: Sequence[object]) -> tuple[Entry, ...]:
    return tuple(checked(i, value, written_amplitude) for i, value in enumerate(values))


def _from_qutip(state: object) -> np.ndarray:
    kind, dims = getattr(state, "type", None), getattr(state, "dims", [])
    if kind not in ("ket", "oper", "scalar") or len(dims[0]) != 1:
        raise InputError(
            f"must be a ket or a density matrix of one mode, and this Qobj is of type {kind!r} "
            f"with dims {dims}; give each mode its own state"
        )
    return np.asarray(state.full())  # type: ignore[attr-defined]


def _photon_number(value: object) -> int:
    photons = Count(0)(value)
    if photons > MAX_PHOTONS:
        raise InputError(
            f"has too many photons: the limit is {MAX_PHOTONS}, past which rounding takes the "
            "digits; give a displacement as `alpha`, and squeezing as `squeezing_db`"
        )
    return photons


def density_matrix(source: Fock, parameters: Parameters) -> np.ndarray:
    """The normalised state (N + 1, N + 1) that a mode's `fock` describes, with its tail trimmed.

    A list that depends on parameters keeps its length, so that a sweep has one structure.
    """

    def evaluated(entry: Fock | Sequence[Fock], *place: int) -> object:
        with at(*place):
            if isinstance(entry, str) or not isinstance(entry, Sequence):
                return parse(entry, parameters, real=False)[()]
            return [evaluated(part, i) for i, part in enumerate(entry)]

    if isinstance(source, str) or not isinstance(source, Sequence):
        photons = _photon_number(parse(source, parameters)[()])
        return np.diag(np.arange(photons + 1) == photons).astype(complex)
    varies = bool(names_in(source) & parameters.keys())
    return _checked(np.array(evaluated(source), complex), trim=not varies)


def _checked(entries: np.ndarray, trim: bool) -> np.ndarray:
    """Amplitudes or a matrix as a density matrix within the limit. `trim` drops an empty tail."""
    if entries.ndim == 2 and entries.shape[0] != entries.shape[1]:
        raise InputError(f"must be {_FORMS}, and not shaped {entries.shape}")
    if not entries.any():
        raise InputError("has no entry but 0, which is no state; write the vacuum as 0 or [1]")
    entries = entries / np.abs(entries).max()
    if entries.ndim == 2:
        entries = _positive(entries)
    weights = np.abs(entries) ** 2 if entries.ndim == 1 else np.abs(entries.diagonal())
    beyond = np.append(np.cumsum(weights[::-1])[-2::-1], 0) / weights.sum()
    if len(weights) > MAX_PHOTONS and beyond[MAX_PHOTONS] > _NEGLIGIBLE:
        raise InputError(
            f"has too many photons: the limit is {MAX_PHOTONS}, and cutting it there would lose "
            f"the weight {beyond[MAX_PHOTONS]:.2g}, where {_NEGLIGIBLE:g} is allowed; give a "
            "displacement as `alpha` and squeezing as `squeezing_db`, or cut the state yourself"
        )
    top = int(np.argmax(beyond <= _EMPTY)) if trim else len(weights)
    kept = entries[(slice(min(top, MAX_PHOTONS) + 1),) * entries.ndim]
    state = np.outer(kept, kept.conj()) if kept.ndim == 1 else kept
    if kept.ndim == 2 and np.linalg.eigvalsh(state)[0] < -1e-15:
        # An eigenvalue that rounding has left negative would make the marginal negative at a zero.
        values, vectors = np.linalg.eigh(state)
        state = (vectors * values.clip(0)) @ vectors.conj().T
    return state / state.trace().real


def _positive(matrix: np.ndarray) -> np.ndarray:
    """The Hermitian part of a matrix that is a state, up to its trace and to rounding."""
    gap = np.abs(matrix - matrix.conj().T)
    if gap.max() > _ROUNDING:
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"is not Hermitian: entry [{i}][{j}] must be the complex conjugate of [{j}][{i}]"
        )
    matrix = (matrix + matrix.conj().T) / 2
    values = np.linalg.eigvalsh(matrix)
    if values[0] < -_ROUNDING * values[-1]:
        raise InputError(
            f"is not positive: its least eigenvalue is {values[0] / np.abs(values).sum():.2g} of "
            "their total size, and a density matrix has none below 0; if it was rounded, give "
            "more digits"
        )
    return matrix


def section_coefficients(state: np.ndarray, order: int) -> np.ndarray:
    """The sections m₀..m_order, as (order + 1, 2N + 1). mₙ(x) = ∫ pⁿ W dp / (vacuum's marginal).

    Entry [n, r] multiplies xʳ, and p is the momentum conjugate to x. Leading axes are kept.
    """
    if state.ndim > 2:
        return np.array([section_coefficients(each, order) for each in state])
    return np.array(
        [
            ((state * (-0.25j) ** n).real[..., None] * _pair_sections(len(state), n)).sum((0, 1))
            for n in range(order + 1)
        ]
    )


@lru_cache(maxsize=256)
def _pair_sections(size: int, n: int) -> np.ndarray:
    """The section mₙ of each |a⟩⟨b|, up to the factor (−i/4)ⁿ, as (a, b, power of x).

    It is Σₖ binomial(n, k) (−1)ᵏ (Dⁿ⁻ᵏhₐ)(Dᵏh_b). Here hₐ = Heₐ/√a! is the wavefunction of |a⟩
    divided by the vacuum's, and D = 2∂ − x does to hₐ what 2∂ does to the wavefunction. The powers
    above 2N cancel, and the sums are taken in whole numbers so that they cancel exactly.
    """

    def stepped(h: np.ndarray, slope: int, sign: int) -> np.ndarray:
        """slope · h′ + sign · x h"""
        result = np.concatenate([[0], sign * h])
        result[:-2] += slope * h[1:] * np.arange(1, len(h), dtype=object)
        return result

    derivatives, hermite = [], np.ones(1, dtype=object)
    for _ in range(size):
        derivatives.append([hermite])
        for _ in range(n):
            derivatives[-1].append(stepped(derivatives[-1][-1], 2, -1))
        hermite = stepped(hermite, -1, 1)
    table = np.zeros((size, size, 2 * size - 1))
    for a, b in np.ndindex(size, size):
        total = sum(
            (-1) ** k * comb(n, k) * np.convolve(derivatives[a][n - k], derivatives[b][k])
            for k in range(n + 1)
        )
        table[a, b, : a + b + 1] = np.asarray(total)[: a + b + 1] / sqrt(
            factorial(a) * factorial(b)
        )
    return table


def cancellation(state: np.ndarray) -> Real:
    """The summed size of the terms in ∫m₀ρ = 1. Rounding errors grow by about this factor."""
    even = section_coefficients(state, 0)[..., 0, ::2]
    moments = np.cumprod(np.arange(-1.0, 2 * even.shape[-1] - 1, 2).clip(1))
    return (np.abs(even) * moments).sum(axis=-1)


class PositionSampler:
    """Draws x from a state's marginal exactly, by rejection from a wider normal."""

    def __init__(self, state: np.ndarray) -> None:
        self._density = section_coefficients(state, 0)[0]
        self._width = sqrt(2 * len(state) - 1)
        # The largest ratio of the two densities is found on a grid. That has over a hundred points
        # on each fringe, and outside it the ratio only falls.
        self._ceiling = 1.01 * self._ratio(self._width * np.linspace(-4, 4, 1 << 13)).max()

    def _ratio(self, x: np.ndarray) -> np.ndarray:
        return polyval(x, self._density) * np.exp(x * x * (0.5 / self._width**2 - 0.5))

    def __call__(self, generator: np.random.Generator, count: int) -> np.ndarray:
        x, missing = np.empty(count), np.arange(count)
        while len(missing):
            x[missing] = tried = self._width * generator.standard_normal(len(missing))
            missing = missing[self._ceiling * generator.random(len(missing)) >= self._ratio(tried)]
        return x
