"""What each axis of an array is: the shot, the bin, the mode, or I and Q.

The user's `--axes` decides, or else the names that the file gives its dimensions. An array with
no such names is read only in a conventional layout. Any other is refused, with the likeliest
`--axes` as the remedy.
"""

import math
from collections.abc import Sequence
from itertools import compress, permutations

import numpy as np

from cmm.errors import InputError
from cmm.records.names import BIN_AXES, IQ_AXES, MODE_AXES, SHOT_AXES, is_time_name
from cmm.records.options import SHOT_LAYOUTS, Selection, flag
from cmm.records.reading.trace import Index, Samples, ShotAxes, Stored, usable

Roles = tuple[str, ...]

STANDARD = ("shot", "bin", "mode")
_QUTIP = ("shot", "mode", "bin")
MOST_MODES = 8  # A longer axis of unknown meaning is unlikely to count modes.


def arranged(values: Samples, roles: Roles) -> Samples:
    """Values whose axes have these roles, as (shot, bin, mode), with I and Q joined as I + iQ."""
    if "iq" in roles:
        i, q = np.moveaxis(values.real, roles.index("iq"), 0)
        values, roles = i + 1j * q, tuple(role for role in roles if role != "iq")
    order = [axis for wanted in STANDARD for axis, role in enumerate(roles) if role == wanted]
    shape = [math.prod(compress(values.shape, [r == each for r in roles])) for each in STANDARD]
    return values.transpose(order).reshape(shape)


def original_index(index: Index, values: Samples, roles: Roles) -> Index:
    """Where the unusable sample at `index` in `arranged(values, roles)` lies in `values`."""
    lengths = [n for n, role in zip(values.shape, roles, strict=True) if role == "shot"]
    shot = iter(np.unravel_index(index[0], lengths) if lengths else ())
    others = {"bin": index[1], "mode": index[2], "iq": 0}
    found = [int(next(shot)) if role == "shot" else others[role] for role in roles]
    if "iq" in roles and usable(values[tuple(found)]):
        found[roles.index("iq")] = 1
    return tuple(found)


def axis_roles(array: Stored, time: Stored | None, selection: Selection) -> Roles:
    """The role of each of an array's axes. `time` holds the file's times, if it has any."""
    shape = array.shape
    stated = [_stated_role(array, axis, time, selection) for axis in range(len(shape))]
    if selection.axes:
        problem = _misfit(selection.axes, shape, stated)
        if not problem and ("iq" not in selection.axes or not array.samples().imag.any()):
            return selection.axes
        raise InputError(
            f"{_described(array)}, but --axes {problem or 'names I and Q in complex samples'}; "
            f"leave out --axes, or try {_likeliest(array, stated, time, selection)}"
        )
    if len(shape) == 1 and stated[0] in (None, "bin"):
        return ("bin",)
    if selection.shots and len(shape) > 2:
        raise InputError(f"{_described(array)}, and --shots applies to two axes; leave out --shots")
    if len(shape) == 2 and not any(stated) and array.is_vector:
        # MATLAB stores a vector as one row or one column.
        return ("bin", "mode") if shape[1] == 1 else ("shot", "bin")
    if selection.shots and len(shape) == 2:
        if not (problem := _misfit(SHOT_LAYOUTS[selection.shots], shape, stated)):
            return SHOT_LAYOUTS[selection.shots]
        raise InputError(f"{_described(array)}, but --shots {problem}; leave out --shots")
    if roles := _evident_roles(array, stated, time, selection):
        return roles
    remedies = [f"name them with {_likeliest(array, stated, time, selection)} or another order"]
    for word, roles in SHOT_LAYOUTS.items():
        if not _misfit(roles, shape, stated) and _fits_times(shape[roles.index("bin")], time):
            remedies.append(f"if its {word} are shots, use {flag('shots', word)}")
    raise InputError(
        f"{_described(array)}, and nothing tells which axis is the shot, the bin, the mode or "
        f"I and Q; {', or '.join(remedies)}"
    )


def _stated_role(array: Stored, axis: int, time: Stored | None, selection: Selection) -> str | None:
    """The role that the name of a dimension gives it, if any."""
    dimension = array.dimensions[axis] if array.dimensions else ""
    name = dimension.lower()
    if name in SHOT_AXES or name in MODE_AXES:
        return "mode" if name in MODE_AXES else "shot"
    # With --columns, the user picks from such an axis as from any list of channels.
    if name in IQ_AXES and array.shape[axis] == 2 and not selection.columns:
        return "iq"
    holds_times = bool(name and time and time.dimensions == (dimension,))
    return "bin" if holds_times or name in BIN_AXES or is_time_name(name) else None


def _misfit(roles: Roles, shape: Index, stated: Sequence[str | None]) -> str | None:
    """Why an array cannot have these roles, as the end of a sentence; None if it can."""
    if len(roles) != len(shape):
        return f"names {len(roles)} axes"
    if "iq" in roles and shape[roles.index("iq")] != 2:
        return "takes an axis whose length is not 2 for I and Q"
    if any(own not in (None, role) for own, role in zip(stated, roles, strict=True)):
        return "contradicts the names of those dimensions"
    return None


def _fits_times(bins: int, time: Stored | None) -> bool:
    """Whether the file's times could be the starts, or the edges, of so many bins."""
    return time is None or not time.is_vector or time.size - bins in (0, 1)


def _evident_roles(
    array: Stored, stated: list[str | None], time: Stored | None, selection: Selection
) -> Roles | None:
    """The one plausible reading of an array, or None if there are several."""
    shape, named = array.shape, tuple(filter(None, stated))
    if len(named) == len(shape):
        return named if named.count("bin") == 1 and named.count("mode") <= 1 else None
    possible = STANDARD + ("iq",) * named.count("iq")
    readings = [
        roles
        for roles in permutations(possible, len(shape))
        if "bin" in roles and not _misfit(roles, shape, stated)
        if roles.count("iq") == named.count("iq")
    ]
    # Times that fit no axis are refused later, with their count.
    timed = [roles for roles in readings if _fits_times(shape[roles.index("bin")], time)]
    if len(shape) == 3 and not named:
        # Modes are far fewer than bins. If the lengths are closer, either could be the bins.
        likely = {STANDARD: shape[1] >= shape[2], _QUTIP: 4 * shape[1] <= shape[2]}
        conventional = [roles for roles in likely if roles in (timed or readings)]
        if len(conventional) == 2:
            conventional = [roles for roles in likely if likely[roles]]
        return next(iter(conventional), None)
    readings = timed or readings
    # An axis of length 1 means the same in any role.
    long_axes = [length > 1 for length in shape]
    if len({tuple(compress(roles, long_axes)) for roles in readings}) == 1:
        return readings[0]
    if len(shape) != 2:
        return STANDARD if STANDARD in readings else None
    # Only channels can be chosen or be paired as I and Q, so those options say what an axis is.
    if ("bin", "mode") in readings and (
        selection.columns or selection.phase or not any(array.dimensions)
    ):
        return ("bin", "mode")
    pairs = selection.phase and shape[0] in (2, 4, 6, 8) and array.samples().dtype.kind != "c"
    return ("mode", "bin") if ("mode", "bin") in readings and (selection.columns or pairs) else None


def _likeliest(
    array: Stored, stated: list[str | None], time: Stored | None, selection: Selection
) -> str:
    """The `--axes` to offer for an array that cannot be read without them."""
    shape = array.shape
    roles = [None if role != "shot" and stated.count(role) > 1 else role for role in stated]

    def give(role: str, axes: list[int]) -> None:
        """Give a role to the last of some axes that has none yet, unless another has that role."""
        free = [axis for axis in axes if roles[axis] is None]
        if free and role not in roles:
            roles[free[-1]] = role

    axes = list(range(len(shape)))
    give("bin", [axis for axis in axes if time and _fits_times(shape[axis], time)])
    give("bin", [axis for axis in axes if shape[axis] > MOST_MODES])
    give("bin", sorted(axes, key=shape.__getitem__))
    if (selection.phase or len(shape) > 3) and array.samples().dtype.kind != "c":
        give("iq", [axis for axis in axes if shape[axis] == 2])
    give("mode", [axis for axis in axes[1:] if shape[axis] < MOST_MODES])
    return flag("axes", ",".join(role or "shot" for role in roles))


def _described(array: Stored) -> str:
    dimensions = ", ".join(name or "unnamed" for name in array.dimensions)
    named = f" and the dimensions ({dimensions})" if any(array.dimensions) else ""
    return f"{array.path} has the shape {array.shape}{named}"


def shot_axes(array: Stored, roles: Roles) -> ShotAxes:
    """The name and the length of each axis that counts shots. Those of length 1 are left out."""
    axes = zip(array.dimensions or [""] * len(roles), array.shape, roles, strict=True)
    return tuple((name, length) for name, length, role in axes if role == "shot" and length > 1)
