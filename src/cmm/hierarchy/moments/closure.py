"""Find the finite linear ODE that the moments of a polynomial random process obey.

A process is described by how fast the joint cumulants of its increments grow: the first cumulant's
rate is the drift, the second's is the diffusion, and so on. Each rate is a polynomial in the
process's variables. They give the rate of any moment as a sum over other moments:

    d E[xⁿ]/dt = Σ_{α≠0} binomial(n, α) E[cumulant_rate(α) · x^(n−α)].

A search starts from the wanted moments, and adds every moment that stands in the rate of one found
so far. It would never end if some terms raised the degree, so such terms are marked with a factor,
the variable SMALL. Each moment is then a Taylor series in SMALL, and each order of that series
needs only finitely many moments.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Protocol, TypeVar

import numpy as np

from cmm.compiler.rows import Table, flat_table
from cmm.compiler.tape import Tape, Traced, Value, recording
from cmm.errors import InputError
from cmm.model.polynomial import Monomial, Polynomial, is_zero, merged

SMALL = -1  # the number of that variable, which comes first in a sorted monomial
MAX_MOMENTS = 400_000
MAX_TERMS = 6_000_000  # in the rates of all moments
MAX_SERIES_TERMS = 2_000_000  # the same, over all orders of a series

_T = TypeVar("_T")
Division = tuple[Monomial, Monomial, int]
Unknowns = Iterable[tuple[Traced, Traced, Traced]]  # each with its start and its rate


class TooLarge(InputError):
    """The equations are past a size limit."""


class Process(Protocol):
    def cumulant_rate(self, alpha: Monomial) -> Polynomial: ...

    def divisions(self, monomial: Monomial) -> Iterable[Division]:
        """Those (α, n − α, binomial(n, α)) whose cumulant can have a rate."""


@dataclass(frozen=True, eq=False)
class Equations:
    """An ODE whose state holds the unknowns, and then the moments' Taylor coefficients.

    The table `rate` gives the unknowns' rates, and then the *weights*, which are the coefficients
    of the moments' linear equations. Each row (i, w, j) of `terms` adds weight w times entry j of
    the state to the rate of entry i.
    """

    unknowns: int
    start: Table  # of the whole state
    rate: Table  # reads the input "unknowns"
    terms: np.ndarray
    wanted: np.ndarray  # (order, moment): where the wanted moments stand in the state
    monomials: Sequence[Monomial]  # all that the search found

    @property
    def size(self) -> int:
        return len(self.start.outputs)


class _Numbering(dict[_T, int]):
    """Gives each new key the next number. `keys_in_order` leads back from a number to its key."""

    def __init__(self) -> None:
        self.keys_in_order: list[_T] = []

    def __missing__(self, key: _T) -> int:
        self[key] = len(self)
        self.keys_in_order.append(key)
        return self[key]


class Closure:
    """Hands out unknowns and moments as traced inputs, and then finds their equations.

    An *unknown* is a number that is the same for every record, such as the filter's variance. It
    obeys an ODE of its own, which need not be linear.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.unknowns: list[Value] = []
        self.wanted: dict[Monomial, Value] = {}
        # What a search finds is kept for the higher orders. Monomials and weights go by numbers.
        self._monomials = _Numbering[Monomial]()
        self._weights = _Numbering[tuple[Traced, int]]()  # a cumulant's coefficient, a binomial
        self._rates: dict[int, list[tuple[int, int, int]]] = {}  # (order, source, weight)
        self._starts: dict[int, Traced] = {}

    def unknown(self) -> Value:
        self.unknowns.append(self.tape.input("unknowns", len(self.unknowns)))
        return self.unknowns[-1]

    def moment(self, monomial: Monomial) -> Value:
        """E[xⁿ], or one order of it. For n = 0 that is 1 at order 0, and 0 at the others."""
        if monomial not in self.wanted:
            self.wanted[monomial] = self.tape.input("moments", len(self.wanted))
        return self.wanted[monomial]

    def summed_moment(self, monomial: Monomial) -> Traced:
        """E[xⁿ], for a process with no series."""
        return self.moment(monomial) if monomial else 1.0

    def _in_order(self, unknowns: Unknowns) -> tuple[list[Traced], list[Traced]]:
        """The starts and the rates of the unknowns, in the order in which they were handed out."""
        own = {x: (start, rate) for x, start, rate in unknowns if isinstance(x, Value)}
        return [own[x][0] for x in self.unknowns], [own[x][1] for x in self.unknowns]

    def unknowns_alone(self, unknowns: Unknowns) -> Equations:
        """The ODE without any moment, for a solver that finds the moments in another way."""
        starts, rates = self._in_order(unknowns)
        nothing = np.zeros((0, 3), int), np.zeros((1, 0), int), ()
        return Equations(len(starts), flat_table([*starts, 0.0]), flat_table(rates), *nothing)

    @recording()
    def equations(
        self,
        process: Process,
        unknowns: Unknowns,
        starts: Callable[[Sequence[Monomial]], Iterable[Traced]],
        order: int = 0,
    ) -> Equations:
        """The ODE through this order.

        `unknowns` gives each one with its start and its rate; plain numbers among them are passed
        over. `starts` gives the moments of some monomials at t = 0.
        """
        depths = self._search(process, order)
        count, known = len(self.unknowns), self._monomials.keys_in_order
        number = np.zeros(len(known), int)  # of each monomial among those that are needed
        number[list(depths)] = np.arange(len(depths))
        if new := [n for n in depths if n not in self._starts]:
            self._starts.update(zip(new, starts([known[n] for n in new]), strict=True))

        # Order k of moment i has the place first[i] + k, for each order that something needs.
        orders = order + 1 - np.array(list(depths.values()), int)
        first, rates = np.cumsum(orders) - orders, [self._rates[n] for n in depths]
        target = np.arange(len(depths)).repeat([len(terms) for terms in rates])
        found = np.fromiter(chain.from_iterable(chain.from_iterable(rates)), int).reshape(-1, 3)
        needed = found[:, 0] < orders[target]
        target, (shift, source, weight) = target[needed], found[needed].T
        repeats = orders[target] - shift
        level = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        rows = np.repeat(first[target] + shift, repeats) + level
        columns, weight = (
            np.repeat(first[number[source]], repeats) + level,
            np.repeat(weight, repeats),
        )

        # Many moments start at zero and are fed by none that does not, so they stay zero. They all
        # share one entry of the state, the last.
        values = np.full(orders.sum(), 0.0, object)
        values[first] = [self._starts[n] for n in depths]
        live = np.array([not is_zero(value) for value in values], bool)
        while (fed := rows[live[columns] & ~live[rows]]).size:
            live[fed] = True
        place = count + np.where(live, np.cumsum(live) - 1, live.sum())
        kept = live[columns]
        used, weight = np.unique(weight[kept], return_inverse=True)

        own_starts, own_rates = self._in_order(unknowns)
        factors = self._weights.keys_in_order
        weights = [factors[w][0] * float(factors[w][1]) for w in used]
        wanted = first[number[[self._monomials[monomial] for monomial in self.wanted]]]
        return Equations(
            unknowns=count,
            start=flat_table([*own_starts, *values[live], 0.0]),
            rate=flat_table([*own_rates, *weights]),
            terms=np.column_stack([place[rows[kept]], count + weight, place[columns[kept]]]),
            wanted=place[wanted + np.arange(order + 1)[:, None]],
            monomials=[known[n] for n in depths],
        )

    def _search(self, process: Process, order: int) -> dict[int, int]:
        """The number of each moment that is needed, with its *depth*.

        That is the fewest factors SMALL on any way from it to a wanted moment. A moment of depth d
        is needed only through the order `order` − d.
        """
        cumulant_rate = cache(lambda alpha: _by_order(process.cumulant_rate(alpha)))
        numbers, weights, depths = self._monomials, self._weights, dict[int, int]()
        waiting = [[numbers[monomial] for monomial in self.wanted], *([] for _ in range(order))]
        terms, most = 0, MAX_SERIES_TERMS if order else MAX_TERMS
        for depth, queue in enumerate(waiting):
            for n in queue:  # the queue grows as it is read
                if n in depths:
                    continue
                depths[n] = depth
                if n not in self._rates:
                    self._rates[n] = [
                        (k, numbers[merged(m, rest) if m else rest], weights[x, ways])
                        for alpha, rest, ways in process.divisions(numbers.keys_in_order[n])
                        if alpha
                        for k, m, x in cumulant_rate(alpha)
                    ]
                for k, source, _ in self._rates[n]:
                    if source not in depths and depth + k <= order:
                        waiting[depth + k].append(source)
                terms += len(self._rates[n]) * (order + 1 - depth)
                if len(depths) > MAX_MOMENTS or terms > most:
                    series = ", or give fewer of them imperfections, and Kerr above all"
                    raise TooLarge(
                        f"the exact equations are past the limit of {MAX_MOMENTS:,} moments or "
                        f"{most:,} terms; lower the degree, or couple fewer modes"
                        + (series if order else "")
                    )
        return depths


def _by_order(polynomial: Polynomial) -> list[tuple[int, Monomial, Traced]]:
    """Each term as its power of SMALL, its other factors and its coefficient."""
    return [(m.count(SMALL), m[m.count(SMALL) :], value) for m, value in polynomial]
