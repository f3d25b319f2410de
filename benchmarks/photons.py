"""What a step costs when the input has photons, over the same step for a Gaussian input.

python benchmarks/photons.py
"""

import time

import numpy as np
from measure import Targets

import cmm
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.solvers.ensembles.chunks import draw
from cmm.solvers.trajectories.engine import engine_for
from cmm.solvers.trajectories.time_grid import Grid

INPUTS = {"up to 1 photon": [0.79, 0.61j], "up to 3": [1] * 4, "up to 12": [1] * 13}


def cubic_gate(state):
    mode = cmm.Mode(kappa=1, squeezing_db=7, fock=state)
    return system_of(cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"}))


def simulated(system, trajectories=4096, steps=1000):
    engine = engine_for(system, "innovations", Request(), "splitting")
    grid = Grid.uniform(1, steps, 2)
    return lambda: draw(engine, system.input, grid, 0, 0, trajectories), trajectories * steps


def filtered(system, shots, bins):
    engine, grid = engine_for(system, "current", Request(), "splitting"), Grid.uniform(1, bins, 2)
    current = np.random.default_rng(0).normal(scale=bins**0.5, size=(shots, bins, 1))
    return lambda: engine.run(grid, shots, current), shots * bins


WORK = {
    "A simulated step": simulated,
    "A filtered bin, in 1024 shots": lambda system: filtered(system, 1024, 1000),
    "A filtered bin, in one shot": lambda system: filtered(system, 1, 200_000),
}


def seconds_for_a_step(runs, repeats=7):
    """The least CPU time of each run, taken in turns, as a shared machine's speed drifts."""
    least = np.full(len(runs), np.inf)
    for _ in range(repeats):
        for i, (run, steps) in enumerate(runs):
            start = time.process_time()
            run()
            least[i] = min(least[i], (time.process_time() - start) / steps)
    return least


def main():
    targets = Targets()
    for work, prepare in WORK.items():
        runs = [prepare(cubic_gate(state)) for state in (None, *INPUTS.values())]
        gaussian, *others = seconds_for_a_step(runs)
        for name, seconds, most in zip(INPUTS, others, (4, None, None), strict=True):
            note = f"{seconds * 1e9:.1f} ns and {gaussian * 1e9:.1f} ns"
            targets.add(f"{work}, {name}", seconds / gaussian, "×", most=most, note=note)
    targets.show()


if __name__ == "__main__":
    main()
