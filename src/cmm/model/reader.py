"""Turn a model's expressions into numbers, and hold them to the solvable class."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from math import prod
from typing import cast

import numpy as np

from cmm.checks import EFFICIENCY, NOT_NEGATIVE, PlacedError, at, quoted
from cmm.errors import InputError
from cmm.model.channels import Channel, loss, named_channel, thermal_noise
from cmm.model.expression import (
    Parameters,
    Uneven,
    Waveforms,
    evaluate,
    everywhere,
    names_in,
    parse,
    rate,
    spelled,
)
from cmm.model.imperfections import Imperfections, assumed_parameters, sizes_of
from cmm.model.inputs import InputState, joint_input, product_input, with_photons
from cmm.model.keys import MODE_CHECKS, ModelKeys, Waveform, named
from cmm.model.polynomial import Polynomial
from cmm.model.signal import Real, Signal, stacked
from cmm.model.structure import q_and_p
from cmm.model.system import System, momentum_order
from cmm.model.waveform import Curve

MAX_SHIFTED_TERMS = 200_000
_NUMBERS = 1 << 22  # the most numbers in the covariance matrices and the waveforms of one batch

_INPUT_KEYS = ("squeezing_db", "n_input", "alpha")

# What each kind of expression may hold, as a test of a term's degrees in Q and in P.
_CLASSES: dict[str, tuple[Callable[[int, int], bool], str]] = {
    "gate": (lambda q, p: p == 0, "a gate is a polynomial in Q alone"),
    "hamiltonian": (
        lambda q, p: p == 0 or (p == 1 and q <= 1),
        "a Hamiltonian is a polynomial in Q, plus terms in P and in Q*P; "
        "give a detuning or a Kerr term under `imperfections`. A free mass is not covered: "
        "leave its P^2 out, export the model with cmm.to_qutip, and add the term to H there",
    ),
    "observables": (lambda q, p: True, ""),
    "nullifiers": (
        lambda q, p: p == 0 or (p == 1 and q == 0),
        "a nullifier is linear in the momenta, plus a polynomial in Q",
    ),
}

NumberedBatch = tuple[np.ndarray, System]
"""The indices of some points, in increasing order, and the system that holds those points."""


def batches(
    model: ModelKeys, parameters: Mapping[str, np.ndarray], count: int, strict: bool = True
) -> Iterator[NumberedBatch]:
    """A model at `count` points, with `parameters` (point,), in batches of one structure each.

    A point at which the model is invalid is refused, or left out if `strict` is off. Every
    parameter becomes an array, so that a point's digits do not depend on which ones are swept.
    """
    columns = {
        name: np.broadcast_to(np.asarray(values, float), count)
        for name, values in (model.parameters | dict(parameters)).items()
    }
    corners = sum(len(cast(Waveform, x).times) for x in model.waveforms.values())
    size = max(1, _NUMBERS // ((2 * len(model.modes)) ** 2 + corners))
    waiting = np.split(np.arange(count), range(size, count, size)) if count else []
    while waiting:
        points = waiting.pop()
        try:
            system = read(model, {name: x[points] for name, x in columns.items()}, points.shape)
        except Uneven as uneven:
            waiting += [points[uneven.marked], points[~uneven.marked]]
        except InputError:
            if strict:
                raise
            waiting += np.array_split(points, 2) if len(points) > 1 else []
        else:
            yield points, system


def among(parsed: Iterable[NumberedBatch], rows: np.ndarray) -> Iterator[NumberedBatch]:
    """The batches of the points `rows` alone, which may repeat, numbered by their place there."""
    for points, system in parsed:
        if (own := np.flatnonzero(np.isin(rows, points))).size:
            yield own, system.take(np.searchsorted(points, rows[own]))


def read(model: ModelKeys, parameters: Parameters, shape: tuple[int, ...] = ()) -> System:
    """A model at these parameters: numbers, or for a batch, arrays of the given `shape`.

    Raises `Uneven` if the points of a batch do not share one structure.
    """
    truth, lab = _without_imperfections(model, parameters, shape), model.imperfections
    if not (isinstance(lab, Imperfections) and named(lab)):
        return truth
    with at("imperfections"):
        sizes = {
            name: stacked(values, (len(truth),))
            for name, values in sizes_of(lab, parameters, truth.modes).items()
        }
        _check_phases(truth, sizes["phase"])
        system = truth
        assumed = assumed_parameters(lab, parameters)
        if not all(everywhere(assumed[name] == parameters[name]) for name in parameters):
            assumed = {name: np.full(shape, x) if shape else x for name, x in assumed.items()}
            with at("assumed"):
                system = replace(_without_imperfections(model, assumed, shape), truth=truth)
    return replace(system, named=named(lab), sizes={k: x for k, x in sizes.items() if x.any()})


def _check_phases(system: System, phases: np.ndarray) -> None:
    """A detector takes the phase of its mode, so the modes that share one must agree on it."""
    for channel in (system.channels[d] for d in system.monitored):
        if everywhere(np.ptp(phases[:, channel.modes], axis=1) > 0):
            raise PlacedError(
                ("phase",),
                f"the detector of the channel {quoted(channel.name)} has one phase, so give the "
                f"same for the modes {', '.join(str(j + 1) for j in channel.modes)}",
            )


def _without_imperfections(
    model: ModelKeys, parameters: Parameters, shape: tuple[int, ...]
) -> System:
    modes, waveforms = len(model.modes), {}
    for name, keys in model.waveforms.items():
        with at("waveforms", name):
            if name in parameters:
                raise InputError("is the name of a parameter too; rename one of the two")
            waveforms[name] = _curve(keys, parameters, shape)  # type: ignore[arg-type]

    def polynomial(source: str | float, kind: str, *name: str) -> Polynomial:
        with at(kind, *name):
            timed = None if kind == "gate" else waveforms
            return _in_class(parse(source, parameters, modes, waveforms=timed), kind, modes)

    state, channels = _input(model, parameters, shape), _channels(model, parameters, waveforms)
    varying = any(isinstance(x, Signal) for c in channels for x in (c.rate, c.eta))
    system = System(
        shape=shape,
        input=state,
        channels=channels,
        readout_eta=stacked(_per_mode(model, "readout_eta", parameters), shape),
        plain_loss=not (varying or model.channels),
        gate=polynomial(model.gate, "gate"),
        hamiltonian=polynomial(model.hamiltonian, "hamiltonian"),
        observables={k: polynomial(x, "observables", k) for k, x in model.observables.items()},
        nullifiers={k: polynomial(x, "nullifiers", k) for k, x in model.nullifiers.items()},
    )
    with at("input", "sections"):
        state.require_order(momentum_order(system))
    try:  # later times are checked as a run reaches them
        system.channel_rates(np.zeros(len(system)))
    except InputError as error:
        # A rate outside its range is refused. One such as sin(t)/t, undefined only at 0, is not.
        if isinstance(error, PlacedError):
            raise
    return system


def _curve(keys: Waveform, parameters: Parameters, shape: tuple[int, ...]) -> Curve:
    def table(key: str) -> np.ndarray:
        entries = getattr(keys, key)
        written = {i: x for i, x in enumerate(entries) if isinstance(x, str)}
        numbers = np.array([0.0 if isinstance(x, str) else x for x in entries])
        if names_in(list(written.values())) & parameters.keys():
            numbers = np.tile(numbers, (*shape, 1))
        for i, source in written.items():
            with at(key, i):
                numbers[..., i] = evaluate(source, parameters)
        return numbers

    times = table("times")
    stalled = np.diff(times) <= 0
    if everywhere(stalled.any(axis=-1)):
        *point, i = np.argwhere(stalled)[0].tolist()
        raise PlacedError(
            ("times", i + 1),
            f"times must increase, and {times[*point, i + 1]:.10g} follows "
            f"{times[*point, i]:.10g}; write a jump with pulse(start, stop)",
        )
    return Curve(times, table("values"))


def _channels(
    model: ModelKeys, parameters: Parameters, waveforms: Waveforms
) -> tuple[Channel, ...]:
    """Each mode's own loss, then the channels that the model names, then the thermal noises."""
    losses, others, baths = [], [], []
    for j, mode in enumerate(model.modes):
        kappa, eta, n_th = (
            rate(getattr(mode, key), parameters, waveforms, MODE_CHECKS[key], "modes", j, key)
            for key in ("kappa", "eta", "n_th")
        )
        losses.append(loss(j, kappa, eta))
        baths += thermal_noise(j, kappa, n_th)
    for name, keys in model.channels.items():
        strength, eta = (
            rate(getattr(keys, key), parameters, waveforms, allowed, "channels", name, key)
            for key, allowed in (("rate", NOT_NEGATIVE), ("eta", EFFICIENCY))
        )
        with at("channels", name):
            operator = keys.operator  # type: ignore[union-attr]
            others.append(named_channel(name, operator, strength, eta, parameters, len(losses)))
    return (*losses, *others, *baths)


def _per_mode(model: ModelKeys, key: str, parameters: Parameters) -> list[Real]:
    values = []
    for j, mode in enumerate(model.modes):
        with at("modes", j, key):
            if key == "alpha":
                values.append(parse(mode.alpha, parameters, real=False)[()] + 0j)  # type: ignore[arg-type]
            else:
                values.append(evaluate(getattr(mode, key), parameters, MODE_CHECKS[key]))
    return values


def _input(model: ModelKeys, parameters: Parameters, shape: tuple[int, ...]) -> InputState:
    if model.input is None:
        own = (stacked(_per_mode(model, key, parameters), shape) for key in _INPUT_KEYS)
        return with_photons(product_input(*own), model.modes, parameters)
    for j, mode in enumerate(model.modes):
        for key in named(mode) & {*_INPUT_KEYS, "fock"}:
            raise PlacedError(("modes", j, key), "cannot be combined with `input`; keep one")
    with at("input"):
        return joint_input(model.input, parameters, len(model.modes), shape)  # type: ignore[arg-type]


def _in_class(polynomial: Polynomial, kind: str, modes: int) -> Polynomial:
    allowed, rule = _CLASSES[kind]
    for monomial, _ in polynomial:
        if not allowed(*map(len, q_and_p(monomial, modes))):
            raise InputError(
                f"the term '{spelled(monomial, modes)}' is outside the solvable class: {rule}"
            )
    shifted = sum(prod(n + 1 for n in Counter(monomial).values()) for monomial, _ in polynomial)
    if shifted > MAX_SHIFTED_TERMS:
        raise InputError(
            f"expanded about a mean it has {shifted:,} terms, and the limit is "
            f"{MAX_SHIFTED_TERMS:,}; lower its degree"
        )
    return polynomial
