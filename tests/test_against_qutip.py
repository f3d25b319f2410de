"""cmm follows QuTiP's simulated records, in the cases that the paper's own checks leave out."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest

import cmm
from cmm.paper.qutip_trajectories import FockModel

pytest.importorskip("qutip")

WIDTH, DURATION = 1e-3, 0.5
# By the number of modes. QuTiP takes coefficients at a step's start, so it needs short steps.
STEPS = {1: 1e-4, 2: 1e-3}
TOLERANCE = 5e-4  # of an output's largest size, or of 1 if that is less


class Case(NamedTuple):
    """`model(x)` is compared at x = 1. At x = `slip` it holds a plausible mistake."""

    model: callable
    cutoff: int
    slip: float


def one_mode(hamiltonian, mode=None, **keys):
    return cmm.Model(
        modes=[{"kappa": 1.0, "eta": 0.7, "alpha": "0.5+0.3j", **(mode or {})}],
        hamiltonian=hamiltonian,
        **{"observables": {"P": "P", "QP": "Q*P", "P3": "P^3"}} | keys,
        nullifiers={"N": "P + 0.4*t*Q^2"},
    )


def two_modes(hamiltonian, etas=(0.8, 0.5), **keys):
    alphas = [{}, {}] if keys else [{"alpha": "0.3+0.2j"}, {"alpha": "-0.2+0.3j"}]
    return cmm.Model(
        modes=[
            {"kappa": kappa, "eta": eta, **alpha}
            for kappa, eta, alpha in zip((1.0, 0.6), etas, alphas, strict=True)
        ],
        hamiltonian=hamiltonian,
        observables={"P1": "P1", "P2": "P2", "mixed": "Q1*Q2*P1", "both": "P1*P2"},
        nullifiers={"N": "P2 + 0.1*Q1^2"},
        **keys,
    )


def correlated(x):
    """A mixed state with every kind of correlation. x = 0 transposes its block Cov(Qⱼ, Pₖ)."""
    block = np.array([[0.08, 0.12], [-0.05, -0.04]])
    block = x * block + (1 - x) * block.T
    q, p = np.array([[0.7, 0.12], [0.12, 0.66]]), np.array([[0.64, -0.1], [-0.1, 0.68]])
    state = {
        "mean": [0.3, -0.2, 0.1, 0.25],
        "covariance": np.block([[q, block], [block.T, p]]).tolist(),
    }
    return two_modes("0.1*Q1^2*Q2", input=state)


CASES = {
    "warm bath": Case(
        lambda x: one_mode("0.15*Q^3", {"n_th": 0.3 * x, "n_input": 0.1, "squeezing_db": 1}),
        50,
        0.7,
    ),
    "F that depends on time": Case(
        lambda x: one_mode(f"0.25*sin(6*t)*Q^3 + {x}*0.5*cos(4*t)*Q^2 + t*Q"), 40, -1
    ),
    "g0 that depends on time": Case(lambda x: one_mode(f"0.15*Q^3 + {x}*sin(5*t)*P"), 40, -1),
    "g1 that depends on time": Case(lambda x: one_mode(f"0.15*Q^3 + {x}*0.6*cos(5*t)*Q*P"), 40, -1),
    "gate": Case(lambda x: one_mode(0, gate=f"{x}*0.08*Q^3"), 40, -1),
    "momentum order 4": Case(
        lambda x: one_mode(
            f"0.1*Q^3 + {x}*0.03*Q^4", observables={"P4": "P^4", "QP4": "Q*P^4", "Q2P2": "Q^2*P^2"}
        ),
        60,
        -1,
    ),
    "G that is not symmetric": Case(
        lambda x: two_modes(f"0.1*Q1^2*Q2 + {0.7 * x - 0.2}*Q1*P2 + {0.5 - 0.7 * x}*Q2*P1"), 12, 0
    ),
    "correlated input": Case(correlated, 12, 0),
    "unmonitored mode": Case(lambda x: two_modes(f"{x}*0.1*Q1^2*Q2 + 0.3*Q1*P2", (0, 0.8)), 12, -1),
}


@cache
def reference(name):
    fock = FockModel(CASES[name].model(1), CASES[name].cutoff)
    step = STEPS[fock.system.modes]
    shape = round(DURATION / step), len(fock.system.monitored)
    noise = np.random.default_rng(0).normal(scale=step**0.5, size=shape)
    return fock.trajectory(noise, step, every=round(WIDTH / step))


def difference(name, x=1, integrator="splitting"):
    theirs = reference(name)
    record = cmm.Record(theirs.current.values, WIDTH)
    ours = cmm.filter_record(CASES[name].model(x), record, integrator=integrator)
    return max(
        (abs(ours[key][0] - theirs[key].values) / abs(theirs[key]).max("time").clip(1)).max().item()
        for key in ("expectation", "nullifier_mean", "nullifier_variance")
    )


@pytest.mark.parametrize("name", CASES)
def test_both_integrators_follow_qutip_and_a_slip_in_the_model_does_not(name):
    assert difference(name) < TOLERANCE
    assert difference(name, integrator="euler") < 20 * TOLERANCE
    assert difference(name, CASES[name].slip) > 30 * TOLERANCE
