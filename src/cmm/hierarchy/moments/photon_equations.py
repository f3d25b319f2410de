"""Averages over all records of what the filter knows, when one mode's input has photons.

The *reference* is the same model with the photons left out. The photons make some of its records
likelier and others rarer, and they do so only through the *origin* q₀, that mode's position at
t = 0. The reference's filter estimates q₀ as x, with an error of variance s. A record's weight is
then w(x) = E[m₀(x + √s·ξ)] for a standard normal ξ. Each conditional moment is a polynomial in the
variables of the reference's filter, with coefficients that are functions of x. At a given x, the
mean of that polynomial follows from moments that close. Since x is Gaussian, one integral is left.

The variables of that filter are z, x, and the Taylor coefficients in λ of

    Kⱼ(λ) = E[pⱼ e^(λ·u) | record] / E[e^(λ·u) | record],      u = (q − z, q₀ − x).

Kⱼ stands in for the section m₁ over (q, q₀), which is undefined at t = 0, when q and q₀ are equal.
With M modes, the λ are numbered from 0, and M is the origin's. z is numbered from 2M, x is 3M, and
the coefficients of K follow.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from itertools import count
from math import factorial

import numpy as np

from cmm.hierarchy import shear
from cmm.hierarchy.basis import Reach
from cmm.hierarchy.moments.closure import Traced
from cmm.hierarchy.moments.processes import KalmanProcess, Motion, Unknowns
from cmm.hierarchy.readout import Moment
from cmm.hierarchy.state import State, force_apart, symmetric_variables, zeros
from cmm.model.polynomial import Monomial, Polynomial, divisions, gaussian_moments, merged, without

_LEAST_SPREAD = 1e-18  # added to Var(x), as a part of Var(q₀), so that no divisor is zero

Series = dict[Monomial, Polynomial]
"""A polynomial in λ, whose coefficients are polynomials in the filter's variables."""


class OriginFilterProcess(KalmanProcess):
    """The reference's filter, which estimates the origin too.

    In a moment, xʳ stands for the Hermite polynomial Heᵣ of x at its own variance. Their averages
    do not change, so the equations need no term for the diffusion of x.
    """

    def __init__(self, motion: Motion, unknown: Callable[[], Traced]) -> None:
        structure, modes = motion.symbols.structure, motion.modes
        super().__init__(motion, zeros(modes + 1, modes + 1))  # of (q, q₀)
        ((self.mode, _),) = structure.photons
        self._origin, self._x, self._own = modes, 3 * modes, list(motion.group(self.mode))

        self.covariance[:modes, :modes] = symmetric_variables(structure, unknown)
        for j in (*self._own, modes):
            self.covariance[j, modes] = self.covariance[modes, j] = unknown()
        self._spread = unknown()  # the variance of x
        self._carried = zeros(modes)  # the share of that mode's initial p in each mode's p
        self._carried[self._own] = [unknown() for _ in self._own]

        self._relaxation: dict[int, Polynomial] = {}
        self.drift[self._x] = Polynomial()
        for group in structure.groups:
            self._add_filter(list(group))

        self._degrees = {2 * modes + j: 1 for j in self._own}  # of each variable in x
        self._variables = self._coefficients()
        self._series = {
            j: Polynomial(((*alpha, v), 1.0) for alpha, v in own.items())
            for j, own in self._variables.items()
        }
        self._tilted = self._tilted_moments(self.covariance)
        for j in self._variables:
            self._add_momentum(j)

    def _extended(self, modes: Iterable[int]) -> list[int]:
        group = list(modes)
        return [*group, self._origin] if self.mode in group else group

    def _add_filter(self, group: list[int]) -> None:
        """Set up one group's filter, and find how fast it forgets an error: drift − gain·signal."""
        dynamics, variables = self.motion.dynamics, self._extended(group)
        gain, rows = self.add_group(group, variables), self.symbols.structure.detectors_of(group)
        relaxation = zeros(len(variables), len(group)) - gain @ dynamics.signal[np.ix_(rows, group)]
        relaxation[: len(group)] += dynamics.drift_q[np.ix_(group, group)]
        for k, column in zip(group, relaxation.T, strict=True):
            self._relaxation[k] = Polynomial.linear(variables, column)

    def _coefficients(self) -> dict[int, dict[Monomial, int]]:
        """A new variable for each term of each Kⱼ.

        The terms are those of m₁, in which q₀ may take the place of any q of its group.
        """
        structure = self.symbols.structure
        index, variables = count(self._x + 1), {}
        for (j,), terms in Reach(replace(structure, photons=()), self.momenta).basis().items():
            degrees: dict[Monomial, int] = {}
            for term in terms:
                for alpha, rest, _ in divisions(term):
                    left = sum(k in self._own for k in rest)
                    for part, _, _ in divisions(tuple(k for k in alpha if k in self._own)):
                        key = without(alpha, part) + (self._origin,) * len(part)
                        degrees[key] = max(degrees.get(key, 0), left)
            variables[j] = {alpha: next(index) for alpha in degrees}
            self._degrees |= {variables[j][alpha]: n for alpha, n in degrees.items()}
        return variables

    def _tilted_moments(self, covariance: np.ndarray) -> Callable[[Monomial], Polynomial]:
        """The moments of q with the weight e^(λ·u), which moves its mean to z + covariance·λ."""
        means = [
            self.z[j]
            + Polynomial(((k,), covariance[j, k]) for k in self._extended(self.motion.group(j)))
            for j in range(self.motion.modes)
        ]
        return gaussian_moments(means, covariance)

    def _by_tilt(self, polynomial: Polynomial) -> Series:
        """A polynomial in λ and the variables, with its terms collected by their powers of λ."""
        terms = defaultdict(list)
        for monomial, value in polynomial:
            size = sum(v <= self._origin for v in monomial)
            terms[monomial[:size]].append((monomial[size:], value))
        return defaultdict(Polynomial, {alpha: Polynomial(own) for alpha, own in terms.items()})

    def _add_momentum(self, j: int) -> None:
        """dKⱼ = [(drift_p·K)ⱼ + force + λ·(drift_q − gain·signal)·∇Kⱼ] dt + dW·signal·∇Kⱼ."""
        motion, series = self.motion, self._series[j]
        modes = sorted({k for alpha in self._variables[j] for k in alpha} - {self._origin})
        rate = [-motion.phase.derivative(j).replaced(self._tilted)]
        rate += [self._series[k] * motion.dynamics.drift_p[j, k] for k in motion.group(j)]
        rate += [self._relaxation[k] * series.derivative(k) for k in modes]
        drift = self._by_tilt(Polynomial.sum(rate))
        structure, noises = self.symbols.structure, {}
        for row in structure.detectors_of(modes):
            signal, seen = motion.dynamics.signal[row], structure.detector_modes[row]
            slope = Polynomial.sum(series.derivative(k) * signal[k] for k in seen)
            noises[row] = self._by_tilt(slope)
        for alpha, v in self._variables[j].items():
            self.drift[v] = drift[alpha]
            self.noise[v] = {k: noise[alpha] for k, noise in noises.items()}

    def _first_covariance(self, start: State) -> np.ndarray:
        rows = [*range(self.motion.modes), self.mode]
        return start.covariance[np.ix_(rows, rows)]

    def unknowns(self, start: State) -> Unknowns:
        first, rates = self._first_covariance(start), self.covariance_rate
        yield from zip(self.covariance.flat, first.flat, rates.flat, strict=True)
        yield self._spread, 0.0, -rates[-1, -1]
        for j in self._own:
            rate = self.motion.linear(self.motion.dynamics.drift_p, j)(self._carried)
            yield self._carried[j], float(j == self.mode), rate

    def values(self, start: State) -> dict[int, Traced]:
        """The variables at t = 0, which hold the gate's force. z and x are 0."""
        _, gate = force_apart(self.symbols.gate, start.centre)
        tilted = self._tilted_moments(self._first_covariance(start))
        values: dict[int, Traced] = {}
        for j, own in self._variables.items():
            force = -gate.derivative(j).replaced(tilted)
            values |= {v: force[alpha] for alpha, v in own.items()}
        return values

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        return Polynomial() if alpha == (self._x, self._x) else super().cumulant_rate(alpha)

    def integrands(self, moment: Moment, sheared: bool) -> list[Traced]:
        """What is to be averaged over the input `node`, a standard normal that stands for x.

        First comes w, and then E[μ | x] for each nullifier. For each pair follows E[μμ | x], plus
        what the shear takes from their conditional covariance.
        """
        structure, origin = self.symbols.structure, self._origin
        node, blur = self.symbols.tape.input("node", 0), self.covariance[origin, origin]
        width = np.sqrt(self._spread + blur * _LEAST_SPREAD)
        blurred, given = (
            gaussian_moments([node * width], [[blur]]),
            self._given(moment, node, width),
        )
        inputs = [self.symbols.photon_section(self.mode, n) for n in (0, 1)]
        weight = inputs[0].average(lambda m: blurred((0,) * len(m)))

        @cache
        def relative(n: int, k: int) -> Traced:
            """The mean of the k-th derivative of the input's mₙ at the origin, over w."""
            slope = inputs[n].derivative(*(self.mode,) * k)
            return slope.average(lambda m: blurred((0,) * len(m))) / weight if n or k else 1.0

        local = [n.shifted(self.motion.centre) for n in self.symbols.nullifiers]
        pattern = shear.pattern_of(structure) if sheared else None
        means, cross = [], []
        for a, nullifier in enumerate(local):
            mean, row = self._conditional(nullifier, relative, pattern.seen[a] if pattern else ())
            means.append(mean)
            cross.append(row)
        seconds = [means[a] * means[b] for a, b in structure.pairs]
        if pattern:
            link = self.covariance[:origin, origin]
            bend = relative(0, 2) - relative(0, 1) * relative(0, 1)
            positions = self.covariance[:origin, :origin] + np.outer(link, link * bend)
            weights = shear.momentum_weights(local, structure.modes)
            slopes = shear.slopes(weights, shear.best_shear(pattern, weights, positions, cross))
            changes = shear.covariance_changes(pattern, slopes, positions, cross)
            seconds += [Polynomial()] * (len(changes) - len(seconds))
            seconds = [second - change for second, change in zip(seconds, changes, strict=True)]
        return [weight, *(polynomial.average(given) for polynomial in means + seconds)]

    def _given(self, moment: Moment, node: Traced, width: Traced) -> Moment:
        """The mean of a monomial m at a given x: E[m | x] = Σᵣ E[m Heᵣ(x)] Heᵣ(x) / (r! Var(x)ʳ).

        The sum ends at m's degree in x.
        """
        hermite = gaussian_moments([node / width], [[-1.0 / (width * width)]])

        @cache
        def given(monomial: Monomial) -> Traced:
            degree = sum(self._degrees.get(v, 0) for v in monomial)
            return sum(
                moment(merged(monomial, (self._x,) * r)) * (hermite((0,) * r) / factorial(r))
                for r in range(degree + 1)
            )

        return given

    def _conditional(
        self, nullifier: Polynomial, relative: Callable[[int, int], Traced], seen: Iterable[int]
    ) -> tuple[Polynomial, shear.Row]:
        """μ up to a constant, and Cov(N, Qₖ) for the modes `seen`, given the record.

        Under the reference, E[N f(u)] = Σ_α K_α E[∂^α f] for any f, such as m₀(q₀) or uₖ m₀(q₀).
        What N holds of the input's own momentum comes from m₁ instead.
        """
        modes, origin = self.motion.modes, self._origin
        (weights,) = shear.momentum_weights([nullifier], modes)
        in_q = Polynomial((m, x) for m, x in nullifier if m and m[-1] < modes)
        in_p = Polynomial.sum(self._series[j] * x for j, x in weights.items())
        series = self._by_tilt(in_q.replaced(self._tilted) + in_p)
        carried = sum(self._carried[j] * x for j, x in weights.items())

        def along_origin(first: Monomial, derivatives: int = 0) -> Polynomial:
            return Polynomial.sum(
                value * relative(0, alpha.count(origin) + derivatives)
                for alpha, value in series.items()
                if tuple(k for k in alpha if k != origin) == first
            )

        mean = along_origin(()) + carried * relative(1, 0)
        slope = along_origin((), 1) + carried * relative(1, 1) - mean * relative(0, 1)
        return mean, {k: along_origin((k,)) + slope * self.covariance[k, origin] for k in seen}
