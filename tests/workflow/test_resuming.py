import os
import signal
import subprocess
import time
from dataclasses import replace

import xarray as xr

import cmm

DATA = ("--target", "results/sweeps/s.nc")
SWEEP = {"z": 1, "kappa_t": 1, "squeezing_db": [3, 5, 7], "trajectories": 300_000}
# Python runs this at every start. It holds up the last job, so that the run cannot end by itself.
HOLD = "import signal, sys\nif 'cmm.jobs.study_jobs:gather' in sys.orig_argv: signal.pause()"


def stop_at(folder, moment, number):
    """Signal the run and its jobs, as a terminal does, once a file shows how far it is."""
    (folder.path / "sitecustomize.py").write_text(HOLD)
    paths = filter(None, [str(folder.path), os.environ.get("PYTHONPATH")])
    process = replace(folder, env={"PYTHONPATH": os.pathsep.join(paths)}).start(
        *DATA,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell makes its background commands ignore Ctrl-C, and the tests may be one of those.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not any(folder.path.glob(moment)):
            assert process.poll() is None, f"the run ended before {moment}"
            time.sleep(0.02)
    finally:
        if process.poll() is None:
            os.killpg(process.pid, number)
    return process.communicate()[1]


def test_a_run_that_is_interrupted_and_then_killed_ends_as_an_undisturbed_one(new_folder):
    folder = new_folder()
    folder.write("config.yaml", {"sweeps": {"s": SWEEP}})
    output = stop_at(folder, "results/logs/s/ensemble/**/*.log", signal.SIGINT)
    assert "Traceback" not in output and "run the same command" in output.splitlines()[-1]
    stop_at(folder, "results/work/s/ensemble/*/*.done", signal.SIGKILL)
    finished = folder.stored()
    folder.run("--unlock")

    # A kill can also land inside a write: of Snakemake's records, or of a result.
    records = [*folder.path.glob(".snakemake/metadata/*"), *folder.path.glob(".snakemake/inc*/*")]
    assert records
    for path in records:
        path.write_bytes(path.read_bytes()[:10])
    partial = folder.path / "results/.0123456789abcdef.partial"
    partial.write_bytes(b"\x89HDF")
    os.utime(partial, (0, 0))

    folder.run(*DATA)
    xr.testing.assert_identical(folder.result("sweeps/s"), cmm.sweep(**SWEEP))
    assert finished and finished.items() <= folder.stored().items()
    assert not partial.exists()
