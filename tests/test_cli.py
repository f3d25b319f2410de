import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cmm
from cmm.cli import main
from cmm.runtime import progress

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
    monkeypatch.setattr(progress, "DELAY", 1e9)  # or a busy machine would add lines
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


def test_a_forgotten_output_name_costs_no_trace(command, tmp_path):
    trace = (tmp_path / "record.csv").read_bytes()
    for copy, backup in ((trace, "shot1.csv.bak"), (trace + b"\n", "shot1.csv.bak2")):
        (tmp_path / "shot1.csv").write_bytes(copy)
        status, _, errors = command("filter model.yaml -o shot1.csv record.csv")
        assert (status, backup in errors) == (0, True)
        assert (tmp_path / backup).read_bytes() == copy
    assert (tmp_path / "shot1.csv.bak").read_bytes() == trace


@pytest.mark.parametrize("name", ["out.csv", "out.nc", "out.png"])
def test_only_a_file_that_cmm_did_not_make_is_moved_aside(command, tmp_path, name):
    if name == "out.nc":
        xr.Dataset({"current": ("time", [1.0, 2.0])}).to_netcdf(name)
    else:
        (tmp_path / name).write_text("time[us],current[0]\n0,1\n")
    theirs = (tmp_path / name).read_bytes()
    options = f"-o x.nc --plot {name}" if name == "out.png" else f"-o {name}"
    for _ in range(2):
        assert command(f"filter model.yaml record.csv {options}")[0] == 0
    assert [path.read_bytes() for path in tmp_path.glob("*.bak*")] == [theirs]


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("export model.yaml --dt 0.01 --duration 1 -o filter.c", "filter.c"),
        ("filter model.yaml record.csv -o out.nc --plot out.svg", "out.svg"),
    ],
)
def test_text_that_the_user_has_edited_is_kept(command, tmp_path, line, name):
    path = tmp_path / name
    assert (command(line)[0], command(line)[0], list(tmp_path.glob("*.bak*"))) == (0, 0, [])
    text = path.read_text()
    for backup, edited in (("bak", text.replace("1", "2", 1)), ("bak2", text + "int mine;\n")):
        path.write_text(edited)
        assert f"{name}.{backup}" in command(line)[2]
        assert (tmp_path / f"{name}.{backup}").read_text() == edited


def test_a_command_that_fails_leaves_the_users_file_in_its_place(command, tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    assert command("filter model.yaml absent.csv -o notes.csv")[0] == 2
    assert (tmp_path / "notes.csv").read_text() == "mine"


def test_every_covariance_has_a_column_whatever_the_names(command, tmp_path):
    names = {"a": "P", "b": "2*P", "a,b": "3*P", "b,a": "5*P"}
    (tmp_path / "names.yaml").write_text(f"modes: [{{kappa: 1}}]\nnullifiers: {names}")
    assert command("exact names.yaml --duration 1 -o out.csv")[0] == 0
    row = pd.read_csv("out.csv").filter(like="covariance_unc").iloc[0]
    assert len(row) == 16
    assert row['covariance_unc["a,b",a]'] == pytest.approx(3 / 2)  # the vacuum's Var P is 1/2
    assert row['covariance_unc[a,"b,a"]'] == pytest.approx(5 / 2)


def test_an_ascii_console_gets_plain_letters(cmm_command, tmp_path):
    (tmp_path / "model.yaml").write_text(MODEL.replace("{N:", "{ξ in µs:"), "utf-8")
    line = ("exact", "model.yaml", "--duration", 1, "-o", "out.nc")
    assert "  xi in us: variance" in cmm_command(*line, env={"PYTHONIOENCODING": "ascii"}).stdout


def test_a_slow_command_says_once_what_it_is_doing(command, monkeypatch):
    exact = cmm.exact

    def slow(*arguments, **keys):
        monkeypatch.setattr(progress, "DELAY", 0)
        time.sleep(1)
        return exact(*arguments, **keys)

    monkeypatch.setattr(cmm, "exact", slow)
    errors = command("exact model.yaml --duration 1 -o out.nc")[2]
    assert errors.splitlines().count("running model.yaml ...") == 1
