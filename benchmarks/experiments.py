"""`cmm run` of a million simulated shots in 1000 files. It needs 1 GB of disk, and two minutes.

python benchmarks/experiments.py [FILES]
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
from measure import Targets

import cmm

SHOTS, BINS, CORES = 1000, 100, 2
MODEL = {
    "modes": [{"kappa": 1, "eta": 0.8, "squeezing_db": 2.5}],
    "hamiltonian": "Q^3/3",
    "nullifiers": {"N": "P + Q^2"},
}
STUDY = {
    "model": MODEL,
    "files": "data/*.npz",
    "read": {"variable": "trace", "shots": "rows", "dt": 1 / BINS},
    "angle": "theta",
    "outcome": "x",
}


def write_files(folder, first, count):
    angles = np.radians([-22, 0, 22, 90])
    keys = {"steps": BINS, "save": 2, "keep_record": True, "angles": angles, "cores": CORES}
    shots = cmm.simulate(cmm.Model(**MODEL), 1, count * SHOTS, seed=first, **keys)
    for i in range(count):
        some = shots.isel(trajectory=slice(i * SHOTS, (i + 1) * SHOTS))
        path = folder / f"data/run{first + i}.npz"
        np.savez(path, trace=some.current[..., 0], theta=some.angle, x=some.outcome)


def megabytes(pid):
    """The memory of a process and all its descendants, on Linux."""
    with suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        lists = (path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children"))
        return pages * 4096 / 1e6 + sum(megabytes(x) for text in lists for x in text.split())
    return 0


def run(folder):
    """The seconds of one `cmm run`, and the peak of its processes' memory together."""
    command = [sys.executable, "-m", "cmm", "run", "config.yaml", f"-c{CORES}"]
    start, peak = time.perf_counter(), 0
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        while process.poll() is None:
            peak = max(peak, megabytes(process.pid))
            time.sleep(0.05)
    if process.returncode:
        sys.exit((folder / "log").read_text())
    return time.perf_counter() - start, peak


if __name__ == "__main__":
    files, targets = int(sys.argv[1]) if sys.argv[1:] else 1000, Targets()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data").mkdir()
        (folder / "config.yaml").write_text(json.dumps({"experiments": {"e": STUDY}}))
        for first in range(0, files, 100):
            write_files(folder, first, min(100, files - first))
        seconds, peak = run(folder)
        data = xr.load_dataset(folder / "results/experiments/e.nc").squeeze()
        note = (
            f"ξ = {data.xi_corr:.4f} ± {data.xi_corr_error:.4f}, exactly {data.xi_corr_exact:.4f}"
        )
        work = f"`cmm run`, {files * SHOTS:,} shots of {BINS} bins in {files} files"
        targets.add(work, seconds, "s", most=30, note=note)
        targets.add("… the memory of all its processes together", peak, "MB", most=1000)
        write_files(folder, files, 1)
        targets.add("… again, with one more file", run(folder)[0], "s")
        targets.add("… again, with nothing to do", run(folder)[0], "s")
    targets.show()
