from functools import reduce
from itertools import permutations, product

import numpy as np
import pytest
from scipy.optimize import minimize

import cmm

CUTOFF = 12
LOWER = np.diag(np.sqrt(np.arange(1, CUTOFF)), 1)
OPERATORS = {"Q": (LOWER + LOWER.T) / np.sqrt(2), "P": (LOWER - LOWER.T) / (1j * np.sqrt(2))}


def operator(r, n, ordering):
    word = "Q" * r + "P" * n
    words = {"qp": [word], "pq": [word[::-1]], "weyl": set(permutations(word))}[ordering]
    return sum(reduce(np.matmul, map(OPERATORS.get, w), np.eye(CUTOFF)) for w in words) / len(words)


def moments(ordering):
    """Of an entangled state of two modes that stays well below the cutoff."""
    state = np.zeros((CUTOFF, CUTOFF), complex)
    state[:3, :3] = np.random.default_rng(0).normal(size=(3, 3, 2)) @ [1, 1j]
    state /= np.linalg.norm(state)
    return {
        f"Q1^{r}*P1^{n}*Q2^{s}*P2^{m}": np.vdot(
            state, operator(r, n, ordering) @ state @ operator(s, m, ordering).T
        )
        for r, n, s, m in product(range(4), range(4), range(2), range(3))
    }


@pytest.mark.parametrize(("source", "to"), list(permutations(["weyl", "qp", "pq"], 2)))
def test_reordering_agrees_with_operator_algebra(source, to):
    assert cmm.reorder(moments(source), to, source=source, modes=2) == pytest.approx(moments(to))


def test_a_missing_lower_moment_is_named():
    with pytest.raises(cmm.InputError, match=r"Q\^2\*P needs the moment Q;"):
        cmm.reorder({"Q^2*P": 1.0}, "qp")


@pytest.mark.parametrize(("r", "z"), [(2, -0.3), (3, 2.0), (4, 0.1), (5, 0.01), (6, 1.0)])
def test_the_bound_is_the_least_variance_of_a_gaussian(r, z):
    x, weights = np.polynomial.hermite_e.hermegauss(20)
    weights /= weights.sum()

    def variance(state):
        v, slope, mean = np.exp(state[0]), *state[1:]
        values = slope * x + z * (mean + np.sqrt(v) * x) ** r
        return 1 / (4 * v) + weights @ values**2 - (weights @ values) ** 2

    best = minimize(variance, [-1, 0.1, 0.1], tol=1e-12).fun
    assert cmm.gaussian_bound(r, z) == pytest.approx(best)


@pytest.mark.parametrize(("r", "z"), [(1, 1), (2.5, 1), (2, 0), (2, float("nan"))])
def test_the_bound_is_refused_where_it_is_undefined(r, z):
    with pytest.raises(cmm.InputError):
        cmm.gaussian_bound(r, z)


def test_an_unknown_ordering_is_refused_under_its_arguments_name():
    with pytest.raises(cmm.InputError, match="source: must be 'weyl', 'qp' or 'pq', not 'normal'"):
        cmm.reorder({"Q": 1.0}, "qp", source="normal")
