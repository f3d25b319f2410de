"""The state at t = 0, before the gate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cmm.checks import PlacedError, at
from cmm.errors import InputError
from cmm.model import fock
from cmm.model.expression import Parameters, everywhere, names_in, parse, spelled
from cmm.model.keys import Input, Mode, named
from cmm.model.polynomial import Monomial, Polynomial, gaussian_moments, monomials
from cmm.model.signal import Real, restriction, stacked

ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class InputState:
    """The `mean` (2M,) and the `covariance` (2M, 2M) of (Q, P).

    If `sections` are given, only the parts for Q count, and sections[n] is mₙ(q, 0).

    `photons` holds, by mode, a density matrix in the number basis. That mode's mean and covariance
    are those of its reference: the vacuum, squeezed and displaced as the state is.

    In a batch, the mean and the covariance have a first axis for the points. A density matrix has
    one only if it differs between them.
    """

    mean: np.ndarray
    covariance: np.ndarray
    sections: dict[Monomial, Polynomial] | None = None
    photons: dict[int, np.ndarray] = field(default_factory=dict)

    def take(self, points: np.ndarray) -> InputState:
        """The inputs of some of a batch's points."""
        own = restriction(points)
        photons = {j: own(state) if state.ndim > 2 else state for j, state in self.photons.items()}
        return InputState(own(self.mean), own(self.covariance), own(self.sections), photons)

    def photon_sections(self, order: int) -> np.ndarray:
        """Row n holds the coefficients of mₙ(q, 0), for one mode with photons after another."""
        parts = [np.empty((*self.mean.shape[:-1], order + 1, 0))]
        for j, state in self.photons.items():
            coefficients = fock.section_coefficients(state, order)
            powers = np.indices(coefficients.shape[-2:]).sum(axis=0)
            parts.append(coefficients * self.covariance[..., j, j, None, None] ** (-powers / 2))
        return np.concatenate(parts, axis=-1)

    @property
    def cancellation(self) -> Real:
        """The factor by which photons magnify rounding errors."""
        return prod(map(fock.cancellation, self.photons.values()))

    def positions(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Random positions (count, mode with photons), measured from the reference's mean."""
        draws = np.empty((count, len(self.photons)))
        for column, (j, sample) in enumerate(self._samplers.items()):
            draws[:, column] = np.sqrt(self.covariance[j, j]) * sample(generator, count)
        return draws

    @cached_property
    def _samplers(self) -> dict[int, fock.PositionSampler]:
        return {j: fock.PositionSampler(state) for j, state in self.photons.items()}

    def require_order(self, order: int) -> None:
        """Refuse sections that stop short of this order of momenta."""
        modes = self.mean.shape[-1] // 2
        for n in monomials(range(modes), order) if self.sections is not None else ():
            if n and n not in (self.sections or {}):
                name = spelled(tuple(modes + j for j in n), modes)
                raise InputError(f"has no {name}; give every section through order {order}")


def product_input(squeezing_db: np.ndarray, n_input: np.ndarray, alpha: np.ndarray) -> InputState:
    """Independent thermal states, squeezed and then displaced. Each argument is (..., mode)."""
    everywhere(alpha.real.any(axis=-1))  # a displaced model has more terms in its equations
    stretch = 10 ** (squeezing_db / 10)
    variances = np.concatenate([(n_input + 0.5) * stretch, (n_input + 0.5) / stretch], axis=-1)
    mean = np.sqrt(2) * np.concatenate([alpha.real, alpha.imag], axis=-1)
    return InputState(mean, variances[..., None] * np.eye(variances.shape[-1]))


def with_photons(
    reference: InputState, modes: Sequence[Mode], parameters: Parameters
) -> InputState:
    """A product input, with the `fock` of each mode that has one in place of its vacuum."""
    photons = {}
    for j, mode in enumerate(modes):
        if mode.fock is None:
            continue
        # The state is built once for each combination of the parameters that it names.
        names = sorted(names_in(mode.fock) & parameters.keys())
        values = stacked((parameters[name] for name in names), reference.mean.shape[:-1] or (1,))
        distinct, own = np.unique(values, axis=0, return_inverse=True)
        with at("modes", j, "fock"):
            if "n_input" in named(mode):
                raise InputError(
                    "cannot be combined with `n_input`; keep one, and write a mixed state as a "
                    "density matrix"
                )
            points = (dict(zip(names, row, strict=True)) for row in distinct.tolist())
            states = [fock.density_matrix(mode.fock, {**parameters, **point}) for point in points]  # type: ignore[arg-type]
        everywhere(np.array([len(state) == len(states[0]) for state in states])[own])
        if len(states[0]) > 1 or names:
            photons[j] = np.array(states)[own] if len(states) > 1 else states[0]
    result = replace(reference, photons=photons)
    if len(photons) > 1 and everywhere(result.cancellation > fock.MAX_CANCELLATION):
        raise PlacedError(
            ("modes",),
            "together they have too many photons, and rounding would take the digits; the limit "
            f"is about {fock.MAX_PHOTONS + 4} in all",
        )
    return result


def joint_input(
    keys: Input, parameters: Parameters, modes: int, shape: tuple[int, ...]
) -> InputState:
    """The state that a model's `input` describes, for a batch of this shape."""
    size = 2 * modes if keys.sections is None else modes
    order = "Q1..QM, P1..PM" if keys.sections is None else "Q1..QM, as sections are given"

    def numbers(entries: Sequence[Any], *place: str | int) -> np.ndarray:
        with at(*place):
            if len(entries) != size:
                raise InputError(f"has {len(entries)} entries and needs {size}, for {order}")
            return stacked((parse(entry, parameters)[()] for entry in entries), shape)

    if len(keys.covariance) != size:
        raise PlacedError(("covariance",), f"needs {size} rows, for {order}")
    mean, covariance = np.zeros((*shape, 2 * modes)), np.zeros((*shape, 2 * modes, 2 * modes))
    mean[..., :size] = numbers([0.0] * size if keys.mean is None else keys.mean, "mean")
    given = np.stack([numbers(row, "covariance", i) for i, row in enumerate(keys.covariance)], -2)
    with at("covariance"):
        if not np.allclose(given, given.mT, rtol=ROUNDING, atol=ROUNDING):
            raise InputError("must be symmetric; check it against its transpose")
        covariance[..., :size, :size] = given / 2 + given.mT / 2
        if keys.sections is None:
            _check_uncertainty(covariance)
        if np.linalg.eigvalsh(covariance[..., :modes, :modes]).min() <= 0:
            raise InputError("must be positive definite in Q, by the uncertainty relation")
    if keys.sections is None:
        return InputState(mean, covariance)
    with at("sections"), np.errstate(all="ignore"):  # an overflow is refused by the check
        state = InputState(mean, covariance, _sections(keys.sections, parameters, modes))
        _check_sections(state, modes)
    return state


def _sections(
    keys: Mapping[str, Any], parameters: Parameters, modes: int
) -> dict[Monomial, Polynomial]:
    sections = {}
    for key, source in keys.items():
        with at(key):
            terms = list(parse(key, {}, modes))
            if len(terms) != 1 or terms[0][1] != 1 or min(terms[0][0], default=0) < modes:
                raise InputError("the key must be a product of momenta, such as P^2 or P1*P2")
            n = tuple(v - modes for v in terms[0][0])
            if n in sections:
                raise InputError("names a section that is given already; keep one of the two")
            sections[n] = parse(source, parameters, modes)
            if any(v >= modes for monomial, _ in sections[n] for v in monomial):
                raise InputError("a section is a polynomial in Q alone")
    return sections


def _check_sections(state: InputState, modes: int) -> None:
    """If the sections reach order 2, hold the covariance they imply to the uncertainty relation."""
    sections = state.sections or {}
    if not all(n in sections for n in monomials(range(modes), 2) if n):
        return
    covariance = state.covariance.T.copy()  # with the points of a batch on the last axis
    moment = gaussian_moments([0.0] * modes, covariance)
    centred = {n: section.shifted(state.mean.T) for n, section in sections.items()}
    for j, k in np.ndindex(modes, modes):
        mixed = (Polynomial.variable(j) * centred[k,]).average(moment)
        covariance[j, modes + k] = covariance[modes + k, j] = mixed
        means = centred[j,].average(moment) * centred[k,].average(moment)
        covariance[modes + j, modes + k] = centred[min(j, k), max(j, k)].average(moment) - means
    _check_uncertainty(covariance.T)


def _check_uncertainty(covariance: np.ndarray) -> None:
    symplectic = np.kron([[0, 1], [-1, 0]], np.eye(covariance.shape[-1] // 2))
    bounded = covariance + 0.5j * symplectic
    with np.errstate(all="ignore"):
        # A variance below ROUNDING could hide a gross breach, so the matrix is also tested when
        # scaled to a unit diagonal.
        variances = np.linalg.diagonal(covariance)
        scaled = bounded / np.sqrt(variances[..., None] * variances[..., None, :])
    if (
        not np.isfinite(scaled).all()
        or np.linalg.eigvalsh(bounded).min() < -ROUNDING
        or np.linalg.eigvalsh(scaled).min() < -np.sqrt(ROUNDING)
    ):
        raise InputError(
            "breaks the uncertainty relation V + iΩ/2 ≥ 0; here [Q, P] = i, "
            "so the vacuum's variances are 1/2, and the order is Q1..QM, P1..PM"
        )
