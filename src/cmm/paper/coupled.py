"""What the ideal filter achieves in an imperfect lab, in Fock space and with no sampling.

The filter's variables v obey dv = b(v) dt + Σⱼ sⱼ(v) ∘ dYⱼ. For each monomial f of them, the
average over all records ρ_f = E[f(v) ρ_c] obeys

    dρ_f/dt = L ρ_f + ρ_{(B + ΣⱼSⱼ²/2) f} + Σⱼ (cⱼ ρ_{Sⱼf} + ρ_{Sⱼf} cⱼ†),

where B = b·∇, Sⱼ = sⱼ·∇, L is the lab's Liouvillian and cⱼ is what detector j sees. Finitely many
monomials close these equations, and Var(N − μ̂) is a sum of traces with their ρ_f.

This is the check on cmm's series, so it shares only the model's parser with it. The filter is
derived anew here, in other coordinates than the hierarchy's.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.integrate import DOP853
from scipy.linalg import expm

from cmm.api.variables import dataset
from cmm.checks import Schema
from cmm.errors import InputError, NumericalError
from cmm.model.model import Model, system_of
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.signal import Signal, Signals
from cmm.model.system import System
from cmm.paper.qutip_trajectories import FockModel

if TYPE_CHECKING:
    from qutip import Qobj

PerMode = float | list[float]


class LabSizes(Schema):
    """The keys of a model's `imperfections`, as numbers."""

    detuning: PerMode = 0.0
    detuning_spread: PerMode = 0.0
    dephasing: PerMode = 0.0
    kerr: PerMode = 0.0
    phase: PerMode = 0.0
    delay: float = 0.0
    assumed: dict[str, float] = {}


class CoupledRun(Schema):
    """Var(N − μ̂) at `duration`, in the lab that an ideal model and some imperfections make up."""

    model: Model
    """A model with a Gaussian input, and no `imperfections` of its own."""
    duration: float
    lab: LabSizes = LabSizes()
    shear: bool = False
    """Whether the correction includes the shear."""
    cutoff: int
    """Fock levels in each mode. Compare two cutoffs to see the error."""
    nodes: int = 5
    """The number of nodes of the Gauss–Hermite rule over each mode's spread in detuning."""
    tolerance: float = 1e-7
    """The integrator's relative error in a step."""

    def solve(self) -> xr.Dataset:
        """`variance_unc` and `variance_corr` of each nullifier."""
        fock = FockModel(self.model, self.cutoff)
        assumed = system_of(self.model.with_parameters(**self.lab.assumed))
        if assumed.input.photons:
            raise InputError("the coupled density matrices need a Gaussian input; leave out `fock`")

        def variance(delay: float) -> np.ndarray:
            ideal = _Filter(assumed, blind=delay >= self.duration)
            options = self.duration, delay, self.shear, self.tolerance
            weights, shots = zip(*_shots(self.lab, assumed.modes, self.nodes), strict=True)
            moments = [_Coupled(fock, shot, ideal).moments(*options) for shot in shots]
            mean, square = np.average(moments, axis=0, weights=weights)
            return square - mean**2

        # To ignore the record is to get none of it in time.
        delays = {"variance_unc": self.duration, "variance_corr": self.lab.delay}
        return dataset(
            {name: (("nullifier",), variance(delay)) for name, delay in delays.items()},
            {"nullifier": list(self.model.nullifiers)},
            qutip_version=fock.qutip.__version__,
        )


class CoupledRuns(Schema):
    """One job's worth of runs, each of a model with one nullifier."""

    label: str
    runs: Sequence[CoupledRun]

    @property
    def elements(self) -> int:
        """The number of elements of the largest density matrix."""
        return max(run.cutoff ** (2 * len(run.model.modes)) for run in self.runs)

    @property
    def updates(self) -> float:
        """About how often each element is worked on: in each matrix, at each stage of a step."""
        return 10_000 * sum(r.nodes if np.any(r.lab.detuning_spread) else 1 for r in self.runs)

    def solve(self) -> xr.Dataset:
        solved = [run.solve().isel(nullifier=0, drop=True) for run in self.runs]
        return xr.concat(solved, "run").assign_attrs(
            run=self.model_dump_json(exclude_defaults=True)
        )


def _shots(lab: LabSizes, modes: int, nodes: int) -> Iterator[tuple[float, LabSizes]]:
    """Labs of fixed detunings, with the weights that average over the spread."""
    rules = []
    for spread in np.broadcast_to(lab.detuning_spread, modes):
        places, weights = np.polynomial.hermite_e.hermegauss(nodes if spread else 1)
        rules.append(list(zip(spread * places, weights / weights.sum(), strict=True)))
    for choice in product(*rules):
        offsets, weights = np.transpose(choice)
        yield weights.prod(), lab.model_copy(update={"detuning": list(offsets + lab.detuning)})


class _Monomials:
    """The monomials up to a total weight, lightest first, and the matrices of xᵢ and ∂ᵢ on them."""

    def __init__(self, weights: Sequence[int], most: int) -> None:
        found: dict[Monomial, int] = {(): 0}
        for i, weight in enumerate(weights):
            found = {
                monomial + (i,) * power: total + power * weight
                for monomial, total in found.items()
                for power in range((most - total) // weight + 1)
            }
        self.all = sorted(found, key=found.__getitem__)
        self.weights = np.array([found[monomial] for monomial in self.all])
        self.index = {monomial: k for k, monomial in enumerate(self.all)}
        self.size = len(self.all)
        self.x, self.d = np.zeros((2, len(weights), self.size, self.size))
        for (monomial, k), i in product(self.index.items(), range(len(weights))):
            if (raised := self.index.get(tuple(sorted((*monomial, i))))) is not None:
                self.x[i, raised, k], self.d[i, k, raised] = 1, monomial.count(i) + 1


class _Filter:
    """The ideal filter. Given the record, Q has the mean z and the covariance V, and the mean of
    Pⱼ at Q = q is a polynomial mⱼ(q) of degree r. Its variables are v = (1, z, m's coefficients).

    z has the weight 1, and the coefficient of a monomial of degree k has r − k. No term of the
    equations raises the weight, so a variable of weight 0 is the same for every record.
    """

    def __init__(self, system: System, blind: bool) -> None:
        self.system, modes = system, system.modes
        self.hamiltonian = Signals("hamiltonian", [c for _, c in system.hamiltonian])
        of_nullifiers = [m for n in system.nullifiers.values() for m, _ in n]
        of_phases = [m for m, _ in (*system.hamiltonian, *system.gate)]
        self.degree = max(1, *map(len, of_nullifiers), *(len(m) - 1 for m in of_phases))
        self.q = _Monomials([1] * modes, self.degree)
        # The momenta to follow: the nullifiers', and any that a term Q*P mixes into another.
        mixing = [m for m in of_phases if len(m) == 2]
        self.momenta = sorted({v - modes for m in of_nullifiers + mixing for v in m if v >= modes})
        coefficients = np.tile(self.degree - self.q.weights, len(self.momenta))
        weights = np.concatenate([[0], np.ones(modes, int), coefficients]) * (not blind)
        self.random, self.fixed = np.flatnonzero(weights), np.flatnonzero(weights == 0)
        self.basis = _Monomials(weights[self.random], 2 * self.degree)
        self.z, self.m = slice(1, 1 + modes), slice(1 + modes, None)
        starts = range(1 + modes, len(weights) + 1, self.q.size)
        self.rows = {
            j: slice(*ends) for j, ends in zip(self.momenta, pairwise(starts), strict=True)
        }

    def _parts(self, terms: Iterator[tuple[Monomial, float]]) -> tuple[np.ndarray, ...]:
        """−∂F/∂qⱼ, g and G, of F(Q) + Σ gₖPₖ + Σ Gⱼₖ QⱼPₖ."""
        modes = self.system.modes
        force, g, mixing = np.zeros((modes, self.q.size)), np.zeros(modes), np.zeros((modes, modes))
        for monomial, value in terms:
            if not monomial or monomial[-1] < modes:
                for k, j in enumerate(monomial):
                    force[j, self.q.index[monomial[:k] + monomial[k + 1 :]]] -= value
            elif len(monomial) == 1:
                g[monomial[0] - modes] += value
            else:
                mixing[monomial[0], monomial[1] - modes] += value
        return force, g, mixing

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """V and v after the gate."""
        modes, state = self.system.modes, self.system.input
        covariance, z = state.covariance[:modes, :modes], state.mean[:modes]
        slope = state.covariance[modes:, :modes] @ np.linalg.inv(covariance)
        m = self._parts(iter(self.system.gate))[0]
        m[:, 0] += state.mean[modes:] - slope @ z
        m[:, [self.q.index[j,] for j in range(modes)]] += slope
        return covariance, np.concatenate([[1], z, m[self.momenta].ravel()])

    def equations(
        self, values: np.ndarray, covariance: np.ndarray, listening: bool
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """dV/dt, and the tensors of dvᵢ = Σ b[i,k,l] vₖvₗ dt + Σ s[j,i,k] vₖ ∘ dYⱼ.

        `values` are the Hamiltonian's coefficients now. Given the record, q drifts by
        (A + c²/2) q + g, is moved by −c dY/2, and has the part of the bath's noise that the
        detector does not share. m is carried along, and smoothed backwards by that noise.
        """
        system, q, z = self.system, self.q, self.z
        terms = zip((monomial for monomial, _ in system.hamiltonian), values, strict=True)
        force, g, mixing = self._parts(terms)
        c = np.sqrt(2 * system.eta * system.kappa) * listening
        bath, damping = system.kappa * (system.n_th + 0.5), np.diag(system.kappa / 2)
        unshared, drift = bath - c**2 / 4, mixing.T - damping
        gain = covariance * c - np.diag(c / 2)
        widening = drift @ covariance + covariance @ drift.T + np.diag(bath) - gain @ gain.T

        size = len(self.random) + len(self.fixed)
        b, s = np.zeros((size, size, size)), np.zeros((system.modes, size, size))
        b[z, 0, 0], b[z, 0, z], s[:, z, 0] = g, drift - gain * c, gain.T
        pull = unshared[:, None] * np.linalg.inv(covariance)
        flow = np.einsum("jk,kab->jab", drift + np.diag(c**2 / 2) + pull, q.x)
        transport = sum(
            (unshared[j] / 2 * q.d[j] - flow[j]) @ q.d[j] - g[j] * q.d[j] for j in range(len(c))
        )
        for j, mj in self.rows.items():
            b[mj, 0, 0], b[mj, 0, mj] = force[j], transport
            b[mj, z, mj] = np.einsum("jk,jab->akb", pull, q.d)
            s[:, mj, mj] = c[:, None, None] / 2 * q.d
            for k, mk in self.rows.items():
                b[mj, 0, mk] -= (mixing + damping)[j, k] * np.eye(q.size)
        return widening, b, s

    def spread_out(self, fixed: np.ndarray) -> np.ndarray:
        """The matrix that gives v from (1, the random variables)."""
        matrix = np.zeros((len(self.random) + len(self.fixed), 1 + len(self.random)))
        matrix[self.fixed, 0], matrix[self.random, 1:] = fixed, np.eye(len(self.random))
        return matrix

    def corrections(
        self,
        nullifiers: Sequence[Polynomial],
        covariance: np.ndarray,
        fixed: np.ndarray,
        shear: bool,
    ) -> np.ndarray:
        """For each nullifier, the polynomials (f₀, f₁..f_M) that make it N − f₀ − Σ fⱼQⱼ.

        A polynomial of the random variables is given as the matrix that multiplies by it.
        """
        modes, q, one = self.system.modes, self.q, np.eye(self.basis.size)
        v = np.tensordot(self.spread_out(fixed), np.concatenate([[one], self.basis.x]), 1)
        z, m = v[self.z], v[self.m].reshape(len(self.momenta), q.size, *one.shape)
        powers = np.array([reduce(np.matmul, z[list(monomial)], one) for monomial in q.all])
        blur = expm(np.einsum("jk,jab,kbc->ac", covariance / 2, q.d, q.d))

        def mean(polynomial: np.ndarray) -> np.ndarray:
            return (powers @ np.tensordot(blur, polynomial, 1)).sum(axis=0)

        u, means, slopes = np.zeros((len(nullifiers), modes)), [], []
        for row, nullifier in zip(u, nullifiers, strict=True):
            given_q = np.zeros((q.size, *one.shape))
            for monomial, value in nullifier:
                if monomial in q.index:
                    given_q[q.index[monomial]] += value * one
                else:
                    row[monomial[0] - modes] = value
            given_q += np.tensordot(row[self.momenta], m, 1)
            means.append(mean(given_q))
            slopes.append([mean(np.tensordot(d, given_q, 1)) for d in q.d])
        tilts = _least_squares_tilts(u, covariance, np.array(slopes)) * shear
        offsets = np.array(means) - (tilts @ z).sum(axis=1)
        return np.concatenate([offsets[:, None], tilts], axis=1)


def _least_squares_tilts(u: np.ndarray, covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """uᵀb for the symmetric b that gives the least Σ Var(N − uᵀbQ), where N = uᵀP + f(Q).

    With Cov(Q, N) = V·E[∇N] = C and U = Σ uuᵀ, that b solves UbV + VbU = Σ (uCᵀ + Cuᵀ).
    """
    right = np.einsum("nj,kl,nl...->jk...", u, covariance, slopes)
    normal = np.kron(u.T @ u, covariance) + np.kron(covariance, u.T @ u)
    b = np.linalg.pinv(normal) @ (right + right.swapaxes(0, 1)).reshape(len(normal), -1)
    return np.tensordot(u, b.reshape(right.shape), 1)


def _real_vector(hermitian: "Qobj") -> np.ndarray:
    """Re ρ + Im ρ holds all of ρ in half the memory, and makes tr(Oρ) a plain dot product."""
    elements = hermitian.full().ravel(order="F")
    return elements.real + elements.imag


def _real_map(superoperator: "Qobj") -> sparse.csr_array:
    """A map between Hermitian matrices, as it acts on their real vectors."""
    matrix = sparse.csr_array(superoperator.to("CSR").data_as("csr_matrix"))
    levels = round(matrix.shape[0] ** 0.5)
    transposed = np.arange(levels**2).reshape(levels, levels).T.ravel()
    return sparse.csr_array(matrix.real + matrix.imag[:, transposed])


class _Coupled:
    """The ρ_f of one lab and one filter. Of the heaviest monomials only the traces are needed."""

    def __init__(self, fock: FockModel, lab: LabSizes, ideal: _Filter) -> None:
        self.fock, self.ideal = fock, ideal
        self.whole = int((ideal.basis.weights < 2 * ideal.degree).sum())
        self.trace = _real_vector(fock.weyl(()))
        self._build_lab(lab)
        # Row (i, k, l) holds the matrix of wₖwₗ ∂/∂wᵢ, for w = (1, the random variables).
        size = ideal.basis.size
        x = [sparse.eye_array(size), *map(sparse.csr_array, ideal.basis.x)]
        d = [sparse.csr_array((size, size)), *map(sparse.csr_array, ideal.basis.d)]
        rows = [(xk @ xl @ di).reshape((1, size**2)) for di, xk, xl in product(d, x, x)]
        self.operators = sparse.csr_array(sparse.vstack(rows).T)

    def _build_lab(self, lab: LabSizes) -> None:
        fock, system, qutip = self.fock, self.fock.system, self.fock.qutip
        timed = [(m, c) for m, c in system.hamiltonian if isinstance(c, Signal)]
        steady = [c * fock.weyl(m) for m, c in system.hamiltonian if not isinstance(c, Signal)]
        jumps, self.detectors = [*fock.channels[0], *fock.channels[1]], []
        keys = (lab.detuning, lab.kerr, lab.dephasing, lab.phase, system.eta * system.kappa)
        for a, detuning, kerr, dephasing, phase, rate in zip(
            fock.lowering, *(np.broadcast_to(key, system.modes) for key in keys), strict=True
        ):
            steady.append(detuning * a.dag() * a + kerr / 2 * a.dag() * a.dag() * a * a)
            jumps.append(np.sqrt(2 * dephasing) * a.dag() * a)
            seen = np.sqrt(rate) * np.exp(-1j * phase) * a
            self.detectors.append(_real_map(qutip.spre(seen) + qutip.spost(seen.dag())))
        self.steady = _real_map(qutip.liouvillian(sum(steady), jumps))
        self.timed = [_real_map(qutip.liouvillian(fock.weyl(m))) for m, _ in timed]
        self.signals = Signals("hamiltonian", [c for _, c in timed])
        self.currents = np.array([self.trace @ detector for detector in self.detectors])

    def _unpacked(self, state: np.ndarray) -> tuple[np.ndarray, ...]:
        """V, the variables of weight 0, the traces of the heaviest ρ_f, and the other ρ_f."""
        modes, ideal = self.fock.system.modes, self.ideal
        ends = np.cumsum([modes**2, len(ideal.fixed), ideal.basis.size - self.whole])
        covariance, fixed, traces, rho = np.split(state, ends)
        return covariance.reshape(modes, modes), fixed, traces, rho.reshape(-1, self.whole)

    def _start(self) -> np.ndarray:
        covariance, v = self.ideal.start()
        f = np.array([v[self.ideal.random][list(m)].prod() for m in self.ideal.basis.all])
        rho = np.outer(_real_vector(self.fock.state), f[: self.whole])
        parts = covariance, v[self.ideal.fixed], f[self.whole :], rho
        return np.concatenate([part.ravel() for part in parts])

    def _generator(self, tensor: np.ndarray) -> np.ndarray:
        """The matrix, on the monomials, of Σ tensor[i,k,l] wₖwₗ ∂/∂vᵢ."""
        padded = np.zeros((1 + len(self.ideal.random),) * 3)
        padded[1:, :, : tensor.shape[2]] = tensor[self.ideal.random]
        return (self.operators @ padded.ravel()).reshape(self.ideal.basis.size, -1)

    def _rates(self, middle: float, listening: bool) -> Callable[[float, np.ndarray], np.ndarray]:
        """The equations on the span around `middle`, in which no pulse starts or stops."""
        ideal, whole = self.ideal, self.whole
        assumed, actual = _on_span(ideal.hamiltonian, middle), _on_span(self.signals, middle)

        def rates(time: float, state: np.ndarray) -> np.ndarray:
            covariance, fixed, traces, rho = self._unpacked(state)
            widening, b, s = ideal.equations(assumed(time), covariance, listening)
            spread = ideal.spread_out(fixed)
            b, s = spread.T @ b @ spread, s @ spread
            noises = [self._generator(each[..., None]) for each in s]
            drift = self._generator(b) + sum(noise @ noise for noise in noises) / 2

            rho_rate = self.steady @ rho + rho @ drift[:whole, :whole]
            for value, term in zip(actual(time), self.timed, strict=True):
                rho_rate += value * (term @ rho)
            trace_rate = np.concatenate([self.trace @ rho, traces]) @ drift[:, whole:]
            for noise, detector, current in zip(noises, self.detectors, self.currents, strict=True):
                rho_rate += detector @ (rho @ noise[:whole, :whole])
                trace_rate += current @ rho @ noise[:whole, whole:]
            parts = widening, b[ideal.fixed, 0, 0], trace_rate, rho_rate
            return np.concatenate([part.ravel() for part in parts])

        return rates

    def _solved(self, duration: float, delay: float, tolerance: float) -> np.ndarray:
        edges = {0, duration - delay, duration, *self.signals.edges, *self.ideal.hamiltonian.edges}
        state = self._start()
        for start, stop in pairwise(sorted(edge for edge in edges if 0 <= edge <= duration)):
            middle = (start + stop) / 2
            rates = self._rates(middle, listening=middle < duration - delay)
            solver = DOP853(rates, start, state, stop, rtol=tolerance, atol=tolerance / 1000)
            while solver.status == "running":
                if failure := solver.step():
                    raise NumericalError(f"the coupled density matrices failed: {failure}")
            state = solver.y
        return state

    def moments(self, duration: float, delay: float, shear: bool, tolerance: float) -> np.ndarray:
        """The mean and the mean square of each corrected nullifier."""
        covariance, fixed, traces, rho = self._unpacked(self._solved(duration, delay, tolerance))
        fock, ideal, one = self.fock, self.ideal, np.eye(self.ideal.basis.size)

        def expect(operator: "Qobj", polynomial: np.ndarray) -> float:
            # Only f₀² reaches the heaviest monomials, and its operator is the identity.
            symmetrised = _real_vector(operator + operator.dag()) / 2
            return np.concatenate([symmetrised @ rho, traces]) @ polynomial[:, 0]

        nullifiers = [_at(duration, n) for n in ideal.system.nullifiers.values()]
        linear = [fock.weyl(()), *(fock.weyl((j,)) for j in range(fock.system.modes))]
        moments = []
        for nullifier, factors in zip(
            nullifiers, ideal.corrections(nullifiers, covariance, fixed, shear), strict=True
        ):
            terms = [(fock.operator(nullifier)(0), one), *zip(linear, -factors, strict=True)]
            square = sum(expect(a * b, f @ g) for (a, f), (b, g) in product(terms, terms))
            moments.append([sum(expect(*term) for term in terms), square])
        return np.transpose(moments)


def _on_span(signals: Signals, middle: float) -> Callable[[float], np.ndarray]:
    """The coefficients at any time, with each pulse as it is at `middle`."""

    def values(time: float) -> np.ndarray:
        return signals(np.array([time]), np.array([middle]))[0]

    fixed = values(middle)
    return (lambda _: fixed) if signals.constant else values


def _at(time: float, polynomial: Polynomial) -> Polynomial:
    values = Signals("nullifiers", [c for _, c in polynomial])(np.array([time]))[0]
    return Polynomial(zip((monomial for monomial, _ in polynomial), values, strict=True))
