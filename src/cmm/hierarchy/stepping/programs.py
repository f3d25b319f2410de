"""Trace a model's start, step and read-out into programs, once for each structure.

The state's numbers are variables of a tape. Running an integrator on them records one step, and
the compiler turns that record into a program that updates them in place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal

import numpy as np

from cmm.compiler.assembly import Assembler, Program
from cmm.compiler.tape import Level, Traced, Value, recording
from cmm.hierarchy.basis import Basis, Reach, least_reach
from cmm.hierarchy.readout import Request, columns_of, read
from cmm.hierarchy.state import (
    Sections,
    State,
    cancellation,
    expanded_about,
    initial_state,
    symmetric_variables,
    weight,
    zeros,
)
from cmm.hierarchy.stepping import euler, splitting
from cmm.hierarchy.stepping.record_law import Source, Step, true_innovations
from cmm.hierarchy.stepping.splitting import Detector
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.structure import Structure
from cmm.runtime.progress import doing

INTEGRATORS: dict[str, Step] = {
    "splitting": splitting.step,
    "euler": euler.step,
    "euler_without_moyal": partial(euler.step, moyal=False),  # wrong on purpose, for validation
}

# What a step is given. A filter is given the measured "current", and gives back the innovations.
# A simulation is given "innovations", and if it is "recorded" it also gives back the current.
Drive = Literal["current", "innovations", "recorded"]

Name = tuple[str | int | Monomial, ...]
"""What a number of the state is, such as ("mean", 0). Saved filters hold these names."""


@dataclass(frozen=True)
class Machine:
    """The programs that start, step and read a trajectory. They share one memory."""

    start: Program
    step: Program
    read: Program
    columns: dict[str, slice]  # where each result stands among the read program's outputs
    sums: dict[str, list[int]]  # the rows of a filter's log-likelihood, and of its weight
    origins: list[int]  # the rows for the initial positions of modes with photons; see record_law
    # Where each number of a filter's state is: whether all trajectories share it, and its place
    # among the scalars or the rows.
    places: dict[Name, tuple[bool, int]]
    basis: Basis
    scalars: np.ndarray  # the first values of the numbers that all trajectories share
    rows: int  # how many numbers each trajectory needs for itself


@lru_cache(maxsize=64)
@recording()
def machine_for(structure: Structure, request: Request, integrator: str, drive: Drive) -> Machine:
    with doing("tracing the model's equations"):
        return _traced(structure, request, integrator, drive)


def reach_for(structure: Structure, request: Request, integrator: str) -> Reach:
    """The coefficients that a trajectory carries. Euler's step and `sections` need m₂ itself."""
    plain = integrator != "splitting" or request.section_order
    return (Reach if plain else least_reach)(structure, request.momenta(structure))


def _traced(structure: Structure, request: Request, integrator: str, drive: Drive) -> Machine:
    reach = reach_for(structure, request, integrator)
    basis = reach.basis()
    symbols, step = Symbols(structure), INTEGRATORS[integrator]
    tape, centred = symbols.tape, integrator == "splitting"
    driven = {j: tape.drive() for j in structure.monitored}
    state = _variables(symbols, reach, centred)

    initial = initial_state(symbols, basis, reach.central)
    if not centred:  # Euler's step is expanded about zero, as in the paper
        move = -initial.centre
        move[structure.reweighted] = 0.0
        initial = expanded_about(initial, move)
    starts, updates, origins = dict(_assignments(state, initial)), {}, []

    root_width = symbols.inputs("root_width", 1)[0]
    if drive == "current":
        detector = Detector({j: current * root_width for j, current in driven.items()}, {}, {})
    else:
        detector = Detector({}, dict(driven), {})
        if structure.photons:
            source = Source(step, state, initial, symbols, detector)
            detector, updates, origins = source.detector, source.updates, source.origins
            starts |= source.starts
    after = step(state, symbols, detector)
    updates |= _assignments(state, after)

    sums: dict[str, list[Value]] = {}
    if drive == "current":
        true = true_innovations(step, state, symbols, detector) if structure.photons else detector
        given_back = [true.innovation[j] for j in driven]
        sums["log_likelihood"] = []
        for j in driven if request.variances else ():
            sums["log_likelihood"].append(total := tape.variable(Level.LANE))
            updates[total] = total + _likelihood(detector, j)
        if structure.photons and sums["log_likelihood"]:
            sums["weight"] = [place := tape.variable(Level.LANE)]
            starts[place], updates[place] = 1.0, weight(after)
    else:
        given_back = [detector.signal[j] / root_width for j in driven if drive == "recorded"]
    named = {name: x for name, x in _named(state).items() if isinstance(x, Value)}
    named |= {(name, i): x for name, values in sums.items() for i, x in enumerate(values)}
    outputs = read(state, symbols, basis, request)
    if len(structure.reweighted) > len({structure.group_of[j] for j in structure.reweighted}):
        # Mixing a mode that has photons with a far wider one loses digits. The mixing may be undone
        # before the next reading, so the loss is added up at every step.
        squares = tape.variable(Level.LANE)
        updates[squares] = squares + cancellation(after) * cancellation(after)
        outputs["cancellation"], named["cancellation",] = [squares.sqrt()], squares

    assembler = Assembler(tape)
    places = assembler.slots | assembler.homes
    return Machine(
        start=assembler.assemble(dict.fromkeys(updates, 0.0) | starts),
        step=assembler.assemble(updates, given_back, list(driven.values())),
        read=assembler.assemble({}, [value for values in outputs.values() for value in values]),
        columns=columns_of(outputs),
        sums={name: [assembler.homes[value] for value in values] for name, values in sums.items()},
        origins=[assembler.homes[origin] for origin in origins],
        places={name: (x.level == Level.SHARED, places[x]) for name, x in named.items()},
        basis=basis,
        scalars=np.array(assembler.scalars),
        rows=assembler.rows,
    )


def _variables(symbols: Symbols, reach: Reach, centred: bool) -> State:
    """A state whose entries are places in memory, or plain zeros where they stay zero.

    A `centred` state is expanded about its classical path. A number that no record affects is
    SHARED by all trajectories, and any other is a LANE variable, with a value for each.
    """
    structure, variable = symbols.structure, symbols.tape.variable
    modes = structure.modes
    centre, mean = zeros(2 * modes), zeros(modes)
    for j in range(modes):
        if j in structure.reweighted:
            centre[j] = variable(Level.LANE)
        else:
            centre[j] = variable() if centred and structure.displaced else 0.0
            mean[j] = variable(Level.LANE)
    for v in range(modes, 2 * modes) if centred else ():  # the force at the centre moves these
        centre[v] = variable(Level.LANE if structure.photons else Level.SHARED)

    def level(n: Monomial, term: Monomial) -> Level:
        shared = centred and not structure.photons and reach.is_top(n, term)
        return Level.SHARED if shared else Level.LANE

    sections = {
        n: Polynomial((m, variable(level(n, m))) for m in terms)
        for n, terms in reach.basis().items()
    }
    pairs: Sections = {n: sections.pop(n) for n in list(sections) if reach.central and len(n) == 2}
    return State(
        centre=centre,
        mean=mean,
        covariance=symmetric_variables(structure, variable),
        sections={(): Polynomial.of(1.0), **sections},
        pending=Polynomial((m, variable()) for m in structure.potential if centred),
        momentum_covariance=pairs,
    )


def _named(state: State) -> dict[Name, Traced]:
    """Every number of a state. The covariance of Q is given by its upper triangle."""
    named: dict[Name, Traced] = {("centre", v): x for v, x in enumerate(state.centre)}
    named |= {("mean", j): x for j, x in enumerate(state.mean)}
    named |= {("covariance", j, k): x for (j, k), x in np.ndenumerate(state.covariance) if j <= k}
    named |= {("pending", m): x for m, x in state.pending}
    for kind in ("sections", "momentum_covariance"):
        named |= {(kind, n, m): x for n, own in getattr(state, kind).items() for m, x in own}
    return named


def _assignments(variables: State, values: State) -> Iterator[tuple[Value, Traced]]:
    """Each place in memory, with the value that it is to take."""
    new = _named(values)
    return (
        (x, new.get(name, 0.0)) for name, x in _named(variables).items() if isinstance(x, Value)
    )


def _likelihood(detector: Detector, channel: int) -> Traced:
    """What one bin adds to the reference's log-likelihood, against pure shot noise."""
    innovation, signal = detector.innovation[channel], detector.signal[channel]
    spread = detector.spread[channel]
    return (signal - innovation) * (signal + innovation) / 2 - np.log(spread)  # type: ignore[arg-type]
