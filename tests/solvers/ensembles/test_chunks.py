"""Ensembles under each recovery, against the exact solution and against Wick's theorem."""

import numpy as np
import pytest
from example_models import driven_gate, random_model

import cmm
from cmm.model.recovery import Recovery
from cmm.solvers.ensembles.chunks import Ensemble, chunks_of
from cmm.solvers.trajectories.time_grid import Grid

RECOVERIES = [Recovery("shear"), Recovery(witness="best"), Recovery("shear", "best")]
TRIAD = cmm.Model(
    modes=[cmm.Mode(kappa=0.25, squeezing_db=7)] * 3,
    gate="1.5*Q1*Q2*Q3",
    nullifiers={
        f"N{j}": f"P{j} + 1.5*exp(t/8)*Q{k}*Q{m}" for j, k, m in [(1, 2, 3), (2, 1, 3), (3, 1, 2)]
    },
)
JOINED_BY_THE_SHEAR = cmm.Model(
    modes=[cmm.Mode(kappa=1, alpha=0.8, squeezing_db=2)] * 3,
    nullifiers={"A": "P1 + Q2^2", "B": "P2 + Q3", "C": "P3 + Q3^2"},
)
MODELS = {f"random {seed}": random_model(seed) for seed in range(5)}
MODELS |= {"triad": TRIAD, "joined": JOINED_BY_THE_SHEAR}


def sampled(model, recovery, trajectories=20_000):
    ensemble = Ensemble(model, Grid.uniform(1, 200, 3), trajectories, 0, recovery=recovery)
    summary = np.concatenate([ensemble.summary(first) for first in chunks_of(trajectories)])
    return ensemble.intervals(summary, resamples=200)


def assert_within_errors(found, name, expected):
    """An interval is four standard errors wide, and the step adds below 1e-4 of the largest."""
    slack = (
        found[f"{name}_high"]
        - found[f"{name}_low"]
        + 1e-4 * max(1, np.nanmax([1, *np.abs(np.ravel(expected))]))
    )
    np.testing.assert_array_equal(np.isnan(found[name]), np.isnan(expected), name)
    assert not (np.abs(found[name] - expected) > slack).any(), name


@pytest.mark.parametrize("recovery", RECOVERIES, ids=lambda r: f"{r.feedforward}-{r.witness}")
@pytest.mark.parametrize("name", MODELS)
def test_ensembles_agree_with_the_exact_values(name, recovery):
    found = sampled(MODELS[name], recovery, 2048 if name == "random 2" else 20_000)  # it is large
    exact = cmm.exact(MODELS[name], 1, save=3, **vars(recovery)).drop_vars(
        "expectation_mean", errors="ignore"
    )
    assert set(exact) == {key for key in found if not key.endswith(("_low", "_high"))}
    for key, expected in exact.items():
        if key.startswith("z_"):
            np.testing.assert_allclose(found[key], expected, rtol=1e-6)
        else:
            assert_within_errors(found, key, expected.values)


@pytest.mark.parametrize(
    ("recovery", "xi_unc", "xi_corr"),
    list(zip(RECOVERIES, [1.1029449, 1.0929644], [0.5322051, 0.7577622], strict=False)),
)
def test_the_quartic_gate_has_the_values_of_wicks_theorem(recovery, xi_unc, xi_corr):
    found = {key: x[-1] for key, x in sampled(driven_gate(4, 0.5, 0.25, 5), recovery).items()}
    assert_within_errors(found, "xi_unc", xi_unc)
    assert_within_errors(found, "xi_corr", xi_corr)


def test_without_a_record_the_best_shear_is_the_fixed_one():
    run = cmm.simulate(driven_gate(4, 0.5, 0.25, 5, eta=0), 1, 2, feedforward="shear")
    for name in ("xi_unc", "xi_corr"):
        assert run[name][-1].item() == pytest.approx(1.1029449, rel=1e-4)


def test_the_shear_keeps_a_seeds_records_and_is_found_again_from_them():
    model, options = random_model(1), {"steps": 100, "seed": 3, "keep_record": True}
    plain = cmm.simulate(model, 1, 5, **options)
    run = cmm.simulate(model, 1, 5, feedforward="shear", **options)
    np.testing.assert_array_equal(run.current.dropna("mode"), plain.current)
    record = cmm.Record(run.current.dropna("mode"), run.dt)
    filtered = cmm.filter_record(model, record, save=11, feedforward="shear")
    for name in ("shear", "nullifier_mean", "nullifier_covariance"):
        np.testing.assert_allclose(filtered[name], run[name], atol=1e-10)


def test_the_automatic_step_follows_the_sheared_variance():
    model = driven_gate(z=3, eta=0, alpha=3)  # its variance is mostly what a shear removes
    run = cmm.simulate(model, 1, 2, feedforward="shear")
    exact = cmm.exact(model, 1, save=11, feedforward="shear").variance_corr
    np.testing.assert_allclose(run.variance_corr, exact, rtol=1e-4)
    np.testing.assert_allclose(run.step_error, run.variance_corr / exact - 1, atol=3e-6)
