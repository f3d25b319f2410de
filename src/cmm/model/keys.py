"""What all sets of keys in a model have in common."""

from typing import Any

from cmm.checks import Schema


class Keys(Schema):
    """Users pickle these, so one from an earlier release takes the defaults of newer keys."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {name: field.get_default() for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


def named(keys: Keys) -> frozenset[str]:
    """The keys whose values are not the defaults."""
    fields = type(keys).model_fields
    return frozenset(name for name, value in keys if value != fields[name].default)
