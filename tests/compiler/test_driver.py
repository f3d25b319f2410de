"""Both routes against plain arithmetic, and against each other."""

import pickle
import subprocess
import sys
from functools import partialmethod

import numpy as np
import pytest
from example_models import driven_gate, shot_noise, triad_chain

import cmm
from cmm.compiler import native, straight
from cmm.compiler.assembly import Assembler
from cmm.compiler.driver import Call, Memory
from cmm.compiler.tape import Level, Tape


def random_algebra(seed, inputs, shared, lanes, driven):
    """New values for the variables, and outputs, from any kind of number."""
    rng = np.random.default_rng(seed)
    pools = [[*inputs, *shared, 0.5], [*lanes, *driven]]

    def pick(level):
        return pools[level][rng.integers(len(pools[level]))]

    for _ in range(25):
        levels = rng.integers(2, size=2)
        a, b = map(pick, levels)
        pools[levels.max()].append([a + b, a * b, a - b, -0.7 * a + b][rng.integers(4)])
    for pool in pools:
        size = 1 + pool[0] * pool[0]
        pool += [1 / np.sqrt(size), np.log(size)]
    any_level = [pick(rng.integers(2)) for _ in range(len(lanes) + 3)]
    return [pick(0) for _ in shared], any_level[3:], any_level[:3]


def test_the_width_of_a_tile_changes_no_bit(monkeypatch):
    narrow = cmm.simulate(triad_chain(4), 0.25, 300, steps=20, save=2)
    monkeypatch.setattr("cmm.compiler.driver._CACHED_ROWS", 0)
    assert Memory(np.zeros(2), 2, 300).lanes == 128
    assert cmm.simulate(triad_chain(4), 0.25, 300, steps=20, save=2).identical(narrow)


class Case:
    """A random program, run twice over with the same inputs."""

    def __init__(self, seed):
        tape, rng = Tape(), np.random.default_rng(0)
        shared = [tape.variable() for _ in range(3)]
        lanes = [tape.variable(Level.LANE) for _ in range(4)]
        driven = [tape.drive() for _ in range(2)]
        new = random_algebra(seed, tape.inputs("x", 2), shared, lanes, driven)
        self.seed, self.assembler = seed, Assembler(tape)
        self.slots = [self.assembler.slots[v] for v in shared]
        self.rows = [self.assembler.homes[v] for v in lanes]
        updates = dict(zip(shared + lanes, new[0] + new[1], strict=True))
        self.program = self.assembler.assemble(updates, new[2], driven)
        shapes = 2, 3, (37, 4), (37, 2, 2)
        self.x, self.shared, self.lanes, self.drive = (rng.uniform(-1, 1, s) for s in shapes)

    def run(self, count, compiled):
        memory = Memory(np.array(self.assembler.scalars), self.assembler.rows, count)
        memory.scalars[self.slots] = self.shared
        memory.write(self.rows, self.lanes[:count])
        out = np.empty((count, 2, 3))
        call = Call(self.program, memory, compiled).take(self.program.pack({"x": self.x[None]}))
        call.drive(self.drive[:count]).into(out).run(0, 2)
        return memory.scalars[self.slots], memory.read(self.rows).T, out[:, 1].T

    def expected(self):
        values = self.shared, self.lanes.T
        for k in range(2):
            values = random_algebra(self.seed, self.x, *values[:2], self.drive[:, k].T)
        return values


@pytest.mark.parametrize("seed", range(60))
def test_a_program_does_the_arithmetic_that_was_traced(seed):
    case = Case(seed)
    for ours, right in zip(case.run(37, compiled=False), case.expected(), strict=True):
        for value, wanted in zip(ours, right, strict=True):
            np.testing.assert_allclose(value, wanted, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_no_route_vector_width_or_length_of_a_piece_changes_a_bit(seed, monkeypatch):
    monkeypatch.setattr(native, "vector_width", lambda: [2, 4, 8][seed % 3])
    monkeypatch.setattr(straight, "PIECE", [200, 7, 3, 1][seed % 4])
    case = Case(seed)
    shared, lanes, out = case.run(37, compiled=False)
    for count, compiled in (37, True), (3, True), (3, False), (1, True):
        wanted = shared, lanes[:, :count], out[:, :count]
        for ours, right in zip(case.run(count, compiled), wanted, strict=True):
            assert ours.tobytes() == right.tobytes()


@pytest.mark.parametrize("model", [driven_gate(5), triad_chain(3)])
def test_both_routes_give_a_models_trajectories_the_same_bits(model, monkeypatch):
    record = cmm.Record(shot_noise(0, 40 * len(model.modes), 0.01).current.reshape(1, 40, -1), 0.01)
    results = []
    for compiled in (False, True):
        with monkeypatch.context() as patch:
            patch.setattr(Call, "__init__", partialmethod(Call.__init__, compiled=compiled))
            results.append(
                [cmm.simulate(model, 0.1, 150, steps=20), cmm.filter_record(model, record)]
            )
    for interpreted, compiled in zip(*results, strict=True):
        assert interpreted.equals(compiled)


def test_a_program_that_has_run_can_be_pickled():
    case = Case(0)
    before = case.run(37, compiled=True)
    case.program = pickle.loads(pickle.dumps(case.program))
    np.testing.assert_array_equal(case.run(37, compiled=True)[2], before[2])


def test_threads_that_start_together_in_a_new_process_run_the_same_code():
    """Code that one thread builds, and a cache then drops, would be freed while it runs."""
    script = """if True:
        import threading
        from concurrent.futures import ThreadPoolExecutor
        from cmm.compiler import driver, normals, rows

        def needs(_):
            barrier.wait()
            fixed = driver._alternation(), normals.fill_normal(), driver._interpreted(1)
            return *fixed, rows._over_tiles(single=True)

        barrier = threading.Barrier(4)
        first, *others = ThreadPoolExecutor(4).map(needs, range(4))
        assert all(a is b for other in others for a, b in zip(first, other))
    """
    subprocess.run([sys.executable, "-c", script], check=True)
