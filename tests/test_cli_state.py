"""The command `cmm state`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import cmm
from cmm.cli import app

GATE = """
parameters: {efficiency: 1}
modes: [{kappa: 1, eta: efficiency, squeezing_db: 7}]
hamiltonian: Q^3/3
nullifiers: {N: P + Q^2}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "gate.yaml").write_text(GATE)
    return lambda line: CliRunner().invoke(app, line.split(), catch_exceptions=False).output


def test_the_average_is_written_summed_up_and_drawn(run, tmp_path):
    options = "--set efficiency=0.8 --feedforward shear --q -1:1:3 --p 0,1 --angles pi/2"
    said = run(f"state gate.yaml --duration 1 {options} -o a.nc --plot a.png")
    assert "corrected: negativity = 0.0422, purity = 0.6567, fidelity = 0.6545" in said
    data = xr.load_dataset("a.nc")
    assert data.wigner_corr.sel(q=0, p=0).item() == pytest.approx(0.17599, abs=2e-5)
    assert data.angle.item() == np.pi / 2
    assert sorted(path.name for path in tmp_path.glob("*.png")) == ["a.png", "a_marginals.png"]


def test_each_shot_has_a_row_in_a_table(run):
    run("simulate gate.yaml --duration 1 --trajectories 3 --keep-record --angles 0,1 -o shots.nc")
    run("state gate.yaml shots.nc --target 1,0,0.5j -o shots.csv")
    shots = xr.load_dataset("shots.nc")
    record = cmm.Record(shots.current, shots.dt)
    expected = cmm.conditional_state(cmm.load_model("gate.yaml"), record, target=[1, 0, 0.5j])
    assert pd.read_csv("shots.csv").fidelity.values == pytest.approx(
        expected.fidelity.values.ravel()
    )
    assert shots.angle.values.tolist() == [0, 1, 0]


@pytest.mark.filterwarnings("ignore:.*is kept as")
def test_an_earlier_table_is_replaced_and_a_measured_one_is_kept(run, tmp_path):
    (tmp_path / "a.csv").write_text(measured := "angle[rad],outcome[V]\n0.1,0.2\n")
    for _ in range(2):
        run("state gate.yaml --duration 1 -o a.csv")
    assert [path.read_text() for path in tmp_path.glob("a.csv.*")] == [measured]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("-o a.nc", "either records"),
        ("shots.nc --duration 1 -o a.nc", "either records"),
        ("--duration 1 --dt 0.1 -o a.nc", "need a record"),
        ("--duration 1 --photons 3 -o a.csv", "only the figures of merit"),
        ("--duration 1 --q 0:1 -o a.nc", "--q: a range is LOW:HIGH:COUNT"),
        ("--duration 1 --target other.yaml -o other.yaml", "another of this command's files"),
        ("--duration 1 --plot a.txt -o a.nc", "--plot writes"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(run, tmp_path, options, words):
    with pytest.raises(cmm.InputError, match=words):
        run(f"state gate.yaml {options}")
    assert [path.name for path in tmp_path.iterdir()] == ["gate.yaml"]
