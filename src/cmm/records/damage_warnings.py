"""Warn of clipped samples and of stretches that hold one value, and say where they are."""

import numpy as np

from cmm.detector.damage import Mask, clipped, held
from cmm.errors import RecordWarning, warn
from cmm.records.options import listed
from cmm.records.reading.clock import quantity
from cmm.records.reading.shots import Shots
from cmm.records.reading.trace import Floats

_MOST_WARNINGS = 4  # Shots that were taken for modes would each have their own.


def warn_of_damage(shots: Shots) -> None:
    """Test each channel that was digitised. I and Q are tested apart, since each clips alone."""
    columns = shots.samples.shape[2]
    complaints: list[str] = []
    for column in range(columns):
        samples = shots.samples[..., column]
        parts = {"": samples.real}
        if samples.dtype.kind == "c" and samples.imag.any():
            parts = {", I": samples.real, ", Q": samples.imag}
        for part, values in parts.items():
            which = (f", column {column + 1}" if columns > 1 else "") + part
            complaints += [f"{which}: {complaint}" for complaint in _complaints(values, shots)]
    for complaint in complaints[:_MOST_WARNINGS]:
        warn(f"{shots.form.source}{complaint}.", RecordWarning)


def _complaints(values: Floats, shots: Shots) -> list[str]:
    complaints = []
    at_limits, constant = clipped(values), held(values)
    if at_limits is not None:
        limits = " and ".join(f"{limit:.6g}" for limit in np.unique(values[at_limits]))
        complaints.append(
            f"{_how_many(at_limits, shots)} are piled up at {limits}, which shows clipping at the "
            "digitiser's limits. The displacements will achieve less than the variances claim; "
            "record again with a wider range"
        )
        constant = None if constant is None else constant & ~at_limits
    if constant is not None and constant.any():
        shot, first = np.unravel_index(constant.argmax(), constant.shape)
        value, clock = values[shot, first] + 0.0, shots.form.clock
        length = int(np.append(values[shot, first:] == value, False).argmin())
        start = clock.origin + (first - shots.lead) * clock.step
        cause = "a lost buffer or a held reading"
        if value != 0 and value in (values.min(), values.max()):
            cause = f"clipping, {cause}"
        complaints.append(
            f"{_how_many(constant, shots)} lie in stretches that hold one value, which shot noise "
            f"never does. The first stretch is {length:,} samples of {value:.6g}, from the time "
            f"{start:.9g} to {quantity(start + length * clock.step, clock.unit)}. Likely cause: "
            f"{cause}; leave those shots out, or avoid the stretch with --start or --stop"
        )
    return complaints


def _how_many(found: Mask, shots: Shots) -> str:
    """The number of damaged samples, and the shots and the first file that they are in."""
    count, numbers = np.count_nonzero(found), np.flatnonzero(found.any(axis=1))
    text = f"{count:,} samples ({100 * count / found.size:.3g} %)"
    if len(found) == 1:
        return text
    names = listed([str(number) for number in numbers[:8]] + [""] * (len(numbers) - 8))
    text += f" in {len(numbers):,} of {len(found):,} shots ({names}, counted from 0"
    if len(shots.files) > 1:
        file = np.searchsorted(np.cumsum(shots.counts), numbers[0], side="right")
        text += f"; the first is in {shots.files[file]}"
    return text + ")"
