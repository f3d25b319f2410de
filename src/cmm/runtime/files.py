"""Write files whole or not at all, and never over one of the user's."""

from __future__ import annotations

import errno
import hashlib
import os
import secrets
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

SIGNATURE = "Made by cmm"  # in a figure's metadata or a header comment, near either end of the file
NO_ROOM = (errno.ENOSPC, errno.EDQUOT)

_PARTIAL = ".partial"
_ABANDONED_SECONDS = 600
_SIGNED_BYTES = 4096

_spared: set[Path] = set()
_listeners: list[Callable[[Path, Path], None]] = []


def sealed(text: str, comment: str) -> str:
    """The text with a last line that shows, later, whether anyone has edited it.

    `comment` is how the file's language writes a comment, such as "/* {} */".
    """
    return f"{text}{comment.format(_seal(text.encode()))}\n"


def _seal(content: bytes) -> str:
    return f"{SIGNATURE}. Checksum of the lines above: {hashlib.sha256(content).hexdigest()[:32]}"


def is_signed(path: Path) -> bool:
    """Whether this is a figure or a source file as cmm wrote it.

    A program that edits a PNG or a PDF puts its own name in the metadata. A text editor leaves the
    signature in place, so text counts only while the checksum of `sealed` is right.
    """
    with path.open("rb") as file:
        head = file.read(_SIGNED_BYTES)
        file.seek(max(0, path.stat().st_size - _SIGNED_BYTES))
        tail = file.read()
    if not any(SIGNATURE.encode() in end for end in (head, tail)):
        return False
    if head.startswith((b"\x89PNG", b"%PDF")):
        return True
    body, newline, last_line = path.read_bytes().removesuffix(b"\n").rpartition(b"\n")
    return _seal(body + newline).encode() in last_line and last_line.endswith((b" */", b" -->"))


def spare(path: Path) -> None:
    """Have this file moved aside, and not overwritten, once its replacement is whole."""
    _spared.add(path.resolve())


def backup_name(path: Path) -> Path:
    """The first of x.csv.bak, x.csv.bak2, ... that is free. No pattern such as *.csv matches it."""
    names = (path.with_name(f"{path.name}.bak{n if n > 1 else ''}") for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


@contextmanager
def before_replacing(listener: Callable[[Path, Path], None]) -> Iterator[None]:
    """In this block, `replacing` calls listener(path, temporary path) once each file is whole."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


@contextmanager
def replacing(path: str | os.PathLike[str], sync: bool = True) -> Iterator[Path]:
    """A temporary path, which takes the place of `path` once it is whole and on disk.

    A file whose reader verifies a checksum need not wait for the disk: give `sync=False`.
    """
    target = Path(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(8)}{_PARTIAL}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if sync:
            with partial.open("rb+") as file:
                os.fsync(file.fileno())
        for listener in _listeners:
            listener(target, partial)
        if target in _spared and target.exists():
            kept = target.rename(backup_name(target))
            print(
                f"warning: {path} was edited, or cmm did not make it, so it is kept as {kept}",
                file=sys.stderr,
            )
        _spared.discard(target)
        partial.replace(target)
    except OSError as error:
        if error.errno in NO_ROOM:
            raise OSError(error.errno, f"cannot write {path}: {full_disk(target)}") from None
        if str(error.filename).endswith(_PARTIAL):  # a name that the user has never seen
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with suppress(OSError):
            partial.unlink()


def full_disk(path: Path) -> str:
    return f"the disk is full, or your quota is used up; make room in {path.resolve().parent}"


def has_room(folder: Path) -> bool:
    """Whether a small file can be written there. It tries, since free space hides a quota."""
    probe = folder / f".{secrets.token_hex(8)}{_PARTIAL}"
    try:
        with probe.open("wb") as file:
            file.write(os.urandom(1 << 16))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        return error.errno not in NO_ROOM
    finally:
        with suppress(OSError):
            probe.unlink()
    return True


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
        except (RuntimeError, OSError) as error:  # the library never says that the disk is full
            if not has_room(partial.parent):
                raise OSError(errno.ENOSPC, "no room") from None
            raise OSError(f"cannot write {path} ({getattr(error, 'strerror', error)})") from None


def write_text(text: str, path: str | os.PathLike[str], sync: bool = True) -> None:
    with replacing(path, sync) as partial:
        partial.write_text(text, encoding="utf-8")
