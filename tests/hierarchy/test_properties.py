"""What must hold for every model, on seeded random ones."""

import numpy as np
import pytest
from example_models import kept_record, random_model

import cmm

SEEDS = range(9)


@pytest.mark.parametrize("seed", SEEDS)
def test_no_conditional_variance_is_negative_at_any_step_size(seed):
    for duration, steps in [(0.01, 1), (1, 1), (1, 2), (4, 1), (4, 3), (2, 50)]:
        run = cmm.simulate(random_model(seed), duration, 200, steps=steps, seed=seed)
        assert run.nullifier_variance.min() > 0
        if "nullifier_covariance" in run:
            assert np.linalg.eigvalsh(run.nullifier_covariance).min() > 0


@pytest.mark.parametrize("integrator", ["splitting", "euler"])
@pytest.mark.parametrize("seed", SEEDS[:6])
def test_filtering_a_simulated_record_gives_its_trajectory(seed, integrator):
    model = random_model(seed)
    run = cmm.simulate(model, 1, 5, steps=60, seed=seed, keep_record=True, integrator=integrator)
    again = cmm.filter_record(model, kept_record(run), save=11, integrator=integrator)
    for name in ("expectation", "nullifier_mean", "nullifier_variance"):
        np.testing.assert_allclose(again[name], run[name], rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
@pytest.mark.parametrize("seed", SEEDS[:6])
def test_a_change_of_time_unit_changes_nothing(seed, unit):
    def results(unit):
        model = random_model(seed, unit)
        run = cmm.simulate(model, 1 / unit, 5, steps=37, seed=seed, keep_record=True)
        likelihood = cmm.filter_record(model, kept_record(run)).log_likelihood
        exact = cmm.exact(model, 1 / unit, save=5).variance_corr
        return run.expectation, run.nullifier_variance, run.current / unit**0.5, likelihood, exact

    for scaled, plain in zip(results(unit), results(1.0), strict=True):
        np.testing.assert_allclose(scaled, plain, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_the_two_integrators_approach_each_other(seed):
    model = random_model(seed)
    run = cmm.simulate(model, 0.6, 8, steps=12_800, seed=seed, save=3, keep_record=True)

    def gap(coarsening):
        current = run.current.coarsen(bin=coarsening).mean().values
        record = cmm.Record(current, run.dt * coarsening)
        euler = cmm.filter_record(model, record, save=3, integrator="euler")
        return float(np.sqrt(((euler.expectation - run.expectation.values) ** 2).mean()))

    # Euler–Maruyama has strong order 1/2 or better, so 256 times the steps gain about 16 or more.
    assert gap(1) < gap(256) / 8


def test_a_run_longer_than_one_stretch_of_steps_is_read_at_the_right_steps():
    model = random_model(0)
    run = cmm.simulate(model, 1, 2, steps=9000, save=9001, keep_record=True)
    sparse = cmm.filter_record(model, kept_record(run), save=4)
    np.testing.assert_allclose(sparse.expectation, run.expectation[:, ::3000], rtol=1e-8)
