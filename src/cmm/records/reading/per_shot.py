"""Values that a file holds for each shot, such as an angle or an outcome, in the shots' order."""

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np

from cmm.errors import InputError
from cmm.records.names import MODE_AXES
from cmm.records.options import ColumnName, Selection
from cmm.records.reading import lookup
from cmm.records.reading.array_axes import MOST_MODES
from cmm.records.reading.array_settings import attributes_of
from cmm.records.reading.tables import ArrayColumns, choose
from cmm.records.reading.trace import (
    Column,
    Contents,
    Floats,
    ShotAxes,
    Stored,
    Trace,
    all_usable,
    usable,
)


def with_columns(file: Contents, names: Sequence[ColumnName], selection: Selection) -> Contents:
    """A file of one array of two axes as a table, if values are asked for by their position."""
    if len(file.arrays) != 1 or not names or not all(str(name).isdigit() for name in names):
        return file
    array = file.arrays[0]
    if len(array.shape) != 2:
        return file
    return Contents(list(ArrayColumns(array, array.samples())), partial(_table_trace, selection))


def _table_trace(selection: Selection, table: Sequence[Column]) -> Trace:
    return choose(table, selection, bare=True).trace(table, selection)


def named_values(file: Contents, names: Sequence[ColumnName], option: str) -> list[Stored]:
    """The arrays, columns or single settings that an option names. `x` may mean x_1, x_2, ..."""
    arrays = [array for array in file.arrays if array.words is None]
    found = []
    for name in names:
        own = lookup.matching(arrays, name)
        if not own and (others := _numbered(arrays, str(name)) or _setting(file, str(name))):
            found += others
        else:
            found.append(own[0] if len(own) == 1 else lookup.find(arrays, name, option))
    return found


def _numbered(arrays: Sequence[Stored], name: str) -> list[Stored]:
    """The arrays name_1, name_2, ... in that order, if they are numbered from 1 with no gap."""
    pattern = re.compile(rf"{re.escape(name.lower())}[_ ]?(\d{{1,6}})")
    found = [(int(match[1]), a) for a in arrays if (match := pattern.fullmatch(a.name))]
    found.sort(key=lambda pair: pair[0])
    complete = [number for number, _ in found] == list(range(1, len(found) + 1))
    return [array for _, array in found] if complete else []


def _setting(file: Contents, name: str) -> list[Stored]:
    """The one number that a preamble or the attributes give under a name, if they agree."""
    attributes = [setting for array in file.arrays for setting in attributes_of(array)]
    numbers = set(file.preamble(name)) | {
        float(setting.samples().real.flat[0])
        for setting in attributes
        if setting.words is None and lookup.is_called(setting, name.lower())
    }
    if len(numbers) > 1:
        raise InputError(f"{name} is set to {len(numbers)} different numbers; keep only one")
    return [Stored(name, (), partial(np.array, number)) for number in numbers]


def own_shot_axes(array: Stored) -> ShotAxes:
    """The axes that count shots in an array of outcomes, where no record says what they are."""
    axes = _long_axes(array)
    if len(axes) > 1 and not any(array.dimensions) and axes[-1][1] <= MOST_MODES:
        return axes[:-1]
    return tuple(axis for axis in axes if axis[0].lower() not in MODE_AXES)


def _long_axes(array: Stored) -> ShotAxes:
    axes = zip(array.dimensions or [""] * len(array.shape), array.shape, strict=True)
    return tuple(axis for axis in axes if axis[1] != 1)


def in_step(array: Stored, shots: ShotAxes, first_row: int, may_repeat: bool) -> Floats:
    """An array's values as (shot, mode), for shots that are counted along some axes.

    Args:
        first_row: The first row of a table that holds a shot.
        may_repeat: Whether one value may serve several shots, as an angle may.
    """
    values, axes = array.samples(), _long_axes(array)
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(f"{array.path} is complex; save one real number for each shot")
    count = math.prod(length for _, length in shots)
    if isinstance(array, Column):
        # In a table of one shot, a value for the shot is written beside each of its samples.
        constant = count == 1 and (values == values[0]).all()
        values = values[:1] if constant else values[first_row:]
        axes = (("", len(values)),) if len(values) != 1 else ()
    if not all_usable(values):
        index = np.unravel_index(np.argmin(usable(values)), values.shape or (1,))
        skipped = first_row if isinstance(array, Column) else 0
        raise InputError(array.describe((int(index[0]) + skipped, *map(int, index[1:]))))
    if len(axes) == 1 and axes[0][1] == count and axes[0][0].lower() not in MODE_AXES:
        return values.real.reshape(count, 1)
    places = None if isinstance(array, Column) and axes else _places(axes, shots)
    covered = places is not None and set(range(len(shots))) <= set(places)
    if places is None or not (covered or may_repeat):
        lengths = " × ".join(f"{length:,}" for _, length in shots) or "1"
        held = " × ".join(f"{length:,}" for _, length in axes) or "1"
        raise InputError(
            f"{array.path or array.label} holds {held} value(s), but there are {lengths} shot(s); "
            "save one value for each shot, or check --shots and --axes"
        )
    shape = [1] * (len(shots) + 1)
    for place, (_, length) in zip(places, axes, strict=True):
        shape[place] = length
    ordered = values.real.reshape([length for _, length in axes]).transpose(np.argsort(places))
    full = [length for _, length in shots] + shape[-1:]
    return np.broadcast_to(ordered.reshape(shape), full).reshape(count, -1)


def _places(axes: ShotAxes, shots: ShotAxes) -> list[int] | None:
    """For each of an array's axes, the shot axis that it follows, or len(shots) for the modes.

    An axis follows the shot axis of its name, or else of its length. None if that is unclear.
    """
    places: list[int] = []
    for name, length in axes:
        fitting = [n for n, axis in enumerate(shots) if axis[1] == length and n not in places]
        if name.lower() in MODE_AXES:
            fitting = []
        fitting = [n for n in fitting if name and shots[n][0] == name] or fitting
        if len(fitting) > 1 and len(axes) < len(shots):
            return None
        if not fitting and (length > MOST_MODES or len(shots) in places):
            return None
        places.append(fitting[0] if fitting else len(shots))
    return places
