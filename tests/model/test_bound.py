"""The Gaussian bounds, against a direct search over Gaussian states."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

import cmm
from cmm.model.bound import bounds_of
from cmm.model.expression import parse
from cmm.model.polynomial import gaussian_moments


def triad(weight="1", a="0.7", b="0.7", c="0.7"):
    return [f"{weight}*P1 + {a}*Q2*Q3", f"{weight}*P2 + {b}*Q1*Q3", f"{weight}*P3 + {c}*Q1*Q2"]


def bounds(texts, modes):
    terms = [parse(text, {}, modes).terms for text in texts]
    return bounds_of(
        [list(t) for t in terms], modes, np.array([x for t in terms for x in t.values()])
    )


def summed_variance(texts, modes):
    """As a function of a pure Gaussian state's mean and of the generator of its covariance."""
    nullifiers = [parse(text, {}, modes) for text in texts]
    squares = [n * n for n in nullifiers]
    form, upper = np.kron([[0, 1], [-1, 0]], np.eye(modes)), np.triu_indices(2 * modes)

    def variance(x):
        generator = np.zeros((2 * modes, 2 * modes))
        generator[upper] = x[modes:]
        symplectic = expm(form @ (generator + generator.T))
        moment = gaussian_moments([*x[:modes], *[0.0] * modes], symplectic @ symplectic.T / 2)
        return sum(s.average(moment) for s in squares) - sum(
            n.average(moment) ** 2 for n in nullifiers
        )

    return variance, modes + len(upper[0])


@pytest.mark.parametrize(
    ("texts", "modes"),
    [
        (["P + Q^2 + 1"], 1),
        (["-P - Q^2"], 1),
        (["2*P + 2*Q^2"], 1),
        (["P + (Q-1)^2"], 1),
        (["P*49/49 + Q^2"], 1),
        (["0.5*P - 0.3*Q^3 + 0.2*Q^2 + Q"], 1),
        (["3*P + 0.1*(Q - 0.3)^4 - Q + 2"], 1),
        (["P1 + P2 + Q1^2 + Q2"], 2),
        (["P1 + 0.5*P2 + 0.4*(Q1 - 0.5*Q2 + 0.2)^3"], 2),
        (["P1 + Q1^2", "P2 - 0.2*Q2^3"], 2),
        (triad(), 3),
        (triad(weight="2", b="-0.7"), 3),
    ],
    ids=str,
)
def test_gaussian_states_reach_the_bound_and_none_beats_it(texts, modes):
    bound, (variance, size) = bounds(texts, modes).joint(), summed_variance(texts, modes)
    rng = np.random.default_rng(0)
    assert min(variance(x) for x in rng.normal(scale=0.15, size=(200, size))) > bound
    best = minimize(variance, rng.normal(scale=0.05, size=size), method="BFGS")
    assert best.fun == pytest.approx(bound, rel=1e-6)


@pytest.mark.parametrize(
    ("texts", "modes"),
    [
        (["P1 + Q2^2"], 2),
        (["P + Q"], 1),
        (["Q^2"], 1),
        (["P + Q^4 + Q^2"], 1),
        (["P + (Q-1)^4 + 1e-9*Q^2"], 1),
        (["P1 + Q1^2 + Q2^2"], 2),
        (["P1 - P2 + (Q1 + Q2)^2"], 2),
        (["P + Q^2", "P - Q^2"], 1),
        (triad()[:2], 3),
        (triad(c="0.8"), 3),
        ([*triad(), "P1 + Q1^2"], 3),
        (["P1 + Q2*Q3", "P2 + Q1*Q3 + Q3*Q4", "P3 + Q1*Q2 + Q2*Q4", "P4 + Q2*Q3"], 4),
    ],
    ids=str,
)
def test_no_bound_is_claimed_where_none_is_known(texts, modes):
    assert np.isnan(bounds(texts, modes).joint())


def test_the_papers_triad_has_the_reference_bound():
    strength = repr(1.5 * np.exp(0.125).item())
    assert bounds(triad("1", *[strength] * 3), 3).joint() == pytest.approx(3.2045562, abs=1.5e-7)


def test_a_bound_follows_the_terms_that_are_there_at_each_time():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=0)],
        nullifiers={"N": "P + (1 - t)*Q^2 + pulse(0.4, 0.6)*(Q^4 - Q^2/2)"},
    )
    data = cmm.exact(model, 1.0, save=3)
    expected = [cmm.gaussian_bound(2, 1.0), cmm.gaussian_bound(4, 1.0), np.nan]
    np.testing.assert_allclose((data.variance_unc / data.xi_unc)[:, 0], expected)
    assert "NaN for N" in data.xi_unc.comment
