"""A model's trajectories in QuTiP, which share only the reading of the model with the engine's."""

from __future__ import annotations

from functools import cached_property, partial
from time import process_time
from typing import TYPE_CHECKING
from zlib import crc32

import numpy as np
import xarray as xr

from cmm.api.qutip_model import QutipModel
from cmm.api.variables import Placed, model_dataset
from cmm.checks import Schema
from cmm.errors import InputError, NumericalError
from cmm.model.model import Model, system_of

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo, SMESolver

TAIL_LEVELS = 5


class FockModel(QutipModel):
    """An ideal model, with the trajectories that QuTiP gives it."""

    def __init__(self, model: Model, cutoff: int, dtype: str = "Dia") -> None:
        if system_of(model).imperfect:
            raise InputError("give the ideal model, without its `imperfections`")
        super().__init__(model, cutoff, dtype)

    @cached_property
    def readings(self) -> dict[tuple[str, str], QobjEvo]:
        """The operators whose expectations make up a trajectory."""
        nullifiers = {name: self.operator(n) for name, n in self.system.nullifiers.items()}
        bulk = self.qutip.qdiags(np.arange(self.cutoff) < self.cutoff - TAIL_LEVELS, 0)
        tail = self.weyl(()) - self.qutip.tensor([bulk] * self.system.modes)
        return {
            **{("expectation", k): self.operator(o) for k, o in self.system.observables.items()},
            **{("mean", name): n for name, n in nullifiers.items()},
            **{("square", name): n * n for name, n in nullifiers.items()},
            ("tail", ""): self.qutip.QobjEvo(tail.to(self.dtype)),
        }

    def solver(self, step: float, method: str) -> SMESolver:
        """The solver behind `smesolve`."""
        seen, missed = self.channels
        return self.qutip.SMESolver(
            self.operator(self.system.hamiltonian),
            sc_ops=seen,
            c_ops=missed,
            heterodyne=False,
            options={"method": method, "dt": step, "store_measurement": "start"},
        )

    def trajectory(
        self,
        drive: np.ndarray,
        step: float,
        every: int = 1,
        measured: bool = False,
        method: str = "platen",
    ) -> xr.Dataset:
        """The moments after `every` so many steps, and the current averaged over those bins.

        `drive` (step, channel) holds the Wiener increments, or with `measured` the current.
        """
        if not self.system.monitored:
            raise InputError("a trajectory needs a monitored mode; give one an eta above 0")
        if measured and method == "rouchon":
            raise InputError("QuTiP's rouchon takes a current for noise; choose another method")
        solver, times = self.solver(step, method), step * np.arange(len(drive) + 1)
        state, readings = self.state, self.readings
        # QuTiP takes given noise only if it stops at each step. Between bins, read nothing there.
        due = {key: partial(_read, operator, step, every) for key, operator in readings.items()}
        start = process_time()
        run = solver.run_from_experiment(state, times, drive.T, e_ops=due, measurement=measured)
        seconds = process_time() - start

        def column(kind: str) -> np.ndarray:
            return np.transpose([v[::every] for key, v in run.e_data.items() if key[0] == kind])

        current = drive if measured else run.measurement.real.T
        bins = current.reshape(-1, every, drive.shape[1]).mean(axis=1)
        variables: dict[str, Placed] = {
            "current": (("bin", "mode"), bins),
            "tail": (("time",), column("tail")[:, 0]),
            "seconds": ((), seconds),
        }
        if self.model.observables:
            variables["expectation"] = ("time", "observable"), column("expectation")
        if self.model.nullifiers:
            path, mean = ("time", "nullifier"), column("mean")
            variables["nullifier_mean"] = path, mean
            variables["nullifier_variance"] = path, column("square") - mean**2
        return model_dataset(
            self.model,
            times[::every],
            variables,
            cutoff=self.cutoff,
            step=step,
            dt=step * every,
            method=method,
            qutip_version=self.qutip.__version__,
        )


class FockRun(Schema):
    """Some records of a model. Runs that share a stream and `finest` share their Wiener paths."""

    model: Model
    duration: float
    cutoff: int
    finest: float
    """The step on which the noise is drawn."""
    step: float
    width: float
    """The width of the bins in which the record is kept."""
    seed: int
    stream: str
    records: tuple[int, int]
    """The number of the first record, and one past the last."""

    @property
    def label(self) -> str:
        return f"{self.stream}-cutoff{self.cutoff}-record{self.records[0]}"

    @property
    def elements(self) -> int:
        """The number of elements of the density matrix."""
        return self.cutoff ** (2 * len(self.model.modes))

    @property
    def updates(self) -> float:
        """About how often each element is worked on."""
        return len(range(*self.records)) * len(self.model.modes) * self.duration / self.step

    def solve(self) -> xr.Dataset:
        fock = FockModel(self.model, self.cutoff)
        shots = [self._trajectory(fock, record) for record in range(*self.records)]
        data = xr.concat(shots, "trajectory", data_vars="all")
        if not (abs(data["tail"]) < 1).all():
            raise NumericalError(
                f"QuTiP diverged at cutoff {self.cutoff} with a step of {self.step:g}; "
                "shorten the step"
            )
        return data.assign_attrs(run=self.model_dump_json(exclude_defaults=True))

    def _trajectory(self, fock: FockModel, record: int) -> xr.Dataset:
        generator = np.random.default_rng([self.seed, crc32(self.stream.encode()), record])
        generator.normal()  # a seed's published records start at its second draw
        steps, channels = round(self.duration / self.step), len(fock.system.monitored)
        fine = generator.normal(size=(steps, round(self.step / self.finest), channels))
        increments = fine.sum(axis=1) * np.sqrt(self.finest)
        return fock.trajectory(increments, self.step, every=round(self.width / self.step))


def _read(operator: QobjEvo, step: float, every: int, time: float, state: Qobj) -> float:
    return np.nan if round(time / step) % every else operator.expect(time, state).real
