"""Which coefficients of which sections a model can make nonzero. Only those are carried.

The Gaussian step mixes the modes of a group, and lowers degrees. So whenever a section has some
monomial, it gets all those of the same degree or less in each group. The search therefore runs over
*profiles*, which are monomials with each mode replaced by its group. There are far fewer of those,
so the size of a model is known before any memory is taken for it.
"""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cache, partial
from heapq import merge
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import NoReturn

from cmm.errors import InputError
from cmm.model.polynomial import Monomial, merged, without
from cmm.model.structure import Structure

MAX_COEFFICIENTS = 100_000
MAX_OPERATIONS = 4_000_000  # in the Gaussian map of one step

Basis = dict[Monomial, list[Monomial]]


@cache
def _sizes(modes: int, degree: int) -> tuple[int, int]:
    """The number of monomials of this degree, and of the terms that a step turns one into."""
    counts = [comb(modes + k - 1, k) for k in range(degree, -1, -2)]
    return counts[0], sum(counts)


class Reach:
    """The profiles in q of the given sections mₙ, and of all sections that feed them.

    With `central`, those of the second order are the profiles of the covariance m₂ − m₁m₁ᵀ. A
    model that is too large is refused, unless the count is not `limited`.
    """

    def __init__(
        self,
        structure: Structure,
        wanted: Iterable[Monomial],
        central: bool = False,
        limited: bool = True,
    ) -> None:
        self.structure, self.central, self._limited = structure, central, limited
        self.coefficients = self.operations = 0
        self._profiles: dict[Monomial, set[Monomial]] = {} if structure.photons else {(): {()}}
        self._tops: dict[Monomial, list[Monomial]] = {n: [()] for n in self._profiles}
        self._phases = {self._profile(m) for m in structure.potential + structure.gate}
        for n in ((), *wanted):
            self._visit(self._profile(n))

    def basis(self) -> Basis:
        """For each momentum index n, the monomials in q of mₙ. Only with photons is m₀ there."""
        basis: Basis = {}
        for momenta, profiles in self._profiles.items():
            terms = sorted(m for profile in profiles for m in self._expand(profile))
            basis |= {n: terms for n in self._expand(momenta) if n or self.structure.photons}
        return dict(sorted(basis.items(), key=lambda item: (len(item[0]), item[0])))

    def is_top(self, n: Monomial, term: Monomial) -> bool:
        """Whether a term of mₙ divides no other, and so is the same for every record.

        A record only shifts q, and a shift adds each term only to those that divide it.
        """
        return self._profile(term) in self._tops[self._profile(n)]

    def _visit(self, momenta: Monomial) -> list[Monomial]:
        """Find a section's profiles. Returns the highest: those that divide no other."""
        if momenta in self._tops:
            return self._tops[momenta]
        found: set[Monomial] = set()
        sections, tops = self._count(momenta), []
        for top in merge(*self._sources(momenta), key=len, reverse=True):
            waiting = [] if top in found else [top]
            tops += waiting
            while waiting:  # all that divide it, each found once
                if (profile := waiting.pop()) not in found:
                    found.add(profile)
                    self._charge(sections, profile)
                    waiting += [without(profile, [group]) for group in set(profile)]
        self._profiles[momenta], self._tops[momenta] = found, tops
        return tops

    def _sources(self, momenta: Monomial) -> Iterator[Iterable[Monomial]]:
        """The lists of profiles that a section gets its terms from.

        They are the input's, and each force times the section with one momentum less. Moyal's
        corrections add no new ones. Each list runs from its highest degree down. It is made only
        as it is read, since a model that is past the limit can have millions of such products.
        """
        structure = self.structure
        if self.central and len(momenta) == 2:
            yield from self._covariance_sources(*(self._visit((group,)) for group in momenta))
            return
        initial = momenta if structure.tilted else ()
        if not momenta:  # every other section inherits these terms from m₀
            initial = self._profile(tuple(j for j, n in structure.photons for _ in range(2 * n)))
            if prod(n + 1 for n in Counter(initial).values()) > MAX_COEFFICIENTS:
                self._refuse()
        for n, terms in structure.sections or ():
            if len(n) == len(momenta):
                initial = max([initial, *map(self._profile, terms)], key=len)
        yield [initial]
        for group in set(momenta):
            lower = self._visit(without(momenta, [group]))
            forces = [without(phase, [group]) for phase in self._phases if group in phase]
            for force in [(), *forces]:
                yield map(partial(merged, force), lower)

    @staticmethod
    def _covariance_sources(
        left: list[Monomial], right: list[Monomial]
    ) -> Iterator[Iterable[Monomial]]:
        """A constant, and the products of two first sections' derivatives along the same group."""
        yield [()]
        for top in left:
            for group in set(top):
                partners = [without(other, [group]) for other in right if group in other]
                yield map(partial(merged, without(top, [group])), partners)

    def _charge(self, sections: int, profile: Monomial) -> None:
        """Count a profile's terms in so many sections, and refuse a model that is too large."""
        count, images = sections, 1
        for group in set(profile):
            power = bisect_right(profile, group) - bisect_left(profile, group)
            monomials, averaged = _sizes(len(self.structure.groups[group]), power)
            count, images = count * monomials, images * averaged
        self.coefficients += count
        self.operations += count * (images + sections)
        too_large = self.coefficients > MAX_COEFFICIENTS or self.operations > MAX_OPERATIONS
        if too_large and self._limited:
            self._refuse()

    def _refuse(self) -> NoReturn:
        raise InputError(
            f"this model is past the limit of {MAX_COEFFICIENTS:,} coefficients or "
            f"{MAX_OPERATIONS:,} operations a step; lower its degree or its momentum order, "
            f"or {'give fewer photons' if self.structure.photons else 'couple fewer modes'}"
        )

    def _profile(self, monomial: Monomial) -> Monomial:
        return tuple(sorted(self.structure.group_of[mode] for mode in monomial))

    def _count(self, profile: Monomial) -> int:
        """The number of monomials that have this profile. `_expand` lists them."""
        groups = self.structure.groups
        return prod(comb(len(groups[g]) + n - 1, n) for g, n in Counter(profile).items())

    def _expand(self, profile: Monomial) -> Iterator[Monomial]:
        groups = self.structure.groups
        parts = (combinations_with_replacement(groups[g], n) for g, n in Counter(profile).items())
        return (tuple(sorted(sum(choice, ()))) for choice in product(*parts))


def least_reach(structure: Structure, wanted: Iterable[Monomial]) -> Reach:
    """The cheapest way to hold the moments of these products of momenta.

    The momenta's covariance stands in for m₂ for a Gaussian input, if no higher order is wanted.
    """
    wanted = list(wanted)
    gaussian = not structure.photons and structure.sections is None
    possible = gaussian and max(map(len, wanted), default=0) <= 2
    return Reach(structure, wanted, central=possible and _covariance_pays(structure))


def _covariance_pays(structure: Structure) -> bool:
    """At a high degree on few joined modes, Cov(m₁, m₁) takes more operations than it saves."""
    degree = max(map(len, structure.potential + structure.gate), default=0)
    return degree <= 3 + max(map(len, structure.groups))
