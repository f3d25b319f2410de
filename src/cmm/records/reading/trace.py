"""What a file holds, whatever its format: arrays or columns, and the trace chosen from them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cmm.errors import InputError
from cmm.records.names import name_and_unit, tidy_unit

Floats = NDArray[np.float64]
Samples = NDArray[np.inexact]  # real or complex, in double precision
Index = tuple[int, ...]
ShotAxes = tuple[tuple[str, int], ...]  # the name, or "", and the length of each axis of shots

# Instruments write ±9.9e37 for an overload, and NetCDF 9.97e36 for a value never written.
OVERLOAD = 9e36
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"))


@dataclass(frozen=True, eq=False)
class Stored:
    """A numeric array in a file, which is read only when `load` is called.

    Attributes:
        path: Its name, after those of its groups and with "/" between them.
        dimensions: The names of its axes, with "" for an axis that has none.
        attributes: Its own, and those that it inherits from the groups around it.
        identity: The same for all the links that lead to one array.
        words: The text of a variable that holds text, such as a unit, and no numbers.
    """

    path: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    dimensions: tuple[str, ...] = ()
    attributes: Mapping[str, object] = field(default_factory=dict)
    identity: Hashable = field(default_factory=object)
    words: str | None = None

    @property
    def heading(self) -> str:
        """The last part of the path."""
        return self.path.rpartition("/")[2]

    @property
    def name(self) -> str:
        """The heading in lower case, without a unit such as _ns."""
        return name_and_unit(self.heading)[0]

    @property
    def unit(self) -> str | None:
        return tidy_unit(self.text("units", "unit") or "") or name_and_unit(self.heading)[1]

    @property
    def label(self) -> str:
        """What a message calls it."""
        return self.path

    @property
    def group(self) -> str:
        return self.path.rpartition("/")[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        """Whether at most one of its axes is longer than 1."""
        return sum(length != 1 for length in self.shape) <= 1

    def text(self, *keys: str) -> str | None:
        """The first of some attributes that holds text."""
        return next(filter(None, (as_text(self.attributes.get(key)) for key in keys)), None)

    def raw(self) -> np.ndarray:
        """The values in the file's own type."""
        try:
            return self.load()
        except (InputError, MemoryError):
            raise
        # Each library has exceptions of its own for damaged data.
        except Exception as error:
            raise InputError(
                f"{self.path}: cannot be read ({error}); save the file again"
            ) from None

    def samples(self) -> Samples:
        """The values in double precision, with NaN where the file marks one as missing."""
        values = self.raw()
        if (fields := values.dtype.names) in COMPLEX_FIELDS:
            values = values[fields[0]] + 1j * values[fields[1]]
        if values.dtype.kind not in "fiuc":
            raise InputError(f"{self.path}: does not hold numbers; save it as a plain array")
        if values.dtype == np.float32 and values.size == 1:
            # A step of 0.002 in single precision still means 0.002.
            values = values.astype(str)
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)

    def place(self, index: int) -> str:
        """Where an element stands in the file, for a message."""
        return f"{self.path}[{index}]"

    def describe(self, index: Index) -> str:
        """What is wrong with an unusable value, and how to mend it."""
        value = self.samples()[index] if len(index) > 1 else self.samples().flat[index[0]]
        where = ", ".join(map(str, index))
        return f"{self.path}[{where}] is {value}, a missing or overloaded sample; correct it"


@dataclass(frozen=True, eq=False, kw_only=True)
class Column(Stored):
    """A table's column, whose `path` is its heading.

    Attributes:
        position: Its place in the table, from 0.
        row_name: Says where a row stands in the file, such as "line 7".
        complaint: Says what is wrong with the column's unusable value in a row.
    """

    position: int
    row_name: Callable[[int], str]
    complaint: Callable[["Column", int], str]

    @property
    def heading(self) -> str:
        return self.path

    @property
    def group(self) -> str:
        return ""

    @property
    def label(self) -> str:
        return f"column {self.position + 1}" + (f" ({self.path[:40]})" if self.path else "")

    def samples(self) -> Samples:
        return self.load()

    def place(self, index: int) -> str:
        return self.row_name(index)

    def describe(self, index: Index) -> str:
        return self.complaint(self, index[0])


@dataclass(frozen=True)
class Times:
    """The bins' start times, or only their numbers if `is_counter`.

    For messages, `place` says where a time stands in the file, and `describe` why it is unusable.
    `counted_from` names the array of unknown meaning from which the numbers were worked out.
    """

    values: Floats
    unit: str | None
    place: Callable[[int], str]
    describe: Callable[[Index], str]
    is_counter: bool = False
    counted_from: str | None = None


@dataclass(frozen=True)
class Stated:
    """A step that a preamble or an attribute states.

    `origin` is the time of the first sample, in the same unit. `place` says where the step stands
    in the file, for messages.
    """

    step: float
    unit: str | None
    place: str
    origin: float = 0.0

    @classmethod
    def of(cls, step: float, unit: str | None, place: str, origin: float) -> "Stated":
        """As stated, but starting at 0 if the origin is NaN or so large that it is a date."""
        return cls(step, unit, place, origin if -math.inf < origin < 1e7 else 0.0)


class Damage(InputError):
    """A fault at the sample `index`. It is refused only if it harms the wanted stretch.

    Most faults harm only their own sample. One that `shifts` may have lost or added a sample, so
    all later samples may be at the wrong times.
    """

    def __init__(self, message: str, index: int = 0, shifts: bool = False) -> None:
        super().__init__(message)
        self.index, self.shifts = index, shifts


class Trace(NamedTuple):
    """A file's `values`, as (trajectory, bin, mode), and what the file says about them.

    Attributes:
        taken_from: The columns or arrays that the values came from.
        describe: For an unusable value, what is wrong with it and where it stands in the file.
        modes: The columns' mode numbers, and `detectors` their names, if the file gives them.
        damage: Faults that the values do not show. One past the last sample is a lost end.
        processed: The file's own words, if it says that it holds an average or an envelope.
        assumed_axes: If only convention said which axis holds the modes, the words for a message:
            how the array was read, and how to overrule that.
        roles: What the array's axes are, if the values are all of one array.
        shot_axes: The array's axes that were flattened into shots.
        first_row: The first row of a table that holds a shot, where its rows are shots.
    """

    values: Samples
    taken_from: str
    describe: Callable[[Index], str]
    times: Times | None = None
    stated: Stated | None = None
    modes: tuple[int, ...] | None = None
    detectors: tuple[str, ...] | None = None
    value_unit: str | None = None
    simulated: bool = False
    damage: Sequence[Damage] = ()
    processed: str | None = None
    assumed_axes: str | None = None
    roles: tuple[str, ...] | None = None
    shot_axes: ShotAxes = ()
    first_row: int = 0


Lister = Callable[[Path, ExitStack], Iterator[Stored]]  # lists the arrays in one format's files


class Contents(NamedTuple):
    """An open file, before its current is chosen.

    Attributes:
        arrays: Its arrays or columns.
        trace: Chooses the trace among some of those.
        preamble: Gives the numbers that the lines above a table set under a name.
    """

    arrays: Sequence[Stored]
    trace: Callable[[Any], Trace]
    preamble: Callable[[str], Sequence[float]] = lambda name: ()


def usable(values: Samples) -> NDArray[np.bool_]:
    """Where values are not NaN, infinite or an overload marker."""
    if values.dtype.kind == "c":
        return usable(values.real) & usable(values.imag)
    return (values < OVERLOAD) & (values > -OVERLOAD)


def all_usable(values: Samples) -> bool:
    """`usable(values).all()`, which a sum of squares nearly always settles at less cost."""
    return bool(np.vdot(values, values).real < OVERLOAD**2 or usable(values).all())


def as_text(value: object) -> str | None:
    """An attribute's text, if it holds any."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str) else None


def counted_times(counts: np.ndarray) -> Floats:
    """Whole-number times as floats. Very large ones are counted from the first.

    Floats cannot tell neighbouring nanoseconds since 1970 apart, as they are 256 apart there.
    """
    elapsed = (counts - counts[0]).astype(np.int64).astype(np.float64)
    resolution = np.spacing(abs(float(counts[0])))
    too_large = resolution > 1 and resolution * len(counts) > 1e-3 * np.ptp(elapsed)
    return elapsed if too_large else counts.astype(np.float64)


def in_memory(path: str, values: np.ndarray, **attributes: object) -> Iterator[Stored]:
    """The arrays in one that is already loaded: itself, or each field of a structure."""
    kind, fields = values.dtype.kind, values.dtype.names
    if fields and fields not in COMPLEX_FIELDS:
        for key in fields:
            yield from in_memory(f"{path}/{key}".lstrip("/"), values[key], **attributes)
    elif kind == "O" and values.size == 1 and isinstance(values.item(), np.ndarray):
        yield from in_memory(path, values.item(), **attributes)
    elif kind in "US" and values.size == 1:
        yield Stored(path, (), lambda: values, words=as_text(values))
    elif kind in "mM":
        counts = values.astype(f"{kind}8[ns]").astype(np.int64)
        yield from in_memory(path, counts, **attributes | {"units": "ns"})
    elif kind in "fiuc" or fields:
        yield Stored(path or "array", values.shape, lambda: values, (), attributes)
