import os
import re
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

    def stored(self, pattern="*.npz"):
        """The finished work, and when each piece of it was written."""
        paths = (self.path / "results/work/store").rglob(pattern)
        return {path.name: path.stat().st_mtime_ns for path in paths}


@pytest.fixture(scope="session")
def new_folder(tmp_path_factory):
    return lambda **env: Folder(tmp_path_factory.mktemp("my study "), env)
