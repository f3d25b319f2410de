import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cmm
from cmm.calculations.points import Batch, assembled
from cmm.execution.store import Store
from cmm.model.model import system_of
from cmm.runtime.files import remove_abandoned
from cmm.solvers.ensembles.chunks import Ensemble, chunks_of

GATE = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 2000, "bootstrap": 100}
MODEL = "modes: [{kappa: 1}]\nhamiltonian: %s*Q^3\nnullifiers: {N: P + Q^2}\n"


@pytest.fixture
def simulated(monkeypatch):
    """The efficiency and the first trajectory of every chunk that is simulated."""
    chunks, summary = [], Ensemble.summary

    def counted(ensemble, first):
        chunks.append((system_of(ensemble.model).eta[0], first))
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
    chunks, summary = list(chunks_of(30_000)), Ensemble.summary

    def interrupted(ensemble, first):
        if first == chunks[2]:
            raise KeyboardInterrupt
        return summary(ensemble, first)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Ensemble, "summary", interrupted)
        run_jobs(sweep)
    simulated.clear()
    resumed = run_jobs(sweep)
    assert sorted(first for _, first in simulated) == chunks[2:]
    xr.testing.assert_equal(resumed, cmm.sweep(**sweep))


def test_forcing_a_stage_computes_it_once_more_and_a_retry_keeps_that_work(run_jobs, simulated):
    before = run_jobs(GATE)
    run_jobs(GATE, {"bootstrap": 1})
    assert len(simulated) == 1
    for _ in range(2):
        xr.testing.assert_identical(run_jobs(GATE, {"ensemble": 2, "bootstrap": 2}), before)
        assert len(simulated) == 2


def batch_of(*values):
    return Batch({"z": np.array(values, float), "degree": 3}, {}, len(values))


def squares(store, batch, scale=1):
    """Each z squared, from the store or computed; and the z that had to be computed."""
    asked = []

    def make(rest):
        asked.extend(rest["z"].tolist())
        yield np.arange(len(rest)), {"square": scale * rest["z"] ** 2}

    with store.saving():
        found = assembled(len(batch), store.completed("squares", batch, make))
    return found["square"].tolist(), asked


def test_points_are_found_in_any_order_and_among_any_files(tmp_path):
    squares(Store(tmp_path), batch_of(3, -1, 1e300**0.5))
    squares(Store(tmp_path), batch_of(2, 1 + 1e-15))
    found, asked = squares(Store(tmp_path), batch_of(1, 2, 3, -1, 3, 7))
    assert (found, asked) == ([1, 4, 9, 1, 9, 49], [1, 7])


def test_the_latest_generation_is_the_one_that_is_read(tmp_path):
    squares(Store(tmp_path), batch_of(1, 2))
    assert squares(Store(tmp_path, generation=5), batch_of(2), scale=10) == ([40], [2])
    assert squares(Store(tmp_path), batch_of(1, 2)) == ([1, 40], [])


def test_a_reader_opens_only_the_files_that_may_serve_it(tmp_path, monkeypatch):
    for first in range(0, 100, 10):
        squares(Store(tmp_path), batch_of(*range(first, first + 10)))
    opened, read = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: opened.append(path) or read(path))
    assert squares(Store(tmp_path), batch_of(12, 13)) == ([144, 169], [])
    assert len(opened) == 1


def test_a_large_exact_map_is_a_handful_of_files(tmp_path):
    squares(Store(tmp_path), batch_of(*range(100_000)))
    assert len(list(tmp_path.rglob("*"))) == 2


def test_no_damage_to_a_file_is_read_as_other_numbers(tmp_path):
    squares(Store(tmp_path), batch_of(2, 3))
    (path,) = tmp_path.rglob("*.npz")
    whole = path.read_bytes()
    cut = [whole[:length] for length in range(0, len(whole), 41)]
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in range(0, len(whole), 7)]
    for damaged in cut + flipped:
        for file in path.parent.iterdir():
            file.write_bytes(damaged)
        assert squares(Store(tmp_path), batch_of(2, 3)) == ([4, 9], [2, 3])


def test_gathering_alone_mends_a_flipped_bit(run_jobs):
    before = run_jobs(GATE)
    for path in Path("results/work/store").rglob("*.npz"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    xr.testing.assert_identical(run_jobs(GATE, stages=()), before)


def test_a_write_that_runs_out_of_room_leaves_the_old_file_and_no_other(tmp_path):
    script = """
import resource, pathlib, numpy as np, pytest, xarray as xr
from cmm.runtime.files import write_netcdf
from cmm.calculations.points import Batch
from cmm.execution.store import Store

write_netcdf(xr.Dataset({"x": 1.0}), "result.nc")
store, large = Store(pathlib.Path("store")), np.ones(100_000)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
with pytest.raises(OSError):
    write_netcdf(xr.Dataset({"x": ("i", large)}), "result.nc")
with pytest.raises(OSError), store.saving():
    list(store.completed("x", Batch({}, {}, 1), lambda _: [(np.arange(1), {"x": large[None]})]))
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
