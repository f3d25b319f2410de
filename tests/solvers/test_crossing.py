"""First crossings of functions whose roots are known in closed form."""

import numpy as np
import pytest

from cmm.errors import NumericalError
from cmm.solvers.crossing import first_crossing


@pytest.mark.parametrize("root", [1e-15, 1e-6, 3.7e-4, 0.9, 1.0, 42.0, 1e3])
@pytest.mark.parametrize("scale", [1e-9, 28.0])
@pytest.mark.parametrize("power", [0.5, 1, 22])
def test_a_crossing_is_a_root_wherever_it_lies(root, scale, power):
    found = first_crossing(lambda t: 0.5 + 0.5 * (t / (root * scale)) ** power, scale)
    assert found == pytest.approx(root * scale, rel=1e-11, abs=0)


@pytest.mark.parametrize("value", [1.0, 2.0])
def test_a_function_that_starts_at_or_above_the_level_crosses_at_zero(value):
    assert first_crossing(lambda t: value - t, 1.0) == 0


@pytest.mark.parametrize("scale", [0.01, 1.0, 1e5])
def test_the_first_of_many_crossings_is_found(scale):
    assert first_crossing(np.sin, scale, level=0.5) == pytest.approx(np.pi / 6, rel=1e-11)


@pytest.mark.parametrize("scale", np.geomspace(1, 4, 9))
def test_a_peak_that_barely_crosses_between_two_samples_is_found(scale):
    level = 1 - 1e-7
    assert first_crossing(np.sin, scale, level) == pytest.approx(np.arcsin(level), rel=1e-10)


def test_a_peak_that_barely_misses_is_passed_over():
    found = first_crossing(lambda t: np.maximum((1 - 1e-7) * np.sin(t), t - 4), 1.0)
    assert found == pytest.approx(5, rel=1e-11)


@pytest.mark.parametrize("root", [1e-6, 0.013, 700.0])
def test_times_increase_and_stay_within_four_times_the_crossing(root):
    def function(times):
        assert (np.diff(times) > 0).all()
        assert times[0] >= 0 and times[-1] <= 4.001 * root
        return times / root

    assert first_crossing(function, 1.0) == pytest.approx(root, rel=1e-11, abs=0)


@pytest.mark.parametrize("start", [1e-3, 2.0, 1e6])
def test_the_crossing_does_not_depend_on_where_the_scan_starts(start):
    assert first_crossing(np.log1p, 1.0, start=start) == pytest.approx(np.e - 1, rel=1e-11)


def test_values_beyond_the_crossing_need_not_be_finite():
    assert first_crossing(lambda t: np.where(t < 1.1, t, np.nan), 2.0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda t: t / (1 + t), "no crossing of 1"),
        (lambda t: np.where(t < 0.5, t, np.nan), "not finite"),
        (lambda t: np.where(t > 0, 2.0, 0.0), "not continuous"),
    ],
)
def test_a_function_without_a_root_is_refused(function, reason):
    with pytest.raises(NumericalError, match=reason):
        first_crossing(function, 1.0)
