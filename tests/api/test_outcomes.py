"""The final measurement that `simulate` rehearses."""

import numpy as np
import pytest
import xarray as xr
from example_models import driven_gate, triad_chain
from scipy.integrate import cumulative_trapezoid
from scipy.stats import kstest

import cmm
from cmm.model.model import replaced


@pytest.mark.parametrize(
    ("model", "shots"),
    [
        (driven_gate(eta=0.8), 40_000),
        (driven_gate(3, 0.5, 0.5, 0, fock=1), 8000),
        (driven_gate(4, 0.2, 0.5, 2), 600),
    ],
)
def test_outcomes_have_each_shots_own_mean_and_variance(model, shots):
    operators = {"Q": "Q", "P": "P", "QQ": "Q^2", "QP": "Q*P", "PP": "P^2"}
    mode = model.modes[0].model_copy(update={"readout_eta": 0.7})
    model = replaced(model, observables=operators, modes=[mode])
    run = cmm.simulate(model, 1, shots, steps=40, angles=[0.3, np.pi / 2, -1]).isel(time=-1)
    q, p, qq, qp, pp = run.expectation.values.T
    cos, sin = np.cos(run.angle.values), np.sin(run.angle.values)
    mean = cos * q + sin * p
    variance = 0.7 * (cos**2 * qq + 2 * cos * sin * qp + sin**2 * pp - mean**2) + 0.15
    scores = (run.outcome.values - np.sqrt(0.7) * mean) / np.sqrt(variance)
    for values in (scores, scores**2 - 1, scores * mean):
        assert abs(values.mean()) < 4 * values.std() / np.sqrt(shots)


def test_outcomes_follow_the_fringes_of_a_number_state():
    model = cmm.Model(modes=[cmm.Mode(kappa=0, eta=0, fock=2)], observables={"Q": "Q"})
    outcomes = cmm.simulate(model, 1, 20_000, steps=1, save=2, angles=0.8).outcome
    x = np.linspace(-7, 7, 4001)
    density = (2 * x * x - 1) ** 2 * np.exp(-x * x) / (2 * np.sqrt(np.pi))
    below = cumulative_trapezoid(density, x, initial=0)
    assert kstest(outcomes, lambda values: np.interp(values, x, below)).pvalue > 0.01


def test_angles_are_taken_in_turn_and_leave_the_seeds_trajectories_as_they_are():
    model, keywords = driven_gate(), {"steps": 40, "seed": 3, "keep_record": True}
    run = cmm.simulate(model, 1, 9000, angles=[0.1, 0.2, 0.3], **keywords)
    xr.testing.assert_identical(
        run.drop_vars(["angle", "outcome"]), cmm.simulate(model, 1, 9000, **keywords)
    )
    assert run.angle[4095:4099].values.tolist() == [0.1, 0.2, 0.3, 0.1]
    other = cmm.simulate(model, 1, 9000, angles=[0.1, 0.2, 0.3], steps=40, seed=3, cores=2, save=2)
    assert (other.outcome == run.outcome).all() and "current" not in other


def test_outcomes_of_several_modes_are_refused():
    with pytest.raises(cmm.InputError, match=r"angles: .*one mode"):
        cmm.simulate(triad_chain(3), 0.25, 10, angles=[0])
