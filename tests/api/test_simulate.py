import numpy as np
import pytest
import xarray as xr
from example_models import DRIVEN_GATES, driven_gate, random_model, shot_noise

import cmm
from cmm.model.model import system_of
from cmm.model.recovery import PAPER
from cmm.runtime.files import write_netcdf
from cmm.solvers.ensembles import group_summaries
from cmm.solvers.ensembles.bootstrap import intervals
from cmm.solvers.ensembles.chunks import Ensemble
from cmm.solvers.ensembles.sampled_statistics import estimates
from cmm.solvers.trajectories.time_grid import Grid


def test_the_numbers_do_not_depend_on_cores_saves_or_keeping_the_record():
    def run(**options):
        data = cmm.simulate(driven_gate(), 1, 9000, steps=20, seed=4, **options)
        return data[["nullifier_mean", "nullifier_variance", "xi_unc"]].isel(time=-1)

    xr.testing.assert_equal(run(), run(cores=2, save=3, keep_record=True))


def test_seeds_of_any_size_differ_and_are_stored_whole(tmp_path):
    seeds = [0, 1, 2**64, 2**64 + 1, 10**5000]
    runs = [cmm.simulate(driven_gate(), 1, 2, steps=2, seed=seed) for seed in seeds]
    assert len({run.nullifier_mean[0, -1].item() for run in runs}) == len(seeds)
    write_netcdf(runs[-1], tmp_path / "run.nc")
    assert xr.load_dataset(tmp_path / "run.nc").seed == "1" + "0" * 5000


def test_a_file_holds_all_that_it_takes_to_make_it_again(tmp_path):
    write_netcdf(cmm.simulate(random_model(1), 0.5, 7, seed=3), tmp_path / "run.nc")
    stored = xr.load_dataset(tmp_path / "run.nc")
    (tmp_path / "model.yaml").write_text(stored.attrs["model"])
    options = {"steps": stored.steps, "seed": int(stored.seed), "integrator": stored.integrator}
    model = cmm.load_model(tmp_path / "model.yaml")
    xr.testing.assert_equal(
        cmm.simulate(model, stored.duration, stored.trajectories, **options), stored
    )
    assert all("long_name" in variable.attrs for variable in stored.variables.values())


def test_output_times_move_to_the_nearest_step():
    assert cmm.simulate(driven_gate(), 2, 1, steps=10, save=4).time.values.tolist() == [
        0,
        0.6,
        1.4,
        2,
    ]
    assert cmm.simulate(driven_gate(), 2, 1, steps=2).time.values.tolist() == [0, 1, 2]


def test_results_leave_out_what_does_not_apply():
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], observables={"Q": "Q"})
    assert list(cmm.simulate(model, 1, 2)) == ["expectation", "step_error"]
    assert not {"expectation", "nullifier_covariance"} & set(cmm.simulate(driven_gate(), 1, 2))


@pytest.mark.parametrize("gate", DRIVEN_GATES)
def test_the_chosen_steps_add_less_than_1e_4(gate):
    run = cmm.simulate(driven_gate(*gate, eta=0), 1, 2)
    assert 1e-6 < abs(run.xi_corr[-1].item() / DRIVEN_GATES[gate][1] - 1) < 1e-4


@pytest.mark.parametrize(
    "hamiltonian",
    ["sin(40*pi*t)*40*Q^3", "1e3*pulse(0.503, 0.504)*Q^3/3", "Q^3/3 + 0.5*cos(80*pi*t)*Q*P"],
)
def test_the_chosen_steps_resolve_fast_coefficients(hamiltonian):
    mode = cmm.Mode(kappa=1, eta=0, squeezing_db=7)
    model = cmm.Model(modes=[mode], hamiltonian=hamiltonian, nullifiers={"N": "P + Q^2"})
    expected = cmm.exact(model, 1, save=11).variance_corr
    np.testing.assert_allclose(cmm.simulate(model, 1, 2).variance_corr, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": 0}, "duration"),
        ({"duration": float("nan")}, "duration"),
        ({"trajectories": 0}, "trajectories"),
        ({"trajectories": 10**12}, "GB"),
        ({"steps": 2.5}, "steps"),
        ({"seed": -1}, "seed"),
        ({"save": 1}, "save"),
        ({"cores": 0}, "cores"),
        ({"integrator": "milstein"}, "'euler'"),
        ({"feedforward": "sheer"}, "feedforward"),
        ({"model": "model.yaml"}, "load_model"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.simulate(**{"model": driven_gate(), "duration": 1, "trajectories": 2} | options)


def test_merged_groups_give_the_moments_of_all_trajectories_about_a_large_mean():
    rng = np.random.default_rng(0)
    mean, conditional = rng.normal(1e8, 1, (1001, 1, 2)), rng.uniform(size=(1001, 1, 3))
    pairs = [(0, 0), (0, 1), (1, 1)]
    summary = group_summaries.summarise({"mean": mean, "covariance": conditional}, pairs, 8)
    expected = conditional.mean(axis=0)[0] + np.cov(mean[:, 0].T)[np.triu_indices(2)]
    for merged in (summary, group_summaries.merge_all(summary[:, None], pairs)):
        np.testing.assert_allclose(
            group_summaries.covariances(merged, pairs)[0].value[0], expected, rtol=1e-7
        )


def test_intervals_cover_the_mean_of_a_skewed_law():
    samples = np.random.default_rng(0).exponential(size=(60, 3000))
    mean = samples.mean(axis=0)
    found = intervals({"x": group_summaries.Estimate(mean, (samples - mean) / 60)}, 1000, seed=0)
    assert ((found["x_low"] < 1) & (found["x_high"] > 1)).mean() == pytest.approx(0.95, abs=0.02)
    for missed in (found["x_low"] > 1, found["x_high"] < 1):  # 2.5 % each, ± 4 standard errors
        assert missed.mean() == pytest.approx(0.025, abs=0.012)


def ramp(length):
    """With no loss and F = f(t)Q³/3, Var(P + Q²) = V_P + 2V_Q²(1 − ∫f)²."""
    mode = cmm.Mode(kappa=0)
    hamiltonian = f"min(1, t/{length})*Q^3/3"
    model = cmm.Model(modes=[mode], hamiltonian=hamiltonian, nullifiers={"N": "P + Q^2"})
    return model, 0.5 + 0.5 * (length / 2) ** 2


@pytest.mark.parametrize("length", [0.12, 0.42, 0.48, 0.91])
def test_a_kink_within_a_step_costs_nothing(length):
    model, variance = ramp(length)
    data = cmm.sweep(model=model, duration=1, trajectories=2, steps=10)
    assert data.variance_corr.item() == pytest.approx(variance, rel=1e-8)
    assert abs(data.step_error.item()) < 1e-8


@pytest.mark.parametrize(("length", "save"), [(0.42, 11), (0.48, 11), (0.4, 14)])
def test_the_automatic_step_resolves_a_kink(length, save):
    model, variance = ramp(length)
    found = cmm.simulate(model, 1, 2, save=save).variance_corr[-1].item()
    assert found == pytest.approx(variance, rel=1e-4)


def test_output_times_are_the_decimals_that_users_type():
    model, typed = driven_gate(), [0, 0.07, 0.14, 0.21, 0.28, 0.35, 0.42, 0.49, 0.56, 0.63, 0.7]
    run = cmm.simulate(model, 0.7, 2, steps=70, keep_record=True)
    filtered = cmm.filter_record(model, cmm.Record(run.current, run.dt), save=11)
    for data in (run, filtered, cmm.exact(model, 0.7, save=11)):
        assert data.time.values.tolist() == typed
    assert run.bin_start.values[::7].tolist() == typed[:-1]
    assert cmm.exact(model, np.pi).time[-1] == np.pi


@pytest.mark.parametrize("unit", ["ns", "us"])
def test_a_duration_with_a_unit_is_refused_and_not_taken_for_its_count(unit):
    with pytest.raises(cmm.InputError, match="duration: must be a number"):
        cmm.simulate(driven_gate(), np.timedelta64(2, unit), 2)


def test_the_fifth_moment_after_a_quintic_gate_has_moyals_fifth_order_term():
    q = np.linspace(-8, 8, 1 << 14, endpoint=False)
    weights = np.abs(np.fft.fft(np.exp(-(q**2) / 2 - 0.05j * q**5))) ** 2
    p = 2 * np.pi * np.fft.fftfreq(len(q), q[1] - q[0])
    expected = np.average(p**5, weights=weights)
    assert expected == pytest.approx(-622.4, abs=0.05)
    keys = {"modes": [cmm.Mode(kappa=0)], "observables": {"x": "P^5"}}
    for model in (cmm.Model(gate="0.05*Q^5", **keys), cmm.Model(hamiltonian="0.05*Q^5", **keys)):
        for found in (
            cmm.simulate(model, 1, 1).expectation[0],
            cmm.exact(model, 1).expectation_mean,
        ):
            assert found[-1].item() == pytest.approx(expected, rel=1e-6)


def test_the_standard_errors_are_the_real_spreads_over_seeds():
    model, grid = driven_gate(z=0.5, squeezing_db=3, n_th=0.3), Grid.uniform(1, 10, 2)
    runs = []
    for seed in range(300):
        ensemble = Ensemble(model, grid, 1024, seed)
        covariances = group_summaries.covariances(ensemble.summary(0), ensemble.pairs)
        runs.append(estimates(system_of(model), grid, PAPER, *covariances)[1])
    for name in ("xi_unc", "xi_corr", "recovered"):
        spread = np.std([run[name].value[-1] for run in runs])
        claimed = np.sqrt(np.mean([(run[name].influence[:, -1] ** 2).sum() for run in runs]))
        assert claimed == pytest.approx(spread, rel=0.13)  # three standard errors of 300 seeds


def test_the_influences_on_the_recovered_fraction_are_its_derivatives():
    model, grid = driven_gate(), Grid.uniform(1, 10, 2)
    ensemble = Ensemble(model, grid, 1024, 0)
    unc, corr = group_summaries.covariances(ensemble.summary(0), ensemble.pairs)
    found = estimates(system_of(model), grid, PAPER, unc, corr)[1]["recovered"]
    nudged = 1 - (corr.value + 1e-4 * corr.influence) / (unc.value + 1e-4 * unc.influence)
    np.testing.assert_allclose(found.influence, (nudged - found.value) / 1e-4, atol=1e-7)


def test_a_model_with_imperfections_is_not_simulated_and_is_filtered_with_a_warning():
    ideal = driven_gate()
    lab = cmm.Model(**dict(ideal) | {"imperfections": {"detuning": 0.05}})
    with pytest.raises(cmm.InputError, match=r"imperfections.*cmm\.exact"):
        cmm.simulate(lab, 1, 2)
    record = shot_noise(0, 100, 0.01)
    with pytest.warns(RuntimeWarning, match="the ideal ones"):
        xr.testing.assert_equal(cmm.filter_record(lab, record), cmm.filter_record(ideal, record))


def test_a_model_far_past_the_size_limit_is_refused():
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="Q^40", observables={"x": "P^40"})
    with pytest.raises(cmm.InputError, match="past the limit"):
        cmm.simulate(model, 1, 2)
