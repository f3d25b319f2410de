"""What a model's channels, waveforms and varying rates mean, and which of them are refused."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmm
from cmm.model.model import efficiency_parameters, model_text, system_of

RAMP = {"ramp": {"times": [0, 1, 3], "values": [1, 3, 2]}}


def model(modes=({"kappa": 1},), **keys):
    return cmm.Model(modes=list(modes), **{"observables": {"N": 1}} | keys)


def with_channel(modes=({"kappa": 1},), parameters=None, **keys):
    port = {"operator": "a", "rate": 1, "eta": 0.5} | keys
    port = {key: value for key, value in port.items() if value is not None}
    return model(modes, channels={"port": port}, parameters=parameters or {})


def test_a_channel_adds_its_drifts_noises_and_signal():
    # 3·D[L] with L = 2 a₁ + Q₂ is u = √3 (√2, 1) and v = √3 (√2, 0).
    two = [{"kappa": 0, "eta": 0}] * 2
    system = system_of(with_channel(two, operator="2*a1 + Q2", rate="3*t", eta=0.25))
    found = system.dynamics_at(np.array(1.0))
    u, v = np.sqrt(3) * np.array([[np.sqrt(2), 1], [np.sqrt(2), 0]])
    assert_allclose(found.drift_q, -np.outer(v, u))
    assert_allclose(found.drift_p, -np.outer(u, v))
    assert_allclose(found.diffusion_q, np.outer(v, v))
    assert_allclose(found.diffusion_p, np.outer(u, u))
    assert_allclose([found.signal[0], found.correlation[0]], [u, -v / 2])
    assert system.structure.groups == ((0, 1),) and not system.steady_law


def test_detectors_are_the_monitored_modes_and_then_the_monitored_channels():
    etas = {"z": "pulse(1, 2)", "off": "e*t", "flat": "zero(t)", "b": 0.1}
    system = system_of(
        model(
            [{"kappa": 1, "eta": 0}, {"kappa": 1}],
            channels={name: {"operator": "Q1", "rate": 1, "eta": x} for name, x in etas.items()},
            parameters={"e": 0},
            waveforms={"zero": {"times": [0, 1], "values": [0, "e"]}},
        )
    )
    assert system.detectors == ("mode 2", "z", "b")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ramp(t)", [1, 2, 3, 2.5, 2]),
        ("ramp(2*(t - 0.5))", [1, 1, 3, 2, 2]),
        ("ramp(2 - t)", [2.5, 2.75, 3, 1, 1]),
        ("t*ramp(0.5)", [0, 1, 2, 4, 10]),
    ],
)
def test_a_waveform_is_linear_between_its_points_and_constant_outside(text, expected):
    rates = system_of(model([{"kappa": text}], waveforms=RAMP)).channel_rates
    assert_allclose(rates(np.array([0, 0.5, 1, 2, 5]))[:, 0], expected)


def test_a_model_with_arrays_and_channels_survives_its_file_and_a_pickle(tmp_path):
    times = np.linspace(0, 1, 10_000)
    given = model(
        [{"kappa": "w(t)", "readout_eta": 0.7}],
        waveforms={"w": {"times": times, "values": times**2}},
        channels={"probe": {"operator": "Q", "rate": "w(t)", "eta": 0}},
    )
    (tmp_path / "model.yaml").write_text(model_text(given))
    assert cmm.load_model(tmp_path / "model.yaml") == given == pickle.loads(pickle.dumps(given))
    assert system_of(given).readout_eta == [0.7]


def wave(times, values=None, use="w(t)", **keys):
    values = [1] * len(times) if values is None else values
    return model([{"kappa": use}], waveforms={"w": {"times": times, "values": values}}, **keys)


TWO = [{"kappa": 1}] * 2
REFUSED = [
    (lambda: with_channel(operator="adag*a"), r"channels\.port\.operator.*outside the solvable"),
    (lambda: with_channel(operator="a^2"), "outside the solvable class"),
    (lambda: with_channel(operator="a + 1"), "outside the solvable class"),
    (lambda: with_channel(operator="Q + P", eta=0), "outside the solvable class"),
    (lambda: with_channel(operator="1j*a"), "imaginary"),
    (lambda: with_channel(operator="t*a"), "cannot depend on t"),
    (lambda: with_channel(operator="P"), r"port\.eta: must be 0 for a sum of momenta"),
    (lambda: with_channel(operator="a2"), "a2 is no variable here"),
    (lambda: with_channel(TWO), "a is no variable here; use 'a1, adag1"),
    (lambda: with_channel(parameters={"a": 1}), "both an operator and a parameter"),
    (lambda: with_channel(eta=None), r"port\.eta: is required"),
    (lambda: with_channel(rate=None), r"port\.rate: is required"),
    (lambda: with_channel(rate=-1), r"port\.rate: must be at least 0"),
    (lambda: with_channel(eta="2*e", parameters={"e": 1}), r"port\.eta: must lie between 0 and 1"),
    (lambda: with_channel(rate="t - 1"), r"port\.rate: must be at least 0.* -1 at t = 0;"),
    (lambda: with_channel(rate="Q"), "Q is no variable here"),
    (lambda: model(channels={"mode 1": {}}), "a mode's own detector"),
    (lambda: model([{"kappa": 1, "readout_eta": 70}]), "readout_eta: must lie between"),
    (lambda: model([{"kappa": 1, "readout_eta": "t"}]), "cannot depend on t"),
    (lambda: model(hamiltonian="P^2"), r"free mass.*cmm\.to_qutip"),
    (lambda: wave([0, 1, 1]), r"waveforms\.w\.times\[2\]: times must increase, and 1 follows 1"),
    (lambda: wave([0, "x"], parameters={"x": -1}), "times must increase, and -1 follows 0"),
    (lambda: wave([0, 1], [1, 2, 3]), "3 values for 2 times"),
    (lambda: wave({0, 1}), "must be a list or an array"),
    (lambda: wave([0, 1], np.ma.array([1, 2], mask=[0, 1])), r"values\[1\]: .*an empty value"),
    (lambda: wave(np.array([0, 1], "m8[ns]")), r"times\[0\]: must be a number"),
    (lambda: with_channel(operator="a.dag()"), "write the creation operator as adag"),
    (lambda: wave([0]), "must list 2 to"),
    (lambda: wave(np.arange(2), np.array([0, np.nan])), r"values\[1\]: must be a finite number"),
    (lambda: wave(np.arange(2), np.array([0, 1j])), r"values\[0\]: must be a number"),
    (lambda: wave([0, 1], [0, "t"]), r"values\[1\].*cannot depend on t"),
    (lambda: wave([0, 1], use="w(t^2)"), "linear in t"),
    (lambda: wave([0, 1], use="w"), r"expected '\(' after w"),
    (lambda: wave([0, 1], use="v(t)"), "define it under waveforms"),
    (lambda: wave([0, 1], gate="w(0)*Q"), "no waveform can be used"),
    (lambda: wave([0, 1], parameters={"w": 1}), "name of a parameter too"),
    (lambda: model(waveforms={"sin": RAMP["ramp"]}), "cannot name a waveform"),
    (
        lambda: model(
            TWO,
            channels={"port": {"operator": "a1 + a2", "rate": 1, "eta": 1}},
            imperfections={"phase": [0.1, 0]},
        ),
        "'port' has one phase, so give the same for the modes 1, 2",
    ),
]


@pytest.mark.parametrize(("build", "message"), REFUSED)
def test_a_bad_channel_or_waveform_is_refused_with_its_place_and_the_cause(build, message):
    with pytest.raises(cmm.InputError, match=message):
        build()


def test_a_parameter_may_be_called_a_if_no_operator_uses_that_name():
    system = system_of(with_channel(operator="Q", rate="a", parameters={"a": 2}))
    assert system.dynamics_at(np.array(0.0)).diffusion_p == pytest.approx(0.5 + 2)


@pytest.mark.parametrize(
    ("mode", "key", "first", "last"),
    [
        ({"kappa": "1 - t"}, "kappa", 1, 1.001),
        ({"kappa": 1, "eta": "0.5 + pulse(1.5, 1.50001)"}, "eta", 1.5, 1.50001),
        ({"kappa": 1, "n_th": "0.1 - exp(-((t - 1.3)/0.001)^2)"}, "n_th", 1.298, 1.3),
        ({"kappa": "dip(t)"}, "kappa", 1.2, 1.2 + 2e-7),
    ],
)
def test_a_rate_that_leaves_its_range_is_refused_with_the_time(mode, key, first, last):
    dip = {"dip": {"times": [1.2, 1.2 + 1e-7, 1.2 + 2e-7], "values": [1, -0.001, 1]}}
    given = model([mode], waveforms=dip, observables={"Q": "Q"})
    cmm.exact(given, 1)
    with pytest.raises(cmm.InputError, match=rf"modes\[0\]\.{key}: must .* at t = ") as error:
        cmm.exact(given, 2)
    assert first <= float(str(error.value).split("t = ")[1].split(";")[0]) <= last


def test_rounding_may_take_an_efficiency_past_1_and_a_rate_may_be_undefined_at_0():
    mode = {"kappa": "sin(t)/t", "eta": "sin(7*t)^2 + cos(7*t)^2", "alpha": 1}
    found = cmm.exact(model([mode], observables={"Q": "Q"}), 1).expectation_mean[-1]
    assert_allclose(found, np.sqrt(2) * np.exp(-0.946083070367183 / 2))  # Si(1)


def test_a_parameter_is_an_efficiency_only_if_it_is_nothing_else():
    given = model(
        [{"kappa": 1, "eta": "own"}, {"kappa": "both", "eta": "both"}],
        channels={
            "x": {"operator": "a1", "rate": 1, "eta": " port "},
            "y": {"operator": "a1", "rate": 1, "eta": "drawn"},
        },
        waveforms={"w": {"times": [0, 1], "values": [0, "drawn"]}},
        parameters=dict.fromkeys(["own", "both", "port", "drawn"], 0.5),
    )
    assert efficiency_parameters(given) == {"own", "port"}
