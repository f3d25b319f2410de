import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, signal, stats

import cmm
from cmm.model.model import system_of
from cmm.solvers.inference.likelihood import marginal_engine

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

GATE = cmm.Model(
    parameters={"kappa": 1.0, "eta": 0.6, "db": 7, "alpha": 1, "z": 1},
    modes=[cmm.Mode(kappa="kappa", eta="eta", squeezing_db="db", alpha="alpha")],
    hamiltonian="z*Q^3/3",
    nullifiers={"N": "P + z*t*Q^2"},
)
BINS, DT = 20, 0.15


def model_of(parameters, *modes, **keys):
    return cmm.Model(parameters=parameters, modes=modes, observables={"Q": "Q1"}, **keys)


def simulated(model, shots=2000, seed=0, bins=BINS, dt=DT):
    with warnings.catch_warnings(action="ignore"):  # the bins are wide for P, but exact for Q
        run = cmm.simulate(model, bins * dt, shots, steps=bins, save=2, keep_record=True, seed=seed)
    return cmm.Record(run.current.values, dt)


def leak(kappa, eta, bins=BINS, dt=DT):
    """The record, in units of shot noise, is vacuum but for this times the input's Q."""
    return np.sqrt(8 * eta / kappa / dt) * -np.diff(np.exp(-kappa * dt * np.arange(bins + 1) / 2))


def gaussian_likelihood(record, kappa, eta, alpha=1, baseline=0.0):
    y, mode = (
        record.current[..., 0] * record.dt**0.5,
        leak(kappa, eta, record.current.shape[1], record.dt),
    )
    covariance = np.eye(len(mode)) + (0.5 * 10**0.7 - 0.5) * np.outer(mode, mode) + baseline
    law = stats.multivariate_normal(2**0.5 * alpha * mode, covariance)
    return law.logpdf(y).sum() - stats.norm.logpdf(y).sum()


def by_scipy(likelihood, start):
    """The maximum, its height, and the inverse of the curvature there."""
    best = optimize.minimize(lambda x: -likelihood(*x), start, method="Nelder-Mead", tol=1e-7)
    steps = 1e-3 * np.eye(len(start))
    curvature = [
        [
            sum(-s * t * likelihood(*(best.x + s * a + t * b)) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return best.x, -best.fun, np.linalg.inv(np.array(curvature) / 4e-6)


def pulls(found, truth):
    return (found.estimate.values - truth) / found.standard_error.values


@pytest.mark.parametrize("start", [{}, {"kappa": 30, "eta": 0.01}, {"kappa": 0.01, "eta": 1}])
def test_the_fit_is_the_maximum_of_the_records_gaussian_law(start):
    record = simulated(GATE)
    point, height, covariance = by_scipy(lambda *x: gaussian_likelihood(record, *x), [1, 0.6])
    found, errors = (
        cmm.fit(GATE.with_parameters(**start), record, "kappa, eta"),
        np.diag(covariance) ** 0.5,
    )
    assert np.abs(pulls(found, point)).max() < 0.01
    assert found.log_likelihood.item() == pytest.approx(height, abs=1e-4)
    np.testing.assert_allclose(found.standard_error, errors, rtol=2e-3)
    np.testing.assert_allclose(found.correlation, covariance / np.outer(errors, errors), rtol=2e-3)


def test_the_errors_cover_the_truth_over_seeds():
    found = [cmm.fit(GATE, simulated(GATE, 500, seed), ["kappa", "eta"]) for seed in range(100)]
    for column in np.array([pulls(one, [1, 0.6]) for one in found]).T:
        assert stats.kstest(column, "norm").pvalue > 1e-3


def test_a_fit_carries_no_section():
    assert not marginal_engine(system_of(GATE)).machine.basis


def test_the_cubicity_gets_no_number_and_spoils_no_other():
    record = simulated(GATE)
    with pytest.warns(RuntimeWarning, match="cannot tell z"):
        found = cmm.fit(GATE, record, ["z", "kappa"])
    assert np.isnan([found.estimate[0], found.standard_error[0], found.correlation[0, 1]]).all()
    assert "cannot tell z" in found.estimate.comment
    alone = cmm.fit(GATE, record, "kappa")
    assert found.standard_error[1].item() == pytest.approx(alone.standard_error.item(), rel=1e-3)


def test_parameters_that_only_act_together_are_named_and_still_widen_the_others_errors():
    # With no displacement, a record tells only η (Var Q − 1/2).
    model = GATE.with_parameters(alpha=0)
    record = simulated(model)
    with pytest.warns(RuntimeWarning, match="cannot tell eta and db apart"):
        found = cmm.fit(model, record, "kappa,eta,db")
    assert np.isnan(found.estimate[1:]).all()
    point, _, covariance = by_scipy(lambda *x: gaussian_likelihood(record, *x, alpha=0), [1, 0.6])
    assert abs(pulls(found, point[0])[0]) < 0.01
    assert found.standard_error[0] == pytest.approx(covariance[0, 0] ** 0.5, rel=5e-3)


def test_a_parameter_with_too_slight_an_effect_gets_no_number():
    model = model_of({"eta": 0.5}, cmm.Mode(kappa=1, eta="eta", alpha=0.002))
    with pytest.warns(RuntimeWarning, match="cannot tell eta"):
        assert np.isnan(cmm.fit(model, simulated(model), "eta").estimate.item())


def test_an_estimate_stays_in_its_range_and_the_others_adapt():
    record = simulated(GATE.with_parameters(eta=1, alpha=1.1, db=7.5))
    with (
        pytest.warns(RuntimeWarning, match="eta lies at an end"),
        warnings.catch_warnings(action="ignore", category=cmm.RecordWarning),
    ):
        found = cmm.fit(GATE, record, "kappa,eta")
    kappa = by_scipy(lambda kappa: gaussian_likelihood(record, kappa, 1), [1])[0]
    assert found.estimate[1] == 1
    assert abs(pulls(found, kappa)[0]) < 0.01


@pytest.mark.filterwarnings("ignore::cmm.RecordWarning")
def test_an_end_of_the_range_that_two_parameters_share_is_followed():
    model = model_of(
        {"kappa": 0.5, "rate": 0.2},
        cmm.Mode(kappa="kappa", eta="rate/kappa", squeezing_db=7, alpha=1),
    )
    record = simulated(GATE.with_parameters(eta=1, alpha=1.1, db=7.5))
    with pytest.warns(RuntimeWarning, match="at an end"):
        found = cmm.fit(model, record, "kappa,rate")
    _, height, _ = by_scipy(lambda kappa: gaussian_likelihood(record, kappa, 1), [1])
    assert found.log_likelihood.item() == pytest.approx(height, abs=0.02)


def test_a_start_with_no_slope_is_left():
    model = model_of({"x": 1}, cmm.Mode(kappa=1, n_input="x^2"))
    found = cmm.fit(model.with_parameters(x=0), simulated(model), "x")
    assert abs(pulls(abs(found), 1)) < 3


def test_the_unit_of_time_changes_nothing():
    def in_units(scale):
        model = model_of(
            {"kappa": scale, "push": 0}, cmm.Mode(kappa="kappa", alpha=1), hamiltonian="push*P"
        )
        found = cmm.fit(model, cmm.Record(record.current * scale**0.5, DT / scale), "kappa,push")
        return np.array([found.estimate, found.standard_error]) / scale

    record = simulated(model_of({}, cmm.Mode(kappa=1.5, alpha=1), hamiltonian="0.3*P"))
    for scale in (1e-9, 1e9):
        np.testing.assert_allclose(in_units(scale), in_units(1), rtol=2e-3)


def test_one_long_shot_tells_a_coupling_between_modes():
    modes = cmm.Mode(kappa=1, n_th="n"), cmm.Mode(kappa=2, eta=0.7)
    model = model_of({"n": 2, "g": 0.8}, *modes, hamiltonian="g*Q1*P2")
    found = cmm.fit(model.with_parameters(n=0, g=0.1), simulated(model, 1, bins=20_000), "n,g")
    assert np.abs(pulls(found, [2, 0.8])).max() < 3
    assert (found.standard_error < [0.2, 0.08]).all()


def test_the_fit_of_a_single_photon_is_the_maximum_of_its_own_law():
    model = model_of({"kappa": 1, "eta": 0.6}, cmm.Mode(kappa="kappa", eta="eta", fock=1))
    record = simulated(model)

    def likelihood(kappa, eta):
        # One temporal mode holds the photon with the probability p, and all else is vacuum.
        mode = leak(kappa, eta)
        p, x = mode @ mode / 2, record.current[..., 0] @ mode * DT**0.5 / np.linalg.norm(mode)
        return np.log(1 - p + p * x**2).sum()

    point, height, covariance = by_scipy(likelihood, [1, 0.6])
    found = cmm.fit(model.with_parameters(kappa=2, eta=0.3), record, "kappa,eta")
    assert np.abs(pulls(found, point)).max() < 0.01
    assert found.log_likelihood.item() == pytest.approx(height, abs=1e-4)
    np.testing.assert_allclose(found.standard_error, np.diag(covariance) ** 0.5, rtol=5e-3)


def test_the_errors_include_that_of_the_vacuums_offset(tmp_path):
    record, bins = simulated(GATE), 1000
    np.save(tmp_path / "shots.npy", record.current)
    vacuum = np.random.default_rng(1).normal(size=bins)
    np.save(tmp_path / "vacuum.npy", stats.zscore(vacuum, ddof=1) / DT**0.5)
    calibrated = cmm.read_record(tmp_path / "shots.npy", dt=DT, vacuum=tmp_path / "vacuum.npy")
    plain, found = (cmm.fit(GATE, one, "alpha") for one in (record, calibrated))
    mode = leak(1, 0.6)
    offset, gain = (
        mode.sum() / (2**0.5 * mode @ mode) / bins**0.5,
        plain.estimate / (2 * bins) ** 0.5,
    )
    expected = np.sqrt(plain.standard_error**2 + offset**2 + gain**2)
    np.testing.assert_allclose(found.standard_error, expected, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*lead is too short")
@pytest.mark.parametrize("lead", [30, 700])
def test_the_baseline_that_ac_coupling_leaves_unknown_biases_nothing(tmp_path, lead):
    dt, rng = 0.05, np.random.default_rng(2)
    current = np.c_[
        rng.normal(0, dt**-0.5, (3000, 800)), simulated(GATE, 3000, bins=60, dt=dt).current[..., 0]
    ]
    coupling = signal.butter(1, 0.2, "high", fs=1 / dt)
    np.save(tmp_path / "shots.npy", signal.lfilter(*coupling, current)[:, 800 - lead :, None])
    np.save(tmp_path / "vacuum.npy", signal.lfilter(*coupling, rng.normal(0, dt**-0.5, 1_000_000)))
    record = cmm.read_record(
        tmp_path / "shots.npy", dt=dt, start=lead * dt, vacuum=tmp_path / "vacuum.npy", whiten=True
    )
    found = cmm.fit(GATE, record, "kappa,eta")
    assert np.abs(pulls(found, [1, 0.6])).max() < 3
    assert (found.standard_error < 0.04).all()
    if lead == 700:
        baseline = record.noise[0].baseline[0, 0] ** 2
        height = gaussian_likelihood(record, *found.estimate.values, baseline=baseline)
        assert found.log_likelihood.item() == pytest.approx(height)


def test_a_record_that_no_value_explains_is_warned_of():
    with pytest.warns(cmm.RecordWarning, match="does not fit"):
        cmm.fit(GATE, cmm.Record(simulated(GATE).current * 1.2, DT), "kappa")


def test_imperfections_are_left_out_with_a_warning():
    record = simulated(GATE)
    imperfect = cmm.Model(**dict(GATE) | {"imperfections": {"assumed": {"kappa": "2*kappa"}}})
    with pytest.warns(RuntimeWarning, match="imperfections"):
        found = cmm.fit(imperfect, record, "kappa")
    assert found.estimate.equals(cmm.fit(GATE, record, "kappa").estimate)


def test_a_parameter_of_the_imperfections_is_said_to_be_left_out(tmp_path, cmm_command):
    model = model_of({"theta": 0.1}, cmm.Mode(kappa=1, alpha=1j), imperfections={"phase": "theta"})
    (tmp_path / "model.yaml").write_text(model.model_dump_json(exclude_defaults=True))
    np.save(tmp_path / "shots.npy", np.random.default_rng(0).normal(0, DT**-0.5, (50, BINS, 1)))
    done = cmm_command("fit", "model.yaml", "shots.npy", "--dt", DT, "--parameters", "theta")
    assert "theta: the fit leaves out the imperfections" in done.stdout
    assert "theta acts through the model's imperfections" in done.stderr
    assert "cannot tell" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("kapa", "did you mean 'kappa'"),
        ("n_th", "add it to the model's `parameters`"),
        ("eta,eta", "twice"),
        ([], "names to fit"),
        ("eta,", "names to fit"),
        ({"eta": 0.5}, "start"),
        (None, "names to fit"),
        ([1], "names to fit"),
    ],
)
def test_names_that_cannot_be_fitted_are_refused(names, words):
    with pytest.raises(cmm.InputError, match=words):
        cmm.fit(GATE, cmm.Record([1.0, 2.0], DT), names)


def test_the_command_prints_and_writes_what_the_function_gives(tmp_path, cmm_command):
    record = simulated(GATE)
    np.save(tmp_path / "shots.npy", record.current)
    (tmp_path / "model.yaml").write_text(GATE.model_dump_json(exclude_defaults=True))
    expected = cmm.fit(GATE, record, "kappa,eta")
    for name in ("fit.nc", "fit.csv"):
        files = (str(tmp_path / name) for name in ("model.yaml", "shots.npy"))
        done = cmm_command(
            "fit",
            *files,
            "--dt",
            str(DT),
            "--parameters",
            "kappa,eta,z",
            "-o",
            str(tmp_path / name),
        )
        assert done.returncode == 0, done.stderr
        assert (
            f"eta = {expected.estimate[1]:.3f} +/- {expected.standard_error[1]:.3f}" in done.stdout
        )
        assert "z: the record cannot tell" in done.stdout
    for written in (xr.load_dataset(tmp_path / "fit.nc"), pd.read_csv(tmp_path / "fit.csv")):
        np.testing.assert_allclose(written.estimate, [*expected.estimate.values, np.nan], rtol=1e-4)
