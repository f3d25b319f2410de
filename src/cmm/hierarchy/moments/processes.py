"""The two random processes whose moments give the statistics over all records.

`Motion` is the Wigner variables (q, p) with the record ignored. They move under the classical force
and its quantum (Moyal) corrections, and the baths make them diffuse.

`FilterProcess` is what the filter holds: the mean z of the marginal, and the coefficients a of the
first section, m₁(z + u), as a polynomial in the filter's error u = q − z. The conditional mean μ of
a nullifier is a polynomial in z and a.

With M modes, the variables q, p and z are numbered from 0, M and 2M, and the a from 3M. All are
measured from the classical path.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from cmm.compiler.tape import Traced
from cmm.hierarchy import shear
from cmm.hierarchy.basis import Reach, least_reach
from cmm.hierarchy.moments.closure import Division, Unknowns
from cmm.hierarchy.state import (
    State,
    force_apart,
    given_the_record,
    initial_state,
    kalman_bucy,
    kick_cumulant,
    solve,
    symmetric_variables,
    zeros,
)
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, divisions, gaussian_moments, merged, without


class Motion:
    """The classical path `centre`, and the deviations (q, p) from it with the record ignored."""

    def __init__(self, symbols: Symbols, unknown: Callable[[], Traced]) -> None:
        structure = symbols.structure
        self.symbols, self.modes = symbols, structure.modes
        modes = structure.modes
        self.centre = np.array(
            [unknown() if structure.displaced or v >= modes else 0.0 for v in range(2 * modes)]
        )
        self.dynamics = dynamics = symbols.dynamics
        force, self.phase = force_apart(symbols.potential(symbols.hamiltonian), self.centre)
        self.centre_rate = np.concatenate([dynamics.push, force])
        self.drift: dict[int, Polynomial] = {}
        for j in range(modes):
            for offset, matrix in ((0, dynamics.drift_q), (modes, dynamics.drift_p)):
                self.drift[offset + j] = self.linear(matrix, j, offset)
                self.centre_rate[offset + j] += self.drift[offset + j](self.centre)
        self._highest = max(map(len, structure.potential), default=0)

    def group(self, j: int) -> tuple[int, ...]:
        structure = self.symbols.structure
        return structure.groups[structure.group_of[j]]

    def linear(self, matrix: np.ndarray, j: int, offset: int = 0) -> Polynomial:
        """Σₖ matrix[j, k]·x[offset + k], where x are the variables and k runs over j's group."""
        return Polynomial(((offset + k,), matrix[j, k]) for k in self.group(j))

    def start(self, momenta: Iterable[Monomial]) -> State:
        """The state at t = 0, with all that gives the moments of these products of momenta."""
        reach = least_reach(self.symbols.structure, momenta)
        return initial_state(self.symbols, reach.basis(), reach.central)

    def unknowns(self, start: State) -> Unknowns:
        return zip(self.centre, start.centre, self.centre_rate, strict=True)

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        """How fast the joint cumulant α of the increments grows: a drift, a diffusion, ..."""
        modes = self.modes
        rate = self.drift[alpha[0]] if len(alpha) == 1 else Polynomial()
        if alpha[0] >= modes:
            rate += kick_cumulant(self.phase, tuple(v - modes for v in alpha))
        if len(alpha) == 2 and alpha[0] >= modes:
            rate += self.dynamics.diffusion_p[alpha[0] - modes, alpha[1] - modes]
        elif len(alpha) == 2 and alpha[1] < modes:
            rate += self.dynamics.diffusion_q[alpha]
        return rate

    def divisions(self, monomial: Monomial, most: int = 2) -> Iterator[Division]:
        """The parts of a monomial whose cumulant can have a rate.

        Those are all parts up to the degree `most`, and beyond it the odd products of momenta,
        which have Moyal's corrections.
        """
        yield from divisions(monomial, most)
        momenta = tuple(v for v in monomial if self.modes <= v < 2 * self.modes)
        if min(len(momenta), self._highest) > most:
            for alpha, _, ways in divisions(momenta, self._highest):
                if len(alpha) > most and len(alpha) % 2:
                    yield alpha, without(monomial, alpha), ways


class KalmanProcess:
    """What all filters share: the mean z of Q, and a `covariance` that no record affects.

    The innovations drive them. Each variable v has a `drift[v]`, and a `noise[v][row]` for the
    detector in that row of the record.
    """

    def __init__(self, motion: Motion, covariance: np.ndarray) -> None:
        self.motion, self.symbols, self.covariance = motion, motion.symbols, covariance
        self.covariance_rate, modes = zeros(*covariance.shape), motion.modes
        self.z = [Polynomial.variable(2 * modes + j) for j in range(modes)]
        self.drift = {
            2 * modes + j: motion.linear(motion.dynamics.drift_q, j, 2 * modes)
            for j in range(modes)
        }
        self.noise: dict[int, dict[int, Polynomial]] = {}
        # The momenta that the nullifiers hold.
        terms = (m for nullifier in self.symbols.structure.nullifiers for m in nullifier)
        self.momenta = [(m[0] - modes,) for m in terms if m and m[0] >= modes]

    def add_group(self, group: Sequence[int], variables: Sequence[int]) -> np.ndarray:
        """Set up the filter of one group, which estimates these variables, and give its gain."""
        rows, block = self.symbols.structure.detectors_of(group), np.ix_(variables, variables)
        gain, rate = kalman_bucy(self.motion.dynamics, group, rows, self.covariance[block])
        self.covariance_rate[block] = rate
        for j, own in zip(variables, gain, strict=True):
            noises = map(Polynomial.of, own)
            self.noise[2 * self.motion.modes + j] = dict(zip(rows, noises, strict=True))
        return gain

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        """The rate if the filter's model is true, so that the innovations are white noise."""
        if len(alpha) != 2:
            return self.drift[alpha[0]] if len(alpha) == 1 else Polynomial()
        first, second = (self.noise[v] for v in alpha)
        return Polynomial.sum(first[k] * second[k] for k in first if k in second)


class FilterProcess(KalmanProcess):
    """The filter of a model with a Gaussian marginal."""

    def __init__(self, motion: Motion, unknown: Callable[[], Traced]) -> None:
        structure, modes = motion.symbols.structure, motion.modes
        super().__init__(motion, symmetric_variables(structure, unknown))
        # Given the record, a section is carried along the flow velocity·u, and blurred by the
        # noise that no detector sees.
        self._velocity, self._unseen = given_the_record(structure, motion.dynamics)
        for group in structure.groups:
            self.add_group(group, group)
            block = np.ix_(group, group)
            precision = solve(self.covariance[block], np.eye(len(group)))
            self._velocity[block] += self._unseen[block] @ precision

        # m₁ as polynomials in u, whose coefficients are the variables a.
        basis, index = Reach(structure, self.momenta).basis(), count(3 * modes)
        self._sections: dict[int, Polynomial] = {}
        for (j,), terms in basis.items():
            # The coefficients of highest degree are the same for every record. So they are plain
            # unknowns of the ODE, and need no moments.
            lower = {without(m, [k]) for m in terms for k in m}
            self._sections[j] = Polynomial(
                (m, Polynomial.variable(next(index)) if m in lower else unknown()) for m in terms
            )
        self._variables: dict[int, tuple[int, Monomial]] = {}
        self._highest: list[tuple[Traced, int, Monomial, Traced]] = []
        for j, section in self._sections.items():
            drift, noises = self._section_change(j)
            for m, a in section:
                if isinstance(a, Polynomial):
                    ((v,),) = a.terms
                    self._variables[v], self.drift[v] = (j, m), Polynomial.of(drift[m])
                    self.noise[v] = {k: Polynomial.of(noise[m]) for k, noise in noises.items()}
                else:
                    self._highest.append((a, j, m, Polynomial.of(drift[m])[()]))
        self._gaussian = gaussian_moments(zeros(modes), self.covariance)

    def _section_change(self, j: int) -> tuple[Polynomial, dict[int, Polynomial]]:
        """The drift of mode j's section m₁(z + u), and its noise for each detector."""
        motion, section = self.motion, self._sections[j]
        structure, dynamics = self.symbols.structure, motion.dynamics

        def conditioned(polynomial: Polynomial, row: int) -> Polynomial:
            """The slope along V·signal: how a unit of this detector's innovation moves u."""
            seen = structure.detector_modes[row]
            return Polynomial.sum(
                polynomial.derivative(i)
                * sum(dynamics.signal[row, k] * self.covariance[i, k] for k in seen)
                for i in motion.group(seen[0])
            )

        modes = sorted({k for monomial, _ in section for i in monomial for k in motion.group(i)})
        noise = {row: conditioned(section, row) for row in structure.detectors_of(modes)}
        rate = [-motion.phase.derivative(j).shifted(self.z)]
        rate += [self._sections[k] * dynamics.drift_p[j, k] for k in motion.group(j)]
        rate += [conditioned(own, row) * 0.5 for row, own in noise.items()]
        for k in modes:
            slope = section.derivative(k)
            rate.append(-motion.linear(self._velocity, k) * slope)
            rate += [slope.derivative(i) * (x / 2) for (i,), x in motion.linear(self._unseen, k)]
        return Polynomial.sum(rate), noise

    def unknowns(self, start: State) -> Unknowns:
        rates = self.covariance_rate.flat
        yield from zip(self.covariance.flat, start.covariance.flat, rates, strict=True)
        yield from ((a, start.sections[j,][m], rate) for a, j, m, rate in self._highest)

    def values(self, start: State) -> dict[int, Traced]:
        """The variables a at t = 0, when they are the same for all records. z starts at 0."""
        return {v: start.sections[j,][m] for v, (j, m) in self._variables.items()}

    def conditional_mean(self, nullifier: Polynomial, position: Monomial = ()) -> Polynomial:
        """E[N·u^position | record] as a polynomial in z and a.

        N is expanded about the classical path, and its constant term is left out. With no factor u
        this is the conditional mean μ, and with one it is the conditional Cov(N, Q).
        """
        modes = self.motion.modes
        in_u = Polynomial((m, x) for m, x in nullifier if m and m[-1] < modes).shifted(self.z)
        in_u += Polynomial.sum(
            self._sections[m[0] - modes] * x for m, x in nullifier if m and m[0] >= modes
        )
        return Polynomial.of(in_u.average(lambda m: self._gaussian(merged(m, position))))

    def shear(self, nullifiers: list[Polynomial]) -> tuple[list[shear.Row], list[shear.Row]]:
        """The best shear's slopes Wb, and the conditional covariances C that choose it."""
        pattern = shear.pattern_of(self.symbols.structure)
        cross: list[shear.Row] = [
            {k: self.conditional_mean(nullifier, (k,)) for k in seen}
            for nullifier, seen in zip(nullifiers, pattern.seen, strict=True)
        ]
        weights = shear.momentum_weights(nullifiers, self.motion.modes)
        best = shear.best_shear(pattern, weights, self.covariance, cross)
        return shear.slopes(weights, best), cross
