"""The workflow at scale: memory, growth and overhead. It takes a quarter of an hour on two cores.

python benchmarks/scale.py [points] [overhead] [planning]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from measure import Targets, best

import cmm
from cmm.compiler import kernel
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.solvers.engine import BLOCK, engine_for

CUBIC = {"z": 1, "kappa_t": 1, "squeezing_db": 7}
CORES = 2


def workflow(sweep, *options, **config):
    """Wall seconds, CPU seconds, the largest process's MB, and the result."""
    with tempfile.TemporaryDirectory() as folder, Path(folder, "log").open("w") as log:
        Path(folder, "config.yaml").write_text(json.dumps({"sweeps": {"s": sweep}, **config}))
        command = [sys.executable, "-m", "cmm", "run", "config.yaml", f"-c{CORES}", *options]
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - start
        if process.returncode:
            sys.exit(Path(folder, "log").read_text())
        result = Path(folder, "results/sweeps/s.nc")
        data = xr.load_dataset(result) if result.exists() else None
        return wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e6, data


def points(targets):
    runs = [workflow(CUBIC | {"trajectories": 10**n}) for n in (7, 8)]
    for n, (wall, cpu, peak, data) in zip((7, 8), runs, strict=True):
        values = (data[f"xi_corr{end}"].item() for end in ("", "_low", "_high"))
        interval = "{:.5f} [{:.5f}, {:.5f}]".format(*values)
        note = f"{wall:.0f} s, {cpu:.0f} CPU s; ξ_corr = {interval}"
        targets.add(
            f"One point of 1e{n} trajectories, the largest process",
            peak,
            "MB",
            most=1000,
            note=note,
        )
    targets.add("… CPU time of 1e8 over 1e7", runs[1][1] / runs[0][1], "×", most=11)


def kernel_step():
    """Seconds for one step of one trajectory in the bare kernel, noise included."""
    mode = cmm.Mode(kappa=1, squeezing_db=7)
    model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    engine, steps = engine_for(system_of(model), "innovations", Request(False), "splitting"), 2000
    inputs = engine.step_inputs(np.zeros(1), np.array([1 / steps]))
    streams, bins = np.random.PCG64(0).random_raw((BLOCK, 4)), np.empty((BLOCK, steps, 0))
    tables, memory = engine.machine.step.tables, engine.memory(BLOCK)

    def run():
        for _ in range(50):
            engine.start(*memory)
            kernel.take_steps(tables, inputs, *memory, 1, bins, streams, 0, steps)

    return best(run) / 50 / steps / BLOCK


def overhead(targets):
    step, trajectories = kernel_step(), 4_000_000
    count = round(600 * CORES / (step * trajectories * 70))
    sweep = CUBIC | {"eta": {"start": 0.1, "stop": 1, "num": count}, "trajectories": trajectories}
    wall, cpu, _, data = workflow(sweep)
    bare = int(data.steps.sum()) * trajectories * step
    note = f"{count} points of 4e6 trajectories; {bare:.0f} s in the kernel, at {step * 1e9:.1f} ns"
    targets.add(
        "A sweep's CPU time over the bare kernel's", 100 * (cpu / bare - 1), "%", most=10, note=note
    )
    targets.add(
        f"… its wall time on {CORES} cores",
        100 * (CORES * wall / bare - 1),
        "%",
        most=10,
        note=f"{wall:.0f} s",
    )


def planning(targets):
    axes = {"eta": {"start": 0, "stop": 1, "num": 400}, "n_th": {"start": 0, "stop": 1, "num": 250}}
    targets.add("Planning 100,000 points", workflow(CUBIC | axes, "--dry-run")[0], "s", most=30)
    axes = {name: axis | {"num": 101} for name, axis in axes.items()}
    targets.add("An exact map of 101 × 101", workflow(CUBIC | axes | {"trajectories": 0})[0], "s")


if __name__ == "__main__":
    found = Targets()
    for benchmark in (points, overhead, planning):
        if benchmark.__name__ in sys.argv or not sys.argv[1:]:
            benchmark(found)
    found.show()
