"""The planned shots, against closed forms and against experiments simulated without cmm."""

import numpy as np
import pytest
import wavefunction_lab as lab

import cmm
from cmm.model.model import system_of
from cmm.model.recovery import PAPER
from cmm.solvers.inference.shot_plan import exact_shots, plans

pytestmark = pytest.mark.filterwarnings("ignore:.*bins:RuntimeWarning")

USUAL = np.radians([0, 45, -45, 90])


def gate(squeezing_db=2.5, eta=0.8, kappa=1, imperfections=None, **keys):
    return cmm.Model(
        modes=[cmm.Mode(kappa=kappa, eta=eta, squeezing_db=squeezing_db, **keys)],
        hamiltonian="Q^3/3",
        nullifiers={"N": "P + Q^2"},
        imperfections=imperfections,
    )


def spent(plan, shots):
    return np.repeat(plan.angle.values, np.round(plan.share.values * shots).astype(int), axis=0)


@pytest.mark.parametrize(
    ("model", "usual", "best"), [(gate(7, 1), 1_300_000, 210_000), (gate(), 54_000, 19_000)]
)
def test_the_shots_are_those_of_an_independent_calculation(model, usual, best):
    """The expected values are from sampled wavefunctions, and are good to about 20 %."""
    assert cmm.shots_needed(model, 1, angles=USUAL).shots_corr == pytest.approx(usual, rel=0.2)
    assert cmm.shots_needed(model, 1).shots_corr == pytest.approx(best, rel=0.2)


@pytest.mark.parametrize("readout_eta", [1, 0.6])
def test_the_scatter_of_a_variance_is_that_of_a_normal_distribution(readout_eta):
    """The variance v of P, with the detector's noise s, is measured with the variance 2(v + s)²."""
    mode = cmm.Mode(kappa=0, squeezing_db=10, alpha=1 + 2j, readout_eta=readout_eta)
    system = system_of(cmm.Model(modes=[mode], nullifiers={"N": "P"}))
    plan = plans(system, 0.0, PAPER, ["unc"], np.array([[np.pi / 2]]))["unc"]
    noise = (1 - readout_eta) / (2 * readout_eta)
    assert plan.parts[0].variance == pytest.approx(2 * (0.05 + noise) ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "readout_eta"), [({}, 1), ({"feedforward": "shear", "witness": "best"}, 0.9)]
)
def test_the_planned_shots_reach_the_planned_significance(options, readout_eta):
    model, rng = gate(readout_eta=readout_eta), np.random.default_rng(0)
    plan = cmm.shots_needed(model, 1, **options)
    angles = spent(plan, plan.shots_corr.item())
    current, states = lab.gate(rng, len(angles), squeezing_db=2.5, eta=0.8)
    record = cmm.Record(current[..., None], 1 / 20)
    runs = [
        cmm.certify(model, angles, lab.through_loss(rng, outcomes, readout_eta), record, **options)
        for outcomes in lab.outcomes(rng, states, angles, repeats=8)
    ]
    expected = np.mean([(1 - x.xi_corr_exact) / x.xi_corr_error for x in runs])
    assert expected == pytest.approx(5, rel=0.12)
    assert np.mean([x.significance_corr for x in runs]) == pytest.approx(5, abs=1.5)


def triad(strength, squeezing_db, extra=()):
    return cmm.Model(
        modes=[cmm.Mode(kappa=0, squeezing_db=squeezing_db)] * (3 + len(extra)),
        gate=" + ".join([f"{strength}*Q1*Q2*Q3", *(f"Q{j}^3/3" for j in extra)]),
        nullifiers={
            **{f"N{j}": f"P{j} + {strength}*Q{k}*Q{m}" for j, k, m in ("123", "213", "312")},
            **{f"N{j}": f"P{j} + Q{j}^2" for j in extra},
        },
    )


def test_a_triads_plan_reaches_its_significance():
    model = triad(0.5, 0.5)
    plan = cmm.shots_needed(model, 0, sigma=20)
    settings = spent(plan, plan.shots_unc.item())
    outcomes = lab.triad(np.random.default_rng(0), settings, 0.5, 10**0.05 / 2)
    data = cmm.certify(model, settings, outcomes)
    assert (1 - data.xi_joint_unc_exact) / data.xi_joint_unc_error == pytest.approx(20, rel=0.1)


def test_a_plan_with_a_shear_has_the_angles_that_choosing_the_shear_takes():
    """The model's own best shear is 0 here, and three settings would do without it."""
    model = triad(0.5, 0.5)
    plan = cmm.shots_needed(model, 0, feedforward="shear")
    settings = spent(plan, plan.shots_unc.item())
    outcomes = lab.triad(np.random.default_rng(0), settings, 0.5, 10**0.05 / 2)
    data = cmm.certify(model, settings, outcomes, feedforward="shear")
    assert data.significance_joint_unc == pytest.approx(5, abs=2.5)


def test_separate_sets_of_modes_are_measured_in_the_same_shots():
    together = cmm.shots_needed(triad(0.5, 0.5, extra=[4]), 0)
    alone = cmm.shots_needed(triad(0.5, 0.5), 0)
    for j in (1, 2, 3):
        turned = [x.share.values @ (x.angle.sel(mode=j).values != 0) for x in (together, alone)]
        assert turned[0] == pytest.approx(turned[1])
    assert len(np.unique(together.angle.sel(mode=4))) >= 4
    assert together.share.sum() == pytest.approx(1)


def test_the_chosen_angles_cost_what_is_said_and_shots_grow_as_sigma_squared():
    plan = cmm.shots_needed(gate(), 1)
    again = cmm.shots_needed(gate(), 1, sigma=10, angles=plan.angle.values + np.pi)
    assert again.shots_corr / 4 == pytest.approx(plan.shots_corr.item(), rel=0.02)
    np.testing.assert_allclose(again.share, plan.share, atol=0.005)
    np.testing.assert_array_equal(again.angle, plan.angle + np.pi)


def test_no_number_of_shots_certifies_a_xi_above_one():
    plan = cmm.shots_needed(gate(7, 1), 1)
    assert plan.xi_unc_exact > 1 and plan.shots_unc == np.inf
    assert np.isfinite(plan.shots_corr)


def test_imperfections_change_the_margin_and_not_the_scatter():
    ideal, lab = (cmm.shots_needed(gate(imperfections=x), 1) for x in (None, {"phase": 0.2}))
    margins = [1 - cmm.exact(gate(imperfections=x), 1).xi_corr[-1] for x in (None, {"phase": 0.2})]
    assert lab.shots_corr / ideal.shots_corr == pytest.approx((margins[0] / margins[1]).item() ** 2)
    assert "scatter" in lab.shots_corr.comment


def test_the_shots_are_smooth_where_the_number_of_steps_changes():
    kappas = np.linspace(1.9, 2.1, 6)  # past κT = 2, the records take more steps
    models = [gate(4, 1, kappa) for kappa in kappas]
    shots = np.log([exact_shots(x, np.ones(1), PAPER, ["corr"])["shots_corr"][0] for x in models])
    assert np.abs(shots - np.polyval(np.polyfit(kappas, shots, 2), kappas)).max() < 0.02
    assert np.exp(shots[0]) == pytest.approx(cmm.shots_needed(models[0], 1).shots_corr.item())


@pytest.mark.parametrize(
    ("nullifiers", "angles", "message"),
    [
        ({}, None, "no `nullifiers`"),
        ({"N": "P + Q"}, None, "nothing to certify.*linear"),
        ({"A": "P + Q^2", "B": "P - Q^2"}, None, "nothing to certify.*no mode in two"),
        ({"N": "P + Q^2"}, USUAL[:3], "These would: 0°, 45°, 90°, 135°"),
        ({"N": "P + Q^2"}, [0, 45, 90, 135], "look like degrees"),
        ({"N": "P + Q^2"}, [0, np.nan], "NaN"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(nullifiers, angles, message):
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], nullifiers=nullifiers, observables={"Q": "Q"})
    with pytest.raises(cmm.InputError, match=message):
        cmm.shots_needed(model, 1, 5, angles)
