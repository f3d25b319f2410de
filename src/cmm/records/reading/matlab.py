"""MATLAB's files before version 7.3, which is HDF5."""

import re
import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cmm.records.reading.trace import Stored, in_memory

# The types of a file's elements, and the flag of a complex array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX = 0x800
# How many elements a real array of each class has: text, sparse, and the numeric classes.
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)


def is_matlab(head: bytes) -> bool:
    """Whether a file that begins so is MATLAB's.

    Level 4 has no mark. It begins with five integers that describe an array (its type, rows,
    columns, whether it is complex, and the length of its name), and then that name.
    """
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        return True
    name = re.match(rb"[A-Za-z]\w*\0", head[20:100])
    for order in "<>" if name else "":
        kind, _, _, is_complex, length = struct.unpack_from(f"{order}5I", head)
        if name and kind < 1053 and is_complex < 2 and length == len(name[0]):
            return True
    return False


def matlab_arrays(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The arrays in a file, including those inside structures."""
    from scipy.io import loadmat

    # From level 5 on, scipy trusts each element's type, and a damaged one crashes the interpreter.
    content = memoryview(path.read_bytes())
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, body in _elements(content[128:], order) if content[:6] == b"MATLAB" else ():
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        if kind == _MATRIX:
            _check_matrix(body, order)
    for key, value in loadmat(files.enter_context(path.open("rb"))).items():
        if isinstance(value, np.ndarray) and not key.startswith("__"):
            yield from in_memory(key, value)


def _check_matrix(body: memoryview, order: str) -> None:
    """Raise ValueError if the structure of an array's element is damaged."""
    parts = list(_elements(body, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    expected = _PARTS.get(flags & 0xFF)
    if len(parts[0][1]) != 8 or (expected and len(parts) != expected + bool(flags & _COMPLEX)):
        raise ValueError("an array lacks some of its parts")
    if expected and len(parts[1][1]) < 8:
        raise ValueError("an array has no shape")
    for kind, part in parts:
        if kind == _MATRIX and not expected:
            _check_matrix(part, order)
        elif kind not in _PLAIN_TYPES:
            raise ValueError(f"an element has the unknown type {kind}")


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the data of each element, in a file of level 5 or in one of its arrays."""
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        # A small element packs its size, type and data into eight bytes.
        if kind >> 16:
            yield kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]
            at += 8
        else:
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
