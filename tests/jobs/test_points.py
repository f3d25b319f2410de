"""Parts and batches, on a computation that is plain arithmetic."""

import numpy as np
import pytest

from cmm import NumericalError
from cmm.execution.parts import Cost, Part, Solving
from cmm.execution.stages import compute_parts


def power(batch):
    if (batch["x"] == 13).any():
        raise FloatingPointError("unlucky")
    results = {"power": batch["scale"] * batch["x"] ** batch["n"]}
    return results | ({"twice": 2 * batch["x"]} if batch["n"] == 2 else {})


def run(cores=1, together=None, compute=power, **settings):
    method = Solving(compute, lambda point: Cost(1e-4))
    return compute_parts([Part("p", method, settings, {}, together or {})], 0, cores)["p"]


@pytest.mark.parametrize("cores", [1, 2])
def test_each_result_lands_at_its_own_settings(cores):
    found = run(cores, x=(1.0, 2.0, 3.0), n=(2, 3), scale=10.0)
    assert found["power"].tolist() == [[10, 10], [40, 80], [90, 270]]
    np.testing.assert_equal(found["twice"], [[2, np.nan], [4, np.nan], [6, np.nan]])


def test_settings_that_move_together_make_one_dimension():
    found = run(together={"case": ("x", "n")}, x=(2.0, 3.0), scale=(1.0, -1.0), n=(3, 2))
    assert found["power"].tolist() == [[8, -8], [9, -9]]


def test_the_point_that_fails_a_batch_is_named():
    with pytest.raises(NumericalError, match="at x = 13, n = 2, scale = 1: unlucky"):
        run(x=tuple(map(float, range(1000))), n=2, scale=1.0)


def test_ten_thousand_points_are_a_few_calls():
    sizes = []
    axis = tuple(np.linspace(0, 1, 100).tolist())
    run(compute=lambda batch: sizes.append(len(batch)) or power(batch), x=axis, scale=axis, n=2)
    assert sum(sizes) == 10_000 and len(sizes) < 10
