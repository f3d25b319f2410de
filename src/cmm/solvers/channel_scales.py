"""How fast a model's channels damp and measure its modes, when their rates may depend on time."""

import numpy as np

from cmm.model.signal import Signals
from cmm.model.system import System
from cmm.solvers.cells import cut_into_cells

_SPANS = 16  # that a run is cut into, before any of them is cut further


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
