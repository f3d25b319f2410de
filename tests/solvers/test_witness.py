"""`witness: best` against a direct search over z, and the ξ by which each nullifier is judged."""

import numpy as np
import pytest
from scipy.optimize import minimize

import cmm


def at_end(model, **options):
    return cmm.exact(model, 1.0, save=2, **options).isel(time=-1)


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
@pytest.mark.parametrize(
    ("weight", "z"), [(1, 1e-8), (1, -1e12), (1, 1e-100), (1, -1), (1e9, 1), (1e-9, 1)]
)
def test_the_best_witness_does_not_depend_on_the_z_that_was_written(weight, z, feedforward):
    def best(nullifier):
        mode = cmm.Mode(kappa=1, squeezing_db=7)
        model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": nullifier})
        return at_end(model, witness="best", feedforward=feedforward)

    found, plain = best(f"{weight}*P + {z}*Q^2"), best("P + Q^2")
    for kind in ("unc", "corr"):
        assert found[f"xi_{kind}"].item() == pytest.approx(plain[f"xi_{kind}"].item(), rel=1e-10)
        assert found[f"z_{kind}"].item() / weight == pytest.approx(plain[f"z_{kind}"].item())


def good_and_poor(z1, z2, coupling):
    return cmm.Model(
        modes=[cmm.Mode(kappa=0.1, squeezing_db=7), cmm.Mode(kappa=1, n_th=0.5, eta=0.3)],
        hamiltonian=f"Q1^3/3 + 0.1*Q2^4 + {coupling}*Q1^2*Q2",
        nullifiers={"good": f"P1 + {z1}*Q1^2", "poor": f"P2 + {z2}*Q2^3"},
    )


@pytest.mark.parametrize(("coupling", "feedforward"), [(0, "displacement"), (0.1, "shear")])
def test_the_best_joint_witness_is_the_least_over_all_z(coupling, feedforward):
    def fixed(z):
        return at_end(good_and_poor(*z, coupling), feedforward=feedforward)

    best = at_end(good_and_poor(1e-7, -30, coupling), feedforward=feedforward, witness="best")
    search = minimize(lambda z: fixed(z).xi_joint_corr.item(), [1, 0.2], method="Nelder-Mead")
    assert best.xi_joint_corr.item() == pytest.approx(search.fun, rel=1e-6)
    np.testing.assert_allclose(best.z_joint_corr, search.x, rtol=2e-3)
    assert fixed(best.z_corr.values).xi_joint_corr > 1.001 * search.fun  # the two z differ
    assert (best.xi_corr < fixed(search.x).xi_corr).all()


def test_an_ensemble_estimates_the_best_joint_witness():
    data = cmm.sweep(model=good_and_poor(1, 1, 0), duration=1, witness="best", trajectories=4000)
    width = data.xi_joint_unc_high - data.xi_joint_unc_low
    assert abs(data.xi_joint_unc - data.xi_joint_unc_exact) < width < 0.1
    assert data.xi_joint_corr.item() == pytest.approx(data.xi_joint_corr_exact.item(), rel=0.01)


def cubic_beside_vacuum():
    triad = {"B": "P2 + 0.5*Q3*Q4", "C": "P3 + 0.5*Q2*Q4", "D": "P4 + 0.5*Q2*Q3"}
    return cmm.Model(
        modes=[cmm.Mode(kappa=1, squeezing_db=9), *[cmm.Mode(kappa=1)] * 3],
        gate="Q1^3/3",
        nullifiers={"A": "P1 + Q1^2", **triad},
    )


def test_a_hyperedge_has_the_witness_of_its_own_sum():
    start = cmm.exact(cubic_beside_vacuum(), 1.0, save=2).isel(time=0)
    v = np.linspace(0.1, 2, 100_001)
    vacuum = (0.5 + 0.25 * 0.25) / (1 / (4 * v) + 0.25 * v**2).min()
    np.testing.assert_allclose(start.xi_hyperedge_unc, [np.nan, *[vacuum] * 3])
    assert start.xi_joint_unc < 1 < vacuum


def test_vacuum_modes_get_no_lifetime_from_their_neighbour():
    model = cubic_beside_vacuum()
    lifetimes = cmm.project(model=model, duration=0.1, trajectories=0).lifetime_corr_exact
    assert (lifetimes.values > 0).tolist() == [True, False, False, False]


def test_a_power_in_an_observable_is_a_weyl_symbol():
    square = {"n2": "((Q^2 + P^2 - 1)/2)^2 - 1/4"}
    model = cmm.Model(modes=[cmm.Mode(kappa=0, fock=3)], observables=square)
    assert at_end(model).expectation_mean.item() == pytest.approx(9)
