"""The keys of a model, each checked by itself. Their expressions are still text."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator, model_validator

from cmm.checks import (
    DECIBELS,
    EFFICIENCY,
    NOT_NEGATIVE,
    Number,
    PlacedError,
    Schema,
    checked,
    number,
    quoted,
)
from cmm.errors import InputError
from cmm.model.expression import NAME, expression, is_reserved
from cmm.model.fock import Fock, written_amplitude, written_state

MAX_CORNERS = 100_000

MODE_CHECKS = {
    "kappa": NOT_NEGATIVE,
    "eta": EFFICIENCY,
    "n_th": NOT_NEGATIVE,
    "squeezing_db": DECIBELS,
    "n_input": NOT_NEGATIVE,
    "readout_eta": EFFICIENCY,
}


# The imperfections that each mode has for itself, with the values that each may take.
PER_MODE: dict[str, Callable[[object], float]] = {
    "detuning": number,
    "detuning_spread": NOT_NEGATIVE,
    "dephasing": NOT_NEGATIVE,
    "kerr": number,
    "phase": number,
}


def _expression(check: Callable[[object], float]) -> BeforeValidator:
    return BeforeValidator(expression(check))


def _constant(value: object) -> float:
    """A number, for a key that usually holds an expression. A refusal therefore mentions both."""
    if value is None or isinstance(value, bool | list | tuple | Mapping):
        raise InputError(f"must be an expression or a number, not {quoted(value)}")
    return number(value)


def _word(kind: str) -> AfterValidator:
    """The check of a name that expressions are to use."""

    def check(name: str) -> str:
        if not re.fullmatch(NAME, name) or is_reserved(name):
            raise InputError(
                f"cannot name a {kind}; use a word that is not t, pi, Q, P or a function"
            )
        return name

    return AfterValidator(check)


def _channel_name(name: str) -> str:
    if re.fullmatch(r"mode \d+", name):
        raise InputError("is the name of a mode's own detector; choose another")
    return _label(name)


def _listed(value: object) -> object:
    """A list of corners, which may come as an array."""
    if hasattr(value, "__array__"):
        # A masked entry becomes None, and a timedelta stays one, so that both are refused.
        array = np.asanyarray(value)
        value = list(array) if array.dtype.kind in "mM" and array.ndim else array.tolist()
    if not isinstance(value, list | tuple | range):
        raise InputError(f"must be a list or an array, not {quoted(value)}")
    if not 2 <= len(value) <= MAX_CORNERS:
        raise InputError(f"must list 2 to {MAX_CORNERS:,} numbers, not {len(value):,}")
    return value


def _label(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()):
        raise InputError(f"{quoted(name)} cannot be a name; use 1 to 64 printable characters")
    return name


Expression = Annotated[float | str, _expression(_constant)]
ParameterName = Annotated[str, _word("parameter")]
_Label = Annotated[str, AfterValidator(_label)]


class Keys(Schema):
    """Keys that users may pickle. One from an earlier release gets the defaults of newer keys."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {name: field.get_default() for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


def named(keys: Keys) -> frozenset[str]:
    """The keys whose values are not the defaults."""
    fields = type(keys).model_fields
    return frozenset(name for name, value in keys if value != fields[name].default)


class Input(Keys):
    """An input of all modes together, in place of the per-mode keys."""

    mean: tuple[Expression, ...] | None = None
    """Means of Q1..QM, P1..PM; of the Q alone with `sections`. Zero by default."""
    covariance: tuple[tuple[Expression, ...], ...]
    """Their symmetrised covariance; the vacuum's is 1/2 on the diagonal."""
    sections: dict[str, Expression] | None = None
    """For each product of momenta, its Wigner average at fixed Q, as a polynomial in Q."""


class Waveform(Keys):
    """A function of time that is linear between its points, and constant outside them."""

    times: Annotated[tuple[Expression, ...], BeforeValidator(_listed)]
    """Increasing times: numbers, expressions in the parameters, or in Python an array."""
    values: Annotated[tuple[Expression, ...], BeforeValidator(_listed)]
    """The value at each of those times, given in the same way."""

    @model_validator(mode="after")
    def _has_a_value_for_each_time(self) -> Self:
        if len(self.values) != len(self.times):
            counts = f"lists {len(self.values):,} values for {len(self.times):,} times"
            raise PlacedError(("values",), f"{counts}; give one for each")
        return self


class NamedChannel(Keys):
    """A term rate·D[L] of the master equation, with a detector: dY = √(eta·rate)⟨L + L†⟩dt + dW."""

    operator: str
    """L: a sum of a, adag and Q with real coefficients, numbered as a1, adag2 and Q3 if there are
    several modes. A sum of momenta alone is allowed if eta is 0."""
    rate: Annotated[float | str, _expression(NOT_NEGATIVE)]
    """The rate, in the inverse of the model's unit of time. It may depend on t."""
    eta: Annotated[float | str, _expression(EFFICIENCY)]
    """The detector's efficiency, from 0 to 1; 0 leaves the channel unmonitored. It may depend
    on t."""


def _per_mode(name: str) -> PlainValidator:
    check = expression(PER_MODE[name])

    def validate(value: object) -> float | str | tuple[float | str, ...]:
        if not isinstance(value, list | tuple | np.ndarray) or np.ndim(value) == 0:
            return check(value)
        return tuple(checked(j, entry, check) for j, entry in enumerate(value))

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


if TYPE_CHECKING:  # what callers may pass; validation narrows it to what is stored
    _Amplitude = complex | str
    _Fock = object
    _Input = Input | Mapping[str, object]
    _Imperfections = Imperfections | Mapping[str, object]
    _Waveform = Waveform | Mapping[str, object]
    _Channel = NamedChannel | Mapping[str, object]
else:
    _Amplitude, _Input, _Imperfections = float | str, Input, Imperfections
    _Fock, _Waveform, _Channel = int | Fock | None, Waveform, NamedChannel


class Mode(Keys):
    """One mode's loss, monitoring and input. Any number may be an expression in the parameters.

    `kappa`, `eta` and `n_th` may also depend on t.

    Example:
        >>> cmm.Mode(kappa=1, eta=0.8, squeezing_db=7).eta
        0.8
    """

    kappa: Annotated[float | str, _expression(MODE_CHECKS["kappa"])]
    """The energy decay rate κ = 1/T1, in the inverse of the model's unit of time."""
    eta: Annotated[float | str, _expression(MODE_CHECKS["eta"])] = 1.0
    """The homodyne detector's total efficiency η, from 0 to 1; 0 leaves the mode unmonitored."""
    n_th: Annotated[float | str, _expression(MODE_CHECKS["n_th"])] = 0.0
    """The bath's mean occupation, in photons."""
    squeezing_db: Annotated[float | str, _expression(MODE_CHECKS["squeezing_db"])] = 0.0
    """The input's squeezing, in dB; a positive value squeezes P."""
    n_input: Annotated[float | str, _expression(MODE_CHECKS["n_input"])] = 0.0
    """The input's thermal occupation in photons, before squeezing."""
    alpha: Annotated[_Amplitude, BeforeValidator(written_amplitude)] = 0.0
    """The input's complex displacement (⟨Q⟩ + i⟨P⟩)/√2, which is applied last."""
    fock: Annotated[_Fock, BeforeValidator(written_state)] = None
    """The input before squeezing: a number of photons, amplitudes, or a density matrix."""
    readout_eta: Annotated[float | str, _expression(MODE_CHECKS["readout_eta"])] = 1.0
    """The efficiency of a final homodyne measurement of the mode, from 0 to 1."""


class ModelKeys(Keys):
    """The keys of a `Model`."""

    parameters: dict[ParameterName, Number] = {}
    """Named numbers for use in every other number and expression."""
    waveforms: dict[Annotated[str, _word("waveform")], _Waveform] = {}
    """Sampled functions of time, by name, each with its `times` and `values`. Write name(t)
    wherever t may stand."""
    modes: Annotated[Sequence[Mode], AfterValidator(tuple)]
    """A list of modes, each a `Mode` or its keys. They are numbered from 1."""
    channels: dict[Annotated[str, AfterValidator(_channel_name)], _Channel] = {}
    """Further ports, probes and baths, by name, each with its `operator`, `rate` and `eta`."""
    input: _Input | None = None
    """The `mean` and `covariance` of any Gaussian input, in place of the modes' own inputs; or
    those of a Gaussian Q-marginal, with polynomial `sections`."""
    gate: Expression = 0.0
    """A polynomial in Q; exp(-i gate) acts on the input at t = 0."""
    hamiltonian: Expression = 0.0
    """H/ħ, a rate: a polynomial in Q, plus terms in P and Q*P. Coefficients may depend on t."""
    observables: dict[_Label, Expression] = {}
    """Operators whose means are wanted, by name: Weyl-ordered polynomials in Q and P."""
    nullifiers: dict[_Label, Expression] = {}
    """Operators whose variance and ξ are wanted, by name: linear in P, plus any polynomial in Q."""
    imperfections: _Imperfections | None = None
    """What the lab does and the filter does not know: detuning, detuning_spread, dephasing, kerr,
    phase, delay and assumed."""
