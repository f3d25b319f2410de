"""Finished work, kept under a hash of its inputs, where Snakemake does not delete it."""

import io
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from cmm.runtime.files import replacing
from cmm.runtime.parallel import compute
from cmm.studies.points import Arrays, Point


def _path(folder: Path, point: Point, name: str) -> Path:
    """Among 4096 folders, so that each is quick to list even in the largest sweep."""
    return folder / point.key[:3] / f"{point.key}.{name}.npz"


class Store:
    """Named sets of arrays for each point: in a folder, or in memory if there is none."""

    def __init__(self, folder: Path | None = None) -> None:
        self._folder = folder
        self._memory: dict[str, dict[str, Arrays]] = {}

    def save(self, point: Point, name: str, arrays: Arrays) -> None:
        if self._folder is None:
            self._memory.setdefault(point.key, {})[name] = arrays
            return
        with (
            replacing(_path(self._folder, point, name), sync=False) as path,
            path.open("wb") as file,
        ):
            np.savez(file, **arrays)  # type: ignore[arg-type]

    def load(self, point: Point, name: str) -> Arrays | None:
        """The arrays, or None if they are missing or fail their checksum."""
        if self._folder is None:
            return self._memory.get(point.key, {}).get(name)
        try:
            with zipfile.ZipFile(io.BytesIO(_path(self._folder, point, name).read_bytes())) as file:
                arrays = {
                    entry.removesuffix(".npy"): np.load(io.BytesIO(file.read(entry)))
                    for entry in file.namelist()
                }
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None
        return arrays or None

    def names(self, point: Point, prefix: str) -> list[str]:
        if self._folder is None:
            return [name for name in self._memory.get(point.key, {}) if name.startswith(prefix)]
        path = _path(self._folder, point, prefix)
        files = os.listdir(path.parent) if path.parent.exists() else []  # noqa: PTH208  (faster)
        stem = path.stem
        return [file.split(".")[1] for file in files if file.startswith(stem)]

    def map(
        self, name: str, function: Callable[[Point], Arrays], points: Sequence[Point], cores: int
    ) -> Iterator[Arrays]:
        """A function's result at each point. Only those that are not here yet are computed."""

        def make(missing: list[Point]) -> Iterator[Arrays]:
            return compute((partial(point.run, function, point) for point in missing), cores)

        return self.completed(name, points, make)

    def completed(
        self, name: str, points: Sequence[Point], make: Callable[[list[Point]], Iterator[Arrays]]
    ) -> Iterator[Arrays]:
        """Each point's arrays. `make` gives the missing ones in order, and they are saved."""
        known = [self.load(point, name) for point in points]
        fresh = make([point for point, arrays in zip(points, known, strict=True) if arrays is None])
        for point, arrays in zip(points, known, strict=True):
            if arrays is None:
                arrays = next(fresh)
                self.save(point, name, arrays)
            yield arrays
