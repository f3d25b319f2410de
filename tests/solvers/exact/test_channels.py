"""Exact values for rates that vary, for channels and for waveforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import cmm
from cmm.solvers.exact.effort import Effort
from cmm.solvers.exact.route_names import Route
from cmm.solvers.exact.routes import statistics_at

GATE = {"hamiltonian": "Q^3/3", "nullifiers": {"N": "P + Q^2"}}
UNSEEN = {"kappa": 0, "eta": 0}


def gate(mode, **keys):
    return cmm.Model(modes=[{"squeezing_db": 7} | mode], **GATE | keys)


def channel(operator, rate, eta=0):
    return {"operator": operator, "rate": rate, "eta": eta}


def variances(model, duration=1.0, feedforward="shear"):
    """(record ignored or used, nullifier), at the end."""
    end = cmm.exact(model, duration, save=2, feedforward=feedforward).isel(time=-1)
    return np.array([end.variance_unc, end.variance_corr])


# From the joint Gaussian path of Q and the record: xi_unc, xi_corr, and xi_corr with the shear.
@pytest.mark.parametrize(
    ("mode", "channels", "expected"),
    [
        ({"kappa": 1, "eta": "pulse(0.5, 1)"}, {}, (1.132831, 0.761467, 0.740137)),
        ({"kappa": 1, "eta": "pulse(0, 0.5)"}, {}, (1.132831, 1.003097, 0.995710)),
        ({"kappa": "2*t", "eta": 0.8, "n_th": "0.05*t"}, {}, (1.601459, 1.028042, 0.983465)),
        (
            {"kappa": 0.2, "eta": 0, "n_th": 0.05},
            {"coupler": channel("a", "1.6*pulse(0.5, 1)", 0.7)},
            (1.584901, 1.076797, 1.067270),
        ),
        (
            {"kappa": 0.3, "eta": 0, "n_th": 0.5},
            {"probe": channel("Q", 0.2, 0.8)},
            (1.361886, 1.352800, 1.324491),
        ),
    ],
)
def test_varying_rates_a_coupler_and_a_probe_have_the_known_values(mode, channels, expected):
    model = gate(mode, channels=channels)
    plain, sheared = (
        cmm.exact(model, 1, feedforward=x).isel(time=-1) for x in ("displacement", "shear")
    )
    found = plain.xi_unc.item(), plain.xi_corr.item(), sheared.xi_corr.item()
    assert_allclose(found, expected, atol=2e-6)


# Each is the input of the first mode, with the model's imperfections.
LABS = {
    "ideal": ({}, None),
    "photons": ({"fock": [1, 0.6, 0.3j]}, None),
    "phase and delay": ({"alpha": 0.2}, {"phase": 0.2, "delay": 0.3}),
    "assumed": ({}, {"assumed": {"k": 1.2, "e": 0.6}}),
    "series": ({}, {"detuning": 0.02, "dephasing": 0.001, "phase": 0.01}),
    "kerr": ({}, {"kerr": 1e-5}),
}
each_lab = pytest.mark.parametrize(("state", "lab"), LABS.values(), ids=LABS)
TRUE = {"k": 1.0, "e": 0.8}


def plain(state, lab):
    mode = {"kappa": "k", "eta": "e", "squeezing_db": 3} | state
    return gate(mode, parameters=TRUE, imperfections=lab)


@each_lab
def test_a_warm_loss_written_as_channels_is_what_kappa_and_n_th_give(state, lab):
    state = {"squeezing_db": 3} | state
    keys = {"parameters": TRUE, "imperfections": lab}
    channels = {"out": channel("a", "1.25*k", "e/1.25"), "in": channel("adag", "0.25*k")}
    short = gate({"kappa": "k", "eta": "e", "n_th": 0.25} | state, **keys)
    long = gate(UNSEEN | state, channels=channels, **keys)
    assert_allclose(variances(long), variances(short), rtol=1e-7)


@each_lab
def test_two_detectors_on_one_mode_tell_as_much_as_one_of_their_summed_efficiency(state, lab):
    mode = {"kappa": "0.7*k", "eta": "e", "squeezing_db": 3} | state
    second = {"second": channel("a", "0.3*k", "e")}
    model = gate(mode, channels=second, parameters=TRUE, imperfections=lab)
    assert_allclose(variances(model), variances(plain(state, lab)), rtol=1e-7)


@pytest.mark.parametrize("name", ["ideal", "photons", "assumed"])
@pytest.mark.parametrize("pace", ["2*t", "4*pulse(0.25, 0.5)", "hat(t)", "hat(3*t - 1)*3"])
def test_running_everything_at_a_varying_pace_changes_only_the_clock(name, pace):
    state, lab = LABS[name]
    model = gate(
        {"kappa": f"k*{pace}", "eta": "e", "squeezing_db": 3} | state,
        hamiltonian=f"{pace}*Q^3/3",
        waveforms={"hat": {"times": [0, 0.3, 1], "values": [0, 2, 0]}},
        parameters=TRUE,
        imperfections=lab,
    )
    assert_allclose(variances(model), variances(plain(state, lab)), rtol=1e-9)


def test_a_delay_blanks_the_detector_whose_rates_vary():
    mode = {"kappa": "1 + t", "eta": "0.5 + 0.3*sin(4*t)"}
    blanked = gate(mode | {"eta": f"({mode['eta']})*pulse(0, 0.7)"})
    late = gate(mode, imperfections={"delay": 0.3})
    plainly = {"feedforward": "displacement"}
    assert_allclose(variances(late, **plainly), variances(blanked, **plainly), rtol=1e-9)


@pytest.mark.parametrize("state", [{}, {"fock": 1}])
def test_a_squeezed_bath_is_a_plain_one_for_a_stretched_position(state):
    # With Q = s·Q′ and P = P′/s, the operator a′ is cosh(r) a − sinh(r) a†, where s = e^r.
    r = 0.3
    s = np.exp(r)
    model = gate(
        UNSEEN | state | {"squeezing_db": 3 + 20 * np.log10(s)},
        channels={"bath": channel(f"cosh({r})*a - sinh({r})*adag", 1, 0.8)},
        hamiltonian=f"(Q/{s})^3/3",
        nullifiers={"N": f"{s}*P + (Q/{s})^2"},
    )
    assert_allclose(variances(model), variances(plain(state, None)), rtol=1e-9)


@pytest.mark.parametrize("name", ["ideal", "phase and delay", "assumed"])
def test_ports_that_modes_share_are_plain_losses_in_other_coordinates(name):
    # Q′ = A·Q and P′ = A⁻ᵀ·P are canonical. In them, two modes have a loss each.
    mixing = np.array([[1, 0.5], [-0.3, 0.8]])
    inverse = np.linalg.inv(mixing)

    def combined(matrix, name):
        return [f"({x!r}*{name.format(1)} + {y!r}*{name.format(2)})" for x, y in matrix.tolist()]

    def keys(q, p):
        return {
            "hamiltonian": f"{q[0]}^2*{q[1]}",
            "nullifiers": {"A": f"{p[0]} + 2*{q[0]}*{q[1]}", "B": f"{p[1]} + {q[0]}^2"},
            "parameters": TRUE,
            "imperfections": LABS[name][1],
        }

    losses = [("k", "e"), ("0.4 + t", 0.5)]
    apart = cmm.Model(
        modes=[{"kappa": kappa, "eta": eta} for kappa, eta in losses],
        **keys(["Q1", "Q2"], ["P1", "P2"]),
    )
    q, p = combined(mixing, "Q{}"), combined(inverse.T, "P{}")
    ip = combined(inverse.T, "(a{0} - adag{0})/sqrt(2)")
    shared = cmm.Model(
        modes=[UNSEEN] * 2,
        channels={str(j): channel(f"({q[j]} + {ip[j]})/sqrt(2)", *losses[j]) for j in (0, 1)},
        input={"covariance": (block_diag(inverse @ inverse.T, mixing.T @ mixing) / 2).tolist()},
        **keys(q, p),
    )
    plainly = {"feedforward": "displacement"}
    assert_allclose(variances(shared, **plainly), variances(apart, **plainly), rtol=1e-9)


def test_a_probe_at_a_wrong_phase_loses_signal_and_keeps_its_back_action():
    # The filter takes Y for cQt + W, and estimates Q as gY. In the lab Y = cQt cos θ + W, and
    # the back-action on P is −√rate·W·sin θ√η plus noise that nothing sees.
    rate, eta, theta, v = 0.7, 0.8, 0.4, 0.5
    c = 2 * np.sqrt(eta * rate)
    gain = c * v / (1 + c * c * v)
    model = cmm.Model(
        modes=[UNSEEN],
        channels={"probe": channel("Q", rate, eta)},
        nullifiers={"N": "P + Q"},
        imperfections={"phase": theta},
    )
    shared = -np.sqrt(eta * rate) * np.sin(theta)
    corrected = 0.5 + rate + v * (1 - gain * c * np.cos(theta)) ** 2 + gain**2 - 2 * gain * shared
    found = variances(model, feedforward="displacement")[:, 0]
    assert_allclose(found, [0.5 + rate + v, corrected], rtol=1e-9)


def test_every_kind_of_channel_moves_the_moments_as_the_master_equation_does():
    qutip = pytest.importorskip("qutip")
    a1, a2 = (qutip.expand_operator(qutip.destroy(12), [12, 12], j) for j in (0, 1))
    q1, q2 = ((a + a.dag()) / np.sqrt(2) for a in (a1, a2))
    p1, p2 = (1j * (a.dag() - a) / np.sqrt(2) for a in (a1, a2))
    operators = {
        "a1 + 0.5*adag2": a1 + 0.5 * a2.dag(),
        "Q1 - 0.7*a2": q1 - 0.7 * a2,
        "P1 + 2*P2": p1 + 2 * p2,
        "adag1": a1.dag(),
    }
    observables = {
        "Q2": q2,
        "P1": p1,
        "Q1*Q2": q1 * q2,
        "P1*P2": p1 * p2,
        "Q1*P2": q1 * p2,
        "P2^2": p2 * p2,
    }
    model = cmm.Model(
        modes=[UNSEEN | {"alpha": 0.3 + 0.1j}, UNSEEN | {"alpha": -0.2j}],
        channels={x: channel(x, "0.1*t", 0.5 * ("P" not in x)) for x in operators},
        hamiltonian="0.1*Q1^2*Q2",
        observables={x: x for x in observables},
        imperfections={"detuning": [0.05, 0], "dephasing": [0, 0.002]},
    )
    start = qutip.tensor(qutip.coherent(12, 0.3 + 0.1j), qutip.coherent(12, -0.2j))
    jumps = [qutip.QobjEvo([x, lambda t: np.sqrt(0.1 * t)]) for x in operators.values()]
    solved = qutip.mesolve(
        0.1 * q1 * q1 * q2 + 0.05 * a1.dag() * a1,
        start,
        [0, 0.6],
        [*jumps, np.sqrt(0.004) * a2.dag() * a2],
        e_ops=list(observables.values()),
    )
    found = cmm.exact(model, 0.6, save=2).expectation_mean[-1]
    assert_allclose(found, np.real(solved.expect)[:, -1], atol=3e-6)


@pytest.mark.parametrize(("noise", "degree"), [("dephasing", 6), ("detuning_spread", 3)])
def test_a_stored_mode_whose_loss_is_not_plain_does_not_take_the_closed_forms(noise, degree):
    def stored(mode, **keys):
        model = cmm.Model(
            modes=[mode | {"squeezing_db": 2}],
            gate=f"0.06*Q^{degree}/{degree}",
            nullifiers={"N": f"P + 0.06*Q^{degree - 1}"},
            imperfections={noise: 0.02},
            **keys,
        )
        return variances(model, feedforward="displacement")

    closed = stored({"kappa": 1, "eta": 0.8})
    assert_allclose(stored(UNSEEN, channels={"out": channel("a", 1, 0.8)}), closed, rtol=1e-6)
    # Loss commutes with a turn, so with the record ignored only the area of kappa counts.
    assert_allclose(stored({"kappa": "2*t", "eta": 0})[0], closed[0], rtol=1e-6)


def test_a_long_sampled_waveform_gives_what_its_formula_does():
    times = np.linspace(0, 1, 2001)
    shape = {"drive": {"times": times, "values": np.sin(np.pi * times) ** 2}}

    def driven(f):
        return gate({"kappa": f"0.2 + {f}^2"}, hamiltonian=f"{f}*Q^3", waveforms=shape)

    assert_allclose(variances(driven("drive(t)")), variances(driven("(sin(pi*t)^2)")), rtol=3e-6)


def test_a_narrow_spike_of_a_waveform_keeps_its_area():
    spike = {"times": [0.4, 0.4 + 1e-7, 0.4 + 2e-7], "values": [0, 1e7, 0]}
    model = cmm.Model(
        modes=[{"kappa": "spike(t)", "alpha": 1}],
        waveforms={"spike": spike},
        observables={"Q": "Q"},
    )
    assert_allclose(cmm.exact(model, 1).expectation_mean[-1], np.sqrt(2 / np.e), rtol=1e-8)


def test_a_sweep_of_rates_operators_and_corners_gives_each_models_own_values():
    model = gate(
        {"kappa": "0.2 + drive(t - late)", "eta": "0.5*drive(t)/2"},
        parameters={"height": 1.0, "late": 0.0, "mix": 0.0, "top": 0.2},
        waveforms={"drive": {"times": [0, "top", 0.8, 1], "values": [0, "height", "height", 0]}},
        channels={"port": channel("a + mix*Q", "height*pulse(top, 1)", 0.7)},
    )
    axes = {"height": [0, 1.0, 1.5], "late": [0, 0.1], "mix": [0, 0.3], "top": [0.2, 0.5]}
    swept = cmm.sweep(model=model, duration=1, parameters=axes, trajectories=0)
    for index in list(np.ndindex(3, 2, 2, 2))[::5]:
        point = {name: axes[name][i] for name, i in zip(axes, index, strict=True)}
        alone = variances(model.with_parameters(**point), feedforward="displacement")[1]
        assert_allclose(swept.variance_corr_exact.sel(point), alone, rtol=1e-10)


def test_a_search_keeps_apart_points_whose_rates_hold_the_same_numbers_in_other_formulas():
    model = cmm.Model(
        parameters={"x": 0, "y": 0},
        modes=[{"kappa": "0.01 + 0.2*x*t + 0.2*y*exp(-t)", "squeezing_db": 2}],
        gate="0.05*Q^3",
        nullifiers={"N": "P + 0.15*Q^2"},
        imperfections={"kerr": 0.1},
    )
    points, times = {"x": np.array([0, 1]), "y": np.array([1, 0])}, np.ones((2, 1))
    afresh, kept = (
        statistics_at(model, points, times, effort=Effort(memory=memory)) for memory in (None, {})
    )
    assert (kept["route"] == Route.NUMBER_BASIS).all()
    assert_allclose(kept["variance_corr"], afresh["variance_corr"], rtol=1e-12)


@pytest.mark.parametrize("eta", ["e*pulse(0.5, 1)", "(1 - pulse(0, (1 + 0)/2)) * e"])
def test_least_eta_follows_a_detector_that_is_switched(eta):
    model = gate(UNSEEN, parameters={"e": 1}, channels={"port": channel("a", 1, eta)})
    data = cmm.sweep(model=model, duration=1, parameters={"e": [0, 1]}, trajectories=0)
    at_root = gate({"kappa": 1, "eta": f"{data.least_eta.item()}*pulse(0.5, 1)"})
    assert cmm.exact(at_root, 1).xi_corr[-1].item() == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("eta", ["e*pulse(e, 1)", "e/2", "e + pulse(2, 3)"])
def test_a_parameter_that_is_more_than_an_efficiency_has_no_least_value(eta):
    model = gate({"kappa": 1, "eta": eta}, parameters={"e": 1})
    data = cmm.sweep(model=model, duration=1, parameters={"e": [0, 1]}, trajectories=0)
    assert "least_eta" not in data
