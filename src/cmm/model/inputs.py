"""The state at t = 0, before the gate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from cmm.checks import PlacedError, at
from cmm.errors import InputError
from cmm.model import fock
from cmm.model.expression import Parameters, parse, spelled
from cmm.model.polynomial import Monomial, Polynomial, gaussian_moments, monomials

ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class InputState:
    """Mean (2M,) and covariance (2M, 2M) of (Q, P).

    With `sections`, only their Q parts count, and sections[n] is mₙ(q, 0).

    `photons` holds, by mode, a density matrix in the number basis. That mode's mean and covariance
    are those of the reference: the vacuum, squeezed and displaced as the state is.
    """

    mean: np.ndarray
    covariance: np.ndarray
    sections: dict[Monomial, Polynomial] | None = None
    photons: dict[int, np.ndarray] = field(default_factory=dict)

    def photon_sections(self, order: int) -> np.ndarray:
        """Row n holds the coefficients of mₙ(q, 0) for one mode with photons after another."""
        parts = [np.empty((order + 1, 0))]
        for j, state in self.photons.items():
            coefficients = fock.section_coefficients(state, order)
            powers = np.indices(coefficients.shape).sum(axis=0)
            parts.append(coefficients * self.covariance[j, j] ** (-powers / 2))
        return np.hstack(parts)

    @property
    def cancellation(self) -> float:
        """The factor by which photons magnify rounding errors."""
        return prod(map(fock.cancellation, self.photons.values()))

    def positions(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Draws (count, mode with photons) of q, the distance of Q from the reference's mean."""
        draws = np.empty((count, len(self.photons)))
        for column, (j, sample) in enumerate(self._samplers.items()):
            draws[:, column] = np.sqrt(self.covariance[j, j]) * sample(generator, count)
        return draws

    @cached_property
    def _samplers(self) -> dict[int, fock.Sampler]:
        return {j: fock.Sampler(state) for j, state in self.photons.items()}

    def require_order(self, order: int) -> None:
        """Refuse sections that stop short of this order of momenta."""
        modes = len(self.mean) // 2
        for n in monomials(range(modes), order) if self.sections is not None else ():
            if n and n not in (self.sections or {}):
                name = spelled(tuple(modes + j for j in n), modes)
                raise InputError(f"has no {name}; give every section through order {order}")


def product_input(squeezing_db: np.ndarray, n_input: np.ndarray, alpha: np.ndarray) -> InputState:
    """Independent thermal states, squeezed and then displaced."""
    stretch = 10 ** (squeezing_db / 10)
    variances = np.concatenate([(n_input + 0.5) * stretch, (n_input + 0.5) / stretch])
    return InputState(np.sqrt(2) * np.concatenate([alpha.real, alpha.imag]), np.diag(variances))


def with_photons(
    reference: InputState, modes: Sequence[Mapping[str, Any]], parameters: Parameters
) -> InputState:
    """A product input, with the `fock` of each mode that has one in place of its vacuum."""
    photons = {}
    for j, mode in enumerate(modes):
        if "fock" not in mode:
            continue
        with at("modes", j, "fock"):
            if "n_input" in mode:
                raise InputError(
                    "cannot be combined with `n_input`; keep one, and write a mixed state as a "
                    "density matrix"
                )
            state = fock.density_matrix(mode["fock"], parameters)
        if len(state) > 1 or fock.names_in(mode["fock"]) & parameters.keys():
            photons[j] = state
    result = replace(reference, photons=photons)
    if len(photons) > 1 and result.cancellation > fock.MAX_CANCELLATION:
        raise PlacedError(
            ("modes",),
            "together they have too many photons, and rounding would take the digits; the limit "
            f"is about {fock.MAX_PHOTONS + 4} in all",
        )
    return result


def joint_input(keys: Mapping[str, Any], parameters: Parameters, modes: int) -> InputState:
    """The state that a model's `input` describes."""
    size = modes if "sections" in keys else 2 * modes
    order = "Q1..QM, as sections are given" if "sections" in keys else "Q1..QM, P1..PM"

    def numbers(entries: list[Any], *place: str | int) -> list[float]:
        with at(*place):
            if len(entries) != size:
                raise InputError(f"has {len(entries)} entries and needs {size}, for {order}")
            return [parse(entry, parameters)[()] for entry in entries]

    if len(keys["covariance"]) != size:
        raise PlacedError(("covariance",), f"needs {size} rows, for {order}")
    mean, covariance = np.zeros(2 * modes), np.zeros((2 * modes, 2 * modes))
    mean[:size] = numbers(keys.get("mean", [0.0] * size), "mean")
    given = np.array([numbers(row, "covariance", i) for i, row in enumerate(keys["covariance"])])
    with at("covariance"):
        if not np.allclose(given, given.T, rtol=ROUNDING, atol=ROUNDING):
            raise InputError("must be symmetric; check it against its transpose")
        covariance[:size, :size] = given / 2 + given.T / 2
        if "sections" not in keys:
            _check_uncertainty(covariance)
        if np.linalg.eigvalsh(covariance[:modes, :modes])[0] <= 0:
            raise InputError("must be positive definite in Q, by the uncertainty relation")
    if "sections" not in keys:
        return InputState(mean, covariance)
    with at("sections"), np.errstate(all="ignore"):  # an overflow fails the relation
        state = InputState(mean, covariance, _sections(keys["sections"], parameters, modes))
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
    """Hold the covariance that the sections imply, where they reach order 2, to the relation."""
    sections = state.sections or {}
    if not all(n in sections for n in monomials(range(modes), 2) if n):
        return
    moment = gaussian_moments([0.0] * modes, state.covariance)
    centred = {n: section.shifted(list(state.mean)) for n, section in sections.items()}
    covariance = state.covariance.copy()
    for j, k in np.ndindex(modes, modes):
        mixed = (Polynomial.variable(j) * centred[k,]).average(moment)
        covariance[j, modes + k] = covariance[modes + k, j] = mixed
        means = centred[j,].average(moment) * centred[k,].average(moment)
        covariance[modes + j, modes + k] = centred[min(j, k), max(j, k)].average(moment) - means
    _check_uncertainty(covariance)


def _check_uncertainty(covariance: np.ndarray) -> None:
    symplectic = np.kron([[0, 1], [-1, 0]], np.eye(len(covariance) // 2))
    bounded = covariance + 0.5j * symplectic
    with np.errstate(all="ignore"):
        # Scaled to a unit diagonal, it shows a gross breach in a variance below ROUNDING.
        scaled = bounded / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    if (
        not np.isfinite(scaled).all()
        or np.linalg.eigvalsh(bounded)[0] < -ROUNDING
        or np.linalg.eigvalsh(scaled)[0] < -np.sqrt(ROUNDING)
    ):
        raise InputError(
            "breaks the uncertainty relation V + iΩ/2 ≥ 0; here [Q, P] = i, "
            "so the vacuum's variances are 1/2, and the order is Q1..QM, P1..PM"
        )
