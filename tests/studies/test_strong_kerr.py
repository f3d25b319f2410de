"""Lifetimes and tolerances where Kerr is too strong for the series."""

import numpy as np
import pytest

import cmm
from cmm.reports.tables.budget import budget_table, budget_text
from cmm.reports.tables.lifetimes import lifetime_page, lifetime_table

KHZ = 2 * np.pi / 1000
MODE = {"kappa": 1 / 28, "n_th": 0.024, "n_input": 0.024, "squeezing_db": 5.3}
DEVICE = {"modes": [MODE], "gate": "0.11*Q^3", "nullifiers": {"N": "P + 0.33*exp(t/56)*Q^2"}}


def lifetimes(data):
    return [data[f"lifetime_{kind}_exact"].item() for kind in ("unc", "corr")]


@pytest.mark.parametrize(
    ("kerr", "duration", "expected", "within"),
    [
        (0.3, 7, (5.473, 5.571), 5e-4),
        (1, 3, (1.7331, 1.7357), 5e-5),
        (10, 0.5, (0.1758,) * 2, 5e-5),
    ],
)
def test_the_device_has_the_reference_lifetimes(kerr, duration, expected, within):
    model = cmm.Model(**DEVICE, imperfections={"kerr": kerr * KHZ})
    data = cmm.project(model=model, duration=duration, time=[duration])
    assert lifetimes(data) == pytest.approx(expected, abs=within)
    assert 0 < data.lifetime_error.item() < 2e-5 and data.lifetime_at_least.isnull().all()


def weakly_squeezed(**lab):
    keys = DEVICE | {"modes": [MODE | {"eta": 0, "squeezing_db": 1.125}]}
    return keys | {"imperfections": {"kerr": KHZ} | lab}


def test_a_lifetime_does_not_depend_on_the_duration():
    model = cmm.Model(**weakly_squeezed())
    found = [cmm.project(model=model, duration=x, time=[1]) for x in (10, 17, 100)]
    assert np.ptp([lifetimes(data) for data in found]) < 1e-4


def beside_a_vacuum(kerr):
    """Only the series can solve two modes."""
    keys = weakly_squeezed(kerr=[kerr, 0])
    keys |= {"modes": [*keys["modes"], {"kappa": 1 / 28, "eta": 0}], "gate": "0.11*Q1^3"}
    return cmm.Model(**keys | {"nullifiers": {"N": "P1 + 0.33*exp(t/56)*Q1^2"}})


def test_a_lifetimes_error_covers_what_the_series_misses():
    rough = cmm.project(model=beside_a_vacuum(0.8 * KHZ), duration=10, time=[1])
    right = cmm.project(model=cmm.Model(**weakly_squeezed(kerr=0.8 * KHZ)), duration=10, time=[1])
    missed = abs(lifetimes(rough)[0] / lifetimes(right)[0] - 1)
    assert right.lifetime_error.item() < missed < rough.lifetime_error.item() < 0.1


def test_an_unknown_lifetime_has_its_reason_and_a_true_bound_everywhere():
    with pytest.warns(RuntimeWarning, match="a lifetime is NaN.* too strong for the series"):
        data = cmm.project(model=beside_a_vacuum(3 * KHZ), duration=10, time=[0, 1])
    right = cmm.project(model=cmm.Model(**weakly_squeezed(kerr=3 * KHZ)), duration=10, time=[1])
    bound = data.lifetime_at_least.item()
    assert np.isnan(lifetimes(data)).all() and 0.5 < bound / lifetimes(right)[0] < 1
    assert lifetime_table(data).lifetime_at_least.item() == bound
    assert f"at least {bound:.3g} → at least" in lifetime_page("device", data)
    legend = cmm.plot(data)["xi"].axes[0].get_legend().get_texts()
    assert f"at least {bound:.3g}" in legend[0].get_text()


def driven_gate(**keys):
    mode = cmm.Mode(kappa=1, eta=0.8, squeezing_db=2.5)
    return cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"}, **keys)


def test_a_withheld_value_keeps_its_reason():
    with pytest.warns(RuntimeWarning, match="runaway tail"):
        data = cmm.exact(driven_gate(imperfections={"kerr": 0.02}), 1, save=2)
    assert "runaway tail" in data.xi_corr.attrs["comment"]


def test_a_size_that_is_called_safe_is_not_behind_a_runaway_tail():
    with pytest.warns(RuntimeWarning, match="tolerance_at_least"):
        data = cmm.budget(driven_gate(), 1)
    safe = data.tolerance_at_least.sel(imperfection="kerr", kept=0).item()
    assert safe > 0.003
    assert cmm.exact(driven_gate(imperfections={"kerr": safe}), 1, save=2).xi_corr[-1] < 1


def test_a_stored_state_is_safe_up_to_the_tolerance_of_a_stricter_level():
    modes = [cmm.Mode(kappa=1, squeezing_db=3), cmm.Mode(kappa=1, eta=0)]  # so, the series alone
    model = cmm.Model(modes=modes, gate="0.1*Q1^3", nullifiers={"N": "P1 + 0.3*Q1^2"})
    with pytest.warns(RuntimeWarning, match="tolerance_at_least"):
        kerr = cmm.budget(model, 0.3).sel(imperfection="kerr", nullifier="N")
    # The first mode alone, in the number basis, has the tolerance 0.212.
    assert kerr.tolerance.sel(kept=0.5) < kerr.tolerance_at_least.sel(kept=0) < 0.212


def test_a_lifetime_behind_a_runaway_tail_says_so():
    model = driven_gate(imperfections={"kerr": 0.02})
    with pytest.warns(RuntimeWarning, match="a lifetime is NaN.* ruled by a runaway tail"):
        data = cmm.project(model=model, duration=1, time=[0.1])
    assert 0.6 < data.lifetime_at_least.item() < 0.75


def test_a_lifetime_without_a_gaussian_bound_blames_nothing_else():
    model = cmm.Model(**DEVICE | {"nullifiers": {"N": "P + Q"}}, imperfections={"phase": 0.1})
    with pytest.warns(RuntimeWarning, match="as the nullifier has no Gaussian bound$"):
        assert cmm.project(model=model, duration=1).lifetime_at_least.isnull().all()


def test_an_unknown_tolerance_has_a_bound_in_the_dataset_the_tables_and_the_figure():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, squeezing_db=7)], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"}
    )
    with pytest.warns(RuntimeWarning, match="reaches them: kerr. tolerance_at_least"):
        data = cmm.budget(model, 1, time_unit="us")
    np.testing.assert_array_equal(data.tolerance.isnull(), data.tolerance_at_least.notnull())
    kerr = data.sel(imperfection="kerr", nullifier="N")
    assert (kerr.tolerance_at_least[1:] > (kerr.tolerance * (1 - kerr.tolerance_error))[0]).all()
    hertz = kerr.tolerance_at_least.sel(kept=0.5).item() * 1e6 / (2 * np.pi)
    row = budget_table(data).set_index("imperfection").loc["kerr"]
    assert row.at_least_to_keep_50_percent == pytest.approx(hertz)
    assert f"at least {hertz:.3g} Hz" in budget_text(data)
    side = cmm.plot(data)["budget"].axes[0].child_axes[0]
    assert f"at least {hertz:.3g} Hz" in [label.get_text() for label in side.get_yticklabels()]
