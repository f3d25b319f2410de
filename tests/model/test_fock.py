"""Inputs with photons as users write them, and what is made of them."""

import pickle

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyval
from scipy.special import eval_hermite, eval_laguerre, factorial
from scipy.stats import kstest, poisson

import cmm
from cmm.model import fock
from cmm.model.model import model_text, system_of


def model_with(state, parameters=None, **mode):
    return cmm.Model(
        parameters=parameters or {},
        modes=[cmm.Mode(kappa=1, fock=state, **mode)],
        nullifiers={"N": "P"},
    )


def matrix_of(state, **parameters):
    return system_of(model_with(state, parameters)).input.photons[0]


def wavefunction(amplitudes, q):
    n = np.arange(len(amplitudes))[:, None]
    return amplitudes @ (
        eval_hermite(n, q) * np.exp(-q * q / 2) / np.sqrt(2.0**n * factorial(n) * np.pi**0.5)
    )


@pytest.mark.parametrize(
    "state",
    [
        [3, "4j"],
        np.array([3e200, 4e200j]),
        np.array([[0.6], [0.8j], [0]]),
        ["cos(a)", "sin(a)*exp(1j*pi/2)"],
        [[9, -12j], [12j, 16]],
        np.array([[0.36, -0.48j, 0], [0.48j, 0.64, 0], [0, 0, 0]]),
    ],
)
def test_amplitudes_and_matrices_are_normalised_and_trimmed(state):
    expected = [[0.36, -0.48j], [0.48j, 0.64]]
    np.testing.assert_allclose(matrix_of(state, a=np.arccos(0.6)), expected, atol=1e-15)


@pytest.mark.parametrize("state", [2, 2.0, np.int64(2), "n", [0, 0, -1j]])
def test_a_number_is_a_number_state(state):
    np.testing.assert_array_equal(matrix_of(state, n=2), np.diag([0, 0, 1]))


@pytest.mark.parametrize("state", [1, [0.79, 0.61j], [[0.4, -0.3j], [0.3j, 0.6]]])
def test_a_model_with_photons_survives_a_file_and_a_pickle(state, tmp_path):
    model = model_with(state)
    (tmp_path / "model.yaml").write_text(model_text(model))
    assert cmm.load_model(tmp_path / "model.yaml") == model == pickle.loads(pickle.dumps(model))


def test_a_qutip_state_loses_an_empty_tail_and_is_refused_with_one_that_matters():
    qutip = pytest.importorskip("qutip")
    assert model_with(qutip.basis(500, 1)) == model_with([0j, 1 + 0j])
    np.testing.assert_array_equal(matrix_of(qutip.fock_dm(200, 3)), np.diag([0, 0, 0, 1]))
    kept = matrix_of(qutip.coherent_dm(60, 1.0)).diagonal().real
    np.testing.assert_allclose(kept, poisson.pmf(np.arange(17), 1), atol=1e-14)
    with pytest.raises(cmm.InputError, match=f"lose the weight {poisson.sf(16, 9):.2g}"):
        model_with(qutip.coherent(60, 3.0))
    for wrong in (qutip.bell_state(), qutip.basis(3, 1).dag(), qutip.spre(qutip.qeye(2))):
        with pytest.raises(cmm.InputError, match="a ket or a density matrix of one mode"):
            model_with(wrong)


def test_amplitudes_that_depend_on_parameters_keep_their_number():
    assert matrix_of([1, "a"], a=0).shape == (2, 2)


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ([0, 0], "no entry but 0"),
        ([], "no entry but 0"),
        (np.zeros((2, 2)), "no entry but 0"),
        ([[0.5, 0.3j], [0.3j, 0.5]], r"not Hermitian: entry \[0\]\[1\]"),
        ([[0.5, 0.6], [0.6, 0.5]], "not positive"),
        ([[-1]], "not positive"),
        ([1, np.nan], r"fock\[1\]: must be a finite number"),
        (np.array([[1, 0], [0, np.inf]]), r"fock\[1\]\[1\]: must be a finite number"),
        ([1, "1/0"], r"fock\[1\]: .*undefined"),
        ([1, "Q"], "no variable here"),
        ([1, "t"], "cannot depend on t"),
        ([[1, 0], [0]], "square"),
        ([[1, 0], 0], "square"),
        ([1, [0, 1]], "must be a number"),
        ([[[1], [0, 1]], [0, 1]], "must be a number"),
        (np.ones((2, 3)), "square"),
        (np.ones((2, 2, 2)), "must be a number"),
        ({1: 1}, "whole number"),
        (17, "too many photons: the limit is 16"),
        ("17", "too many photons"),
        ([1] * 20, "lose the weight 0.15"),
        (-1, "at least 0"),
        (1.5, "whole number"),
        ("3/2", "whole number"),
        (True, "whole number"),
    ],
)
def test_what_is_no_state_is_refused(state, message):
    with pytest.raises(cmm.InputError, match=message):
        model_with(state)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"modes": [{"kappa": 1, "fock": 1, "n_input": 0.1}]}, "combined with `n_input`"),
        ({"input": {"covariance": np.eye(2)}}, r"modes\[0\].fock: .*combined with `input`"),
        ({"modes": [{"kappa": 1, "fock": 12}] * 2}, "together they have too many photons"),
    ],
)
def test_what_does_not_go_with_photons_is_refused(keys, message):
    with pytest.raises(cmm.InputError, match=message):
        cmm.Model(**{"modes": [{"kappa": 1, "fock": 1}], "nullifiers": {"N": "P1"}} | keys)


@pytest.mark.parametrize("photons", [1, 5, 12])
def test_a_number_states_sections_are_those_of_its_laguerre_wigner_function(photons):
    q, p = np.linspace(-4, 4, 9), np.linspace(-12, 12, 2001)[:, None]
    radius = q * q + p * p
    wigner = (-1) ** photons / np.pi * np.exp(-radius) * eval_laguerre(photons, 2 * radius)
    sections = system_of(model_with(photons)).input.photon_sections(6)
    for n, coefficients in enumerate(sections):
        ours = polyval(q, coefficients) * np.exp(-q * q) / np.sqrt(np.pi)
        theirs = np.trapezoid(p**n * wigner, p, axis=0)
        np.testing.assert_allclose(ours, theirs, atol=1e-10 * (2 * photons) ** (n / 2))


@pytest.mark.parametrize(
    "amplitudes", [[0.79, 0.61j], [0] * 16 + [1], [10, 1j, -1] + [0] * 9 + [1], [1, 1]]
)
def test_positions_are_drawn_from_the_wavefunctions_square(amplitudes):
    q = np.linspace(-10, 10, 40_001)
    cumulative = np.cumsum(np.abs(wavefunction(np.array(amplitudes), q - 2.5e-4)) ** 2)
    state = system_of(model_with(amplitudes, squeezing_db=20)).input
    draws = state.positions(np.random.default_rng(0), 200_000)[:, 0] / 10
    assert kstest(draws, lambda x: np.interp(x, q, cumulative / cumulative[-1])).pvalue > 1e-3


def test_a_matrix_that_rounding_left_negative_has_no_negative_marginal():
    state = matrix_of([[0.5, 0.5000001], [0.5000001, 0.5]])
    assert polyval(-1.0, fock.section_coefficients(state, 0)[0]) > -1e-15
