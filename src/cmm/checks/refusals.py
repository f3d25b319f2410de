"""How a refusal says where the bad input is, what it was, and what may have been meant."""

import difflib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import TypeVar

from cmm.errors import InputError

Place = tuple[str | int, ...]
_T = TypeVar("_T")


class PlacedError(InputError):
    """Bad input at a known place in nested keys, such as modes[0].eta."""

    def __init__(self, place: Place, problem: str) -> None:
        super().__init__(place, problem)
        self.place, self.problem = place, problem

    def __str__(self) -> str:
        path = "".join(
            f"[{p}]" if isinstance(p, int) else f".{quoted(p)[1:-1]}" for p in self.place
        )
        return f"{path.removeprefix('.')}: {self.problem}" if path else self.problem


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Add this place, such as ("modes", 0), to the message of any InputError raised inside."""
    try:
        yield
    except PlacedError as error:
        raise PlacedError(place + error.place, error.problem) from None
    except InputError as error:
        raise PlacedError(place, str(error)) from None


def checked(name: str | int, value: object, check: Callable[[object], _T]) -> _T:
    """A value as `check` returns it, or a refusal that starts with its name or its index."""
    with at(name):
        return check(value)


def quoted(value: object) -> str:
    """A user's value, short and with its control characters escaped."""
    if isinstance(value, str):
        return repr(value if len(value) <= 80 else value[:77] + "...")
    if isinstance(value, list | tuple | dict):
        return "a mapping" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 1e20:
        return f"{Decimal(value):.3e}"
    return "an empty value" if value is None else str(value)[:80]


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message, "; did you mean 'x'?", if `word` looks like a mistyped known name.

    Otherwise it is empty. A typing mistake seldom changes the first letter, so a name that starts
    differently has to be much closer: `theta` and `beta` are not taken as mistakes for `eta`.
    """
    typed = word[:80].lower()

    def likeness(name: str) -> float:
        name = name.lower()
        ratio = difflib.SequenceMatcher(None, typed, name).ratio()
        lacks_only_its_unit = len(typed) > 1 and name.rpartition("_")[0] == typed
        near = lacks_only_its_unit or ratio >= (0.66 if name[:1] == typed[:1] else 0.88)
        return ratio if near else 0.0

    best = max(known, key=likeness, default="")
    return f"; did you mean {best!r}?" if best and likeness(best) else ""


def check_parameter(name: str, parameters: Collection[str]) -> None:
    """Refuse a name that is not among a model's parameters, and say how to make it one."""
    if name not in parameters:
        remedy = "; add it to the model's `parameters`, and use it in place of the number"
        raise InputError(
            f"{quoted(name)} is not a parameter of the model ({', '.join(parameters) or 'none'})"
            + (did_you_mean(name, parameters) or remedy)
        )
