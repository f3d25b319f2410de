import numpy as np
import pytest

from cmm.compiler.interpreter import WIDTH
from cmm.compiler.lowering import ONE, PRODUCT, ZERO
from cmm.compiler.rows import flat_table, run_rows
from cmm.compiler.tape import Tape


def formulas(a, b, c):
    shared = a * b + c
    return [shared * shared - a, np.sqrt(shared) / b, np.log(c) * 3.0, b, 2.5, 0.0, shared]


def run(table, x):
    tiles = np.full((len(x), table.rows, x.shape[2]), np.nan)
    rows, values = table.constants
    tiles[:, rows] = values[:, None]
    positions, rows = table.inputs["x"]
    tiles[:, rows] = x[:, positions]
    run_rows(table.code, np.array([[0, len(table.code)]]), tiles)
    assert np.array_equal(tiles[:, rows], x[:, positions])
    return tiles[:, table.outputs]


def test_a_table_does_the_arithmetic_of_numpy_with_the_same_bits_in_any_lane():
    table = flat_table(formulas(*Tape().inputs("x", 3)))
    x = np.random.default_rng(0).uniform(1, 2, (2, 3, 3 * WIDTH))
    found = run(table, x)
    expected = np.stack(np.broadcast_arrays(*formulas(*x.swapaxes(0, 1))), axis=1)
    np.testing.assert_allclose(found, expected, rtol=1e-14)
    assert np.array_equal(run(table, x[1:, :, 3 : 3 + WIDTH]), found[1:, :, 3 : 3 + WIDTH])
    assert np.array_equal(run(table, x[..., 5:6]), found[..., 5:6])


def test_segments_run_in_their_order_and_may_repeat_or_be_empty():
    code = np.array([[PRODUCT, 2, ONE, 2, ONE], [PRODUCT, 2, 2, 2, ZERO]], np.uint32)
    tiles = np.zeros((1, 3, WIDTH))
    tiles[:, ONE] = 1
    run_rows(code, np.array([[0, 1], [0, 2], [1, 1], [1, 2], [0, 1]]), tiles)
    assert (tiles[0, 2] == ((1 + 1) ** 2) ** 2 + 1).all()


def test_memory_of_the_wrong_layout_is_refused():
    code, segments = np.zeros((1, 5), np.uint32), np.array([[0, 1]])
    with pytest.raises(ValueError, match="multiple"):
        run_rows(code, segments, np.zeros((1, 2, WIDTH + 1)))
    with pytest.raises(TypeError, match="contiguous"):
        run_rows(code, segments, np.zeros((1, 2, 2 * WIDTH))[..., ::2])
