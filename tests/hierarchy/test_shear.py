"""The shear on trajectories, against a dense least squares on their plain moments."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from example_models import random_model, shot_noise, triad_chain

import cmm
from cmm.compiler import tape
from cmm.hierarchy.shear import exact_operations, pattern_of
from cmm.model.model import system_of

pytestmark = pytest.mark.filterwarnings("ignore::cmm.RecordWarning")  # the records are noise


def three_modes(*nullifiers, hamiltonian="0.4*Q1*Q2*Q3 + 0.2*Q1^3", **keys):
    modes = [
        cmm.Mode(kappa=1, squeezing_db=4, alpha=0.3),
        cmm.Mode(kappa=0.5, squeezing_db=-2, eta=0.7),
        cmm.Mode(kappa=0.7, n_input=0.3, eta=0),
    ]
    named = {f"N{a}": text for a, text in enumerate(nullifiers)}
    return cmm.Model(modes=modes, hamiltonian=hamiltonian, nullifiers=named, **keys)


def weights_of(model, time):
    """W, from the nullifiers' means in states with one momentum displaced."""
    count = len(model.modes)
    means = []
    for shift in [np.zeros(count), *np.eye(count)]:
        probe = cmm.Model(
            parameters=model.parameters,
            modes=[cmm.Mode(kappa=0, alpha=1j * x / np.sqrt(2)) for x in shift],
            observables=model.nullifiers,
        )
        means.append(cmm.exact(probe, time, save=2))
    values = np.array([data.expectation_mean[-1] for data in means])
    return np.round(values[1:] - values[0], 12).T


def least_squares(model, record):
    """At the end: the least b that minimises the summed variance, and the means and covariance."""
    count, first = len(model.modes), len(model.nullifiers)
    positions = {f"q{j}": f"Q{j + 1}" for j in range(count)}
    keys = model.model_dump(exclude_defaults=True) | {
        "nullifiers": {**model.nullifiers, **positions}
    }
    plain = cmm.filter_record(cmm.Model(**keys), record)
    mean, joint = plain.nullifier_mean.values[0, -1], plain.nullifier_covariance.values[0, -1]
    weights = weights_of(model, plain.time[-1].item())
    basis = []  # orthonormal, so that the least solution is the least b
    for j, k in combinations_with_replacement(range(count), 2):
        basis.append(np.zeros((count, count)))
        basis[-1][j, k] = basis[-1][k, j] = 1 if j == k else 0.5**0.5
    root = np.linalg.cholesky(joint[first:, first:])
    design = np.array([(weights @ b @ root).ravel() for b in basis]).T
    target = np.linalg.solve(root, joint[first:, :first]).T.ravel()
    shear = np.tensordot(np.linalg.lstsq(design, target, rcond=1e-9)[0], basis, 1)
    after = np.hstack([np.eye(first), -weights @ shear])
    return shear, after @ mean, after @ joint @ after.T


MODELS = {
    **{f"random {seed}": random_model(seed) for seed in range(6)},
    "chain": triad_chain(6),
    "one nullifier of three": three_modes("P1 + 0.3*Q2*Q3"),
    "a sum of momenta": three_modes("P1 - 2*P2 + 0.3*Q1*Q3", "Q1^2 + Q2"),
    "rows that depend on each other": three_modes("P1 + P2 + Q1^2", "0.3*P1 + 0.3*P2 + Q3^2"),
    "rows that meet at the end": three_modes("P1 + P2 + Q1^2", "P1 + 2*t*P2 + Q1*Q3"),
    "rows that nearly meet": three_modes("P1 + P2 + Q1^2", "P1 + 1.01*P2 + Q1*Q3"),
    "a weight that ends at zero": three_modes("(1 - 2*t)*P1 + Q1^2", "P2 + Q1*Q2"),
    "more nullifiers than modes": three_modes("P1 + Q1^2", "P1 - Q2^3", "P2", "P3 + P2 + Q1"),
    "no momentum": three_modes("Q1^2"),
    "pairs that only the shear joins": three_modes(
        "P1 + Q2^2", "P2 + Q3", "P3 + Q3^2", hamiltonian="0"
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_shear_is_the_least_that_minimises_the_summed_variance(name):
    model = MODELS[name]
    record = shot_noise(1, 20, 0.025, 1, len(system_of(model).monitored))
    found = cmm.filter_record(model, record, feedforward="shear").isel(trajectory=0, time=-1)
    shear, mean, covariance = least_squares(model, record)
    np.testing.assert_allclose(found.shear, shear, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.nullifier_mean, mean, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose(found.nullifier_variance, np.diag(covariance), rtol=1e-8)
    if len(mean) > 1:
        np.testing.assert_allclose(found.nullifier_covariance, covariance, rtol=1e-8, atol=1e-9)


def test_the_shear_of_a_chain_joins_only_the_modes_of_one_triad():
    structure = system_of(triad_chain(30)).structure
    pattern = pattern_of(structure)
    assert set(pattern.entries) == {(j, k) for j in range(30) for k in range(j, min(j + 3, 30))}
    assert pattern.pairs == structure.pairs


def test_a_shear_covers_the_modes_that_have_no_detector():
    data = cmm.filter_record(
        MODELS["a sum of momenta"], shot_noise(1, 9, 0.01, 1, 2), feedforward="shear"
    )
    assert data.mode.values.tolist() == data.other_mode.values.tolist() == [1, 2, 3]
    assert np.isnan(data.innovation_mean[0]).values.tolist() == [False, False, True]


def test_too_many_joined_modes_are_refused():
    total = " + ".join(f"P{j}" for j in range(1, 22))
    model = cmm.Model(modes=[cmm.Mode(kappa=1)] * 21, nullifiers={"N": total})
    with pytest.raises(cmm.InputError, match="join fewer modes"):
        cmm.filter_record(model, shot_noise(1, 2, 0.01, 1, 21), feedforward="shear")


def linked(count, cubic):
    modes = range(1, count + 1)
    return cmm.Model(
        modes=[cmm.Mode(kappa=1)] * count,
        hamiltonian=" + ".join(f"0.1*Q{j}^3" for j in modes[:cubic]),
        nullifiers={f"N{j}": f"P{j} - P{j + 1} + {int(j <= cubic)}*Q{j}^2" for j in modes[:-1]},
    )


def test_an_exact_shear_that_is_too_large_is_refused_before_it_is_traced(monkeypatch):
    monkeypatch.setattr("cmm.hierarchy.shear.best_shear", None)
    with pytest.raises(cmm.InputError, match="join fewer modes"):
        cmm.exact(linked(20, 20), 1, feedforward="shear")


@pytest.mark.parametrize("cubic", [1, 3, 7])
def test_no_shear_that_could_be_traced_is_refused_by_the_estimate(monkeypatch, cubic):
    """0.2 traced up to 8 million operations, and the estimate refuses from 1.5 times that."""
    model = linked(7, cubic)
    estimate = exact_operations(system_of(model).structure)
    monkeypatch.setattr(tape, "MAX_VALUES", estimate / 1.5)
    with pytest.raises(cmm.InputError, match="too many operations"):
        cmm.exact(model, 1, save=2, feedforward="shear")
    monkeypatch.setattr(tape, "MAX_VALUES", estimate * 1.2)
    cmm.exact(model, 1, save=2, feedforward="shear")
