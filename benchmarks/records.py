"""How much longer a thousand record files take to read than the same shots in one file.

python benchmarks/records.py [SHOTS]
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measure import Targets

import cmm

BINS, STEP = 200, 0.01


def cpu_time(files, **options):
    """The least processor time of three readings."""
    times = []
    for _ in range(3):
        start = time.process_time()
        cmm.read_record(files, **options)
        times.append(time.process_time() - start)
    return min(times)


def save(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.6e", ",", header=header, comments="")
    return path


def main(shots=1000):
    rng, targets = np.random.default_rng(0), Targets()
    currents, times = rng.normal(0, STEP**-0.5, (shots, BINS)), STEP * np.arange(BINS)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        headings = ",".join(["time", *(f"shot {n}" for n in range(shots))])
        one = cpu_time(save(folder / "all.csv", headings, times, *currents), shots="columns")
        alike = [
            save(folder / f"alike{n}.csv", "time,current", times, current)
            for n, current in enumerate(currents)
        ]
        # As a scope saves them: the preamble and the times differ from shot to shot.
        stamped = [
            save(
                folder / f"scope{n}.csv",
                f"Shot,{n}\ntime,CH1",
                times + rng.random() * STEP,
                current,
            )
            for n, current in enumerate(currents)
        ]
        for work, files in (("that are alike", alike), ("with their own times", stamped)):
            many = cpu_time(files)
            note = f"{1e3 * many / shots:.2g} ms a file"
            targets.add(f"{shots} CSV files {work}", many / one, "× one file", most=5, note=note)
        np.save(folder / "all.npy", currents)
        np.savez(folder / "all.npz", current=currents, time=times)
        for n, current in enumerate(currents):
            np.save(folder / f"{n}.npy", current)
            np.savez(folder / f"{n}.npz", current=current, time=times)
        for suffix in ("npy", "npz"):
            one = cpu_time(folder / f"all.{suffix}", shots="rows", dt=STEP)
            many = cpu_time([folder / f"{n}.{suffix}" for n in range(shots)], dt=STEP)
            note = f"{1e3 * many / shots:.2g} ms a file"
            # Most of the time for an .npz file goes into opening its zip archive.
            most = 50 if suffix == "npy" else None
            targets.add(f"{shots} .{suffix} files", many / one, "× one file", most=most, note=note)
    targets.show()


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
