"""Polynomial inputs, the sections themselves, and the paper's counts."""

import numpy as np
import pytest
import xarray as xr
from example_models import driven_gate, kept_record, random_model, shot_noise, triad_chain

import cmm


def test_an_input_given_by_its_sections_equals_the_gate_that_makes_them():
    shared = {
        "hamiltonian": "0.1*Q^3 + 0.2*Q*P",
        "observables": {"x": "Q*P^3"},
        "nullifiers": {"N": "P + Q^2"},
    }
    by_gate = cmm.Model(modes=[cmm.Mode(kappa=1, alpha=0.5**0.5)], gate="Q^4/4", **shared)
    sections = {"P": "-Q^3", "P^2": "0.5 + Q^6", "P^3": "-1.5*Q^3 - Q^9 + 1.5*Q"}
    by_sections = cmm.Model(
        modes=[cmm.Mode(kappa=1)],
        input={"mean": [1], "covariance": [[0.5]], "sections": sections},
        **shared,
    )
    for run in (lambda m: cmm.simulate(m, 1, 3, steps=20), lambda m: cmm.exact(m, 1)):
        xr.testing.assert_allclose(run(by_sections), run(by_gate), rtol=1e-9)


def test_a_mixture_of_two_gates_has_the_mean_of_their_moments():
    shared = {"modes": [cmm.Mode(kappa=1, eta=0.7)], "observables": {"a": "P^2", "b": "Q^2*P"}}
    sections = {"P": "0", "P^2": "0.5 + Q^4"}
    mixed = cmm.Model(
        input={"covariance": [[0.5]], "sections": sections}, hamiltonian="Q^3", **shared
    )
    record = shot_noise(0, 50, 0.02)
    branches = [
        cmm.filter_record(cmm.Model(gate=gate, hamiltonian="Q^3", **shared), record).expectation
        for gate in ("Q^3/3", "-Q^3/3")
    ]
    np.testing.assert_allclose(
        cmm.filter_record(mixed, record).expectation, sum(branches) / 2, atol=1e-12
    )


def test_integrating_the_sections_gives_the_moments():
    model = random_model(0)
    run = cmm.simulate(model, 1, 2, steps=50, keep_record=True)
    data = cmm.sections(model, kept_record(run), np.linspace(-14, 14, 2001), order=3)
    weighted = data.section * data.marginal
    np.testing.assert_allclose(data.marginal.integrate("q"), 1)
    np.testing.assert_allclose(
        (weighted.sel(momentum="P") * data.q).integrate("q"), run.expectation[..., 0]
    )
    np.testing.assert_allclose(weighted.sel(momentum="P^3").integrate("q"), run.expectation[..., 1])


def test_sections_of_two_modes_start_as_the_gates_force():
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1, alpha=1j)] * 2, gate="Q1^2*Q2", observables={"x": "Q1"}
    )
    start = cmm.sections(model, shot_noise(0, 5, 0.1, 1, 2), [[2, 3]]).isel(time=0).squeeze()
    first, second = np.sqrt(2) - 12, np.sqrt(2) - 4
    found = start.section.sel(momentum=["P1", "P2", "P1*P2", "P2^2"])
    np.testing.assert_allclose(found, [first, second, first * second, second**2 + 0.5])
    assert start.marginal == pytest.approx(np.exp(-13) / np.pi)


@pytest.mark.parametrize(("degree", "order"), [(3, 1), (3, 3), (4, 2), (7, 5)])
def test_one_mode_has_the_papers_count(degree, order):
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1)], hamiltonian=f"Q^{degree}", observables={"x": f"P^{order}"}
    )
    size = cmm.size(model)
    assert size.dense == size.carried == order * ((degree - 1) * order + degree + 1) // 2
    assert size.degree_bounds[-1] == order * (degree - 1)


def test_high_initial_sections_raise_the_degree_bounds():
    sections = {"P": "0", "P^2": "1 + Q^8", "P^3": "0"}
    keys = {"hamiltonian": "Q^3", "observables": {"x": "P^3"}}
    model = cmm.Model(
        modes=[cmm.Mode(kappa=1)], input={"covariance": [[1]], "sections": sections}, **keys
    )
    assert cmm.size(model).degree_bounds == (2, 8, 10)
    assert cmm.size(model).carried == 3 + 9 + 11


def test_a_chain_carries_a_count_that_is_linear_in_its_length():
    sizes = [cmm.size(triad_chain(modes)) for modes in (20, 30, 40)]
    assert sizes[0].dense == 20 * 231 + 210 * 10_626
    assert sizes[2].carried - sizes[1].carried == sizes[1].carried - sizes[0].carried


def test_a_model_past_the_limit_is_sized_but_not_run():
    dense = "(" + " + ".join(f"Q{j}" for j in range(1, 9)) + ")^6"
    model = cmm.Model(modes=[cmm.Mode(kappa=1)] * 8, hamiltonian=dense, observables={"x": "P1^8"})
    assert cmm.size(model).carried is None
    with pytest.raises(cmm.InputError, match="coefficients"):
        cmm.simulate(model, 1, 1)


def test_missing_sections_are_named():
    keys = {"input": {"covariance": [[0.5]], "sections": {"P": "Q"}}, "modes": [cmm.Mode(kappa=1)]}
    with pytest.raises(cmm.InputError, match=r"has no P\^2"):
        cmm.Model(nullifiers=driven_gate().nullifiers, **keys)
