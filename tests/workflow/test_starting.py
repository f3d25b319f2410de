"""What happens before any job runs."""

import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from typer.testing import CliRunner

import cmm
from cmm.cli import app

SNAKEFILE = Path(__file__).parents[2] / "Snakefile"
GATE = {"z": 1, "kappa_t": 1}


@pytest.mark.parametrize(
    ("config", "options", "message"),
    [
        ("sweeps:\n  s: {z: 1, kappa_t: 1, eta: 80}", (), "bad.yaml, line 2: sweeps.s.eta: must"),
        ("seed: 1", ("--config", "seed=-1"), "--config: seed: must be at least 0"),
    ],
)
def test_plain_snakemake_refuses_a_bad_config_with_one_message(tmp_path, config, options, message):
    (tmp_path / "bad.yaml").write_text(config)
    command = ["snakemake", "-s", SNAKEFILE, "--cores", "1", "--configfile", "bad.yaml", *options]
    result = subprocess.run(
        [sys.executable, "-m", *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.returncode == 2
    assert message in result.stderr and result.stderr.count("error") == 1
    assert "Traceback" not in result.stderr and not (tmp_path / "results").exists()


def test_the_plan_shows_the_jobs_that_a_large_sweep_then_has(new_folder, cmm_command):
    folder = new_folder()
    axes = {"eta": {"start": 0, "stop": 1, "num": 100}, "z": {"start": 0.1, "stop": 1, "num": 1000}}
    slurm = {"slurm_account": "0123", "slurm_partition": "long"}
    folder.write("config.yaml", {"sweeps": {"large": GATE | axes}, **slurm})
    plan = cmm_command("plan", folder.path / "config.yaml").stdout
    output = folder.run("--dry-run", "--sdm", "conda", "--set-resources", "exact:slurm_partition=x")
    jobs = [output.count(f"rule {name}:") for name in ("ensemble", "bootstrap", "exact")]
    assert plan.splitlines()[2].split()[:5] == ["large", "100,000", *map(str, jobs)]
    assert plan.splitlines()[0] in output
    assert output.count("slurm_account=0123") >= sum(jobs) > 3
    assert output.count("slurm_partition=long") >= jobs[0] + jobs[1]
    assert output.count(", slurm_partition=x") == jobs[2]


def test_a_users_snakefile_takes_the_workflow_as_a_module_with_its_own_config(tmp_path):
    (tmp_path / "model.yaml").write_text(
        "modes: [{kappa: 1, squeezing_db: 7}]\nhamiltonian: Q^3/3\nnullifiers: {N: P + Q^2}"
    )
    (tmp_path / "Snakefile").write_text(f"""
module cmm:
    snakefile: {str(SNAKEFILE)!r}
    config: {{"sweeps": {{"s": {{"model": "model.yaml", "duration": 1, "trajectories": 0}}}}}}
    prefix: "gates"

rule mine:
    input: "gates/results/sweeps/s.nc"
    output: "copy.nc"
    default_target: True
    shell: "cp {{input}} {{output}}"

use rule * from cmm as cmm_*

onstart:
    cmm.onstart()
""")
    command = [sys.executable, "-m", "snakemake", "--cores", "1"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    data = xr.load_dataset(tmp_path / "copy.nc")
    assert data.xi_corr_exact.item() == pytest.approx(0.6864942, abs=1e-6)


def test_two_targets_are_made_in_a_folder_with_braces_and_with_no_home(cmm_command, tmp_path):
    (folder := tmp_path / "run{1}").mkdir()
    sweep = GATE | {"trajectories": 0}
    (folder / "config.yaml").write_text(f"sweeps:\n  a: {sweep}\n  b: {sweep}")
    homeless = {"HOME": str(folder / "config.yaml" / "home"), "XDG_CACHE_HOME": ""}
    targets = ("--target", "results/sweeps/a.nc", "--target", "results/sweeps/b.nc")
    result = cmm_command("run", "config.yaml", *targets, cwd=folder, env=homeless)
    assert result.returncode == 0, result.stderr
    assert "sweeps/: a.nc, b.nc" in result.stderr


def test_a_missing_slurm_plugin_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "snakemake_executor_plugin_slurm", None)
    with pytest.raises(cmm.InputError, match=r'pip install "\.\[slurm\]"'):
        CliRunner().invoke(app, ["run", "--profile", "profiles/slurm"], catch_exceptions=False)
