"""A model's filter as one file of C99.

Much of a filter's arithmetic, such as the variance of Q, is the same for every record. That part is
worked out here for every bin, and printed as a table of weights. The controller is left with only
the arithmetic that depends on the current.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from textwrap import fill, indent

import numpy as np
import yaml

from cmm.api.variables import CONVENTIONS
from cmm.checks import POSITIVE, checked
from cmm.compiler.assembly import Instruction
from cmm.compiler.c_source import CStatements, Weights, comment, needed, weights_of
from cmm.errors import InputError, warn
from cmm.hierarchy.readout import Request, check_finite
from cmm.hierarchy.shear import pattern_of
from cmm.hierarchy.stepping.programs import Machine
from cmm.model.model import Model, keys_of, system_of
from cmm.model.recovery import FEEDFORWARD, Feedforward
from cmm.runtime.files import SIGNATURE
from cmm.solvers.ensembles.bin_error import warn_of_wide_bins
from cmm.solvers.inference.detector_columns import NO_DETECTOR
from cmm.solvers.trajectories.engine import engine_for
from cmm.solvers.trajectories.live_filter import Follower
from cmm.version import __version__

MAX_WEIGHTS = 10_000_000  # over all bins

_IDEAL = "this is the ideal filter, which ignores the model's imperfections"
_START = "void cmm_start(cmm_filter *f)"
_UPDATE = "int cmm_update(cmm_filter *f, const double *current)"
_READER = "void cmm_{}(const cmm_filter *f, double *out)"


class CFilter:
    """The C source of a model's filter, for records of up to `duration` in bins of `dt`.

    `text` is the file, `bins` is the number of bins that it has weights for, and `cost` says in
    words how much arithmetic one sample takes.
    """

    def __init__(
        self, model: Model, dt: float, duration: float, feedforward: Feedforward = "displacement"
    ) -> None:
        self._model, system = model, system_of(model)
        self._dt, duration = checked("dt", dt, POSITIVE), checked("duration", duration, POSITIVE)
        request = Request(
            False, False, feedforward=checked("feedforward", feedforward, FEEDFORWARD)
        )
        if not system.monitored:
            raise InputError(NO_DETECTOR)
        if not system.nullifiers:
            raise InputError("the filter gives the nullifiers' means; give the model a nullifier")
        if system.imperfect:
            warn(_IDEAL)
        engine = engine_for(system, "current", request, "splitting")
        machine = engine.machine

        # The rows that each of the file's readers gives, with None for an entry that is always 0.
        outputs = {name: machine.read.outputs[part] for name, part in machine.columns.items()}
        readers: dict[str, Sequence[int | None]] = {"nullifier_mean": outputs["mean"]}
        if feedforward == "shear":
            places = pattern_of(engine.structure).matrix(np.array(outputs["shear"]))
            readers["shear"] = [int(row) or None for row in places.flat]
        reads = {
            name: needed(machine.read.tables.lanes, filter(None, rows))
            for name, rows in readers.items()
        }
        step, self._state = _closure(machine, set().union(*(rows for _, rows in reads.values())))

        slots = weights_of(step), weights_of(x for code, _ in reads.values() for x in code)
        most = MAX_WEIGHTS // max(1, sum(map(len, slots)))
        if duration / self._dt > most:
            raise InputError(
                f"the file holds weights for every bin, and has room for {most:,} bins of this "
                f"model, not {duration / self._dt:.3g}; shorten the duration or widen dt"
            )
        self.bins = max(1, math.ceil(duration / self._dt * (1 - 1e-12)))
        follower = Follower(engine, self._dt, lambda *_: None)
        initial = follower.memory.read(self._state)[0]
        values = follower.weights(self.bins, *slots)
        for numbers in (initial, *values):
            check_finite(numbers)
        warn_of_wide_bins(system, self._dt, duration, "splitting")
        tables = list(map(Weights, ("cmm_step_weights", "cmm_read_weights"), slots, values))

        self._costs: dict[str, Counter[str]] = {}
        functions = {
            _START: [
                "f->bin = 0;",
                *(f"f->state[{i}] = {x!r};" for i, x in enumerate(initial.tolist())),
            ],
            _UPDATE: self._update(step, machine.step.driven, tables[0]),
        }
        for name, rows in readers.items():
            functions[_READER.format(name)] = self._reader(name, reads[name][0], rows, tables[1])
        self.cost = _spelled(self._costs["update"])
        self.text = "\n".join(self._file(functions, tables))

    def _statements(
        self, name: str, code: Sequence[Instruction], given: dict[int, str], weights: Weights
    ) -> tuple[list[str], dict[int, str]]:
        """The C statements that run the code, and the C expression for each row's result."""
        state = {row: f"s{i}" for i, row in enumerate(self._state)}
        body = CStatements(code, state | given, weights.expressions)
        self._costs[name] = body.operations
        return body.lines, body.rows

    def _update(self, code: Sequence[Instruction], driven: range, weights: Weights) -> list[str]:
        currents = {row: f"current[{i}]" for i, row in enumerate(driven)}
        lines, rows = self._statements("update", code, currents, weights)
        lines += [f"f->state[{i}] = {rows[row]};" for i, row in enumerate(self._state)]
        return [
            "if (f->bin >= CMM_BINS) return CMM_PAST_THE_END;",
            *(f"if (!isfinite({x})) return CMM_NOT_FINITE;" for x in currents.values()),
            *self._loaded(lines, weights),
            "f->bin += 1;",
            "return 0;",
        ]

    def _reader(
        self, name: str, code: Sequence[Instruction], out: Sequence[int | None], weights: Weights
    ) -> list[str]:
        lines, rows = self._statements(name, code, {}, weights)
        lines += [f"out[{i}] = {rows[row] if row else 0.0};" for i, row in enumerate(out)]
        return self._loaded(lines, weights)

    def _loaded(self, lines: list[str], weights: Weights) -> list[str]:
        """The lines, preceded by only the loads that they use, as a compiler warns of any other."""
        words = set(re.findall(r"\w+", " ".join(lines)))
        loads = [
            f"const double s{i} = f->state[{i}];"
            for i in range(len(self._state))
            if f"s{i}" in words
        ]
        return (loads + (weights.lookup("f->bin") if "w" in words else []) or ["(void)f;"]) + lines

    def _file(self, functions: dict[str, list[str]], tables: list[Weights]) -> Iterable[str]:
        system = system_of(self._model)
        yield from comment(self._header(sum(weights.table.nbytes for weights in tables)))
        yield f"""
#define CMM_BINS {self.bins}L
#define CMM_DT {self._dt!r}
#define CMM_MODES {system.modes}
#define CMM_CHANNELS {len(system.monitored)}
#define CMM_NULLIFIERS {len(system.nullifiers)}
#define CMM_PAST_THE_END 1
#define CMM_NOT_FINITE 2

typedef struct {{
    long bin; /* the number of samples taken */
    double state[{max(1, len(self._state))}];
}} cmm_filter;
"""
        yield from (f"{head};" for head in functions)
        yield "\n#ifndef CMM_DECLARATIONS_ONLY\n\n#include <math.h>\n"
        for weights in tables:
            yield from weights.definition()
        for head, lines in functions.items():
            yield from (head, "{", *(f"    {line}" for line in lines), "}", "")
        yield "#endif\n"

    def _header(self, table_bytes: int) -> str:
        model, system = self._model, system_of(self._model)
        channels = ", ".join(system.detectors)
        uses = {
            "start": "Puts the filter at t = 0.",
            "update": f"Takes one bin's mean current dY/dt for each detector ({channels}). "
            "Its shot noise must have the variance 1/dt. Returns 0; or CMM_PAST_THE_END or "
            "CMM_NOT_FINITE, and then changes nothing.",
            "nullifier_mean": "Gives each nullifier's mean mu at the end of the last bin, in the "
            "model's order. The feedforward shifts P by -mu.",
        }
        if "shear" in self._costs:
            uses["shear"] = (
                "Gives the symmetric matrix b, CMM_MODES by CMM_MODES. The shear takes P to "
                "P - bQ. It comes first, and mu is the mean after it."
            )
        for name, cost in self._costs.items():
            uses[name] += f" Each call takes {_spelled(cost)}."
        paragraphs = [
            f"{SIGNATURE} {__version__}: a filter that turns a homodyne current into a "
            "feedforward. It is C99, allocates nothing and needs no library but libm. To include "
            "it as a header, define CMM_DECLARATIONS_ONLY.",
            f"It takes up to {self.bins} bins of dt = {self._dt!r}. Times are in the unit of the "
            f"model's 1/kappa. Conventions: {CONVENTIONS}.",
            *(f"cmm_{name}: {use}" for name, use in uses.items()),
            f"The state is {len(self._state)} doubles, and the tables take {table_bytes} bytes.",
            *([f"Note that {_IDEAL}."] if system.imperfect else []),
            "The model:",
        ]
        keys = keys_of(model)
        described = indent(yaml.safe_dump(keys, sort_keys=False, default_flow_style=None), "  ")
        return "\n\n".join([*(fill(text, 95) for text in paragraphs), described.rstrip()])


def _closure(machine: Machine, rows: set[int]) -> tuple[list[Instruction], list[int]]:
    """The part of the step that keeps these rows up to date, and all the rows that it carries."""
    while True:
        code, read = needed(machine.step.tables.lanes, rows)
        if not (more := read.difference(machine.step.driven, rows)):
            return code, sorted(rows)
        rows = rows | more


def _spelled(cost: Counter[str]) -> str:
    counts = (f"{count} {name}{'s' if count > 1 else ''}" for name, count in cost.items())
    return ", ".join(counts) or "no arithmetic"
