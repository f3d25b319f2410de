"""One or several files as one stack of shots on one clock."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmm.errors import InputError, about
from cmm.records.options import Selection, flag
from cmm.records.reading import formats
from cmm.records.reading.arrays import NumpyReader, array_trace
from cmm.records.reading.clock import Clock, quantity
from cmm.records.reading.processed import refuse_processed
from cmm.records.reading.stretch import Stretch, wanted_stretch, way_around
from cmm.records.reading.text import TextReader
from cmm.records.reading.trace import Contents, Damage, Samples, Trace, all_usable, usable
from cmm.runtime.progress import doing

# Steps that were fitted to rounded times may differ by this, relatively, on the same clock.
SAME_STEP = 1e-4


class Form(NamedTuple):
    """What all the files of a record, and its vacuum trace, must have in common.

    `columns` counts the modes or detectors. The fields after it are as in `Trace`.
    """

    source: str
    clock: Clock
    columns: int
    modes: tuple[int, ...] | None
    detectors: tuple[str, ...] | None
    value_unit: str | None
    assumed_axes: str | None


@dataclass(frozen=True)
class Shots:
    """The wanted stretch of some files, in their own units.

    Attributes:
        samples: (shot, sample, mode), all finite. I/Q data are complex.
        lead: How many of the samples come before the time `form.clock.origin`.
        files: The files, and in `counts` the number of shots from each.
        provenance: How the files were read.
    """

    samples: Samples
    lead: int
    form: Form
    files: Sequence[Path]
    counts: Sequence[int]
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


def read_shots(paths: Sequence[Path], selection: Selection) -> Shots:
    """The shots of all the files, in the order given."""
    stack = Stack(selection)
    for_each_file(paths, selection, lambda path, file: stack.add(path, file.trace(file.arrays)))
    return stack.shots()


def for_each_file(
    paths: Sequence[Path], selection: Selection, use: Callable[[Path, Contents], None]
) -> None:
    """Open one file after another, and call `use` with its contents. A refusal names the file."""
    text, numpy = TextReader(selection), NumpyReader(selection)
    with np.errstate(all="ignore"), doing("reading the records"):
        for path in paths:
            with naming(path), ExitStack() as files:
                inner, head = formats.opened(path, files)
                arrays = formats.listed_arrays(inner, head, files)
                if arrays is None:
                    use(path, text.contents(inner, head))
                elif formats.is_numpy(head):
                    use(path, Contents(arrays, numpy.trace))
                else:
                    use(path, Contents(arrays, partial(array_trace, selection=selection)))


class Stack:
    """Collects the wanted stretch of one file after another."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.files: list[Path] = []
        self.parts: list[Samples] = []
        self.leads: list[int] = []
        self.provenance: dict[str, str | float] = {}
        # Files mostly share their times, which are then checked only once.
        self.last: tuple[object, Stretch] | None = None

    def add(self, path: Path, trace: Trace) -> None:
        """Take in a file's trace, unless it is damaged or unlike the first file's."""
        refuse_processed(trace)
        try:
            stretch = self._stretch(trace)
            if damage := _first_damage(trace, stretch.first, stretch.end, self.selection):
                raise damage
        except Damage as damage:
            raise InputError(f"{damage}{way_around(damage, trace, self.selection)}") from None
        earliest = first = stretch.first
        if self.selection.lead:
            sound = usable(trace.values[:, :first]).all(axis=(0, 2))
            earliest = max(stretch.earliest, int(np.flatnonzero(~sound).max(initial=-1)) + 1)
        samples = _real_or_iq(trace.values[:, earliest : stretch.end], trace, self.selection)
        length = stretch.end - first
        labels = trace.modes, trace.detectors, trace.value_unit, trace.assumed_axes
        form = Form(str(path), stretch.clock, samples.shape[2], *labels)
        if not self.files:
            self.form, self.length = form, length
            self.provenance = _provenance(trace, stretch, self.selection)
        elif (form[1:], length) != (self.form[1:], self.length):
            refuse_mismatch(form, self.form)
            self._refuse_other_shots(form, length)
        if trace.simulated:
            self.provenance["simulated"] = "yes"
        self.files.append(path)
        self.parts.append(samples)
        self.leads.append(first - earliest)

    def shots(self) -> Shots:
        """All that was added. The lead is the shortest that any file has."""
        lead, files = min(self.leads), self.files
        parts = [part[:, own - lead :] for part, own in zip(self.parts, self.leads, strict=True)]
        self.parts = []
        source = ", ".join(map(str, files[:5]))
        if len(files) > 5:
            source = f"{files[0]} to {files[-1]} ({len(files)} files)"
        with naming(source):
            samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
        counts = [len(part) for part in parts]
        form = self.form._replace(source=source)
        return Shots(samples, lead, form, files, counts, self.provenance)

    def _stretch(self, trace: Trace) -> Stretch:
        times, bins, selection = trace.times, trace.values.shape[1], self.selection
        own_times = times and (times.unit, times.is_counter, times.values.tobytes())
        timing = bins, trace.stated, own_times
        if self.last is None or self.last[0] != timing:
            try:
                self.last = timing, wanted_stretch(trace, selection)
            except InputError as refusal:
                # Damage in the values is named first if it comes earlier than that in the times,
                # and before any option that is missing.
                if selection.start is not None:
                    raise
                damage = _first_damage(trace, 0, bins, selection)
                if isinstance(refusal, Damage):
                    earlier = damage and damage.index < refusal.index
                    if damage and earlier and way_around(damage, trace, selection):
                        raise damage from None
                elif damage and selection.stop is None:
                    raise damage from None
                raise
        return self.last[1]

    def _refuse_other_shots(self, form: Form, length: int) -> None:
        if length != self.length:
            remedy = "read them one by one"
            if min(length, self.length) > 1:
                remedy += f", or end all at one time with {flag('stop')}"
            raise InputError(
                f"has {length} samples, but {self.form.source} has {self.length}; shots read "
                f"together must be equally long, so {remedy}"
            )
        # A current's size depends on its unit of time, so such files are on different scales.
        if form.clock.scale != self.form.clock.scale:
            raise InputError(
                f"has its times in another unit than {self.form.source}; read them one by one"
            )


def refuse_mismatch(form: Form, reference: Form) -> None:
    """Refuse a file that was not taken as the reference was: on its clock, and in its units."""
    clock, other = form.clock, reference.clock
    units_differ = clock.unit and other.unit and clock.unit != other.unit
    if units_differ or not math.isclose(clock.step, other.step, rel_tol=SAME_STEP):
        steps = [quantity(c.step, c.unit) for c in (clock, other)]
        raise InputError(
            f"has a step of {steps[0]}, but {reference.source} has {steps[1]}; use files taken at "
            f"one sampling rate, and {flag('time_unit')} if only their units differ"
        )
    labels = form.modes or form.detectors, reference.modes or reference.detectors
    if (all(labels) and labels[0] != labels[1]) or form.columns != reference.columns:
        modes = [x.modes or x.detectors or f"{x.columns} unnumbered" for x in (form, reference)]
        raise InputError(
            f"holds the modes {modes[0]}, but {reference.source} holds {modes[1]}; use files "
            f"with the same modes, or choose them with {flag('columns')}"
        )
    units = form.value_unit, reference.value_unit
    if units[0] and units[1] and _volts(units[0]) != _volts(units[1]):
        raise InputError(
            f"is in {units[0]}, but {reference.source} is in {units[1]}; save both in one unit"
        )


def _volts(unit: str) -> str:
    return unit.lower().replace("volts", "v").replace("volt", "v")


def _first_damage(trace: Trace, first: int, end: int, selection: Selection) -> Damage | None:
    """The earliest damage that harms the samples from `first` to before `end`."""
    found = [
        damage
        for damage in trace.damage
        if (damage.index < end or selection.stop is None)
        and (damage.shifts or damage.index >= first)
    ]
    if not all_usable(trace.values[:, first:end]):
        sound = usable(trace.values[:, first:end])
        index = int(np.argmin(sound.all(axis=(0, 2))))
        shot, mode = np.argwhere(~sound[:, index])[0].tolist()
        found.append(Damage(trace.describe((shot, first + index, mode)), first + index))
    return min(found, key=lambda damage: damage.index, default=None)


def _provenance(trace: Trace, stretch: Stretch, selection: Selection) -> dict[str, str | float]:
    clock, phase = stretch.clock, selection.phase
    end = clock.origin + (stretch.end - stretch.first) * clock.step
    facts = {
        "taken_from": trace.taken_from,
        "columns": selection.columns and ",".join(map(str, selection.columns)),
        "time_column": selection.time_column,
        "shots": selection.shots,
        "axes": selection.axes and ",".join(selection.axes),
        "sample_step": clock.step,
        "start": clock.origin,
        "stop": None if selection.stop is None else end,
        "phase": phase and (phase[0] if len(phase) == 1 else ",".join(map(repr, phase))),
        "carrier": selection.carrier,
        "time_unit": clock.unit,
    }
    return {key: fact for key, fact in facts.items() if isinstance(fact, str | int | float)}


def _real_or_iq(values: Samples, trace: Trace, selection: Selection) -> Samples:
    """Real samples or, if a phase is given, I + iQ. Real columns are then taken in pairs."""
    phase, is_complex = selection.phase, values.dtype.kind == "c"
    if phase is None:
        if is_complex and values.imag.any():
            raise InputError(
                f"holds complex (I/Q) samples; give the phase of the measured quadrature with "
                f"{flag('phase')}, in radians, where 0 takes I"
            )
        return values.real
    if not is_complex:
        if values.shape[2] % 2 or trace.modes:
            # A vacuum trace of one quadrature serves for any other, since all have the same gain.
            if selection.whole:
                return values
            raise InputError(
                f"holds real currents, which have no phase; leave out {flag('phase')}, or name "
                "the columns of I and Q, in that order, with --columns"
                + (f". It {trace.assumed_axes}" if trace.assumed_axes else ", or use --axes")
            )
        values = values[..., ::2] + 1j * values[..., 1::2]
    if len(phase) not in (1, values.shape[2]):
        raise InputError(
            f"{flag('phase')} has {len(phase)} numbers, but the number of modes in the record is "
            f"{values.shape[2]}; give one number, with a decimal point, or one for each mode"
        )
    return values
