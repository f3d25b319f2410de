"""cmm.plot, on every kind of result."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from example_models import driven_gate
from numpy.testing import assert_allclose, assert_array_equal

import cmm

STORED = Path(__file__).parents[2] / "formats" / "1"
GATE = {"z": 1, "kappa_t": 1, "trajectories": 0}
ETA = [0.0, 0.3, 0.7, 1.0]


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("gate", ["xi_corr", "recovered", "least_eta"]),
        ("own", ["xi_corr", "recovered"]),
        ("device", ["xi", "dephasing"]),
        ("exact", ["xi", "expectation_mean"]),
        ("simulate", ["xi", "trajectories", "expectation"]),
        ("filter", ["trajectories", "expectation"]),
    ],
)
def test_each_file_of_the_first_format_has_its_figures(drawn, name, figures):
    found = cmm.plot(STORED / f"{name}.nc")
    assert list(found) == figures
    assert all(drawn(figure).panels[0].lines for figure in found.values())
    if name == "gate":
        assert found["xi_corr"].axes[0].get_xlabel() == "homodyne efficiency η"


def test_a_run_shows_its_own_values(drawn):
    data = cmm.exact(driven_gate(), 1, feedforward="shear")
    figure = drawn(cmm.plot(data)["xi"])
    assert_array_equal(figure.one("xi_corr").get_ydata(), data.xi_corr[:, 0])
    assert "shear" in figure.heading
    assert figure.figure._repr_png_().startswith(b"\x89PNG")
    run = cmm.simulate(driven_gate(), 1, 5, keep_record=True).sel(trajectory=3)
    figure = drawn(cmm.plot(run)["trajectories"])
    assert_array_equal(figure.one("nullifier_mean").get_ydata(), run.nullifier_mean[:, 0])
    assert "simulated" in figure.heading


def test_sections_are_drawn_against_q(drawn):
    simulated = cmm.Record(np.random.default_rng(0).normal(scale=10, size=100), dt=0.01)
    data = cmm.sections(driven_gate(), simulated, np.linspace(-3, 3, 7), save=2)
    figure = drawn(cmm.plot(data)["sections"])
    assert_array_equal(figure.all("marginal")[1].get_ydata(), data.marginal[0, 1])


def test_a_selection_has_the_figures_that_still_apply():
    data = cmm.sweep(**GATE, squeezing_db=7, eta=ETA)
    assert list(cmm.plot(data.sel(eta=1))) == ["xi_corr", "recovered", "least_eta"]
    with pytest.raises(cmm.InputError, match="keep its dimension `time`"):
        cmm.plot(cmm.exact(driven_gate(), 1).isel(time=-1))
    for changed in (data.sel(eta=1, drop=True), data.where(data.xi_corr_exact < 0.9)):
        with pytest.raises(cmm.InputError, match="without drop=True"):
            cmm.plot(changed)


@pytest.mark.parametrize(("name", "figure"), [("tolerances", "budget"), ("device", "dephasing")])
def test_one_part_that_is_kept_can_be_drawn_alone(name, figure):
    drawn = cmm.plot(xr.load_dataset(STORED / f"{name}.nc").sel(kept=0.5))[figure]
    legend = " ".join(text.get_text() for text in drawn.legends[0].texts)
    assert "50 %" in legend and "90 %" not in legend


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (xr.Dataset(), "not one of cmm's"),
        (xr.DataArray(1), "DataArray"),
        ("absent.nc", "absent.nc"),
    ],
)
def test_what_is_no_result_is_refused(given, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.plot(given)


def test_corrections_stand_side_by_side_on_one_scale(drawn):
    data = cmm.sweep(**GATE, squeezing_db=7, eta=ETA, feedforward=["displacement", "shear"])
    figure = drawn(cmm.plot(data)["xi_corr"])
    assert figure.titles == ["displacement", "shear"]
    assert figure.panels[0].get_ylim() == figure.panels[1].get_ylim()
    assert figure.one("xi_corr_exact", 1).get_ydata()[-1] == pytest.approx(0.620371, abs=1e-6)


def test_cases_stand_along_the_axis_when_nothing_else_is_swept(drawn):
    data = cmm.sweep(**GATE, squeezing_db=7, cases={"poor": {"eta": 0.2}, "good": {"eta": 1}})
    figure = drawn(cmm.plot(data)["xi_corr"])
    assert [label.get_text() for label in figure.panels[0].get_xticklabels()] == ["poor", "good"]
    assert_allclose(figure.one("xi_corr_exact").get_ydata(), [1.0503885, 0.6864942], atol=1e-6)


def test_a_chosen_setting_is_a_map(drawn):
    data = cmm.sweep(**GATE, squeezing_db={"best": [-5, 15]}, eta=ETA, n_th=[0, 0.01, 0.02, 0.03])
    mesh = drawn(cmm.plot(data)["best"]).one("best_squeezing_db")
    assert_allclose(mesh.get_array()[0, [0, -1]], [1.193, 4.379], atol=1e-3)


def test_a_huge_xi_leaves_half_of_the_colours_to_those_below_one(drawn):
    data = cmm.sweep(**GATE, squeezing_db=[3, 7, 20, 40], eta=ETA)
    assert data.xi_corr_exact.max() > 1e3
    norm = drawn(cmm.plot(data)["xi_corr"]).one("xi_corr_exact").norm
    assert_allclose(norm(np.array([data.xi_corr_exact.min(), 1])), [0, 0.5], atol=1e-12)
