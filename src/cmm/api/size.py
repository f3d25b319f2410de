"""How many coefficients a model needs, by the paper's bounds and as the engine carries them."""

from dataclasses import dataclass
from math import comb

from cmm.errors import InputError
from cmm.hierarchy.basis import Reach, least_reach
from cmm.hierarchy.readout import Request
from cmm.model.model import Model, system_of
from cmm.model.system import momentum_order


@dataclass(frozen=True)
class Size:
    """What `size` finds. Each field is a whole number, or a tuple of them."""

    degree: int  # d, of F and the gate together
    order: int  # N, the highest order of momenta
    degree_bounds: tuple[int, ...]  # R₁..R_N, the highest degree in q of a section of each order
    dense: int  # every monomial within those bounds
    carried: int | None  # those that the model can reach; None if that is past the limit


def size(model: Model) -> Size:
    """A model's degree bounds and coefficient counts, found without running it.

    R_s = max_r [σ_r + (s − r)(d − 1)], where σ_r is the degree of the input's sections of order r.

    Args:
        model: Any model, even one that is too large to run.

    Returns:
        `degree`, the highest degree d of the Hamiltonian and the gate in Q; `order`, the highest
        power N of the momenta that is needed; `degree_bounds`, R₁ to R_N; `dense`, the number of
        coefficients within those bounds; and `carried`, the number of them that this model can
        reach, which is None if it is too large to run. A trajectory holds no more than that.

    Example:
        >>> modes = [cmm.Mode(kappa=1)]
        >>> cmm.size(cmm.Model(modes=modes, hamiltonian="Q^3", observables={"x": "P^3"}))
        Size(degree=3, order=3, degree_bounds=(2, 4, 6), dense=15, carried=15)
    """
    system = system_of(model)
    structure, modes, order = system.structure, system.modes, momentum_order(system)
    degree = max([1, *map(len, structure.potential + structure.gate)])
    photons = sum(n for _, n in structure.photons)
    initial = [max(r * structure.tilted, 2 * photons) for r in range(order + 1)]
    for n, section in (system.input.sections or {}).items():
        if len(n) <= order:
            initial[len(n)] = max(initial[len(n)], section.degree)
    bounds = tuple(
        max(initial[r] + (s - r) * (degree - 1) for r in range(s + 1)) for s in range(1, order + 1)
    )
    dense = comb(modes + 2 * photons, modes) if photons else 0  # of m₀
    dense += sum(
        comb(modes + s - 1, s) * comb(modes + top, modes) for s, top in enumerate(bounds, 1)
    )
    try:
        least_reach(structure, Request().momenta(structure))
        carried = Reach(structure, Request().momenta(structure), limited=False).coefficients
    except InputError:
        carried = None
    return Size(degree, order, bounds, dense, carried)
