"""Whether a last line with no line break was cut off, as by a full disk or a copy in progress."""

from collections.abc import Sequence

import numpy as np

from cmm.errors import InputError
from cmm.records.text.dialect import NUMBER, comment_text, pythonic
from cmm.records.text.layout import Layout


def refuse_cut_off(tail: str, line: int, layout: Layout) -> None:
    """Refuse an unended last line whose last number is unlike all of those above it."""
    dialect, position = layout.dialect, layout.positions[-1]
    *above, last = tail.rsplit("\n", 1000)[-1000:]
    cells = dialect.cells(last)
    if comment_text(last) is not None or not cells:
        return
    rows = (dialect.cells(row) for row in above)
    earlier = [r[position] for r in rows if len(r) > position and NUMBER.fullmatch(r[position])]
    if len(cells) <= position or (
        last.endswith(cells[position]) and _is_stunted(cells[position], earlier)
    ):
        raise InputError(
            f"line {line}: {last[-60:]!r} looks cut off; remove it or, if it is whole, "
            "end it with a line break"
        )


def _is_stunted(cell: str, earlier: Sequence[str]) -> bool:
    if not NUMBER.fullmatch(cell):
        return True
    shapes = np.array([_shape(other) for other in earlier]).reshape(-1, 4)
    decimals, exponent_digits, digits, size = _shape(cell)
    if len(shapes) >= 3 and (shapes[:, :2] == shapes[0, :2]).all() and shapes[0, :2].any():
        return bool(decimals < shapes[0, 0] or exponent_digits < shapes[0, 1])
    if len(shapes) < 20:
        return False
    # Shortest forms vary in length, so only a number far shorter than most is suspect; and one
    # that lost its exponent is far too large.
    too_short = digits < min(np.quantile(shapes[:, 2], 0.02), 5)
    return bool(too_short or (shapes[:, 1].any() and size > 30 * shapes[:, 3].max()))


def _shape(cell: str) -> tuple[int, int, int, float]:
    """A printed number's decimals, exponent digits, mantissa digits and size."""
    plain = pythonic(cell).lstrip("+-")
    mantissa, _, exponent = plain.partition("e")
    whole, _, decimals = mantissa.partition(".")
    return len(decimals), len(exponent.lstrip("+-")), len(whole + decimals), float(plain)
