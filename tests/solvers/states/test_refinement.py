"""`state_error` is honest, and a grid that is too small is noticed."""

from dataclasses import replace

import numpy as np
import pytest
from example_models import driven_gate

from cmm.model.model import system_of
from cmm.solvers.states import averages
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.exact_average import ExactAverage
from cmm.solvers.states.lines import ONE
from cmm.solvers.states.merit import FIGURES, Cause, figures_of
from cmm.solvers.states.refinement import Demand, resolve, target_on


def on_grid(levels, demand, grid):
    states = levels(grid.level, ONE)
    q, start = grid.places(states.frame)
    chi, target = states.chi(q, grid.s, start), target_on(demand, grid, q, start)
    return figures_of(chi, target, q[0, 1] - q[0, 0], grid, FIGURES)


def resolved(model, corrected):
    system = system_of(model)
    levels = ExactAverage(
        system, 1.0, 0, Correction(system, "shear", 1.0, 1.0) if corrected else None
    )
    demand = Demand(
        FIGURES, averages.tolerance_of(system), averages.default_target(model, 1.0, 0)[0]
    )
    (found,) = resolve(levels, 1, demand)
    return levels, demand, found


def errors_at_random(seed):
    """How far the figures are from those of much finer grids and steps, and their stated error."""
    rng, degree = np.random.default_rng(seed), (3, 3, 4)[seed % 3]
    mode = {"eta": rng.uniform(0.5, 1), "alpha": rng.normal(scale=0.5)}
    mode |= {"fock": [1, 1j, rng.normal()]} if seed % 2 else {"n_th": rng.uniform(0, 0.05)}
    z, kappa = rng.uniform(0.2, 1) / (degree - 2) ** 2, 10 ** rng.uniform(-2, 0.3)
    model = driven_gate(degree, z, kappa, rng.uniform(-3, 5), **mode)
    levels, demand, found = resolved(model, corrected=degree == 3 and not seed % 2)
    grid = found.grid
    finer = replace(grid, points=3 * grid.points, lines=3 * grid.lines, spacing=grid.spacing / 2)
    truth = on_grid(levels, demand, replace(finer, padding=8, level=grid.level + 2))[0]
    return max(abs(truth[x] - found.figures[x]).item() for x in FIGURES), found.error.item(), demand


@pytest.mark.parametrize("seed", range(12))
def test_much_finer_grids_and_steps_stay_within_the_stated_error(seed):
    actual, stated, demand = errors_at_random(seed)
    assert actual < stated <= demand.tolerance


@pytest.mark.parametrize("cause", [Cause.POINTS, Cause.REACH, Cause.WINDOW, Cause.PADDING])
def test_each_way_to_fall_short_is_blamed_for_at_least_what_it_costs(cause):
    levels, demand, found = resolved(driven_gate(kappa=0.2), corrected=True)
    grid = found.grid
    spoiled = {
        Cause.POINTS: replace(grid, points=7),
        Cause.REACH: replace(grid, lines=grid.lines // 3, padding=12),
        Cause.WINDOW: replace(grid, lines=grid.lines // 5, spacing=5 * grid.spacing),
        Cause.PADDING: replace(grid, padding=1),
    }
    figures, errors = on_grid(levels, demand, spoiled[cause])
    assert (
        2e-5
        < abs(figures["negativity"] - found.figures["negativity"])
        < errors["negativity"][0, cause]
    )
