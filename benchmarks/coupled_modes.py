"""What a step costs when modes are coupled: python benchmarks/coupled_modes.py [NAME...]"""

import sys
import time

import numpy as np
from measure import Targets, cpu, normal_draw

import cmm
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.solvers.trajectories.engine import BLOCK, engine_for
from cmm.solvers.trajectories.time_grid import Grid

MODE = cmm.Mode(kappa=1, eta=0.8, squeezing_db=5)


def gate(degree):
    nullifiers = {"N": f"P + 0.1*Q^{degree - 1}"}
    return cmm.Model(modes=[MODE], hamiltonian=f"0.1*Q^{degree}/{degree}", nullifiers=nullifiers)


def triad():
    nullifiers = {"N1": "P1 + Q2*Q3", "N2": "P2 + Q1*Q3", "N3": "P3 + Q1*Q2"}
    return cmm.Model(modes=[MODE] * 3, hamiltonian="Q1*Q2*Q3", nullifiers=nullifiers)


def chain(modes):
    """A cubic gate on the first of some modes, which beam splitters join in a row."""
    splitters = (f"0.5*(Q{j}*P{j + 1} - Q{j + 1}*P{j})" for j in range(1, modes))
    hamiltonian = " + ".join(["Q1^3/3", *splitters])
    return cmm.Model(modes=[MODE] * modes, hamiltonian=hamiltonian, nullifiers={"N": "P1 + Q1^2"})


# Each model, the steps that are timed, and the most draws that one may cost.
MODELS = {
    "one cubic mode": (gate(3), 2000, None),
    "one quintic mode": (gate(5), 2000, None),
    "the triad": (triad(), 1000, None),
    "a chain of 5": (chain(5), 100, 200),
    "a chain of 12": (chain(12), 10, 5000),
}


def step_cost(targets, name):
    model, steps, most = MODELS[name]
    start = time.process_time()
    engine = engine_for(system_of(model), "innovations", Request(), "splitting")
    tracing = time.process_time() - start
    streams, grid = np.random.PCG64(0).random_raw((BLOCK, 4)), Grid.uniform(1, steps, 2)
    seconds = cpu(lambda: engine.run(grid, 4 * BLOCK, streams=streams), 3) / steps / 4 / BLOCK
    note = f"{seconds * 1e9:,.1f} ns; {len(engine.machine.step.tables.lanes):,} instructions"
    targets.add(
        f"A trajectory's step, {name}", seconds / normal_draw(), "draws", most=most, note=note
    )
    if most:
        targets.add("… before the first step", tracing, "s", most=10)


if __name__ == "__main__":
    found = Targets()
    for name in MODELS:
        if any(word in name for word in sys.argv[1:] or [""]):
            step_cost(found, name)
    found.show()
