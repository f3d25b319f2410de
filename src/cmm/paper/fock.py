"""Any model as QuTiP operators, and its trajectories. It shares only the parser with the engine."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial, reduce
from math import comb
from time import process_time
from typing import TYPE_CHECKING
from zlib import crc32

import numpy as np
import xarray as xr

from cmm.api.variables import Placed, model_dataset
from cmm.checks import Schema
from cmm.errors import InputError, NumericalError, require
from cmm.model.model import Model, system_of
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import Signal, Signals

if TYPE_CHECKING:
    from qutip import Qobj, QobjEvo, SMESolver

TAIL_LEVELS = 5


class FockModel:
    """A model in the lowest `cutoff` number states of each mode, in one of QuTiP's data formats."""

    def __init__(self, model: Model, cutoff: int, dtype: str = "Dia") -> None:
        self.qutip = require("qutip", "validation")
        self.model, self.system = model, system_of(model)
        self.cutoff, self.dtype = cutoff, dtype
        if self.system.input.sections is not None:
            raise InputError("input.sections do not fix a density matrix; give a Gaussian input")
        if self.system.imperfect:
            raise InputError("give the ideal model, without its `imperfections`")

    def weyl(self, monomial: Monomial) -> Qobj:
        """The symmetrised product, by McCoy's formula {QʳPⁿ} = 2⁻ʳ Σₖ C(r, k) QᵏPⁿQʳ⁻ᵏ."""
        factors = []
        for j in range(self.system.modes):
            r, n = monomial.count(j), monomial.count(self.system.modes + j)
            size = self.cutoff + r + n  # so that every element that is kept is exact
            q, p = self.qutip.position(size), self.qutip.momentum(size)
            terms = (comb(r, k) * (q**k * p**n * q ** (r - k)).full() for k in range(r + 1))
            kept = sum(term[: self.cutoff, : self.cutoff] for term in terms) / 2**r
            factors.append(self.qutip.Qobj(kept).to("CSR"))
        return self.qutip.tensor(factors).to(self.dtype)

    def operator(self, polynomial: Polynomial) -> QobjEvo:
        """A Weyl-ordered polynomial as a QobjEvo."""
        terms = [
            [self.weyl(m), _function(c)] if isinstance(c, Signal) else c * self.weyl(m)
            for m, c in polynomial
        ]
        return self.qutip.QobjEvo([0 * self.weyl(()), *terms])

    @cached_property
    def lowering(self) -> list[Qobj]:
        modes = self.system.modes
        return [(self.weyl((j,)) + 1j * self.weyl((modes + j,))) / 2**0.5 for j in range(modes)]

    @cached_property
    def channels(self) -> tuple[list[Qobj], list[Qobj]]:
        """The collapse operators that the detectors see, and those that they miss."""
        system, seen, missed = self.system, [], []
        for a, kappa, eta, n_th in zip(
            self.lowering, system.kappa, system.eta, system.n_th, strict=True
        ):
            seen += [np.sqrt(eta * kappa) * a] if eta else []
            losses = ((kappa * (1 - eta + n_th), a), (kappa * n_th, a.dag()))
            missed += [np.sqrt(rate) * jump for rate, jump in losses if rate]
        return seen, missed

    @cached_property
    def state(self) -> Qobj:
        """The density matrix at t = 0, after the gate."""
        given = self.system.input
        if given.photons:
            elements = reduce(np.kron, map(self._mode_state, range(self.system.modes)))
        else:
            elements = gaussian_state(given.mean, given.covariance, self.cutoff)
        state = self.qutip.Qobj(elements / np.trace(elements), dims=self.weyl(()).dims)
        gate = (-1j * self.operator(self.system.gate)(0)).to("Dense").expm()
        return gate * state * gate.dag()

    def _mode_state(self, j: int) -> np.ndarray:
        """One factor of an input with photons."""
        given, own = self.system.input, [j, self.system.modes + j]
        mean, covariance = given.mean[own], given.covariance[np.ix_(own, own)]
        if j not in given.photons:
            return gaussian_state(mean, covariance, self.cutoff)
        size, photons = 2 * self.cutoff + 40, given.photons[j]  # so that what is kept is exact
        squeeze = self.qutip.squeeze(size, -np.log(2 * covariance[0, 0]) / 2)
        displace = self.qutip.displace(size, complex(*mean) / np.sqrt(2))
        columns = (displace * squeeze).full()[: self.cutoff, : len(photons)]
        return columns @ photons @ columns.conj().T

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
    """Of the bins that are kept."""
    seed: int
    stream: str
    records: tuple[int, int]
    """The number of the first record, and one past the last."""

    @property
    def label(self) -> str:
        return f"{self.stream}-cutoff{self.cutoff}-record{self.records[0]}"

    @property
    def elements(self) -> int:
        """Of the density matrix."""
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


def _function(signal: Signal) -> Callable[[float], float]:
    values = Signals("model", [signal])
    return lambda t: values(np.array([t])).item()


def gaussian_state(mean: np.ndarray, covariance: np.ndarray, cutoff: int) -> np.ndarray:
    """⟨m|ρ|n⟩ up to a factor, for a Gaussian state of (Q₁..Q_M, P₁..P_M), pure or mixed.

    With z = (α*, α), the Husimi function times exp|α|² is Σ ⟨m|ρ|n⟩ α*ᵐαⁿ/√(m! n!). It is also
    exp(zᵀAz/2 + bᵀz), as the Husimi function is Gaussian with covariance V + 1/2.
    """
    modes = len(mean) // 2
    to_quadratures = np.kron([[1, 1], [1j, -1j]], np.eye(modes)) / np.sqrt(2)
    weighted = to_quadratures.T @ np.linalg.inv(covariance + np.eye(2 * modes) / 2)
    quadratic = np.kron([[0, 1], [1, 0]], np.eye(modes)) - weighted @ to_quadratures
    return _series(quadratic, weighted @ mean, cutoff).reshape(cutoff**modes, -1)


def _series(a: np.ndarray, b: np.ndarray, cutoff: int) -> np.ndarray:
    """The coefficients of zᵏ/√k! in G = exp(zᵀAz/2 + bᵀz), from ∂₀G = (b + Az)₀ G."""
    if not len(b):
        return np.ones((), complex)
    roots = np.sqrt(np.arange(cutoff))
    series = np.zeros((cutoff,) * len(b), complex)
    series[0] = _series(a[1:, 1:], b[1:], cutoff)
    for k in range(cutoff - 1):
        total = b[0] * series[k] + a[0, 0] * roots[k] * series[k - 1]
        for axis, weight in enumerate(a[0, 1:]):
            lowered = np.roll(series[k].swapaxes(axis, -1), 1, axis=-1) * roots
            total += weight * lowered.swapaxes(axis, -1)
        series[k + 1] = total / roots[k + 1]
    return series
