import os
import threading
from collections import Counter
from functools import partial
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import threadpoolctl
import xarray as xr

import cmm
from cmm.jobs.packing import Job, points_and_share, threads_for
from cmm.jobs.run import Run
from cmm.jobs.session import Session
from cmm.jobs.slurm import SlurmRequest
from cmm.runtime.parallel import compute

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7}
MAP = GATE | {"eta": {"start": 0, "stop": 1, "num": 100}}
LARGE = MAP | {"n_th": {"start": 0, "stop": 1, "num": 1000}}
UNEVEN = GATE | {"degree": [3, 20], "kappa_t": [0.01, 0.1, 1, 10], "trajectories": 10**6}


def plan_of(sweep, **keys):
    return Run.of({"sweeps": {"s": sweep}, **keys}).plans["s"]


@pytest.fixture
def on_slurm(monkeypatch):
    """Start a sweep's session as the Snakefile does, with a stand-in for Snakemake on Slurm."""

    def start(sweep, limit=10**6, **keys):
        monkeypatch.setattr("os.environ", dict(os.environ))
        monkeypatch.setattr("cmm.jobs.session.watch_signals", lambda _: None)
        monkeypatch.setattr("cmm.jobs.slurm.time_limits", lambda: {"": limit})
        host = MagicMock(console=None, touching=False, on_cluster=True)
        host.slurm_requests.return_value = [("ensemble", SlurmRequest("ensemble", "", 1))]
        session = Session(host, {"sweeps": {"s": sweep}, **keys}, Path(), "module")
        session.start()
        return session, next(iter(session.run.plans["s"].jobs["ensemble"]))

    return start


def test_small_points_are_packed_up_to_the_target():
    jobs = list(plan_of(LARGE, job_minutes=5).jobs["ensemble"].values())
    assert [i for job in jobs for i in job.points] == list(range(100_000))
    assert all(290 < job.seconds() <= 300 for job in jobs[:-1])


def test_a_huge_point_is_split_into_jobs_of_the_target_length():
    jobs = plan_of(GATE | {"trajectories": 10**9}, job_minutes=1).jobs["ensemble"].values()
    assert len(jobs) > 10
    assert [job.share for job in jobs] == [(i, len(jobs)) for i in range(len(jobs))]
    assert all(50 < job.seconds() <= 60 for job in jobs)


def test_a_bootstrap_job_waits_for_just_the_jobs_that_hold_its_points():
    (whole,) = plan_of(UNEVEN, job_minutes=1e6).jobs["ensemble"].values()
    plan = plan_of(UNEVEN, job_minutes=whole.seconds() / 60 / 8)
    jobs = dict(zip(plan.markers["ensemble"], plan.jobs["ensemble"].values(), strict=True))
    assert any(len(job.points) > 1 for job in jobs.values())
    assert any(job.share[1] > 1 for job in jobs.values())
    for points in (range(a, b) for b in range(9) for a in range(b)):
        plan.jobs["bootstrap"]["some"] = Job(points, (0, 1), {}, 0, 0)
        holders = [path for path, job in jobs.items() if set(job.points) & set(points)]
        assert plan.waits_for("bootstrap", "some") == holders


def test_a_job_asks_for_more_than_its_estimate_and_for_twice_that_on_a_retry(on_slurm, monkeypatch):
    monkeypatch.setattr("cmm.jobs.plan.paces_of", lambda stages: {name: {} for name in stages})
    session, name = on_slurm(LARGE, job_minutes=30)
    minutes, megabytes = (
        partial(ask, "s", "ensemble", name) for ask in (session.job_minutes, session.job_megabytes)
    )
    assert minutes(4, 1) < 90 < minutes(1, 1) < 95  # three times the half hour
    for ask in (minutes, megabytes):
        assert [ask(1, attempt) / ask(1, 1) for attempt in (2, 3)] == [2, 4]

    session, name = on_slurm(LARGE, limit=200, job_minutes=30)
    asked = [session.job_minutes("s", "ensemble", name, 1, attempt) for attempt in (1, 2, 3)]
    assert asked == [minutes(1, 1), minutes(1, 2), 200]


def test_a_jobs_name_says_which_points_it_has():
    for sweep in (LARGE, GATE | {"trajectories": 10**9}):
        for name, job in plan_of(sweep).jobs["ensemble"].items():
            assert points_and_share(name) == (job.points, job.share)


@pytest.mark.parametrize(
    ("seconds", "cores", "threads"),
    [([100], 8, 8), ([100, 100], 8, 8), ([0.5], 8, 1), ([120] * 1000, 64, 1), ([100], 1, 1)],
)
def test_a_few_long_jobs_get_the_cores_that_would_be_idle(seconds, cores, threads):
    jobs = [Job(range(1), (0, 1), {"part": x}, 0, 0) for x in seconds]
    assert threads_for(jobs, cores) == threads


def test_a_slow_machine_lengthens_the_requests_and_renames_no_job(on_slurm, monkeypatch):
    def request(seconds):
        monkeypatch.setattr("cmm.jobs.machine_speed._timed", lambda task: seconds)
        session, name = on_slurm(GATE | {"trajectories": 4096 * 59})
        return session.job_minutes("s", "ensemble", name, 1, 1), session.run.plans["s"].markers

    (quick, names), (slow, same_names) = request(1), request(6)
    # Choosing the steps and 59 chunks take 1 or 6 minutes. Three times that, and 2 to start.
    assert (quick, slow) == (5, 20)
    assert names == same_names


def test_more_jobs_than_snakemake_can_plan_are_refused_with_the_remedy():
    with pytest.raises(cmm.InputError, match="raise job_minutes"):
        plan_of(LARGE | {"trajectories": 10**9})


def test_the_estimated_disk_is_within_a_factor_of_two_of_what_is_stored(run_jobs, tmp_path):
    sweep = GATE | {"eta": [0.2, 0.4, 0.6, 0.8], "trajectories": 4096, "steps": 20}
    run_jobs(sweep)
    stored = sum(path.stat().st_size for path in tmp_path.rglob("*.npz"))
    estimate = sum(job.disk for jobs in plan_of(sweep).jobs.values() for job in jobs.values())
    assert 0.5 < estimate / stored < 2


@pytest.mark.parametrize(
    ("keys", "ensemble_jobs"),
    [({}, 1), ({"job_threads": 3}, 1), ({"job_minutes": 1e-6, "job_threads": 2}, 8)],
)
def test_a_point_has_the_same_bits_however_the_work_is_cut(run_jobs, keys, ensemble_jobs):
    sweep = GATE | {"eta": [0.3, 0.8], "trajectories": 15_000}
    assert len(plan_of(sweep, **keys).jobs["ensemble"]) == ensemble_jobs
    data = run_jobs(sweep, seed=7, **keys)
    xr.testing.assert_identical(data, cmm.sweep(**sweep, seed=7))
    alone = cmm.sweep(**sweep | {"eta": 0.8}, seed=7, cores=2)
    xr.testing.assert_equal(data.sel(eta=0.8).drop_vars("least_eta"), alone)


@pytest.mark.parametrize("cores", [1, 2])
def test_tasks_use_no_more_threads_than_they_were_given_and_leave_blas_as_it_was(cores):
    def task():
        pools = threadpoolctl.threadpool_info()
        return threading.get_ident(), max(pool["num_threads"] for pool in pools)

    with threadpoolctl.threadpool_limits(4):
        seen = Counter(compute([task] * 20, cores))
        assert task()[1] == 4
    assert len(seen) <= cores and {blas for _, blas in seen} == {1}
