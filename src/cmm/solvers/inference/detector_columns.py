"""Match the columns of a record to the detectors of a model."""

import numpy as np

from cmm.errors import InputError
from cmm.model.system import System
from cmm.records.record import Record

NO_DETECTOR = "the model monitors no mode; give a mode or a channel an eta above 0"


def monitors_a_channel(system: System) -> bool:
    """Whether any detector belongs to one of the model's `channels`, and not to a mode."""
    return any(d >= system.modes for d in system.monitored)


def listed_detectors(system: System) -> str:
    """The model's detectors, in words and in the order of the record."""
    if not monitors_a_channel(system):
        return f"modes {[j + 1 for j in system.monitored]}"
    count = len(system.detectors)
    which = "the detector" if count == 1 else f"{count} detectors, in this order"
    return f"{which}: {', '.join(system.detectors)}"


def detector_columns(system: System, record: Record) -> list[int]:
    """The record's column for each of the model's detectors.

    Columns are matched by their detectors' names or their modes' numbers, where the record has
    those. If the model monitors a channel, numbers only put the columns in order.
    """
    if not isinstance(record, Record):
        raise InputError(
            f"expected a cmm.Record, not {type(record).__name__}; "
            "use cmm.read_record(path) or cmm.Record(current, dt)"
        )
    wanted, columns = system.detectors, record.current.shape[2]
    names, holds = record.detectors, f"{columns} current(s) in each bin"
    if names:
        holds = f"the currents of {', '.join(names)}"
    elif record.modes and not monitors_a_channel(system):
        names = tuple(f"mode {number}" for number in record.modes)
        holds = f"the currents of modes {list(record.modes)}"
    if names and sorted(names) == sorted(wanted):
        return [names.index(name) for name in wanted]
    if not names and columns == len(wanted):
        return np.argsort(record.modes or range(columns)).tolist()

    kind = "detector" if monitors_a_channel(system) else "monitored mode"
    remedy = f"give one current for each {kind}, or set eta: 0 for the others"
    if len(wanted) == 1 and not names:
        remedy = (
            "if they are shots, say so with --shots rows or --shots columns, or name the array's "
            "axes with --axes; or else choose one with --columns"
        )
    monitors = f"the model monitors {listed_detectors(system)}; {remedy}"
    raise InputError(
        f"{record.source or 'the record'} holds {holds}, and {monitors if wanted else NO_DETECTOR}"
    )


def monitored_current(system: System, record: Record) -> np.ndarray:
    """The record's current (trajectory, bin, detector), in the order of the model's detectors."""
    order = detector_columns(system, record)
    return record.current if order == sorted(order) else record.current[..., order]
