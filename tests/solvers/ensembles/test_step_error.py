"""The time step's error: its estimate, the steps that it chooses, and the warnings."""

import warnings

import numpy as np
import pytest
from example_models import DRIVEN_GATES, driven_gate, random_model, shot_noise

import cmm
from cmm.model.model import system_of
from cmm.solvers.ensembles.bin_error import bin_errors
from cmm.solvers.ensembles.step_error import step_errors
from cmm.solvers.trajectories.time_grid import Grid

XI_CORR = DRIVEN_GATES[3, 1.0, 1.0, 7][2]
STRONG = cmm.Model(
    modes=[cmm.Mode(kappa=5, squeezing_db=15)],
    hamiltonian="50*Q^3",
    nullifiers={"N": "P + 150*t*Q^2"},
)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_two_steps_are_warned_of_and_their_error_is_returned():
    with pytest.warns(RuntimeWarning, match="with 2 steps"):
        end = cmm.simulate(driven_gate(), 1, 100_000, steps=2).isel(time=-1)
    assert end.step_error.item() == pytest.approx(end.xi_corr.item() / XI_CORR - 1, rel=0.15)


@pytest.mark.parametrize(
    ("integrator", "steps"), [("euler", 400), ("splitting", 20), ("splitting", 900)]
)
def test_the_step_error_is_the_real_one_at_each_integrators_order(integrator, steps):
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        run = cmm.simulate(driven_gate(eta=0), 1, 2, steps=steps, integrator=integrator)
    exact = cmm.exact(driven_gate(eta=0), 1, save=11).variance_corr
    np.testing.assert_allclose(run.step_error, run.variance_corr / exact - 1, rtol=0.03, atol=1e-11)


def test_coarse_steps_of_a_model_with_observables_only_are_warned_of():
    model = cmm.Model(modes=[cmm.Mode(kappa=3, alpha=2)], hamiltonian="Q^3", observables={"P": "P"})
    with pytest.warns(RuntimeWarning, match="an observable"):
        assert cmm.simulate(model, 1, 2, steps=3).step_error.dims == ("time", "observable")


@pytest.mark.parametrize(("gate", "steps"), list(zip(DRIVEN_GATES, [80, 60, 60], strict=True)))
def test_the_papers_gates_keep_their_automatic_steps_and_raise_no_warning(gate, steps):
    assert cmm.simulate(driven_gate(*gate), 1, 2).steps == steps


def test_a_very_wide_input_takes_few_steps_and_gives_the_exact_variance():
    model = driven_gate(squeezing_db=0, n_input=1e6)
    run = cmm.simulate(model, 1, 20_000, save=2)
    assert run.steps < 1000
    variances = run.nullifier_variance[:, -1, 0].values
    expected = cmm.exact(model, 1, save=2).variance_corr[-1].item()
    assert abs(variances.mean() - expected) < 4 * variances.std() / np.sqrt(len(variances))
    with pytest.raises(cmm.InputError, match="use the default integrator"):
        cmm.simulate(model, 1, 2, integrator="euler")


def test_a_wide_input_does_not_pass_for_a_step_error():
    run = cmm.simulate(driven_gate(squeezing_db=0, n_input=100), 1, 2, steps=100)
    assert abs(run.step_error).max() < 1e-4


@pytest.mark.filterwarnings("ignore::cmm.RecordWarning")
def test_a_negative_variance_under_euler_is_warned_of():
    with pytest.warns(RuntimeWarning) as simulated:
        cmm.simulate(STRONG, 1, 2000, steps=2, integrator="euler")
    with pytest.warns(RuntimeWarning) as filtered:
        cmm.filter_record(STRONG, shot_noise(0, 2, 0.5, 20, 1), integrator="euler")
    for caught in (simulated, filtered):
        assert any("variance is negative" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("bins", "warned"), [(2, True), (10, True), (30, False), (3000, False)])
def test_bins_that_cost_more_than_1e_3_are_warned_of(bins, warned):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        cmm.filter_record(driven_gate(), shot_noise(0, bins, 1 / bins))
    assert any("are wide" in str(warning.message) for warning in caught) == warned


@pytest.mark.parametrize(
    ("model", "duration"),
    [
        *((driven_gate(*gate), 1) for gate in DRIVEN_GATES),
        (driven_gate(), 10),
        (driven_gate(kappa=0.01), 1),
        (STRONG, 1),
        (random_model(0), 1),
    ],
)
def test_the_error_of_bins_is_within_a_small_factor_of_that_of_steps(model, duration):
    system, grid = system_of(model), Grid.uniform(duration, 20, 2)
    measured = np.abs(step_errors(system, grid, "splitting")[0]).max()
    assert 0.25 < bin_errors(system, grid, "splitting", 4)[-1] / measured < 4


def test_a_weak_gate_bears_wide_bins():
    cmm.filter_record(driven_gate(z=0.01, kappa=0.1), shot_noise(0, 4, 0.25))


def test_the_warnings_do_not_depend_on_the_unit_of_time():
    first, second = (system_of(random_model(1, unit)) for unit in (1.0, 1e6))
    expected = bin_errors(first, Grid.uniform(1.0, 20, 2), "splitting", 4)[-1]
    found = bin_errors(second, Grid.uniform(1e-6, 20, 2), "splitting", 4)[-1]
    assert found == pytest.approx(expected, rel=1e-3)


def test_a_live_filter_may_stop_before_a_coefficient_becomes_undefined():
    keys = {"hamiltonian": "sqrt(0.5 - t)*Q^3", "nullifiers": {"N": "P + Q^2"}}
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], **keys)
    cmm.Filter(model, dt=0.001).update(0.0)
    with pytest.warns(RuntimeWarning, match="are wide"):
        cmm.Filter(model, dt=0.2)
