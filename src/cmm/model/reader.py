"""Turn a model's expressions into numbers, and hold them to the solvable class."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from cmm.checks import DECIBELS, EFFICIENCY, NOT_NEGATIVE, PlacedError, at
from cmm.errors import InputError
from cmm.model.channels import loss, thermal_noise
from cmm.model.expression import Parameters, Uneven, evaluate, everywhere, parse, spelled
from cmm.model.imperfections import Imperfections, assumed_parameters, sizes_of
from cmm.model.inputs import InputState, joint_input, product_input, with_photons
from cmm.model.keys import named
from cmm.model.polynomial import Polynomial
from cmm.model.signal import Real, stacked
from cmm.model.structure import q_and_p
from cmm.model.system import System, momentum_order

if TYPE_CHECKING:
    from cmm.model.model import Model

MAX_SHIFTED_TERMS = 200_000
_NUMBERS = 1 << 22  # in the covariance matrices of one batch's inputs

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
        "a Hamiltonian is a polynomial in Q, plus terms in P and in Q*P; "
        "give a detuning or a Kerr term under `imperfections`",
    ),
    "observables": (lambda q, p: True, ""),
    "nullifiers": (
        lambda q, p: p == 0 or (p == 1 and q == 0),
        "a nullifier is linear in the momenta, plus a polynomial in Q",
    ),
}

NumberedBatch = tuple[np.ndarray, System]
"""The numbers of some points, in increasing order, with their system."""


def batches(
    model: Model, parameters: Mapping[str, np.ndarray], count: int, strict: bool = True
) -> Iterator[NumberedBatch]:
    """A model at `count` points, with `parameters` (point,), in batches of one structure each.

    A point at which the model is invalid is refused, or left out if `strict` is off. Every
    parameter becomes an array, so that a point's digits do not depend on which ones are swept.
    """
    columns = {
        name: np.broadcast_to(np.asarray(values, float), count)
        for name, values in (model.parameters | dict(parameters)).items()
    }
    size = max(1, _NUMBERS // (2 * len(model.modes)) ** 2)
    waiting = np.split(np.arange(count), range(size, count, size)) if count else []
    while waiting:
        points = waiting.pop()
        try:
            system = read(model, {name: x[points] for name, x in columns.items()}, points.shape)
        except Uneven as uneven:
            waiting += [points[uneven.marked], points[~uneven.marked]]
        except InputError:
            if strict:
                raise
            waiting += np.array_split(points, 2) if len(points) > 1 else []
        else:
            yield points, system


def among(parsed: Iterable[NumberedBatch], rows: np.ndarray) -> Iterator[NumberedBatch]:
    """The batches of the points `rows` alone, which may repeat, numbered by their place there."""
    for points, system in parsed:
        if (own := np.flatnonzero(np.isin(rows, points))).size:
            yield own, system.take(np.searchsorted(points, rows[own]))


def read(model: Model, parameters: Parameters, shape: tuple[int, ...] = ()) -> System:
    """A model at these parameters: numbers, or for a batch, arrays of the given `shape`.

    Raises `Uneven` if the points of a batch do not share one structure.
    """
    truth, lab = _without_imperfections(model, parameters, shape), model.imperfections
    if not (isinstance(lab, Imperfections) and named(lab)):
        return truth
    with at("imperfections"):
        if truth.input.photons:
            raise InputError(
                "cannot be combined with a mode's `fock`: with photons the filter's mean is a "
                "ratio of polynomials, whose averages in an imperfect lab obey no closed "
                "equations; use a Gaussian input, or leave them out"
            )
        sizes = {
            name: stacked(values, (len(truth),))
            for name, values in sizes_of(lab, parameters, truth.modes).items()
        }
        system = truth
        assumed = assumed_parameters(lab, parameters)
        if not all(everywhere(assumed[name] == parameters[name]) for name in parameters):
            assumed = {name: np.full(shape, x) if shape else x for name, x in assumed.items()}
            with at("assumed"):
                system = replace(_without_imperfections(model, assumed, shape), truth=truth)
    return replace(system, named=named(lab), sizes={k: x for k, x in sizes.items() if x.any()})


def _without_imperfections(model: Model, parameters: Parameters, shape: tuple[int, ...]) -> System:
    modes = len(model.modes)

    def polynomial(source: str | float, kind: str, *name: str) -> Polynomial:
        with at(kind, *name):
            return _in_class(parse(source, parameters, modes, timed=kind != "gate"), kind, modes)

    state = _input(model, parameters, shape)
    kappa, eta, n_th = (_per_mode(model, key, parameters) for key in ("kappa", "eta", "n_th"))
    channels = [loss(j, kappa[j], eta[j]) for j in range(modes)]
    channels += [noise for j in range(modes) for noise in thermal_noise(j, kappa[j], n_th[j])]
    system = System(
        shape=shape,
        input=state,
        channels=tuple(channels),
        gate=polynomial(model.gate, "gate"),
        hamiltonian=polynomial(model.hamiltonian, "hamiltonian"),
        observables={k: polynomial(x, "observables", k) for k, x in model.observables.items()},
        nullifiers={k: polynomial(x, "nullifiers", k) for k, x in model.nullifiers.items()},
    )
    with at("input", "sections"):
        state.require_order(momentum_order(system))
    return system


def _per_mode(model: Model, key: str, parameters: Parameters) -> list[Real]:
    values = []
    for j, mode in enumerate(model.modes):
        with at("modes", j, key):
            if key == "alpha":
                values.append(parse(mode.alpha, parameters, real=False)[()] + 0j)  # type: ignore[arg-type]
            else:
                values.append(evaluate(getattr(mode, key), parameters, MODE_CHECKS[key]))
    return values


def _input(model: Model, parameters: Parameters, shape: tuple[int, ...]) -> InputState:
    if model.input is None:
        own = (stacked(_per_mode(model, key, parameters), shape) for key in _INPUT_KEYS)
        return with_photons(product_input(*own), model.modes, parameters)
    for j, mode in enumerate(model.modes):
        for key in named(mode) & {*_INPUT_KEYS, "fock"}:
            raise PlacedError(("modes", j, key), "cannot be combined with `input`; keep one")
    with at("input"):
        return joint_input(model.input, parameters, len(model.modes), shape)  # type: ignore[arg-type]


def _in_class(polynomial: Polynomial, kind: str, modes: int) -> Polynomial:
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
    return polynomial
