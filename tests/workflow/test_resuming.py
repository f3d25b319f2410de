import os
import signal
import subprocess
import time

import xarray as xr

import cmm

DATA = ("--target", "results/sweeps/s.nc")
SWEEP = {"z": 1, "kappa_t": 1, "squeezing_db": [3, 4, 5, 6, 7], "trajectories": 50_000}
# The first file that shows a run to be planning, simulating, resampling and writing its result.
MOMENTS = (
    ".snakemake/locks/*",
    "results/work/store/*/*.chunks*",
    "results/work/store/*/*.bootstrap*",
    "results/sweeps/*",
)


def kill_at(folder, moment):
    process = folder.start(*DATA, stderr=subprocess.DEVNULL, start_new_session=True)
    try:
        while not any(folder.path.glob(moment)):
            assert process.poll() is None, f"the run ended before {moment}"
            time.sleep(0.02)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    return process.wait()


def test_a_run_that_is_killed_again_and_again_ends_as_an_undisturbed_one(new_folder):
    folder, finished = new_folder(), {}
    folder.write("config.yaml", {"sweeps": {"s": SWEEP}})
    for moment in MOMENTS:
        assert kill_at(folder, moment) == -signal.SIGKILL
        finished = folder.stored() | finished
        folder.run("--unlock")

    # A kill can also land inside a write: of Snakemake's records, or of a result.
    records = [*folder.path.glob(".snakemake/metadata/*"), *folder.path.glob(".snakemake/inc*/*")]
    assert records
    for path in records:
        path.write_bytes(path.read_bytes()[:10])
    partial = folder.path / "results/sweeps/.0123456789abcdef.partial"
    partial.write_bytes(b"\x89HDF")
    os.utime(partial, (0, 0))

    folder.run(*DATA)
    xr.testing.assert_identical(folder.result("sweeps/s"), cmm.sweep(**SWEEP))
    assert finished and folder.stored() == finished
    assert not partial.exists()
