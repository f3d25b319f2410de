import os
import shutil
import subprocess
import sys

import pytest

MODULE = """
import sys
from cmm.compiler.compiling import compiled

@compiled
def twice(x):
    return 2 * x

print(twice({"int": 3, "float": 0.25}[sys.argv[1]]), sum(twice.stats.cache_hits.values()))
"""


@pytest.fixture
def twice(tmp_path):
    """Call a compiled function in a new process: its value, and whether the cache had it."""
    (tmp_path / "twice.py").write_text(MODULE)

    def call(kind, cache, **env):
        output = subprocess.check_output(
            [sys.executable, tmp_path / "twice.py", kind],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)} | env,
        )
        return tuple(map(float, output.split()))

    return call


def test_processes_that_fill_the_cache_at_once_keep_their_own_code(twice, tmp_path):
    twice("int", "shared")
    twice("float", "other_signature")
    twice("int", "other_processor", NUMBA_CPU_NAME="generic")
    (ours,) = (tmp_path / "shared").rglob("*.nbc")
    code = ours.read_bytes()
    # Each found the cache empty. The others wrote their code last, and we our index.
    for path in tmp_path.glob("other_*/*/*.nbc"):
        shutil.copy(path, ours.parent)
    assert ours.read_bytes() == code
    assert twice("int", "shared") == (6, 1)


def test_a_damaged_cache_costs_only_a_compilation(twice, tmp_path):
    twice("int", "cache")
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert twice("int", "cache") == (6, 0)


def test_code_runs_where_no_folder_can_take_the_cache(twice, tmp_path):
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()  # a file in the way stops root too
    home = str(tmp_path / "home")
    assert twice("int", "home/cache", HOME=home, XDG_CACHE_HOME=home) == (6, 0)
    assert not list(tmp_path.rglob("*.nbi"))
