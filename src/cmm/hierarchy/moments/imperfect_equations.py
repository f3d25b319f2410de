"""The ideal filter in an imperfect lab, as one random process that holds them both.

The lab's (q, p) move under the true Hamiltonian, and make the record

    dY = (cos θ signal·Q − 2 sin θ correlation·P) dt + dW,

which for a plain loss is c(Q cos θ + P sin θ) dt + dW. The shot noise has the covariance
cos θ correlation dt with the bath's noise in q, and −sin θ signal dt/2 with that in p. The
filter takes dY less its own prediction for the innovation. The experimenter is left with the
variance of N − μ̂, a polynomial in the variables of both.

Nothing feeds back from the filter to the lab, so wrong parameters, a delay and a phase leave the
moments closed. So do detuning and dephasing, if the Hamiltonian is at most quadratic. Otherwise
the rate of a moment holds moments of a higher degree, as it always does under Kerr. Those
imperfections are then counted as small, and the moments are found as a Taylor series in their size.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import prod

from cmm.compiler.tape import Traced
from cmm.errors import InputError
from cmm.hierarchy import shear
from cmm.hierarchy.moments.closure import SMALL, Closure, Division, Equations, TooLarge, Unknowns
from cmm.hierarchy.moments.ideal_equations import Readout, check_pairs
from cmm.hierarchy.moments.processes import FilterProcess, Motion
from cmm.hierarchy.readout import Outputs, Request
from cmm.hierarchy.state import initial_state, product_moments, weyl_moments
from cmm.hierarchy.symbols import Symbols
from cmm.model.bound import double_factorial
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.structure import Structure, joined

TRUE = "true_"  # the prefix of the lab's inputs, if the filter assumes other parameters
# The variable _SPREAD + j is mode j's random detuning in units of its spread. It is a standard
# normal that stays constant within a shot.
_SPREAD = 1 << 30


@dataclass(frozen=True)
class LabStructure:
    """Which terms are present, and which modes have each imperfection."""

    ideal: Structure
    truth: Structure | None
    imperfections: frozenset[tuple[str, int]]
    corrected: bool = True  # whether the filter is followed too, which needs a Gaussian input

    @property
    def quadratic(self) -> bool:
        """Whether the lab's Hamiltonian is at most quadratic. A rotation then raises no degree."""
        return all(len(term) <= 2 for term in (self.truth or self.ideal).potential)

    @cached_property
    def series(self) -> bool:
        """Whether any imperfection is counted as small."""
        small = {"kerr", "detuning_spread", *(() if self.quadratic else ("detuning", "dephasing"))}
        return any(name in small for name, _ in self.imperfections)


class Lab:
    """The lab's variables and the filter's, as one process.

    Its `readout` is linear in the moments, so it can be applied to each order of a series.
    `mean_unc` and `mean_corr` are the nullifiers' means before and after the correction, up to a
    constant. `product_unc` and `product_corr` are the means of their products, at the readout's
    pairs. With the shear, the input `shear_unc` is the one that is the same for every record.
    """

    def __init__(self, structure: LabStructure, request: Request) -> None:
        self.structure, self.modes = structure, structure.ideal.modes
        symbols = Symbols(structure.ideal)
        self._tape, self.closure = symbols.tape, Closure(symbols.tape)
        lab = Symbols(structure.truth, self._tape, TRUE) if structure.truth else symbols
        self._symbols, self.motion = symbols, Motion(lab, self.closure.unknown)
        self.filter: FilterProcess | None = None
        self.expected: list[Polynomial] = []  # the current that it predicts for each detector
        if structure.corrected:
            assumed = Motion(symbols, self.closure.unknown) if structure.truth else self.motion
            self.filter = FilterProcess(assumed, self.closure.unknown)
            self.expected = [
                Polynomial.sum(
                    (self.filter.z[j] + assumed.centre[j]) * assumed.dynamics.signal[row, j]
                    for j in modes
                )
                for row, modes in enumerate(structure.ideal.detector_modes)
            ]
        self._added = self._added_rates()

        # For each of the filter's detectors, its innovation is surprise·dt + dW, and dW has the
        # covariance shared_noise·dt with the noise of each of the lab's variables.
        self._surprise: dict[int, Polynomial] = {}
        self._shared_noise: dict[int, dict[int, Polynomial]] = {}
        for row, expected in enumerate(self.expected):
            signal, self._shared_noise[row] = self._detector(structure.ideal.monitored[row])
            self._surprise[row] = signal - expected
        self.readout = self._readout(request)
        self._equations: dict[int, Equations] = {}

    def _detector(self, channel: int) -> tuple[Polynomial, dict[int, Polynomial]]:
        """The mean of this channel's current in the lab, and its noise's covariance with (q, p)."""
        lab, dynamics = self.motion.symbols.structure, self.motion.dynamics
        if channel not in lab.monitored:  # the filter only assumes that there is a detector
            return Polynomial(), {}
        row = lab.monitored.index(channel)
        modes, cos, sin = lab.detector_modes[row], Polynomial.of(1.0), Polynomial()
        if ("phase", modes[0]) in self.structure.imperfections:
            cos, sin = (Polynomial.of(self._tape.input(x, modes[0])) for x in ("cos", "sin"))
        if self.structure.series:  # counting sin θ as small too needs far fewer moments
            sin = Polynomial.variable(SMALL) * sin
        mean, shared = Polynomial(), dict[int, Polynomial]()
        for j in modes:
            q, p = self._quadratures(j)
            signal, correlation = dynamics.signal[row, j], dynamics.correlation[row, j]
            mean += q * (cos * signal) + p * (sin * (-2.0 * correlation))
            shared |= {j: cos * correlation, self.modes + j: sin * (-0.5 * signal)}
        return mean, shared

    def _quadratures(self, j: int) -> Iterator[Polynomial]:
        return (Polynomial.variable(v) + self.motion.centre[v] for v in (j, self.modes + j))

    def _added_rates(self) -> dict[Monomial, Polynomial]:
        """What detuning, Kerr and dephasing add to the cumulants' rates."""
        small = Polynomial.variable(SMALL)
        unless_quadratic = 1.0 if self.structure.quadratic else small
        rates: dict[Monomial, Polynomial] = {}
        for j in sorted({j for _, j in self.structure.imperfections}):
            detuning, spread, dephasing, kerr = (
                Polynomial.of(
                    self._tape.input(name, j) * ((name, j) in self.structure.imperfections)
                )
                for name in ("detuning", "detuning_spread", "dephasing", "kerr")
            )
            q, p = self._quadratures(j)
            number = (q * q + p * p) * 0.5  # the Weyl symbol of a†a + ½
            shift = detuning * unless_quadratic + spread * Polynomial.variable(_SPREAD + j) * small
            hamiltonian = shift * number + kerr * small * (number * number * 0.5 - number)
            x, y = j, self.modes + j
            for order, turns in ((n, k) for n in (1, 3) for k in range(n + 1)):
                moyal = hamiltonian.derivative(*(y,) * (order - turns), *(x,) * turns)
                sign = (-1) ** turns * (-0.25) ** (order // 2)
                rates[(x,) * (order - turns) + (y,) * turns] = moyal * sign
            gamma = dephasing * unless_quadratic
            rates[x,], rates[y,] = rates[x,] - gamma * q, rates[y,] - gamma * p
            rates |= {(x, x): gamma * p * p * 2.0, (y, y): gamma * q * q * 2.0}
            rates[x, y] = gamma * q * p * -2.0
        return rates

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        first, last = alpha[0], alpha[-1]
        if last < 2 * self.modes:
            return self.motion.cumulant_rate(alpha) + self._added.get(alpha, 0.0)
        if last >= _SPREAD or len(alpha) > 2 or self.filter is None:
            return Polynomial()
        noise = self.filter.noise
        if first < 2 * self.modes:
            shared = ((x, self._shared_noise[row]) for row, x in noise[last].items())
            return Polynomial.sum(x * own[first] for x, own in shared if first in own)
        driven = (x * self._surprise[k] for k, x in noise[last].items() if len(alpha) == 1)
        return self.filter.cumulant_rate(alpha) + Polynomial.sum(driven)

    def divisions(self, monomial: Monomial) -> Iterable[Division]:
        kerr = any(name == "kerr" for name, _ in self.structure.imperfections)
        return self.motion.divisions(monomial, 3 if kerr else 2)

    def _readout(self, request: Request) -> Readout:
        moment, centre = self.closure.moment, self.motion.centre
        nullifiers = self._symbols.nullifiers
        ignored = [Polynomial((m, x) for m, x in n.shifted(centre) if m) for n in nullifiers]
        kinds = {"unc": ignored}
        if self.filter:
            kinds["corr"] = self._corrected(self.filter, ignored, request.feedforward == "shear")
        if request.feedforward == "shear":
            entries = shear.pattern_of(self.structure.ideal).entries
            given = dict(zip(entries, self._tape.inputs("shear_unc", len(entries)), strict=True))
            weights = shear.momentum_weights(nullifiers, self.modes)
            for a, fixed in enumerate(shear.slopes(weights, given)):
                ignored[a] -= Polynomial.linear(fixed, fixed.values())

        pairs = self._pairs()
        check_pairs(len(pairs), 2000)
        observables = self.motion.symbols.observables if request.observables else []
        outputs: Outputs = {"expectation": [o.shifted(centre).average(moment) for o in observables]}
        for kind, operators in kinds.items():
            outputs[f"mean_{kind}"] = [operator.average(moment) for operator in operators]
            products = ((operators[a] * operators[b]).average(moment) for a, b in pairs)
            outputs[f"product_{kind}"] = list(products)
        momenta = [Polynomial((m, x) for m, x in n if m[0] >= self.modes) for n in ignored]
        outputs["scale"] = [(p * p).average(moment) for p in momenta]
        return Readout.of(outputs, pairs)

    def _corrected(
        self, estimate: FilterProcess, nullifiers: list[Polynomial], sheared: bool
    ) -> list[Polynomial]:
        """The lab's nullifiers, about its own centre, less what the filter takes from them."""
        centre, assumed = self.motion.centre, estimate.motion.centre
        local = [nullifier.shifted(assumed) for nullifier in self._symbols.nullifiers]
        corrected = [
            n - estimate.conditional_mean(own) for n, own in zip(nullifiers, local, strict=True)
        ]
        for a, chosen in enumerate(estimate.shear(local)[0] if sheared else ()):
            for k, slope in chosen.items():
                offset = centre[k] - assumed[k] if self.structure.truth else 0.0
                corrected[a] -= (Polynomial.variable(k) + offset - estimate.z[k]) * slope
        return corrected

    def _pairs(self) -> list[tuple[int, int]]:
        """The pairs of nullifiers that can be correlated.

        There are more than in an ideal lab. A rotation turns P into Q, so a correlation spreads to
        all modes that any chain of terms joins.
        """
        structures = [s for s in (self.structure.ideal, self.structure.truth) if s]
        links = [own for s in structures for own in (*s.groups, *s.potential, *s.gate)]
        held = [[v % self.modes for m in n for v in m] for n in self.structure.ideal.nullifiers]
        part = {j: own for own in joined(self.modes, links + held) for j in own}
        pairs = combinations_with_replacement(range(len(held)), 2)
        parts = [{part[j] for j in own} for own in held]
        return [(a, b) for a, b in pairs if a == b or parts[a] & parts[b]]

    @cached_property
    def start(self) -> tuple[Unknowns, dict[int, Traced]]:
        """The unknowns with their starts and rates, and the filter's variables at t = 0."""
        unknowns = list(self.motion.unknowns(initial_state(self.motion.symbols, {})))
        if self.filter is None:
            return unknowns, {}
        start = self.filter.motion.start(self.filter.momenta)
        unknowns += [*self.filter.motion.unknowns(start), *self.filter.unknowns(start)]
        return unknowns, self.filter.values(start)

    def equations(self, order: int) -> Equations:
        """The ODE through this order of the series. Higher orders build on the lower ones."""
        if order not in self._equations:
            unknowns, values = self.start
            self._equations[order] = self.closure.equations(
                self, unknowns, lambda monomials: self._starts(monomials, values), order
            )
        return self._equations[order]

    def _starts(self, monomials: Sequence[Monomial], values: dict[int, Traced]) -> list[Traced]:
        """The moments at t = 0, when the lab, the filter and the detunings are independent."""
        modes, symbols = self.modes, self.motion.symbols
        given = symbols.structure.sections
        momenta = {tuple(v - modes for v in m if modes <= v < 2 * modes) for m in monomials}
        if given and (order := max(map(len, momenta))) > max(len(n) for n, _ in given):
            raise TooLarge(f"input.sections: these imperfections need them through order {order}")
        try:
            if symbols.structure.photons:
                weyl = product_moments(symbols, initial_state(symbols, {}).centre)
            else:
                weyl = weyl_moments(self.motion.start(sorted(momenta)))
        except InputError as error:
            raise TooLarge(str(error)) from None

        def start(monomial: Monomial) -> Traced:
            spreads = [monomial.count(v) for v in set(monomial) if v >= _SPREAD]
            factors: list[Traced] = [
                0.0 if n % 2 else float(double_factorial(n - 1)) for n in spreads
            ]
            factors += [values.get(v, 0.0) for v in monomial if 2 * modes <= v < _SPREAD]
            return prod(factors, start=weyl(tuple(v for v in monomial if v < 2 * modes)))

        return list(map(start, monomials))


lab_for = lru_cache(maxsize=16)(Lab)
