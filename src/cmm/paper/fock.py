"""Any model as QuTiP operators, and its trajectories. It shares only the parser with the engine."""

from collections.abc import Callable
from functools import cached_property, partial
from math import comb
from time import process_time
from typing import Any

import numpy as np
import xarray as xr

from cmm.api.variables import model_dataset
from cmm.errors import InputError, require
from cmm.model.model import Model, system_of
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import Signal, Signals

TAIL_LEVELS = 5


class FockModel:
    """A model in the lowest `cutoff` number states of each mode, in one of QuTiP's data formats."""

    def __init__(self, model: Model, cutoff: int, dtype: str = "Dia") -> None:
        self.qutip = require("qutip", "validation")
        self.model, self.system = model, system_of(model)
        self.cutoff, self.dtype = cutoff, dtype
        if self.system.input.sections is not None:
            raise InputError("input.sections do not fix a density matrix; give a Gaussian input")

    def weyl(self, monomial: Monomial) -> Any:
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

    def operator(self, polynomial: Polynomial) -> Any:
        """A Weyl-ordered polynomial as a QobjEvo."""
        terms = [
            [self.weyl(m), _function(c)] if isinstance(c, Signal) else c * self.weyl(m)
            for m, c in polynomial
        ]
        return self.qutip.QobjEvo([0 * self.weyl(()), *terms])

    @cached_property
    def lowering(self) -> list[Any]:
        modes = self.system.modes
        return [(self.weyl((j,)) + 1j * self.weyl((modes + j,))) / 2**0.5 for j in range(modes)]

    @cached_property
    def channels(self) -> tuple[list[Any], list[Any]]:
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
    def state(self) -> Any:
        """The density matrix at t = 0, after the gate."""
        elements = gaussian_state(self.system.input.mean, self.system.input.covariance, self.cutoff)
        state = self.qutip.Qobj(elements / np.trace(elements), dims=self.weyl(()).dims)
        gate = (-1j * self.operator(self.system.gate)(0)).to("Dense").expm()
        return gate * state * gate.dag()

    @cached_property
    def readings(self) -> dict[tuple[str, str], Any]:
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

    def solver(
        self, step: float, method: str = "platen", detuning: float = 0.0, dephasing: float = 0.0
    ) -> Any:
        """The solver behind `smesolve`. It can add δ a†a to H, and the channel √(2γ) a†a."""
        seen, missed = self.channels
        numbers = [a.dag() * a for a in self.lowering]
        return self.qutip.SMESolver(
            self.operator(self.system.hamiltonian) + detuning * sum(numbers),
            sc_ops=seen,
            c_ops=missed + [np.sqrt(2 * dephasing) * n for n in numbers if dephasing],
            heterodyne=False,
            options={"method": method, "dt": step, "store_measurement": "start"},
        )

    def trajectory(
        self, drive: np.ndarray, step: float, every: int = 1, measured: bool = False, **options: Any
    ) -> xr.Dataset:
        """The moments after `every` so many steps, and the current averaged over those bins.

        `drive` (step, channel) holds the Wiener increments, or with `measured` the current.
        """
        if not self.system.monitored:
            raise InputError("a trajectory needs a monitored mode; give one an eta above 0")
        if measured and options.get("method") == "rouchon":
            raise InputError("QuTiP's rouchon takes a current for noise; choose another method")
        solver, times = self.solver(step, **options), step * np.arange(len(drive) + 1)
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
        variables: dict[str, tuple] = {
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
            method=solver.options["method"],
            qutip_version=self.qutip.__version__,
        )


def _read(operator: Any, step: float, every: int, time: float, state: Any) -> float:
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
