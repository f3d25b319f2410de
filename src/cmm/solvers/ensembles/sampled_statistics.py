"""The statistics that an ensemble estimates, for a given feedforward and witness.

The fixed shear of `_unc` and the best witness are chosen from the exact solution. An ensemble that
chose them from its own sample would be biased low, and its intervals would not allow for that.
"""

from dataclasses import replace

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.hierarchy.shear import pattern_of
from cmm.model.recovery import PAPER, Recovery
from cmm.model.system import System
from cmm.solvers.best_witness import BestWitness
from cmm.solvers.ensembles.group_summaries import Estimate, Pairs
from cmm.solvers.trajectories.time_grid import Grid
from cmm.solvers.witness import KINDS, bounds_for, statistics_of


def request_for(recovery: Recovery, observables: bool) -> Request:
    return Request(observables, feedforward=recovery.feedforward, chosen=recovery != PAPER)


def pairs_of(system: System, recovery: Recovery) -> Pairs:
    """The pairs of nullifiers whose covariances are read."""
    structure = system.structure
    return pattern_of(structure).pairs if recovery.feedforward == "shear" else structure.pairs


def with_choices(system: System, grid: Grid, recovery: Recovery) -> Grid:
    """The grid, with the coefficients that the nullifiers take at each of its readings."""
    if recovery == PAPER or not system.nullifiers:
        return grid
    from cmm.solvers.exact.routes import choices  # the paper's recovery needs no exact solver

    return replace(grid, chosen=choices(system, grid.times, recovery))


def statistics(
    system: System, grid: Grid, recovery: Recovery, uncorrected: np.ndarray, corrected: np.ndarray
) -> dict[str, np.ndarray]:
    """Every statistic, from covariances (..., time, pair) that were read on `with_choices`."""
    bounds, best = bounds_for(system.structure, system.coefficients.operators(grid.times)), None
    if grid.chosen and recovery.witness == "best":
        best = {kind: BestWitness.among(grid.chosen, kind) for kind in KINDS}
    covariances = {"unc": uncorrected, "corr": corrected}
    return statistics_of(bounds, pairs_of(system, recovery), covariances, best)


def estimates(
    system: System, grid: Grid, recovery: Recovery, uncorrected: Estimate, corrected: Estimate
) -> tuple[dict[str, np.ndarray], dict[str, Estimate]]:
    """Every statistic; and those that have a sampling error, with their influences.

    All but the recovered fraction are linear in the covariances, and so are their influences.
    """
    values = statistics(system, grid, recovery, uncorrected.value, corrected.value)
    errors = statistics(system, grid, recovery, uncorrected.influence, corrected.influence)
    with np.errstate(invalid="ignore", divide="ignore"):
        unc, corr = (errors[name] / values[name] for name in ("variance_unc", "variance_corr"))
        errors["recovered"] = (1 - values["recovered"]) * (unc - corr)
    return values, {
        name: Estimate(values[name], errors[name]) for name in values if name[:2] != "z_"
    }
