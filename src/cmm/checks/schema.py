"""Sets of keys: strict and frozen, with errors that name the place and the remedy."""

import inspect
import textwrap
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, ValidationError

from cmm.checks.refusals import PlacedError, at, did_you_mean
from cmm.checks.values import (
    number,
    plain_name,
)
from cmm.errors import InputError

Name = Annotated[str, AfterValidator(plain_name)]
Number = Annotated[float, BeforeValidator(number)]

_KEYS = "\n\nKeys:\n"
_WORDING = {
    "missing": "is required; add it",
    "dict_type": "must hold `key: value` pairs",
    "model_type": "must hold `key: value` pairs",
    "tuple_type": "must be a list, such as [a, b]",
    "is_instance_of": "must be a list, such as [a, b]",
    "sequence_str": "must be a list, such as [a, b]",
    "string_type": "must be text",
}


def _without_the_list_of_keys(json_schema: dict[str, Any]) -> None:
    """Cut the list of keys from a description, since a JSON schema describes each key itself."""
    json_schema["description"] = json_schema.get("description", "").partition(_KEYS)[0]


if TYPE_CHECKING:
    _Quiet = BaseModel
else:

    class _OwnNames(type(BaseModel)):
        def __dir__(cls) -> list[str]:
            """What help() lists: a class's own methods, and none of pydantic's."""
            names = super().__dir__()
            return [name for name in names if name[0] != "_" and not hasattr(BaseModel, name)]

    class _Quiet(BaseModel, metaclass=_OwnNames):
        pass


class Schema(_Quiet):
    """A frozen set of keys, which refuses unknown ones and raises InputError."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        use_attribute_docstrings=True,
        json_schema_extra=_without_the_list_of_keys,
    )

    def __init__(self, /, **keys: Any) -> None:
        known = type(self).model_fields
        for key in keys:
            if key not in known:
                hint = did_you_mean(key, known) or "."
                raise PlacedError((key,), f"unknown key{hint} Those here are {', '.join(known)}")
        try:
            super().__init__(**keys)
        except ValidationError as errors:
            error = errors.errors()[0]
        else:
            return
        # Our error is raised outside the `except` block. Inside it, our error and pydantic's would
        # refer to each other, and could not be pickled to cross between processes.
        cause = error.get("ctx", {}).get("error")
        with at(*(part for part in error["loc"] if part != "[key]")):
            if isinstance(cause, InputError):
                raise cause
            raise InputError(_WORDING.get(error["type"], error["msg"].lower()))

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        """Add each key, with its default and its description, to what help() shows."""
        super().__pydantic_init_subclass__(**options)
        entries, parameters = [], []
        for key, field in cls.model_fields.items():
            required = field.is_required()
            default = field.get_default(call_default_factory=True)
            entry = f"{key} ({'required' if required else f'default {default!r}'})"
            entry += f": {field.description}" if field.description else ""
            entries.append(
                textwrap.fill(entry, 88, initial_indent=" " * 4, subsequent_indent=" " * 8)
            )
            default = inspect.Parameter.empty if required else default
            parameters.append(
                inspect.Parameter(key, inspect.Parameter.KEYWORD_ONLY, default=default)
            )
        cls.__doc__ = inspect.cleandoc(cls.__doc__ or cls.__name__) + _KEYS + "\n".join(entries)
        cls.__signature__ = inspect.Signature(parameters)
