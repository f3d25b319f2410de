"""Metrics beside ξ, and goals for `best`."""

import json

import numpy as np
import pytest
import xarray as xr
from example_models import DEVICE, driven_gate
from numpy.testing import assert_allclose

import cmm
from cmm.reports.tables.metrics import metric_page, metric_table
from cmm.studies import results
from cmm.studies.kinds import study_in

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 0}
QUARTIC = {"degree": 4, "z": 0.5, "kappa_t": 0.25, "squeezing_db": 5}
OF_THE_STATE = ["negativity", "purity", "fidelity"]


def figures_of(data, kind):
    return np.transpose([data[f"{name}_{kind}_exact"] for name in OF_THE_STATE])


@pytest.fixture(scope="module")
def gate():
    return cmm.sweep(**GATE, eta=[0, 0.8, 1], metrics=OF_THE_STATE)


def test_a_sweep_gives_the_figures_of_the_gates_state(gate):
    """The expected values are from wavefunctions in the number basis."""
    ignored = [0.01382, 0.59078, 0.58652]
    corrected = [ignored, [0.04052, 0.65413, 0.64865], [0.06720, 0.68553, 0.67618]]
    assert_allclose(figures_of(gate, "unc"), [ignored] * 3, atol=1e-4)
    assert_allclose(figures_of(gate, "corr"), corrected, atol=1e-4)


def test_a_projection_gives_its_metrics_at_its_own_times_and_correction():
    keys = DEVICE | {"time_us": [0, 11.2], "feedforward": "shear", "trajectories": 0}
    data = cmm.project(**keys, metrics=OF_THE_STATE)
    assert data.purity_corr_exact.dims == ("time",)
    assert_allclose(figures_of(data, "unc")[1], [0.00547, 0.75232, 0.82269], atol=1e-4)
    assert_allclose(figures_of(data, "corr")[1], [0.01389, 0.77812, 0.84600], atol=1e-4)
    assert data.purity_unc_exact[0].item() == pytest.approx(1 / (1 + 2 * 0.024), abs=1e-4)
    assert set(cmm.plot(data)) == {"xi", *OF_THE_STATE}


def test_each_row_of_a_projections_metrics_names_its_dephasing():
    keys = DEVICE | {"time_us": [0, 0.2], "dephasing": ["none", "white"], "trajectories": 0}
    data = cmm.project(**keys, metrics="shots")
    shots = metric_table(data).set_index(["dephasing", "time"]).shots_unc_exact
    assert shots["none", 0.2] < shots["white", 0.2] == np.inf
    assert "| white " in metric_page("device", data)


def test_metrics_change_no_other_result_and_a_config_runs_again(gate):
    plain = cmm.sweep(**GATE, eta=[0, 0.8, 1])
    xr.testing.assert_equal(gate[list(plain)], plain)
    keys = json.loads(gate.attrs["config"]) | {"eta": 0.8}
    assert cmm.sweep(**keys).negativity_corr_exact == gate.negativity_corr_exact[1]


def test_metrics_are_in_the_figures_the_table_and_the_headline(gate):
    study = study_in("sweeps", json.loads(gate.attrs["config"]))
    lines = cmm.plot(gate)["negativity"].axes[0].lines
    drawn = {line.get_gid(): line.get_ydata() for line in lines}
    for name in ("negativity_unc_exact", "negativity_corr_exact"):
        assert_allclose(drawn[name], gate[name])
    assert "0.6855" in results.table(study, "metrics", "s", gate)["md"]
    assert "greatest negativity = 0.067" in results.headline(study, gate)[-1]


def test_adding_a_metric_keeps_the_stored_ensembles():
    def parts(**keys):
        study = study_in("sweeps", GATE | {"trajectories": 100, "eta": [0.5, 1]} | keys)
        return {part.name: (part.settings, part.options) for part in study.parts(0)}

    plain, more = parts(), parts(metrics=["purity"], readout_eta=[0.5, 1])
    assert more["ensemble"] == plain["ensemble"] and more["exact"][1] != plain["exact"][1]
    best = {"squeezing_db": {"best": [0, 9]}}
    assert parts(**best, goal="purity")["ensemble"] != parts(**best)["ensemble"]


def test_best_seeks_the_goal_and_the_ensemble_is_taken_there():
    keys = GATE | {"trajectories": 200, "steps": 40}
    best = cmm.sweep(**keys | {"squeezing_db": {"best": [-3, 12]}}, goal="negativity")
    near = best.best_squeezing_db.item() + np.array([-0.5, 0, 0.5])
    around = cmm.sweep(**keys | {"squeezing_db": near}, metrics="negativity")
    assert around.negativity_corr_exact.argmax(...)["squeezing_db"] == 1
    assert around.negativity_corr_exact[1] == best.negativity_corr_exact
    assert around.xi_corr[1] == best.xi_corr
    assert abs(near[1] - 4.38) > 0.5  # the input that gives the least ξ


def test_a_projection_judges_its_goal_at_the_last_time():
    """Loss leaves a Gaussian state purest if it was not squeezed, and at t = 0 all are pure."""
    model = {"parameters": {"s": 0}, "modes": [{"kappa": 1, "eta": 0, "squeezing_db": "s"}]}
    model["nullifiers"] = {"N": "P + Q^2"}
    keys = {"model": model, "duration": 1, "time": [0, 0.7], "trajectories": 0}
    data = cmm.project(**keys, parameters={"s": {"best": [-4, 7]}}, goal="purity", witness="best")
    assert data.best_s.item() == pytest.approx(0, abs=0.02)


def test_a_quartics_corrected_metrics_come_from_an_ensemble_with_intervals():
    data = cmm.sweep(**QUARTIC, eta=[0, 1], metrics="purity", trajectories=128)
    assert_allclose(data.purity_unc_exact, 0.75433, atol=1e-3)
    assert data.purity_corr_exact.isnull().all()
    assert data.purity_corr[0].item() == pytest.approx(0.75433, abs=2e-3)  # nothing to correct by
    alone = cmm.average_state(driven_gate(4, 0.5, 0.25, 5), 1, trajectories=128).isel(time=-1)
    for name in ("purity_corr", "purity_corr_low", "purity_corr_high"):
        assert data[name].sel(eta=1).item() == pytest.approx(alone[name].item(), abs=1e-3)
    assert "purity_corr" in {line.get_gid() for line in cmm.plot(data)["purity"].axes[0].lines}


def test_a_corrected_metric_that_is_not_known_is_warned_of():
    with pytest.warns(RuntimeWarning, match=r"corrected purity is NaN .*first at degree = 4"):
        data = cmm.sweep(**QUARTIC | {"degree": [3, 4]}, metrics="purity", trajectories=0)
    assert data.purity_corr_exact.isnull().values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (GATE | {"metrics": ["negativty"]}, "did you mean 'negativity'"),
        (QUARTIC | {"metrics": "purity", "trajectories": 10}, "trajectories: must be at least 64"),
        (GATE | {"goal": "speed"}, "goal: "),
        (QUARTIC | {"z": {"best": [0.1, 1]}, "goal": "purity"}, "goal: `best` needs the exact"),
        (
            {
                "model": {
                    "modes": [{"kappa": 1}] * 2,
                    "hamiltonian": "Q1^2*Q2^2",
                    "nullifiers": {"N": "P1 + 2*Q1*Q2^2"},
                },
                "duration": 1,
                "metrics": "purity",
            },
            "metrics: .*several modes needs a degree of at most 3",
        ),
    ],
)
def test_bad_metrics_are_refused_before_any_work(keys, message):
    with pytest.raises(cmm.InputError, match=message):
        study_in("sweeps", keys).check()


def test_shots_are_those_of_shots_needed_with_the_final_detectors_efficiency():
    data = cmm.sweep(**GATE, readout_eta=[0.9, 1], metrics="shots")
    for eta in (0.9, 1):
        alone = cmm.shots_needed(driven_gate(readout_eta=eta), 1)
        expected = alone.shots_corr.item()
        assert data.shots_corr_exact.sel(readout_eta=eta).item() == pytest.approx(expected, 1e-3)
    assert np.isinf(data.shots_unc_exact).all()  # ξ_unc is 1.133


def test_the_cheapest_design_takes_fewer_shots_than_that_with_the_least_xi():
    keys = GATE | {"squeezing_db": {"best": [-5, 10]}, "metrics": "shots"}
    least_xi, cheapest = cmm.sweep(**keys), cmm.sweep(**keys, goal="shots")
    assert cheapest.shots_corr_exact < 0.7 * least_xi.shots_corr_exact
    assert least_xi.xi_corr_exact < cheapest.xi_corr_exact < 1
