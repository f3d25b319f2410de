"""A filter that follows a record as it arrives."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmm.checks import arguments
from cmm.checks.arguments import Integrator
from cmm.compiler import kernel
from cmm.errors import InputError
from cmm.hierarchy.readout import Request, check_finite
from cmm.model.model import Model, system_of
from cmm.records.record import Record
from cmm.solvers import innovations
from cmm.solvers.engine import Results, engine_for
from cmm.solvers.grid import decimal_times

_FIRST_CHECK = 1024  # bins; the innovations are checked again each time their number doubles


class _Ahead:
    """A table with one row for each bin, worked out a stretch ahead of its use."""

    def __init__(
        self, rows: Callable[[np.ndarray], np.ndarray], stretch: int, steady: bool
    ) -> None:
        self._rows, self._stretch = rows, stretch
        self._first, self._table = 0, rows(np.arange(1)) if steady else np.empty((0, 0))
        self._steady = steady

    def __call__(self, first: int, count: int) -> np.ndarray:
        if self._steady:
            return self._table
        if first + count > self._first + len(self._table):
            try:
                table = self._rows(np.arange(first, first + self._stretch))
            except InputError:  # a coefficient need not be defined beyond the end of the record
                table = self._rows(np.arange(first, first + count))
            self._first, self._table = first, table
        return self._table[first - self._first :]


class Filter:
    """Takes a current one sample or one block at a time, in constant memory.

    Its values are those of `filter_record`, in the order of the model's names. With `mean_only`
    it carries m₁ alone: it is faster, and gives only `nullifier_mean`.

    >>> mode = cmm.Mode(kappa=1)
    >>> model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    >>> live = cmm.Filter(model, dt=1e-3)
    >>> live.update(12.5)
    >>> live.update([-40.1, 3.3, 27.0])
    >>> live.time, live.nullifier_mean.round(2)
    (0.004, array([0.5]))
    """

    def __init__(
        self,
        model: Model,
        dt: float,
        *,
        mean_only: bool = False,
        integrator: Integrator = "splitting",
    ) -> None:
        system, dt = system_of(model), arguments.positive("dt", dt)
        if not system.monitored:
            raise InputError("the model monitors no mode; give a mode an eta above 0")
        if mean_only and not system.nullifiers:
            raise InputError("mean_only needs a model with a nullifier")
        request = Request(observables=not mean_only, variances=not mean_only)
        engine = engine_for(system, "current", request, arguments.integrator_name(integrator))
        self._engine, self._dt, self._mean_only = engine, dt, mean_only
        self._step, self._read = engine.machine.step.tables, engine.machine.read.tables
        self._scalars, self._tiles = engine.memory(1)
        engine.start(self._scalars, self._tiles)
        self._step_inputs = _Ahead(
            lambda k: engine.step_inputs(k * dt, np.full(len(k), dt)),
            engine.stretch,
            engine.numbers.hamiltonian.constant,
        )
        self._read_inputs = _Ahead(
            lambda k: engine.read_inputs(decimal_times(k * dt, dt)),
            engine.stretch,
            engine.numbers.operators.constant,
        )
        self._sample = np.empty((1, 1, 1))
        self._out = np.empty((1, 1, len(self._read.outputs)))
        self._mean = self._out[0, 0, engine.machine.columns["mean"]]
        self._bins, self._next_check = 0, float(_FIRST_CHECK)

    def update(self, current: ArrayLike) -> None:
        """Take in a sample, or a block (bin) or (bin, mode). A refused one changes nothing."""
        engine = self._engine
        if isinstance(current, float) and engine.channels == 1 and math.isfinite(current):
            self._sample[0, 0, 0] = current  # no array is made for the commonest call
            self._advance(self._sample)
        else:
            block = self._block(current)
            for first in range(0, block.shape[1], engine.stretch):
                self._advance(block[:, first : first + engine.stretch].copy())
        if self._bins >= self._next_check:
            self._next_check = math.inf  # warn once, even if the warning is raised as an error
            if innovations.check(self._sums(), self._bins, self._dt, engine.structure.monitored):
                self._next_check = 2 * self._bins

    def _block(self, current: ArrayLike) -> np.ndarray:
        channels = self._engine.channels
        if isinstance(current, xr.DataArray) and "mode" in current.dims:
            current = current.sortby("mode").transpose(..., "mode")
        try:
            values = np.asanyarray(current)
        except ValueError:
            raise InputError(
                "current: its rows differ in length; give one value for each mode"
            ) from None
        if values.ndim < 2:
            values = values.reshape((-1, 1) if channels == 1 or not values.size else (1, -1))
        if values.ndim > 2 or (values.size and values.shape[1] != channels):
            raise InputError(
                f"current: the model monitors {channels} mode(s), so give a sample of that many "
                f"values or a block shaped (bin, {channels}), and not {np.shape(current)}"
            )
        return Record(values, self._dt).current if values.size else np.empty((1, 0, channels))

    def _advance(self, bins: np.ndarray) -> None:
        count = bins.shape[1]
        inputs = self._step_inputs(self._bins, count)
        kernel.take_steps(
            self._step, inputs, self._scalars, self._tiles, bins.shape[2], bins, None, 0, count
        )
        self._bins += count

    def _read_now(self) -> None:
        inputs = self._read_inputs(self._bins, 1)
        kernel.run_once(self._read, inputs, 0, self._scalars, self._tiles, self._out, 0)

    def _sums(self) -> Results:
        return self._engine.sums(self._tiles, 1)

    def _full(self, name: str) -> np.ndarray:
        if self._mean_only:
            raise InputError("this filter carries only nullifier_mean; make one without mean_only")
        self._read_now()
        return (self._engine.results(self._out) | self._sums())[name].flatten()

    @property
    def time(self) -> float:
        """The time at the end of the last bin."""
        return decimal_times(self._bins * self._dt, self._dt).item()

    @property
    def nullifier_mean(self) -> np.ndarray:
        """μ now, for each nullifier. exp(−iμQ) recentres the state, shifting P by −μ."""
        self._read_now()
        if not math.isfinite(sum(self._mean.tolist())):
            check_finite(self._mean)
        return self._mean.copy()

    @property
    def nullifier_variance(self) -> np.ndarray:
        """Each nullifier's conditional variance."""
        return self._full("variance")

    @property
    def nullifier_covariance(self) -> np.ndarray:
        """The nullifiers' conditional covariance matrix."""
        return self._engine.structure.square(self._full("covariance"))

    @property
    def expectation(self) -> np.ndarray:
        """Each observable's conditional expectation."""
        return self._full("expectation")

    @property
    def log_likelihood(self) -> float:
        """Of the record so far, as a ratio against pure shot noise."""
        return float(self._full("log_likelihood").sum())
