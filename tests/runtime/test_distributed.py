import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack
from functools import partial
from itertools import islice

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster, WorkerPlugin

import cmm
from cmm.execution.parts import Cost, Part, Solving
from cmm.execution.stages import compute_parts
from cmm.runtime.parallel import compute, connected

SWEEP = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "eta": [0.5, 1.0], "trajectories": 50_000}
MODEL = cmm.Model(modes=[cmm.Mode(kappa=1)], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})


barriers = {}


def meet(batch):
    return {"arrived": np.array([barriers["all"].wait()])}


def local_cluster(workers, processes=True, threads=1):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        processes=processes,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address="127.0.0.1:0",  # None would listen on every address
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


def tasks_done(cluster):
    return cluster.scheduler.n_tasks


def test_an_open_client_gives_the_same_bits(cluster):
    calls = (
        lambda: cmm.simulate(MODEL, duration=1, trajectories=10_000, seed=3),
        lambda: cmm.sweep(**SWEEP, seed=3),
    )
    for call in calls:
        local, before = call(), tasks_done(cluster)
        with Client(cluster):
            xr.testing.assert_identical(call(), local)
        assert tasks_done(cluster) >= before + 3


def test_a_scheduler_in_the_config_gives_the_same_bits(cluster, cmm_command, tmp_path):
    config = f"seed: 3\nscheduler: {cluster.scheduler_address}\nsweeps: {{s: {SWEEP}}}"
    (tmp_path / "config.yaml").write_text(config)
    before = tasks_done(cluster)
    result = cmm_command("run", "config.yaml", "--target", "results/sweeps/s.nc", "--cores", 1)
    assert result.returncode == 0, result.stderr
    assert tasks_done(cluster) >= before + 2 * (13 + 1)  # each point's chunks, and its bootstrap
    data = xr.load_dataset(tmp_path / "results/sweeps/s.nc")
    xr.testing.assert_identical(data, cmm.sweep(**SWEEP, seed=3))


def test_a_worker_that_is_killed_half_way_changes_no_bit(cluster, tmp_path):
    class Kill(WorkerPlugin):
        """The first worker to start its eighth task dies."""

        started = 0

        def transition(self, key, start, finish, **_):
            self.started += finish == "executing"
            if self.started == 8 and not (tmp_path / "killed").exists():
                (tmp_path / "killed").write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)

    local = cmm.sweep(**SWEEP, seed=4)
    with Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        client.register_plugin(Kill())
        xr.testing.assert_identical(cmm.sweep(**SWEEP, seed=4), local)
    assert int((tmp_path / "killed").read_text()) in workers - {os.getpid()}


def test_every_thread_of_a_cluster_gets_a_point_at_once():
    barriers["all"] = threading.Barrier(12, timeout=60)
    part = Part("p", Solving(meet, Cost), {"x": tuple(map(float, range(12)))}, {})
    with local_cluster(1, processes=False, threads=12) as cluster, Client(cluster):
        assert sorted(compute_parts([part], 0)["p"]["arrived"]) == list(range(12))


def test_a_small_cluster_sees_a_queue_to_grow_by_but_not_every_task():
    made = []
    tasks = (made.append(i) or int for i in range(10_000))
    with local_cluster(1, processes=False) as cluster, Client(cluster):
        assert list(islice(compute(tasks), 3)) == [0, 0, 0]
    assert 100 < len(made) < 1000


def test_a_scheduler_that_cannot_be_reached_is_bad_input(cmm_command, tmp_path):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        (tmp_path / "config.yaml").write_text(f"scheduler: {address}\nsweeps: {{s: {SWEEP}}}")
        result = cmm_command("run", "config.yaml")
    assert result.returncode == 2
    assert result.stderr.count(f"error: cannot reach the dask scheduler at {address}") == 1
    assert "Traceback" not in result.stderr
    assert not list(tmp_path.rglob("*.nc"))


def test_a_scheduler_that_goes_away_gives_one_message():
    with (
        local_cluster(1, processes=False) as cluster,
        pytest.raises(OSError, match="lost its scheduler"),
        connected(cluster.scheduler_address),
    ):
        cluster.close()
        list(compute([int]))


def test_the_default_opens_no_port():
    script = f"""
import sys
events = []
watched = ("socket.bind", "socket.connect")
sys.addaudithook(lambda event, _: event in watched and events.append(event))
import cmm
cmm.sweep(**{SWEEP}, cores=2)
assert not events, events
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_sweep_inside_a_task_does_not_wait_for_the_threads_that_run_the_tasks():
    keys = SWEEP | {"trajectories": 2000}
    with local_cluster(1, processes=False) as cluster, Client(cluster) as client:
        data = client.submit(partial(cmm.sweep, **keys)).result(timeout=120)
    xr.testing.assert_identical(data, cmm.sweep(**keys))


@pytest.mark.parametrize("with_client", [False, True])
def test_a_forked_child_does_not_wait_for_its_parents_threads(with_client):
    def work():
        assert list(compute([int] * 8, cores=2)) == [0] * 8

    with ExitStack() as stack:
        if with_client:
            stack.enter_context(Client(stack.enter_context(local_cluster(1, processes=False))))
        work()
        child = multiprocessing.get_context("fork").Process(target=work)
        child.start()
        stack.callback(child.kill)
        child.join(60)
        assert child.exitcode == 0
