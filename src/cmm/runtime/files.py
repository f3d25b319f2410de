"""Write files so that a kill or a full disk never leaves half of one under its own name."""

from __future__ import annotations

import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

_PARTIAL = ".partial"
_ABANDONED_SECONDS = 600


@contextmanager
def replacing(path: str | os.PathLike[str], sync: bool = True) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` once it is whole and on disk.

    A file whose reader verifies a checksum need not wait for the disk: give `sync=False`.
    """
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{secrets.token_hex(8)}{_PARTIAL}")
    try:
        yield partial
        if sync:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Remove what killed writers left under a folder. A recent file may still have its writer."""
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, n) for n in names if n[0] == "." and n.endswith(_PARTIAL)):
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - _ABANDONED_SECONDS:
                    path.unlink()


def write_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        try:
            data.to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(f"cannot write {path} ({error}); is the disk full?") from None


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
