"""The arrays in HDF5 and NetCDF files, with their attributes and the names of their dimensions."""

import re
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, nullcontext, suppress
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from cmm.errors import InputError
from cmm.records.reading.trace import COMPLEX_FIELDS, Stored, as_text, in_memory

if TYPE_CHECKING:
    import h5py
    import netCDF4

Attributes = Mapping[str, object]

# An array does not inherit these from the groups around it, where they would mean something else.
_OWN = (
    "units", "unit", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned",
    "valid_min", "valid_max", "valid_range", "coordinates",
)  # fmt: skip
# The NetCDF library crashes if two threads enter it.
_NETCDF_LOCK = threading.Lock()


def _inherited(outer: Attributes, own: Attributes) -> dict[str, object]:
    """The attributes of the groups around something, and after them its own."""
    readable = {}
    for key in own:
        # HDF5 allows types that h5py cannot read, and no setting is of such a type.
        with suppress(OSError, TypeError):
            readable[key] = own[key]
    return {key: value for key, value in outer.items() if key not in (*_OWN, *readable)} | readable


def _decoded(values: np.ndarray, attributes: Attributes) -> np.ndarray:
    """Stored values, scaled and with NaN where one is missing, as the CF conventions define."""
    if values.dtype.kind not in "fiu":
        return values
    given = {key: np.asarray(attributes[key]).ravel() for key in attributes}
    numbers = {key: value for key, value in given.items() if value.dtype.kind in "fiu"}
    if as_text(attributes.get("_Unsigned")) in ("true", "True") and values.dtype.kind == "i":
        signed, values = values.dtype, values.view(values.dtype.str.replace("i", "u"))
        numbers |= {k: v.astype(values.dtype) for k, v in numbers.items() if v.dtype == signed}
    missing = np.zeros(values.shape, bool)
    for key in numbers.keys() & {"_FillValue", "missing_value"}:
        marks = numbers[key].astype(values.dtype) if values.dtype.kind == "f" else numbers[key]
        missing |= np.isin(values, marks)
    for key in numbers.keys() & {"valid_min", "valid_range"}:
        missing |= values < numbers[key][0]
    for key in numbers.keys() & {"valid_max", "valid_range"}:
        missing |= values > numbers[key][-1]
    # Keysight's scale and offset convert counts to volts. A file that already holds volts has them
    # too, and there they must not be applied.
    keys = ("YInc", "YOrg") if "YInc" in numbers and values.dtype.kind != "f" else _OWN[2:4]
    if packing := [numbers[key] for key in keys if key in numbers]:
        values = values.astype(np.result_type(values, *packing, np.float32))
        values = values * numbers.get(keys[0], [1])[0] + numbers.get(keys[1], [0])[0]
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)


def classic_netcdf_arrays(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The arrays in a NetCDF file of version 3, which is not HDF5."""
    yield from _netcdf(path, files)
    # The library reads zeros past the end of a classic file; scipy's reader notices the end.
    with path.open("rb") as file:
        if file.read(4) != b"CDF\x05":
            from scipy.io import netcdf_file

            file.seek(0)
            netcdf_file(file, mmap=False).close()


def _netcdf(path: Path, files: ExitStack) -> Iterator[Stored]:
    files.enter_context(_NETCDF_LOCK)
    import netCDF4

    # If the user reads NetCDF through xarray in another thread, that thread holds this lock.
    xarray_backend = sys.modules.get("xarray.backends.netCDF4_")
    files.enter_context(getattr(xarray_backend, "NETCDF4_PYTHON_LOCK", nullcontext()))
    try:
        dataset = netCDF4.Dataset(path.absolute())
    except OSError:
        # Another library may hold the file's lock, which does not cover a copy in memory.
        dataset = netCDF4.Dataset("record", memory=path.read_bytes())
    files.enter_context(dataset).set_auto_maskandscale(False)
    return _netcdf_group(dataset, {})


def _netcdf_group(group: "netCDF4.Dataset", outer: Attributes) -> Iterator[Stored]:
    shared = _inherited(outer, group.__dict__)
    for name, variable in group.variables.items():
        if getattr(variable.dtype, "kind", "U") in "fiucV":
            path = f"{group.path}/{name}".lstrip("/")
            attributes = _inherited(shared, variable.__dict__)
            load = partial(_netcdf_values, variable, attributes)
            yield Stored(path, variable.shape, load, variable.dimensions, attributes)
        elif name == "detector" and variable.dtype is str:
            labels = np.ravel(variable[...])
            yield Stored(name, (), labels.copy, words="\n".join(labels))
    for inner in group.groups.values():
        yield from _netcdf_group(inner, shared)


def _netcdf_values(variable: "netCDF4.Variable", attributes: Attributes) -> np.ndarray:
    from netCDF4 import default_fillvals

    values = np.asarray(variable[...])
    has_default = values.dtype.kind in "fiu" and values.itemsize > 1
    if has_default and "_FillValue" not in attributes and values.size >= 4:
        # NetCDF fills what was never written with a default value. For integers, that is also a
        # possible sample at full scale. So it counts as missing only if the array ends in a run of
        # it.
        unwritten = default_fillvals.get(values.dtype.str[1:], np.nan)
        if (values.ravel()[-4:] == unwritten).all():
            attributes = {**attributes, "_FillValue": unwritten}
    return _decoded(values, attributes)


def hdf5_arrays(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The arrays in an HDF5 file, which may be NetCDF 4 or MATLAB 7.3 too."""
    # netCDF4 opens most plain HDF5 files too, but crashes on some, such as any with a float16.
    import h5py

    # In some installations h5py and netCDF4 share one HDF5 library.
    with _NETCDF_LOCK, _open_hdf5(path) as file:
        is_netcdf = "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in file[key].attrs
            for key in file
            if isinstance(file.get(key, getlink=True), h5py.HardLink)
        )
        file.flush()  # what the user has written through another handle
    if is_netcdf:
        return _netcdf(path, files)
    files.enter_context(_NETCDF_LOCK)
    return _with_labber_traces(list(_hdf5_group(files.enter_context(_open_hdf5(path)), "", {}, ())))


def _with_labber_traces(arrays: list[Stored]) -> Iterator[Stored]:
    """The arrays, with Labber's traces described as its files do.

    Labber saves NAME as (sample, part, shot), where the parts of complex data are I and Q. Beside
    it, NAME_N holds the number of samples, and NAME_t0dt the first time and the step.
    """
    by_path = {array.path: array for array in arrays}
    for array in arrays:
        owner = by_path.get(re.sub(r"_(N|t0dt)$", "", array.path), array)
        length, clock = (by_path.get(owner.path + end) for end in ("_N", "_t0dt"))
        if len(owner.shape) != 3 or not (clock or (length and owner.group == "Traces")):
            yield array
        elif array is owner:
            yield _labber_trace(array, length, clock)


def _labber_trace(array: Stored, length: Stored | None, clock: Stored | None) -> Stored:
    lengths = np.unique(length.raw()) if length else np.array(array.shape[:1])
    clocks = np.unique(clock.raw().reshape(-1, 2), axis=0) if clock else np.empty((0, 2))
    samples, attributes = min(int(lengths[0]), array.shape[0]), dict(array.attributes)

    def load() -> np.ndarray:
        if len(lengths) > 1 or len(clocks) > 1:
            raise InputError(f"the traces of {array.path} differ in their times; save them apart")
        return array.load()[:samples]

    if len(clocks):
        attributes |= {"t0": clocks[0, 0], "dt": clocks[0, 1], "time_unit": array.text("x, unit")}
    is_iq = array.shape[1] == 2 and attributes.get("complex", True)
    shape, dimensions = (samples, *array.shape[1:]), ("sample", "iq" if is_iq else "", "shot")
    return Stored(array.path, shape, load, dimensions, attributes, array.identity)


def _open_hdf5(path: Path) -> "h5py.File":
    """The file, opened without a lock if possible.

    If this process has it open already, HDF5 demands the same settings again, so each is tried.
    """
    import h5py

    errors = []
    for swmr in (False, True):
        for locking in (False, None, True, "best-effort"):
            try:
                return h5py.File(path, "r", locking=locking, swmr=swmr)
            except OSError as error:
                errors.append(error)
    if any("already open for write" in str(error) for error in errors):
        raise InputError(
            "is marked as open for writing; close it in the program that writes it or, if that "
            "crashed, clear the mark with h5clear -s"
        )
    raise errors[0]


def _hdf5_group(
    group: "h5py.Group", prefix: str, outer: Attributes, ancestors: tuple[object, ...]
) -> Iterator[Stored]:
    """The arrays in a group and the groups inside it. Each link is listed too."""
    import h5py

    shared, ancestors = _inherited(outer, group.attrs), (*ancestors, group.id)
    # MATLAB keeps the contents of its cell arrays under #refs#.
    for key in sorted((k for k in group if not k.startswith("#")), key=_in_counting_order):
        path, link = prefix + key, group.get(key, getlink=True)
        try:
            item = group[key]
        except (KeyError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise
            # The missing array may be the current. It is listed, so that no other is read in its
            # place.
            target = getattr(link, "filename", link.path)
            yield Stored(path, (2,), partial(_refuse_missing, path, target))
            continue
        if isinstance(item, h5py.Group) and item.id not in ancestors:
            yield from _hdf5_group(item, f"{path}/", shared, ancestors)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            at_home = _around(item, link.path, shared) if hasattr(link, "path") else shared
            yield from _dataset_arrays(item, path, _inherited(at_home, item.attrs))


def _in_counting_order(name: str) -> str:
    """A key by which Seg2 sorts before Seg10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _around(dataset: "h5py.Dataset", target: str, attributes: Attributes) -> Attributes:
    """The attributes for a linked array: those at the link, and then those around its target."""
    for home in reversed(PurePosixPath("/", target).parents):
        if str(home) in dataset.file:
            attributes = _inherited(attributes, dataset.file[str(home)].attrs)
    return attributes


def _refuse_missing(path: str, target: str) -> np.ndarray:
    raise InputError(f"{path}: is a link to {target}, which cannot be opened; put that in place")


def _dataset_arrays(dataset: "h5py.Dataset", path: str, attributes: Attributes) -> Iterator[Stored]:
    """The arrays in one dataset: itself, or each field if its type is a structure."""
    fields, matlab_class = dataset.dtype.names, attributes.get("MATLAB_class")

    def load() -> np.ndarray:
        # HDF5 reads zeros for the parts of a virtual array whose file is missing.
        for source in dataset.virtual_sources() if dataset.is_virtual else ():
            beside = Path(dataset.file.filename).parent / source.file_name
            if not (beside.exists() or Path(source.file_name).exists()):
                _refuse_missing(path, source.file_name)
        values = _decoded(np.asarray(dataset[...]), attributes)
        # MATLAB writes its axes in the reverse order.
        return values if matlab_class is None else values.T

    if "MATLAB_empty" in dataset.attrs or matlab_class == b"logical":
        return
    if fields and fields not in COMPLEX_FIELDS:
        shared = {key: value for key, value in attributes.items() if key not in _OWN}
        yield from in_memory(path, dataset[...], **shared)
    elif matlab_class == b"char":
        yield Stored(path, (), load, words="".join(map(chr, dataset[...].ravel()[:100])))
    elif dataset.dtype.kind in "fiuc" or fields:
        shape = dataset.shape if matlab_class is None else dataset.shape[::-1]
        labels = tuple(axis.label for axis in dataset.dims) if matlab_class is None else ()
        yield Stored(path, shape, load, labels, attributes, dataset.id)
    elif dataset.dtype.kind in "SO" and dataset.size == 1:
        yield Stored(path, (), load, words=as_text(dataset[()]) or "")
