"""One or several files as one stack of shots on one clock."""

import math
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cmm.errors import InputError, about
from cmm.records.arrays.formats import binary_format, open_arrays
from cmm.records.arrays.reader import array_trace
from cmm.records.clock import Clock, first_sample, quantity, settle_clock
from cmm.records.options import Selection, flag
from cmm.records.text.reader import text_trace
from cmm.records.trace import Floats, Trace

File = str | os.PathLike[str]
Files = File | Iterable[File]

# Steps fitted to rounded times differ by up to this, relatively, though the clock is the same.
SAME_STEP = 1e-4


@dataclass(frozen=True)
class Shots:
    """A trace from its chosen start on, which is `clock.origin`, and the names of its files."""

    trace: Trace
    clock: Clock
    source: str
    lead: Floats
    provenance: dict[str, str | float]

    @property
    def values(self) -> Floats:
        return self.trace.values

    @property
    def modes(self) -> tuple[int, ...] | None:
        return self.trace.modes


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the file's name before any refusal."""
    try:
        with about(source):
            yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(f"{source}: cannot be read ({reason}); check the path") from None
    except MemoryError:
        raise InputError(f"{source}: does not fit in memory; split it into parts") from None


def file_list(what: str, files: object) -> list[Path]:
    """One path or several, as a list."""
    several = isinstance(files, Iterable) and np.iterable(files) and not isinstance(files, str)
    given = list(files) if isinstance(files, Iterable) and several else [files]
    paths = [Path(file) for file in given if isinstance(file, str | os.PathLike)]
    if not paths or len(paths) < len(given):
        raise InputError(
            f"{what}: give the path of a file, or a list of at least one path; "
            "for an array of currents, use cmm.Record"
        )
    return paths


def read_shots(paths: list[Path], selection: Selection) -> Shots:
    """The shots of all the files, in the order given."""
    first = _read_file(paths[0], selection)
    if len(paths) == 1:
        return first
    stack = [first.trace.values]
    leads = [first.lead]
    provenance = first.provenance
    for path in paths[1:]:
        other = _read_file(path, selection)
        with naming(path):
            refuse_mismatch(other, first)
            _refuse_other_shots(other, first)
        stack.append(other.trace.values)
        leads.append(other.lead)
        provenance = provenance | {k: v for k, v in other.provenance.items() if k == "simulated"}
    names = f"{paths[0]} to {paths[-1]} ({len(paths)} files)"
    return Shots(
        replace(first.trace, values=np.concatenate(stack)),
        first.clock,
        names if len(paths) > 5 else ", ".join(map(str, paths)),
        np.concatenate([x[:, x.shape[1] - min(y.shape[1] for y in leads) :] for x in leads]),
        provenance,
    )


def refuse_mismatch(shots: Shots, reference: Shots) -> None:
    """Refuse a file that was not taken as the reference was: on its clock, in its units."""
    clock, other = shots.clock, reference.clock
    units_differ = clock.unit and other.unit and clock.unit != other.unit
    if units_differ or not math.isclose(clock.step, other.step, rel_tol=SAME_STEP):
        steps = [quantity(c.step, c.unit) for c in (clock, other)]
        raise InputError(
            f"has a step of {steps[0]}, but {reference.source} has {steps[1]}; use files taken at "
            f"one sampling rate, and {flag('time_unit')} if only their units differ"
        )
    mine, theirs = shots.trace, reference.trace
    named = mine.modes and theirs.modes and mine.modes != theirs.modes
    if named or mine.values.shape[2] != theirs.values.shape[2]:
        modes = [t.modes or f"{t.values.shape[2]} unnumbered" for t in (mine, theirs)]
        raise InputError(
            f"holds the modes {modes[0]}, but {reference.source} holds {modes[1]}; use files "
            f"with the same modes, or choose them with {flag('columns')}"
        )
    if (
        mine.value_unit
        and theirs.value_unit
        and _volts(mine.value_unit) != _volts(theirs.value_unit)
    ):
        raise InputError(
            f"is in {mine.value_unit}, but {reference.source} is in {theirs.value_unit}; "
            "save both in one unit"
        )


def _volts(unit: str) -> str:
    return unit.lower().replace("volts", "v").replace("volt", "v")


def _refuse_other_shots(shots: Shots, reference: Shots) -> None:
    lengths = [s.trace.values.shape[1] for s in (shots, reference)]
    if lengths[0] != lengths[1]:
        raise InputError(
            f"has {lengths[0]} samples, but {reference.source} has {lengths[1]}; shots read "
            "together must be equally long, so trim them or read them one by one"
        )
    # A current's size depends on its unit of time, so such files are on different scales.
    if shots.clock.scale != reference.clock.scale:
        raise InputError(
            f"has its times in another unit than {reference.source}; read them one by one"
        )


def _read_file(path: Path, selection: Selection) -> Shots:
    with naming(path), warnings.catch_warnings(), np.errstate(all="ignore"):
        # What the libraries warn of is either harmless here or refused with a better message.
        warnings.simplefilter("ignore")
        trace = _trace(path, selection)
        clock = settle_clock(trace, selection)
        first = first_sample(clock, selection.start, trace.values.shape[1])
    clock = replace(clock, origin=clock.origin + first * clock.step)
    facts = {
        "taken_from": trace.taken_from,
        "columns": selection.columns and ",".join(map(str, selection.columns)),
        "time_column": selection.time_column,
        "shots": selection.shots,
        "sample_step": clock.step,
        "start": clock.origin,
        "time_unit": clock.unit,
        "simulated": "yes" if trace.simulated else None,
    }
    return Shots(
        replace(trace, values=trace.values[:, first:], times=None),
        clock,
        str(path),
        trace.values[:, : first * selection.lead],
        {key: fact for key, fact in facts.items() if isinstance(fact, str | int | float)},
    )


def _trace(path: Path, selection: Selection) -> Trace:
    if path.is_dir():
        raise InputError("is a folder; name the files in it, such as with *.csv")
    if not path.is_file():
        raise InputError(
            "is not a regular file; save the record to one first"
            if path.exists()
            else "no such file; check the path"
        )
    if path.stat().st_size == 0:
        raise InputError("is empty; save the record again")
    lister = binary_format(path)
    if lister is None:
        return text_trace(path, selection)
    with open_arrays(path, lister) as arrays:
        return array_trace(arrays, selection)
