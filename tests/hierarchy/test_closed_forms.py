"""The engine against answers that come from outside it."""

import numpy as np
import pytest
from example_models import driven_gate, kept_record, shot_noise, triad_chain
from scipy.integrate import cumulative_trapezoid, solve_ivp

import cmm


def test_the_cubic_follows_the_papers_three_coefficients():
    gamma, kappa, eta, q0, p0, dt, bins = 0.15, 0.5, 0.8, 1.2, -0.7, 1e-4, 20_000
    mode = cmm.Mode(kappa=kappa, eta=eta, alpha=complex(q0, p0) / np.sqrt(2))
    model = cmm.Model(modes=[mode], hamiltonian=f"{gamma}*Q^3", observables={"P": "P"})
    record = shot_noise(1, bins, dt)

    a0, a1, a2, expected = p0, 0.0, 0.0, [p0]
    root = np.sqrt(eta * kappa / 2)
    for k, current in enumerate(record.current.ravel()):
        q = q0 * np.exp(-kappa * k * dt / 2)
        dw = (current - 2 * root * q) * dt
        milstein = root**2 * a2 * (dw**2 - dt)
        a0 += (-3 * gamma * q**2 + kappa * (a2 - a0) / 2) * dt + root * a1 * dw + milstein
        a1 += (-6 * gamma * q - kappa * a1) * dt + 2 * root * a2 * dw
        a2 += (-3 * gamma - 1.5 * kappa * a2) * dt
        expected.append(a0 + a2 / 2)

    ours = cmm.filter_record(model, record).expectation.values.ravel()
    np.testing.assert_allclose(ours, expected, atol=3 * dt)


@pytest.mark.parametrize(("integrator", "tolerance"), [("splitting", 2e-6), ("euler", 1e-2)])
def test_a_quadratic_hamiltonian_gives_the_kalman_filter(integrator, tolerance):
    kappa, eta, n_th, dt, bins = 0.9, 0.7, 0.3, 1e-3, 600
    mean, covariance = np.array([0.4, -0.8]), np.array([[1.3, 0.5], [0.5, 0.6]])
    model = cmm.Model(
        modes=[cmm.Mode(kappa=kappa, eta=eta, n_th=n_th)],
        input={"mean": mean, "covariance": covariance},
        hamiltonian="0.6*Q^2 - 0.3*Q + 0.5*P + 0.2*Q*P",
        observables={"Q": "Q", "P": "P"},
        nullifiers={"Q": "Q", "P": "P"},
    )
    record = shot_noise(2, bins, dt)
    drift = np.array([[0.2 - kappa / 2, 0], [-1.2, -0.2 - kappa / 2]])
    c = np.sqrt(2 * eta * kappa)

    def rate(_, state, current):
        x, v = state[:2], state[2:].reshape(2, 2)
        gain = c * (v[:, 0] - [0.5, 0])
        dv = drift @ v + v @ drift.T + kappa * (n_th + 0.5) * np.eye(2) - np.outer(gain, gain)
        return [*(drift @ x + [0.5, 0.3] + gain * (current - c * x[0])), *dv.flat]

    state = [*mean, *covariance.flat]
    for current in record.current.ravel():
        state = solve_ivp(rate, (0, dt), state, args=(current,), rtol=1e-10, first_step=dt).y[:, -1]

    end = cmm.filter_record(model, record, integrator=integrator).isel(trajectory=0, time=-1)
    np.testing.assert_allclose(end.expectation, state[:2], atol=tolerance)
    np.testing.assert_allclose(end.nullifier_covariance.values.flat, state[2:], atol=tolerance)


@pytest.mark.parametrize("how", ["gate", "hamiltonian"])
def test_the_third_moment_of_p_holds_the_moyal_term(how):
    gamma = 0.4
    model = cmm.Model(modes=[cmm.Mode(kappa=0)], observables={"x": "P^3"}, **{how: f"{gamma}*Q^3"})
    # ⟨P³⟩ from the wave function itself.
    q = np.linspace(-12, 12, 4096, endpoint=False)
    amplitude = np.abs(np.fft.fft(np.exp(-(q**2) / 2 - 1j * gamma * q**3))) ** 2
    p = 2 * np.pi * np.fft.fftfreq(len(q), q[1] - q[0])
    expected = (amplitude * p**3).sum() / amplitude.sum()
    classical = -9 * gamma / 4 - 27 * gamma**3 * 15 / 8

    assert expected == pytest.approx(classical + 1.5 * gamma)
    assert cmm.simulate(model, 1, 1, steps=3).expectation[0, -1].item() == pytest.approx(expected)
    assert cmm.exact(model, 1).expectation_mean[-1].item() == pytest.approx(expected)


@pytest.mark.parametrize("degree", [3, 4, 5, 6])
def test_a_gate_without_loss_keeps_the_inputs_variance(degree):
    run = cmm.simulate(driven_gate(degree, 0.3, kappa=0, alpha=0.5 + 2j), 1, 2, steps=7)
    np.testing.assert_allclose(run.nullifier_variance[:, -1], 0.5 * 10**-0.7, rtol=1e-9)


def test_uncoupled_modes_equal_single_ones():
    modes = [cmm.Mode(kappa=1, eta=0.6), cmm.Mode(kappa=2, eta=0), cmm.Mode(kappa=0.3, eta=0.9)]
    phases = ["0.2*Q{0}^3", "0.1*Q{0}^4 + P{0}", "0.3*Q{0}^3 + 0.05*Q{0}*P{0}"]
    together = cmm.Model(
        modes=modes,
        hamiltonian=" + ".join(phase.format(j) for j, phase in enumerate(phases, 1)),
        observables={"first": "P1^2", "third": "Q3*P3", "product": "P1^2*Q3*P3", "second": "P2"},
    )
    record = shot_noise(3, 200, 0.005, 1, 2)
    joint = cmm.filter_record(together, record).expectation.values[0].T

    def alone(j, observable):
        keys = {"hamiltonian": phases[j].format(1), "observables": {"x": observable}}
        model = cmm.Model(modes=[modes[j]], **keys)
        if j == 1:
            return cmm.simulate(model, 1, 1, steps=200, save=201).expectation.values.ravel()
        column = cmm.Record(record.current[0, :, j // 2], record.dt)
        return cmm.filter_record(model, column).expectation.values.ravel()

    first, third = alone(0, "P^2"), alone(2, "Q*P")
    np.testing.assert_allclose(joint, [first, third, first * third, alone(1, "P")], atol=1e-12)


@pytest.mark.parametrize(("integrator", "order"), [("splitting", 2), ("euler", 1)])
def test_ensemble_means_converge_at_the_integrators_order(integrator, order):
    # Without a record the ensemble's mean has no sampling error.
    steps = np.array([16, 32, 64, 128, 256])
    runs = [cmm.simulate(driven_gate(eta=0), 1, 2, steps=n, integrator=integrator) for n in steps]
    errors = [abs(run.xi_unc[-1].item() - 1.1328310) for run in runs]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


def test_a_monitored_ensembles_mean_converges_at_second_order():
    steps = np.array([2, 4, 8])
    runs = [cmm.simulate(driven_gate(), 1, 1_000_000, steps=n, save=2) for n in steps]
    errors = [abs(run.xi_corr[-1].item() - 0.6864942) for run in runs]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_a_chain_of_twenty_triads_has_the_bulk_variances():
    end = cmm.simulate(triad_chain(20), 0.25, 2000, steps=20, save=2).isel(time=-1)
    bulk = end.nullifier_variance.isel(nullifier=slice(2, 18)).mean("nullifier")
    assert abs(bulk.mean() - 0.2907785) < 4 * bulk.std() / np.sqrt(2000)


@pytest.mark.parametrize("term", ["Q", "P", "Q*P"])
@pytest.mark.parametrize("steps", [1, 3, 10])
def test_a_pulse_shorter_than_a_step_keeps_its_area(term, steps):
    model = cmm.Model(
        modes=[cmm.Mode(kappa=0, alpha=(1 + 1j) / np.sqrt(2))],
        hamiltonian=f"5e3*pulse(0.3, 0.3001)*{term}",
        observables={"Q": "Q", "P": "P"},
    )
    expected = {"Q": [1, 0.5], "P": [1.5, 1], "Q*P": np.exp([0.5, -0.5])}[term]
    np.testing.assert_allclose(cmm.simulate(model, 1, 1, steps=steps).expectation[0, -1], expected)
    np.testing.assert_allclose(cmm.exact(model, 1).expectation_mean[-1], expected)


def test_a_drive_that_depends_on_time_moves_the_mean_as_it_should():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, eta=0)], hamiltonian="sin(3*t)*P", observables={"Q": "Q"}
    )
    run = cmm.simulate(model, 5, 1, steps=10_000, save=10_001)
    t = run.time.values
    expected = np.exp(-t / 2) * cumulative_trapezoid(np.exp(t / 2) * np.sin(3 * t), t, initial=0)
    np.testing.assert_allclose(run.expectation.values.ravel(), expected, atol=1e-6)


def test_a_step_of_thousands_of_lifetimes_reaches_the_bath():
    mode = cmm.Mode(kappa=5000, n_th=0.3, alpha=3, squeezing_db=10, eta=0)
    model = cmm.Model(modes=[mode], observables={"Q": "Q^2", "P": "P^2"})
    np.testing.assert_allclose(cmm.simulate(model, 1, 1, steps=1).expectation[0, -1], 0.8)


def test_a_quartic_centred_at_100_is_as_accurate_as_one_at_0():
    def centred_at(q):
        return cmm.Model(
            modes=[cmm.Mode(kappa=1, squeezing_db=5, alpha=complex(q, q) / np.sqrt(2))],
            hamiltonian=f"(Q - {q})^4/8 + {q}*(P - Q)/2",
            nullifiers={"N": f"P - {q} + (Q - {q})^3/2"},
        )

    near, far = (cmm.simulate(centred_at(q), 1, 50, steps=100, keep_record=True) for q in (0, 100))
    # The drive that holds P at 100 is a kick, so it adds a known error of (κΔt)²/48 to the mean.
    np.testing.assert_allclose(far.nullifier_variance, near.nullifier_variance, rtol=1e-8)
    np.testing.assert_allclose(far.nullifier_mean, near.nullifier_mean, atol=100 * 0.01**2 / 48)
    exact = [cmm.exact(centred_at(q), 1).variance_corr for q in (0, 100)]
    np.testing.assert_allclose(*exact, rtol=1e-8)
    filtered = cmm.filter_record(centred_at(100), kept_record(far), save=11)
    np.testing.assert_allclose(filtered.nullifier_variance, near.nullifier_variance, rtol=1e-8)


def test_a_variance_that_rounding_has_eaten_is_withheld():
    model = driven_gate(14, kappa=0, squeezing_db=10)
    with pytest.raises(cmm.NumericalError, match="rounding"):
        cmm.simulate(model, 1, 2, steps=1)
    with pytest.raises(cmm.NumericalError, match="rounding"):
        cmm.exact(model, 1)


def test_an_overflow_is_withheld():
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="900*Q*P", nullifiers={"N": "Q"})
    with pytest.raises(cmm.NumericalError, match="overflow"):
        cmm.simulate(model, 1, 2, steps=5)
    with pytest.raises(cmm.NumericalError, match="overflow"):
        cmm.exact(model, 1)
