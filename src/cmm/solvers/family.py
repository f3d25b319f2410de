"""One model at many values of its parameters, parsed once into arrays."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.symbols import Numbers
from cmm.model.expression import Parameters, Uneven, everywhere
from cmm.model.imperfections import assumed_parameters, sizes_of
from cmm.model.model import Model, model_text
from cmm.model.signal import Real, Signals
from cmm.model.structure import Structure
from cmm.model.system import Expressions, Keys, System, system_at

_NUMBERS = 1 << 22  # in the inputs' covariance matrices of one family


@dataclass(frozen=True)
class Systems:
    """Systems of one structure: the values for `Symbols`' inputs, with a leading axis for them."""

    structure: Structure
    constants: Mapping[str, np.ndarray]
    hamiltonian: Signals
    operators: Signals

    @classmethod
    def of(cls, system: System) -> Systems:
        numbers = Numbers(system)
        return cls(system.structure, numbers.constants, numbers.hamiltonian, numbers.operators)

    def __len__(self) -> int:
        return len(self.constants["rates"])

    def take(self, points: np.ndarray) -> Systems:
        constants = {name: values[points] for name, values in self.constants.items()}
        signals = self.hamiltonian.of(points), self.operators.of(points)
        return Systems(self.structure, constants, *signals)


@dataclass(frozen=True)
class Family:
    """Points whose models have the same terms, so that they share their equations."""

    ideal: Systems  # as the filter takes them
    truth: Systems | None = None  # in the lab, if the filter assumes other parameters
    sizes: Mapping[str, np.ndarray] = field(default_factory=dict)  # (point, mode), unless all 0
    named: frozenset[str] = frozenset()  # the imperfections that the model names, at any size

    @property
    def imperfect(self) -> bool:
        return bool(self.sizes) or self.truth is not None

    def take(self, points: np.ndarray) -> Family:
        return replace(
            self,
            ideal=self.ideal.take(points),
            truth=self.truth and self.truth.take(points),
            sizes={name: values[points] for name, values in self.sizes.items()},
        )


Members = tuple[np.ndarray, Family]  # with its points' numbers, which increase


def families(
    model: Model, parameters: Mapping[str, np.ndarray], count: int, strict: bool = True
) -> Iterator[Members]:
    """The points, by their numbers, in families. Unless `strict`, invalid ones are left out.

    Every parameter becomes an array, so that a point's bits do not depend on which are swept.
    """
    keys = json.loads(model_text(model))
    columns = {
        name: np.broadcast_to(np.asarray(values, float), count)
        for name, values in (keys.get("parameters", {}) | dict(parameters)).items()
    }
    size = max(1, _NUMBERS // (2 * len(model.modes)) ** 2)
    waiting = np.split(np.arange(count), range(size, count, size)) if count else []
    while waiting:
        points = waiting.pop()
        try:
            family = _family(keys, {name: x[points] for name, x in columns.items()}, len(points))
        except Uneven as uneven:
            waiting += [points[uneven.marked], points[~uneven.marked]]
        except InputError:
            if strict:
                raise
            waiting += np.array_split(points, 2) if len(points) > 1 else []
        else:
            yield points, family


def among(parsed: Iterable[Members], rows: np.ndarray) -> Iterator[Members]:
    """The families of these points alone, numbered by their place in `rows`. They may repeat."""
    for points, family in parsed:
        if (own := np.flatnonzero(np.isin(rows, points))).size:
            yield own, family.take(np.searchsorted(points, rows[own]))


def _family(keys: Keys, parameters: Mapping[str, np.ndarray], count: int) -> Family:
    truth, imperfections = _systems(keys, parameters, count), keys.get("imperfections", {})
    if not imperfections:
        return Family(truth)
    sizes = sizes_of(imperfections, parameters, truth.structure.modes)
    present = {name: _stacked(x, count) for name, x in sizes.items() if np.any(_stacked(x, count))}
    assumed = {
        name: np.broadcast_to(value, count).copy()
        for name, value in assumed_parameters(imperfections, parameters).items()
    }
    if all(everywhere(assumed[name] == parameters[name]) for name in parameters):
        return Family(truth, None, present, frozenset(imperfections))
    return Family(_systems(keys, assumed, count), truth, present, frozenset(imperfections))


def _stacked(values: list[Real], count: int) -> np.ndarray:
    """Numbers and arrays over the points, as (point, value)."""
    columns = [np.broadcast_to(value, count) for value in values]
    return np.stack(columns, axis=1) if columns else np.zeros((count, 0))


def _systems(keys: Keys, parameters: Mapping[str, np.ndarray], count: int) -> Systems:
    expressions = Expressions(keys, parameters)
    kappa, eta, n_th = (_stacked(expressions.per_mode(x), count) for x in ("kappa", "eta", "n_th"))
    gate, hamiltonian = map(expressions.polynomial, ("gate", "hamiltonian"))
    operators = [
        p for kind in ("observables", "nullifiers") for p in expressions.named(kind).values()
    ]
    if any("input" in part or "fock" in part for part in (keys, *keys["modes"])):
        structure, constants = _inputs_one_by_one(keys, parameters, count)
    else:
        constants = _product_inputs(expressions, count)
        structure = system_at(keys, _at(parameters, 0)).structure
    supports = structure.observables + structure.nullifiers
    coefficients = [p[m] for p, terms in zip(operators, supports, strict=True) for m in terms]
    rates = np.stack([kappa, np.sqrt(2 * eta * kappa), kappa * (n_th + 0.5)], axis=1)
    return Systems(
        structure,
        constants | {"rates": rates, "gate": _stacked([gate[m] for m in structure.gate], count)},
        Signals("hamiltonian", [hamiltonian[m] for m in structure.hamiltonian]),
        Signals("observables or nullifiers", coefficients),
    )


def _at(parameters: Mapping[str, np.ndarray], point: int) -> Parameters:
    return {name: values[point].item() for name, values in parameters.items()}


def _product_inputs(expressions: Expressions, count: int) -> dict[str, np.ndarray]:
    """Squeezed and displaced thermal states."""
    decibels, n_input, alpha = (
        _stacked(expressions.per_mode(key), count) for key in ("squeezing_db", "n_input", "alpha")
    )
    everywhere(alpha.real.any(axis=1))  # a displaced model has more terms
    ratio, diagonal = 10 ** (decibels / 10), np.arange(2 * alpha.shape[1])
    covariance = np.zeros((count, len(diagonal), len(diagonal)))
    covariance[:, diagonal, diagonal] = np.hstack(
        [(n_input + 0.5) * ratio, (n_input + 0.5) / ratio]
    )
    return {"mean": np.sqrt(2) * np.hstack([alpha.real, alpha.imag]), "covariance": covariance}


def _inputs_one_by_one(
    keys: Keys, parameters: Mapping[str, np.ndarray], count: int
) -> tuple[Structure, dict[str, np.ndarray]]:
    """Any other input, built once for each value of the parameters that it names."""
    own = [
        {k: x for k, x in mode.items() if k not in ("kappa", "eta", "n_th")}
        for mode in keys["modes"]
    ]
    text = json.dumps([keys.get("input"), own], ensure_ascii=False)
    named = _stacked([values for name, values in parameters.items() if name in text], count)
    _, firsts, inverse = np.unique(named, axis=0, return_index=True, return_inverse=True)
    systems = [Systems.of(system_at(keys, _at(parameters, point))) for point in firsts]
    everywhere(np.array([each.structure == systems[0].structure for each in systems])[inverse])
    return systems[0].structure, {
        name: np.concatenate([each.constants[name] for each in systems])[inverse]
        for name in systems[0].constants
    }
