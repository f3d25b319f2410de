"""What is read from a state: Weyl moments, the nullifiers' statistics, the sections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmm.errors import NumericalError
from cmm.hierarchy.basis import Basis
from cmm.hierarchy.state import State, kick, recentred, weyl_moments, zeros
from cmm.hierarchy.structure import Structure
from cmm.hierarchy.symbols import Symbols
from cmm.model.polynomial import Monomial, Polynomial, monomials, times
from cmm.model.system import split

Outputs = dict[str, list[Any]]


@dataclass(frozen=True)
class Request:
    """What to read. Only the sections that it needs are carried."""

    observables: bool = True
    variances: bool = True
    section_order: int = 0

    def momenta(self, structure: Structure) -> Iterator[Monomial]:
        """The sections that are read directly."""
        modes = structure.modes
        linear = [[split(m, modes)[1] for m in terms] for terms in structure.nullifiers]
        yield from (n for indices in linear for n in indices)
        if self.observables:
            yield from (split(m, modes)[1] for terms in structure.observables for m in terms)
        for a, b in structure.pairs if self.variances else ():
            yield from (times(m, n) for m in set(linear[a]) for n in set(linear[b]))
        yield from monomials(range(modes), self.section_order)


def operator_statistics(
    symbols: Symbols, centre: np.ndarray, moment: Callable[[Monomial], Any], request: Request
) -> Outputs:
    """The statistics of the model's operators, given the Weyl moments about the centre.

    `covariance` follows `Structure.pairs`. `scale` is the size of the terms that cancel in each
    variance. A nullifier is linear in P, so a symmetrised product of two needs no correction.
    """
    modes = symbols.structure.modes
    local = [nullifier.shifted(centre) for nullifier in symbols.nullifiers]
    varying = [Polynomial((m, value) for m, value in operator if m) for operator in local]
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


def read(state: State, symbols: Symbols, basis: Basis, request: Request) -> Outputs:
    """All that was requested, at the end of a bin."""
    state = kick(state, Polynomial())
    outputs = operator_statistics(symbols, state.centre, weyl_moments(state), request)
    if request.section_order:
        modes = symbols.structure.modes
        state = recentred(state, [*zeros(modes), *-state.centre[modes:]])
        outputs["sections"] = [state.sections[n][m] for n in basis for m in basis[n]]
        outputs["centre"] = list(state.centre[:modes])
        outputs["marginal_mean"] = list(state.centre[:modes] + state.mean)
        outputs["marginal_covariance"] = list(state.covariance.flat)
    return outputs


def columns_of(outputs: Outputs) -> dict[str, slice]:
    """Where each output stands once they are laid end to end."""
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


def check_digits(variance: np.ndarray, scale: np.ndarray, least: float) -> None:
    """Refuse a variance that is a smaller part than `least` of the terms that cancel in it."""
    if (variance < least * scale).any():
        raise NumericalError(
            f"a nullifier's variance is below {least:g} of the terms that cancel in it, so "
            "rounding has taken its digits; lower the degree, the squeezing or the displacement"
        )
