"""One or several files as one stack of shots on one clock."""

import math
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cmm.errors import InputError, about
from cmm.records.options import Selection, flag
from cmm.records.reading import formats
from cmm.records.reading.choice import array_trace
from cmm.records.reading.clock import Clock, Stretch, quantity, wanted_stretch, way_around
from cmm.records.reading.text import TextReader
from cmm.records.reading.trace import Damage, Floats, Samples, Trace, usable
from cmm.runtime.progress import doing

File = str | os.PathLike[str]
Files = File | Iterable[File]

# Steps fitted to rounded times differ by up to this, relatively, though the clock is the same.
SAME_STEP = 1e-4


@dataclass(frozen=True)
class Shots:
    """The wanted stretch of some files, in their own units, from the time `clock.origin` on.

    `values` are (trajectory, bin, mode), real and finite. `lead` holds, if they were asked for,
    the sound samples just before them. `provenance` says how the files were read.
    """

    values: Floats
    lead: Floats
    clock: Clock
    source: str
    modes: tuple[int, ...] | None
    value_unit: str | None
    provenance: dict[str, str | float]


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
        raise InputError(f"{source}: does not fit in memory; save it in parts") from None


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
    reader, files = _Reader(selection), []
    with np.errstate(all="ignore"), doing("reading the records"):
        for path in paths:
            with naming(path):
                files.append(reader.shots(path))
                refuse_mismatch(files[-1], files[0])
                _refuse_other_shots(files[-1], files[0])
    if len(files) == 1:
        return files[0]
    lead = min(file.lead.shape[1] for file in files)
    simulated = any("simulated" in file.provenance for file in files)
    names = f"{paths[0]} to {paths[-1]} ({len(paths)} files)"
    return replace(
        files[0],
        values=np.concatenate([file.values for file in files]),
        lead=np.concatenate([file.lead[:, file.lead.shape[1] - lead :] for file in files]),
        source=names if len(paths) > 5 else ", ".join(map(str, paths)),
        provenance=files[0].provenance | ({"simulated": "yes"} if simulated else {}),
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
    named = shots.modes and reference.modes and shots.modes != reference.modes
    if named or shots.values.shape[2] != reference.values.shape[2]:
        modes = [t.modes or f"{t.values.shape[2]} unnumbered" for t in (shots, reference)]
        raise InputError(
            f"holds the modes {modes[0]}, but {reference.source} holds {modes[1]}; use files "
            f"with the same modes, or choose them with {flag('columns')}"
        )
    if (
        shots.value_unit
        and reference.value_unit
        and _volts(shots.value_unit) != _volts(reference.value_unit)
    ):
        raise InputError(
            f"is in {shots.value_unit}, but {reference.source} is in {reference.value_unit}; "
            "save both in one unit"
        )


def _volts(unit: str) -> str:
    return unit.lower().replace("volts", "v").replace("volt", "v")


def _refuse_other_shots(shots: Shots, reference: Shots) -> None:
    lengths = [s.values.shape[1] for s in (shots, reference)]
    if lengths[0] != lengths[1]:
        raise InputError(
            f"has {lengths[0]} samples, but {reference.source} has {lengths[1]}; shots read "
            "together must be equally long, so read them one by one"
            + (f", or end all at one time with {flag('stop')}" if min(lengths) > 1 else "")
        )
    # A current's size depends on its unit of time, so such files are on different scales.
    if shots.clock.scale != reference.clock.scale:
        raise InputError(
            f"has its times in another unit than {reference.source}; read them one by one"
        )


class _Reader:
    """Reads one file after another, and settles only once what they have in common."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.text = selection, TextReader(selection)
        self.last: tuple[object, Stretch] | None = None

    def shots(self, path: Path) -> Shots:
        with ExitStack() as files:
            trace = self._trace(path, files)
            try:
                stretch = self._stretch(trace)
                _refuse_damage(trace, stretch.first, stretch.end, self.selection)
            except Damage as damage:
                raise InputError(f"{damage}{way_around(damage, trace, self.selection)}") from None
        return _cut(trace, stretch, self.selection, str(path))

    def _trace(self, path: Path, files: ExitStack) -> Trace:
        head = _head(path)
        if inner := formats.unpacked(path, head, files):
            path, head = inner, _head(inner)
        if not (lister := formats.array_lister(path, head)):
            return self.text.trace(path, head)
        with formats.refusing_damage():
            arrays = list(lister(path, files))
        return array_trace(arrays, self.selection)

    def _stretch(self, trace: Trace) -> Stretch:
        times, bins, selection = trace.times, trace.values.shape[1], self.selection
        timing = (
            bins,
            trace.stated,
            times and (times.unit, times.is_counter, times.values.tobytes()),
        )
        if self.last is None or self.last[0] != timing:
            try:
                self.last = timing, wanted_stretch(trace, selection)
            except InputError as refusal:
                # Damage that no option mends is named before an option that is missing.
                if (
                    selection.start is None
                    and selection.stop is None
                    and not isinstance(refusal, Damage)
                ):
                    _refuse_damage(trace, 0, bins, selection)
                raise
        return self.last[1]


def _head(path: Path) -> bytes:
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError("no such file; check the path") from None
    if stat.S_ISDIR(mode):
        raise InputError("is a folder; name the files in it, such as with *.csv")
    if not stat.S_ISREG(mode):
        raise InputError("is not a regular file; save the record to one first")
    with path.open("rb") as file:
        if head := file.read(formats.HEAD):
            return head
    raise InputError("is empty; save the record again")


def _refuse_damage(trace: Trace, first: int, end: int, selection: Selection) -> None:
    """Refuse the earliest damage that harms the samples from `first` to before `end`."""
    found = [
        damage
        for damage in trace.damage
        if (damage.index < end or selection.stop is None)
        and (damage.shifts or damage.index >= first)
    ]
    if not (sound := usable(trace.values[:, first:end])).all():
        index = int(np.argmin(sound.all(axis=(0, 2))))
        shot, mode = np.argwhere(~sound[:, index])[0].tolist()
        found.append(Damage(trace.describe((shot, first + index, mode)), first + index))
    if found:
        raise min(found, key=lambda damage: damage.index)


def _cut(trace: Trace, stretch: Stretch, selection: Selection, source: str) -> Shots:
    earliest = first = stretch.first
    if selection.lead:
        sound = usable(trace.values[:, :first]).all(axis=(0, 2))
        earliest = max(stretch.earliest, int(np.flatnonzero(~sound).max(initial=-1)) + 1)
    values = _quadrature(trace.values[:, earliest : stretch.end], trace, selection)
    clock, phase = stretch.clock, selection.phase
    facts = {
        "taken_from": trace.taken_from,
        "columns": selection.columns and ",".join(map(str, selection.columns)),
        "time_column": selection.time_column,
        "shots": selection.shots,
        "sample_step": clock.step,
        "start": clock.origin,
        "stop": None
        if selection.stop is None
        else clock.origin + (stretch.end - first) * clock.step,
        "phase": phase and (phase[0] if len(phase) == 1 else ",".join(map(repr, phase))),
        "time_unit": clock.unit,
        "simulated": "yes" if trace.simulated else None,
    }
    return Shots(
        values[:, first - earliest :],
        values[:, : first - earliest],
        clock,
        source,
        trace.modes,
        trace.value_unit,
        {key: fact for key, fact in facts.items() if isinstance(fact, str | int | float)},
    )


def _quadrature(values: Samples, trace: Trace, selection: Selection) -> Floats:
    """Re(e^(−iθ)(I + iQ)) of complex values, or of real ones that hold I and Q side by side."""
    phase, is_complex = selection.phase, values.dtype.kind == "c"
    if phase is None:
        if is_complex and values.imag.any():
            raise InputError(
                f"holds complex (I/Q) samples; give the phase of the measured quadrature with "
                f"{flag('phase')}, in radians, where 0 takes I"
            )
        return values.real
    if not is_complex and (values.shape[2] % 2 or trace.modes):
        # A vacuum trace of one quadrature has the gain of any other.
        if selection.whole:
            return values.real
        raise InputError(
            f"holds real currents, which have no phase; leave out {flag('phase')}, or name the "
            "columns of I and Q, in that order, with --columns"
        )
    i, q = (
        (values.real, values.imag)
        if is_complex
        else (values.real[..., ::2], values.real[..., 1::2])
    )
    if len(phase) not in (1, i.shape[2]):
        raise InputError(
            f"{flag('phase')} has {len(phase)} numbers, but the number of modes in the record is "
            f"{i.shape[2]}; give one number, with a decimal point, or one for each mode"
        )
    return i * np.cos(phase) + q * np.sin(phase)
