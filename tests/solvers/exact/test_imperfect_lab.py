"""The ideal filter in an imperfect lab."""

import numpy as np
import pytest
from example_models import driven_gate, kept_record, random_model
from scipy.special import exp1, factorial, roots_hermitenorm

import cmm
from cmm.solvers.exact.routes import statistics_at
from cmm.solvers.exact.series import summed


def imperfect(model, **imperfections):
    return cmm.Model(**dict(model) | {"imperfections": imperfections})


def at_end(model, duration=1.0, **recovery):
    return cmm.exact(model, duration, save=2, **recovery).isel(time=-1)


MILD = cmm.Model(
    parameters={"kappa": 0.5, "g": 0.1},
    modes=[cmm.Mode(kappa="kappa", eta=0.8, n_th=0.02, squeezing_db=4)],
    hamiltonian="g*Q^3",
    nullifiers={"N": "P + 0.3*Q^2"},
)
DEVICE = cmm.Model(
    modes=[cmm.Mode(kappa=1 / 28, n_th=0.024, n_input=0.024, squeezing_db=5.3)],
    gate="0.11*Q^3",
    nullifiers={"N": "P + 0.33*exp(t/56)*Q^2"},
)
ALL = {
    "detuning": 0.05,
    "dephasing": 0.005,
    "phase": 0.1,
    "delay": 0.25,
    "assumed": {"kappa": 0.75},
}


# By another implementation of the series, which was checked in Fock space. Good to about 2e-6.
@pytest.mark.parametrize(
    ("model", "lab", "unc", "corr"),
    [
        (MILD, {"detuning": 0.4}, 1.154028, 1.146964),
        (MILD, {"detuning_spread": 0.1}, 0.851459, 0.835258),
        (MILD, {"dephasing": 0.05}, 1.032995, 1.023422),
        (MILD, {"phase": 0.5}, 0.829767, 0.822547),
        (MILD, {"kerr": 0.01}, 0.831548, 0.814779),
        (MILD, {"delay": 0.25}, 0.829767, 0.822692),
        (MILD, {"assumed": {"kappa": 0.75, "g": "g*4/3"}}, 0.829767, 0.818677),
        (MILD, ALL, 0.858312, 0.852137),
        (driven_gate(), {"detuning": 0.05}, 1.171604, 0.757999),
        (driven_gate(), {"dephasing": 0.002}, 1.245908, 0.848661),
        (driven_gate(), {"phase": 0.1}, 1.132831, 0.764812),
        (driven_gate(eta=0.8), {"delay": 0.1}, 1.132831, 0.828035),
    ],
    ids=lambda x: "+".join(x) if isinstance(x, dict) else "",
)
def test_a_driven_gate_has_the_reference_values(model, lab, unc, corr):
    end = at_end(imperfect(model, **lab))
    assert (end.xi_unc.item(), end.xi_corr.item()) == pytest.approx((unc, corr), abs=2e-6)
    assert end.series_error.item() <= 1e-6


def test_the_shear_and_the_stored_device_have_the_reference_values():
    sheared = at_end(imperfect(driven_gate(), detuning=0.05), feedforward="shear")
    assert sheared.xi_corr.item() == pytest.approx(0.687714, abs=2e-6)
    for lab, feedforward, expected, digits in [
        ({"kerr": 3e-4}, "displacement", (0.84425, 0.76753), 1e-5),
        ({"delay": 1}, "displacement", (0.814030, 0.737736), 2e-6),
        ({"dephasing": 1 / 55 - 1 / 56}, "shear", (0.904588, 0.827107), 2e-6),
    ]:
        end = at_end(imperfect(DEVICE, **lab), 11.2, feedforward=feedforward)
        assert (end.xi_unc.item(), end.xi_corr.item()) == pytest.approx(expected, abs=digits)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
@pytest.mark.parametrize("size", [0, 1e-13])
def test_vanishing_imperfections_give_the_ideal_values(seed, size):
    """At 1e-13 the joint process runs, which has no moment in common with the ideal route."""
    model, recovery = random_model(seed), {"feedforward": "shear", "witness": "best"}
    ideal = cmm.exact(model, 1.0, save=3, **recovery)
    lab = imperfect(model, delay=size, assumed={"unit": 1 + size}, detuning=0)
    found = cmm.exact(lab, 1.0, save=3, **recovery)
    assert not found.series_error.any()
    for name in ideal:
        np.testing.assert_allclose(found[name], ideal[name], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_wrong_parameters_are_simulating_one_model_and_filtering_with_the_other(feedforward):
    nullifier = {"P": "P", "Q": "Q", "Q2": "Q^2", "PP": "P^2", "PQ": "P*Q", "PQ2": "P*Q^2"}
    truth = cmm.Model(
        parameters={"kappa": 1, "g": 0.2, "x": 0.4, "eta": 0.9},
        modes=[cmm.Mode(kappa="kappa", eta="eta", squeezing_db=4, alpha="x")],
        hamiltonian="g*(1 + pulse(0.2, 0.6))*Q^3",
        observables=nullifier | {"Q3": "Q^3", "Q4": "Q^4"},
        nullifiers={"N": "P + 0.8*Q^2"},
    )
    wrong, count = {"kappa": 1.8, "g": 0.3, "x": 0.1, "eta": 0.6}, 40_000
    run = cmm.simulate(truth, 1.0, count, steps=50, save=2, keep_record=True)
    with pytest.warns(cmm.RecordWarning):
        told = cmm.filter_record(
            truth.with_parameters(**wrong), kept_record(run), save=2, feedforward=feedforward
        )
    m = {name: run.expectation.sel(observable=name, time=1).values for name in truth.observables}
    mu, z = told.nullifier_mean.values[:, -1, 0], 0.8
    b = told.shear.values[:, -1, 0, 0] if feedforward == "shear" else 0
    mean = m["P"] + z * m["Q2"] - b * m["Q"]
    square = m["PP"] + z * z * m["Q4"] + b * b * m["Q2"]
    square += 2 * (z * m["PQ2"] - b * m["PQ"] - z * b * m["Q3"])
    samples = square - mean**2 + (mean - mu - (mean - mu).mean()) ** 2
    error = 4 * samples.std() / np.sqrt(count)
    found = at_end(imperfect(truth, assumed=wrong), feedforward=feedforward).variance_corr.item()
    assert abs(found - samples.mean()) < error
    assert (
        abs(at_end(truth, feedforward=feedforward).variance_corr.item() - found) > 2 * error
    )  # so the comparison can tell


def test_a_delay_as_long_as_the_run_leaves_nothing_to_correct():
    data = cmm.exact(imperfect(driven_gate(), delay=0.5), 1.0, save=5).isel(nullifier=0)
    np.testing.assert_allclose(data.variance_corr[:3], data.variance_unc[:3], rtol=1e-10)
    at_once = cmm.exact(driven_gate(), 1.0, save=5).recovered[3:, 0]
    assert ((data.recovered[3:] > 1e-6) & (data.recovered[3:] < at_once)).all()


def test_each_mode_takes_its_own_entry_of_a_list():
    pair = cmm.Model(
        modes=[cmm.Mode(kappa=0.5, eta=0.8, n_th=0.02, squeezing_db=4)] * 2,
        hamiltonian="0.1*Q1^3 + 0.1*Q2^3",
        nullifiers={"a": "P1 + 0.3*Q1^2", "b": "P2 + 0.3*Q2^2"},
        imperfections={"detuning_spread": [0.1, 0], "phase": [0, 0.5]},
    )
    np.testing.assert_allclose(at_end(pair).xi_corr, [0.835258, 0.822547], atol=2e-6, rtol=0)


def test_a_stored_coherent_state_turns_and_fades_at_any_strength():
    """⟨a⟩ = α exp(−iδt − (κ/2 + γ)t − σ²t²/2), in each of two modes."""
    lab = {"detuning": [30, -2], "dephasing": [0.3, 0], "detuning_spread": [1.5, 0.5]}
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, alpha=2)] * 2,
        observables={name: name for name in ("Q1", "Q2", "P1", "P2")},
        imperfections=lab,
    )
    data = cmm.exact(model, 1.0, save=4)
    t, (delta, gamma, sigma) = data.time.values[:, None], np.array(list(lab.values()))
    a = 2 * np.sqrt(2) * np.exp(-(1j * delta + 0.5 + gamma) * t - (sigma * t) ** 2 / 2)
    np.testing.assert_allclose(data.expectation_mean, np.hstack([a.real, a.imag]), atol=1e-9)


def test_a_spread_under_a_steep_potential_is_the_average_over_detunings():
    model = cmm.Model(
        parameters={"delta": 0},
        modes=[cmm.Mode(kappa=1)],
        hamiltonian="50*Q^2",
        observables={"a": "Q^4"},
    )
    nodes, weights = roots_hermitenorm(60)
    each = cmm.sweep(
        model=imperfect(model, detuning="delta"), duration=1, parameters={"delta": 0.2 * nodes}
    )
    expected = each.expectation_mean_exact.values.ravel() @ weights / weights.sum()
    found = at_end(imperfect(model, detuning_spread=0.2)).expectation_mean.item()
    assert found == pytest.approx(expected, rel=1e-7)


def test_a_series_whose_first_terms_vanish_is_not_taken_for_zero():
    """The third mode moves only once the detuning has acted three times."""

    def chain(cubic):
        return cmm.Model(
            modes=[cmm.Mode(kappa=0.1, alpha=2j), cmm.Mode(kappa=0.1), cmm.Mode(kappa=0.1)],
            hamiltonian=f"{cubic}*Q1^3 + 2*Q1*Q2 + 2*Q2*Q3",
            observables={"a": "Q3"},
            imperfections={"detuning": 0.3},
        )

    closed, series = (at_end(chain(cubic), 2.0).expectation_mean.item() for cubic in (0, 1e-9))
    assert closed > 0.07 and series == pytest.approx(closed, abs=2e-6)


def test_the_best_witness_is_the_best_in_the_lab():
    def lab(z):
        return cmm.Model(**dict(imperfect(MILD, **ALL)) | {"nullifiers": {"N": f"P + {z}*Q^2"}})

    best = at_end(lab(1), feedforward="shear", witness="best")
    z = best.z_corr.item()
    at_z, *beside = (
        at_end(lab(z * k), feedforward="shear").xi_corr.item() for k in (1, 0.99, 1.01)
    )
    assert at_z == pytest.approx(best.xi_corr.item(), rel=2e-6)
    assert min(beside) > at_z


def beside_a_vacuum(**imperfections):
    """The mild gate with a second mode, so that only the series can solve it."""
    keys = {"modes": [*MILD.modes, cmm.Mode(kappa=1, eta=0)], "hamiltonian": "g*Q1^3"}
    keys |= {"nullifiers": {"N": "P1 + 0.3*Q1^2"}, "parameters": MILD.parameters}
    return cmm.Model(**keys, imperfections={k: [x, 0] for k, x in imperfections.items()})


def test_a_series_that_fails_gives_nan_and_a_warning_from_that_time_on():
    with pytest.warns(RuntimeWarning, match="series_error is past 0.01"):
        data = cmm.exact(beside_a_vacuum(kerr=0.2), 1.0, save=3).isel(nullifier=0)
    assert data.xi_corr[:1].notnull().all() and data.xi_corr[-1].isnull()
    for name in ("variance_unc", "variance_corr", "xi_corr", "recovered"):
        np.testing.assert_array_equal(data[name].isnull(), data.series_error > 1e-2)


def test_a_term_that_is_small_by_chance_hides_no_error():
    kerr, variance = 0.05, 0.36171816  # from coupled density matrices at cutoff 80
    end = at_end(beside_a_vacuum(kerr=kerr))
    assert 1e-4 < abs(end.variance_corr.item() / variance - 1) < end.series_error.item() < 1e-2


@pytest.mark.parametrize("x", [0.01, 0.05, 0.1, 0.3])
def test_the_error_of_a_diverging_series_covers_its_true_sum(x):
    """Σ (−x)ᵏ k! is asymptotic to ∫ e⁻ᵗ/(1 + xt) dt. It is put on the even orders alone."""
    terms = np.zeros(25)
    terms[::2] = (-x) ** np.arange(13) * factorial(np.arange(13))
    value, error = summed(terms)
    assert (
        abs(value - np.exp(1 / x) * exp1(1 / x) / x)
        <= error + 1e-15
        < 10 * np.abs(terms[::2]).min() + 2e-15
    )


@pytest.mark.parametrize(
    ("lab", "message"),
    [
        ({"dephasing": -1}, r"imperfections.dephasing: must be at least 0"),
        ({"detuning_spread": "-g"}, r"imperfections.detuning_spread: must be at least 0"),
        ({"delay": -0.1}, r"imperfections.delay: must be at least 0"),
        ({"delay": [0.1]}, r"imperfections.delay: must be a number"),
        ({"phase": [0.1, 0.2]}, r"imperfections.phase: lists 2 values, and the model has 1"),
        ({"kerr": "t"}, r"imperfections.kerr: .* cannot depend on t"),
        ({"assumed": {"kapa": 1}}, r"assumed.kapa: .*is not a parameter.*did you mean 'kappa'"),
        ({"assumed": {"kappa": -1}}, r"imperfections.assumed.modes\[0\].kappa: must be at least 0"),
        ({"detunning": 1}, r"unknown key; did you mean 'detuning'"),
    ],
    ids=str,
)
def test_a_bad_imperfection_is_refused_with_its_place(lab, message):
    with pytest.raises(cmm.InputError, match=message):
        imperfect(MILD, **lab)


@pytest.mark.parametrize("term", ["P^2", "(Q^2 + P^2)^2"])
def test_a_hamiltonian_outside_the_class_points_to_imperfections(term):
    with pytest.raises(cmm.InputError, match="under `imperfections`"):
        cmm.Model(**dict(MILD) | {"hamiltonian": term})


def test_equations_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr("cmm.hierarchy.moments.closure.MAX_SERIES_TERMS", 1000)
    with pytest.raises(cmm.InputError, match="past the limit"):
        at_end(imperfect(driven_gate(degree=6), kerr=1e-9))


STORED = {"modes": [{"kappa": 1, "squeezing_db": 5}], "gate": "0.1*Q^3"}
STORED["nullifiers"] = {"N": "P + 0.3*Q^2"}


@pytest.mark.filterwarnings("ignore:.*observables are NaN")
@pytest.mark.parametrize(
    "change",
    [
        {"observables": {"n": "Q^2 + P^2"}},
        {"nullifiers": {"N": "1 + P + 0.3*Q^2"}},
        {"imperfections": {"detuning_spread": 1e4, "kerr": "0*1"}},
    ],
    ids=["an observable", "a constant", "an imperfection of size 0"],
)
def test_what_has_no_bearing_on_xi_leaves_it_as_it_is(change):
    keys = STORED | {"imperfections": {"detuning_spread": 1e4}}
    assert cmm.exact(cmm.Model(**keys | change), 1).xi_corr[-1].item() == pytest.approx(
        2.204, abs=5e-4
    )


def test_a_nullifier_or_an_observable_that_fails_takes_no_other_with_it():
    keys = {"modes": [*MILD.modes] * 2, "parameters": MILD.parameters}
    keys |= {"hamiltonian": "g*Q1^3 + 9*g*Q2^3", "imperfections": {"dephasing": [0.05, 5]}}
    keys["nullifiers"] = {"mild": "P1 + 0.3*Q1^2", "wild": "P2 + Q2^2"}
    with pytest.warns(RuntimeWarning, match="NaN"):
        end = at_end(cmm.Model(**keys, observables={"mild": "Q1^2", "wild": "P2^2"}))
    assert end.xi_corr[0].item() == pytest.approx(1.023422, abs=2e-6)
    assert end.xi_corr[1].isnull() and end.xi_joint_corr.isnull()
    assert end.expectation_mean.isnull().values.tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:.*values are NaN")
@pytest.mark.parametrize(
    ("keys", "duration", "longer"),
    [
        (dict(MILD) | {"imperfections": {"dephasing": 0.05}}, 0.25, 4),
        (dict(beside_a_vacuum(kerr=0.05)), 0.6, 4),
        (STORED | {"imperfections": {"dephasing": 1e6}}, 0.01, 100),
    ],
    ids=["series", "Kerr", "closed form"],
)
def test_a_value_does_not_depend_on_the_other_times(keys, duration, longer):
    model = cmm.Model(**keys)
    alone = at_end(model, duration)
    among = statistics_at(model, {}, np.array([[duration / 2, duration, longer]]))
    assert among["xi_corr"][0, 1, 0] == pytest.approx(alone.xi_corr.item(), rel=1e-7)
    assert among["series_error"][0, 1, 0] == pytest.approx(alone.series_error.item(), rel=0.01)


def test_a_time_too_late_for_the_quadrature_leaves_the_earlier_ones():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, alpha=2)] * 2,
        observables={"Q": "Q1"},
        imperfections={"detuning_spread": 100},
    )
    early, late = statistics_at(model, {}, np.array([[0.01, 9]]), observables=True)[
        "expectation_mean"
    ].ravel()
    assert early == pytest.approx(2 * np.sqrt(2) * np.exp(-0.005 - 0.5)) and np.isnan(late)


@pytest.mark.parametrize(
    ("lab", "route"),
    [
        (None, "ideal_moments"),
        ({"phase": 0.1}, "lab_moments"),
        ({"phase": 0.1, "detuning_spread": 0.1}, "quadrature"),
        ({"detuning_spread": 0.1}, "closed_form"),
        ({"kerr": 1e-4}, "series"),
    ],
)
def test_a_result_names_the_route_that_made_it(lab, route):
    data = cmm.exact(cmm.Model(**STORED, imperfections=lab), 0.5, save=2)
    assert data.routes == route
    if lab:
        assert f"{data.route[-1]:.0f} {route.replace('_', ' ')}" in data.route.long_name
