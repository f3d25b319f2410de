"""The measured witness, on experiments that are simulated from wavefunctions without cmm."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
import wavefunction_lab as lab

import cmm
from cmm.model.polynomial import Polynomial
from cmm.solvers.inference.measured_witness import FinalShots
from cmm.solvers.inference.outcome_checks import faults

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*bins:RuntimeWarning")

USUAL, GOOD = np.radians([0, 45, 90, 135]), np.radians([0, 22, -22, 90])
SHOTS = 24_000


def gate_model(nullifier="P + Q^2", hamiltonian="Q^3/3", **keys):
    mode = cmm.Mode(**{"kappa": 1, "eta": 0.8, "squeezing_db": 2.5} | keys)
    return cmm.Model(modes=[mode], hamiltonian=hamiltonian, nullifiers={"N": nullifier})


def bare(*nullifiers, modes=1, **keys):
    named = {f"N{a}": text for a, text in enumerate(nullifiers or ["P + Q^2"])}
    return cmm.Model(modes=[cmm.Mode(kappa=0, **keys)] * modes, nullifiers=named)


@cache
def experiment(scanned=False, **keys):
    """The angles, the outcomes and the record of `gate_model`."""
    rng = np.random.default_rng(0)
    current, states = lab.gate(rng, SHOTS, **{"eta": 0.8, "squeezing_db": 2.5} | keys)
    angles = rng.uniform(0, 2 * np.pi, SHOTS) if scanned else np.resize(GOOD, SHOTS)
    return angles, lab.outcomes(rng, states, angles)[0], cmm.Record(current[..., None], 1 / 20)


def vacuum(angles=USUAL, shots=4000):
    angles = np.resize(angles, shots)
    return angles, lab.gaussian(np.random.default_rng(0), np.eye(2) / 2, angles)


def assert_measured(data, name, expected, precision):
    error = data[f"{name}_error"].values
    assert (np.abs(data[name].values - expected) < 3 * error).all(), data[name].values
    assert (error < precision).all()
    assert (data[f"{name}_low"] < data[name]).all() and (data[name] < data[f"{name}_high"]).all()


@pytest.mark.parametrize("witness", ["fixed", "best"])
@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_a_cubic_gate_gives_the_exact_values_within_their_errors(feedforward, witness):
    options = {"feedforward": feedforward, "witness": witness}
    data = cmm.certify(gate_model(), *experiment(), **options)
    exact = cmm.exact(gate_model(), 1, save=2, **options).isel(time=-1)
    exact["xi_difference"] = exact.xi_unc - exact.xi_corr
    for name in ("xi_unc", "xi_corr", "variance_corr", "recovered", "xi_difference"):
        assert_measured(data, name, exact[name].values, 0.08)
        assert data[f"{name}_exact"].item() == pytest.approx(exact[name].item())
    assert data.significance_corr == (1 - data.xi_corr) / data.xi_corr_error > 3
    assert data.xi_difference_error < np.hypot(data.xi_unc_error, data.xi_corr_error)
    if witness == "best":
        assert data.z_corr.item() == pytest.approx(exact.z_corr.item(), abs=0.05)


def test_a_large_correction_is_applied_to_each_shot():
    """At 7 dB the record removes most of the variance, so a misplaced μ or b would show."""
    rng = np.random.default_rng(0)
    current, states = lab.gate(rng, SHOTS, z=0.2, q0=8, kappa=2)
    angles = np.resize(np.radians([0, 30, -30, 90]), SHOTS)
    shots = angles, lab.outcomes(rng, states, angles)[0], cmm.Record(current[..., None], 1 / 20)
    model = gate_model("P + 0.2*Q^2", "0.2*Q^3/3", eta=1, squeezing_db=7, kappa=2, alpha=8 / 2**0.5)
    found = {x: cmm.certify(model, *shots, feedforward=x) for x in ("displacement", "shear")}
    for data in found.values():
        assert_measured(data, "xi_corr", data.xi_corr_exact.values, 0.1)
        assert_measured(data, "xi_unc", data.xi_unc_exact.values, 0.1)
        assert data.xi_difference > 5 * data.xi_difference_error


@pytest.mark.filterwarnings("ignore:a few shots dominate")
def test_a_scanned_phase_gives_the_exact_value():
    data = cmm.certify(gate_model(), *experiment(scanned=True))
    assert_measured(data, "xi_corr", data.xi_corr_exact.values, 0.3)


def test_a_lossy_final_detector_is_undone():
    angles, outcomes, record = experiment()
    lossy = lab.through_loss(np.random.default_rng(1), outcomes, 0.7)
    data = cmm.certify(gate_model(readout_eta=0.7), angles, lossy, record)
    assert_measured(data, "xi_corr", data.xi_corr_exact.values, 0.12)
    data = cmm.certify(bare(readout_eta=0.6), *vacuum(shots=100_000))  # loss leaves the vacuum
    assert_measured(data, "variance_unc", 1, 0.05)


def test_a_quartic_gate_gives_the_exact_value():
    rng, angles = np.random.default_rng(0), np.resize(np.radians([0, 15, -15, 40, 90]), SHOTS)
    current, states = lab.gate(rng, SHOTS, degree=4, z=0.2, kappa=0.25, squeezing_db=0)
    model = gate_model("P + 0.2*Q^3", "0.05*Q^4", kappa=0.25, eta=1, squeezing_db=0)
    record = cmm.Record(current[..., None], 1 / 20)
    data = cmm.certify(model, angles, lab.outcomes(rng, states, angles)[0], record)
    assert_measured(data, "xi_corr", data.xi_corr_exact.values, 0.08)


def test_a_triad_gives_its_joint_witness():
    rng, shots = np.random.default_rng(0), 30_000
    settings = np.resize(np.pi / 2 * np.eye(3), (shots, 3))
    outcomes = lab.triad(rng, settings, 0.5, 1.0)
    model = bare("P1 + 0.5*Q2*Q3", "P2 + 0.5*Q1*Q3", "P3 + 0.5*Q1*Q2", modes=3)
    keys = {"modes": [cmm.Mode(kappa=0, squeezing_db=10 * np.log10(2))] * 3, "gate": "Q1*Q2*Q3/2"}
    data = cmm.certify(cmm.Model(**dict(model) | keys), settings, outcomes)
    v = np.linspace(0.1, 2, 100_001)
    assert_measured(data, "variance_unc", 0.25, 0.01)
    assert_measured(data, "xi_joint_unc", 0.25 / (1 / (4 * v) + 0.25 * v**2).min(), 0.01)
    assert data.significance_joint_unc > 50
    np.testing.assert_allclose(data.significance_unc, data.significance_joint_unc.item())
    assert data.xi_unc.isnull().all()


def test_the_best_witness_finds_the_z_and_the_frame_of_a_state_with_a_photon():
    """0.79|0⟩ + 0.61i|1⟩ has ξ = 0.717 at z = 0.49. Here its frame is turned by 0.6."""
    rng, q = np.random.default_rng(0), np.linspace(-12, 12, 128, endpoint=False)
    psi = (1 + 0.772j * np.sqrt(2) * q) * np.exp(-(q**2) / 2)
    settings = np.arange(6) * np.pi / 6
    outcomes = lab.quadratures(rng, q, np.tile(psi, (6, 1)), settings - 0.6, 5000).ravel()
    model = bare("P + 30*Q^2", fock=[1, "0.772j"])
    data = cmm.certify(model, np.resize(settings, 30_000), outcomes, witness="best")
    assert_measured(data, "xi_unc", 0.717, 0.04)
    assert data.rotation_unc.item() == pytest.approx(0.6, abs=0.05)
    assert data.z_unc.item() == pytest.approx(0.49, abs=0.03)


def test_angles_that_determine_one_frame_only_leave_it_unrotated():
    data = cmm.certify(gate_model(), *experiment()[:2], duration=1, witness="best")
    assert "rotation_unc" not in data
    assert "5 angles" in data.z_unc.comment


def test_ignoring_the_record_gives_the_same_as_having_none():
    alone = cmm.certify(gate_model(), *experiment()[:2], duration=1)
    assert alone.xi_unc == cmm.certify(gate_model(), *experiment()).xi_unc
    assert not [name for name in alone if "corr" in name or "recovered" in name]


def test_an_angle_may_be_written_in_any_turn_and_to_four_decimals():
    angles, outcomes = vacuum()
    half_turns = np.arange(len(angles)) % 3 - 1
    other = np.round(angles + np.pi * half_turns, 4), outcomes * (-1.0) ** half_turns
    assert cmm.certify(bare(), *other).xi_unc == cmm.certify(bare(), angles, outcomes).xi_unc


def test_gaussian_states_on_the_bound_are_not_certified_and_their_intervals_cover():
    """A small version of benchmarks/witness.py, with a wrong model and a free z and frame."""
    rng, angles, found = np.random.default_rng(0), np.resize(np.arange(5) * np.pi / 5, 1500), []
    wrong = gate_model(squeezing_db=7)
    with warnings.catch_warnings(action="ignore"):
        for witness in ["fixed", "best"] * 30:
            outcomes = lab.gaussian(rng, lab.on_the_bound(), angles)
            data = cmm.certify(wrong, angles, outcomes, duration=1, witness=witness)
            found.append(
                [data[x].item() for x in ("significance_unc", "xi_unc_low", "xi_unc_high")]
            )
    significance, low, high = np.transpose(found)
    assert significance.max() < 3
    assert abs(significance.mean()) < 3 / np.sqrt(60)
    assert 0.7 < significance.std() < 1.2
    assert ((low < 1) & (high > 1)).sum() >= 52  # 95 % gives fewer once in 350 times


def test_no_shot_has_a_say_in_what_is_chosen_for_its_own_fold():
    """Nor for the four folds that choose for its own, so that no two choose for each other."""
    angles, outcomes = vacuum()
    shots = FinalShots(angles[:, None], outcomes[:, None], np.ones(1))
    nullifier = Polynomial({(1,): 1.0, (0, 0): 1.0})
    before = shots.folded([nullifier]).chosen_variance(nullifier)
    shots.outcomes[0][shots.folds == 0] *= 2
    after = shots.folded([nullifier]).chosen_variance(nullifier)
    assert (after == before).ravel().tolist() == [True] * 5 + [False] * 5


def test_records_of_a_mode_with_no_gate_certify_nothing():
    with pytest.warns(RuntimeWarning, match=r"xi_unc of N.*disagrees|xi_corr of N.*disagrees"):
        data = cmm.certify(gate_model(), *experiment(z=0.0))
    assert data.xi_corr_exact < 1 < data.xi_corr_low


def test_a_lab_that_corrects_by_itself_is_not_warned():
    rng, angles = np.random.default_rng(0), np.resize(USUAL, SHOTS)
    _, (mean, variance, phase) = lab.gate(rng, SHOTS, z=0.2, q0=8, kappa=2)
    phase[1] = 0.2 * (mean**2 + variance) - 3 * phase[3] * variance  # P goes to P − μ
    model = gate_model("P + 0.2*Q^2", "0.2*Q^3/3", eta=1, squeezing_db=7, kappa=2, alpha=8 / 2**0.5)
    outcomes = lab.outcomes(rng, (mean, variance, phase), angles)[0]
    data = cmm.certify(model, angles, outcomes, duration=1)
    assert_measured(data, "xi_unc", cmm.exact(model, 1).xi_corr[-1].values, 0.1)
    assert "applied the correction itself" in data.xi_unc.comment


@pytest.mark.parametrize("step", [1e-12, 0.05])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, x: (a, x.clip(-2, 2)), "piled up .* clipping"),
        (lambda a, x: (np.r_[a, a[:900]], np.r_[x, x[:900]]), "90. repeat .* first at shot 20000"),
        (lambda a, x: (a.repeat(2), x.repeat(2)), "repeat earlier ones, first at shot 1 "),
        (lambda a, x: (a, np.r_[np.zeros(200), x[200:]]), "repeat earlier ones, first at shot 1 "),
        (lambda a, x: (a, x + 0.25), r"means lie 0\.2\d* from those of any state"),
        (lambda a, x: (np.radians(a), x), "none is above 2.36°"),
    ],
)
def test_faults_that_need_no_model_are_warned_of(change, message, step):
    angles, outcomes = vacuum(shots=20_000)
    with pytest.warns(RuntimeWarning) as caught:
        cmm.certify(bare(), *change(angles, step * np.round(outcomes / step)))
    assert any(re.search(message, str(x.message)) for x in caught)


@pytest.mark.parametrize("step", [1e-4, 0.01, 0.1, 0.5])
@pytest.mark.parametrize("interleaved", [True, False])
def test_sound_outcomes_of_few_bits_have_no_faults(step, interleaved):
    rng, angles = np.random.default_rng(0), np.resize(USUAL, 20_000)
    angles = angles if interleaved else np.sort(angles)
    for _ in range(10):
        outcomes = lab.gaussian(rng, np.diag([2.5, 0.1]), angles) + 3 * np.cos(angles - 1)
        outcomes = step * np.round(outcomes / step)
        assert not faults(angles[:, None], outcomes[:, None], [0], None)


def test_records_in_another_order_than_the_outcomes_are_warned_of():
    angles, outcomes, record = experiment()
    with pytest.warns(RuntimeWarning, match="xi_difference of N.*the outcomes' order"):
        cmm.certify(gate_model(), angles[::-1], outcomes[::-1], record)


def test_outcomes_that_the_vacuum_scaled_are_not_refused_for_a_wrong_model():
    angles, outcomes = vacuum(shots=40_000)
    noise = np.random.default_rng(1).normal(scale=0.5**0.5, size=40_000)
    with pytest.warns(RuntimeWarning, match="times the model's|disagrees"):
        data = cmm.certify(bare(), angles, 2**0.5 * outcomes, outcome_vacuum=noise)
    assert_measured(data, "variance_unc", 1 + 2, 0.2)  # v + 2v², for a thermal state of v = 1


def test_a_faulty_shot_is_warned_of():
    angles, outcomes = vacuum()
    outcomes[0] = 7
    with pytest.warns(RuntimeWarning, match="a few shots dominate"):
        cmm.certify(bare(), angles, outcomes)


def test_an_angle_with_few_shots_is_warned_of():
    with pytest.warns(RuntimeWarning) as caught:
        cmm.certify(bare(), *vacuum(np.append(0, np.tile(USUAL[1:], 13)), 2000))
    assert any("the angle 0° has only 50 shot" in str(x.message) for x in caught)


def test_volts_are_scaled_by_the_vacuum_whose_own_error_counts():
    rng, (angles, outcomes) = np.random.default_rng(1), vacuum(shots=40_000)
    plain, volts = cmm.certify(bare(), angles, outcomes), 0.3 + 0.02 * outcomes
    for count in (1000, 400_000):
        noise = 0.3 + 0.02 * rng.normal(scale=0.5**0.5, size=count)
        data = cmm.certify(bare(), angles, volts, outcome_vacuum=noise)
        assert_measured(data, "variance_unc", 1, 0.1)
        # Var(N) = v + 2v² changes by 3δv, and the vacuum's v has the error v·√(2/count).
        expected = np.hypot(plain.variance_unc_error, 1.5 * np.sqrt(2 / count)).item()
        assert data.variance_unc_error.item() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("factor", [2**0.5, 2**-0.5, 2, 0.003, 400])
def test_outcomes_in_another_unit_are_refused(factor):
    angles, outcomes, record = experiment()
    with pytest.raises(cmm.InputError, match=r"volts or in another convention.*outcome_vacuum"):
        cmm.certify(gate_model(), angles, factor * outcomes, record)


def test_outcomes_too_small_for_any_state_are_refused_whatever_the_model():
    angles, outcomes = vacuum()
    with pytest.raises(cmm.InputError, match="uncertainty relation"):
        cmm.certify(gate_model(), angles, outcomes * 2**-0.5, duration=1)


def test_a_slightly_wrong_scale_is_warned_of():
    angles, outcomes, _ = experiment()
    with pytest.warns(RuntimeWarning, match=r"0\.8.* times the model's at all angles"):
        cmm.certify(gate_model(), angles, 0.92 * outcomes, duration=1)


@pytest.mark.parametrize(
    ("nullifier", "degrees", "offered"),
    [
        ("P + Q^2", [0, 45, 90], [0, 45, 90, 135]),
        ("P + Q^2", [10, 45, 90, 135], [0, 45, 90, 135]),
        ("P + Q^3", [0, 45, 90, 135], [0, 36, 72, 108, 144]),
    ],
)
def test_too_few_angles_are_refused_with_some_that_work(nullifier, degrees, offered):
    with pytest.raises(cmm.InputError, match=", ".join(f"{x}°" for x in offered)):
        cmm.certify(bare(nullifier), *vacuum(np.radians(degrees)))
    data = cmm.certify(bare(nullifier), *vacuum(np.radians(offered), 40_000))
    assert_measured(data, "xi_unc", data.xi_unc_exact.values, 0.2)


def test_degrees_are_refused_and_an_unwrapped_phase_is_not():
    angles, outcomes, _ = experiment(scanned=True)
    for degrees in (np.degrees(angles), np.resize([0, 45, 90, 135], SHOTS)):
        with pytest.raises(cmm.InputError, match="look like degrees"):
            cmm.certify(gate_model(), degrees, outcomes, duration=1)
    with warnings.catch_warnings(action="ignore"):
        wrapped, unwrapped = (
            cmm.certify(
                gate_model(), angles + 2 * np.pi * turns, outcomes, duration=1
            ).xi_unc.item()
            for turns in (0, np.arange(SHOTS) // 500)
        )
    assert unwrapped == pytest.approx(wrapped)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, x, r: (a, x[1:]), "24,000 angles and 23,999 outcomes;"),
        (lambda a, x, r: (a[1:], x[1:], r), "the record has 24,000 shots"),
        (lambda a, x, r: (a, np.where(np.arange(SHOTS) == 7, np.nan, x)), "NaN.*first at shot 7"),
        (lambda a, x, r: (a * np.inf, x), "angles: .* NaN or infinite"),
        (lambda a, x, r: (a, x + 1j), "real numbers"),
        (lambda a, x, r: (a, np.c_[x, x]), r"shape \(shot,\)"),
        (lambda a, x, r: (a[:40], x[:40]), "too few"),
        (lambda a, x, r: (a, 0 * x), "all the same"),
        (lambda a, x, r: (a, x, r, 2.0), "the record ends at 1"),
        (lambda a, x, r: (a, x, r.current), "expected a cmm.Record"),
    ],
)
def test_bad_shots_are_refused(change, message):
    with np.errstate(invalid="ignore"), pytest.raises(cmm.InputError, match=message):
        cmm.certify(gate_model(), *change(*experiment()))
