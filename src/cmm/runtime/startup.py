"""Make a command or a job start and end sooner. A user's own Python session is left as it is."""

import atexit
import gc
import sys


def start_quickly() -> None:
    """Speed up the imports that follow. It does nothing once xarray has been imported."""
    if "xarray" not in sys.modules:
        gc.set_threshold(50_000)  # at the default, collecting slows the imports
        atexit.register(gc.freeze)  # otherwise Python spends 0.2 s on garbage as it exits
        # xarray imports dask, distributed and scipy if it can, merely to write a file.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def allow_dask() -> None:
    """Undo the block on importing dask that `start_quickly` sets, for work that needs it."""
    if "dask" in sys.modules and sys.modules["dask"] is None:
        del sys.modules["dask"]
