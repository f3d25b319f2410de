"""Write files so that a kill or a full disk never leaves half of one under its own name."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` once it is whole and on disk."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_netcdf(data: xr.Dataset, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        try:
            data.to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # how the NetCDF library reports a full disk
            raise OSError(f"cannot write {path} ({error}); is the disk full?") from None


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")
