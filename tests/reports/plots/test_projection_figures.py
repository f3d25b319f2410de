import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import cmm
from cmm.reports.plots.figures import FIGURES

DEVICE = {"t1_us": 28, "t2_star_us": 2.8, "squeezing_db": 5.3, "z0": 0.33, "n_th": 0.024}


@pytest.fixture(scope="module")
def device():
    return cmm.project(**DEVICE, eta=[1.0, 0.4], dephasing=["none", "white"], trajectories=0)


@pytest.fixture(scope="module")
def storage(device, drawn):
    return drawn(FIGURES["xi"](device))


def test_loss_limited_curves_cross_one_at_their_marked_lifetimes(storage):
    assert storage.titles == ["dephasing left out", "white frequency noise"]
    for kind, lifetimes in {"corr": [20.8, 23.8], "unc": [19.1]}.items():
        crossings = [
            np.interp(1, *curve.get_xydata().T[::-1]) for curve in storage.all(f"xi_{kind}_exact")
        ]
        marks = [mark.get_xdata()[0] for mark in storage.all(f"lifetime_{kind}_exact")]
        assert_allclose([crossings, marks], [lifetimes] * 2, atol=0.06)
    assert_array_equal(storage.one("t2_star_us").get_xdata(), 2.8)


def test_a_lifetime_before_the_first_default_time_has_its_own_scale(storage):
    axes = storage.panels[1]
    assert axes.get_xlim()[1] < 0.11
    for curve in storage.all("xi_corr_exact", 1):
        assert np.interp(1, *curve.get_xydata().T[::-1]) == pytest.approx(0.0483, abs=1e-4)


def test_a_swept_t1_gives_each_panel_the_times_that_suit_it(drawn):
    data = cmm.project(**DEVICE | {"t1_us": [28, 300]}, trajectories=0)
    assert data.xi_unc_exact.max() > 1000
    for axes, t1 in zip(drawn(cmm.plot(data)["xi"]).panels, (28, 300), strict=True):
        assert axes.get_ylim()[1] < 3
        assert 0.85 * t1 < axes.get_xlim()[1] < 2 * t1


def test_a_lifetime_before_the_first_given_time_is_readable_and_no_line_contradicts_it(
    device, drawn
):
    storage = drawn(FIGURES["xi"](device.drop_dims("course")))
    axes, mark = storage.panels[1], storage.one("lifetime_unc_exact", 1).get_xydata()[0]
    assert_allclose(mark, [0.05, 1], atol=0.005)
    assert (axes.transData - axes.transAxes).transform(mark)[0] > 0.15
    for curve in storage.all("xi_corr_exact", 1):
        assert not min(curve.get_xdata()) < mark[0] < max(curve.get_xdata())


def test_a_band_runs_between_the_ends_of_the_intervals(device, drawn):
    data = device.sel(eta=1.0, dephasing="none")
    xi = data.xi_corr_exact
    data = data.assign(xi_corr=xi, xi_corr_low=xi - 0.1, xi_corr_high=xi + 0.2)
    figure = drawn(FIGURES["xi"](data))
    outline = figure.one("xi_corr_interval").get_paths()[0].vertices[:-1]
    assert_allclose(outline[:, 1], np.r_[xi - 0.1, xi[::-1] + 0.2])
    assert "dephasing left out" in figure.heading


def test_the_needed_t2_star_lies_on_the_extension_where_it_can_be_read(device, drawn):
    figure = drawn(FIGURES["dephasing"](device))
    assert len(figure.panels) == 2
    t2_star, lifetimes = figure.all("scan_lifetime_corr")[1].get_xydata().T
    assert_allclose([t2_star[-1], lifetimes[-1]], [56, 23.78], atol=0.01)
    assert_allclose(np.interp(2.8, t2_star, lifetimes), 0.05, atol=0.005)
    assert figure.panels[0].get_yscale() == "log"

    axes, extension = figure.panels[1], figure.all("extension", 1)[1]
    marks = np.concatenate([mark.get_xydata() for mark in figure.all("t2_star_needed", 1)[2:]])
    assert_allclose(np.interp(marks[:, 0], *extension.get_data()), marks[:, 1], rtol=0.02)
    half, most = (axes.transData - axes.transAxes).transform(marks)[:, 0]
    assert half + 0.1 < most < 0.95
    assert_array_equal(figure.one("t2_star_us", 1).get_xdata(), 2.8)
