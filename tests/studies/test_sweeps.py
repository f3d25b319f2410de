import json

import numpy as np
import pytest
import xarray as xr
from example_models import CUBIC_MAP, MAP_ETAS, driven_gate

import cmm

CUBIC = {"z": 1, "kappa_t": 1, "squeezing_db": 7}
OWN = cmm.Model(
    parameters={"g": 1, "efficiency": 1},
    modes=[cmm.Mode(kappa=1, eta="efficiency", squeezing_db=7)],
    hamiltonian="g*Q^3/3",
    nullifiers={"N": "P + g*t*Q^2", "position": "Q"},
)
CORRECTIONS = {"feedforward": ["displacement", "shear"], "witness": ["fixed", "best"]}
TRIAD = cmm.Model(
    parameters={"e": 1},
    modes=[cmm.Mode(kappa=1, eta="e", squeezing_db=7)] * 3,
    gate="1.5*Q1*Q2*Q3",
    nullifiers={
        f"N{i}": f"P{i} + 1.5*exp(t/2)*Q{j}*Q{k}" for i, j, k in ((1, 2, 3), (2, 1, 3), (3, 1, 2))
    },
)


@pytest.fixture(scope="module")
def cubic_map():
    return cmm.sweep(**CUBIC, eta={"start": 0, "stop": 1, "num": 6}, n_th=list(CUBIC_MAP), seed=1)


def test_the_map_agrees_with_wicks_theorem_within_its_intervals(cubic_map):
    expected = np.array(list(CUBIC_MAP.values()))
    data = cubic_map.sel(eta=MAP_ETAS).transpose("n_th", "eta")
    np.testing.assert_allclose(data.xi_corr_exact, expected, atol=1.5e-7, rtol=0)
    width = data.xi_corr_high - data.xi_corr_low  # four standard errors
    assert (abs(data.xi_corr - expected) < width + 1e-4 * expected).all()
    assert abs(data.step_error).max() < 1e-4
    assert data.attrs["warnings"] == ""


@pytest.mark.parametrize(
    ("gate", "errors"), [((3, 1, 1, 7), (0.012, 0.0007)), ((4, 0.5, 0.25, 5), (0.018, 0.0055))]
)
def test_an_intervals_width_is_that_of_the_known_standard_error(gate, errors):
    data = cmm.sweep(**dict(zip(("degree", "z", "kappa_t", "squeezing_db"), gate, strict=True)))
    widths = [(data[f"xi_{k}_high"] - data[f"xi_{k}_low"]).item() / 3.92 for k in ("unc", "corr")]
    assert widths == pytest.approx(errors, rel=0.35)


def test_the_recovered_fractions_interval_matches_its_scatter_over_seeds():
    runs = [
        cmm.sweep(**CUBIC, trajectories=2000, steps=40, bootstrap=200, seed=s) for s in range(40)
    ]
    data = xr.concat(runs, "seed")
    width = (data.recovered_high - data.recovered_low).mean() / 3.92
    assert width.item() == pytest.approx(data.recovered.std(ddof=1).item(), rel=0.35)


def test_a_point_depends_only_on_its_own_settings_and_the_seed(cubic_map):
    alone = cmm.sweep(**CUBIC, degree=3.0, eta=0.6, n_th=0.05, seed=1, cores=2)
    xr.testing.assert_equal(alone, cubic_map.drop_vars("least_eta").sel(eta=0.6, n_th=0.05))
    simulated = cmm.simulate(driven_gate(eta=0.6, n_th=0.05), 1, 20_000, seed=1)
    assert simulated.steps == alone.steps
    assert simulated.xi_unc[-1].item() == pytest.approx(alone.xi_unc.item(), rel=1e-12)


def test_groups_larger_than_a_block_give_the_moments_of_all_trajectories():
    count = 1_100_001
    with pytest.warns(RuntimeWarning):
        data = cmm.sweep(**CUBIC, trajectories=count, steps=1, bootstrap=50)
    end = cmm.simulate(driven_gate(), 1, count, steps=1).isel(time=-1)
    expected = end.nullifier_variance.mean() + end.nullifier_mean.var(ddof=1)
    assert data.variance_unc.item() == pytest.approx(expected.item(), rel=1e-11)


def test_too_few_steps_are_measured_and_warned_of_by_point():
    with pytest.warns(RuntimeWarning, match="eta = 1, .*: variance_.* beyond sampling error"):
        data = cmm.sweep(**CUBIC, eta=[1], steps=4, trajectories=200_000)
    assert data.step_error.item() == pytest.approx(data.xi_corr.item() / 0.6864942 - 1, rel=0.1)


def test_the_least_efficiency_is_a_root(cubic_map):
    least = cubic_map.least_eta
    assert 0.8 < least.sel(n_th=0.1) < 0.8001  # ξ is 1.0000071 at η = 0.8
    assert least.sel(n_th=0.25).isnull()
    at_root = cmm.exact(driven_gate(eta=least.sel(n_th=0).item()), 1).xi_corr[-1]
    assert at_root.item() == pytest.approx(1, abs=1e-9)
    easy = cmm.sweep(z=1, kappa_t=0.01, squeezing_db=7, eta=[0.5, 1], trajectories=0)
    assert easy.least_eta == 0


def test_without_trajectories_only_exact_variables_are_there():
    assert all(name.endswith("_exact") for name in cmm.sweep(**CUBIC, trajectories=0))


def test_a_users_model_is_swept_over_its_duration_and_parameters(cubic_map):
    parameters = {"efficiency": [0.6, 1], "g": 1}
    data = cmm.sweep(model=OWN, duration=[0.5, 1], parameters=parameters, trajectories=500)
    assert data.covariance_corr_low.dims == (
        "duration",
        "efficiency",
        "nullifier",
        "other_nullifier",
    )
    end = data.sel(duration=1, nullifier="N")
    np.testing.assert_allclose(end.xi_corr_exact, [0.8425080, 0.6864942], atol=1.5e-7)
    assert end.least_eta.item() == pytest.approx(cubic_map.least_eta.sel(n_th=0).item())
    again = cmm.sweep(**json.loads(data.attrs["config"]), seed=data.attrs["seed"])
    xr.testing.assert_identical(again, data)


def test_a_parameter_that_is_more_than_an_efficiency_has_no_least_value():
    model = cmm.Model(**dict(OWN) | {"hamiltonian": "efficiency*Q^3"})
    data = cmm.sweep(model=model, duration=1, parameters={"efficiency": [0.5, 1]}, trajectories=0)
    assert "least_eta" not in data


def test_a_point_that_fails_is_named():
    model = cmm.Model(**dict(OWN) | {"hamiltonian": "g*Q*P"})
    with pytest.raises(cmm.NumericalError, match=r"g = 900: .*overflow"):
        cmm.sweep(model=model, duration=1, parameters={"g": [1, 900]}, trajectories=10, steps=5)


def test_a_parameter_named_duration_is_refused_and_not_left_behind_by_the_sweep():
    keys = dict(OWN) | {"parameters": OWN.parameters | {"duration": 1}}
    with pytest.raises(cmm.InputError, match="parameter named duration"):
        cmm.sweep(model=cmm.Model(**keys), duration=[0.5, 1], trajectories=0)


def test_an_efficiency_may_have_any_name():
    keys = {"parameters": {"point": 1}, "modes": [{"kappa": 1, "eta": "point", "squeezing_db": 7}]}
    model = dict(driven_gate()) | keys
    data = cmm.sweep(model=model, duration=1, parameters={"point": [0, 1]}, trajectories=0)
    assert data.least_eta.item() == pytest.approx(0.28877, abs=1e-5)


def test_each_correction_and_witness_is_a_dimension_with_wicks_values():
    data = cmm.sweep(**CUBIC, eta=[0.6, 1], **CORRECTIONS, trajectories=0)
    assert data.xi_corr_exact.dims == ("feedforward", "witness", "eta")
    expected = [
        [[0.8425080, 0.6864942], [0.8150870, 0.6012175]],
        [[0.8040757, 0.6203710], [0.7494689, 0.5182315]],
    ]
    np.testing.assert_allclose(data.xi_corr_exact, expected, atol=1.5e-7, rtol=0)
    both = data.sel(feedforward="shear", witness="best")
    np.testing.assert_allclose(both.z_corr, [0.804623, 0.700856], atol=1.5e-6, rtol=0)
    assert data.z_corr.sel(witness="fixed").isnull().all()
    at_root = cmm.exact(
        driven_gate(eta=both.least_eta.item()), 1, feedforward="shear", witness="best"
    )
    assert at_root.xi_corr[-1].item() == pytest.approx(1, abs=1e-8)


def test_ensembles_are_read_with_the_studys_correction_and_witness():
    data = cmm.sweep(**CUBIC, **CORRECTIONS)
    for name in ("xi_unc", "xi_corr"):
        width = data[f"{name}_high"] - data[f"{name}_low"]
        assert (abs(data[name] - data[f"{name}_exact"]) < width + 2e-4).all()
    assert (data.xi_corr_high - data.xi_corr_low).max() < 0.03
    assert data.attrs["warnings"] == ""


def test_a_hyperedges_least_efficiency_is_that_of_its_joint_witness():
    data = cmm.sweep(model=TRIAD, duration=0.25, parameters={"e": [0.5, 1]}, trajectories=0)
    assert data.xi_joint_corr_exact.sel(e=1) == pytest.approx(0.918273, abs=1e-6)
    assert "only together" in data.xi_corr_exact.comment
    root = TRIAD.with_parameters(e=data.least_eta[0].item())
    assert cmm.exact(root, 0.25).xi_joint_corr[-1].item() == pytest.approx(1, abs=1e-8)


def test_a_model_with_observables_only_reports_their_means():
    model = {
        "parameters": {"a": 1},
        "modes": [{"kappa": 2, "alpha": "a"}],
        "observables": {"x": "Q"},
    }
    data = cmm.sweep(model=model, duration=[1, 2], parameters={"a": [1, 3]})
    assert list(data) == ["expectation_mean_exact"]
    expected = np.sqrt(2) * np.outer(np.exp([-1, -2]), [1, 3])
    np.testing.assert_allclose(data.expectation_mean_exact.sel(observable="x"), expected)


def test_a_model_with_imperfections_has_exact_variables_only():
    keys = {"parameters": {"d": 0}, "imperfections": {"detuning": "d"}}
    data = cmm.sweep(model=dict(driven_gate()) | keys, duration=1, parameters={"d": [0, 0.05]})
    np.testing.assert_allclose(data.xi_corr_exact[:, 0], [0.686494, 0.757999], atol=3e-6)
    assert {name for name in data if not name.endswith("_exact")} == {"series_error", "route"}


def test_a_series_that_fails_is_nan_with_a_warning():
    keys = {"parameters": {"d": 0}, "imperfections": {"dephasing": "d"}}
    with pytest.warns(RuntimeWarning, match="series_error"):
        data = cmm.sweep(
            model=dict(driven_gate()) | keys, duration=1, parameters={"d": [0.002, 1e6]}
        )
    np.testing.assert_allclose(data.xi_corr_exact[:, 0], [0.848661, np.nan], atol=3e-6)


def test_with_photons_in_two_modes_the_sweep_relies_on_its_ensembles_and_says_so():
    mode = {"kappa": 1, "eta": "e", "n_th": 0.01, "fock": [0.79, "0.61j"]}
    model = {"parameters": {"e": 1}, "modes": [mode] * 2, "nullifiers": {"N": "P1 + 0.49*Q1^2"}}
    with pytest.warns(RuntimeWarning, match="exact corrected values are absent"):
        data = cmm.sweep(model=model, duration=0.2, parameters={"e": [0.5, 1]}, trajectories=4000)
    assert not {"xi_corr_exact", "least_eta"} & set(data)
    end = data.sel(e=1, nullifier="N")
    assert end.xi_unc_exact == pytest.approx(0.8254411, abs=2e-7)
    assert abs(end.xi_corr - 0.8179373) < end.xi_corr_high - end.xi_corr_low
    assert set(cmm.plot(data)) == {"xi_corr", "recovered"}
    with pytest.raises(cmm.InputError, match="no exact corrected values"):
        cmm.sweep(model=model, duration={"best": [0.1, 1]})


def test_ensembles_on_a_coarser_grid_are_those_of_that_grid_alone():
    keys = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 200, "steps": 40}
    fine = {"eta": {"start": 0, "stop": 1, "num": 11}, "n_th": [0.1, 0, 0.05]}
    coarse = {"eta": [0.9, 0.3], "n_th": [0.05, 0.1]}
    data = cmm.sweep(**keys, **fine, ensembles_at=coarse)
    xr.testing.assert_equal(data.sel(coarse), cmm.sweep(**keys, **coarse))
    assert data.xi_corr_low.count() == 4 and data.xi_corr_exact.count() == 33


@pytest.mark.parametrize(
    ("at", "message"),
    [({"eta": [0.25]}, "ensembles_at.eta: 0.25 is not among"), ({"z": 1}, "z: is not swept")],
)
def test_ensembles_off_the_grid_are_refused(at, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.sweep(z=1, kappa_t=1, eta=[0, 0.5], ensembles_at=at)
