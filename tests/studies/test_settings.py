"""What every study takes: best, cases, logarithmic ranges, and parameters of any name."""

import inspect
import json
from typing import Annotated

import numpy as np
import pytest
import xarray as xr
from example_models import DEVICE, driven_gate

import cmm
from cmm.checks import NOT_NEGATIVE
from cmm.reports.tables.cases import case_page
from cmm.reports.tables.lifetimes import lifetime_page, lifetime_table
from cmm.studies.axes import Real, Setting
from cmm.studies.project import ModelProjection, Projection
from cmm.studies.results import run
from cmm.studies.sweep import GateSweep, ModelSweep

GATE = {"z": 1, "kappa_t": 1, "trajectories": 0}
STATE = {key: DEVICE[key] for key in ("squeezing_db", "z0", "n_th")}
BEST = {"best": [0, 15]}


def with_parameter(name, value=1):
    """The paper's cubic gate, whose efficiency is a parameter of this name."""
    modes = [{"kappa": 1, "eta": name, "squeezing_db": 7}]
    return dict(driven_gate()) | {"parameters": {name: value}, "modes": modes}


@pytest.fixture(scope="module")
def best_input():
    return cmm.sweep(**GATE, squeezing_db=BEST, eta=[0, 1], feedforward=["displacement", "shear"])


def test_the_best_input_is_that_of_wicks_theorem(best_input):
    expected = [[1.193, 4.379], [1.193, 4.119]]
    np.testing.assert_allclose(best_input.best_squeezing_db, expected, atol=1e-3)
    expected = [[0.740037, 0.659499], [0.740037, 0.614823]]
    np.testing.assert_allclose(best_input.xi_corr_exact, expected, atol=1e-6)
    assert best_input.best_squeezing_db.units == "dB"


def test_a_best_value_depends_on_its_own_point_alone(best_input):
    alone = cmm.sweep(**GATE, squeezing_db=BEST, feedforward="shear")
    xr.testing.assert_equal(
        alone, best_input.drop_vars("least_eta").sel(eta=1, feedforward="shear")
    )


def test_ensembles_are_taken_at_the_best_values():
    chosen = cmm.sweep(**GATE | {"trajectories": 500}, squeezing_db=BEST)
    given = cmm.sweep(**GATE | {"trajectories": 500}, squeezing_db=chosen.best_squeezing_db.item())
    assert chosen.xi_corr.item() == given.xi_corr.item()


def test_the_least_efficiency_has_the_best_input_for_that_efficiency():
    keys = GATE | {"n_th": 0.2, "squeezing_db": {"best": [-10, 10]}}
    least = cmm.sweep(**keys, eta=[0, 1]).least_eta.item()
    assert 0 < least < 1
    assert cmm.sweep(**keys, eta=least).xi_corr_exact.item() == pytest.approx(1, abs=1e-7)


def test_several_settings_are_chosen_at_once_and_beat_a_fine_grid():
    keys = {"kappa_t": 1, "n_th": 0.05, "witness": "best", "trajectories": 0}
    model = {
        "parameters": {"s": 0, "z": 1},
        "modes": [{"kappa": 1, "n_th": 0.05, "squeezing_db": "s"}],
    }
    model |= {"hamiltonian": "Q^3/3", "nullifiers": {"N": "P + z*Q^2"}}
    intervals = {"s": {"best": [-5, 12]}, "z": {"best": [-2, 2]}}
    both = cmm.sweep(model=model, duration=1, parameters=intervals, trajectories=0)
    grid = cmm.sweep(**keys, z=1, squeezing_db={"start": -5, "stop": 12, "num": 341})
    least = grid.isel(grid.xi_corr_exact.argmin(...))
    assert 0 <= least.xi_corr_exact - both.xi_corr_exact.item() < 1e-5
    assert both.best_s.item() == pytest.approx(least.squeezing_db.item(), abs=0.03)
    assert both.best_z.item() == pytest.approx(least.z_corr.item(), abs=0.005)


def test_a_projections_best_setting_gives_the_longest_lifetime():
    keys = DEVICE | {"trajectories": 0, "time_us": 1}
    best = cmm.project(**keys | {"squeezing_db": {"best": [-30, 40]}})
    near = cmm.project(
        **keys | {"squeezing_db": best.best_squeezing_db.item() + np.r_[-0.01, 0, 0.01]}
    )
    assert near.lifetime_corr_exact.argmax(...)["squeezing_db"] == 1
    assert near.lifetime_corr_exact[1] == best.lifetime_corr_exact > 30
    assert "best squeezing (dB)" in lifetime_page("best", best)


def test_a_best_value_on_a_limit_is_warned_of():
    with pytest.warns(RuntimeWarning, match=r"limit 3 at 1 of 2 points \(first at eta = 1\)"):
        data = cmm.sweep(**GATE, squeezing_db={"best": [0, 3]}, eta=[0, 1])
    assert data.best_squeezing_db.sel(eta=1) == 3
    with pytest.warns(RuntimeWarning, match="first at feedforward = displacement"):
        cmm.sweep(**GATE, squeezing_db={"best": [0, 3]}, feedforward=["displacement", "shear"])


def test_without_a_bound_the_variance_is_made_least():
    model = {"parameters": {"s": 0}, "modes": [{"kappa": 0, "squeezing_db": "s"}]}
    model["nullifiers"] = {"a": "P", "b": "10*Q"}  # ½·10^(−s/10) + 50·10^(s/10)
    data = cmm.sweep(model=model, duration=1, parameters={"s": {"best": [-30, 5]}}, trajectories=0)
    assert data.best_s.item() == pytest.approx(-10, abs=1e-4)


def test_a_logarithmic_range_holds_the_decimals_that_a_user_would_type():
    kappa_t = GateSweep(z=1, kappa_t={"start": 0.01, "stop": 10, "num": 31, "log": True}).kappa_t
    assert kappa_t[::10] == (0.01, 0.1, 1, 10)
    np.testing.assert_allclose(np.diff(np.log10(kappa_t)), 0.1)


def test_cases_pair_their_settings_and_equal_the_devices_taken_alone():
    cases = {
        "today": {"t1_us": 28, "t2_star_us": 2.8},
        "<hoped>|": {"t1_us": 300, "t2_star_us": 400},
    }
    keys = STATE | {"dephasing": ["none", "white"], "time_us": [0, 5], "trajectories": 100}
    data = cmm.project(**keys, cases=cases)
    assert data.t1_us.dims == data.t2_star_us.dims == ("case",)
    for name, case in cases.items():
        xr.testing.assert_equal(
            data.sel(case=name, drop=False).drop_vars("case"), cmm.project(**keys, **case)
        )
    assert lifetime_table(data)["case"].tolist() == list(cases)
    assert r"| \<hoped\>\|" in lifetime_page("devices", data)
    xr.testing.assert_identical(cmm.project(**json.loads(data.attrs["config"])), data)


def test_each_case_may_have_its_own_noise():
    cases = {"quiet": {"dephasing": "none"}, "noisy": {"dephasing": "white"}}
    data = cmm.project(**DEVICE, cases=cases, time_us=1, trajectories=100)
    assert data.lifetime_corr.isnull().values.tolist() == [False, True]
    table = lifetime_table(data)
    np.testing.assert_allclose(table.lifetime_corr_exact_us, 23.7832, atol=1e-4)
    np.testing.assert_allclose(table.white_lifetime_corr_us, [np.nan, 0.0483], atol=1e-4)
    assert set(cmm.plot(data)) == {"xi", "dephasing"}


def test_a_case_takes_what_it_leaves_out_from_the_study_or_the_model():
    cases = {"a": {"parameters": {"e": 0.6}}, "b": {"feedforward": "shear"}, 3: {"e": 0.2}}
    data = cmm.sweep(model=with_parameter("e"), duration=1, cases=cases, trajectories=0)
    np.testing.assert_allclose(data.xi_corr_exact[:, 0], [0.842508, 0.620371, 1.0503885], atol=1e-6)
    assert [line.split("|")[1].strip() for line in case_page("s", data).splitlines()[-3:]] == [
        "a",
        "b",
        "3",
    ]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"eta": {"best": [1, 1]}}, "eta.best: is an empty interval"),
        ({"eta": {"best": [1, 0]}}, r"lower end first: \[0, 1\]"),
        ({"eta": {"best": []}}, "two ends"),
        ({"eta": {"best": [0, 2]}}, r"eta.best\[1\]: must lie between"),
        ({"eta": {"best": [0, 1], "num": 3}}, "eta.num: unknown key"),
        ({"degree": {"best": [3, 5]}}, "only a real setting"),
        ({"z": {"start": -1, "stop": 1, "num": 4, "log": True}}, "z: a logarithmic range cannot"),
        ({"z": {"start": 0, "stop": 1, "num": 4, "log": True}}, "z: a logarithmic range cannot"),
        ({"eta": [0, 1], "cases": {"a": {"eta": 1}}}, "cases.a.eta: is swept"),
        ({"eta": {"best": [0, 1]}, "cases": {"a": {"eta": 1}}}, "cases.a.eta: is swept or chosen"),
        ({"cases": {"a": {"eta": [0, 1]}}}, "one value"),
        ({"cases": {"a": {"eta": 80}}}, "cases.a.eta: must lie"),
        ({"cases": {"a": {"nth": 1}}}, "did you mean 'n_th'"),
        ({"cases": {"a": {"steps": 1}}}, "is not a setting"),
        ({"cases": {"a": {}}}, "set nothing"),
        ({"cases": {}}, "at least one"),
        ({"cases": [{"eta": 1}]}, "at least one"),
        ({"feedforward": "sheer"}, "did you mean 'shear'"),
        ({"z": None}, "z: is required"),
    ],
)
def test_bad_settings_are_refused_with_their_place(keys, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.sweep(**GATE | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"t1_us": [28, 300], "t2_star_us": [2.8, 400]}, "use `cases`"),
        ({"cases": {"a": {"t1_us": 28, "t2_star_us": 400}}}, "cases.a: T2. = 400"),
        ({"cases": {"a": {"t1_us": 28}, "b": {"eta": 1}}}, "t1_us: is required"),
        ({"t1_us": 1, "cases": {"a": {"t2_star_us": 1}, "b": {"eta": 1}}}, "b: has no t2_star_us"),
    ],
)
def test_bad_devices_are_refused_with_their_place(keys, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.project(**STATE, **keys)


def test_an_interval_that_makes_the_model_invalid_is_refused_before_the_search():
    with pytest.raises(cmm.InputError, match=r"e = 2: .*eta"):
        cmm.sweep(model=with_parameter("e"), duration=1, parameters={"e": {"best": [0, 2]}})


@pytest.mark.parametrize("name", ["witness", "feedforward", "case", "shear", "z_corr", "tolerance"])
def test_a_parameter_may_have_a_name_that_only_other_studies_use(name):
    data = cmm.sweep(
        model=with_parameter(name), duration=1, parameters={name: [0.6, 1]}, trajectories=50
    )
    np.testing.assert_allclose(data.xi_corr_exact[:, 0], [0.8425080, 0.6864942], atol=1.5e-7)
    assert data[name].long_name == name
    assert cmm.plot(data)["xi_corr"].axes[0].get_xlabel() == name


def test_a_parameter_keeps_its_name_from_a_result_that_wants_it():
    keys = {"model": with_parameter("z_corr"), "duration": 1, "parameters": {"z_corr": [0.6, 1]}}
    with pytest.warns(RuntimeWarning, match="z_corr is stored as cmm_z_corr"):
        assert cmm.sweep(**keys, witness="best", trajectories=0).z_corr.values.tolist() == [0.6, 1]


def test_a_parameter_that_the_model_never_uses_is_warned_of():
    model = dict(driven_gate()) | {"parameters": {"g": 1}}
    with pytest.warns(RuntimeWarning, match="uses its parameter g nowhere"):
        cmm.sweep(model=model, duration=1, parameters={"g": [1, 2]}, trajectories=0)
    with pytest.raises(cmm.InputError, match="used nowhere"):
        cmm.sweep(model=model, duration=1, parameters={"g": BEST})


@pytest.mark.parametrize(("kind", "keys"), [(GateSweep, GATE), (Projection, DEVICE)])
def test_a_setting_that_nothing_consumes_is_an_error(kind, keys):
    class Extended(kind):
        kerr: Annotated[Real, Setting(NOT_NEGATIVE, label="Kerr")] = 0.0

    with pytest.raises(TypeError, match="nothing consumes the setting kerr"):
        run(Extended(**keys))


@pytest.mark.parametrize(
    ("function", "kinds"),
    [(cmm.sweep, (GateSweep, ModelSweep)), (cmm.project, (Projection, ModelProjection))],
)
def test_help_shows_and_explains_every_key(function, kinds):
    keys = {key for kind in kinds for key in kind.model_fields} | {"seed", "cores"}
    assert set(inspect.signature(function).parameters) == keys
    assert all(f"\n    {key}: " in function.__doc__ for key in keys)
