import numpy as np
import pytest
from example_models import (
    CUBIC_MAP,
    DRIVEN_GATES,
    MAP_ETAS,
    driven_gate,
    random_model,
    triad_chain,
)
from scipy.integrate import quad

import cmm

LAST_DIGIT = 1.5e-7


def at_end(model, duration=1.0, **recovery):
    return cmm.exact(model, duration, save=2, **recovery).isel(time=-1)


@pytest.mark.parametrize(("gate", "expected"), DRIVEN_GATES.items())
def test_driven_gates_match_wicks_theorem(gate, expected):
    end = at_end(driven_gate(*gate))
    found = cmm.gaussian_bound(gate[0] - 1, gate[1]), end.xi_unc.item(), end.xi_corr.item()
    assert found == pytest.approx(expected, abs=LAST_DIGIT)


@pytest.mark.parametrize("n_th", CUBIC_MAP)
def test_the_cubic_map_matches_wicks_theorem(n_th):
    found = [at_end(driven_gate(eta=eta, n_th=n_th)).xi_corr.item() for eta in MAP_ETAS]
    assert found == pytest.approx(CUBIC_MAP[n_th], abs=LAST_DIGIT)


def test_the_stored_triad_matches_wicks_theorem():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, squeezing_db=7)] * 3,
        gate="1.5*Q1*Q2*Q3",
        nullifiers={
            f"N{j}": f"P{j} + 1.5*exp(t/2)*Q{j % 3 + 1}*Q{(j + 1) % 3 + 1}" for j in (1, 2, 3)
        },
    )
    end = at_end(model, 0.25)
    np.testing.assert_allclose(end.variance_unc, 1.4708350, atol=LAST_DIGIT, rtol=0)
    np.testing.assert_allclose(np.diag(end.covariance_corr), 0.9808856, atol=LAST_DIGIT, rtol=0)
    assert end.xi_corr.isnull().all() and "only together" in end.xi_corr.comment
    joint = end.xi_joint_unc.item(), end.xi_joint_corr.item()
    assert joint == pytest.approx((1.376947, 0.918273), abs=10 * LAST_DIGIT)


def test_the_timing_workload_matches_wicks_theorem():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=0.5, eta=0.8, squeezing_db=4)],
        hamiltonian="0.35*Q^3",
        nullifiers={"N": "P + 1.575*Q^2"},
    )
    end = at_end(model, 1.5)
    found = end.variance_unc.item(), end.variance_corr.item()
    assert found == pytest.approx((1.2068647, 0.9520037), abs=LAST_DIGIT)


@pytest.mark.parametrize("modes", [5, 20])
def test_a_chains_bulk_matches_wicks_theorem_at_any_length(modes):
    bulk = at_end(triad_chain(modes), 0.25).isel(nullifier=slice(2, -2))
    np.testing.assert_allclose(bulk.variance_unc, 0.3137303, atol=LAST_DIGIT, rtol=0)
    np.testing.assert_allclose(bulk.variance_corr, 0.2907785, atol=LAST_DIGIT, rtol=0)


def test_a_stored_cubic_matches_its_closed_form_to_1e_8_at_every_time():
    z, eta, v = 0.4, 0.7, 0.5 * 10**0.6
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, eta=eta, squeezing_db=6)],
        gate=f"{z}*Q^3/3",
        nullifiers={"N": f"P + {z}*exp(t/2)*Q^2"},
    )
    exact = cmm.exact(model, 3.0)
    # Loss is a beam splitter onto a mode b, and the record measures b's position with efficiency η.
    kept = np.exp(-exact.time.values)
    lost = 1 - kept
    q = np.array([np.sqrt(kept), np.sqrt(lost)]).T  # in terms of (q₀, the vacuum)
    b = np.array([np.sqrt(lost), -np.sqrt(kept)]).T
    prior = np.diag([v, 0.5])
    form = z * (
        np.einsum("ti,tj,t->tij", q, q, kept**-0.5)
        - np.einsum("t,ij->tij", kept**0.5, np.diag([1, 0]))
    )
    seen = b @ prior * np.sqrt(eta)
    known = (
        np.einsum("ti,tj->tij", seen, seen)
        / (eta * (b @ prior * b).sum(1) + (1 - eta) / 2)[:, None, None]
    )
    total, removed = (2 * np.trace(form @ c @ form @ c, axis1=1, axis2=2) for c in (prior, known))
    total += kept * 0.25 / v + lost / 2
    np.testing.assert_allclose(exact.variance_unc[:, 0], total, rtol=1e-9)
    np.testing.assert_allclose(exact.variance_corr[:, 0], total - removed, rtol=1e-9)


def test_a_narrow_smooth_pulse_is_not_stepped_over():
    shape = "200*exp(-((t - 0.37)/0.001)^2)"
    model = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian=f"{shape}*Q", observables={"P": "P"})
    expected, _ = quad(
        lambda t: -200 * np.exp(-(((t - 0.37) / 0.001) ** 2) - (1 - t) / 2),
        0.36,
        0.38,
        epsrel=1e-12,
    )
    assert at_end(model).expectation_mean.item() == pytest.approx(expected, rel=1e-8)
    assert cmm.simulate(model, 1, 1).expectation[0, -1].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_match_large_ensembles(seed):
    model, count = random_model(seed), [200_000, 30_000, 10_000][seed % 3]
    exact = cmm.exact(model, 1.0, save=3)
    run = cmm.simulate(model, 1.0, count, steps=100, save=3, seed=seed)

    def agrees(samples, expected):
        error = 4.5 * samples.std(axis=0) / np.sqrt(count) + 2e-4 * np.abs(expected).max()
        return (np.abs(samples.mean(axis=0) - expected) <= error).all()

    several = "covariance_corr" in exact
    name = "covariance" if several else "variance"
    conditional = run[f"nullifier_{name}"].values
    mu = run.nullifier_mean.values - run.nullifier_mean.values.mean(axis=0)
    spread = mu[..., :, None] * mu[..., None, :] if several else mu**2
    assert agrees(conditional, exact[f"{name}_corr"].values)
    assert agrees(conditional + spread, exact[f"{name}_unc"].values)
    assert agrees(run.expectation.values, exact.expectation_mean.values)


# (degree, eta): xi_unc with the fixed shear, with the best z (and that z); xi_corr with the best z
# (and that z), with the shear, and with both (and that z). All by Wick's theorem.
BEST = {
    (3, 1): (1.1328310, 1.1277435, 1.038885, 0.6012175, 0.823260, 0.6203710, 0.5182315, 0.700856),
    (3, 0.6): (1.1328310, 1.1277435, 1.038885, 0.8150870, 0.903144, 0.8040757, 0.7494689, 0.804623),
    (4, 1): (1.1029449, 1.0929644, 0.519924, 0.7577622, 0.492340, 0.5322051, 0.5183554, 0.473098),
    (5, 1): (1.2485345, 1.1930587, 0.112967, 0.9160298, 0.105436, 0.6992825, 0.6810327, 0.090764),
}


@pytest.mark.parametrize(("degree", "eta"), BEST)
def test_the_shear_and_the_best_witness_match_wicks_theorem(degree, eta):
    model = driven_gate(*next(gate for gate in DRIVEN_GATES if gate[0] == degree), eta=eta)
    best, shear = at_end(model, witness="best"), at_end(model, feedforward="shear")
    both = at_end(model, feedforward="shear", witness="best")
    found = [shear.xi_unc, best.xi_unc, best.z_unc, best.xi_corr, best.z_corr, shear.xi_corr]
    found = np.ravel([*found, both.xi_corr, both.z_corr])
    last_digit = np.array([1, 1, 10, 1, 10, 1, 1, 10]) * LAST_DIGIT
    assert (np.abs(found - BEST[degree, eta]) < last_digit).all()
    assert both.recovered.item() == pytest.approx(1 - both.xi_corr.item() / both.xi_unc.item())


def test_the_best_witness_does_not_depend_on_how_the_nullifier_is_written():
    keys = {"modes": [cmm.Mode(kappa=1, squeezing_db=7)], "hamiltonian": "Q^3/3"}
    model = cmm.Model(**keys, nullifiers={"a": "P - 40*Q^2", "b": "3 - 2*P - 1e-3*Q^2", "c": "P"})
    end = at_end(model, witness="best")
    np.testing.assert_allclose(end.xi_corr[:2], 0.6012175, atol=LAST_DIGIT, rtol=0)
    np.testing.assert_allclose(end.z_corr[:2], [0.823260, -2 * 0.823260], atol=3e-6, rtol=0)
    assert end.variance_corr[2].item() == at_end(model).variance_corr[2].item()
    assert "for c: Gaussian states can" in end.xi_corr.comment


@pytest.mark.parametrize("feedforward", ["displacement", "shear"])
def test_no_other_coefficients_beat_the_best_ones_of_two_coupled_modes(feedforward):
    def model(a, b):
        return cmm.Model(
            modes=[cmm.Mode(kappa=1, squeezing_db=5), cmm.Mode(kappa=0.5, eta=0.7, alpha=0.3)],
            hamiltonian="0.3*Q1^3 - 0.2*Q2^3 + 0.2*Q1^2*Q2 + 0.4*Q1*P2",
            nullifiers={"a": f"P1 + {a}*Q1^2", "b": f"P2 + {b}*Q2^2"},
        )

    best = at_end(model(1, 1), feedforward=feedforward, witness="best")
    z = best.z_corr.values
    np.testing.assert_allclose(at_end(model(*z), feedforward=feedforward).xi_corr, best.xi_corr)
    for k, change in [(0, 0.998), (0, 1.002), (1, 0.998), (1, 1.002)]:
        moved = at_end(model(*np.where(np.arange(2) == k, z * change, z)), feedforward=feedforward)
        assert moved.xi_corr[k] > best.xi_corr[k]


def test_a_thousand_nullifiers_each_get_the_value_that_they_have_alone():
    keys = {"modes": [cmm.Mode(kappa=1, squeezing_db=7)], "hamiltonian": "Q^3/3"}
    many = cmm.Model(**keys, nullifiers={f"N{k}": f"P + {k / 1000}*Q^2" for k in range(1, 1001)})
    end = at_end(many)
    assert end.xi_corr[-1].item() == pytest.approx(0.6864942, abs=LAST_DIGIT)
    two = at_end(cmm.Model(**keys, nullifiers={"a": "P + 0.003*Q^2", "b": "P + Q^2"}))
    assert end.covariance_corr[2, -1].item() == pytest.approx(two.covariance_corr[0, 1].item())


def test_too_many_covariances_are_refused_before_they_are_traced():
    many = {f"N{k}": f"P + {k}*Q^2" for k in range(1000)}
    with pytest.raises(cmm.InputError, match="500,500 covariances"):
        at_end(cmm.Model(modes=[cmm.Mode(kappa=1)], nullifiers=many), feedforward="shear")


def test_a_duration_in_the_wrong_unit_is_refused_at_once():
    with pytest.raises(cmm.InputError, match="unit of 1/kappa"):
        cmm.exact(driven_gate(kappa=1e6), 28.0)
