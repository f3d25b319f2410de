"""Roots and windows of functions whose answers are known in closed form."""

import numpy as np
import pytest

from cmm.solvers.search.roots import first_window, roots, sampled_window, window_from_start


def curves(*functions):
    """One point, with a curve for each function."""
    return lambda rows, times: np.stack([function(times) for function in functions], axis=-1)


def end(function, first=0.25, latest=1e4):
    return window_from_start(curves(function), np.array([first]), latest).end.item()


def window(function, duration):
    found = first_window(curves(function), 1, duration)
    return found.onset.item(), found.end.item()


@pytest.mark.parametrize("power", [0.5, 1, 22])
def test_a_crossing_is_a_root_wherever_it_lies_and_whatever_its_neighbours(power):
    known = np.array([1e-12, 1e-6, 3.7e-4, 0.25, 0.9, 1.0, 42.0, 1e3])

    def ends(known):
        def xi(rows, times):
            return (0.5 + 0.5 * (times / known[rows, None]) ** power)[..., None]

        return window_from_start(xi, np.full(len(known), 0.25), 1e4).end[:, 0]

    together = ends(known)
    np.testing.assert_allclose(together, known, rtol=1e-10)
    np.testing.assert_array_equal(together, [ends(root[None])[0] for root in known])


def test_each_curve_of_a_point_has_its_own_end():
    xi = curves(lambda t: 0.5 + 500 * t, lambda t: 2 - t, lambda t: 0.1 * t, lambda t: 1 + 0 * t)
    found = window_from_start(xi, np.array([0.25]), 100)
    np.testing.assert_allclose(found.end, [[1e-3, 0, 10, 0]], rtol=1e-10)
    np.testing.assert_array_equal(found.onset, [[0, np.nan, 0, np.nan]])
    np.testing.assert_allclose(found.least, [[0.5, 2, 0, 1]], atol=1e-15)  # each one's start


@pytest.mark.parametrize("first", np.geomspace(0.1, 0.4, 9))
def test_a_peak_that_barely_crosses_between_two_samples_is_found(first):
    height = 1 + 1e-6
    found = end(lambda t: height * np.sin(t) ** 2, first)
    assert found == pytest.approx(np.arcsin(height**-0.5), rel=1e-9)


def test_a_peak_that_barely_misses_is_passed_over():
    assert end(lambda t: np.maximum((1 - 1e-6) * np.sin(t) ** 2, t - 3)) == pytest.approx(4)


@pytest.mark.parametrize("root", [0.3, 700.0])
def test_times_increase_and_stay_within_four_times_the_crossing(root):
    def function(times):
        assert (np.diff(times) > 0).all()
        assert times.min() >= 0 and times.max() <= 4.001 * root
        return times / root

    assert end(function) == pytest.approx(root, rel=1e-10)


def test_rounding_noise_about_one_is_no_crossing():
    def noisy(t):
        return 1 - 0.5 * np.exp(-t) + 1e-9 * np.sin(1e3 * t)

    assert end(noisy, latest=64) == np.inf
    assert window(lambda t: 1 + 1e-9 * np.sin(1e3 * t), 1)[1] == 0


def test_an_unknown_value_matters_only_before_the_crossing():
    assert end(lambda t: np.where(t < 1.1, t, np.nan)) == pytest.approx(1)
    assert np.isnan(end(lambda t: np.where(t < 0.5, t, np.nan)))
    assert np.isnan(window(lambda t: np.where(t < 0.5, 2, np.nan), 1)).all()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda t: 1 + 0.5 * np.cos(t), (np.pi / 2, 3 * np.pi / 2)),
        (lambda t: 1 - 0.5 * np.cos(t), (0, np.pi / 2)),
        (lambda t: np.where(t > 0, 3 / np.maximum(t, 1e-9), np.inf), (3, np.inf)),
        (lambda t: 1.5 + 0 * t, (np.nan, 0)),
        (lambda t: 1 + ((t - 7.03) ** 2 - 1e-4), (7.02, 7.04)),
        (lambda t: 1 + np.tanh(1e3 * (t - 0.01) * (t - 0.02)), (0.01, 0.02)),
        (lambda t: 1 + 0.01 * np.clip(t - 2, 0, None) * (t - 6), (2, 6)),
    ],
    ids=["later", "at once", "endless", "never", "between samples", "early", "from exactly 1"],
)
def test_the_first_window_is_found(function, expected):
    np.testing.assert_allclose(window(function, 20), expected, rtol=1e-5)


def test_an_ensembles_window_is_the_one_around_the_given_time():
    times = np.linspace(0, 12, 400)
    xi = 1 + 0.5 * np.cos(times)[:, None].repeat(3, axis=1)
    expected = np.pi * np.array([[0.5, 2.5, np.nan], [1.5, 3.5, 0]])
    np.testing.assert_allclose(sampled_window(times, xi, np.array([3, 9, 6])), expected, rtol=1e-6)


def test_a_root_trusts_the_values_at_its_ends():
    def function(rows, x):
        assert ((x > 0) & (x < 2)).all()
        return x**2 - (rows + 1)

    found = roots(function, np.array([[0.0, 2]] * 3), np.array([[-1.0, 3], [-2, 2], [1, 1]]))
    np.testing.assert_allclose(found, [1, 2**0.5, np.nan], rtol=1e-10)


@pytest.mark.parametrize("duration", [10, 13, 37, 100])
def test_a_crossing_just_before_the_values_end_is_found_at_any_duration(duration):
    found = first_window(curves(lambda t: np.where(t < 8.52, t / 8.5, np.nan)), 1, duration)
    assert found.end.item() == pytest.approx(8.5) and np.isnan(found.known.item())


@pytest.mark.parametrize("duration", [10, 100])
def test_a_window_whose_values_end_is_known_up_to_there(duration):
    found = first_window(curves(lambda t: np.where(t < 8.4, t / 8.5, np.nan)), 1, duration)
    assert np.isnan(found.end.item()) and 8.39 < found.known.item() < 8.4
