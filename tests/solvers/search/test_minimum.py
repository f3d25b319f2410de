"""Minima of functions whose least values are known."""

import numpy as np
import pytest

from cmm.solvers.search.minimum import beside_gaps, minima, samples


def search(function, variables, points=1):
    places = samples(variables)
    rows = np.arange(points).repeat(len(places))
    sampled = function(rows, np.tile(places, (points, 1))).reshape(points, -1)
    return minima(function, sampled, variables)


def rosenbrock(rows, x):
    x = 4 * x - 2
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(axis=1)


@pytest.mark.parametrize("variables", [2, 3, 5])
def test_a_curved_valley_is_followed_to_its_bottom(variables):
    np.testing.assert_allclose(search(rosenbrock, variables)[0], 0.75, atol=1e-5)


def test_a_narrow_deep_dip_beats_a_wide_one_whose_samples_are_lower():
    def dips(rows, x):
        return -np.exp(-(((x[:, 0] - 0.2) / 0.1) ** 2)) - 2 * np.exp(
            -(((x[:, 0] - 0.81) / 0.015) ** 2)
        )

    assert dips(None, samples(1)).min() > -1
    place, value = search(dips, 1)
    assert (place.item(), value.item()) == pytest.approx((0.81, -2), abs=1e-6)


def test_each_point_finds_its_own_minimum_and_lands_exactly_on_a_limit():
    centres = np.array([[0.3, 0.6], [-0.2, 0.4], [1.5, 1.5], [0.999, 0.001]])

    def bowl(centres):
        return lambda rows, x: (np.cosh(3 * (x - centres[rows]))).sum(axis=1)

    found, _ = search(bowl(centres), 2, 4)
    np.testing.assert_allclose(found, centres.clip(0, 1), atol=1e-6)
    assert found[1, 0] == 0 and (found[2] == 1).all()
    np.testing.assert_array_equal(found, [search(bowl(c[None]), 2)[0][0] for c in centres])


def test_a_kink_and_the_edge_of_a_gap_are_found():
    assert search(lambda _, x: abs(x[:, 0] - 0.3137), 1)[0].item() == pytest.approx(
        0.3137, abs=1e-4
    )
    found, _ = search(lambda _, x: np.where(x[:, 0] > 0.4321, x[:, 0], np.nan), 1)
    assert found.item() == pytest.approx(0.4321, abs=2e-3)


def test_a_function_with_no_value_says_so():
    assert search(lambda _, x: np.nan * x[:, 0], 2)[1].item() == np.inf


def test_only_a_place_beside_missing_values_is_marked():
    def objective(rows, places):
        return np.where(places.sum(axis=1) > 1, np.nan, 0.0)

    places = np.array([[0.5, 0.5], [0.3, 0.6], [0.0, 0.0], [1.0, 0.0]])
    assert beside_gaps(objective, places).tolist() == [True, False, False, True]
