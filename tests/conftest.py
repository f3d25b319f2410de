import os
import subprocess
import sys

import pytest


@pytest.fixture
def cmm_command(tmp_path):
    """Run `cmm` as a user does, in a folder of its own."""

    def run(*arguments, cwd=tmp_path, env=None):
        return subprocess.run(
            [sys.executable, "-m", "cmm", *map(str, arguments)],
            cwd=cwd,
            env=os.environ | (env or {}),
            capture_output=True,
            text=True,
            timeout=280,
        )

    return run
