"""Read the state of a filter that version 0.2 pickled.

That version saved its memory as it stood. The numbers of the state came first, in a fixed order,
after the constants 0 and 1. It carried the section m₂ where the momenta's covariance is now used.
"""

from collections.abc import Mapping
from itertools import combinations_with_replacement

import numpy as np

from cmm.hierarchy.basis import Reach
from cmm.hierarchy.readout import Request
from cmm.hierarchy.stepping.programs import Name
from cmm.model.polynomial import Polynomial
from cmm.solvers.trajectories.engine import Engine


def state_of_version_0_2(
    engine: Engine, request: Request, saved: Mapping[str, np.ndarray]
) -> dict[Name, float]:
    """The numbers under the names that this engine gives them."""
    structure, wanted = engine.structure, engine.machine.places
    modes, centred = structure.modes, engine.integrator == "splitting"
    basis = Reach(structure, request.momenta(structure)).basis()

    shared: list[Name] = []
    rows: list[Name] = []
    for j in range(modes):
        rows.append(("centre" if j in structure.reweighted else "mean", j))
        if centred and structure.displaced and j not in structure.reweighted:
            shared.append(("centre", j))
    if centred:
        (rows if structure.photons else shared).extend(("centre", modes + j) for j in range(modes))
    for group in structure.groups:
        shared += [("covariance", *pair) for pair in combinations_with_replacement(group, 2)]
    shared += [("pending", m) for m in structure.potential if centred]
    rows += [("sections", n, m) for n, terms in basis.items() for m in terms]
    rows += [name for name in wanted if name[0] in ("log_likelihood", "weight", "cancellation")]
    state = dict(zip(shared, saved["scalars"][2:].tolist(), strict=False))
    state |= zip(rows, saved["tiles"][0, 2:, 0].tolist(), strict=False)

    sections = {n: Polynomial((m, state["sections", n, m]) for m in basis[n]) for n in basis}
    for n in (n for n in basis if ("momentum_covariance", n, ()) in wanted):
        covariance = sections[n] - sections[n[:1]] * sections[n[1:]]
        state |= {("momentum_covariance", n, m): covariance[m] for m in basis[n]}
    return {name: state[name] for name in wanted if name in state}
