"""The store of finished points. A point is filed under everything that its numbers depend on.

A folder holds one kind of result, and is named by a hash of what its points share: the code, the
part, its options, and the settings that are not real numbers. A file in it holds some points'
real settings beside their arrays, and never changes. Its name gives the range of each setting, so
that a reader opens only the files that may serve it, and a checksum of its bytes.

Recomputing removes nothing. It starts a later generation of files, and readers prefer the latest.
"""

import hashlib
import io
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cmm.calculations.points import Arrays, Batch
from cmm.runtime.digests import digest
from cmm.runtime.files import replacing

Block = tuple[np.ndarray, Arrays]  # some rows of a batch, and their arrays (row, ...)

CHECKPOINT_SECONDS = 10  # a kill loses no more work than about this
_FILE_BYTES = 32_000_000
_NAMED_RANGES = 10  # more would not fit in a file's name
_SETTINGS = "(settings)"


def _settings(batch: Batch) -> np.ndarray:
    """The real settings (point, setting). A column of zeros leads, so that no row is empty."""
    columns = batch.columns
    return np.column_stack([np.zeros(len(batch)), *(columns[name] for name in sorted(columns))])


def _ranges(settings: np.ndarray) -> np.ndarray:
    """The least and the greatest value of each setting (2, setting), for a file's name.

    They are rounded to single precision. That keeps their order, so no overlap is missed.
    """
    named = settings[:, 1 : 1 + _NAMED_RANGES]
    with np.errstate(over="ignore"):
        return np.array([named.min(axis=0), named.max(axis=0)], dtype=">f4")


def _may_hold(name: str, wanted: np.ndarray) -> bool:
    try:
        ranges = np.frombuffer(bytes.fromhex(name.split("_")[1]), ">f4")
        least, greatest = ranges.reshape(wanted.shape)
        return not ((least > wanted[1]) | (greatest < wanted[0])).any()
    except (IndexError, ValueError):  # not a file of the store's
        return False


def _as_keys(settings: np.ndarray) -> np.ndarray:
    """Each row as one value, which can be sorted and searched for."""
    return np.ascontiguousarray(settings).view(f"V{settings[0].nbytes}")[:, 0]


def _checksum(content: bytes | memoryview) -> str:
    return hashlib.sha256(content).hexdigest()[:24]


class Store:
    """The results of one part or of many. Without a folder, nothing is kept.

    It writes files of its own generation. It reads older ones only if `any_generation` is given.
    """

    def __init__(self, folder: Path | None = None, code: str = "", generation: int = 0) -> None:
        self._folder, self._code, self._generation = folder, code, f"{generation:012d}"
        self._unsaved: dict[tuple[Path, str], list[Arrays]] = {}
        self._unsaved_bytes, self._saved_at = 0, time.monotonic()

    def _shelf(self, kind: str, batch: Batch) -> Path | None:
        """The folder for this kind of result of these points."""
        if self._folder is None:
            return None
        shared = [self._code, kind, batch.options, batch.fixed, sorted(batch.columns)]
        return self._folder / digest(shared)

    def load(self, kind: str, batch: Batch, any_generation: bool = False) -> Iterator[Block]:
        """The stored points of this batch, each of them once. A damaged file is removed."""
        shelf = self._shelf(kind, batch)
        if shelf is None or not len(batch) or not shelf.is_dir():
            return
        settings = _settings(batch)
        ranges, keys, missing = _ranges(settings), _as_keys(settings), np.arange(len(batch))
        for name in sorted(os.listdir(shelf), reverse=True):  # noqa: PTH208  (faster)
            if not len(missing) or (name < self._generation and not any_generation):
                return
            if _may_hold(name, ranges) and (arrays := _read(shelf / name)):
                held = _as_keys(arrays.pop(_SETTINGS))
                order = np.argsort(held)
                rows = order[np.searchsorted(held[order], keys[missing]) % len(held)]
                found = held[rows] == keys[missing]
                if found.any():
                    yield missing[found], {name: x[rows[found]] for name, x in arrays.items()}
                    missing = missing[~found]

    def completed(
        self,
        kind: str,
        batch: Batch,
        make: Callable[[Batch], Iterable[Block]],
        any_generation: bool = False,
    ) -> Iterator[Block]:
        """Every point's arrays, in any order. `make` gives those that are not here yet."""
        missing = np.ones(len(batch), bool)
        for rows, arrays in self.load(kind, batch, any_generation):
            missing[rows] = False
            yield rows, arrays
        if missing.any():
            places, rest = np.flatnonzero(missing), batch.take(missing)
            for rows, arrays in make(rest):
                self._add(kind, rest, rows, arrays)
                yield places[rows], arrays

    def _add(self, kind: str, batch: Batch, rows: np.ndarray, arrays: Arrays) -> None:
        if shelf := self._shelf(kind, batch):
            layout = repr([(name, x.shape[1:], x.dtype) for name, x in arrays.items()])
            arrays = arrays | {_SETTINGS: _settings(batch.take(rows))}
            self._unsaved.setdefault((shelf, layout), []).append(arrays)
            self._unsaved_bytes += sum(x.nbytes for x in arrays.values())
            overdue = time.monotonic() > self._saved_at + CHECKPOINT_SECONDS
            if overdue or self._unsaved_bytes > _FILE_BYTES:
                self._save()

    def _save(self) -> None:
        while self._unsaved:
            (shelf, _), blocks = self._unsaved.popitem()
            arrays = {name: np.concatenate([b[name] for b in blocks]) for name in blocks[0]}
            _write(shelf, self._generation, arrays)
        self._unsaved_bytes, self._saved_at = 0, time.monotonic()

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Save what this block computes, even if a later point fails or the user interrupts."""
        try:
            yield
        finally:
            self._save()


def _write(shelf: Path, generation: str, arrays: Arrays) -> None:
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    ranges = _ranges(arrays[_SETTINGS]).tobytes().hex()
    name = f"{generation}_{ranges}_{_checksum(content.getbuffer())}.npz"
    with replacing(shelf / name, sync=False) as path:
        path.write_bytes(content.getbuffer())


def _read(path: Path) -> Arrays | None:
    try:
        content = path.read_bytes()
    except FileNotFoundError:  # another job found it damaged
        return None
    if not path.stem.endswith(_checksum(content)):
        path.unlink(missing_ok=True)
        return None
    with np.load(io.BytesIO(content)) as file:
        return dict(file)
