"""What the lab does and the filter does not know."""

from collections.abc import Callable, Sequence
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, PlainValidator

from cmm.checks import NOT_NEGATIVE, at, check_parameter, number
from cmm.errors import InputError
from cmm.model.expression import Parameters, evaluate, expression
from cmm.model.keys import Keys
from cmm.model.signal import Real

# Those that each mode has for itself, with the values that each may take.
PER_MODE: dict[str, Callable[[object], float]] = {
    "detuning": number,
    "detuning_spread": NOT_NEGATIVE,
    "dephasing": NOT_NEGATIVE,
    "kerr": number,
    "phase": number,
}
SIZES = (*PER_MODE, "delay")


def _per_mode(name: str) -> PlainValidator:
    check = expression(PER_MODE[name])

    def validate(value: object) -> float | str | tuple[float | str, ...]:
        if not isinstance(value, list | tuple | np.ndarray) or np.ndim(value) == 0:
            return check(value)
        entries = []
        for j, entry in enumerate(value):
            with at(j):
                entries.append(check(entry))
        return tuple(entries)

    return PlainValidator(validate, json_schema_input_type=float | str | list[float | str])


_Each = float | str | Sequence[float | str]


class Imperfections(Keys):
    """How the lab departs from what the filter knows.

    Each is a number or an expression in the parameters. The first five may be lists, with one
    entry for each mode. Rates are angular and in the unit of kappa, so 1 kHz is 2π/1000 per µs.
    The delay is in the model's unit of time.
    """

    detuning: Annotated[_Each, _per_mode("detuning")] = 0.0
    """δ, which adds δ a†a to the Hamiltonian."""
    detuning_spread: Annotated[_Each, _per_mode("detuning_spread")] = 0.0
    """The standard deviation of a detuning that is constant within a shot."""
    dephasing: Annotated[_Each, _per_mode("dephasing")] = 0.0
    """γ, for the Lindblad operator √(2γ) a†a."""
    kerr: Annotated[_Each, _per_mode("kerr")] = 0.0
    """K, which adds K a†²a²/2 to the Hamiltonian."""
    phase: Annotated[_Each, _per_mode("phase")] = 0.0
    """θ in radians: the detector measures Q cos θ + P sin θ."""
    delay: Annotated[float | str, BeforeValidator(expression(NOT_NEGATIVE))] = 0.0
    """The correction at t has the record up to t − delay, and predicts the rest."""
    assumed: dict[str, Annotated[float | str, BeforeValidator(expression(number))]] = {}
    """Parameters as the filter and the nullifiers take them."""


def sizes_of(lab: Imperfections, parameters: Parameters, modes: int) -> dict[str, list[Real]]:
    """Each imperfection's size for each mode, from a model's `imperfections`."""
    sizes = {}
    for name, check in (PER_MODE | {"delay": NOT_NEGATIVE}).items():
        given = getattr(lab, name)
        with at(name):
            if isinstance(given, list | tuple) and len(given) != modes:
                raise InputError(
                    f"lists {len(given)} values, and the model has {modes} mode(s); "
                    "give one for each mode, or one for all"
                )
            entries = given if isinstance(given, list | tuple) else [given] * modes
            sizes[name] = [evaluate(entry, parameters, check) for entry in entries]
    return sizes


def assumed_parameters(lab: Imperfections, parameters: Parameters) -> Parameters:
    """The parameters as the filter takes them. Their expressions see the true values."""
    assumed = dict(parameters)
    for name, source in lab.assumed.items():
        with at("assumed", name):
            check_parameter(name, parameters)
            assumed[name] = evaluate(source, parameters)
    return assumed
