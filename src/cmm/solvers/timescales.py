"""How fast a model changes. An error estimate means something only once steps resolve that."""

import numpy as np

from cmm.errors import InputError
from cmm.model.signal import Signal, Signals
from cmm.model.system import System
from cmm.solvers.cells import cut_into_cells

MAX_CHOSEN_STEPS = 1_000_000
NOTABLE_ERROR = 1e-3  # a time step that changes a variance by a larger part is warned of
_SAMPLES = 1 << 16
_SHARP = 100 / _SAMPLES  # of a run; the samples have seen a feature this narrow, or a singularity
_LEAST_AREA = 1e-6  # a phase or a decay; a peak with less may be missed
_SPANS = 16  # a run is cut into this many equal spans, and those into cells where needed
_MOST_FOR_A_PULSE = 20_000  # a pulse keeps its area in any step, so it need not always be resolved


def smooth_time(signals: Signals, duration: float) -> float:
    """The width ∫|f′| / ∫|f″| of the finest feature that a coefficient has between two edges."""
    if not signals.smooth:
        return duration
    varying = Signals(signals.name, (c for c in signals.coefficients if isinstance(c, Signal)))
    budget = _SAMPLES * min(1, 64 / len(varying.coefficients))
    starts, stops = np.transpose(signals.pieces(duration))
    counts = np.maximum(64, (budget * (stops - starts) / duration).astype(int))
    shortest = duration
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for pieces in np.array_split(alike, min(len(alike), 1 + len(alike) * count // _SAMPLES)):
            start, length = starts[pieces], (stops - starts)[pieces]
            times = start + (np.arange(count)[:, None] + 0.5) * (length / count)
            values = varying(times, start + length / 2)
            slope, bend = (np.abs(np.diff(values, n, axis=0)).sum(axis=0) for n in (1, 2))
            real = bend > 1e-9 * np.abs(values).max(axis=0)  # a smaller bend is only rounding
            if signals.curves:  # a waveform's corners cut broad features into short pieces
                real &= slope < bend * count / 8
            widths = (length[:, None] / count * slope)[real] / bend[real]
            shortest = widths.min(initial=shortest)
    return float(shortest)


def longest_step(signals: Signals, duration: float) -> float:
    """The `smooth_time`, for an integrator that would step over any feature that it has missed.

    Cells find a peak between its samples, since they are cut by the formula. That is refused.
    """
    if (found := smooth_time(signals, duration)) < _SHARP * duration:
        return found
    (cells,) = cut_into_cells(signals, np.zeros(1), np.array([duration]))
    starts, stops = np.transpose(signals.pieces(duration)) / duration
    piece = starts.searchsorted(cells.start + cells.width / 2, "right") - 1
    spacing, sizes = np.minimum(1 / _SAMPLES, (stops - starts)[piece] / 64), np.abs(cells.mean)
    inner = np.diff(piece, prepend=-1) + np.diff(piece, append=len(starts)) == 0
    unseen = (cells.width < spacing) & inner  # the integrator looks at the ends of each piece
    # A kink gets narrow cells too, but the coefficient is no larger there than elsewhere.
    peaks = sizes * (sizes > 4 * sizes[~unseen].max(axis=0, initial=0))
    if (cells.width @ peaks).max() * duration > _LEAST_AREA:
        when = cells.start[peaks.max(axis=1).argmax()] * duration
        raise InputError(
            f"{signals.name}: a coefficient has a peak at t = {when:.6g} that is too narrow to "
            f"follow in a run of {duration:g}; write it as a pulse(start, stop) of the same area"
        )
    return found


def resolving_steps(system: System, duration: float) -> int:
    """Steps enough for the decay, for the terms in Q·P, for each smooth feature and each pulse."""
    hamiltonian = system.coefficients.hamiltonian
    starts, stops = np.transpose(hamiltonian.pieces(duration))
    values = hamiltonian((starts + stops) / 2)
    mixing = system.structure.dynamics(values, np.zeros(len(system.rates))).drift_p
    turns = np.abs(mixing).sum(axis=2).max(axis=1) @ (stops - starts)
    steps = decay_times(system, duration) + turns
    for signals in (hamiltonian, system.channel_rates):
        for_pulses = 2 * duration / min(signals.widths(duration), default=np.inf)
        for_features = duration / smooth_time(signals, duration)
        steps = max(steps, for_features, min(_MOST_FOR_A_PULSE, for_pulses))
    if not steps <= MAX_CHOSEN_STEPS:
        raise InputError(
            f"a duration of {duration:g} is {steps:.2g} times the model's shortest time scale, "
            f"and the limit is {MAX_CHOSEN_STEPS:,}; check that it is in the unit of 1/kappa"
        )
    return int(np.ceil(steps))


def _over_a_run(signals: Signals, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """Stretches in which coefficients change little: their lengths, and the coefficients' means."""
    if signals.constant or not duration:
        return np.array([duration]), signals(np.zeros(1))
    width = duration / _SPANS
    batches = list(cut_into_cells(signals, np.arange(_SPANS) * width, np.full(_SPANS, width)))
    lengths = np.concatenate([cells.width * width for cells in batches])
    return lengths, np.concatenate([cells.mean for cells in batches])


def _for_each_mode(system: System, matrix: str, values: np.ndarray) -> np.ndarray:
    """The sums (time, mode) down the columns of a matrix, from the `system.rates` (time, entry)."""
    sums = np.zeros((len(values), system.modes))
    for column, (name, _, mode) in enumerate(system.rates):
        if name == matrix:
            sums[:, mode] += values[:, column]
    return sums


def decay_times(system: System, duration: float) -> float:
    """How many decay times a run lasts: κT for a plain loss. Gain counts as decay does."""
    lengths, rates = _over_a_run(system.coefficients.rates, duration)
    return float(2 * _for_each_mode(system, "damping", np.abs(rates)).max(axis=1) @ lengths)


def decay_times_of_detectors(system: System, duration: float) -> np.ndarray:
    """∫κ dt for each monitored channel. For an operator other than a, κ is its rate on Q."""
    channels = [system.channels[d] for d in system.monitored]
    rates = (channel.rate * sum(x * x for x in channel.u.values()) for channel in channels)
    lengths, values = _over_a_run(Signals(system.coefficients.rates.name, rates), duration)
    return lengths @ values


def collapse_rates(system: System, duration: float) -> tuple[float, float]:
    """How fast the record narrows Q, at the most: for the input, and in the steady state.

    For a plain loss these are 2ηκ·Var(Q), with the input's variance and with the thermal excess
    that the measurement leaves in the long run.
    """
    _, rates = _over_a_run(system.coefficients.rates, duration)
    coupling = _for_each_mode(system, "signal", rates**2)
    diagonal = rates * [j == k for _, j, k in system.rates]
    diffusion, damping = (_for_each_mode(system, x, diagonal) for x in ("diffusion_q", "damping"))
    initial = coupling * np.diag(system.input.covariance)[: system.modes]
    return float(initial.max()), float(np.sqrt(coupling * (diffusion - damping).clip(0)).max())
