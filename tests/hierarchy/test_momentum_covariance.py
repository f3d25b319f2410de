"""Carrying the momenta's covariance gives what carrying the section m₂ gives."""

import numpy as np
import pytest
from example_models import random_model, shot_noise
from scipy.linalg import expm

import cmm
from cmm.hierarchy import basis
from cmm.hierarchy.stepping import programs

pytestmark = pytest.mark.filterwarnings("ignore:the record")


def chain(modes, **keys):
    splitters = (f"0.7*(Q{j}*P{j + 1} - Q{j + 1}*P{j})" for j in range(1, modes))
    hamiltonian = " + ".join(["Q1^3/3", *splitters])
    modes = [cmm.Mode(kappa=1, eta=0.8, squeezing_db=j, alpha=0.1 * j) for j in range(modes)]
    return cmm.Model(modes=modes, hamiltonian=hamiltonian, **keys)


@pytest.mark.parametrize("seed", range(6))
def test_the_covariance_gives_the_moments_that_the_second_section_gives(seed, monkeypatch):
    keys = dict(random_model(seed)) | {"observables": {"a": "Q1^2*P1^2", "b": "Q1*P1"}}
    model = cmm.Model(**keys)
    record = shot_noise(seed, 100, 0.005, 3, sum(mode.eta > 0 for mode in model.modes))
    found = cmm.filter_record(model, record, feedforward="shear")

    monkeypatch.setattr(basis, "_covariance_pays", lambda structure: False)
    monkeypatch.setattr(
        "cmm.solvers.trajectories.engine.machine_for", programs.machine_for.__wrapped__
    )
    expected = cmm.filter_record(model.with_parameters(unit=1 + 1e-15), record, feedforward="shear")
    for name in ("expectation", "nullifier_mean", "nullifier_variance", "shear"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, atol=1e-12)


def test_seven_joined_modes_give_the_variance_of_the_one_mode_that_they_hide():
    """With equal inputs and losses, beam splitters only turn the modes into one another.

    A gate on the first mode at t = 0 is then found at the end in the turned mode, whose record is
    the turned sum of all seven.
    """
    count, bins, dt = 7, 400, 0.00125
    mode = cmm.Mode(kappa=1, eta=0.8, squeezing_db=4)
    turn = np.diag([0.7] * (count - 1), -1) - np.diag([0.7] * (count - 1), 1)

    def turned(name, t):
        weights = expm(turn * t)[:, 0].tolist()
        return "(" + " + ".join(f"({x!r})*{name}{j}" for j, x in enumerate(weights, 1)) + ")"

    end = bins * dt
    many = cmm.Model(
        modes=[mode] * count,
        gate="0.3*Q1^3",
        hamiltonian=" + ".join(f"0.7*(Q{j}*P{j + 1} - Q{j + 1}*P{j})" for j in range(1, count)),
        nullifiers={"N": f"{turned('P', end)} + {turned('Q', end)}^2"},
    )
    one = cmm.Model(modes=[mode], gate="0.3*Q^3", nullifiers={"N": "P + Q^2"})
    record = shot_noise(0, bins, dt, 1, count)
    weights = np.array([expm(turn * (k + 0.5) * dt)[:, 0] for k in range(bins)])
    summed = cmm.Record((record.current[0] * weights).sum(axis=1), dt)
    found, expected = (
        cmm.filter_record(many, record, save=2),
        cmm.filter_record(one, summed, save=2),
    )
    for name in ("nullifier_mean", "nullifier_variance"):
        np.testing.assert_allclose(found[name][0, -1], expected[name][0, -1], rtol=1e-5)


def test_a_chain_keeps_the_trajectories_of_version_0_2():
    run = cmm.simulate(chain(4, nullifiers={"N": "P1 + Q1^2"}), 0.5, 3, steps=20, seed=3)
    expected = [0.80424997894736, 0.7412933495652, 0.74979666306106]
    np.testing.assert_allclose(run.nullifier_variance[:, -1, 0], expected, rtol=1e-11)
