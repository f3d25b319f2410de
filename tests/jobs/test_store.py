import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cmm
from cmm.runtime.files import remove_abandoned
from cmm.solvers.ensemble import Ensemble, chunks_of
from cmm.studies import sampling
from cmm.studies.points import Point
from cmm.studies.store import Store

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 2000, "bootstrap": 100}
MODEL = "modes: [{kappa: 1}]\nhamiltonian: %s*Q^3\nnullifiers: {N: P + Q^2}\n"


@pytest.fixture
def simulated(monkeypatch):
    """The efficiency and the first trajectory of every chunk that is simulated."""
    chunks, summary = [], Ensemble.summary

    def counted(ensemble, first):
        chunks.append((ensemble.model.modes[0].eta, first))
        return summary(ensemble, first)

    monkeypatch.setattr(Ensemble, "summary", counted)
    return chunks


def test_growing_an_axis_simulates_only_the_new_points(run_jobs, simulated):
    before = run_jobs(GATE | {"eta": [0.6, 1]})
    simulated.clear()
    after = run_jobs(GATE | {"eta": {"start": 0.4, "stop": 1.0, "num": 4}})
    assert simulated == [(0.4, 0), (0.8, 0)]
    xr.testing.assert_equal(after.sel(eta=[0.6, 1]), before)


def test_a_setting_that_becomes_an_axis_keeps_its_point(run_jobs, simulated):
    run_jobs(GATE | {"eta": 1})
    run_jobs(GATE | {"eta": [0.5, 1.0], "degree": [3.0]})
    assert simulated == [(1.0, 0), (0.5, 0)]


def test_changing_bootstrap_moves_the_intervals_and_simulates_nothing(run_jobs, simulated):
    before = run_jobs(GATE)
    after = run_jobs(GATE | {"bootstrap": 500})
    assert len(simulated) == 1
    assert after.xi_corr == before.xi_corr and not after.equals(before)


def test_a_new_seed_simulates_again_and_the_old_one_is_remembered(run_jobs, simulated):
    first, second, third = (run_jobs(GATE, seed=seed) for seed in (1, 2, 1))
    assert len(simulated) == 2
    assert second.xi_corr != first.xi_corr
    xr.testing.assert_identical(third, first)


def test_a_model_file_is_simulated_again_for_a_change_and_not_for_a_comment(run_jobs, simulated):
    sweep = {"model": "model.yaml", "duration": 1, "trajectories": 2000}
    results = []
    for text in (MODEL % 0.3, MODEL % 0.3 + "# a comment\n", MODEL % 0.2):
        Path("model.yaml").write_text(text)
        results.append((run_jobs(sweep).variance_corr_exact.item(), len(simulated)))
    assert [count for _, count in results] == [1, 1, 2]
    assert results[0][0] == results[1][0] != results[2][0]


def test_an_interrupted_point_goes_on_from_its_saved_chunks(run_jobs, simulated, monkeypatch):
    sweep = GATE | {"trajectories": 30_000}
    chunks, save = list(chunks_of(30_000)), Store.save

    def interrupted(store, point, name, arrays):
        if chunks[2] in arrays.get("firsts", ()):
            raise KeyboardInterrupt
        save(store, point, name, arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sampling, "_CHECKPOINT_SECONDS", -1)
        patch.setattr(Store, "save", interrupted)
        run_jobs(sweep)
    simulated.clear()
    resumed = run_jobs(sweep)
    assert sorted(first for _, first in simulated) == chunks[2:]
    xr.testing.assert_equal(resumed, cmm.sweep(**sweep))


def test_a_damaged_entry_is_never_read_as_other_numbers(tmp_path):
    store, point = Store(tmp_path), Point("part", {"z": 1.0}, {})
    store.save(point, "name", {"x": np.arange(12.0)})
    (path,) = tmp_path.rglob("*.npz")
    whole = path.read_bytes()
    cut = [whole[:length] for length in range(len(whole))]
    zeroed = [whole[:i] + bytes(8) + whole[i + 8 :] for i in range(len(whole) - 8)]
    for damaged in cut[::7] + zeroed:
        path.write_bytes(damaged)
        found = store.load(point, "name")
        assert found is None or found["x"].tolist() == list(range(12))


def test_a_store_that_a_power_cut_emptied_is_filled_again(run_jobs):
    before = run_jobs(GATE)
    for path in Path("results/work/store").rglob("*.npz"):
        path.write_bytes(b"")
    xr.testing.assert_identical(run_jobs(GATE), before)


def test_a_write_that_runs_out_of_room_leaves_the_old_file_and_no_other(tmp_path):
    script = """
import resource, pathlib, numpy as np, pytest, xarray as xr
from cmm.runtime.files import write_netcdf
from cmm.studies.points import Point
from cmm.studies.store import Store

write_netcdf(xr.Dataset({"x": 1.0}), "result.nc")
point, large = Point("part", {}, {}), np.ones(100_000)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
with pytest.raises(OSError):
    write_netcdf(xr.Dataset({"x": ("i", large)}), "result.nc")
with pytest.raises(OSError):
    Store(pathlib.Path("store")).save(point, "name", {"x": large})
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["result.nc"]
    assert xr.load_dataset(tmp_path / "result.nc").x == 1


def test_only_partial_files_that_nobody_is_writing_are_removed(tmp_path):
    for name in (".old.partial", ".new.partial", "old.nc"):
        (tmp_path / name).touch()
        if "old" in name:
            os.utime(tmp_path / name, (0, 0))
    remove_abandoned(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".new.partial", "old.nc"]


@pytest.mark.parametrize("z", [1e100, 1e200], ids=["its interval", "its variance"])
def test_a_point_is_named_and_withheld_when_there_is_overflow_in(run_jobs, z):
    with pytest.raises(cmm.NumericalError, match=r"z = 1e\+[12]00, .*kappa_t = 1, .*overflowed"):
        run_jobs(GATE | {"z": [1, z], "steps": 10})
    assert not Path("results/sweeps").exists()
