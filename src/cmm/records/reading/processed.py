"""Refuse what is not one raw trace, whatever its format: an envelope, an average or a spectrum."""

import numpy as np

from cmm.errors import InputError
from cmm.records.names import is_frequency
from cmm.records.reading.trace import Floats, Trace

# The pairs of samples that must all rise, or all fall. Noise does so once in 8 million.
_ORDERED_PAIRS = 24


def not_raw(finding: str) -> InputError:
    """The refusal of a file that holds something else than samples against time."""
    return InputError(
        f"{finding}, so it is no single record; save an analog channel against time, in the "
        "scope's sample mode, with no averaging or peak detection"
    )


def refuse_processed(trace: Trace) -> None:
    """Refuse a trace that says it was processed, or whose values or units show it."""
    if trace.processed or "peak detect" in trace.taken_from.lower():
        raise not_raw(f"holds an average or an envelope ({trace.processed or trace.taken_from})")
    if any(clock and is_frequency("", clock.unit) for clock in (trace.times, trace.stated)):
        raise not_raw("holds a spectrum, with frequencies in place of times")
    # If each time stands twice, as in some scopes' envelopes, a few ordered pairs are proof enough.
    times = trace.times.values[:8].tolist() if trace.times else ()
    needed = 4 if len(times) == 8 and times[::2] == times[1::2] else _ORDERED_PAIRS
    if trace.values.shape[1] >= 2 * needed and trace.values.dtype.kind != "c":
        for column in range(min(trace.values.shape[2], 8)):
            if _is_envelope(trace.values[0, :4096, column].real, needed):
                raise not_raw("holds minima and maxima by turns, which is an envelope")


def _is_envelope(samples: Floats, needed: int) -> bool:
    """Whether every pair of samples has the same order, and the steps between pairs go back."""
    within = samples[1::2] - samples[:-1:2]
    rises, falls = np.count_nonzero(within > 0), np.count_nonzero(within < 0)
    # Many equal pairs mean a quiet channel, whose two interleaved converters differ by one step.
    if min(rises, falls) > 0 or rises + falls < max(needed, 0.9 * len(within)):
        return False
    between = samples[2::2] - samples[1:-1:2]
    return bool(np.mean(between < 0 if rises else between > 0) > 0.5)
