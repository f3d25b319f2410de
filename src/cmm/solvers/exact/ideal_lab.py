"""Averages over all records, when the filter's model is the true one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.moments.closure import Equations
from cmm.hierarchy.moments.ideal_equations import Readout, equations_for
from cmm.hierarchy.readout import Request
from cmm.hierarchy.symbols import constants_of
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import Signals
from cmm.model.structure import Structure
from cmm.model.system import System
from cmm.runtime.progress import doing
from cmm.solvers.exact import photon_integral
from cmm.solvers.exact.integrator import Lanes, evaluate, integrate
from cmm.solvers.timescales import MAX_CHOSEN_STEPS, longest_step

Arrays = dict[str, np.ndarray]
# The estimated relative error that one step of the ODE may have. Where a fast decay limits the
# steps, their real error can be thirty times the estimate.
TOLERANCE = 3e-13
_FEW = 8  # up to this many nullifiers are always solved one by one, and not `_by_terms`
_NUMBERS = 1 << 24  # the most numbers of the ODE's states that are held at once


@dataclass(frozen=True)
class Averages:
    """A solved run, which can be read for any coefficients of the nullifiers.

    `read` takes the operators' coefficients (point, time, term), and gives arrays (point, time,
    ...). `covariance_unc` and `covariance_corr` follow `pairs`, and `scale` is the size of the
    terms that cancel in each variance. `expectation` and `shear_unc` are there if they apply. A
    series adds the variances' relative errors, `error_unc` and `error_corr`.
    """

    pairs: tuple[tuple[int, int], ...]
    read: Callable[[np.ndarray], Arrays]


def ideal_averages(system: System, times: np.ndarray, request: Request) -> Averages:
    """The averages at increasing times (point, time). A point that overflows is NaN."""
    nullifiers = system.structure.nullifiers
    terms = sorted({term for support in nullifiers for term in support if term})
    if request.feedforward == "displacement" and len(nullifiers) > max(_FEW, 2 * len(terms)):
        return _by_terms(system, times, request, terms)
    with doing("tracing the exact equations"):
        equations, readout = equations_for(system.structure, request)
    lanes = lanes_of({"": system}, times[:, -1], TOLERANCE)
    inputs = wanted_moments(equations, lambda at: integrate(equations, lanes, times[:, at]), times)

    def read(operators: np.ndarray) -> Arrays:
        results = outputs_of(readout, inputs, {"operators": operators})
        results = {name: values[0] for name, values in results.items()}
        as_they_stand = results.pop("covariance")
        variances = as_they_stand[..., system.structure.diagonal]
        if readout.integrands:
            given = {name: x[0] for name, x in inputs.items()} | {"operators": operators}
            results["explained"] = photon_integral.explained(
                system, readout.integrands, given, variances
            )
        if system.structure.has_exact_corrections:
            results["covariance_corr"] = as_they_stand - results.pop("explained", 0.0)
        results["scale"] += variances
        if system.structure.photons:  # their rounding errors can be larger than the ODE's
            rounding = 1e-15 * np.reshape(system.input.cancellation, (-1, 1, 1))
            results["scale"] *= np.maximum(1, rounding / TOLERANCE)
        return results

    return Averages(readout.pairs, read)


def _by_terms(
    system: System, times: np.ndarray, request: Request, terms: list[Monomial]
) -> Averages:
    """The averages of many nullifiers that are all made of the same few terms.

    Only the terms' covariance matrix Σ is solved for. That of the nullifiers is CΣCᵀ, where C holds
    their coefficients.
    """
    structure = system.structure
    each = replace(system, nullifiers={str(term): Polynomial({term: 1.0}) for term in terms})
    averages, own = ideal_averages(each, times, request), each.structure
    first, (a, b) = sum(map(len, structure.observables)), np.array(structure.pairs).T
    held = [(k, term) for k, support in enumerate(structure.nullifiers) for term in support]
    places = [(first + i, k, terms.index(term)) for i, (k, term) in enumerate(held) if term]
    column, owner, place = np.array(places, int).reshape(-1, 3).T

    def read(operators: np.ndarray) -> Arrays:
        ones = np.ones((*operators.shape[:-1], len(terms)))
        results = averages.read(np.concatenate([operators[..., :first], ones], axis=-1))
        weights = np.zeros((*operators.shape[:-1], len(structure.nullifiers), len(terms)))
        weights[..., owner, place] = operators[..., column]
        for name in results.keys() & {"covariance_unc", "covariance_corr"}:
            results[name] = (weights @ own.square(results[name]) @ weights.mT)[..., a, b]
        return results | {"scale": (weights**2 * results["scale"][..., None, :]).sum(axis=-1) / 2}

    return Averages(structure.pairs, read)


def lanes_of(systems: Mapping[str, System], durations: np.ndarray, tolerance: float) -> Lanes:
    """What the integrator needs of some systems. Each key is the prefix of its system's inputs."""
    constants, signals, longest = Arrays(), dict[str, Signals](), np.full(len(durations), np.inf)
    for prefix, system in systems.items():
        hamiltonian, rates, _ = system.coefficients
        constants |= {prefix + name: values for name, values in constants_of(system).items()}
        signals |= {f"{prefix}hamiltonian": hamiltonian, f"{prefix}rates": rates}
        for own in (hamiltonian, system.channel_rates):
            if own.smooth:
                longest = np.minimum(longest, _smooth_times(own, durations))
        decays = _decay_rate(system, durations) * durations
        if decays.max() > MAX_CHOSEN_STEPS:
            raise InputError(
                f"a duration of {durations[decays.argmax()]:g} is {decays.max():.2g} decay times, "
                f"and the limit is {MAX_CHOSEN_STEPS:,}; check that it is in the unit of 1/kappa"
            )
    return Lanes(constants, signals, longest, np.full(len(durations), tolerance))


def _decay_rate(system: System, durations: np.ndarray) -> np.ndarray:
    """For each point, the largest rate of loss or gain that is typical of the run."""
    rates = system.coefficients.rates
    count, damping = 1 if rates.constant else 16, [e[0] == "damping" for e in system.rates]
    values = rates(np.outer(np.arange(0.5, count) / count, durations.clip(1e-300)))
    return 2 * np.median(np.abs(values[..., damping]), axis=0).max(axis=-1)


def _smooth_times(signals: Signals, durations: np.ndarray) -> np.ndarray:
    """Each point's `longest_step`. It is slow, so points with equal coefficients share it."""
    numbers = np.column_stack([durations, *signals.numbers()])
    _, firsts, inverse = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    found = [
        longest_step(signals.take(i), durations[i]) if durations[i] else np.inf for i in firsts
    ]
    return np.array(found)[inverse]


def wanted_moments(
    equations: Equations, states: Callable[[np.ndarray], np.ndarray], times: np.ndarray
) -> Arrays:
    """The parts of the ODE's state that a readout needs, as (order, point, time, entry).

    `states` solves the ODE for the times at some indices. To save memory, it is called for a few
    times at once. The last time is always among them, so that every call takes the same steps.
    """
    count = times.shape[1]
    size = max(1, _NUMBERS // equations.size // len(times))
    kept = np.append(np.arange(equations.unknowns), equations.wanted)
    parts = []
    for first in range(0, count, size):
        own = np.arange(first, min(first + size, count))
        parts.append(states(np.union1d(own, count - 1))[:, : len(own), kept])
    unknowns, moments = np.split(np.concatenate(parts, axis=1), [equations.unknowns], axis=-1)
    moments = np.moveaxis(moments.reshape(*times.shape, *equations.wanted.shape), 2, 0)
    return {"unknowns": unknowns[None], "moments": moments}


def outputs_of(readout: Readout, moments: Arrays, given: Arrays) -> Arrays:
    """A readout's outputs (order, point, time, ...). `given` is the same at every order."""
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in (moments | given).values()))
    count = int(np.prod(shape))
    inputs = {
        name: np.broadcast_to(values, (*shape, values.shape[-1])).reshape(count, values.shape[-1])
        for name, values in (moments | given).items()
    }
    out = evaluate(readout.table, inputs, count).reshape(*shape, len(readout.table.outputs))
    return {name: out[..., columns] for name, columns in readout.columns.items()}


def scaled(structure: Structure, operators: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """The operators' coefficients, with each nullifier's part in Q multiplied by its factor."""
    terms = [(a, m) for a, support in enumerate(structure.nullifiers) for m in support]
    first = operators.shape[-1] - len(terms)
    in_q = [(first + i, a) for i, (a, m) in enumerate(terms) if m and m[-1] < structure.modes]
    columns, owners = np.array(in_q, int).reshape(-1, 2).T
    operators = operators.copy()
    operators[..., columns] *= factors[..., owners]
    return operators
