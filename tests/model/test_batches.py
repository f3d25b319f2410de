"""A batch of points holds the same numbers as each of its models alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import cmm
from cmm.hierarchy.symbols import constants_of
from cmm.model.model import system_of
from cmm.model.reader import batches

INPUTS = {
    "product": {"modes": [{"kappa": "v", "alpha": "n + 1j", "squeezing_db": "x", "n_th": "x"}]},
    "photons": {"modes": [{"kappa": "v", "fock": "n"}, {"kappa": 1, "eta": "x", "fock": [1, "x"]}]},
    "correlated": {
        "modes": [{"kappa": 1}],
        "input": {"mean": ["n", 0], "covariance": [["v", "x"], ["x", 1]]},
    },
    "sections": {
        "modes": [{"kappa": 1}],
        "input": {
            "mean": ["n"],
            "covariance": [["v"]],
            "sections": {"P": "x*Q^2", "P^2": "x^2*Q^4 + 1"},
        },
    },
}


@pytest.mark.parametrize("keys", INPUTS.values(), ids=INPUTS)
def test_points_are_batched_by_structure_and_an_invalid_one_is_left_out(keys):
    model = cmm.Model(
        parameters={"x": 0.2, "n": 1, "v": 1}, nullifiers={"N": "P1 + x*Q1^2"}, **keys
    )
    columns = {"x": [0, 0.1, 0.2, 0.3, 0.4], "n": [1, 0, 1, 2, 2], "v": [1, 1, -1, 2, 3]}
    found = {tuple(points): batch for points, batch in batches(model, columns, 5, strict=False)}
    assert sorted(sum(found, ())) == [0, 1, 3, 4]
    alike = {name: x[3:] for name, x in columns.items()}
    ((_, found[3, 4]),) = batches(model, alike, 2)
    for points, batch in found.items():
        for place, point in enumerate(points):
            alone = system_of(model.with_parameters(**{k: x[point] for k, x in columns.items()}))
            taken = batch.take(np.array([place]))
            assert taken.structure == alone.structure
            for name, values in constants_of(alone).items():
                assert_allclose(constants_of(taken)[name], values, rtol=1e-13)
            for ours, theirs in zip(taken.coefficients, alone.coefficients, strict=True):
                assert_allclose(ours(np.ones(1)), theirs(np.ones(1)), rtol=1e-13)
    with pytest.raises(cmm.InputError):
        list(batches(model, columns, 5))
