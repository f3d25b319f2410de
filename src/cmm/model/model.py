"""The model as users write it, in YAML or in Python."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

from pydantic import model_validator

from cmm.checks import (
    PlacedError,
    at,
    check_parameter,
)
from cmm.errors import InputError
from cmm.model.expression import NAME, names_in
from cmm.model.keys import Input, Mode, ModelKeys
from cmm.model.reader import read
from cmm.model.system import System

__all__ = ["Input", "Mode", "Model"]  # pickles of earlier releases look for all three here

MAX_MODES = 256

# A name, times any number of factors pulse(a, b) or (1 - pulse(a, b)), written without spaces.
_PULSE = r"pulse\((?:[^()]|\([^()]*\))*\)"
_SWITCH = rf"(?:{_PULSE}|\(1-{_PULSE}\))"
_SWITCHED_NAME = re.compile(
    rf"(?P<before>(?:{_SWITCH}\*)*)(?P<name>{NAME})(?P<after>(?:\*{_SWITCH})*)"
)
MAX_OUTPUTS = 1000
MAX_CHANNELS = 1000
_SHOWN_CORNERS = 50  # a notebook leaves out the points of a longer waveform


class Model(ModelKeys):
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

    @model_validator(mode="after")
    def _is_solvable(self) -> Self:
        if not 1 <= len(self.modes) <= MAX_MODES:
            raise PlacedError(("modes",), f"must list 1 to {MAX_MODES} modes")
        if len(self.channels) > MAX_CHANNELS:
            raise PlacedError(("channels",), f"must list at most {MAX_CHANNELS} channels")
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

        keys = keys_of(self)
        for waveform in keys.get("waveforms", {}).values():
            if (count := len(waveform["times"])) > _SHOWN_CORNERS:
                waveform |= dict.fromkeys(waveform, f"({count:,} of them)")
        text = yaml.safe_dump(keys, allow_unicode=True, sort_keys=False, width=100)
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
    return model.model_dump(mode="json", exclude_defaults=True)


def replaced(model: Model, **keys: Any) -> Model:
    """A copy of a model with other values for some keys, checked as any new model is."""
    return Model(**dict(model) | keys)


def unused_parameters(model: Model) -> set[str]:
    """The parameters that no expression names."""
    return model.parameters.keys() - names_in(model)


def efficiency_parameters(model: Model) -> set[str]:
    """The parameters that are the `eta` of a mode or a channel, and are nothing else.

    Pulses may switch the detector on and off, as in `efficiency*pulse(0.5, 1)`.
    """
    ports, names = [dict(keys) for keys in (*model.modes, *model.channels.values())], set()
    for keys in ports:
        if found := _SWITCHED_NAME.fullmatch("".join(str(keys["eta"]).split())):
            names.add(found["name"])
            keys["eta"] = found["before"], found["after"]
    others = names_in(dict(model) | {"modes": ports, "channels": ()})
    return (names & model.parameters.keys()) - others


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
