"""Which axis of an array is the shot, the bin and the mode."""

from collections.abc import Sequence
from itertools import compress, permutations

from cmm.errors import InputError
from cmm.records.arrays import choice
from cmm.records.arrays.stored import StoredArray
from cmm.records.columns import is_time_name
from cmm.records.options import Selection, flag
from cmm.records.record import ROLES


def _axis_role(dimension: str, time: StoredArray | None) -> str | None:
    name = dimension.lower()
    if name in choice.SHOT_AXES or name in choice.MODE_AXES:
        return "mode" if name in choice.MODE_AXES else "trajectory"
    timed = bool(name and time and time.dimensions == (dimension,))
    return "bin" if timed or name in choice.BIN_AXES or is_time_name(name) else None


def axis_roles(array: StoredArray, time: StoredArray | None, selection: Selection) -> list[str]:
    """What each axis is: from its name, else from `shots`, else by the standard order."""
    count = len(array.shape)
    known = [_axis_role(name, time) for name in array.dimensions or [""] * count]
    if count == 2 and not any(known) and array.is_vector:
        # MATLAB stores a vector as one row or one column.
        return ["bin", "mode"] if array.shape[1] == 1 else ["trajectory", "bin"]
    orders: list[tuple[str, ...]]
    if count == 2 and selection.shots:
        orders = [("trajectory", "bin") if selection.shots == "rows" else ("bin", "trajectory")]
    else:
        orders = [order for order in permutations(ROLES, count) if "bin" in order]
    orders = [o for o in orders if all(k in (None, r) for k, r in zip(known, o, strict=True))]
    if len(orders) > 1:
        orders = _standard_orders(array, known, orders, time, selection)
    if not orders:
        names = ", ".join(name or "unnamed" for name in array.dimensions or [""] * count)
        raise InputError(
            f"cannot tell which axis of {array.path}({names}), shape {array.shape}, is the "
            "trajectory, the bin and the mode; name the dimensions so, or for two of them say "
            f"with {flag('shots')} whether the rows or the columns are shots"
        )
    return list(orders[0])


def _standard_orders(
    array: StoredArray,
    known: Sequence[str | None],
    orders: Sequence[tuple[str, ...]],
    time: StoredArray | None,
    selection: Selection,
) -> list[tuple[str, ...]]:
    # An axis of length 1 means the same in any role.
    long_axes = [length > 1 for length in array.shape]
    if len({tuple(compress(order, long_axes)) for order in orders}) == 1:
        return list(orders)
    if len(known) == 3:
        return [order for order in orders if order == ROLES]
    # Unnamed axes are (bin, mode), but one named "run" or "channel" could be either.
    if any(array.dimensions) and selection.columns is None:
        return []
    if time and time.size != array.shape[0] and time.size == array.shape[1]:
        return [("mode", "bin")] if selection.columns else []
    return [order for order in orders if "mode" in order]
