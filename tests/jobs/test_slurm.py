"""The checks before submitting, on a listing as sinfo prints it. .ci/slurm-check has a real one."""

import os

import pytest

from cmm import InputError
from cmm.jobs import slurm


@pytest.fixture(autouse=True)
def _sinfo(tmp_path, monkeypatch):
    listing = "debug* 30:00\nlong 2-12:00:00\nshort 4:00:00\nall infinite\n"
    (tmp_path / "sinfo").write_text(f"#!/bin/sh\nprintf '{listing}'")
    (tmp_path / "sinfo").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    slurm.time_limits.cache_clear()
    yield
    slurm.time_limits.cache_clear()


def test_each_form_of_time_limit_is_read():
    names = (slurm.DEFAULT, "long", "short", "debug,short", "all")
    assert [slurm.time_limit(name) for name in names] == [30, 3600, 240, 240, float("inf")]


def test_a_request_may_reach_the_limit_and_not_pass_it():
    slurm.check_request("exact", slurm.DEFAULT, 30)
    with pytest.raises(InputError, match=r"31 minutes, and the default partition allows 30"):
        slurm.check_request("exact", slurm.DEFAULT, 31)


def test_a_misspelt_partition_is_refused_with_the_right_name():
    with pytest.raises(InputError, match="did you mean 'short'"):
        slurm.check_request("exact", "shrot", 1)
