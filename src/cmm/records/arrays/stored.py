"""An array in a file, whatever the format."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cmm.errors import InputError
from cmm.records.trace import Floats


@dataclass(frozen=True)
class StoredArray:
    """A numeric array that is read only when `load` is called.

    `path` joins groups with "/". `dimensions` has "" where an axis has no name. `attributes`
    include those of the groups around the array, apart from their units.
    """

    path: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, object] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def is_vector(self) -> bool:
        return sum(length != 1 for length in self.shape) <= 1

    def text(self, *keys: str) -> str | None:
        """The first of some attributes that holds text."""
        for key in keys:
            value = self.attributes.get(key)
            if isinstance(value, bytes):
                return value.decode(errors="replace")
            if isinstance(value, str):
                return value
        return None

    def floats(self) -> Floats:
        """The values, with NaN where the file marks one as missing."""
        try:
            values = self.load()
        # Each library has exceptions of its own for damaged data.
        except Exception as error:
            raise InputError(
                f"{self.path}: cannot be read ({error}); save the file again"
            ) from None
        if values.dtype.kind == "c" or values.dtype.names:
            raise InputError(f"{self.path}: is complex; save the measured quadrature by itself")
        if values.dtype.kind not in "fiu":
            raise InputError(f"{self.path}: does not hold numbers; save it as a plain array")
        if values.dtype == np.float32 and values.size == 1:
            # A step of 0.002 in single precision still means 0.002.
            values = np.ma.filled(values, np.nan).astype(str)
        return np.asarray(np.ma.filled(values.astype(np.float64, copy=False), np.nan))


def in_memory(path: str, values: np.ndarray) -> list[StoredArray]:
    """The numeric arrays in a loaded one: itself, or the fields of a structure."""
    if values.dtype.names:
        prefix = f"{path}/" if path else ""
        return [a for key in values.dtype.names for a in in_memory(prefix + key, values[key])]
    if values.dtype.kind == "O" and values.size == 1 and isinstance(values.item(), np.ndarray):
        return in_memory(path, values.item())
    if values.dtype.kind not in "fiuc":
        return []
    return [StoredArray(path or "array", values.shape, lambda: values)]
