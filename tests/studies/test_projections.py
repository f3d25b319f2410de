import numpy as np
import pytest
from example_models import DEVICE, LIFETIME_IGNORED, LIFETIMES

import cmm
from cmm.studies.tables import lifetime_page, lifetime_table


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
    data = cmm.project(t1_us=28, z0=0.33, n_th=0.1, trajectories=100)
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
