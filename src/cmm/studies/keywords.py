"""A study from its keys, whether they come from a config or from a call in Python."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import TypeVar

from cmm.checks import (
    PlacedError,
)
from cmm.errors import InputError
from cmm.studies.study import Study

_Function = TypeVar("_Function", bound=Callable[..., object])
_Kind = TypeVar("_Kind", bound=Study)


def kind_for(keys: object, short: type[_Kind], own: type[_Kind]) -> _Kind:
    """The study that these keys describe: that of a user's model, or the short form of one."""
    if not isinstance(keys, Mapping):
        raise InputError("must hold `key: value` pairs")
    only_own, only_short = (
        keys.keys() & a.model_fields.keys() - b.model_fields.keys()
        for a, b in ((own, short), (short, own))
    )
    if "model" not in keys and (only_short or not only_own):
        return short(**{str(key): value for key, value in keys.items()})
    for key in sorted(only_short):
        raise PlacedError((key,), "is not a key of a model's study; give it under `parameters`")
    return own(**{str(key): value for key, value in keys.items()})


def with_keys_of(short: type[Study], own: type[Study]) -> Callable[[_Function], _Function]:
    """Show a study's keys in the signature and the docstring of a function that takes `**keys`."""

    def decorate(function: _Function) -> _Function:
        fields = short.model_fields | own.model_fields
        shared = [key for key in short.model_fields if key in own.model_fields]
        parameters, entries = [], []
        for key in [*(key for key in fields if key not in shared), *shared]:
            field = fields[key]
            default = None if field.is_required() else field.default
            parameters.append(
                inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
            where = "with `model`" if key in own.model_fields else "without `model`"
            needed = f" Required {where}." if field.is_required() and key != "model" else ""
            entry = f"{key}: {' '.join((field.description or '').split())}{needed}"
            entries.append(
                textwrap.fill(entry, 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
            )
        signature = inspect.signature(function)
        named = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        function.__signature__ = signature.replace(parameters=parameters + named)  # type: ignore[attr-defined]
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("Args:", "\n".join(["Args:", *entries]), 1)
        return function

    return decorate


def kind_called_for(short: type[_Kind], own: type[_Kind], keys: Mapping[str, object]) -> _Kind:
    """The study of a call from Python. A key that has no default may be None, as if left out."""
    fields = short.model_fields | own.model_fields
    absent = {key for key, field in fields.items() if field.is_required() or field.default is None}
    given = {key: x for key, x in keys.items() if not (x is None and key in absent)}
    return kind_for(given, short, own)
