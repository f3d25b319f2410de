import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm
from cmm.cli import main

MODEL = """
modes: [{kappa: 1, squeezing_db: 7}]
hamiltonian: Q^3/3
observables: {"=P": P}
nullifiers: {N: P + Q^2}
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `cmm` in this process, beside a model and a simulated record."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.yaml").write_text(MODEL)
    current = np.random.default_rng(0).normal(scale=0.002**-0.5, size=500)
    pd.DataFrame({"time": np.arange(500) * 0.002, "current": current}).to_csv(
        "record.csv", index=False
    )

    def run(line):
        monkeypatch.setattr(sys, "argv", ["cmm", *line.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


def test_a_kept_record_is_filtered_into_the_same_trajectories(command):
    options = f"--duration 1 --trajectories 2e1 --steps 50 --seed {10**30} --keep-record"
    assert command(f"simulate model.yaml {options} -o run.nc")[0] == 0
    status, _, errors = command("filter model.yaml run.nc --save 11 -o again.nc")
    assert (status, errors) == (0, "")
    run, again = xr.load_dataset("run.nc"), xr.load_dataset("again.nc")
    xr.testing.assert_allclose(again.nullifier_mean, run.nullifier_mean, atol=1e-12)
    assert (run.seed, again.record_simulated) == (str(10**30), "yes")


def test_exact_prints_and_stores_the_headline_ratio(command):
    status, summary, _ = command("exact model.yaml --duration 1 -o out/exact.nc")
    assert (status, "xi_corr = 0.686494" in summary) == (0, True)
    assert xr.load_dataset("out/exact.nc").sizes["time"] == 101


def test_a_csv_output_is_a_flat_table_of_the_same_numbers(command, tmp_path):
    assert command("filter model.yaml record.csv -o out.csv --plot out.png")[0] == 0
    table = pd.read_csv("out.csv")
    data = cmm.filter_record(cmm.load_model("model.yaml"), cmm.read_record("record.csv"))
    np.testing.assert_allclose(table["nullifier_mean[N]"], data.nullifier_mean.values.ravel())
    np.testing.assert_allclose(table["expectation[=P]"], data.expectation.values.ravel())
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("default::cmm.RecordWarning")
def test_a_record_that_does_not_fit_gives_a_warning_line(command):
    status, _, errors = command("filter model.yaml record.csv --gain 0.5 -o out.nc")
    assert status == 0
    assert errors.startswith("warning:")
    assert "factor 2" in errors


def test_the_unit_that_was_taken_for_kappa_is_stated(command, tmp_path):
    text = (tmp_path / "record.csv").read_text().replace("time", "time (µs)")
    (tmp_path / "record.csv").write_text(text, "utf-8")
    assert "kappa was taken in 1/µs" in command("filter model.yaml record.csv -o out.nc")[1]


def test_size_gives_both_counts(command):
    assert "Dense count: 8 coefficients.\nCarried: 8" in command("size model.yaml")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("filter absent.yaml record.csv -o out.nc", "absent.yaml"),
        ("filter model.yaml absent.csv -o out.nc", "absent.csv"),
        ("filter record.csv model.yaml -o out.nc", "record.csv"),
        ("filter model.yaml record.csv -o record.csv", "another name"),
        ("filter model.yaml record.csv -o .", "not a regular file"),
        ("filter model.yaml record.csv -o model.yaml/out.nc", "cannot be written"),
        ("filter model.yaml record.csv -o out.nc --plot out.doc", ".png"),
        ("filter model.yaml record.csv -o out.nc --save 1", "save"),
        ("simulate model.yaml --duration nan --trajectories 2 -o out.nc", "duration"),
        ("simulate model.yaml --duration 1 --trajectories many -o out.nc", "trajectories"),
        ("simulate model.yaml --duration 1 --trajectories 2 --seed -1 -o out.nc", "seed"),
        ("simulate model.yaml --duration 1 --trajectories 2 --keep-record -o out.csv", ".nc"),
        ("exact model.yaml --duration 1e9 -o out.nc", "model.yaml"),
        ("run model.yaml", "unknown key"),
        ("run --cores 1 model.yaml", "unknown key"),
        ("run paper", "--target paper"),
        ("plan absent.yaml", "absent.yaml"),
    ],
)
def test_bad_input_gives_status_2_one_message_and_no_output(command, tmp_path, line, message):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    status, printed, errors = command(line)
    assert (status, printed, errors.count("\n")) == (2, "", 1)
    assert message in errors
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_imports_no_numerical_library():
    code = "import sys, cmm.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_second_filter_run_compiles_nothing_even_for_a_new_model(command, cmm_command, tmp_path):
    assert cmm_command("filter", "model.yaml", "record.csv", "-o", "a.nc").returncode == 0
    (tmp_path / "new.yaml").write_text(MODEL.replace("Q^3/3", "sin(t)*Q^5 + P"))
    second = cmm_command(
        "filter", "new.yaml", "record.csv", "-o", "b.nc", env={"NUMBA_DEBUG_CACHE": "1"}
    )
    assert "data loaded" in second.stdout
    assert "saved" not in second.stdout
