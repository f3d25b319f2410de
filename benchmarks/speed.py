"""Every speed target, as a ratio measured in this run. Run it on an idle machine.

python benchmarks/speed.py [--no-peers]
"""

import os
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
from measure import Targets, alone, best, normal_draw

import cmm

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from example_models import driven_gate, shot_noise, triad_chain

EXAMPLE = Path(__file__).parents[1] / "examples" / "model.yaml"


def against_peers(targets):
    import peers

    model, record = peers.workload(records=1)
    bins = record.current.shape[1]
    one = best(lambda: cmm.filter_record(model, record), 200)
    each = best(lambda: cmm.simulate(model, bins * record.dt, 8192, steps=bins), 3) / 8192

    def accuracy(timing):
        error, step = (", ".join(f"{x:.0e}" for x in e) for e in (timing.error, timing.step_error))
        return f"{timing.setting}; errors {error}, of which the step's {step}"

    targets.add("cmm, one record", one * 1e3, "ms", note=accuracy(peers.time_cmm()))
    targets.add("cmm, in an ensemble", each * 1e6, "µs", note="the same step")
    timings = [peers.time_qutip(), peers.time_qutip(steps_per_bin=5), peers.time_dynamiqs()]
    for timing in filter(None, timings):
        note = accuracy(timing) + ("" if timing.converged else "; NOT CONVERGED")
        least = (10_000, 100_000) if timing.solver == "QuTiP" else (None, None)
        targets.add(timing.solver, timing.seconds, "s", note=note)
        targets.add("… over cmm, one record", timing.seconds / one, "×", least=least[0])
        targets.add("… over cmm, in an ensemble", timing.seconds / each, "×", least=least[1])


def cubic_run(trajectories, steps, cores=1, repeats=3):
    def run():
        cmm.simulate(driven_gate(), 1, trajectories, steps=steps, cores=cores)

    return best(run, repeats)


def ensembles(targets):
    draw, step = normal_draw(), cubic_run(8192, 2000, repeats=7) / 8192 / 2000
    note = f"{step * 1e9:.1f} ns and {draw * 1e9:.1f} ns"
    targets.add(
        "A cubic step, noise included, over one normal", step / draw, "×", most=1.5, note=note
    )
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
    """Seconds for a step of one trajectory, and a bulk mode's variance with its standard error."""
    model, count = triad_chain(modes), 4096
    short, long = (
        best(lambda n=n: cmm.simulate(model, 0.25, count, steps=n, save=2), 2) for n in (20, 120)
    )
    bulk = cmm.simulate(model, 0.25, count).nullifier_variance[:, -1, 2:-2].mean("nullifier")
    return (long - short) / 100 / count, bulk.mean().item(), bulk.std().item() / count**0.5


def chain(targets):
    ((small, _, _), _), ((large, value, error), peak) = alone(chain_run, 10), alone(chain_run, 20)
    note = f"bulk variance {value:.5f} ± {error:.5f}, exactly 0.29078"
    targets.add("A chain of 20 triads", peak, "MB", most=2000, note=note)
    note = f"{small * 1e6:.1f} µs and {large * 1e6:.1f} µs a step"
    targets.add(
        "… the power of the mode count, from 10 to 20",
        np.log2(large / small),
        "",
        most=2,
        note=note,
    )


def command_line(folder, *arguments):
    command = [sys.executable, "-m", "cmm", "filter", *arguments, "-o", "out.nc"]
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1", "NUMBA_CACHE_DIR": f"{folder}/cache"}
    start = time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    )
    return done.stdout.count("data saved"), time.perf_counter() - start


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


def files(targets):
    with tempfile.TemporaryDirectory() as folder:
        write_record(f"{folder}/short.csv", 1000, 1e-3)
        Path(folder, "new.yaml").write_text(EXAMPLE.read_text().replace("Q^3/6", "sin(t)*Q^5 + P"))
        first, second = (
            command_line(folder, model, "short.csv") for model in (EXAMPLE, "new.yaml")
        )
        note = f"{second[1]:.1f} s; the first run compiled {first[0]}, in {first[1]:.1f} s"
        targets.add(
            "Functions compiled by a second `cmm filter`, of a new model",
            second[0],
            "",
            most=0,
            note=note,
        )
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

    draw, block = (
        normal_draw(),
        best(lambda: follow(current.reshape(-1, 10_000)), 30) / len(current),
    )
    targets.add(
        "Live displacement in blocks, a sample over one normal",
        block / draw,
        "×",
        most=10,
        note=f"{block * 1e9:.0f} ns",
    )
    samples = current[:50_000].tolist()
    single = best(lambda: follow(samples)) / len(samples)
    targets.add("Live displacement, one sample in and μ out", single * 1e6, "µs", most=5)


def exact(targets):
    slowest = max(best(lambda d=d: cmm.exact(driven_gate(d), 1)) for d in (3, 4, 5))
    targets.add("`exact` for one mode, the slowest of degrees 3 to 5", slowest * 1e3, "ms", most=50)


if __name__ == "__main__":
    found = Targets()
    if find_spec("qutip") and "--no-peers" not in sys.argv:
        against_peers(found)
    for benchmark in (ensembles, chain, live, files, exact):
        benchmark(found)
    found.show()
