"""Apply the reported correction to a state that QuTiP conditioned on the same record."""

import numpy as np
import pytest

import cmm

qutip = pytest.importorskip("qutip")

BINS, DT = 500, 1e-3


def conditioned(hamiltonian, lowering, start):
    """The last state of one trajectory with κ = η = 1 on each of these modes, and its record."""
    result = qutip.ssesolve(
        hamiltonian,
        start,
        np.arange(BINS + 1) * DT,
        sc_ops=lowering,
        seeds=1,
        ntraj=1,
        options={
            "dt": DT / 4,
            "store_measurement": "start",
            "progress_bar": "",
            "method": "platen",
            "store_states": False,
            "store_final_state": True,
            "keep_runs_results": True,
        },
    )
    return result.runs_final_states[0], cmm.Record(result.measurement[0].T.real[None], DT)


def quadratures(a):
    return (a + a.dag()) / np.sqrt(2), (a - a.dag()) / (1j * np.sqrt(2))


def moved(state, generator):
    return (-1j * generator).expm() * state


def mean_and_variance(operator, state):
    return qutip.expect(operator, state).real, qutip.variance(operator, state).real


def test_the_shear_or_two_displacements_leave_the_reported_variance():
    cutoff, z = 60, 0.4
    a = qutip.destroy(cutoff)
    q, p = quadratures(a)
    start = (
        qutip.displace(cutoff, 0.7)
        * qutip.squeeze(cutoff, -0.15 * np.log(10))
        * qutip.basis(cutoff)
    )
    state, record = conditioned(0.15 * q**3, [a], start)
    mode = cmm.Mode(kappa=1, squeezing_db=3, alpha=0.7)
    model = cmm.Model(modes=[mode], hamiltonian="0.15*Q^3", nullifiers={"N": f"P + {z}*Q^2"})
    end = cmm.filter_record(model, record, feedforward="shear").isel(time=-1)
    b, mu, variance = end.shear.item(), end.nullifier_mean.item(), end.nullifier_variance.item()

    nullifier = p + z * q**2
    assert mean_and_variance(nullifier, state)[1] > variance + 0.01  # so the shear matters
    sheared = moved(moved(state, b * q**2 / 2), mu * q)
    displaced = moved(moved(state, -b / (2 * z) * p), (mu + b**2 / (4 * z)) * q)
    for corrected in (sheared, displaced):
        assert mean_and_variance(nullifier, corrected) == pytest.approx((0, variance), abs=5e-4)


def test_a_shear_between_two_modes_leaves_the_reported_variances():
    cutoff = 18
    modes = [qutip.destroy(cutoff) & qutip.qeye(cutoff), qutip.qeye(cutoff) & qutip.destroy(cutoff)]
    (q1, p1), (q2, p2) = map(quadratures, modes)
    start = qutip.coherent(cutoff, 0.5) & qutip.coherent(cutoff, -0.4)
    state, record = conditioned(0.3 * q1**2 * q2, modes, start)
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, alpha=0.5), cmm.Mode(kappa=1, alpha=-0.4)],
        hamiltonian="0.3*Q1^2*Q2",
        nullifiers={"A": "P1 + 0.6*Q1*Q2", "B": "2*P2 + P1 + 0.6*Q1^2"},
    )
    end = cmm.filter_record(model, record, feedforward="shear").isel(time=-1, trajectory=0)
    b, shift = end.shear.values, np.linalg.solve([[1, 0], [1, 2]], -end.nullifier_mean.values)
    assert abs(b[0, 1]) > 0.05

    state = moved(state, (b[0, 0] * q1**2 + 2 * b[0, 1] * q1 * q2 + b[1, 1] * q2**2) / 2)
    state = moved(state, -shift[0] * q1 - shift[1] * q2)
    nullifiers = [p1 + 0.6 * q1 * q2, 2 * p2 + p1 + 0.6 * q1**2]
    for nullifier, variance in zip(nullifiers, end.nullifier_variance.values, strict=True):
        assert mean_and_variance(nullifier, state) == pytest.approx((0, variance), abs=5e-4)
