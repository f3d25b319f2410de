"""Trajectories under rates that vary, and under channels."""

import warnings

import numpy as np
import pytest
from example_models import kept_record, random_channels, shot_noise
from numpy.testing import assert_allclose

import cmm

GATE = {"hamiltonian": "Q^3/3", "nullifiers": {"N": "P + Q^2"}}


def channel(operator, rate, eta=0):
    return {"operator": operator, "rate": rate, "eta": eta}


def gate(mode, **channels):
    return cmm.Model(modes=[{"squeezing_db": 4} | mode], channels=channels, **GATE)


def coupled(**mode):
    coupler = channel("a", "1.6*pulse(0.5, 1)", 0.7)
    return gate({"kappa": 0.4, "eta": 0.5} | mode, coupler=coupler, probe=channel("Q", 0.2, 1))


# Each case gives the model's modes and channels for x = 1, or a slip for x = 0. Beside them are the
# same Lindblad operators for QuTiP, from the modes' lowering operators: (L, rate, eta).
SHARED_RECORDS = {
    "a varying loss": (
        lambda x: ([{"kappa": f"1 + {x}*sin(9*t)", "eta": "0.4 + t", "n_th": "t"}], {}),
        lambda a: [
            (a, lambda t: 1 + np.sin(9 * t), lambda t: 0.4 + t),
            (a, lambda t: t * (1 + np.sin(9 * t)), None),
            (a.dag(), lambda t: t * (1 + np.sin(9 * t)), None),
        ],
    ),
    "a probe": (
        lambda x: ([{"kappa": 0.3, "eta": 0}], {"probe": channel("Q", f"{1 + x}*t", 0.8)}),
        lambda a: [
            ((a + a.dag()) / 2**0.5, lambda t: 2 * t, lambda t: 0.8),
            (a, lambda t: 0.3, None),
        ],
    ),
    "two detectors on one mode": (
        lambda x: ([{"kappa": 1, "eta": 0.6}], {"port": channel(f"a + {0.5 * x}*adag", 0.7, 0.9)}),
        lambda a: [
            (a, lambda t: 1, lambda t: 0.6),
            (a + 0.5 * a.dag(), lambda t: 0.7, lambda t: 0.9),
        ],
    ),
    "a port that two modes share": (
        lambda x: (
            [{"kappa": 0.2, "eta": 0}, {"kappa": 0, "eta": 0}],
            {"port": channel(f"a1 + {0.7 - 1.4 * x}*a2 + 0.2*Q2", 1, 0.8)},
        ),
        lambda a, b: [
            (a - 0.7 * b + 0.2 * (b + b.dag()) / 2**0.5, lambda t: 1, lambda t: 0.8),
            (a, lambda t: 0.2, None),
        ],
    ),
}


@pytest.mark.parametrize("name", SHARED_RECORDS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of Euler's step
def test_both_integrators_follow_qutip_and_a_slip_in_the_channels_does_not(name):
    qutip = pytest.importorskip("qutip")
    keys, lindblad = SHARED_RECORDS[name]
    count = len(keys(1)[0])
    cutoff, step, duration = *((24, 1e-4), (9, 5e-4))[count - 1], 0.4
    lowering = [
        qutip.expand_operator(qutip.destroy(cutoff), [cutoff] * count, j) for j in range(count)
    ]
    a = lowering[0].to("csr")
    q, p = (a + a.dag()) / 2**0.5, -1j * (a - a.dag()) / 2**0.5
    seen, missed, nullifier = [], [], p + 0.2 * q * q
    for operator, rate, eta in lindblad(*(x.to("csr") for x in lowering)):

        def part(share, operator=operator, rate=rate):
            return qutip.QobjEvo([operator, lambda t: (rate(t) * share(t)) ** 0.5])

        seen += [part(eta)] if eta else []
        missed += [part(lambda t, eta=eta: 1 - eta(t) if eta else 1)]
    theirs = qutip.smesolve(
        0.12 * q**3,
        qutip.tensor([qutip.coherent_dm(cutoff, 0.4 + 0.2j)] * count),
        np.linspace(0, duration, round(duration / step) + 1),
        c_ops=missed,
        sc_ops=seen,
        e_ops=[nullifier, nullifier**2, q],
        ntraj=1,
        seeds=1,
        options={
            "dt": step,
            "method": "milstein",
            "store_measurement": "start",
            "progress_bar": "",
        },
    )
    mean, square, position = (np.real(x).ravel()[::100] for x in theirs.expect)
    expected = np.array([mean, square - mean**2, position])
    record = cmm.Record(np.real(theirs.measurement[0]).T, step)

    def difference(x, integrator="splitting"):
        modes, channels = keys(x)
        model = cmm.Model(
            modes=[mode | {"alpha": "0.4+0.2j"} for mode in modes],
            channels=channels,
            hamiltonian="0.12*Q1^3",
            observables={"Q": "Q1"},
            nullifiers={"N": "P1 + 0.2*Q1^2"},
        )
        ours = cmm.filter_record(model, record, save=len(mean), integrator=integrator)
        found = [ours[x][0, :, 0] for x in ("nullifier_mean", "nullifier_variance", "expectation")]
        return np.abs(found - expected).max()

    assert difference(1) < 5e-4
    assert difference(1, "euler") < 2e-3
    assert difference(0) > 1e-2


@pytest.mark.parametrize(("seed", "fock"), [(0, None), (1, None), (2, 1), (3, 1)])
def test_ensembles_agree_with_exact_values_on_random_channels(seed, fock):
    model = random_channels(seed, fock=fock)
    run = cmm.simulate(model, 0.6, 20_000, steps=60, seed=seed, save=2).isel(time=-1)
    exact = cmm.exact(model, 0.6, save=2).isel(time=-1)
    deviation = run.nullifier_mean - run.nullifier_mean.mean("trajectory")
    samples = {"variance_corr": run.nullifier_variance}
    samples["variance_unc"] = run.nullifier_variance + deviation**2
    for name, values in samples.items():
        error = values.std("trajectory") / 20_000**0.5
        assert (abs(run[name] - exact[name]) < 4 * error).all()
        assert (error < 0.01 * exact[name]).all()


@pytest.mark.parametrize("integrator", ["splitting", "euler"])
@pytest.mark.parametrize("fock", [None, 1])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_loss_written_as_a_channel_gives_the_trajectories_that_kappa_gives(integrator, fock):
    plain = gate({"kappa": 1.3, "eta": 0.8, "fock": fock})
    written = gate({"kappa": 0, "eta": 0, "fock": fock}, loss=channel("a", 1.3, 0.8))
    steps = None if integrator == "splitting" else 200
    first, second = (
        cmm.simulate(model, 1, 5, steps=steps, integrator=integrator, keep_record=True)
        for model in (plain, written)
    )
    for name in ("current", "nullifier_mean", "nullifier_variance"):
        assert_allclose(second[name], first[name], rtol=1e-10, atol=1e-12)
    assert (first.current.dims[-1], second.current.dims[-1]) == ("mode", "detector")


@pytest.mark.parametrize("steps", [3, 10])
def test_a_loss_that_varies_within_the_bins_keeps_its_exact_decay_and_heating(steps):
    mode = {"kappa": "3*sin(7*t)^2 + 40*pulse(0.41, 0.42)", "n_th": "2*t", "eta": 0, "alpha": 1j}
    model = cmm.Model(modes=[mode], observables={"P": "P", "P2": "P^2", "Q2": "Q^2"})
    found = cmm.simulate(model, 1, 1, steps=steps, save=2).expectation[0, -1]
    assert_allclose(found, cmm.exact(model, 1, save=2).expectation_mean[-1], rtol=1e-6)


def test_the_live_filter_follows_rates_that_vary_under_a_steady_hamiltonian():
    model = coupled(eta="0.5*cos(t)^2")
    run = cmm.simulate(model, 1.2, 1, steps=4200, keep_record=True)
    live = cmm.Filter(model, run.dt)
    live.update(run.current[0, 0].values)
    live.update(run.current[0, 1:].isel(detector=[2, 0, 1]))
    assert_allclose(live.nullifier_mean, run.nullifier_mean[0, -1], rtol=1e-9)
    assert_allclose(live.nullifier_variance, run.nullifier_variance[0, -1], rtol=1e-9)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_currents_and_innovations_are_labelled_by_detector(feedforward, tmp_path):
    model = coupled()
    run = cmm.simulate(model, 1, 3, steps=100, keep_record=True, feedforward=feedforward)
    assert run.detector.values.tolist() == ["mode 1", "coupler", "probe"]
    run.to_netcdf(tmp_path / "run.nc")
    turned = cmm.Record(run.current.isel(detector=[2, 0, 1]), run.dt)
    for record in (kept_record(run), turned, cmm.read_record(tmp_path / "run.nc")):
        again = cmm.filter_record(model, record, save=11, feedforward=feedforward)
        assert_allclose(again.nullifier_mean, run.nullifier_mean, rtol=1e-9, atol=1e-12)
        assert again.innovation_mean.dims == ("trajectory", "detector")


def test_a_record_with_other_detectors_is_refused_with_the_expected_ones():
    expected = "3 detectors, in this order: mode 1, coupler, probe"
    for follow in (cmm.filter_record, lambda model, record: cmm.sections(model, record, [0])):
        with pytest.raises(cmm.InputError, match=expected):
            follow(coupled(), shot_noise(0, 10, 0.01, 1, 2))
    with pytest.raises(cmm.InputError, match=expected):
        cmm.Filter(coupled(), 0.001).update([1.0, 2.0])


def test_a_spoilt_current_is_warned_of_by_its_detectors_name():
    run = cmm.simulate(coupled(), 1, 1, steps=2000, keep_record=True)
    current = run.current.values * [1, 2, 1]
    with pytest.warns(cmm.RecordWarning, match="on coupler"):
        cmm.filter_record(coupled(), cmm.Record(current, run.dt))
    with pytest.warns(cmm.RecordWarning, match="on coupler"):
        cmm.Filter(coupled(), run.dt).update(current[0])


@pytest.mark.parametrize(
    ("mode", "when"),
    [
        ({"kappa": "0.999 - t"}, r"1\b"),
        ({"kappa": "1 - 2*exp(-((t - 0.503)*1e5)^2)"}, r"0\.50[23]"),
        ({"kappa": 1, "eta": "1.001 - abs(t - 0.5)"}, r"0\.5"),
    ],
)
def test_a_rate_that_leaves_its_range_only_briefly_is_refused_with_the_time(mode, when):
    with pytest.raises(cmm.InputError, match=f"at t = {when}"):
        cmm.filter_record(gate(mode), shot_noise(0, 10, 0.1))


def test_a_live_filter_runs_until_a_rate_leaves_its_range_and_loses_nothing_there():
    live = cmm.Filter(gate({"kappa": "1 - t"}), 1e-4)
    live.update(np.zeros(10))
    with pytest.raises(cmm.InputError, match="kappa"):
        live.update(np.zeros(12_000))
    live.update(shot_noise(0, 9990, 1e-4).current.ravel())
    assert live.time == 1


def test_the_fit_finds_a_couplers_rate_and_stays_where_the_rates_are_allowed():
    def model(**parameters):
        coupler = channel("a", "g*pulse(0.25, 1)", "1 - slope*t")
        mode = {"kappa": 0.2, "eta": 0, "alpha": 2}
        return cmm.Model(modes=[mode], channels={"c": coupler}, parameters=parameters, **GATE)

    run = cmm.simulate(model(g=1.6, slope=0.97), 1, 4000, steps=10, save=2, keep_record=True)
    with warnings.catch_warnings(action="ignore"):
        found = cmm.fit(model(g=1, slope=0.5), kept_record(run), ["g", "slope"])
    assert (abs(found.estimate - [1.6, 0.97]) < 4 * found.standard_error).all()
    assert (found.standard_error < 0.1).all()


def switched_on(time):
    """P follows Q by a fixed gate, so every record leaves the same variance, with no sampling."""
    mode = {"kappa": 1, "eta": f"pulse({time}, 2)", "squeezing_db": 7}
    return cmm.Model(modes=[mode], gate="Q^2", nullifiers={"N": "P"})


@pytest.mark.parametrize(("time", "steps"), [(0.433, 10), (0.501, 100), (0.5123, 2000)])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_step_error_shows_what_a_detector_that_starts_within_a_step_loses(time, steps):
    model = switched_on(time)
    end = cmm.simulate(model, 1, 2, steps=steps).isel(time=-1)
    error = end.variance_corr.item() / cmm.exact(model, 1).variance_corr[-1].item() - 1
    assert 0.95 < end.step_error.item() / error < 1.4


@pytest.mark.parametrize("time", [0.35, 0.433, 2**-0.5])
def test_automatic_steps_allow_for_a_detector_that_is_switched_on(time):
    model = switched_on(time)
    run = cmm.simulate(model, 1, 2)
    assert_allclose(run.variance_corr, cmm.exact(model, 1, save=11).variance_corr, rtol=1e-4)
    assert time != 0.35 or run.steps % 20 == 0
