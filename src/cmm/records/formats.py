"""Recognise a binary format by its first bytes, and list the arrays in it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cmm.errors import InputError
from cmm.records.arrays.matlab import matlab_arrays
from cmm.records.arrays.stored import StoredArray, in_memory

Lister = Callable[[Path, ExitStack], list[StoredArray]]

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ATTRIBUTES = ("dt", "units", "unit", "time_unit", "simulated", "MATLAB_class")
_NO_PICKLES = "pickles can run code, so cmm never loads them; save plain arrays with numpy.savez"


def binary_format(path: Path) -> Lister | None:
    """What lists this file's arrays, or None if it may be text."""
    with path.open("rb") as file:
        head = file.read(4104)
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return _hdf5
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return _classic_netcdf
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04", b"PK\x05\x06")):
        return _numpy
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        return matlab_arrays
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError(f"is a pickle; {_NO_PICKLES}")
    return None


@contextmanager
def open_arrays(path: Path, lister: Lister) -> Iterator[list[StoredArray]]:
    """The file's numeric arrays, which can be loaded while the context lasts."""
    with ExitStack() as files:
        try:
            arrays = lister(path, files)
        except InputError:
            raise
        # Each library has exceptions of its own for a damaged file.
        except Exception as error:
            if "allow_pickle" in str(error):
                raise InputError(f"holds Python objects; {_NO_PICKLES}") from None
            raise InputError(
                f"is damaged or cut off ({str(error)[:200]}); save or copy it again"
            ) from None
        yield arrays


def _numpy(path: Path, files: ExitStack) -> list[StoredArray]:
    loaded = np.load(files.enter_context(path.open("rb")), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return in_memory("", loaded)
    files.enter_context(loaded)
    members = loaded.zip.namelist()
    keys = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
    if not keys:
        raise InputError("is a workbook or an archive with no arrays; save the record as CSV")
    return [array for key in keys for array in in_memory(key, loaded[key])]


def _inherited(outer: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in outer.items() if key not in ("units", "unit")} | {**own}


def _classic_netcdf(path: Path, files: ExitStack) -> list[StoredArray]:
    arrays = _netcdf(path, files)
    # The library reads zeros past the end of a classic file; scipy's reader notices the end.
    with path.open("rb") as file:
        if file.read(4) != b"CDF\x05":
            from scipy.io import netcdf_file

            file.seek(0)
            netcdf_file(file, mmap=False).close()
    return arrays


def _netcdf(path: Path, files: ExitStack) -> list[StoredArray]:
    import netCDF4

    def walk(group: Any, outer: Mapping[str, object]) -> Iterator[StoredArray]:
        shared = _inherited(outer, group.__dict__)
        for name, variable in group.variables.items():
            if getattr(variable.dtype, "kind", "U") in "fiuV":
                yield StoredArray(
                    f"{group.path}/{name}".lstrip("/"),
                    variable.shape,
                    lambda variable=variable: np.ma.asanyarray(variable[...]),  # type: ignore[misc]
                    variable.dimensions,
                    _inherited(shared, variable.__dict__),
                )
        for inner in group.groups.values():
            yield from walk(inner, shared)

    return list(walk(files.enter_context(netCDF4.Dataset(path.absolute())), {}))


def _hdf5(path: Path, files: ExitStack) -> list[StoredArray]:
    # netCDF4 opens most plain HDF5 files too, but crashes on some, such as any with a float16.
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in file[key].attrs
            for key in file
            if isinstance(file.get(key, getlink=True), h5py.HardLink)
        )
    if is_netcdf:
        return _netcdf(path, files)
    file = files.enter_context(h5py.File(path, "r", locking=False))
    items: list[Any] = []
    file.visititems(lambda _, item: items.append(item))
    datasets = [item for item in items if isinstance(item, h5py.Dataset) and item.shape is not None]
    # MATLAB keeps the contents of its cell arrays under #refs#.
    return [a for item in datasets if not item.name.startswith("/#") for a in _hdf5_arrays(item)]


def _hdf5_arrays(dataset: Any) -> list[StoredArray]:
    path, fields = dataset.name.lstrip("/"), dataset.dtype.names
    if fields and fields != ("real", "imag"):
        return in_memory(path, dataset[...])
    attributes: dict[str, object] = {}
    parts = path.split("/")
    for depth in range(len(parts) + 1):
        own = dataset.file["/" + "/".join(parts[:depth])].attrs
        attributes = _inherited(attributes, {key: own[key] for key in _ATTRIBUTES if key in own})
    matlab_class = attributes.get("MATLAB_class")
    if (dataset.dtype.kind not in "fiuc" and not fields) or matlab_class in (b"char", b"logical"):
        return []
    if "MATLAB_empty" in dataset.attrs:
        return []
    if matlab_class is not None:
        # MATLAB writes its axes in the reverse order.
        return [StoredArray(path, dataset.shape[::-1], lambda: dataset[...].T, (), attributes)]
    labels = tuple(axis.label for axis in dataset.dims)
    return [StoredArray(path, dataset.shape, lambda: dataset[...], labels, attributes)]
