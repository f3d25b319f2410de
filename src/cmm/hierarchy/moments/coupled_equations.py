"""The equations that tie one mode's density matrix to the filter, averaged over all records.

The filter's variables v follow the record, dv = b(v) dt + Σₖ sₖ(v) dYₖ. For a monomial f of them,
let ρ_f = E[f(v) ρ], where ρ is the lab's state given the record. Itô's rule gives

    dρ_f/dt = L ρ_f + ρ_{Bf} + Σₖ (cₖ ρ_{Sₖf} + ρ_{Sₖf} cₖ†),

with Sₖ = sₖ·∇ and B = b·∇ + ½ Σₖ sₖsₖ:∇∇. L is the lab's Liouvillian, and cₖ is the operator that
detector k sees. Finitely many monomials close these equations, whatever L is. Every moment that a
`Lab` reads is the trace of some ρ_f with an operator.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from cmm.compiler.rows import Table, flat_table
from cmm.compiler.tape import Traced
from cmm.hierarchy.moments.closure import Equations
from cmm.hierarchy.moments.imperfect_equations import Lab
from cmm.model.polynomial import Monomial, Polynomial


@dataclass(frozen=True, eq=False)
class Coupled:
    """The equations for `size` monomials f. The first is 1.

    The first `matrices` of them need their ρ_f, up to the diagonal `band` while no term of L mixes
    diagonals. Of the others only the trace is needed.
    """

    size: int
    matrices: int
    band: int
    unknowns: Equations  # of the numbers that no record affects
    centre: Table  # the lab's classical path (q, p), from the unknowns
    start: Table  # each f at t = 0
    weights: Table  # the entries of B and of each Sₖ
    places: np.ndarray  # (3, entry): 0 for B or 1 + k for Sₖ, the source f, and the target f
    wanted: tuple[tuple[int, int, int], ...]  # the lab's moments E[qᵃpᵇf], as (a, b, f)

    @cached_property
    def powers(self) -> tuple[tuple[int, int], ...]:
        """All (a, b) that divide a wanted qᵃpᵇ."""
        lower = ((i, j) for a, b, _ in self.wanted for i in range(a + 1) for j in range(b + 1))
        return tuple(sorted({(0, 0), *lower}))


def _changes(lab: Lab, monomial: Monomial) -> list[Polynomial]:
    """Bf, and then Sₖf for each detector."""
    if lab.filter is None:
        return []
    f, rows, noise = Polynomial({monomial: 1.0}), range(len(lab.expected)), lab.filter.noise
    variables = sorted(set(monomial))
    heard = [
        Polynomial.sum(f.derivative(v) * noise[v][k] for v in variables if k in noise[v])
        for k in rows
    ]
    drift = [f.derivative(v) * lab.filter.drift[v] for v in variables]
    drift += [-heard[k] * lab.expected[k] for k in rows]  # as the innovation is dY less this
    drift += [
        f.derivative(v, w) * lab.filter.cumulant_rate((v, w)) * 0.5
        for v in variables
        for w in variables
    ]
    return [Polynomial.sum(drift), *heard]


@lru_cache(maxsize=16)
def coupled_equations(lab: Lab) -> Coupled:
    """For a lab of one mode, whose variables 0 and 1 are q and p."""
    wanted = [(m.count(0), m.count(1), tuple(v for v in m if v > 1)) for m in lab.closure.wanted]

    # The last diagonal of each ρ_f that can reach a result. A detector joins neighbouring ones.
    reach: dict[Monomial, int] = {}
    changes: dict[Monomial, list[Polynomial]] = {}
    waiting = [*((f, a + b) for a, b, f in wanted), ((), 1)]
    while waiting:
        f, diagonal = waiting.pop()
        if diagonal > reach.get(f, -1):
            reach[f] = diagonal
            if f not in changes:
                changes[f] = _changes(lab, f)
            waiting += [(m, diagonal + (k > 0)) for k, own in enumerate(changes[f]) for m, _ in own]

    order = sorted(reach, key=lambda f: reach[f] == 0)
    number = {f: i for i, f in enumerate(order)}
    entries: dict[tuple[int, int, int], Traced] = {
        (k, number[source], number[f]): weight
        for f in order
        for k, change in enumerate(changes[f])
        for source, weight in change
    }
    unknowns, values = lab.start
    return Coupled(
        size=len(order),
        matrices=sum(diagonal > 0 for diagonal in reach.values()),
        band=max(reach.values()),
        unknowns=lab.closure.unknowns_alone(unknowns),
        centre=flat_table(list(lab.motion.centre)),
        start=flat_table([prod((values.get(v, 0.0) for v in f), start=1.0) for f in order]),
        weights=flat_table(list(entries.values())),
        places=np.array(list(entries), int).reshape(-1, 3).T,
        wanted=tuple((a, b, number[f]) for a, b, f in wanted),
    )
