"""The last integral of the exact corrected values, when one mode's input has photons.

The integral runs over x, the filter's estimate of that mode's initial position; see
`photon_equations.py`. The integrands are a Gaussian times ratios of polynomials, for which the
trapezoid rule converges geometrically. A marginal with photons has zeros, and as the record comes
to resolve them, the integrands get narrow peaks. So each point and time halves its own spacing
until it has converged.
"""

from collections.abc import Mapping

import numpy as np

from cmm.compiler.native import aligned_zeros
from cmm.compiler.rows import Table, run_rows
from cmm.hierarchy.symbols import constants_of
from cmm.model.system import System

_LANES = 64  # the nodes that are evaluated together, which is also their first number
_HALVINGS = 9  # at most; a peak that is still narrower holds less than 1e-9 of the integral
_TOLERANCE = 1e-11  # the relative change that the last halving may make
_NUMBERS = 1 << 17  # so many numbers are worked on at once, which fits the processor's cache


def explained(
    system: System, table: Table, inputs: Mapping[str, np.ndarray], variances: np.ndarray
) -> np.ndarray:
    """What the correction takes from the nullifiers' covariances, as (point, time, pair).

    `table` gives `OriginFilterProcess.integrands` from `inputs` (point, time, entry). The
    nullifiers' `variances` with the record ignored set the scale of an error.
    """
    structure, (points, times, count) = system.structure, variances.shape
    variances = variances.reshape(-1, count)
    inputs = {name: x.reshape(points * times, x.shape[-1]) for name, x in inputs.items()}
    inputs["photons"] = np.repeat(constants_of(system)["photons"], times, axis=0)
    ((_, photons),) = structure.photons
    degree = max(map(len, sum(structure.nullifiers, structure.potential + structure.gate)))
    reach = np.sqrt(2 * (photons + degree + 1)) + 7.5  # the tails beyond hold less than 1e-16
    tolerance = _TOLERANCE * max(1, 3.0**photons / 1e5)  # many photons magnify rounding
    diagonal = 1 + count + np.array(structure.diagonal)

    # The offset keeps every node off 0, where a symmetric state's weight can vanish.
    spacing = 2 * reach / _LANES
    nodes = (np.arange(_LANES) + 1 / 3) * spacing - reach
    cases = np.arange(len(variances))
    sums = _sums(table, inputs, cases, nodes)
    for _ in range(_HALVINGS):
        spacing /= 2
        before, added = sums[cases], _sums(table, inputs, cases, nodes + spacing)
        sums[cases], nodes = (before + added) / 2, np.concatenate([nodes, nodes + spacing])
        change = np.abs(added - before)[:, diagonal] / 2
        scale = np.abs(sums[cases][:, diagonal]) + variances[cases] * sums[cases, :1]
        cases = cases[(change > tolerance * scale).any(axis=1)]
        if not len(cases):
            break

    means, seconds = np.split(sums[:, 1:] / sums[:, :1], [count], axis=1)
    a, b = np.transpose(structure.pairs)
    seconds[:, : len(a)] -= means[:, a] * means[:, b]
    return seconds.reshape(points, times, -1)


def _sums(
    table: Table, inputs: Mapping[str, np.ndarray], cases: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """Over these nodes, the mean of the normal density times w times (1, each other output)."""
    fixed = np.zeros((len(cases), table.rows))
    fixed[:, table.constants[0]] = table.constants[1]
    used = [table.constants[0]]
    for name, (positions, rows) in table.inputs.items():
        if name != "node":
            fixed[:, rows] = inputs[name][np.ix_(cases, positions)]
            used.append(rows)
    sources = np.concatenate(used)
    node_rows = table.inputs["node"][1] if "node" in table.inputs else sources[:0]
    whole = np.array([[0, len(table.code)]], np.int64)

    size = max(1, _NUMBERS // (table.rows * _LANES))
    memory = aligned_zeros(min(size, len(cases)), table.rows, _LANES)
    sums = np.zeros((len(cases), len(table.outputs)))
    for first in range(0, len(cases), size):
        own = slice(first, first + size)
        tiles = memory[: len(sums[own])]
        tiles[:, sources] = fixed[own, sources, None]
        for part in nodes.reshape(-1, _LANES):
            tiles[:, node_rows] = part
            run_rows(table.code, whole, tiles)
            values = tiles[:, table.outputs]
            weight = values[:, :1] * np.exp(-part * part / 2)
            values[:, 0] = 1.0
            # At a zero of the marginal, rounding can leave a weight that is not positive.
            sums[own] += np.where(weight <= 0, 0.0, values * weight).sum(axis=-1)
    return sums / len(nodes)
