"""The model as users write it, in YAML or in Python."""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, model_validator

from cmm.checks import Number, PlacedError, at, check_parameter, number, quoted
from cmm.errors import InputError
from cmm.model.expression import NAME, expression, is_reserved, names_in
from cmm.model.fock import Fock, written_amplitude, written_state
from cmm.model.imperfections import Imperfections
from cmm.model.keys import Keys
from cmm.model.reader import MODE_CHECKS, read
from cmm.model.system import System

MAX_MODES = 256
MAX_OUTPUTS = 1000


def _expression(check: Callable[[object], float]) -> BeforeValidator:
    return BeforeValidator(expression(check))


def _constant(value: object) -> float:
    """A number where an expression is the rule, so a refusal asks for one."""
    if value is None or isinstance(value, bool | list | tuple | Mapping):
        raise InputError(f"must be an expression or a number, not {quoted(value)}")
    return number(value)


def _parameter_name(name: str) -> str:
    if not re.fullmatch(NAME, name) or is_reserved(name):
        raise InputError(
            "cannot name a parameter; use a word that is not t, pi, Q, P or a function"
        )
    return name


def _label(name: str) -> str:
    if not (0 < len(name) <= 64 and name.isprintable()):
        raise InputError(f"{quoted(name)} cannot be a name; use 1 to 64 printable characters")
    return name


Expression = Annotated[float | str, _expression(_constant)]
ParameterName = Annotated[str, AfterValidator(_parameter_name)]
_Label = Annotated[str, AfterValidator(_label)]


class Input(Keys):
    """An input of all modes together, in place of the per-mode keys."""

    mean: tuple[Expression, ...] | None = None
    """Means of Q1..QM, P1..PM; of the Q alone with `sections`. Zero by default."""
    covariance: tuple[tuple[Expression, ...], ...]
    """Their symmetrised covariance; the vacuum's is 1/2 on the diagonal."""
    sections: dict[str, Expression] | None = None
    """For each product of momenta, its Wigner average at fixed Q, as a polynomial in Q."""


if TYPE_CHECKING:  # what callers may pass; validation narrows it to what is stored
    _Amplitude = complex | str
    _Fock = object
    _Input = Input | Mapping[str, object]
    _Imperfections = Imperfections | Mapping[str, object]
else:
    _Amplitude, _Input, _Imperfections = float | str, Input, Imperfections
    _Fock = int | Fock | None


class Mode(Keys):
    """One mode's loss, monitoring and input. Any number may be an expression in the parameters.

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


class Model(Keys):
    """Monitored modes, their input and Hamiltonian, and what to compute.

    [Q, P] = i and ħ = 1, so the vacuum's variances are 1/2. All rates and times share one unit,
    which is yours to choose. A model needs at least one observable or nullifier.

    Example:
        >>> model = cmm.Model(
        ...     modes=[cmm.Mode(kappa=1, squeezing_db=7)],
        ...     hamiltonian="Q^3/3",
        ...     nullifiers={"N": "P + t*Q^2"},
        ... )
        >>> list(model.nullifiers)
        ['N']
    """

    parameters: dict[ParameterName, Number] = {}
    """Named numbers for use in every other number and expression."""
    modes: Annotated[Sequence[Mode], AfterValidator(tuple)]
    """A list of modes, each a `Mode` or its keys. They are numbered from 1."""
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

    @model_validator(mode="after")
    def _is_solvable(self) -> Self:
        if not 1 <= len(self.modes) <= MAX_MODES:
            raise PlacedError(("modes",), f"must list 1 to {MAX_MODES} modes")
        if not 1 <= len(self.observables) + len(self.nullifiers) <= MAX_OUTPUTS:
            raise InputError(
                f"a model needs 1 to {MAX_OUTPUTS} observables or nullifiers, "
                "such as `observables: {P: P}`"
            )
        system_of(self)
        return self

    def with_parameters(self, /, **values: float) -> Model:
        """A copy with other values for some of its parameters.

        Args:
            **values: A number for each parameter that is to change, by its name.

        Returns:
            A new model. This one is left as it is.

        Example:
            >>> old = cmm.Model(parameters={"k": 1}, modes=[{"kappa": "k"}], observables={"Q": "Q"})
            >>> old.with_parameters(k=2).parameters
            {'k': 2.0}
        """
        for name in values.keys() - self.parameters.keys():
            with at("parameters"):
                check_parameter(name, self.parameters)
        return replaced(self, parameters=self.parameters | values)

    def _repr_markdown_(self) -> str:
        """How a notebook shows a model: as its file, in a block that no name in it can end."""
        import yaml

        text = yaml.safe_dump(keys_of(self), allow_unicode=True, sort_keys=False, width=100)
        modes = f"{len(self.modes)} modes" if len(self.modes) > 1 else "1 mode"
        return f"A model of {modes}:\n\n{textwrap.indent(text, '    ')}"


def model_text(model: Model) -> str:
    """The model as JSON, which is also a valid model file."""
    if not isinstance(model, Model):
        raise InputError(
            f"expected a cmm.Model, not {type(model).__name__}; read a file with cmm.load_model"
        )
    return model.model_dump_json(exclude_defaults=True)


def keys_of(model: Model) -> dict[str, Any]:
    """The model as plain lists and mappings without the defaults, to be written to a file."""
    return json.loads(model_text(model))


def replaced(model: Model, **keys: Any) -> Model:
    """A copy of a model with other values for some keys, checked as any new model is."""
    return Model(**dict(model) | keys)


def unused_parameters(model: Model) -> set[str]:
    """The parameters that no expression names."""
    return model.parameters.keys() - names_in(model)


def system_of(model: Model) -> System:
    """The model in numbers. It is cached by content, so an edited copy never gets stale ones."""
    return _system(_Content(model_text(model), model))


@dataclass(frozen=True)
class _Content:
    """A model that compares and hashes as its text does."""

    text: str
    model: Model = field(compare=False)


@lru_cache(maxsize=256)
def _system(content: _Content) -> System:
    return read(content.model, content.model.parameters)
