"""`best` and `least_eta` where ξ is not monotonic, or is withheld."""

import numpy as np
import pytest
from example_models import DEVICE, driven_gate

import cmm
from cmm.calculations import model_batch

GATE = {"z": 1, "kappa_t": 1, "trajectories": 0}


@pytest.fixture
def withhold(monkeypatch):
    """Makes the exact solver give NaN wherever a condition on the parameters holds."""
    solve = model_batch.ModelBatch.statistics

    def where(condition):
        def statistics(self, times, **options):
            found = solve(self, times, **options)
            for name in ("xi_unc", "xi_corr", "variance_unc", "variance_corr"):
                found[name][condition(self.parameters)] = np.nan
            return found

        monkeypatch.setattr(model_batch.ModelBatch, "statistics", statistics)

    return where


def lab(**imperfections):
    modes = [{"kappa": 1, "eta": "e", "squeezing_db": 7}]
    keys = {"parameters": {"e": 1}, "modes": modes, "imperfections": imperfections}
    return cmm.Model(**dict(driven_gate()) | keys)


def xi_at(model, eta):
    return cmm.exact(model.with_parameters(e=eta), 1).xi_corr[-1].item()


def least_eta(model):
    return cmm.sweep(model=model, duration=1, parameters={"e": [0, 1]})


def test_a_best_value_at_the_edge_of_withheld_values_is_warned_of(withhold):
    withhold(lambda p: p["squeezing_db"] > 3)  # the best inputs are 1.19 dB and 4.38 dB
    with pytest.warns(RuntimeWarning, match=r"border .* 1 of 2 points \(first at case = b\)"):
        data = cmm.sweep(**GATE, squeezing_db={"best": [0, 15]}, cases={"a": {"eta": 0}, "b": {}})
    np.testing.assert_allclose(data.best_squeezing_db, [1.193, 3], atol=1e-3)
    assert not [name for name in data if "flag" in name]


def test_the_least_efficiency_is_found_where_a_perfect_detector_fails():
    model = lab(phase=0.22)
    with pytest.warns(RuntimeWarning, match="rises past 1 again"):
        least = least_eta(model).least_eta.item()
    assert least == pytest.approx(0.409, abs=5e-4)
    assert xi_at(model, least) == pytest.approx(1, abs=1e-9)
    assert xi_at(model, 0.6) < 1 < xi_at(model, 1)


def test_a_mild_imperfection_gives_a_least_efficiency_and_no_warning():
    data = least_eta(model := lab(phase=0.05))
    assert xi_at(model, data.least_eta.item()) == pytest.approx(1, abs=1e-9)
    assert not data.attrs["warnings"]


def test_no_efficiency_suffices_under_a_strong_imperfection():
    data = least_eta(model := lab(phase=0.5))
    assert min(xi_at(model, eta) for eta in np.linspace(0, 1, 6)) > 1
    assert np.isnan(data.least_eta.item()) and not data.attrs["warnings"]


@pytest.mark.parametrize("gap", [(-1, 0.1), (0.2, 0.5), (0.2, 2)])
def test_a_least_efficiency_that_withheld_values_hide_is_warned_of(withhold, gap):
    withhold(lambda p: (gap[0] < p["e"]) & (p["e"] < gap[1]))  # the root is near 0.3
    with pytest.warns(RuntimeWarning, match="least_eta met values that are withheld"):
        assert np.isnan(least_eta(lab(phase=0.05)).least_eta.item())


def test_withheld_values_above_the_least_efficiency_do_not_hide_it(withhold):
    expected = least_eta(lab(phase=0.05)).least_eta.item()
    withhold(lambda p: p["e"] > 0.5)
    assert least_eta(lab(phase=0.05)).least_eta.item() == expected


def test_a_longest_lifetime_that_ends_where_values_are_withheld_is_warned_of(monkeypatch):
    solve = model_batch.statistics_at

    def until_25_us(model, parameters, times, *others, **options):
        found = solve(model, parameters, times, *others, **options)
        for name in ("xi_unc", "xi_corr", "variance_unc", "variance_corr"):
            found[name][times > 25 / 28] = np.nan
        return found

    monkeypatch.setattr(model_batch, "statistics_at", until_25_us)
    keys = DEVICE | {"squeezing_db": {"best": [0, 10]}, "time_us": 1, "trajectories": 0}
    with pytest.warns(RuntimeWarning, match="border on values that are withheld"):
        data = cmm.project(**keys)  # with nothing withheld, it lasts more than 30 µs
    assert 24 < data.lifetime_corr_exact <= 25


@pytest.mark.parametrize("duration", [1, 100])
def test_a_window_between_two_pulses_is_found_however_long_the_run(duration):
    """A gate of 0.001 makes the state, and another undoes it soon after."""
    model = cmm.Model(
        parameters={"on": 0.5},
        modes=[cmm.Mode(kappa=0, squeezing_db=7)],
        hamiltonian="(pulse(on, on + 0.001) - pulse(on + 0.002, on + 0.003))*1000*Q^3/3",
        nullifiers={"N": "P + Q^2"},
    )
    starts = np.array([0.5, 0.3011, 200])
    data = cmm.project(
        model=model, duration=duration, parameters={"on": starts}, time=[1], trajectories=0
    )
    # With a part x of the gate missing, Var(N) = Var(P) + 2x²Var(Q)².
    missing = np.sqrt((cmm.gaussian_bound(2, 1) - 10**-0.7 / 2) / (10**1.4 / 2))
    onsets, ends = starts + 0.001 * (1 - missing), starts + 0.001 * (2 + missing)
    np.testing.assert_allclose(data.onset_unc_exact[:, 0], [*onsets[:2], np.nan], rtol=1e-8)
    np.testing.assert_allclose(data.lifetime_unc_exact[:, 0], [*ends[:2], 0], rtol=1e-8)
