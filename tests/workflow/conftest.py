"""Real runs of the workflow. Each takes seconds, so what needs no Snakemake is in tests/jobs."""

import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import pytest
import xarray as xr
import yaml


@dataclass
class Folder:
    """A folder in which a user runs the workflow on its config.yaml."""

    path: Path
    env: dict[str, str] = field(default_factory=dict)

    def write(self, name, keys):
        (self.path / name).parent.mkdir(exist_ok=True)
        (self.path / name).write_text(yaml.safe_dump(keys, sort_keys=False))

    def start(self, *options, **process):
        command = [sys.executable, "-m", "cmm", "run", "config.yaml", "--cores", "2", *options]
        return subprocess.Popen(command, cwd=self.path, env=os.environ | self.env, **process)

    def run(self, *options, status=0):
        process = self.start(*options, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        output, _ = process.communicate()
        assert process.returncode == status, output
        return output

    def due(self, *options):
        """The rules that a run would execute."""
        output = self.run("--dry-run", *options)
        return set(re.findall(r"^(?:local)?rule (\w+):", output, re.M)) - {"all"}

    def result(self, name):
        return xr.load_dataset(self.path / "results" / f"{name}.nc")

    def stored(self):
        """The finished work, and when each piece of it was written."""
        paths = (self.path / "results/work/store").rglob("*.npz")
        return {path.name: path.stat().st_mtime_ns for path in paths}

    def files(self, root="results"):
        """The bytes of the datasets and figures."""
        paths = [p for name in ("sweeps", "figures") for p in self.path.glob(f"{root}/{name}/*")]
        return {f"{path.parent.name}/{path.name}": path.read_bytes() for path in paths}

    def copy(self, into):
        shutil.copytree(self.path, into.path, dirs_exist_ok=True)
        return Folder(into.path, self.env)


@pytest.fixture(scope="session")
def new_folder(tmp_path_factory):
    return lambda **env: Folder(tmp_path_factory.mktemp("my study "), env)
