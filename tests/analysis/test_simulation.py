import numpy as np
import pytest
import xarray as xr
from example_models import DRIVEN_GATES, driven_gate, random_model

import cmm
from cmm.analysis import groups
from cmm.analysis.bootstrap import intervals
from cmm.analysis.files import write_netcdf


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
    assert list(cmm.simulate(model, 1, 2)) == ["expectation"]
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
    summary = groups.summarise({"mean": mean, "covariance": conditional}, pairs, 8)
    expected = conditional.mean(axis=0)[0] + np.cov(mean[:, 0].T)[np.triu_indices(2)]
    for merged in (summary, groups.merge_all(summary[:, None], pairs)):
        np.testing.assert_allclose(
            groups.covariances(merged, pairs)[0].value[0], expected, rtol=1e-7
        )


def test_intervals_cover_the_mean_of_a_skewed_law():
    samples = np.random.default_rng(0).exponential(size=(60, 3000))
    mean = samples.mean(axis=0)
    found = intervals({"x": groups.Estimate(mean, (samples - mean) / 60)}, 1000, seed=0)
    assert ((found["x_low"] < 1) & (found["x_high"] > 1)).mean() == pytest.approx(0.95, abs=0.02)
