"""What the engine does around its step: pulses, couplings, groups, seeds."""

import numpy as np
import pytest
from example_models import driven_gate, triad_chain

import cmm


@pytest.mark.parametrize(("start", "stop"), [(0.01, 0.02), (0.08, 0.09)])
def test_a_pulse_inside_a_bin_is_damped_from_when_it_acts(start, stop):
    hamiltonian = f"100*pulse({start}, {stop})*Q"
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian=hamiltonian, nullifiers={"N": "P"})
    found = cmm.simulate(model, 1, 2, steps=10).nullifier_mean[0, -1].item()
    # dP/dt = −100 during the pulse, and P decays at the rate 1/2.
    assert found == pytest.approx(
        -200 * (np.exp(stop / 2) - np.exp(start / 2)) / np.e**0.5, abs=2e-4
    )


def test_a_gate_correlates_the_momenta_of_the_modes_that_it_couples():
    """P1 gains −2·Q1·Q2 and P2 gains −Q1², whose covariance is 2·⟨Q2⟩·2⟨Q1⟩Var(Q1) = 2."""
    modes = [cmm.Mode(kappa=1, alpha=0.5**0.5)] * 2
    model = cmm.Model(modes=modes, gate="Q1^2*Q2", nullifiers={"a": "P1", "b": "P2"})
    assert cmm.Filter(model, 1e-3).nullifier_covariance[0, 1] == pytest.approx(2)


def test_modes_in_groups_of_unlike_sizes_keep_their_own_rates():
    """Modes 1 and 3 are mixed and mode 2 is alone, so each part must be as it is by itself."""
    a, b, c = (cmm.Mode(kappa=k, n_th=k / 9, alpha=k + 1j, squeezing_db=k) for k in (1, 2, 3))
    current = np.random.default_rng(0).normal(scale=30, size=(100, 3))

    def variances(modes, hamiltonian, columns):
        nullifiers = {f"N{j}": f"P{j} + Q{j}^2" for j in range(1, len(modes) + 1)}
        live = cmm.Filter(
            cmm.Model(modes=modes, hamiltonian=hamiltonian, nullifiers=nullifiers), 1e-3
        )
        live.update(current[:, columns])
        return np.array([live.nullifier_mean, live.nullifier_variance])

    whole = variances([a, b, c], "Q1*P3 + 2*P1 + 0.7*Q2*P2 - P2", [0, 1, 2])
    np.testing.assert_allclose(whole[:, ::2], variances([a, c], "Q1*P2 + 2*P1", [0, 2]), rtol=1e-12)
    np.testing.assert_allclose(whole[:, 1:2], variances([b], "0.7*Q1*P1 - P1", [1]), rtol=1e-12)


@pytest.mark.parametrize(
    ("model", "count", "means"),
    [
        (driven_gate(), 3, [1.7141246265922, 2.0565739779862, 1.5261047063113]),
        (driven_gate(), 4229, [1.0946796643756, 4.7831540193501, 1.1381941786889]),
        (triad_chain(3), 1029, [0.0024945722307392, -0.037440705008331, -0.026036448841048]),
    ],
)
def test_a_seed_keeps_the_trajectories_of_version_0_1(model, count, means):
    run = cmm.simulate(model, 0.25, count, steps=40, seed=7)
    np.testing.assert_allclose(run.nullifier_mean[[0, count // 2, -1], -1, 0], means, rtol=1e-11)
