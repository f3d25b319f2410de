"""--set, on every command that takes a model."""

import inspect
import json
import sys

import numpy as np
import pytest
import xarray as xr

import cmm
from cmm.cli import app, main
from cmm.runtime import progress

MODEL = """
parameters: {kappa: 1, eta: 0.5, rate: 0.1, z: 1}
modes: [{kappa: kappa, eta: eta, n_th: rate/kappa - 0.1, squeezing_db: 7, alpha: 1}]
hamiltonian: z*Q^3/3
observables: {Q: Q}
nullifiers: {N: P + Q^2}
"""
EXACT = ("exact", "model.yaml", "--duration", 1, "-o", "out.nc")


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "DELAY", 1e9)
    (tmp_path / "model.yaml").write_text(MODEL)

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["cmm", *map(str, words)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, capsys.readouterr().err

    return run


def parameters_used():
    return json.loads(xr.load_dataset("out.nc").model)["parameters"]


def test_every_command_that_takes_a_model_takes_set():
    signatures = [inspect.signature(each.callback).parameters for each in app.registered_commands]
    with_a_model = [names for names in signatures if "model" in names]
    assert len(with_a_model) >= 7
    assert all("settings" in names for names in with_a_model)


def test_values_change_together_and_the_last_wins(command):
    # With kappa = 4 alone, n_th would be negative.
    settings = "--set", "kappa=3", "--set", "kappa = 2*2", "--set", "rate=4e-1"
    assert command(*EXACT, *settings) == (0, "")
    end = xr.load_dataset("out.nc").isel(time=-1)
    assert end.expectation_mean.item() == pytest.approx(2**0.5 * np.exp(-2))
    assert parameters_used() == {"kappa": 4, "eta": 0.5, "rate": 0.4, "z": 1}


@pytest.mark.parametrize("name", ["fit.nc", "fit.csv", "eta=guess.nc"])
def test_a_fits_estimates_are_taken_and_its_missing_ones_are_named(command, name):
    truth = cmm.load_model("model.yaml").with_parameters(eta=0.9)
    run = cmm.simulate(truth, 1, 300, steps=100, save=2, keep_record=True)
    np.save("shots.npy", run.current)
    fit = "fit", "model.yaml", "shots.npy", "--dt", 0.01, "--parameters", "eta,z", "-o", name
    assert command(*fit)[0] == 0
    status, errors = command(*EXACT, "--set", name)
    assert (status, "no estimate of z" in errors) == (0, True)
    expected = cmm.fit(cmm.load_model("model.yaml"), cmm.Record(run.current, 0.01), "eta")
    assert parameters_used()["eta"] == pytest.approx(expected.estimate.item(), abs=1e-3)
    assert parameters_used()["z"] == 1
    assert "another of this command's files" in command(*EXACT[:-1], name, "--set", name)[1]


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("kapa=2", "did you mean 'kappa'"),
        ("n_input=2", "add it to the model's `parameters`"),
        ("eta=80", "between 0 and 1"),
        ("eta=", "--set eta="),
        ("eta=nan", "--set eta=nan"),
        ("eta=0.8,z=2", "--set eta=0.8,z=2"),
        ("eta", "neither NAME=VALUE nor a file"),
        ("model.yaml", "not a result of `cmm fit`"),
        ("other.nc", "not a result of `cmm fit`"),
    ],
)
def test_a_bad_setting_is_refused_in_one_line(command, tmp_path, setting, words):
    xr.Dataset({"x": ("time", [1.0])}).to_netcdf("other.nc")
    status, errors = command(*EXACT, "--set", setting)
    assert (status, errors.count("\n"), words in errors) == (2, 1, True), errors
    assert not (tmp_path / "out.nc").exists()
