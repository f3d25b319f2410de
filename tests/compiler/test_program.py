"""The tables against plain arithmetic."""

import numpy as np
import pytest

from cmm.compiler import kernel
from cmm.compiler.program import ONE, Assembler
from cmm.compiler.tape import Level, Tape


def random_algebra(seed, inputs, shared, lanes):
    """New values for the variables, and outputs, from any kind of number."""
    rng = np.random.default_rng(seed)
    pools = [[*inputs, *shared, 0.5], list(lanes)]

    def pick(level):
        return pools[level][rng.integers(len(pools[level]))]

    for _ in range(25):
        levels = rng.integers(2, size=2)
        a, b = map(pick, levels)
        pools[levels.max()].append([a + b, a * b, a - b, -0.7 * a + b][rng.integers(4)])
    pools[0].append(1 / np.sqrt(1 + pools[0][0] * pools[0][0]))
    any_level = [pick(rng.integers(2)) for _ in range(len(lanes) + 3)]
    return [pick(0) for _ in shared], any_level[3:], any_level[:3]


@pytest.mark.parametrize("seed", range(60))
def test_a_program_does_the_arithmetic_that_was_traced(seed):
    tape = Tape()
    shared = [tape.variable() for _ in range(3)]
    lanes = [tape.variable(Level.LANE) for _ in range(4)]
    new_shared, new_lanes, outputs = random_algebra(seed, tape.inputs("x", 2), shared, lanes)
    assembler = Assembler(tape)
    slots, rows = [assembler.slot(v) for v in shared], [assembler.homes[v] for v in lanes]
    updates = dict(zip(shared + lanes, new_shared + new_lanes, strict=True))
    program = assembler.assemble(updates, outputs)

    rng = np.random.default_rng(0)
    x, scalars, tiles = rng.normal(size=2), assembler.scalars(), np.zeros((1, assembler.rows, 8))
    scalars[slots], tiles[0, rows], tiles[0, ONE] = rng.normal(size=3), rng.normal(size=(4, 8)), 1
    expected = random_algebra(seed, x, scalars[slots], tiles[0, rows])
    out = np.empty((8, 1, 3))
    kernel.run_once(program.tables, program.pack({"x": x[None]}), 0, scalars, tiles, out, 0)

    for ours, right in zip((scalars[slots], tiles[0, rows], out[:, 0].T), expected, strict=True):
        for value, wanted in zip(ours, right, strict=True):
            np.testing.assert_allclose(value, wanted, rtol=1e-11, atol=1e-12)
