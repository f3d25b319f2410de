"""`cmm certify` and `cmm shots` as a user runs them, and their figures."""

import numpy as np
import pandas as pd
import pytest
import wavefunction_lab as lab
import xarray as xr

import cmm
from cmm.cli.output import made_by_cmm, write

pytestmark = pytest.mark.filterwarnings("ignore:a few shots dominate")

MODEL = """
parameters: {efficiency: 1}
modes: [{kappa: 1, eta: efficiency, squeezing_db: 2.5}]
hamiltonian: Q^3/3
nullifiers: {N: P + Q^2}
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "gate.yaml").write_text(MODEL)
    return cmm.load_model(tmp_path / "gate.yaml").with_parameters(efficiency=0.8)


@pytest.fixture(scope="module")
def shots():
    rng, angles = np.random.default_rng(0), np.resize(np.radians([0, 22, -22, 90]), 4000)
    current, states = lab.gate(rng, len(angles), squeezing_db=2.5, eta=0.8)
    return angles, lab.outcomes(rng, states, angles)[0], current


def test_files_in_degrees_and_volts_give_what_the_arrays_do(model, shots, cmm_command, tmp_path):
    angles, outcomes, current = shots
    vacuum = np.random.default_rng(1).normal(scale=0.5**0.5, size=20_000)
    np.save(tmp_path / "vacuum.npy", 0.1 + 0.02 * vacuum)
    for k, part in enumerate(np.split(np.arange(len(angles)), 2)):
        arrays = {"theta": np.degrees(angles[part]), "x": 0.1 + 0.02 * outcomes[part]}
        np.savez(tmp_path / f"{k}.npz", current=current[part, :, None], **arrays)
    command = (
        "certify gate.yaml 0.npz 1.npz --angle theta --outcome x --dt 0.05 --set efficiency=0.8"
    )
    done = cmm_command(*command.split(), "--degrees")
    assert done.returncode == 2 and "--outcome-vacuum" in done.stderr

    options = "--degrees --outcome-vacuum vacuum.npy --feedforward shear -o xi.nc --plot xi.png"
    done = cmm_command(*command.split(), *options.split())
    assert done.returncode == 0, done.stderr
    record = cmm.Record(current[..., None], 0.05)
    expected = cmm.certify(
        model, angles, outcomes, record, feedforward="shear", outcome_vacuum=vacuum
    )
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "xi.nc"), expected, rtol=1e-4)
    assert f"xi_corr = {expected.xi_corr.item():.2f} +/- " in done.stdout
    assert (tmp_path / "xi.png").stat().st_size


def test_a_table_of_angles_and_outcomes_needs_no_record(model, shots, cmm_command, tmp_path):
    pd.DataFrame({"theta": shots[0], "x": shots[1]}).to_csv(tmp_path / "shots.csv", index=False)
    done = cmm_command(
        *[
            "certify",
            "gate.yaml",
            "shots.csv",
            "--angle",
            "theta",
            "--outcome",
            "x",
            "--duration",
            "1",
            "-o",
            "xi.csv",
        ]
    )
    assert done.returncode == 0, done.stderr
    expected = cmm.certify(model, *shots[:2], duration=1).xi_unc.item()
    assert pd.read_csv(tmp_path / "xi.csv").xi_unc.item() == pytest.approx(expected)


def test_a_plan_is_printed_and_stored(model, cmm_command, tmp_path):
    command = "shots gate.yaml --duration 1 --sigma 3 --angles 0,45,90,135 --degrees -o plan.nc"
    done = cmm_command(*command.split(), "--set", "efficiency=0.8")
    assert done.returncode == 0, done.stderr
    expected = cmm.shots_needed(model, 1, 3, np.radians([0, 45, 90, 135]))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "plan.nc"), expected)
    assert f"corrected: {round(expected.shots_corr.item(), -2):,.0f}" in done.stdout
    assert "% at 135" in done.stdout


def drawn(figure, name):
    return next(line for axes in figure.axes for line in axes.lines if line.get_gid() == name)


def test_the_figures_show_the_results_own_numbers(model, shots):
    data = cmm.certify(model, *shots[:2], cmm.Record(shots[2][..., None], 0.05))
    for part in (data, data.sel(nullifier="N")):
        for name in ("xi_unc", "xi_corr", "xi_corr_exact"):
            assert drawn(cmm.plot(part)["witness"], name).get_ydata() == data[name].item()
    plan = cmm.shots_needed(model, 1)
    counts, significance = drawn(cmm.plot(plan)["shots"], "corr").get_data()
    assert np.interp(5, significance, counts) == pytest.approx(plan.shots_corr.item(), rel=1e-3)


def test_a_rerun_knows_its_own_tables_from_a_labs(model, shots, tmp_path):
    path = tmp_path / "table.csv"
    for data in (cmm.certify(model, *shots[:2], duration=1), cmm.shots_needed(model, 1)):
        write(data, path)
        assert made_by_cmm(path)
    path.write_text("setting,angle,outcome\n0,0,0.3\n")
    assert not made_by_cmm(path)
