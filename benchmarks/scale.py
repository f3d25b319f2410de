"""The workflow: start, memory and overhead. `overhead` takes up to twenty minutes, `starting` one.

python benchmarks/scale.py [starting] [maps] [million] [points] [overhead] [planning]
"""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from measure import Targets, best, cpu, normal_draw

import cmm
from cmm.compiler.driver import Call
from cmm.hierarchy.readout import Request
from cmm.jobs.config import Config
from cmm.jobs.run import Run
from cmm.model.model import system_of
from cmm.reports.plots.style import save
from cmm.solvers.trajectories.engine import BLOCK, engine_for

CUBIC = {"z": 1, "kappa_t": 1, "squeezing_db": 7}
CORES = 2


class Measured(NamedTuple):
    wall: float  # seconds
    cpu: float
    peak: float  # MB of the largest process
    data: xr.Dataset | None
    entries: int  # files and folders under results
    output: str


def workflow(sweep, *options, folder=None, **config):
    """One `cmm run`, in a new folder unless it is given one."""
    with tempfile.TemporaryDirectory() as new:
        folder = Path(folder or new)
        (folder / "config.yaml").write_text(json.dumps({"sweeps": {"s": sweep}, **config}))
        command = [sys.executable, "-m", "cmm", "run", "config.yaml", f"-c{CORES}", *options]
        with (folder / "log").open("w") as log:
            start = time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
            _, process.returncode, usage = os.wait4(process.pid, 0)
            wall = time.perf_counter() - start
        if process.returncode:
            sys.exit((folder / "log").read_text())
        result = folder / "results/sweeps/s.nc"
        return Measured(
            wall,
            usage.ru_utime + usage.ru_stime,
            usage.ru_maxrss * 1024 / 1e6,
            xr.load_dataset(result) if result.exists() else None,
            len(list(folder.glob("results/**/*"))),
            (folder / "log").read_text(),
        )


def starting(targets):
    """In units of the time to import xarray and netCDF4."""
    # As after `pip install` and one earlier run: Python's bytecode and the code's hash are cached.
    compileall.compile_dir(Path(cmm.__file__).parent, quiet=1)
    workflow(CUBIC, "--dry-run")
    unit = best(lambda: subprocess.run([sys.executable, "-c", "import xarray, netCDF4"]), 3)

    def add(work, run, most):
        note = f"{run.wall:.1f} s, {run.cpu:.1f} CPU s; a unit is {unit:.2f} s"
        targets.add(work, run.wall / unit, "units", most=most, note=note)

    six = CUBIC | {"eta": [0.2, 0.6, 1], "n_th": [0, 0.1]}
    with tempfile.TemporaryDirectory() as folder:
        add("`cmm run`, 6 points with ensembles", run := workflow(six, folder=folder), 12)
        targets.add("… lines that it prints", len(run.output.splitlines()), "", most=25)
        add("… again, with nothing to do", workflow(six, folder=folder), 4)
    axis = {"start": 0, "stop": 1, "num": 101}
    run = workflow(CUBIC | {"eta": axis, "n_th": axis, "trajectories": 0})
    add("`cmm run`, an exact 101 × 101 map", run, 15)
    targets.add("… files and folders in its results", run.entries, "", most=200)


def maps(targets):
    """A map in Python, with the pilot and the bootstrap of each point; and its figures."""
    found = []

    def sweep():  # each time with new points, so that no model comes from a cache
        n_th = np.array([0, 0.02, 0.05, 0.1, 0.15, 0.25]) + 1e-6 * len(found)
        found.append(cmm.sweep(**CUBIC, eta={"start": 0.1, "stop": 1, "num": 10}, n_th=n_th))

    draws = cpu(sweep) / (60 * 20_000) / normal_draw()
    note = f"{found[0].steps.mean().item():.0f} steps on average"
    targets.add("A trajectory of a 60-point map", draws, "draws", most=45, note=note)

    def draw():
        with tempfile.TemporaryDirectory() as folder:
            for name, figure in cmm.plot(found[0]).items():
                save(figure, Path(folder, f"{name}.png"), Path(folder, f"{name}.pdf"))

    targets.add("… drawing its three figures, and saving each twice", cpu(draw, 2), "s")


def million(targets):
    axis = {"start": 0, "stop": 1, "num": 1000}
    run = workflow(CUBIC | {"eta": axis, "n_th": axis, "trajectories": 0})
    note = f"{run.cpu:.0f} CPU s; {run.peak:.0f} MB in the largest process"
    targets.add("`cmm run`, an exact map of a million points", run.wall, "s", note=note)
    targets.add("… files and folders in its results", run.entries, "")


def points(targets):
    runs = [workflow(CUBIC | {"trajectories": 10**n}) for n in (7, 8)]
    for n, (wall, seconds, peak, data, *_) in zip((7, 8), runs, strict=True):
        values = (data[f"xi_corr{end}"].item() for end in ("", "_low", "_high"))
        interval = "{:.5f} [{:.5f}, {:.5f}]".format(*values)
        note = f"{wall:.0f} s, {seconds:.0f} CPU s; ξ_corr = {interval}"
        targets.add(
            f"One point of 1e{n} trajectories, the largest process",
            peak,
            "MB",
            most=1000,
            note=note,
        )
    targets.add("… CPU time of 1e8 over 1e7", runs[1].cpu / runs[0].cpu, "×", most=11)


def kernel_step():
    """Seconds for one step of one trajectory in the bare kernel, noise included."""
    mode = cmm.Mode(kappa=1, squeezing_db=7)
    model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
    engine, steps = engine_for(system_of(model), "innovations", Request(False), "splitting"), 2000
    inputs = engine.step_inputs(np.zeros(1), np.array([1 / steps]))
    streams, memory = np.random.PCG64(0).random_raw((BLOCK, 4)), engine.memory(BLOCK)
    step = Call(engine.machine.step, memory).take(inputs).draw(streams)

    def run():
        for _ in range(50):
            engine.start(memory)
            step.run(0, steps)

    return best(run) / 50 / steps / BLOCK


def overhead(targets):
    step, trajectories = kernel_step(), 4_000_000
    count = round(600 * CORES / (step * trajectories * 70))
    sweep = CUBIC | {"eta": {"start": 0.1, "stop": 1, "num": count}, "trajectories": trajectories}
    wall, seconds, _, data, *_ = workflow(sweep)
    bare = int(data.steps.sum()) * trajectories * step
    note = f"{count} points of 4e6 trajectories; {bare:.0f} s in the kernel, at {step * 1e9:.1f} ns"
    targets.add(
        "A sweep's CPU time over the bare kernel's",
        100 * (seconds / bare - 1),
        "%",
        most=5,
        note=note,
    )
    targets.add(
        f"… its wall time on {CORES} cores",
        100 * (CORES * wall / bare - 1),
        "%",
        most=5,
        note=f"{wall:.0f} s",
    )


def planning(targets):
    axes = {"eta": {"start": 0, "stop": 1, "num": 400}, "n_th": {"start": 0, "stop": 1, "num": 250}}
    targets.add("Planning 100,000 points", workflow(CUBIC | axes, "--dry-run").wall, "s", most=30)
    sweep = CUBIC | {"eta": {"start": 0.1, "stop": 1, "num": 30}, "trajectories": 10**6}
    plan = Run(Config(sweeps={"s": sweep})).plans["s"]
    expected = sum(job.seconds(plan.paces[x]) for x in plan.jobs for job in plan.jobs[x].values())
    start = time.process_time()
    cmm.sweep(**sweep)
    ratio = (time.process_time() - start) / expected
    targets.add("A sweep's CPU time over its plan's estimate", ratio, "×", least=0.5, most=2)


if __name__ == "__main__":
    found = Targets()
    for benchmark in (starting, maps, million, points, overhead, planning):
        if benchmark.__name__ in sys.argv or not sys.argv[1:]:
            benchmark(found)
    found.show()
