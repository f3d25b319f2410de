import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import cmm
from cmm.reports.plots.figures import FIGURES
from cmm.reports.plots.sheet import MAX_PANELS

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 0}
ETA, N_TH = [1.0, 0.0, 0.3, 0.7], [0.0, 0.25, 0.02, 0.1, 0.05]


def made_up(xi, sampled=False, **axes):
    """A sweep whose ξ_corr is a formula, so that all that is drawn is known beforehand."""
    data = xr.Dataset(coords=axes, attrs={"trajectories": 100 * sampled, "efficiency": "eta"})
    zero = sum(xr.zeros_like(data[name], dtype=float) for name in axes)
    corr = zero + xi(data)
    values = {"xi_corr": corr, "xi_unc": 2 * corr, "recovered": zero + 0.5}
    for name, exact in values.items():
        data[f"{name}_exact"] = exact
        if sampled:
            for suffix, offset in {"": 0.1, "_low": -0.05, "_high": 0.2}.items():
                data[name + suffix] = exact + offset
    return data


def plane(data):
    return 1.2 - 0.5 * data.eta + data.n_th


@pytest.mark.parametrize("name", ["xi_corr", "recovered"])
def test_both_maps_have_the_contours_where_xi_is_one(drawn, name):
    figure = drawn(FIGURES[name](made_up(plane, sampled=True, n_th=N_TH, eta=ETA)))
    for gid, offset in {"xi_corr_contour": 0.3, "xi_corr_exact_contour": 0.2}.items():
        eta, n_th = figure.one(gid).get_paths()[0].vertices.T
        assert len(eta) > 2
        assert_allclose(n_th, 0.5 * eta - offset, atol=1e-12)
    assert "ensemble of 100 simulated" in figure.heading


def test_a_map_sorts_its_axes_and_ends_at_the_swept_values(drawn):
    figure = drawn(FIGURES["xi_corr"](made_up(plane, eta=ETA, n_th=N_TH)))
    mesh = figure.one("xi_corr_exact")
    assert_allclose(mesh.get_array(), 1.2 - 0.5 * np.sort(ETA) + np.sort(N_TH)[:, None])
    assert_allclose(mesh.get_coordinates()[0, :, 0], [0, 0.15, 0.5, 0.85, 1])
    assert "All values are exact" in figure.heading


@pytest.mark.parametrize(
    ("xi", "title"),
    [
        (lambda data: plane(data) + 1, "ξ ≥ 1 at every point"),
        (lambda data: plane(data) / 2, "ξ < 1 at every point"),
        (lambda data: 1 + 1e-12 * (data.eta - 0.5), "ξ ≥ 1 at every point"),
        (lambda data: (0.5 + data.eta).where(data.eta != 0.3), ""),
    ],
    ids=["above", "below", "rounding", "parted by a gap"],
)
def test_a_contour_that_does_not_exist_is_neither_drawn_nor_named(drawn, xi, title):
    figure = drawn(FIGURES["recovered"](made_up(xi, eta=ETA, n_th=N_TH)))
    assert not figure.all("xi_corr_exact_contour")
    assert not any("ξ = 1" in entry for entry in figure.legend)
    assert figure.titles[0].removeprefix("recentred ") == title


def test_curves_hold_the_ensemble_its_intervals_and_the_exact_values(drawn):
    data = made_up(plane, sampled=True, eta=ETA, n_th=[0.1])
    data["xi_corr_high"][0] = np.inf
    figure = drawn(FIGURES["xi_corr"](data))
    eta = np.sort(ETA)
    xi = 1.3 - 0.5 * eta
    for gid, expected in {"xi_corr_exact": xi, "xi_corr": xi + 0.1, "xi_unc_exact": 2 * xi}.items():
        assert_allclose(figure.one(gid).get_xydata(), np.c_[eta, expected])
    low, high = np.array(figure.one("xi_corr_interval").get_segments())[..., 1].T
    assert_allclose(low, xi - 0.05)
    assert_allclose(high[:-1], xi[:-1] + 0.2)
    assert high[-1] > 3 > figure.panels[0].get_ylim()[1]
    assert "no finite end" in figure.heading
    assert "n_th = 0.1" in figure.heading


def test_degrees_are_never_joined(drawn):
    data = made_up(lambda data: data.degree * data.eta, degree=[5, 3, 4, 6], eta=ETA)
    family = drawn(FIGURES["xi_corr"](data))
    assert [line.get_ydata()[-1] for line in family.all("xi_corr_exact")] == [3, 4, 5, 6]
    alone = drawn(FIGURES["xi_corr"](data.sel(eta=1)))
    assert alone.one("xi_corr_exact").get_linestyle() == "None"
    assert (alone.panels[0].get_xticks() % 1 == 0).all()


def test_too_many_panels_become_an_even_selection_that_is_declared(drawn):
    axes = {"eta": np.linspace(0, 1, 5), "z": [1.0, 2.0]}
    data = made_up(lambda data: data.z, **axes, nullifier=[f"N{i}" for i in range(23)])
    figure = drawn(FIGURES["recovered"](data))
    assert len(figure.panels) == MAX_PANELS
    assert figure.titles == [f"nullifier N{i}" for i in range(0, 23, 2)]
    assert "Showing 12 of the 23 values of nullifier" in figure.heading


def test_with_nothing_swept_the_numbers_are_written_out(drawn):
    data = cmm.sweep(**GATE, eta=[1.0])
    for name, text in {"xi_corr": "0.6865, exact", "least_eta": "0.2888, exact"}.items():
        figure = drawn(FIGURES[name](data))
        assert text in [label.get_text() for label in figure.panels[0].texts]
        assert "squeezing = 7 dB" in figure.heading


def test_a_missing_least_efficiency_is_marked_with_its_reason(drawn):
    data = cmm.sweep(**GATE | {"z": [0, 1]}, eta=[0.5, 1], n_th=[0.25, 0])
    figure = drawn(FIGURES["least_eta"](data.sel(z=1)))
    assert_allclose(figure.one("least_eta").get_ydata(), [0.29, np.nan], atol=0.005)
    assert_array_equal(figure.one("no efficiency suffices").get_xdata(), [0.25])
    assert drawn(FIGURES["least_eta"](data.sel(z=0))).legend == ["ξ is undefined"]


def test_a_map_of_least_efficiencies_fills_the_cells_where_none_suffices(drawn):
    data = made_up(plane, eta=ETA, n_th=N_TH, z=[1.0, 2.0, 3.0, 4.0])
    data["least_eta"] = (data.n_th + 0 * data.z).where(data.z < 4)
    cells = drawn(FIGURES["least_eta"](data)).one("no efficiency suffices").get_array()
    assert_array_equal(~cells.mask, np.repeat([[0], [0], [0], [1]], 5, axis=1))


def test_a_nullifier_without_a_bound_shows_its_variance_and_says_why(drawn):
    model = cmm.Model(
        parameters={"z": 1.0, "rate": 2.0},
        modes=[cmm.Mode(kappa="rate", eta="z")],
        hamiltonian="Q^3/3",
        nullifiers={"cubic": "P + t*Q^2", "linear": "P"},
    )
    data = cmm.sweep(model=model, duration=1, parameters={"z": [0.2, 0.8]}, trajectories=0)
    data = data.assign_coords(nullifier=["cubic", r"$\oops$"])
    figure = drawn(FIGURES["xi_corr"](data))
    assert_array_equal(figure.one("xi_corr_exact", 0).get_ydata(), data.xi_corr_exact[:, 0])
    variances = figure.one("variance_corr_exact", 1).get_ydata()
    assert_array_equal(variances, data.variance_corr_exact[:, 1])
    assert figure.panels[1].get_xlabel() == "z"
    assert "defined only for" in figure.heading
    assert "rate = 2" in figure.heading


def test_a_fine_map_is_exact_and_its_few_ensembles_are_dots_with_their_own_contour(drawn):
    eta, n_th = np.linspace(0, 1, 41), np.linspace(0, 0.25, 26)
    data = made_up(plane, sampled=True, eta=eta, n_th=n_th)
    simulated = data.eta.isin(eta[::10]) & data.n_th.isin(n_th[::5])
    data = data.assign({x: data[x].where(simulated) for x in data if not x.endswith("_exact")})
    figure = drawn(FIGURES["xi_corr"](data))
    assert_allclose(figure.one("xi_corr_exact").get_array(), 1.2 - 0.5 * eta + n_th[:, None])
    dots = figure.one("xi_corr")
    x, y = np.asarray(dots.get_offsets()).T
    assert len(x) == 30
    assert_allclose(dots.get_array(), 1.3 - 0.5 * x + y)
    x, y = figure.one("xi_corr_contour").get_paths()[0].vertices.T
    assert_allclose(y, 0.5 * x - 0.3, atol=1e-12)
    curve = drawn(FIGURES["xi_corr"](data.sel(n_th=0)))
    assert_allclose(curve.one("xi_corr").get_xdata(), eta[::10])
