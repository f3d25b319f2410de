"""The average state: reference values, closed forms, and the hierarchy's moments."""

import numpy as np
import pytest
import xarray as xr
from example_models import driven_gate, kept_record, random_model, triad_chain
from scipy.integrate import quad
from scipy.special import airy, eval_laguerre

import cmm
from cmm.model.model import replaced
from cmm.model.recovery import PAPER
from cmm.solvers.states import averages, metrics

FIGURES = ("negativity", "purity", "fidelity")
DEVICE = cmm.Model(
    modes=[cmm.Mode(kappa=1 / 28, n_th=0.024, n_input=0.024, squeezing_db=5.3)],
    gate="0.11*Q^3",
    nullifiers={"N": "P + 0.33*exp(t/56)*Q^2"},
)
# From an independent program that integrates a Riccati equation for each line. It is good to 2e-5.
# (model, duration, feedforward): the negativity, the purity, the fidelity and W(0, 0)
REFERENCES = [
    (driven_gate(), 1, None, [0.01382, 0.59078, 0.58652, 0.17977]),
    (driven_gate(), 1, "displacement", [0.06720, 0.68553, 0.67618, 0.16893]),
    (driven_gate(), 1, "shear", [0.07078, 0.68469, 0.68361, 0.17693]),
    (driven_gate(eta=0.8), 1, "displacement", [0.04052, 0.65413, 0.64865, 0.17051]),
    (driven_gate(eta=0.8), 1, "shear", [0.04222, 0.65672, 0.65445, 0.17599]),
    (DEVICE, 11.2, None, [0.00547, 0.75232, 0.82269, 0.23568]),
    (DEVICE, 11.2, "displacement", [0.01417, 0.78556, 0.85010, 0.21673]),
    (DEVICE, 11.2, "shear", [0.01389, 0.77812, 0.84600, 0.21903]),
]


def still(gate=0, **mode):
    return cmm.Model(modes=[cmm.Mode(kappa=0, **mode)], gate=gate, observables={"Q": "Q"})


def moments(density, values):
    """The mean and the variance of `values` under a Wigner function or a marginal."""
    over = [name for name in ("q", "p", "x") if name in density.dims]
    mean = (density * values).integrate(over)
    return mean.values.squeeze(), (density * (values - mean) ** 2).integrate(over).values.squeeze()


def roomy(data):
    """Points that reach well past the default ones, since a variance feels the faintest tails."""
    return {
        name: np.linspace(*data[name].values[[0, -1]] + np.ptp(data[name].values) * margin, count)
        for name, margin, count in [
            ("q", np.array([-0.1, 0.1]), 301),
            ("p", np.array([-1, 1]), 1501),
        ]
    }


@pytest.mark.parametrize(("model", "duration", "feedforward", "expected"), REFERENCES)
def test_a_cubics_figures_are_the_reference_values(model, duration, feedforward, expected):
    data = cmm.average_state(model, duration, feedforward, q=0, p=0)
    kind = "corr" if feedforward else "unc"
    found = [data[f"{name}_{kind}"].item() for name in (*FIGURES, "wigner")]
    assert found == pytest.approx(expected, abs=2.5e-5)
    assert data.state_error.item() < 1e-4
    assert "purity_corr_low" not in data


def test_a_quartics_figures_are_the_reference_values():
    data = cmm.average_state(driven_gate(4, 0.5, 0.25, 5), 1, None, q=0, p=0)
    assert [data.purity_unc.item(), data.wigner_unc.item()] == pytest.approx(
        [0.75433, 0.25803], abs=5e-5
    )
    assert data.state_error.item() < 1e-3


@pytest.mark.parametrize(("decibels", "alpha"), [(7, 0), (40, 0), (-40, 0), (7, 100 + 100j)])
def test_a_lossless_cubics_negativity_depends_only_on_its_scaled_strength(decibels, alpha):
    strength = 10 ** (0.15 * (7 - decibels)) / 3
    data = cmm.average_state(still(f"{strength}*Q^3", squeezing_db=decibels, alpha=alpha), 0)
    assert [data[f"{name}_unc"].item() for name in FIGURES] == pytest.approx(
        [1.47345, 1, 1], abs=3e-5
    )


def test_a_displaced_quartic_is_the_quartic_expanded_about_its_mean():
    """Without damping, a shift of Q by 100 changes only the Hamiltonian's coefficients."""
    noise = {"kicks": {"operator": "P", "rate": 1e-3, "eta": 0}}
    figures = [
        cmm.average_state(replaced(still(alpha=alpha), hamiltonian=text, channels=noise), 1, None)
        for alpha, text in [(100 / np.sqrt(2), "Q^4/1000"), (0, "(Q + 100)^4/1000")]
    ]
    cubic = replaced(still(), hamiltonian="0.4*Q^3 + 60*Q^2", channels=noise)
    nearly = cmm.average_state(cubic, 1, None).purity_unc.item()
    for data in figures:
        assert data.state_error.item() < 1e-3
        assert data.purity_unc.item() == pytest.approx(nearly, abs=1e-4)


@pytest.mark.parametrize("hamiltonian", ["900*Q*P + Q^3", "900*Q*P + Q^4"])
def test_a_state_that_overflows_is_nan_with_the_reason(hamiltonian):
    with pytest.warns(RuntimeWarning, match="overflows") as caught:
        data = cmm.average_state(replaced(driven_gate(), hamiltonian=hamiltonian), 1, None)
    assert len(caught) == 1 and data.purity_unc.isnull().all() and data.wigner_unc.isnull().all()


def test_a_number_state_has_laguerres_wigner_function_up_to_the_limit_of_photons():
    for photons in (1, 16):
        data = cmm.average_state(still(fock=photons), 0, photons=17).isel(time=0)
        radius = data.q**2 + data.p**2
        wigner = (-1) ** photons / np.pi * np.exp(-radius) * eval_laguerre(photons, 2 * radius)
        assert abs(data.wigner_unc - wigner).max() < 1e-5
        size = quad(
            lambda r, n=photons: abs(np.exp(-r) * eval_laguerre(n, 2 * r)), 0, 90, limit=900
        )
        assert abs(data.negativity_unc - (size[0] - 1)) < data.state_error < 1e-4
        assert data.rho_real_unc.values == pytest.approx(np.diag(np.eye(18)[photons]), abs=1e-5)


def test_a_marginal_resolves_the_fringes_of_a_state_too_large_for_any_wigner_grid():
    """The momentum of exp(−q²/4V − iγq³) is distributed as an Airy function squared."""
    gamma, variance = 0.01, 5000
    x = np.concatenate([np.linspace(-5, 2, 200), np.linspace(-100.3, -100, 200)])
    with pytest.warns(RuntimeWarning, match="too many fringes"):
        data = cmm.average_state(still(f"{gamma}*Q^3", squeezing_db=40), 0, angles=np.pi / 2, x=x)
    scale, damping = (3 * gamma) ** (1 / 3), 1 / (4 * variance) / (3 * gamma) ** (2 / 3)
    amplitude = airy(x / scale + damping**2)[0] * np.exp(damping * (x / scale + 2 * damping**2 / 3))
    density = amplitude**2 * np.sqrt(2 * np.pi / variance) / scale**2
    assert np.abs(data.marginal_unc.values.ravel() - density).max() < 1e-4 * density.max()
    assert data.wigner_unc.isnull().all() and data.negativity_unc.isnull().all()
    assert "too many fringes" in data.negativity_unc.comment
    assert data.purity_unc.item() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("gate", ["Q^3/9", "Q^8/900"])
def test_the_wigner_function_is_zero_far_from_the_state(gate):
    far = np.array([-1e12, -300, 70, 1e6])
    data = cmm.average_state(still(gate, fock=16 * (gate == "Q^3/9")), 0, q=[*far, 0], p=far)
    assert abs(data.wigner_unc).values.max() < 1e-7  # the rounding of single precision


def test_a_long_thin_tilted_state_keeps_its_digits():
    model = still("50*Q^2", squeezing_db=40, alpha=100)
    data = cmm.average_state(model, 0, angles=np.arctan(1 / 100))
    assert data.purity_unc.item() == pytest.approx(1, abs=1e-6)
    assert moments(data.marginal_unc, data.x)[1] == pytest.approx(0.5e-4 / 10001, rel=1e-4)
    assert "too far apart" in data.wigner_unc.comment


def test_a_marginal_is_that_of_a_lossy_detector():
    model = still(squeezing_db=6, alpha=1 + 2j, readout_eta=0.6)
    angles = np.array([0, 0.4, np.pi / 2, -2, np.pi])
    data = cmm.average_state(model, 0, angles=angles)
    mean, variance = moments(data.marginal_unc, data.x)
    assert mean == pytest.approx(np.sqrt(1.2) * (np.cos(angles) + 2 * np.sin(angles)), abs=1e-4)
    ideal = (np.cos(angles) ** 2 * 10**0.6 + np.sin(angles) ** 2 * 10**-0.6) / 2
    assert variance == pytest.approx(0.6 * ideal + 0.2, rel=1e-4)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"imperfections": {"delay": 0.3}},
        {"imperfections": {"delay": 2}},
        {"imperfections": {"delay": 0.1, "assumed": {"g": "1.3*g", "k": 0.8, "a": 0.2}}},
        {"channels": {"probe": {"operator": "Q", "rate": "0.5*t", "eta": "pulse(0.2, 0.7)"}}},
    ],
)
def test_the_corrected_wigner_function_has_the_exact_variance(keys, feedforward):
    model = cmm.Model(
        parameters={"g": 0.3, "k": 1, "a": 0.4},
        modes=[cmm.Mode(kappa="k", eta=0.8, n_th=0.1, squeezing_db=4, alpha="a")],
        hamiltonian="g*Q^3 + 0.3*t*P",
        nullifiers={"N": "2*P + 1.5*Q^2 + Q"},
        **keys,
    )
    data = cmm.average_state(model, 1, feedforward, **roomy(cmm.average_state(model, 1)))
    exact = cmm.exact(model, 1, save=2, feedforward=feedforward).isel(time=-1)
    nullifier = 2 * data.p + 1.5 * data.q**2 + data.q
    mean, variance = moments(data.wigner_corr, nullifier)
    assert variance == pytest.approx(exact.variance_corr.item(), rel=1e-4)
    if "assumed" not in keys.get("imperfections", {}):
        assert mean == pytest.approx(0, abs=1e-4)
    if feedforward == "displacement":
        assert moments(data.wigner_unc, nullifier)[1] == pytest.approx(
            exact.variance_unc.item(), rel=1e-4
        )


@pytest.mark.parametrize("seed", range(6))
def test_moments_of_the_wigner_function_are_the_hierarchys_on_random_models(seed):
    model = random_model(seed)
    j = len(model.modes)
    operators = {"q": f"Q{j}", "p": f"P{j}", "qp": f"Q{j}*P{j}", "pp": f"P{j}^2", "ppp": f"P{j}^3"}
    model = replaced(model, observables=operators)
    data = cmm.average_state(model, 0.6, None, mode=j)
    data = cmm.average_state(model, 0.6, None, mode=j, **roomy(data))
    q, p = data.q, data.p
    found = [moments(data.wigner_unc, x)[0] for x in (q, p, q * p, p**2, p**3)]
    expected = cmm.exact(model, 0.6, save=2).expectation_mean.isel(time=-1).values
    # The quartics, which have one mode, have long tails in p that rule a third moment.
    kept = slice(4 if j == 1 else 5)
    allowed = 1e-4 + 3 * data.state_error.item()
    assert np.array(found[kept]) == pytest.approx(expected[kept], rel=1e-3, abs=allowed)


@pytest.mark.parametrize(
    ("model", "mode", "feedforward"),
    [
        (driven_gate(eta=0.8), 1, "shear"),
        (random_model(1), 2, "shear"),
        (triad_chain(8), 2, "shear"),
    ],
)
def test_the_exact_average_is_the_mean_of_the_corrected_shots(model, mode, feedforward):
    points = {"q": [-0.7, 0.2, 1.0], "p": [-1.5, -0.6, 0.3], "mode": mode}
    record = kept_record(cmm.simulate(model, 0.5, 1000, steps=25, keep_record=True))
    shots = cmm.conditional_state(model, record, feedforward, **points).wigner
    exact = cmm.average_state(model, 0.5, feedforward, **points)
    error = shots.std("trajectory") / np.sqrt(1000)
    assert (abs(shots.mean("trajectory") - exact.wigner_corr) < 4 * error).all()
    assert (abs(shots.mean("trajectory") - exact.wigner_unc) > 6 * error).any()


def test_one_mode_of_a_chain_has_the_exact_variance_of_its_momentum():
    model = replaced(triad_chain(40), observables={"PP": "P20^2"}, nullifiers={})
    data = cmm.average_state(model, 0.25, mode=20, angles=np.pi / 2, x=np.linspace(-60, 60, 900))
    exact = cmm.exact(model, 0.25, save=2).expectation_mean.isel(time=-1).item()
    assert moments(data.marginal_unc, data.x)[1] == pytest.approx(exact, rel=1e-4)
    assert "not pure" in data.fidelity_unc.comment and data.fidelity_unc.isnull().all()
    assert "no nullifier" in data.corrected_absent


def test_an_ensembles_intervals_hold_the_exact_figures(monkeypatch):
    flaws = {"delay": 0.2, "assumed": {"g": 0.5}}
    keys = {"parameters": {"g": 0.33}, "hamiltonian": "g*Q^3", "imperfections": flaws}
    model = replaced(driven_gate(eta=0.8), **keys)
    keywords = {"q": [0, 1], "p": [-2, -1], "angles": 0.7, "x": [-1, 0], "photons": 2}
    exact = cmm.average_state(model, 1, "shear", **keywords)
    monkeypatch.setattr(averages, "is_exact", lambda system: False)
    sampled = cmm.average_state(model, 1, "shear", trajectories=5000, **keywords)
    for name in (f"{name}_corr" for name in FIGURES):
        low, high = sampled[f"{name}_low"].item(), sampled[f"{name}_high"].item()
        assert low < exact[name].item() < high < low + 0.02
    for name in ("wigner_corr", "marginal_corr", "rho_real_corr", "rho_imag_corr"):
        assert abs(sampled[name] - exact[name]).max() < 0.01


@pytest.mark.parametrize(
    ("model", "z", "degree"),
    [(driven_gate(4, 0.3, 0.5, 2, eta=0.8), 0.3, 4), (driven_gate(3, 0.5, 0.5, 4, fock=1), 0.5, 3)],
)
def test_an_ensembles_state_has_the_exact_variance_within_its_scatter(model, z, degree):
    data = cmm.average_state(model, 1, trajectories=1000, seed=1)
    shots = cmm.simulate(model, 1, 1000).nullifier_variance.isel(time=-1)
    exact = cmm.exact(model, 1, save=2).isel(time=-1)
    mean, variance = moments(data.wigner_corr, data.p + z * data.q ** (degree - 1))
    scatter = shots.std().item() / np.sqrt(1000)
    assert (
        abs(variance - exact.variance_corr.item())
        < 4 * scatter
        < (exact.variance_unc - variance) / 2
    )
    assert abs(mean) < 2e-3
    assert data.purity_corr_low < data.purity_corr < data.purity_corr_high
    assert (data.trajectories, data.seed) == (1000, "1")


def test_a_fidelity_is_to_the_target_after_the_best_shift_of_p():
    def fidelity(target, **mode):
        return cmm.average_state(still(**mode), 0, target=target).fidelity_unc.item()

    assert fidelity([1], alpha=0.7 + 30j) == pytest.approx(np.exp(-0.49), abs=1e-5)
    assert fidelity([2], n_input=0.5) == pytest.approx(1 / 1.5, abs=1e-5)
    assert fidelity([0, 1]) == pytest.approx(np.exp(-1), abs=1e-5)
    assert fidelity([1, 0, 1j], fock=[1, 0, 1j]) == pytest.approx(1, abs=1e-5)
    assert fidelity(still(), squeezing_db=40) == pytest.approx(1 / np.cosh(np.log(100)), abs=1e-5)
    assert fidelity(still(squeezing_db=40)) == pytest.approx(1 / np.cosh(np.log(100)), abs=1e-5)
    assert fidelity(still("Q^4/9", alpha=2j), gate="Q^4/9") == pytest.approx(1, abs=1e-4)


def test_each_time_has_the_state_of_a_run_that_ends_there():
    points = {"q": [0, 1], "p": [-1, 0], "photons": 1}
    whole = cmm.average_state(DEVICE, 11.2, save=3, **points)
    for time in (0, 5.6):
        xr.testing.assert_allclose(
            whole.sel(time=[time]), cmm.average_state(DEVICE, time, **points)
        )


@pytest.mark.parametrize(
    "hamiltonian",
    [
        "Q^3/3 + 10*cos(32*pi*t)*Q*P",
        "(1/3 + 10*cos(64*pi*t))*Q^3",
        "600*exp(-((t - 0.37)/0.0003)^2)*Q^3",
    ],
)
def test_no_feature_of_a_coefficient_hides_between_the_steps(hamiltonian):
    model = replaced(driven_gate(squeezing_db=2), hamiltonian=hamiltonian)
    data = cmm.average_state(model, 1, **roomy(cmm.average_state(model, 1)))
    exact = cmm.exact(model, 1, save=2).variance_corr[-1].item()
    assert moments(data.wigner_corr, data.p + data.q**2)[1] == pytest.approx(exact, rel=3e-4)


def test_a_long_storage_ends_in_the_baths_state():
    data = cmm.average_state(DEVICE, 28 * 60, None, photons=1)
    assert data.purity_unc.item() == pytest.approx(1 / 1.048, abs=1e-5)
    assert data.rho_real_unc[0, 1, 1].item() == pytest.approx(0.024 / 1.024**2, abs=1e-5)


def test_a_studys_metrics_are_those_of_the_state():
    found = metrics.exact_metrics(DEVICE, np.array([0, 11.2]), PAPER, ["fidelity"], ["corr"])
    assert list(found) == ["fidelity_corr", "state_error"]
    assert found["fidelity_corr"] == pytest.approx([1 / 1.024, 0.85010], abs=2.5e-5)
    assert not metrics.has_exact_average(driven_gate(fock=1))


def test_a_detectors_phase_leaves_only_the_state_that_ignores_the_record():
    data = cmm.average_state(replaced(driven_gate(), imperfections={"phase": 0.1}), 1)
    assert data.purity_unc.item() == pytest.approx(0.59078, abs=2e-5)
    assert "purity_corr" not in data and "`phase`" in data.corrected_absent


def test_under_kerr_the_state_that_ignores_the_record_has_the_reference_variance():
    model = replaced(DEVICE, imperfections={"kerr": 2 * np.pi / 1000})
    points = np.linspace(-22, 22, 331)
    data = cmm.average_state(model, 5, q=points, p=points)
    z = 0.33 * np.exp(5 / 56)
    variance = moments(data.wigner_unc, data.p + z * data.q**2)[1]
    assert variance / cmm.gaussian_bound(r=2, z=z) == pytest.approx(2.47837, rel=3e-4)
    assert data.state_error.item() < 1e-3
    assert "wigner_corr" not in data and "`kerr`" in data.corrected_absent


def test_a_detuning_turns_a_state_with_photons():
    model, x = still(fock=[1, 1j, 1], alpha=1), np.linspace(-4, 5, 40)
    turned = cmm.average_state(replaced(model, imperfections={"detuning": 0.7}), 1, angles=0.2, x=x)
    plain = cmm.average_state(model, 1, angles=0.9, x=x)
    assert turned.marginal_unc.values == pytest.approx(plain.marginal_unc.values, abs=1e-4)
    assert turned.negativity_unc.item() == pytest.approx(plain.negativity_unc.item(), abs=1e-4)


SECTIONS = {"covariance": [[0.5]], "sections": {"P": 0, "P^2": 0.5}}


@pytest.mark.parametrize(
    ("keys", "keywords", "words"),
    [
        ({"modes": [{"kappa": 1}] * 2, "hamiltonian": "Q1^3*Q2"}, {}, "several modes.*degree 4"),
        ({"input": SECTIONS}, {}, "input.sections: .*do not fix the whole state"),
        ({}, {"mode": 2}, "mode: must be from 1 to 1"),
        ({}, {"q": [0, np.nan]}, "q: must be finite"),
        ({}, {"p": [[0, 1]]}, "p: must be a number or a list"),
        ({}, {"angles": [0, 45, 90]}, "angles: .*degrees"),
        ({}, {"x": [0]}, "needs `angles`"),
        ({}, {"photons": -1}, "photons: "),
        ({}, {"target": still(n_input=0.1)}, "target: .*not pure"),
        ({}, {"target": np.eye(2)}, "target: must be a list of amplitudes"),
        ({}, {"target": 1}, "target: must be a list of amplitudes"),
        ({}, {"target": [0, 0]}, "not all 0"),
        ({}, {"feedforward": "sheer"}, "feedforward: "),
    ],
)
def test_what_is_not_covered_is_refused_with_the_reason(keys, keywords, words):
    model = cmm.Model(**{"modes": [{"kappa": 1}], "observables": {"Q": "Q1"}} | keys)
    with pytest.raises(cmm.InputError, match=words):
        cmm.average_state(model, 1, **keywords)
