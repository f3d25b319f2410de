import numpy as np
import pytest
from example_models import DEVICE, LIFETIME_IGNORED, LIFETIMES

import cmm
from cmm.reports.tables.lifetimes import lifetime_page, lifetime_table

CORRECTIONS = {"feedforward": ["displacement", "shear"], "witness": ["fixed", "best"]}
# The paper's device as a model in µs, with its gate spread over a pulse of the given length.
PULSED = cmm.Model(
    parameters={"length": 1e-3, "efficiency": 1},
    modes=[cmm.Mode(kappa="1/28", eta="efficiency", squeezing_db=5.3, n_th=0.024, n_input=0.024)],
    hamiltonian="0.11*pulse(0, length)/length*Q^3",
    nullifiers={"N": "P + 0.33*exp(t/56)*Q^2"},
)


@pytest.fixture(scope="module")
def snail():
    return cmm.project(**DEVICE, eta=list(LIFETIMES), dephasing=["none", "white", "static"])


def test_the_lifetimes_match_the_reference_exactly_and_within_their_intervals(snail):
    data = snail.sel(dephasing="none")
    for kind, expected in (("unc", LIFETIME_IGNORED), ("corr", np.array(list(LIFETIMES.values())))):
        name = f"lifetime_{kind}"
        np.testing.assert_allclose(data[f"{name}_exact"], expected, atol=1.5e-4, rtol=0)
        width = data[f"{name}_high"] - data[f"{name}_low"]
        assert (abs(data[name] - expected) < width).all()
        assert ((width > 0.05) & (width < 1)).all()


def test_the_curves_match_the_reference(snail):
    data = snail.sel(dephasing="none", eta=1)
    assert (data.time.size, data.time[-1]) == (151, 42)
    found = [data[name].sel(time=2.8).item() for name in ("xi_unc_exact", "xi_corr_exact")]
    assert found == pytest.approx([0.4907556, 0.4677984], abs=1.5e-7)
    assert data.recovered_exact.max() == pytest.approx(0.1021, abs=1e-4)
    assert snail.attrs["warnings"] == ""


def test_noisy_models_hold_only_exact_numbers(snail):
    noisy = snail.sel(dephasing=["white", "static"], eta=1)
    np.testing.assert_allclose(noisy.lifetime_corr_exact, [0.0483, 0.3655], atol=1e-4)
    assert noisy.xi_corr.isnull().all()
    assert noisy.lifetime_corr_low.isnull().all()


def test_t2_star_is_swept_like_any_other_setting():
    keys = DEVICE | {"t2_star_us": [28, 50, 56]}
    data = cmm.project(**keys, dephasing=["white", "none"], time_us=[2.8], trajectories=100)
    np.testing.assert_allclose(
        data.lifetime_corr_exact.sel(dephasing="white"), [0.8873, 6.0054, 23.7832], atol=1e-4
    )
    np.testing.assert_allclose(
        data.xi_corr_exact.sel(dephasing="white")[:, 0], [1.994662, 0.695103, 0.4677984], atol=1e-6
    )
    assert len(set(data.lifetime_corr.sel(dephasing="none").values)) == 1


@pytest.mark.parametrize(
    "device",
    [
        {"squeezing_db": 5.3, "z0": 0.33, "n_th": 500, "n_input": 0},
        {"squeezing_db": 12, "z0": 2, "degree": 4},
        {"squeezing_db": 20, "z0": 1e-3},
        {"squeezing_db": -10, "z0": -30},
    ],
)
def test_the_crossing_is_found_wherever_it_lies(device):
    data = cmm.project(t1_us=3, **device, time_us=[0.001])
    lifetime = data.lifetime_corr_exact.item()
    around = cmm.project(t1_us=3, **device, time_us=[lifetime / 2, lifetime], trajectories=0)
    assert around.xi_corr_exact[0] < 1
    assert around.xi_corr_exact[1] == pytest.approx(1, abs=1e-7)
    width = data.lifetime_corr_high - data.lifetime_corr_low
    assert abs(data.lifetime_corr - lifetime) < width + 1e-3 * lifetime


def test_a_lifetime_does_not_depend_on_the_times_that_are_reported(snail):
    other = cmm.project(**DEVICE, time_us=[0, 1])
    assert other.lifetime_corr == snail.lifetime_corr.sel(dephasing="none", eta=1)


def test_a_witness_that_starts_above_one_has_no_lifetime():
    data = cmm.project(t1_us=28, z0=0.33, n_th=1, trajectories=100)
    assert data.lifetime_corr == data.lifetime_unc_high == data.lifetime_corr_exact == 0
    assert "nan" not in lifetime_page("dull", data)


def test_the_table_sets_the_lifetimes_side_by_side(snail):
    row = lifetime_table(snail).set_index("eta").loc[1.0]
    assert row.t2_star_us == 2.8
    assert row.extension_exact_percent == pytest.approx(24.6, abs=0.05)
    assert row.extension_us == pytest.approx(row.lifetime_corr_us - row.lifetime_unc_us)
    assert row.lifetime_corr_low_us < row.lifetime_corr_us < row.lifetime_corr_high_us
    assert row.static_lifetime_unc_us == pytest.approx(0.3654, abs=1e-4)
    assert "dephasing is left out" in row.note
    page = lifetime_page("snail", snail)
    assert "Dephasing is left out" in page
    assert "19.09 → 23.78" in page
    assert "0.3654 → 0.3655" in page


def test_the_t2_star_in_the_table_keeps_that_part_of_the_extension(snail):
    row = lifetime_table(snail).set_index("eta").loc[1.0]
    needed = [row.white_t2_star_to_keep_50_percent_us, row.white_t2_star_to_keep_90_percent_us]
    data = cmm.project(**DEVICE | {"t2_star_us": needed}, dephasing="white")
    table = lifetime_table(data)
    np.testing.assert_allclose(
        table.white_extension_us / (23.7832 - 19.0862), [0.5, 0.9], atol=1e-4
    )
    np.testing.assert_allclose(table.lifetime_corr_exact_us, 23.7832, atol=1e-4)


def test_with_no_detector_the_table_shows_no_extension():
    table = lifetime_table(cmm.project(**DEVICE, eta=0, trajectories=100))
    assert table.extension_us.item() == table.extension_exact_us.item() == 0


def test_a_quartics_nullifier_grows_twice_as_fast_as_a_cubics():
    keys = DEVICE | {"degree": 4, "z0": 0.1, "t2_star_us": 56, "time_us": [14]}
    data = cmm.project(**keys, dephasing=["none", "white"], trajectories=0)
    np.testing.assert_allclose(data.lifetime_corr_exact, 8.15, atol=0.005)
    # Loss scales P and Q by √a and adds noise. The coefficient z0/a then cancels the gate's Q³.
    a, noise = np.exp(-0.5), (1 - np.exp(-0.5)) * 0.524
    q, p, z = 0.524 * 10**0.53, 0.524 / 10**0.53, 0.1 / a
    expected = (
        a * p + noise + z**2 * (27 * (a * q) ** 2 * noise + 45 * a * q * noise**2 + 15 * noise**3)
    )
    np.testing.assert_allclose(data.variance_unc_exact, expected, rtol=1e-8)


@pytest.fixture(scope="module")
def corrected():
    return cmm.project(**DEVICE, eta=[0.4, 1], **CORRECTIONS, time_us=[0, 11.2], trajectories=4000)


def test_the_shear_and_the_best_witness_lengthen_the_lifetime(corrected):
    np.testing.assert_allclose(
        corrected.lifetime_corr_exact.sel(eta=1),
        [[23.7832, 28.5793], [33.9671, 37.2933]],
        atol=1e-4,
    )
    best = corrected.sel(witness="best")
    np.testing.assert_allclose(best.lifetime_unc_exact, 19.3605, atol=1e-4)
    np.testing.assert_allclose(best.lifetime_corr_exact.sel(eta=0.4), [21.9781, 22.0939], atol=1e-4)
    width = corrected.lifetime_corr_high - corrected.lifetime_corr_low
    assert (abs(corrected.lifetime_corr - corrected.lifetime_corr_exact) < width).all()
    assert width.max() < 3


def test_the_page_sets_the_corrections_side_by_side(corrected):
    page = lifetime_page("snail", corrected)
    (row,) = (line for line in page.splitlines() if "(+93 %)" in line)
    assert row.index("19.09 → 23.78 (+25 %)") < row.index("19.36 → 37.29 (+93 %)")
    assert len(lifetime_table(corrected)) == 8


def test_the_shear_works_under_dephasing():
    keys = DEVICE | {"t2_star_us": 55, "dephasing": "white", "time_us": 11.2}
    data = cmm.project(**keys, feedforward="shear")
    found = data.xi_unc_exact.item(), data.xi_corr_exact.item()
    assert found == pytest.approx((0.904588, 0.827107), abs=3e-6)


def test_a_fixed_coefficient_that_hides_a_lifetime_is_warned_of():
    with pytest.warns(RuntimeWarning, match="witness: best"):
        assert cmm.project(t1_us=28, z0=0.36, trajectories=0).lifetime_corr_exact == 0


def test_a_pure_state_that_is_watched_perfectly_lasts_for_ever():
    data = cmm.project(t1_us=28, z0=0.36, witness="best", time_us=[0, 200], trajectories=2000)
    assert data.xi_corr_exact[0] == pytest.approx(0.73, abs=0.005)
    assert data.xi_corr_exact[1] < 1
    assert data.lifetime_corr_exact == np.inf
    assert data.lifetime_corr.isnull()
    page = lifetime_page("pure", data)
    assert "→ ∞" in page
    assert "∞ means" in page


def test_a_short_pulse_and_storage_have_the_lifetime_of_the_device():
    data = cmm.project(
        model=PULSED, duration=60, parameters={"efficiency": [0.4, 1]}, trajectories=0
    )
    np.testing.assert_allclose(data.lifetime_corr_exact[:, 0], [20.8099, 23.7832], atol=5e-3)
    assert ((data.onset_corr_exact > 0) & (data.onset_corr_exact < 1e-3)).all()


def test_a_models_ensemble_has_the_exact_window_within_its_intervals():
    keys = {"parameters": {"length": 2}, "time": [0, 10], "trajectories": 4000}
    data = cmm.project(model=PULSED, duration=30, **keys)
    for name, widest in {"onset_unc": 0.1, "onset_corr": 0.1, "lifetime_corr": 3}.items():
        width = data[f"{name}_high"] - data[f"{name}_low"]
        assert abs(data[name] - data[f"{name}_exact"]) < width + 1e-3 < widest
    assert "exact onset" in lifetime_page("pulsed", data)


def test_a_models_window_opens_and_closes_where_its_xi_is_one():
    keys = {"model": PULSED, "parameters": {"length": 2}, "trajectories": 0}
    data = cmm.project(**keys, duration=60)
    ends = [data.onset_corr_exact.item(), data.lifetime_corr_exact.item()]
    for time in ends:
        xi = cmm.exact(PULSED.with_parameters(length=2), time).xi_corr[-1].item()
        assert xi == pytest.approx(1, abs=1e-7)
    assert 0 < ends[0] < 2 < ends[1]
    assert cmm.project(**keys, duration=10).lifetime_corr_exact == np.inf
    with pytest.warns(RuntimeWarning, match="witness: best"):
        never = cmm.project(**keys, duration=0.5)
    assert never.lifetime_corr_exact == 0
    assert never.onset_corr_exact.isnull()


def test_a_nullifier_with_no_bound_has_no_lifetime_and_says_why():
    model = dict(PULSED) | {"nullifiers": {"N": "P"}}
    with pytest.warns(RuntimeWarning, match="no Gaussian bound"):
        data = cmm.project(model=model, duration=1, trajectories=100)
    assert data.lifetime_corr_exact.isnull()
    assert data.lifetime_corr.isnull()


def test_an_input_with_photons_has_its_lifetimes():
    mode = {"kappa": 1, "n_th": 0.01, "fock": [0.79, "0.61j"]}
    model = {"modes": [mode], "nullifiers": {"N": "P + 0.49*Q^2"}}
    keys = CORRECTIONS | {"witness": "best", "time": [0.2], "trajectories": 0}
    data = cmm.project(model=model, duration=2, **keys)
    np.testing.assert_allclose(data.lifetime_unc_exact, 0.88661, atol=1e-5)
    np.testing.assert_allclose(data.lifetime_corr_exact[:, 0], [1.16832, 1.33987], atol=1e-5)
