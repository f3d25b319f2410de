import gc
import tracemalloc
import warnings

import numpy as np
import pytest
from example_models import driven_gate, kept_record, random_model, shot_noise
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.stats import multivariate_normal, norm

import cmm


@pytest.fixture(scope="module")
def shot():
    model = driven_gate(alpha=1)
    return model, cmm.simulate(model, 2, 1, steps=1000, keep_record=True).current.values.ravel()


@pytest.mark.parametrize(
    ("spoil", "dt", "cause"),
    [
        (lambda x: x * 0.002, 0.002, "increments"),
        (lambda x: x * np.sqrt(2), 0.002, "factor √2"),
        (lambda x: x / np.sqrt(2), 0.002, "factor √2"),
        (lambda x: x * 2, 0.002, "factor 2"),
        (lambda x: x / 2, 0.002, "factor 2"),
        (lambda x: x * 17, 0.002, "gain"),
        (lambda x: x + 10, 0.002, "offset"),
        (lambda x: x, 2e-9, "time unit"),
        (lambda x: x, 2.0, "time unit"),
        (lambda x: lfilter([0.5], [1, -0.5], x), 0.002, "bandwidth"),
        (lambda x: np.convolve(x, [0.5, 0.5], "same"), 0.002, "bandwidth"),
    ],
)
def test_a_spoilt_record_is_warned_of_with_its_cause(shot, spoil, dt, cause):
    model, current = shot
    with pytest.warns(cmm.RecordWarning, match=f"Likely cause: .*{cause}"):
        cmm.filter_record(model, cmm.Record(spoil(current), dt))


def test_one_bad_shot_among_many_is_named():
    current = shot_noise(0, 200, 0.01, 500, 1).current.copy()
    current[123] *= 2
    with pytest.warns(cmm.RecordWarning, match="trajectory 123"):
        cmm.filter_record(driven_gate(squeezing_db=0), cmm.Record(current, 0.01), save=2)


@pytest.mark.parametrize("bins", [3, 300])
def test_good_records_raise_no_alarm(bins):
    model = driven_gate(alpha=1, n_th=0.1)
    currents = cmm.simulate(model, 2, 1500, steps=bins, save=2, keep_record=True).current.values
    with warnings.catch_warnings(record=True) as alarms:
        warnings.simplefilter("ignore", RuntimeWarning)  # that three bins are wide
        warnings.simplefilter("always", cmm.RecordWarning)
        for current in currents:
            cmm.filter_record(model, cmm.Record(current, 2 / bins), save=2)
    assert len(alarms) <= 1


def test_the_likelihood_is_that_of_the_records_gaussian_law():
    kappa, eta, v, q, dt = 1.3, 0.6, 0.5 * 10**0.7, np.sqrt(2), 0.25
    record = shot_noise(0, 6, dt)
    # The input leaks out in one temporal mode, and the rest of the output is vacuum.
    edges = np.exp(-kappa * dt * np.arange(7) / 2)
    leak = np.sqrt(2 * eta * kappa / dt) * -np.diff(edges) * 2 / kappa
    law = multivariate_normal(q * leak, np.eye(6) + (v - 0.5) * np.outer(leak, leak))
    y = record.current.ravel() * np.sqrt(dt)
    data = cmm.filter_record(driven_gate(kappa=kappa, eta=eta, alpha=1), record)
    assert data.log_likelihood.item() == pytest.approx(law.logpdf(y) - norm.logpdf(y).sum())


@pytest.mark.filterwarnings("ignore::cmm.RecordWarning")
def test_the_likelihood_recovers_eta_and_kappa_and_not_the_cubicity():
    truth = driven_gate(kappa=1.5, eta=0.6, alpha=2)
    record = kept_record(cmm.simulate(truth, 3, 2000, steps=30, save=2, keep_record=True))

    def cost(x, z=1.0):
        model = driven_gate(z=z, kappa=x[0], eta=x[1], alpha=2)
        return -cmm.filter_record(model, record, save=2).log_likelihood.sum().item()

    fit = minimize(cost, [1, 0.9], bounds=[(0.2, 5), (0.05, 1)], method="Nelder-Mead", tol=1e-3)
    # Four standard errors of 2000 shots.
    assert fit.x == pytest.approx([1.5, 0.6], rel=0.08)
    assert cost(fit.x, z=-5) == cost(fit.x)


def test_columns_are_matched_to_the_monitored_modes():
    modes = [cmm.Mode(kappa=1), cmm.Mode(kappa=1, eta=0), cmm.Mode(kappa=2, squeezing_db=5)]
    model = cmm.Model(modes=modes, observables={"x": "Q3"})
    current = shot_noise(0, 20, 0.1, 1, 2).current
    swapped = cmm.Record(current[..., ::-1], 0.1, modes=[3, 1])
    plain = cmm.filter_record(model, cmm.Record(current, 0.1))
    assert cmm.filter_record(model, swapped).equals(plain)
    with pytest.raises(cmm.InputError, match=r"monitors modes \[1, 3\]"):
        cmm.filter_record(model, cmm.Record(current, 0.1, modes=[1, 2]))
    with pytest.raises(cmm.InputError, match="--shots"):
        cmm.filter_record(driven_gate(), cmm.Record(current, 0.1))


@pytest.mark.parametrize("seed", range(4))
def test_the_live_filter_equals_the_whole_record_however_it_is_cut(seed):
    model = random_model(seed)
    record = kept_record(cmm.simulate(model, 1, 1, steps=10_000, keep_record=True))
    whole = cmm.filter_record(model, record).isel(trajectory=0)
    live, lean = cmm.Filter(model, record.dt), cmm.Filter(model, record.dt, mean_only=True)
    done = 0
    for size in [1, 1, 0, 7, 4080, 1, 30, 5000, 1, 879]:
        block = record.current[0, done : done + size]
        for one in (live, lean):
            one.update(block.squeeze().tolist() if size == 1 else block)
        done += size
        now = whole.isel(time=done)
        assert live.time == pytest.approx(now.time.item())
        for name in ("nullifier_mean", "nullifier_variance", "expectation"):
            np.testing.assert_allclose(getattr(live, name), now[name], rtol=1e-10)
        np.testing.assert_allclose(lean.nullifier_mean, now.nullifier_mean, rtol=1e-10)
    assert live.log_likelihood == pytest.approx(whole.log_likelihood.item())


@pytest.mark.parametrize(
    "bad", [float("nan"), float("inf"), [1.0, np.nan], "1", 1j, [[1, 2]], None]
)
def test_a_rejected_sample_leaves_the_state_as_it_was(bad):
    live, other = cmm.Filter(driven_gate(), 0.01), cmm.Filter(driven_gate(), 0.01)
    live.update(3.0)
    with pytest.raises(cmm.InputError):
        live.update(bad)
    live.update(-2)
    other.update([3, -2])
    assert (live.time, live.nullifier_mean) == (other.time, other.nullifier_mean)


def test_the_live_filters_memory_does_not_grow():
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="sin(t)*Q^3", nullifiers={"N": "P"})
    live, rng = cmm.Filter(model, 1e-4), np.random.default_rng(0)

    def held_after(blocks):
        for _ in range(blocks):
            live.update(rng.normal(scale=100, size=5000))
        gc.collect()  # which empties Python's own stock of freed tuples, up to 2000 of each size
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    early, late = held_after(5), held_after(100)
    tracemalloc.stop()
    assert late - early < 100_000  # the samples alone would take 4 MB


def test_the_live_filter_warns_once_of_a_wrong_scale():
    live = cmm.Filter(driven_gate(), 1e-3, mean_only=True)
    with pytest.warns(cmm.RecordWarning, match="factor 2") as alarms:
        for block in 2 * shot_noise(0, 500, 1e-3, 20, 1).current:
            live.update(block)
    assert len(alarms) == 1
    with pytest.raises(cmm.InputError, match="mean_only"):
        _ = live.nullifier_variance


def test_a_coefficient_need_not_be_defined_past_the_record():
    model = cmm.Model(modes=[cmm.Mode(kappa=0)], hamiltonian="sqrt(1 - t)*Q", nullifiers={"N": "P"})
    live = cmm.Filter(model, 1e-3)
    live.update(np.zeros(750))
    assert live.nullifier_mean == pytest.approx(-2 / 3 * (1 - 0.25**1.5))
    with pytest.raises(cmm.InputError, match="not a finite real number at t = 1"):
        live.update(np.zeros(750))


def test_a_labelled_current_is_read_by_its_labels():
    modes = [cmm.Mode(kappa=1), cmm.Mode(kappa=2, squeezing_db=5)]
    model = cmm.Model(modes=modes, hamiltonian="Q1^2*Q2", nullifiers={"N": "P1 + Q1*Q2"})
    run = cmm.simulate(model, 1, 3, steps=20, keep_record=True)
    shuffled = run.current.sel(mode=[2, 1]).transpose("mode", "trajectory", "bin")
    expected = run.nullifier_mean.isel(time=-1).values
    found = cmm.filter_record(model, cmm.Record(shuffled, run.dt)).nullifier_mean.isel(time=-1)
    np.testing.assert_allclose(found, expected)
    live = cmm.Filter(model, run.dt)
    live.update(shuffled.isel(trajectory=0))
    np.testing.assert_allclose(live.nullifier_mean, expected[0])
    with pytest.raises(cmm.InputError, match="name them"):
        cmm.Record(shuffled.rename(bin="point"), run.dt)


@pytest.mark.parametrize(("dt", "problem"), [(2e-9, "1e-06 of a decay time"), (2, "one bin")])
def test_a_wrong_time_unit_that_a_vacuum_calibration_hides_is_noticed(tmp_path, dt, problem):
    for seed, name in enumerate(("trace.npy", "vacuum.npy")):
        np.save(tmp_path / name, shot_noise(seed, 500, 1).current.ravel())
    record = cmm.read_record(tmp_path / "trace.npy", dt=dt, vacuum=tmp_path / "vacuum.npy")
    with pytest.warns(cmm.RecordWarning, match=f"{problem}.*--time-unit"):
        cmm.filter_record(driven_gate(), record)


def test_results_of_one_shape_share_nothing_that_can_be_changed():
    model = driven_gate()
    first = cmm.filter_record(model, shot_noise(0, 50, 0.01))
    kept = first.copy(deep=True)
    first.nullifier_mean.values[:] = 0
    first.attrs["note"] = first.time.attrs["units"] = first.nullifier_mean.attrs["units"] = "mine"
    first["time"] = first.time * 2
    other = cmm.filter_record(model, shot_noise(1, 50, 0.01))
    assert cmm.filter_record(model, shot_noise(0, 50, 0.01)).identical(kept)
    assert not other.nullifier_mean.equals(kept.nullifier_mean)
    assert cmm.filter_record(model, shot_noise(0, 50, 0.02)).time[-1] == 1
