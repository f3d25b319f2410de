"""Find the current and the times among a file's columns or arrays. Both follow these rules."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from cmm.errors import InputError
from cmm.records.names import MODE_NAME, is_current_name
from cmm.records.options import ColumnName, Selection, flag, listed
from cmm.records.reading.array_axes import Roles, arranged, original_index
from cmm.records.reading.trace import Column, Index, Stored, Trace

_Kind = TypeVar("_Kind", bound=Stored)


def matching(among: Sequence[_Kind], wanted: ColumnName) -> list[_Kind]:
    """All that a user may mean. Text is tried as a name first, and then as a position from 1."""
    text = str(wanted)
    found = []
    if isinstance(wanted, str):
        path = text.strip("/")
        found = [a for a in among if a.path in (text, path, path.replace(".", "/"))]
        found = found or [a for a in among if is_called(a, path.lower())]
    if not found and (match := re.fullmatch(r"(?:column )?([0-9]{1,9})", text, re.I)):
        found = [a for n, a in enumerate(among) if getattr(a, "position", n) + 1 == int(match[1])]
    return distinct(found)


def find(among: Sequence[_Kind], wanted: ColumnName, option: str) -> _Kind:
    """The one column or array that the user has named with an option."""
    if len(found := matching(among, wanted)) != 1:
        kind = "columns of numbers" if among and isinstance(among[0], Column) else "numeric arrays"
        raise InputError(
            f"{flag(option)}: {wanted!r} matches {len(found) or 'no'} {kind}; give the name or "
            f"position of one of {listed([a.label for a in found or among])}"
        )
    return found[0]


def is_called(array: Stored, name: str) -> bool:
    """Whether a lower-case name is the array's own, its label, or the end of its path."""
    path = f"/{array.path.lower()}"
    return name in (array.name, array.label.lower()) or path.endswith(f"/{name}")


def named_columns(among: Sequence[_Kind], selection: Selection) -> list[_Kind]:
    """Those that `--columns` names, in its order."""
    chosen = [find(among, wanted, "columns") for wanted in selection.columns or ()]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"{flag('columns')} names a column twice; name each once")
    return chosen


def distinct(arrays: Sequence[_Kind]) -> list[_Kind]:
    """Each array once, however many links lead to it."""
    first: dict[object, _Kind] = {}
    for array in arrays:
        first.setdefault(array.identity, array)
    return list(first.values())


def offered(arrays: Sequence[Stored]) -> str:
    """A list for a message, in which each name can be given to an option just as it stands."""
    uses = Counter(array.path for array in arrays)

    def name(array: Stored) -> str:
        plain = 0 < len(array.path) <= 40 and "," not in array.path and uses[array.path] == 1
        if isinstance(array, Column) and not plain:
            return f"column {array.position + 1}"
        return array.path

    return listed([name(array) for array in arrays[:8]] + [""] * (len(arrays) - 8))


def evident_currents(candidates: Sequence[_Kind], selection: Selection) -> list[_Kind] | None:
    """Those named as currents, or else the only candidate. None if the user has to choose."""
    named = [a for a in candidates if is_current_name(a.name)]
    if selection.shots == "columns" and all(a.is_vector for a in candidates):
        shots = named if len(named) > 1 else list(candidates)
        return shots if _alike(shots) else None
    if len(named) == 1:
        return named
    if named and _alike(named) and (numbers := _mode_numbers(named)):
        return [named[index] for index in np.argsort(numbers)]
    if selection.phase is not None and (pair := _i_and_q(candidates)):
        return pair
    return list(candidates) if len(candidates) == 1 else None


def _alike(arrays: Sequence[Stored]) -> bool:
    return len({(array.group, array.shape) for array in arrays}) == 1


def _i_and_q(candidates: Sequence[_Kind]) -> list[_Kind] | None:
    for both in (["i", "q"], ["re", "im"], ["real", "imag"]):
        pair = [a for name in both for a in candidates if a.name == name]
        if [a.name for a in pair] == both:
            return pair
    return None


def undecided(candidates: Sequence[Stored], selection: Selection, remedy: str) -> InputError:
    """The refusal of a file in which several candidates could be the current."""
    named = [a for a in candidates if is_current_name(a.name)]
    if _i_and_q(candidates):
        remedy = f"give the phase of the quadrature with {flag('phase')}, or {remedy}"
    elif selection.phase is not None:
        remedy = f"name each mode's I and then its Q with {flag('columns')}"
    return InputError(f"the current could be any of {offered(named or candidates)}; {remedy}")


def only_time(found: Sequence[_Kind], selection: Selection) -> _Kind | None:
    """The one candidate for the times, or None if there is none. Identical copies count as one."""
    differ = (
        not np.array_equal(a.raw(), found[0].raw()) or a.unit != found[0].unit for a in found[1:]
    )
    if not selection.ignores_times and any(differ):
        raise InputError(
            f"the time could be any of {offered(found)}; choose with {flag('time_column')}"
        )
    return next(iter(found), None)


def _mode_numbers(arrays: Sequence[Stored]) -> tuple[int, ...] | None:
    """The modes that names like current_1 and current_3 stand for, if all are such names."""
    numbers = tuple(int(match[1]) for a in arrays if (match := MODE_NAME.fullmatch(a.name)))
    if len(numbers) < len(arrays):
        return None
    if 0 in numbers or len(set(numbers)) < len(numbers):
        raise InputError(
            f"{listed([a.name for a in arrays])} do not name different modes counted from 1; "
            f"renumber them, or if they are shots of one mode use {flag('shots', 'columns')}"
        )
    return numbers


def joined(currents: Sequence[Stored], roles: Roles, selection: Selection) -> Trace:
    """Arrays of one shape, whose axes have these roles, side by side as modes or as shots."""
    first = currents[0]
    axis = 0 if selection.shots and first.is_vector and len(currents) > 1 else 2
    samples = [array.samples() for array in currents]
    parts = [arranged(values, roles) for values in samples]
    values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis)

    def describe(index: Index) -> str:
        own = list(index)
        which, own[axis] = divmod(index[axis], parts[0].shape[axis])
        return currents[which].describe(original_index(tuple(own), samples[which], roles))

    are_shots = axis == 0 or (selection.shots and isinstance(first, Column))
    modes = None if are_shots else _mode_numbers(currents)
    return Trace(
        values,
        offered(currents),
        describe,
        modes=modes if modes and len(modes) == values.shape[2] else None,
        value_unit=first.unit,
    )
