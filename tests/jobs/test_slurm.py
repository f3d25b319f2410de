"""The checks before submitting, on a listing as sinfo prints it. .ci/slurm-check has a real one."""

import math
import os
from unittest.mock import MagicMock

import pytest

from cmm import InputError
from cmm.jobs import slurm
from cmm.jobs.slurm import SlurmRequest
from cmm.jobs.snakemake_link import Host


@pytest.fixture(autouse=True)
def _sinfo(tmp_path, monkeypatch):
    listing = "debug* 30:00\nlong 2-12:00:00\nshort 4:00:00\nall infinite\n"
    (tmp_path / "sinfo").write_text(f"#!/bin/sh\nprintf '{listing}'")
    (tmp_path / "sinfo").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    slurm.time_limits.cache_clear()
    yield
    slurm.time_limits.cache_clear()


def limit_of(partitions, minutes, **more):
    return slurm.check(SlurmRequest("exact", partitions, minutes, **more))


def test_each_form_of_time_limit_is_read():
    names = (slurm.DEFAULT, "long", "short", "debug,short", "all")
    assert [limit_of(name, 1) for name in names] == [30, 3600, 240, 240, math.inf]


def test_a_request_may_reach_the_limit_and_not_pass_it():
    limit_of(slurm.DEFAULT, 30)
    with pytest.raises(InputError, match=r"31 minutes, and the default partition allows 30"):
        limit_of(slurm.DEFAULT, 31)


def test_a_misspelt_partition_is_refused_with_the_right_name():
    with pytest.raises(InputError, match="did you mean 'short'"):
        limit_of("shrot", 1)


@pytest.mark.parametrize(
    ("resources", "option", "lifted"),
    [({"qos": "long"}, None, True), ({}, "long", True), ({"slurm_qos": "long"}, None, False)],
)
def test_only_a_quality_of_service_that_reaches_sbatch_lifts_the_limit(resources, option, lifted):
    workflow, job = MagicMock(), MagicMock(is_local=False, resources={"runtime": 31, **resources})
    workflow.current_basedir.get_path_or_uri.return_value = "."
    workflow.executor_settings = MagicMock(qos=option, array_jobs=None, partition_config=None)
    workflow.dag.needrun_jobs.return_value = [job]
    host = Host(workflow)
    host.adopt(MagicMock(_rules={"exact": job}), {})
    ((_, request),) = host.slurm_requests()
    if lifted:
        assert slurm.check(request) == math.inf
    else:
        with pytest.raises(InputError, match="allows 30"):
            slurm.check(request)
