"""How fast a model changes. An error estimate means something only once steps resolve that."""

import warnings
from functools import lru_cache

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.symbols import Numbers, linear_terms
from cmm.model.signal import Signal, Signals
from cmm.model.system import System

MAX_CHOSEN_STEPS = 1_000_000
NOTABLE_ERROR = 1e-3  # of a variance, relatively: a step that costs more is warned of
_SAMPLES = 1 << 16
_MOST_FOR_A_PULSE = 20_000  # a pulse keeps its area in any step, so it need not always be resolved


def smooth_time(signals: Signals, duration: float) -> float:
    """The width of the coefficients' finest feature between pulse edges: ∫|f′| / ∫|f″|."""
    shortest = duration
    varying = Signals(signals.name, (c for c in signals.coefficients if isinstance(c, Signal)))
    budget = _SAMPLES * min(1, 64 / max(1, len(varying.coefficients)))
    for start, stop in () if signals.constant else signals.pieces(duration):
        count = max(64, int(budget * (stop - start) / duration))
        spacing = (stop - start) / count
        times = start + (np.arange(count) + 0.5) * spacing
        values = varying(times, np.full(count, (start + stop) / 2))
        slope, bend = (np.abs(np.diff(values, n, axis=0)).sum(axis=0) for n in (1, 2))
        real = bend > 1e-9 * np.abs(values).max(axis=0)  # and not rounding
        shortest = np.min(spacing * slope[real] / bend[real], initial=shortest)
    return float(shortest)


def resolving_steps(system: System, duration: float, finest: float | None = None) -> int:
    """Steps enough for the decay, for G, for each smooth feature and for each pulse.

    `finest` is the Hamiltonian's `smooth_time`, if the caller has it already.
    """
    signals = Numbers(system).hamiltonian
    finest = smooth_time(signals, duration) if finest is None else finest
    middles = np.array([(start + stop) / 2 for start, stop in signals.pieces(duration)])
    lengths = np.array([stop - start for start, stop in signals.pieces(duration)])
    _, mixing = linear_terms(tuple(system.hamiltonian.terms), signals(middles), system.modes)
    turns = np.abs(mixing).sum(axis=2).max(axis=1) @ lengths
    widths = [stop - start for start, stop in signals.pulses if start < duration and stop > 0]
    steps = max(
        float(system.kappa.max()) * duration + turns,
        duration / finest,
        min(_MOST_FOR_A_PULSE, 2 * duration / min(widths, default=np.inf)),
    )
    if not steps <= MAX_CHOSEN_STEPS:
        raise InputError(
            f"a duration of {duration:g} is {steps:.2g} times the model's shortest time scale, "
            f"and the limit is {MAX_CHOSEN_STEPS:,}; check that it is in the unit of 1/kappa"
        )
    return int(np.ceil(steps))


def collapse_rate(system: System) -> float:
    """How fast the record narrows Q: 2ηκ·Var(Q), for the input or for the steady state."""
    coupling = 2 * system.eta * system.kappa
    steady = np.sqrt(coupling * system.kappa * system.n_th)
    initial = coupling * np.diag(system.input.covariance)[: system.modes]
    return float(np.maximum(initial, steady).max())


@lru_cache(maxsize=16)
def bin_error(system: System, dt: float, duration: float, integrator: str) -> float:
    """Roughly what bins of this width add to a conditional variance, relatively.

    A kick does not see how Q wanders within a bin. If that wandering, times the curvature of F,
    makes most of the variance, about (Δt/τ)²/8 of it is missed, for a shortest time scale τ.
    """
    modes, terms = system.modes, tuple(system.hamiltonian.terms)
    signals = Numbers(system).hamiltonian
    middles = [(start + stop) / 2 for start, stop in signals.pieces(duration)]
    times = np.append(middles, (np.arange(0 if signals.constant else 64) + 0.5) * duration / 64)
    peaks = np.abs(signals(times)).max(axis=0, keepdims=True)
    rate = system.kappa.max() + linear_terms(terms, peaks, modes)[1].sum(axis=2).max()
    widths = [stop - start for start, stop in signals.pulses if start < duration and stop > 0]
    shortest = min([smooth_time(signals, duration), *(width for width in widths if width > 0)])
    shortest = 1 / np.hypot(rate, 1 / shortest)

    variances = np.diag(system.input.covariance)
    size = np.sqrt(max(0.5, (system.input.mean**2 + variances)[:modes].max()))  # of Q
    curvature = np.zeros(modes)
    with np.errstate(over="ignore", divide="ignore"):
        for term, peak in zip(terms, peaks[0], strict=True):
            for j in term if term and term[-1] < modes else ():
                curvature[j] += peak * (len(term) - 1) * size ** (len(term) - 2)
        diffusion = (system.kappa * (system.n_th + 0.5)).max()
        wandering = diffusion * curvature.max() ** 2 * shortest**3
        share = 1 / (1 + min(0.5, max(variances[modes:].min(), 1e-3)) / wandering)
    error = share * dt * min(dt, shortest) / shortest**2 / 8 + (rate * dt) ** 2 / 100
    if integrator == "euler":
        error += (rate + collapse_rate(system) + share / shortest) * dt / 4
    return float(error)


def warn_of_wide_bins(system: System, dt: float, duration: float | None, integrator: str) -> None:
    """Warn if a record's bins cost more than NOTABLE_ERROR. A live filter knows no duration."""
    if duration is None:
        duration = max(dt, 1 / system.kappa.max()) if system.kappa.any() else dt
    try:
        error = bin_error(system, dt, duration, integrator)
    except InputError:  # a coefficient is undefined at a time that the filter may never reach
        error = (system.kappa.max() * dt) ** 2 / 8
    if error > NOTABLE_ERROR:
        remedy = "use the default integrator" if integrator == "euler" else "use narrower bins"
        cost = f"about {error:.1g} of itself" if error < 0.5 else "as much as its size"
        warnings.warn(
            f"the record's bins of {dt:g} are wide for this model's rates, so a variance may be "
            f"off by {cost}; {remedy}, and check that the bins are in the unit of 1/kappa",
            RuntimeWarning,
            stacklevel=3,
        )
