"""Open a file, recognise its format by its first bytes, and list its arrays."""

import importlib
import io
import math
import re
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from cmm.errors import InputError
from cmm.records.reading import hdf5, matlab
from cmm.records.reading.instruments import instrument_lister
from cmm.records.reading.trace import Lister, Stored, in_memory

HEAD = 1 << 16  # the first bytes of a file, which tell its format and its encoding
MOST_UNPACKED = 2_000_000_000  # bytes

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_NO_PICKLES = "pickles can run code, so cmm never loads them; save plain arrays with numpy.savez"
_WORKBOOK = "is a workbook; save the record as CSV"
# Sound files that cmm does not read: a pattern for their first bytes, and the refusal.
_NOT_READ = {
    rb"\x80[\x02-\x05]": f"is a pickle; {_NO_PICKLES}",
    rb".{257}ustar(\0|  \0)": "is a tar archive; unpack it, and name the records",
    rb"PAR1\x15": "is a Parquet file; convert it to CSV, as with pandas.read_parquet and to_csv",
    rb"ARROW1\0|FEA1.*\0": "is a Feather file; convert it to CSV, as with pandas.read_feather and "
    "to_csv",
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
}


def opened(path: Path, files: ExitStack) -> tuple[Path, bytes]:
    """The file to read and its first bytes. For a compressed file, it is an unpacked copy."""
    head = _head(path)
    inner = _unpacked(path, head, files)
    return (inner, _head(inner)) if inner else (path, head)


def _head(path: Path) -> bytes:
    try:
        mode = path.stat().st_mode
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError("no such file; check the path") from None
    if stat.S_ISDIR(mode):
        raise InputError("is a folder; name the files in it, such as with *.csv")
    if not stat.S_ISREG(mode):
        raise InputError("is not a regular file; save the record to one first")
    with path.open("rb") as file:
        if head := file.read(HEAD):
            return head
    raise InputError("is empty; save the record again")


def listed_arrays(path: Path, head: bytes, files: ExitStack) -> list[Stored] | None:
    """The arrays in a file that begins with `head`, or None if it may be text.

    They can be loaded for as long as `files` stays open.
    """
    if not (lister := _lister(path, head)):
        return None
    with _refusing_damage():
        return list(lister(path, files))


def is_numpy(head: bytes) -> bool:
    """Whether a file that `opened` has given is a .npy or .npz file."""
    return head.startswith((b"\x93NUMPY", *_ZIP))


def _lister(path: Path, head: bytes) -> Lister | None:
    if is_numpy(head):
        return partial(_npz if head.startswith(_ZIP) else _npy, head)
    for pattern, refusal in _NOT_READ.items():
        if re.match(pattern, head, re.S):
            raise InputError(refusal)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return hdf5.hdf5_arrays
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return hdf5.classic_netcdf_arrays
    return matlab.matlab_arrays if matlab.is_matlab(head) else instrument_lister(path, head)


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Turn the exceptions that each library has for a damaged file into one refusal."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(f"holds Python objects; {_NO_PICKLES}") from None
        cause = str(error)[:200] or type(error).__name__
        raise InputError(f"is damaged or cut off ({cause}); save or copy it again") from None


# Compressed files


def _unpacked(path: Path, head: bytes, files: ExitStack) -> Path | None:
    """A temporary copy of the one file inside a compressed one, or None for any other file."""
    # The name of a zip's first member stands at byte 30. That spares opening most .npz files twice.
    is_npz = head.startswith(_ZIP) and head.endswith(
        b".npy", 30, 30 + int.from_bytes(head[26:28], "little")
    )
    if is_npz or not head.startswith((*_ZIP, *_COMPRESSORS)):
        return None
    import tempfile

    with _refusing_damage():
        if not (member := _only_member(path, head, files)):
            return None
    folder = Path(files.enter_context(tempfile.TemporaryDirectory()))
    # Only the suffix of the name inside is used: some instruments' formats are told by it.
    inner = folder / ("unpacked" + re.sub(r"[^.\w]", "", Path(member[0]).suffix)[:8])
    with inner.open("wb") as file:
        while True:
            with _refusing_damage():
                block = member[1].read(1 << 20)
            if not block:
                return inner
            if file.tell() + len(block) > MOST_UNPACKED:
                raise InputError(
                    f"unpacks to more than {MOST_UNPACKED / 1e9:g} GB; unpack it yourself first"
                )
            file.write(block)


def _only_member(path: Path, head: bytes, files: ExitStack) -> tuple[str, IO[bytes]] | None:
    """The name and the stream of the one file in a compressed file; None for an .npz file."""
    for mark, module in _COMPRESSORS.items():
        if head.startswith(mark):
            return path.stem, files.enter_context(importlib.import_module(module).open(path))
    import zipfile

    archive = files.enter_context(zipfile.ZipFile(path))
    # Folders, and the hidden files that macOS adds, do not count as members.
    members = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", n)]
    if any(name.endswith(".npy") for name in members):
        return None
    if {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError(_WORKBOOK)
    if len(members) != 1:
        raise InputError(f"is an archive of {len(members)} files; unpack it, and name the records")
    if archive.getinfo(members[0]).flag_bits & 1:
        raise InputError("is encrypted; unpack it first")
    return members[0], files.enter_context(archive.open(members[0]))


# numpy


def _npy(head: bytes, path: Path, files: ExitStack) -> Iterator[Stored]:
    values = _npy_values(head) if len(head) < HEAD else np.load(path, allow_pickle=False)
    return in_memory("", values)


def _npz(head: bytes, path: Path, files: ExitStack) -> Iterator[Stored]:
    import zipfile

    with zipfile.ZipFile(io.BytesIO(head) if len(head) < HEAD else path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                yield from in_memory(member.filename[:-4], _npy_values(archive.read(member)))


def _npy_values(content: bytes) -> np.ndarray:
    """The array in the bytes of a .npy file.

    To parse the header takes numpy longer than all else in a small file. The files of one
    experiment share their header, so it is parsed only once.
    """
    start = 10 + int.from_bytes(content[8:10], "little")
    if content.startswith(b"\x93NUMPY\1"):
        shape, in_fortran_order, kind = _npy_header(content[8:start])
        if not kind.hasobject and kind.itemsize:
            values = np.frombuffer(content, kind, math.prod(shape), start)
            return values.reshape(shape, order="F" if in_fortran_order else "C")
    return np.load(io.BytesIO(content), allow_pickle=False)


@lru_cache(64)
def _npy_header(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return np.lib.format.read_array_header_1_0(io.BytesIO(header))
