"""Closed equations for averages over all records, when the filter's model is the true one.

By the law of total variance, Var_corr = Var_unc − Var(μ). The first needs moments of (q, p) alone
and the second those of the filter's variables alone, so no moment holds variables of both. The
rate of a moment holds none of a higher degree, so finitely many close the equations.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from math import prod

from cmm.compiler.rows import Table, flat_table
from cmm.compiler.tape import MAX_VALUES, Traced
from cmm.hierarchy import shear
from cmm.hierarchy.basis import Reach
from cmm.hierarchy.moments.closure import Closure, Division, Equations, TooLarge
from cmm.hierarchy.moments.photon_equations import OriginFilterProcess
from cmm.hierarchy.moments.processes import FilterProcess, Motion
from cmm.hierarchy.readout import (
    Moment,
    Outputs,
    Request,
    columns_of,
    cross_covariances,
    operator_statistics,
)
from cmm.hierarchy.state import State, initial_state, product_moments, weyl_moments, zeros
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial
from cmm.model.structure import Structure


@dataclass(frozen=True)
class Readout:
    """The table that works out the statistics from an ODE's state.

    `columns` says where each statistic stands among its outputs, and `pairs` are the pairs of
    nullifiers whose covariances it gives.
    """

    table: Table
    columns: dict[str, slice]
    pairs: tuple[tuple[int, int], ...]
    integrands: Table | None = None  # with photons, what `photon_integral.explained` integrates

    @classmethod
    def of(cls, outputs: Outputs, pairs: Iterable[tuple[int, int]]) -> "Readout":
        values = [value for values in outputs.values() for value in values]
        return cls(flat_table(values), columns_of(outputs), tuple(pairs))


@dataclass(frozen=True)
class _Apart:
    """The two processes side by side. No moment holds variables of both."""

    motion: Motion
    estimate: FilterProcess | OriginFilterProcess | None

    def cumulant_rate(self, alpha: Monomial) -> Polynomial:
        own = self.estimate if alpha[0] >= 2 * self.motion.modes else None
        return (own or self.motion).cumulant_rate(alpha)

    def divisions(self, monomial: Monomial) -> Iterable[Division]:
        return self.motion.divisions(monomial)


def check_pairs(count: int, most: int) -> None:
    """Refuse too many covariances. Each is traced by itself, so they would take minutes."""
    if count > most:
        raise TooLarge(
            f"the nullifiers have {count:,} covariances, and the limit here is {most:,}; "
            "ask for fewer nullifiers at a time"
        )


@lru_cache(maxsize=64)
def equations_for(structure: Structure, request: Request) -> tuple[Equations, Readout]:
    """The ODE, and the readout of its state. The outputs are:

    - `expectation`: the observables' means.
    - `covariance`: that of the nullifiers with no correction at all.
    - `covariance_unc`: the same after the best fixed shear, `shear_unc`, if a shear is asked for.
    - `explained`: what the correction takes from `covariance`.
    - `scale`: the size of the terms that cancel in each variance.
    """
    check_pairs(len(structure.pairs), 20_000 if request.feedforward == "shear" else 200_000)
    sheared = request.feedforward == "shear"
    # The estimate is rough, so a model near the limit is left for the tracing to decide.
    if sheared and shear.exact_operations(structure) > 1.2 * MAX_VALUES:
        raise TooLarge(
            "the exact equations of the shear would take too many operations; join fewer modes by "
            "the terms in Q*P, by the input and by the nullifiers' momenta, or drop some nullifiers"
        )
    symbols = Symbols(structure)
    closure, modes = Closure(symbols.tape), structure.modes
    motion, moment = Motion(symbols, closure.unknown), closure.summed_moment
    start, weyl = _start(motion, request)
    estimate: FilterProcess | OriginFilterProcess | None = None
    if structure.nullifiers and structure.has_exact_corrections:
        process = OriginFilterProcess if structure.photons else FilterProcess
        estimate = process(motion, closure.unknown)
    pairs = shear.pattern_of(structure).pairs if sheared else structure.pairs

    outputs = operator_statistics(symbols, motion.centre, moment, request)
    del outputs["mean"]
    outputs["covariance"] += [0.0] * (len(pairs) - len(structure.pairs))
    outputs["covariance_unc"] = outputs["covariance"]
    if sheared:
        outputs["shear_unc"], changes = _fixed_shear(motion, moment)
        outputs["covariance_unc"] = [
            x + y for x, y in zip(outputs["covariance"], changes, strict=True)
        ]
    integrands = None
    if isinstance(estimate, OriginFilterProcess):
        integrands = flat_table(estimate.integrands(moment, sheared))
    elif estimate:
        outputs["explained"] = _explained(estimate, moment, sheared)

    values = estimate.values(start) if estimate else {}

    def starts(monomials: Sequence[Monomial]) -> Iterable[Traced]:
        for m in monomials:
            yield (
                weyl(m)
                if m and m[0] < 2 * modes
                else prod((values.get(v, 0.0) for v in m), start=1.0)
            )

    unknowns = [*motion.unknowns(start), *(estimate.unknowns(start) if estimate else ())]
    equations = closure.equations(_Apart(motion, estimate), unknowns, starts)
    return equations, replace(Readout.of(outputs, pairs), integrands=integrands)


def _start(motion: Motion, request: Request) -> tuple[State, Moment]:
    """The state at t = 0 and its Weyl moments. A model that is past the limits is refused."""
    symbols, structure = motion.symbols, motion.symbols.structure
    if not structure.photons:
        start = motion.start(request.momenta(structure))
        return start, weyl_moments(start)
    Reach(replace(structure, photons=()), request.momenta(structure))
    start = initial_state(symbols, {})
    return start, product_moments(symbols, start.centre)


def _fixed_shear(motion: Motion, moment: Moment) -> tuple[list[Traced], list[Traced]]:
    """The best shear that is the same for every record, and what it adds to the covariances."""
    structure, nullifiers = motion.symbols.structure, motion.symbols.nullifiers
    pattern, positions = shear.pattern_of(structure), zeros(motion.modes, motion.modes)
    for j in range(motion.modes):
        for k in motion.group(j):
            positions[j, k] = moment((min(j, k), max(j, k))) - moment((j,)) * moment((k,))
    cross = cross_covariances(pattern, nullifiers, motion.centre, moment)
    weights = shear.momentum_weights(nullifiers, structure.modes)
    best = shear.best_shear(pattern, weights, positions, cross)
    changes = shear.covariance_changes(pattern, shear.slopes(weights, best), positions, cross)
    return list(best.values()), changes


def _explained(estimate: FilterProcess, moment: Moment, sheared: bool) -> list[Traced]:
    """What the correction takes from the nullifiers' covariances.

    Recentring takes Cov(μ). The shear also lowers each record's own covariance, and the mean of
    that is added.
    """
    structure = estimate.symbols.structure
    local = [n.shifted(estimate.motion.centre) for n in estimate.symbols.nullifiers]
    means = [estimate.conditional_mean(nullifier) for nullifier in local]
    averages = [mean.average(moment) for mean in means]
    explained = [
        (means[a] * means[b]).average(moment) - averages[a] * averages[b]
        for a, b in structure.pairs
    ]
    if not sheared:
        return explained
    slopes, cross = estimate.shear(local)
    changes = shear.covariance_changes(
        shear.pattern_of(structure), slopes, estimate.covariance, cross
    )
    return [
        x - Polynomial.of(change).average(moment)
        for x, change in zip_longest(explained, changes, fillvalue=0.0)
    ]
