"""Coefficients that change within a bin are integrated over it."""

import re
import warnings

import numpy as np
import pytest
from example_models import shot_noise
from scipy.integrate import solve_ivp

import cmm

pytestmark = pytest.mark.filterwarnings("ignore:the record")


def gate(shape):
    mode = cmm.Mode(kappa=1, squeezing_db=7)
    return cmm.Model(modes=[mode], hamiltonian=f"Q^3/3*{shape}", nullifiers={"N": "P + Q^2"})


def end_of(model, record):
    end = cmm.filter_record(model, record, save=2).isel(time=-1, trajectory=0)
    return end.nullifier_mean.item(), end.nullifier_variance.item()


@pytest.mark.parametrize("width", [1e-3, 1e-5, 1e-9])
@pytest.mark.parametrize(
    "shape",
    [
        "exp(-((t - 0.503)/{w})^2/2)/({w}*sqrt(2*pi))",
        "max(0, 1 - abs(t - 0.503)/{w})/{w}",
        "(tanh((t - 0.503 + {w})/{w}*9) - tanh((t - 0.503 - {w})/{w}*9))/(4*{w})",
    ],
)
def test_a_short_pulse_of_any_shape_acts_as_a_square_one_of_its_area(shape, width):
    record = shot_noise(0, 50, 0.02)
    expected = end_of(gate("pulse(0.502, 0.504)/0.002"), record)
    model = gate(shape.format(w=width))
    np.testing.assert_allclose(end_of(model, record), expected, rtol=1e-4)
    live = cmm.Filter(model, record.dt)
    live.update(record.current[0])
    np.testing.assert_allclose(live.nullifier_mean, expected[0], rtol=1e-4)


@pytest.mark.parametrize(
    ("force", "area"),
    [
        ("1 + 1e3*exp(-((t - 0.4321)/1e-6)^2)", 1 + 1e-3 * np.pi**0.5),
        ("1e-6/((t - 0.4321)^2 + 1e-12)", np.arctan(0.5679e6) + np.arctan(0.4321e6)),
        ("exp(-1e8*(1 - cos(8*(t - 0.1))))*1e4", 2 * (2 * np.pi) ** 0.5 / 8),
        ("cos(1000*t)*1000", np.sin(1000)),
        ("exp(-1e6*t)*1e6", 1),
        ("log(t)", -1),
        ("sqrt(1 - t)", 2 / 3),
    ],
)
def test_a_force_gives_its_whole_impulse_however_wide_the_bins(force, area):
    model = cmm.Model(modes=[cmm.Mode(kappa=0)], hamiltonian=f"({force})*Q", nullifiers={"N": "P"})
    assert end_of(model, shot_noise(0, 3, 1 / 3))[0] == pytest.approx(-area, rel=1e-6)


def test_the_likelihood_under_a_drive_that_varies_is_exact_in_wide_bins():
    """The law of Q and of each bin's integral, from their equations of motion."""
    kappa, eta, bins, dt = 1.0, 0.8, 5, 0.6
    c, size = np.sqrt(2 * eta * kappa), bins + 1

    def change(t, state, k):
        drift, noise, mean = np.zeros((size, size)), np.zeros((size, size)), state[:size]
        drift[0, 0], drift[k, 0] = np.cos(5 * t) + 2 * (0.7 <= t < 0.9) - kappa / 2, c
        noise[0, 0], noise[k, k], noise[0, k], noise[k, 0] = kappa / 2, 1, -c / 2, -c / 2
        moved = drift @ state[size:].reshape(size, size)
        push = 4 * np.sin(3 * t) * (np.arange(size) == 0)
        return np.append(drift @ mean + push, moved + moved.T + noise)

    state = np.zeros(size + size**2)
    state[size] = 0.5
    for k in range(bins):
        span = k * dt, (k + 1) * dt
        state = solve_ivp(change, span, state, args=(k + 1,), rtol=1e-11, atol=1e-12).y[:, -1]
    mean, covariance = state[1:size], state[size:].reshape(size, size)[1:, 1:]
    record = shot_noise(0, bins, dt)
    y = record.current.ravel() * dt
    distance = (y - mean) @ np.linalg.solve(covariance, y - mean)
    expected = (y @ y / dt - distance - np.linalg.slogdet(covariance / dt)[1]) / 2

    model = cmm.Model(
        modes=[cmm.Mode(kappa=kappa, eta=eta)],
        hamiltonian="4*sin(3*t)*P + (cos(5*t) + 2*pulse(0.7, 0.9))*Q*P",
        observables={"Q": "Q"},
    )
    found = cmm.filter_record(model, record).log_likelihood.item()
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "shape", ["pulse(0.502, 0.504)/0.002", "exp(-((t - 0.503)/1e-7)^2)/(1e-7*sqrt(pi))"]
)
def test_the_warning_gives_the_error_that_a_pulse_within_a_bin_leaves(shape):
    """The kick takes Q² from the bin's ends, and misses 2Q times a Brownian bridge between them.

    At 0.15 of the bin, that has the variance 4⟨Q²⟩·(κ/2)·0.15·0.85·dt, and then decays by e^(−κ/2).
    """
    square = 0.5 + (0.5 * 10**0.7 - 0.5) * np.exp(-0.5)
    missed = 2 * square * 0.15 * 0.85 * 0.02 * np.exp(-0.5)
    variance = cmm.exact(gate("pulse(0.502, 0.504)/0.002"), 1).variance_corr[-1].item()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        cmm.filter_record(gate(shape), shot_noise(0, 50, 0.02))
    (claimed,) = re.findall(r"by ([\d.]+) at t = 1;", str(caught[-1].message))
    assert float(claimed) == pytest.approx(missed / variance, rel=0.25)


def test_a_pulse_that_fills_its_bins_raises_no_warning():
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        cmm.filter_record(gate("pulse(0.5, 0.504)/0.004"), shot_noise(0, 500, 0.002))


def test_a_live_filter_warns_of_a_short_pulse_that_comes_late():
    with pytest.warns(RuntimeWarning, match="are wide"):
        cmm.Filter(gate("exp(-((t - 7.01)/0.001)^2)*560"), 0.02)


def test_a_kick_keeps_the_mean_time_of_its_coefficient():
    """With Q = t, the momentum gains −∫ t·sin(3t) dt, even in a single bin."""
    hamiltonian = "P + sin(3*t)*Q^2/2"
    model = cmm.Model(modes=[cmm.Mode(kappa=0)], hamiltonian=hamiltonian, nullifiers={"N": "P"})
    assert end_of(model, shot_noise(0, 1, 1))[0] == pytest.approx(np.cos(3) / 3 - np.sin(3) / 9)


@pytest.mark.parametrize("width", [1e-7, 1e-9])
def test_exact_refuses_a_peak_that_it_would_step_over(width):
    peak = f"exp(-((t - 0.4321)/{width})^2)/({width}*sqrt(pi))"
    with pytest.raises(cmm.InputError, match=r"peak at t = 0\.4321 "):
        cmm.exact(gate(peak), 1)
    with pytest.raises(cmm.InputError, match=r"peak at t = 0\.4321 "):
        cmm.exact(cmm.Model(modes=[cmm.Mode(kappa=f"1 + {peak}")], observables={"Q": "Q"}), 1)


def test_exact_takes_a_narrow_square_pulse_or_a_kink_for_no_such_peak():
    square = "pulse(0.5, 0.5 + 1e-9)*1e9"
    plain, with_kink = (
        cmm.exact(gate(shape), 1).xi_corr[-1].item()
        for shape in (square, f"{square}*(1 + abs(t - 0.3) - 0.2)")
    )
    assert with_kink == pytest.approx(plain, rel=1e-6)


def test_exact_follows_a_narrow_peak_at_the_start():
    instant = cmm.exact(gate("pulse(0, 1e-8)*1e8"), 1).xi_corr[-1].item()
    assert cmm.exact(gate("exp(-t*1e8)*1e8"), 1).xi_corr[-1].item() == pytest.approx(instant)
