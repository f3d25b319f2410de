"""What a change makes the workflow do again. It runs from a copy of cmm, which the tests edit."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

import cmm

ROOT = Path(__file__).parents[2]
DATA = ("--target", "results/sweeps/s.nc")
EVERYTHING = {"ensemble", "bootstrap", "exact", "gather", "figure"}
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
    folder = new_folder(**finished.env)
    shutil.copytree(finished.path, folder.path, dirs_exist_ok=True)
    return folder


@contextmanager
def edited(path, line):
    original = path.read_bytes()
    path.write_bytes(original + line.encode())
    try:
        yield
    finally:
        path.write_bytes(original)


def test_a_figures_code_redraws_and_does_nothing_else(folder, package):
    with edited(package / "plots/style.py", "EDITED = True\n"):
        assert folder.due() == {"figure"}


def test_the_numerical_code_computes_the_points_again(folder, package):
    before = folder.result("sweeps/s")
    with edited(package / "solvers/grid.py", "EDITED = True\n"):
        assert folder.due() == EVERYTHING
    with edited(package / "solvers/ensemble.py", "TRAJECTORY_STREAM = 99\n"):
        folder.run(*DATA)
    assert folder.result("sweeps/s").variance_corr != before.variance_corr


def test_a_model_file_reruns_everything(folder):
    folder.write("model.yaml", MODEL | {"hamiltonian": "2*gamma*Q^3"})
    assert folder.due() == EVERYTHING


def test_the_seed_reruns_all_but_the_exact_values(folder):
    folder.write("config.yaml", {"seed": 2, "sweeps": {"s": SWEEP}})
    assert folder.due() == EVERYTHING - {"exact"}


def test_bootstrap_reruns_no_trajectory_even_once_snakemakes_records_are_deleted(folder):
    before, chunks = folder.result("sweeps/s"), folder.stored("*.chunks*")
    folder.write("config.yaml", {"sweeps": {"s": SWEEP | {"bootstrap": 200}}})
    shutil.rmtree(folder.path / ".snakemake")
    assert "rule ensemble:" not in folder.run(*DATA)
    direct = cmm.sweep(**SWEEP | {"model": MODEL, "bootstrap": 200})
    xr.testing.assert_identical(folder.result("sweeps/s"), direct)
    assert chunks and folder.stored("*.chunks*") == chunks

    stored = folder.stored()
    folder.write("config.yaml", {"sweeps": {"s": SWEEP}})  # and back again
    folder.run(*DATA)
    xr.testing.assert_identical(folder.result("sweeps/s"), before)
    assert folder.stored() == stored


def test_the_work_folder_can_be_deleted_once_a_run_is_over(folder):
    shutil.rmtree(folder.path / "results/work")
    assert folder.due() == set()


def test_a_failing_point_is_named_and_leaves_no_result_old_or_new(folder):
    failing = SWEEP | {"parameters": {"gamma": [0.1, 1e200]}, "steps": 10}
    folder.write("config.yaml", {"sweeps": {"s": failing}})
    output = folder.run(status=1)
    assert "error: at duration = 1, gamma = 1e+200: the moments overflowed" in output
    assert not [*folder.path.glob("results/sweeps/*"), *folder.path.glob("results/figures/*")]


def test_going_back_to_a_config_is_a_change_by_file_times_alone(folder):
    folder.write("config.yaml", {"sweeps": {"s": SWEEP | {"bootstrap": 200}}})
    folder.run(*DATA)
    folder.write("config.yaml", {"sweeps": {"s": SWEEP}})
    assert "gather" in folder.due("--rerun-triggers", "mtime")
    assert "s: the report shows an earlier config" in folder.run("--report", "report.html")
