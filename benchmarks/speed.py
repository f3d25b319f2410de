"""The engine's speed targets, as ratios measured in this run. Run it on an idle machine.

python benchmarks/speed.py [--no-peers] [SECTION ...]

A draw is the time that numpy takes for one standard normal, in bulk.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Targets, alone, best, cpu, normal_draw

import cmm
from cmm.hierarchy.readout import Request
from cmm.model.model import system_of
from cmm.solvers.trajectories.engine import TILE, engine_for
from cmm.solvers.trajectories.time_grid import Grid

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from example_models import driven_gate, shot_noise, triad_chain

EXAMPLE = Path(__file__).parents[1] / "examples" / "model.yaml"


def add_draws(targets, work, seconds, most):
    spent = f"{seconds * 1e3:.2f} ms" if seconds > 1e-6 else f"{seconds * 1e9:.1f} ns"
    note = f"{spent}, and a draw {normal_draw() * 1e9:.1f} ns"
    targets.add(work, seconds / normal_draw(), "draws", most=most, note=note)


def against_peers(targets):
    import peers

    model, record = peers.workload(records=1)
    bins = record.current.shape[1]
    one = cpu(lambda: cmm.filter_record(model, record), 200)
    each = cpu(lambda: cmm.simulate(model, bins * record.dt, 32768, steps=bins), 2) / 32768

    def accuracy(timing):
        error, step = (", ".join(f"{x:.0e}" for x in e) for e in (timing.error, timing.step_error))
        return f"{timing.setting}; errors {error}, of which the step's {step}"

    targets.add("cmm, one record", one * 1e3, "ms", note=accuracy(peers.time_cmm()))
    targets.add("cmm, in an ensemble", each * 1e6, "µs", note="the same step")
    for timing in filter(None, [peers.time_qutip(), peers.time_dynamiqs()]):
        note = accuracy(timing) + ("" if timing.converged else "; NOT CONVERGED")
        targets.add(timing.solver, timing.seconds, "s", note=note)
        targets.add("… over cmm, one record", timing.seconds / one, "×")
        targets.add("… over cmm, in an ensemble", timing.seconds / each, "×")


def one_record(targets):
    model, record = driven_gate(), shot_noise(0, 3000, 2.5e-4)
    seconds = cpu(lambda: cmm.filter_record(model, record), 200)
    # Version 0.1.0 took 280,000 draws.
    add_draws(targets, "One record of 3000 bins, the whole call", seconds, most=80_000)


def steps(targets):
    """The whole `simulate` call, with so many steps that its other work counts for little."""
    for name, model, most in (("cubic", driven_gate(), 0.6), ("quintic", driven_gate(5, 0.1), 1.3)):
        seconds = cpu(lambda m=model: cmm.simulate(m, 1, 65536, steps=2000), 3) / 65536 / 2000
        add_draws(targets, f"A {name} step of one trajectory, noise included", seconds, most)


def first_steps(degrees):
    """The seconds that each of these gates takes to trace and compile, in a new process."""
    make, seconds = cmm.Filter, []
    for degree in degrees:
        start = time.process_time()
        make(driven_gate(degree, 0.01, squeezing_db=0), 1e-5).update(0.0)
        seconds.append(time.process_time() - start)
    return seconds


def new_models(targets):
    """A live filter is the worst case: it is compiled at once, where other runs begin on tables."""
    first, *later = alone(first_steps, (2, 3, 4, 5, 6))[0]
    note = (
        f"the slowest of degrees 3 to 6; a process's first model {first:.2f} s, with LLVM's import"
    )
    targets.add("A new single-mode model, to its first step", max(later), "s", most=0.1, note=note)


def cubic_run(trajectories, steps, cores=1, repeats=3):
    def run():
        cmm.simulate(driven_gate(), 1, trajectories, steps=steps, cores=cores)

    return best(run, repeats)


def scaling(targets):
    # In turns, as a shared machine's speed drifts.
    turns = [[cubic_run(1 << 19, 500, cores, repeats=1) for cores in (1, 2)] for _ in range(5)]
    gain = np.divide(*np.min(turns, axis=0))
    targets.add("Two cores against one", gain, "×", least=1.8)
    base, memory = alone(cubic_run, 20_000, 500)
    for what, shape in (("steps", (20_000, 5000)), ("trajectories", (200_000, 500))):
        seconds, peak = alone(cubic_run, *shape)
        output = (shape[0] - 20_000) * (11 * 2 + 1) * 8 / 1e6
        note = f"{peak - memory:+.0f} MB of memory, for {output:+.0f} MB of output"
        targets.add(f"Ten times the {what}", seconds / base, "×", most=11, note=note)


def chain_run(modes):
    """Seconds for a step of one trajectory and mode, and for the first call; and the variances."""
    model, count, start = triad_chain(modes), 1024, time.process_time()
    bulk = cmm.simulate(model, 0.25, count, steps=40, save=2).nullifier_variance[:, -1, 2:-2]
    whole = time.process_time() - start
    engine = engine_for(system_of(model), "innovations", Request(), "splitting")
    streams = np.random.PCG64(0).random_raw((count // TILE, 4))
    short, long = (
        cpu(lambda n=n: engine.run(Grid.uniform(0.25, n, 2), count, streams=streams), 2)
        for n in (2, 2 + 2000 // modes)
    )
    return (long - short) / (2000 // modes) / count / modes, whole, bulk.mean("nullifier").values


def chain(targets):
    ((small, _, _), _), ((large, whole, bulk), peak) = alone(chain_run, 20), alone(chain_run, 200)
    note = (
        f"{whole:.0f} s for 1024 trajectories of 40 steps, tracing included; bulk variance "
        f"{bulk.mean():.5f} ± {bulk.std() / len(bulk) ** 0.5:.5f}, exactly 0.29078"
    )
    targets.add("A chain of triads on 200 modes", peak, "MB", most=2000, note=note)
    note = f"{large * 1e6:.2f} µs and {small * 1e6:.2f} µs a step"
    targets.add("… a mode's cost, over that among 20", large / small, "×", most=1.5, note=note)


def process_seconds(folder, *arguments):
    """The wall time of Python, which imports from this folder first, and may write bytecode."""
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    command, start = [sys.executable, *arguments], time.perf_counter()
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - start


def write_record(path, bins, dt):
    current = shot_noise(0, bins, dt).current.ravel()
    table = pd.DataFrame({"time": np.arange(bins) * dt, "current": current})
    table.to_csv(path, index=False, float_format="%.9g")


def long_record(folder):
    from cmm.cli import app

    arguments = ["filter", str(EXAMPLE), f"{folder}/long.csv", "-o", f"{folder}/long.nc"]
    sys.stdout = None
    start = time.perf_counter()
    app(arguments, standalone_mode=False)
    return time.perf_counter() - start


def start_up(targets):
    """The first run is that of a copy of the package with no bytecode. Nothing else is cached."""
    with tempfile.TemporaryDirectory() as folder:
        write_record(f"{folder}/short.csv", 1000, 1e-3)
        shutil.copytree(cmm.__path__[0], f"{folder}/cmm", ignore=shutil.ignore_patterns("*.pyc"))
        command = "-m", "cmm", "filter", str(EXAMPLE), "short.csv", "-o", "out.nc"
        runs = [
            [process_seconds(folder, *x) for x in (("-c", "import xarray, netCDF4"), command)]
            for _ in range(4)
        ]
    unit, later = np.min(runs[1:], axis=0)
    for which, seconds, most in (("the very first run", runs[0][1], 3.5), ("later", later, 2.5)):
        note = f"{seconds:.1f} s, and the unit, importing xarray and netCDF4, {unit:.1f} s"
        work = f"`cmm filter` on a short record, {which}"
        targets.add(work, seconds / unit, "units", most=most, note=note)


def long_file(targets):
    with tempfile.TemporaryDirectory() as folder:
        write_record(f"{folder}/long.csv", 10**7, 1e-7)
        seconds, peak = alone(long_record, folder)
        targets.add(
            "`cmm filter` on a CSV of 1e7 samples, saving every bin",
            peak,
            "MB",
            most=1000,
            note=f"{seconds:.0f} s",
        )


def live(targets):
    current = shot_noise(0, 10**6, 1e-6).current.ravel()

    def follow(pieces):
        follower = cmm.Filter(driven_gate(), 1e-6, mean_only=True)
        for piece in pieces:
            follower.update(piece)
            _ = follower.nullifier_mean

    block = cpu(lambda: follow(current.reshape(-1, 10_000)), 30) / len(current)
    add_draws(targets, "A live sample, in blocks, with the record's check", block, most=2)
    samples = current[:50_000].tolist()
    single = cpu(lambda: follow(samples)) / len(samples)
    targets.add("Live displacement, one sample in and μ out", single * 1e6, "µs", most=5)


def exact(targets):
    slowest = max(cpu(lambda d=d: cmm.exact(driven_gate(d), 1)) for d in (3, 4, 5))
    targets.add("`exact` for one mode, the slowest of degrees 3 to 5", slowest * 1e3, "ms", most=50)


if __name__ == "__main__":
    sections = [against_peers] * bool(find_spec("qutip") and "--no-peers" not in sys.argv)
    sections += [one_record, steps, new_models, scaling, chain, live, start_up, long_file, exact]
    found, names = Targets(), set(sys.argv[1:]) - {"--no-peers"}
    if unknown := names - {section.__name__ for section in sections}:
        sys.exit(f"no such section: {', '.join(unknown)}")
    for section in sections:
        if section.__name__ in names or not names:
            section(found)
    found.show()
