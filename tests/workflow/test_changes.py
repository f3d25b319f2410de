"""What a change or a mishap makes the workflow do. It runs from a copy of cmm, which tests edit."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

import cmm

ROOT = Path(__file__).parents[2]
DATA = ("--target", "results/sweeps/s.nc")
EVERYTHING = {"ensemble", "bootstrap", "exact", "gather", "show_s"}
MODEL = {
    "parameters": {"gamma": 0.1},
    "modes": [{"kappa": 1}],
    "hamiltonian": "gamma*Q^3",
    "nullifiers": {"N": "P + Q^2"},
}
SWEEP = {"model": "model.yaml", "duration": 1, "trajectories": 1000}


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    copy = tmp_path_factory.mktemp("package")
    for name in ("src", "workflow", "profiles", "config"):
        shutil.copytree(ROOT / name, copy / name)
    for name in ("Snakefile", "environment.yml"):
        shutil.copy(ROOT / name, copy)
    return copy / "src" / "cmm"


@pytest.fixture(scope="module")
def finished(new_folder, package):
    folder = new_folder(PYTHONPATH=str(package.parent))
    folder.write("model.yaml", MODEL)
    folder.write("config.yaml", {"sweeps": {"s": SWEEP}})
    folder.run()
    return folder


@pytest.fixture
def folder(new_folder, finished):
    return finished.copy(new_folder())


@contextmanager
def edited(path, line):
    original = path.read_bytes()
    path.write_bytes(original + line.encode())
    try:
        yield
    finally:
        path.write_bytes(original)


def test_a_figures_code_redraws_and_a_docstring_does_nothing(folder, package):
    with (
        edited(package / "reports/plots/style.py", "EDITED = True\n"),
        edited(
            package / "solvers/trajectories/time_grid.py", '"""More words."""  # and a comment\n'
        ),
    ):
        assert folder.due() == {"show_s"}


def test_the_numerical_code_computes_the_points_again(folder, package):
    before = folder.result("sweeps/s")
    with edited(package / "solvers/ensembles/chunks.py", "TRAJECTORY_STREAM = 99\n"):
        output = folder.run(*DATA)
    assert "Running 4 jobs" in output
    assert folder.result("sweeps/s").variance_corr != before.variance_corr
    assert list(folder.files()) == ["sweeps/s.nc"]  # the old figures would look current


def test_the_seed_reruns_all_but_the_exact_values_by_file_times_alone(folder):
    folder.write("config.yaml", {"seed": 2, "sweeps": {"s": SWEEP}})
    assert folder.due("--rerun-triggers", "mtime") == EVERYTHING - {"exact"}
    assert "s: the report shows an earlier config" in folder.run("--report", "report.html")


def test_a_run_that_leaves_out_a_stale_result_says_so(folder):
    folder.write("config.yaml", {"sweeps": {"s": SWEEP | {"duration": 1.0001}}})
    folder.run("--until", "bootstrap", "exact")
    output = folder.run("--batch", "gather=1/3")
    assert "Everything is up to date" not in output and "not up to date" in output


def test_a_budget_leaves_the_results_of_a_sweep_with_its_name(folder):
    before = folder.files()
    folder.write("config.yaml", {"budgets": {"s": {"model": "model.yaml", "duration": 1}}})
    folder.run("--target", "results/budgets/s.nc")
    assert folder.files() == before


def test_the_work_and_snakemakes_records_can_be_deleted_once_a_run_is_over(folder):
    shutil.rmtree(folder.path / "results/work")
    shutil.rmtree(folder.path / ".snakemake")
    output = folder.run()
    assert "Everything is up to date" in output and "sweeps/: s.nc" in output


def test_touch_keeps_the_results_and_takes_them_as_current(folder):
    before = folder.files()
    folder.write("config.yaml", {"seed": 2, "sweeps": {"s": SWEEP}})
    folder.run("--touch")
    assert folder.files() == before
    assert "Everything is up to date" in folder.run()


def test_forceall_computes_every_point_again(folder):
    before, stored = folder.result("sweeps/s"), folder.stored()
    folder.run("--forceall", *DATA)
    assert len(folder.stored()) == 2 * len(stored)
    xr.testing.assert_identical(folder.result("sweeps/s"), before)


def test_damage_is_mended_though_the_dates_are_kept_and_the_users_figure_stays(folder):
    before = folder.result("sweeps/s")
    (folder.path / "results/figures/s_xi.png").write_text("mine")
    for path in (folder.path / "results/sweeps/s.nc", *folder.path.rglob("*.npz")):
        dates = path.stat().st_atime_ns, path.stat().st_mtime_ns
        path.write_bytes(path.read_bytes()[:-100])
        os.utime(path, ns=dates)
    assert "s.nc was changed or damaged" in folder.run(*DATA)
    xr.testing.assert_identical(folder.result("sweeps/s"), before)
    assert folder.files()["figures/s_xi.png"] == b"mine"


def test_a_failure_ends_with_its_cause_and_keeps_the_last_good_results_apart(folder):
    before = folder.files()
    failing = SWEEP | {"parameters": {"gamma": [0.1, 1e200]}, "steps": 10}
    folder.write("config.yaml", {"sweeps": {"s": failing}})
    output = folder.run(status=1)
    assert output.splitlines()[-1].startswith("error: at duration = 1, gamma = 1e+200: ")
    assert "results/previous" in output
    assert (folder.files(), folder.files("results/previous")) == ({}, before)

    folder.write("config.yaml", {"sweeps": {"s": SWEEP | {"bootstrap": 200}}})
    assert "rule ensemble:" not in folder.run("--verbose")
    direct = cmm.sweep(**SWEEP | {"model": MODEL, "bootstrap": 200})
    xr.testing.assert_identical(folder.result("sweeps/s"), direct)
    assert folder.files().keys() == before.keys()
    assert not (folder.path / "results/previous").exists()
