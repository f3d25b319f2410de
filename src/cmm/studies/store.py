"""Finished work, kept under a hash of its inputs, where Snakemake does not delete it."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from cmm.analysis.files import replacing
from cmm.analysis.parallel import compute
from cmm.studies.points import Arrays, Point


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
            replacing(self._folder / point.key[:2] / f"{point.key}.{name}.npz") as path,
            path.open("wb") as file,
        ):
            np.savez(file, allow_pickle=False, **arrays)

    def load(self, point: Point, name: str) -> Arrays | None:
        """The arrays, or None if they are missing or fail their checksum."""
        if self._folder is None:
            return self._memory.get(point.key, {}).get(name)
        try:
            with (self._folder / point.key[:2] / f"{point.key}.{name}.npz").open("rb") as file:
                return dict(np.load(file))
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile):
            return None

    def names(self, point: Point, prefix: str) -> list[str]:
        if self._folder is None:
            return [name for name in self._memory.get(point.key, {}) if name.startswith(prefix)]
        paths = (self._folder / point.key[:2]).glob(f"{point.key}.{prefix}*.npz")
        return [path.name.split(".")[1] for path in paths]

    def map(
        self, name: str, function: Callable[[Point], Arrays], points: Sequence[Point], cores: int
    ) -> Iterator[Arrays]:
        """A function's result at each point. Only those that are not here yet are computed."""
        known = [self.load(point, name) for point in points]
        missing = (point for point, arrays in zip(points, known, strict=True) if arrays is None)
        fresh = compute((partial(point.run, function, point) for point in missing), cores)
        for point, arrays in zip(points, known, strict=True):
            if arrays is None:
                arrays = next(fresh)
                self.save(point, name, arrays)
            yield arrays
