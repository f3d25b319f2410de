"""What is read from a state: Weyl moments, the nullifiers' statistics, the sections."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from cmm.errors import NumericalError
from cmm.hierarchy import shear
from cmm.hierarchy.basis import Basis
from cmm.hierarchy.state import (
    State,
    cancellation,
    expanded_about,
    kick,
    position_covariance,
    weight,
    weyl_moments,
    zeros,
)
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, merged, monomials
from cmm.model.recovery import Feedforward
from cmm.model.structure import Structure, q_and_p

MAX_CANCELLATION = 1e10  # the moments are then good to about 1e-5

Outputs = dict[str, list[shear.Entry]]
Moment = Callable[[Monomial], shear.Entry]


@dataclass(frozen=True)
class Request:
    """What to read. Only the sections that it needs are carried.

    With the shear, `mean` and `covariance` are those after it. The output `shear` then follows
    `Pattern.entries`, and `covariance` follows `Pattern.pairs`.

    `chosen` serves an ensemble whose witness or fixed shear the exact solution has chosen. The
    nullifiers are then read twice. For `mean` and `covariance`, the input `factor_corr` multiplies
    their parts in Q. For `mean_unc` and `covariance_unc`, `factor_unc` does, and the input
    `shear_unc` takes the place of each record's best shear.
    """

    observables: bool = True
    variances: bool = True
    section_order: int = 0
    feedforward: Feedforward = "displacement"
    chosen: bool = False

    def momenta(self, structure: Structure) -> Iterator[Monomial]:
        """The products of momenta n whose sections mₙ the outputs are read from."""
        modes = structure.modes
        linear = [[q_and_p(m, modes)[1] for m in terms] for terms in structure.nullifiers]
        yield from (n for indices in linear for n in indices)
        if self.observables:
            yield from (q_and_p(m, modes)[1] for terms in structure.observables for m in terms)
        for a, b in structure.pairs if self.variances else ():
            yield from (merged(m, n) for m in set(linear[a]) for n in set(linear[b]))
        yield from monomials(range(modes), self.section_order)


def operator_statistics(
    symbols: Symbols,
    centre: np.ndarray,
    moment: Moment,
    request: Request,
    nullifiers: Sequence[Polynomial] | None = None,
) -> Outputs:
    """The statistics of the model's operators, given the Weyl moments about the centre.

    `covariance` follows `Structure.pairs`. `scale` is the size of the terms that cancel in each
    variance. A nullifier is linear in P, so a symmetrised product of two needs no correction.
    Other `nullifiers` than the model's may be given, if they have the same terms.
    """
    modes = symbols.structure.modes
    local = [nullifier.shifted(centre) for nullifier in nullifiers or symbols.nullifiers]
    varying = [_varying(operator) for operator in local]
    means = [operator.average(moment) for operator in varying]
    outputs = {"mean": [operator[()] + mean for operator, mean in zip(local, means, strict=True)]}
    if request.observables:
        outputs["expectation"] = [o.shifted(centre).average(moment) for o in symbols.observables]
    if request.variances:
        outputs["covariance"] = [
            (varying[a] * varying[b]).average(moment) - means[a] * means[b]
            for a, b in symbols.structure.pairs
        ]
        momenta = [Polynomial((m, x) for m, x in n if m[0] >= modes) for n in varying]
        outputs["scale"] = [
            (p * p).average(moment) + mean * mean for p, mean in zip(momenta, means, strict=True)
        ]
    return outputs


def _varying(operator: Polynomial) -> Polynomial:
    """The operator without its constant term."""
    return Polynomial((m, value) for m, value in operator if m)


def cross_covariances(
    pattern: shear.Pattern, nullifiers: Sequence[Polynomial], centre: np.ndarray, moment: Moment
) -> list[shear.Row]:
    """C = Cov(N, Q), given the Weyl moments about the centre."""
    rows: list[shear.Row] = []
    for nullifier, modes in zip(nullifiers, pattern.seen, strict=True):
        varying = _varying(nullifier.shifted(centre))
        mean = varying.average(moment)
        products = {k: (varying * Polynomial.variable(k)).average(moment) for k in modes}
        rows.append({k: product - mean * moment((k,)) for k, product in products.items()})
    return rows


def _corrected_statistics(
    state: State, symbols: Symbols, moment: Moment, request: Request, ignored: bool = False
) -> Outputs:
    """The operators' statistics after the feedforward, or with the record `ignored`."""
    modes, nullifiers = symbols.structure.modes, symbols.nullifiers
    if request.chosen:
        factors = symbols.tape.inputs("factor_unc" if ignored else "factor_corr", len(nullifiers))
        nullifiers = [
            Polynomial((m, x if q_and_p(m, modes)[1] else x * factor) for m, x in nullifier)
            for nullifier, factor in zip(nullifiers, factors, strict=True)
        ]
    outputs = operator_statistics(symbols, state.centre, moment, request, nullifiers)
    if request.feedforward != "shear":
        return outputs

    pattern, positions = shear.pattern_of(symbols.structure), position_covariance(state)
    weights = shear.momentum_weights(nullifiers, modes)
    cross = cross_covariances(pattern, nullifiers, state.centre, moment)
    if ignored:
        given = symbols.tape.inputs("shear_unc", len(pattern.entries))
        b: shear.Shear = dict(zip(pattern.entries, given, strict=True))
    else:
        b = shear.best_shear(pattern, weights, positions, cross)
    taken = shear.slopes(weights, b)
    outputs["shear"] = list(b.values())
    outputs["mean"] = [
        mean - sum(slope * (state.centre[k] + moment((k,))) for k, slope in row.items())
        for mean, row in zip(outputs["mean"], taken, strict=True)
    ]
    if request.variances:
        changes = shear.covariance_changes(pattern, taken, positions, cross)
        sums = zip_longest(outputs["covariance"], changes, fillvalue=0.0)
        outputs["covariance"] = [before + change for before, change in sums]
        diagonal = (changes[i] for i in symbols.structure.diagonal)
        outputs["scale"] = [
            x - change for x, change in zip(outputs["scale"], diagonal, strict=True)
        ]
    return outputs


def read(state: State, symbols: Symbols, basis: Basis, request: Request) -> Outputs:
    """All that was requested, at the end of a bin."""
    state = kick(state, Polynomial())
    moment = weyl_moments(state)
    outputs = _corrected_statistics(state, symbols, moment, request)
    if request.variances:
        lost = cancellation(state)
        outputs["scale"] = [scale * lost for scale in outputs["scale"]]
    if request.chosen:
        ignored = _corrected_statistics(state, symbols, moment, request, ignored=True)
        outputs |= {"mean_unc": ignored["mean"], "covariance_unc": ignored["covariance"]}
    if request.section_order:
        modes = symbols.structure.modes
        state = expanded_about(state, [*zeros(modes), *-state.centre[modes:]])
        outputs["sections"] = [state.sections[n][m] for n in basis for m in basis[n]]
        outputs["centre"] = list(state.centre[:modes])
        outputs["marginal_weight"] = [weight(state)]
        outputs["marginal_mean"] = list(state.centre[:modes] + state.mean)
        outputs["marginal_covariance"] = list(state.covariance.flat)
    return outputs


def columns_of(outputs: Outputs) -> dict[str, slice]:
    """The columns of each named output, in a table that holds them all side by side."""
    ends = np.cumsum([len(values) for values in outputs.values()]).tolist()
    return {
        name: slice(end - len(outputs[name]), end) for name, end in zip(outputs, ends, strict=True)
    }


def check_finite(values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise NumericalError(
            "the moments overflowed; shorten the run, weaken the Hamiltonian, "
            "or check that its rates and the times share one unit"
        )


def check_cancellation(factors: np.ndarray) -> None:
    """Refuse a run whose rounding errors photons have magnified by too large a factor."""
    if (factors > MAX_CANCELLATION).any():
        raise NumericalError(
            "rounding has taken the digits, as terms in Q*P mix a mode with photons with one whose "
            "Q is far wider; give fewer photons, or bring the two modes' squeezing closer"
        )


def check_digits(variance: np.ndarray, scale: np.ndarray, least: float) -> None:
    """Refuse a variance that is a smaller part than `least` of the terms that cancel in it."""
    if (variance < least * scale).any():
        raise NumericalError(
            f"a nullifier's variance is below {least:g} of the terms that cancel in it, so "
            "rounding has taken its digits; lower the degree, the squeezing, the displacement "
            "or the number of photons"
        )
