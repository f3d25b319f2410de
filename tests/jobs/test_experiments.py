"""An experiment's jobs, run in this process. The shots come from wavefunctions, not from cmm."""

import hashlib
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wavefunction_lab as lab
import xarray as xr
import yaml
from numpy.testing import assert_allclose, assert_array_equal

import cmm
from cmm.jobs import study_jobs
from cmm.jobs.run import Run
from cmm.studies import measuring

MODEL = {
    "parameters": {"input_db": 0, "efficiency": 0.8},
    "modes": [{"kappa": 1, "eta": "efficiency", "squeezing_db": "input_db"}],
    "hamiltonian": "Q^3/3",
    "nullifiers": {"N": "P + Q^2"},
}
READ = {"variable": "trace", "shots": "rows", "dt": 0.05}
STUDY = {"model": MODEL, "files": "data/{input_db}dB/*.npz", "read": READ, "bootstrap": 200}
STUDY |= {"angle": "theta", "outcome": "x"}
ANGLES = np.radians([-30, 0, 30, 90])


def save(path, seed, shots=1000, decibels=2.5, **replaced):
    rng, angles = np.random.default_rng(seed), np.resize(ANGLES, shots)
    current, states = lab.gate(rng, shots, squeezing_db=decibels, eta=0.8)
    arrays = {"trace": current, "theta": angles, "x": lab.outcomes(rng, states, angles)[0]}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.savez(path, **arrays | replaced)
    return arrays


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for i in range(12):
        save(folder / f"2.5dB/run{i}.npz", i)
    for i in range(2):
        save(folder / f"0dB/run{i}.npz", 100 + i, decibels=0)
    return folder


@pytest.fixture(autouse=True)
def _data(_in_a_folder_of_its_own, simulated, monkeypatch):
    shutil.copytree(simulated, "data")
    monkeypatch.setattr("cmm.jobs.experiment_plan._BATCH_BYTES", 700_000)  # about three files


@pytest.fixture
def run(monkeypatch):
    """Do all of an experiment's jobs as the workflow would, and give its two datasets."""

    def run(config="config.yaml", top=None, **keys):
        study = {key: x for key, x in (STUDY | keys).items() if x is not None}
        Path(config).write_text(yaml.safe_dump({"experiments": {"e": study}, **(top or {})}))
        whole = Run.checked(config)
        monkeypatch.setenv("CMM_RUN", str(whole.snapshot()))
        plan = whole.plans["e"]
        for stage, markers in plan.markers.items():
            for marker in markers:
                study_jobs.points("CMM_RUN", "e", stage, Path(marker), 1)
        study_jobs.gather("CMM_RUN", "e", *map(Path, plan.datasets))
        return [xr.load_dataset(path) for path in plan.datasets]

    return run


@pytest.fixture
def batches(monkeypatch):
    """The files of each batch that is filtered."""
    seen, real = [], measuring.filter_records
    monkeypatch.setattr(measuring, "filter_records", lambda *x: seen.append(x[1]) or real(*x))
    return seen


def show():
    study_jobs.show("CMM_RUN", "e", Path("results/experiments/e.nc"))
    return pd.read_csv("results/tables/e_measured.csv"), Path("results/tables/e_measured.md")


def all_of(folder, name, count):
    return np.concatenate([np.load(f"{folder}/run{i}.npz")[name] for i in range(count)])


def test_the_measured_witness_is_the_exact_one_within_its_error_and_that_of_certify(run):
    data, _ = run()
    assert data.input_db.values.tolist() == [0, 2.5]
    assert data.shot_count.values.tolist() == [2000, 12000] and data.warnings == ""
    point = data.sel(input_db=2.5, nullifier="N")
    assert point.xi_corr_exact == pytest.approx(0.696, abs=1e-3)
    assert abs(point.xi_corr - 0.696) < 3 * point.xi_corr_error < 0.4

    trace, theta, x = (all_of("data/2.5dB", name, 12) for name in ("trace", "theta", "x"))
    model = cmm.Model(**MODEL).with_parameters(input_db=2.5)
    direct = cmm.certify(model, theta, x, cmm.Record(trace[..., None], 0.05)).squeeze()
    for name in ("xi_unc", "xi_corr", "xi_corr_error", "recovered"):
        assert point[name].item() == pytest.approx(direct[name].item(), rel=1e-9)
    assert_allclose(show()[0].xi_corr, data.xi_corr.squeeze())


def test_each_shot_can_be_traced_to_its_file_and_each_file_has_its_checksum(run):
    before = {path: path.read_bytes() for path in Path("data").rglob("*.npz")}
    data, shots = run()
    assert {path: path.read_bytes() for path in before} == before
    assert data.checksum.to_series().to_dict() == {
        str(path): hashlib.sha256(content).hexdigest() for path, content in before.items()
    }
    assert shots.sizes["shot"] == 14_000
    for i in (0, 1999, 2000, 7777, 13_999):
        shot = shots.isel(shot=i)
        path, place = shots.file[shot.file_index].item(), shot.place.item()
        assert path.startswith(f"data/{shot.input_db.item():g}dB/")
        file, model = (
            np.load(path),
            cmm.Model(**MODEL).with_parameters(input_db=shot.input_db.item()),
        )
        filtered = cmm.filter_record(model, cmm.Record(file["trace"][place], 0.05))
        assert shot.nullifier_mean.item() == pytest.approx(filtered.nullifier_mean[0, -1].item())
        assert (shot.angle.item(), shot.outcome.item()) == (file["theta"][place], file["x"][place])


def test_only_the_batch_of_a_new_or_changed_file_is_filtered_again(run, batches):
    run()
    earlier = [set(batch) for batch in batches]
    assert len(earlier) > 4
    for path, seed in (("data/2.5dB/run3b.npz", 50), ("data/0dB/run1.npz", 51)):
        batches.clear()
        save(path, seed)
        grown = run()
        redone = {name for batch in batches for name in batch}
        assert path in redone and any(redone - {path} <= batch for batch in earlier)
    batches.clear()
    os.utime("data/0dB/run0.npz")
    run(top={"job_minutes": 1e-6}, bootstrap=300, degrees=False)
    assert batches == []

    shutil.rmtree("results")
    for afresh, incremental in zip(run(top={"job_minutes": 1e-6}), grown, strict=True):
        xr.testing.assert_identical(afresh, incremental)


def test_a_fit_sets_the_filter_and_makes_all_of_a_points_batches_depend_on_each_file(run, batches):
    keys = {"files": "data/2.5dB/*.npz", "parameters": {"input_db": 2.5, "efficiency": 0.3}}
    data, shots = run(**keys, fit="efficiency")
    found = data.sel(parameter="efficiency")
    assert abs(found.estimate - 0.8) < 3 * found.standard_error < 0.2
    assert show()[0]["estimate[efficiency]"].item() == pytest.approx(found.estimate.item())

    batches.clear()
    save("data/2.5dB/more.npz", 50)
    run(**keys, fit="efficiency")
    assert sum(map(len, batches)) == 13

    Path("data/2.5dB/more.npz").unlink()
    keys["parameters"]["efficiency"] = found.estimate.item()
    told, told_shots = run(**keys)
    assert_array_equal(shots.nullifier_mean, told_shots.nullifier_mean)
    assert data.xi_corr_exact == told.xi_corr_exact


def test_a_fit_that_moves_the_final_detectors_efficiency_is_warned_of(run):
    model = MODEL | {"modes": [MODEL["modes"][0] | {"readout_eta": "efficiency"}]}
    keys = {"files": "data/2.5dB/*.npz", "parameters": {"input_db": 2.5}, "fit": "efficiency"}
    assert "the fit changed readout_eta" in run(**keys, model=model)[0].warnings
    assert "the fit changed" not in run(**keys)[0].warnings


@pytest.mark.parametrize(("feedforward", "witness"), [("shear", "fixed"), ("shear", "best")])
def test_the_shear_and_the_best_witness_are_those_of_certify(run, feedforward, witness):
    recovery = {"feedforward": feedforward, "witness": witness}
    data, shots = run(files="data/2.5dB/*.npz", parameters={"input_db": 2.5}, **recovery)
    trace, theta, x = (all_of("data/2.5dB", name, 12) for name in ("trace", "theta", "x"))
    model = cmm.Model(**MODEL).with_parameters(input_db=2.5)
    direct = cmm.certify(model, theta, x, cmm.Record(trace[..., None], 0.05), **recovery)
    assert data.xi_corr.item() == pytest.approx(direct.xi_corr.item(), rel=1e-9)
    assert shots.shear.shape == (12_000, 1, 1)


def test_volts_and_degrees_are_calibrated_by_each_points_own_vacuum(run):
    expected, expected_shots = run()
    rng = np.random.default_rng(7)
    for folder, gain in (("0dB", 3.0), ("2.5dB", 0.2)):
        for path in Path("data", folder).glob("*.npz"):
            old = dict(np.load(path))
            np.savez(
                path, trace=gain * old["trace"], theta=np.degrees(old["theta"]), x=5 * old["x"]
            )
        np.savez(
            f"data/{folder}/vacuum.npz", trace=gain * rng.normal(size=(20_000, 20)) / 0.05**0.5
        )
    np.save("dark.npy", 5 * rng.normal(size=1_000_000) / 2**0.5)
    read = READ | {"vacuum": "data/{input_db}dB/vacuum.npz"}
    data, shots = run(read=read, degrees=True, outcome_vacuum="dark.npy")
    assert (abs(data.xi_corr - expected.xi_corr) < 0.3 * expected.xi_corr_error).all()
    assert_allclose(shots.angle, expected_shots.angle)
    assert data.file_shots.sel(file=["dark.npy", "data/0dB/vacuum.npz"]).values.tolist() == [0, 0]


def test_without_outcomes_the_shots_are_filtered_and_xi_is_only_predicted(run):
    data, shots = run(angle=None, outcome=None)
    assert "xi_corr" not in data and "outcome" not in shots and shots.nullifier_mean.size == 14_000
    assert data.xi_corr_exact.sel(input_db=2.5).item() == pytest.approx(0.696, abs=1e-3)
    assert "certifies nothing" in show()[1].read_text()


def test_without_records_only_the_uncorrected_witness_is_measured(run):
    data, shots = run(read={"variable": "none"}, duration=1)
    assert "xi_corr" not in data and "nullifier_mean" not in shots
    assert_allclose(data.xi_unc, run()[0].xi_unc, rtol=0, atol=data.xi_unc_error.min().item())
    assert data.measured_at.values.tolist() == [1, 1]


def test_names_stay_text_and_a_missing_combination_is_a_gap(run):
    odd = "*$x^$ <b>|{a} é"
    for day, folder in ((odd, "0dB"), ("007", "0dB"), ("007", "2.5dB")):
        for i in range(2):
            save(f"lab {{1}}/{day}/{folder}/{odd}{i}.npz", len(day + folder) + 10 * i, 500, 0)
    data, shots = run("lab {1}/config.yaml", files="{day}/{input_db}dB/*.npz")
    assert data.shot_count.to_series().to_dict() == {
        **{(odd, 0): 1000, (odd, 2.5): 0, ("007", 0): 1000, ("007", 2.5): 1000}
    }
    assert data.xi_corr.sel(day=odd, input_db=2.5).isnull().all()
    assert f"lab {{1}}/{odd}/0dB/{odd}1.npz" in shots.file
    assert "day is no parameter" in data.warnings
    table, page = show()
    assert len(table) == 3 and r"\*\$x^\$ \<b\>\|{a} é" in page.read_text()
    assert list(cmm.plot(data.sel(day="007"))) == ["measured"]


def test_three_modes_are_judged_and_drawn_by_their_joint_witness(run):
    nullifiers = {"A": "P1 + Q2*Q3", "B": "P2 + Q1*Q3", "C": "P3 + Q1*Q2"}
    model = {"modes": [{"kappa": 0, "squeezing_db": 4}] * 3, "gate": "Q1*Q2*Q3"}
    turned = [np.radians(angle) * row for row in np.eye(3) for angle in (-45, 45, 90)]
    angles = np.resize([np.zeros(3), *turned], (5000, 3))
    np.savez(
        "triad.npz", theta=angles, x=lab.triad(np.random.default_rng(0), angles, 1, 10**0.4 / 2)
    )
    data, shots = run(model=model | {"nullifiers": nullifiers}, files="triad.npz", read=None)
    assert abs(data.xi_joint_unc - data.xi_joint_unc_exact) < 3 * data.xi_joint_unc_error < 0.2
    assert shots.outcome.shape == (5000, 3)
    (axes,) = cmm.plot(data)["measured"].axes
    (point,) = (line for line in axes.lines if line.get_gid() == "xi_joint_unc")
    assert axes.get_ylabel() == "joint ξ" and point.get_ydata() == data.xi_joint_unc.item()


def test_copies_and_a_wrong_model_are_warned_of_once(run):
    shutil.copy("data/2.5dB/run0.npz", "data/2.5dB/run0 copy.npz")
    lines = run(read=READ | {"gain": 2})[0].warnings.splitlines()
    assert any("run0.npz is a copy of data/2.5dB/run0 copy.npz" in line for line in lines)
    (misfit,) = [x for x in lines if x.startswith("at input_db = 2.5") and "innovations" in x]
    assert "more like this" in misfit


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), r"run7\.npz"),
        (lambda path: save(path, 7, x=np.full(1000, np.nan)), r"run7\.npz"),
        (lambda path: save(path, 7, x=np.zeros(999)), r"run7\.npz"),
        (
            lambda path: save(path, 7, trace=np.random.default_rng(0).normal(size=(1000, 21))),
            "run7",
        ),
    ],
    ids=["cut short", "NaN", "an outcome is missing", "another length"],
)
def test_a_damaged_file_is_named_and_the_study_gets_no_result(run, damage, message):
    damage(Path("data/2.5dB/run7.npz"))
    with pytest.raises(cmm.InputError, match=message):
        run()
    assert not Path("results/experiments").exists()


def test_files_that_disagree_are_refused_though_each_is_a_batch_of_its_own(run, monkeypatch):
    monkeypatch.setattr("cmm.jobs.experiment_plan._BATCH_BYTES", 1)
    save("data/0dB/run1.npz", 7, trace=np.random.default_rng(0).normal(size=(1000, 21)))
    with pytest.raises(cmm.InputError, match=r"run1\.npz has records of 21 bins"):
        run()


def test_a_file_that_changes_during_the_run_is_refused(run, monkeypatch):
    real = measuring.filter_records
    monkeypatch.setattr(measuring, "filter_records", lambda *x: save(x[1][0], 99) and real(*x))
    with pytest.raises(cmm.InputError, match="changed while the workflow ran"):
        run()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"files": "data/*.npy"}, r"line \d+: experiments.e.files: no data file matches data/\*"),
        ({"files": ["data/*/*.npz", "old/*.npz"]}, "no data file matches old"),
        ({"files": "data/{input_db}/*.npz"}, "the parameter input_db: .*0dB"),
        ({"files": "data/{input_bd}dB/*.npz"}, "did you mean 'input_db'"),
        ({"files": "data/{efficiency}dB/*.npz"}, r"2\.5dB/run0\.npz: .*eta"),
        ({"files": "data/{angle}dB/*.npz"}, "name of a result"),
        ({"files": [STUDY["files"], "data/*/*.npz"]}, "names in braces"),
        ({"read": {"vacuum": "data/{day}/v.npy"}}, "read.vacuum: its names in braces"),
        ({"read": {"vacuum": "data/{input_db}dB/run5.npz"}}, "has no file for input_db = 0"),
        ({"read": {"varaible": "x"}}, "did you mean 'variable'"),
        ({"fit": ["efficency"]}, "did you mean 'efficiency'"),
        ({"parameters": {"input_db": 3}}, "set by the files' names too"),
        ({"outcome": None}, "give both, or neither"),
        ({"duration": 2}, "the records fix the duration"),
    ],
)
def test_a_bad_experiment_is_refused_with_the_cause(run, keys, message):
    with pytest.raises(cmm.InputError, match=message):
        run(**keys)
