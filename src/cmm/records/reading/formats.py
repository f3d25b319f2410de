"""Recognise a file's format by its first bytes, and list the arrays in the general ones."""

import importlib
import re
import struct
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING

import numpy as np

from cmm.errors import InputError
from cmm.records import names
from cmm.records.reading.instruments import instrument_lister
from cmm.records.reading.trace import COMPLEX_FIELDS, Stored, as_text, in_memory

if TYPE_CHECKING:
    import h5py
    import netCDF4

Lister = Callable[[Path, ExitStack], Iterator[Stored]]
Attributes = Mapping[str, object]

HEAD = 1 << 16  # bytes that tell a format and an encoding
MOST_UNPACKED = 2_000_000_000  # bytes

_HDF5 = b"\x89HDF\r\n\x1a\n"
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_COMPRESSORS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_NO_PICKLES = "pickles can run code, so cmm never loads them; save plain arrays with numpy.savez"
# An array's own attributes: those of a group around it mean something else.
_OWN = (
    "units", "unit", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned",
    "valid_min", "valid_max", "valid_range",
)  # fmt: skip
_USED = re.compile(
    "|".join([*_OWN, names.STEP, names.FIRST_TIME, names.TRIGGER_SAMPLE, names.TIME_UNIT])
    + "|spacing|increment|start|simulated|MATLAB_class|YInc|YOrg|YUnits",
    re.I,
)
# The types of a MATLAB file's elements, and the flag of a complex array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_COMPLEX = 0x800
# How many elements a real array of each class has: text, sparse, and the numeric classes.
_PARTS = {4: 4, 5: 6} | dict.fromkeys(range(6, 16), 4)
# The NetCDF library crashes if two threads enter it.
_NETCDF_LOCK = threading.Lock()


def array_lister(path: Path, head: bytes) -> Lister | None:
    """What lists the arrays of a file that begins with `head`, or None if it may be text."""
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return _hdf5
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return _classic_netcdf
    if head.startswith((b"\x93NUMPY", *_ZIP)):
        return _numpy
    if head.startswith((b"MATLAB 5", b"MATLAB 7")):
        return _matlab
    if head.startswith((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")):
        raise InputError(f"is a pickle; {_NO_PICKLES}")
    return instrument_lister(path, head)


@contextmanager
def refusing_damage() -> Iterator[None]:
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


def unpacked(path: Path, head: bytes, files: ExitStack) -> Path | None:
    """A temporary copy of the one file inside a compressed one, or None for any other file."""
    if not head.startswith((*_ZIP, *_COMPRESSORS)):
        return None
    import tempfile

    with refusing_damage():
        if not (member := _only_member(path, head, files)):
            return None
    folder = Path(files.enter_context(tempfile.TemporaryDirectory()))
    # Only the suffix of the name inside is used: some instruments' formats are told by it.
    inner = folder / ("unpacked" + re.sub(r"[^.\w]", "", Path(member[0]).suffix)[:8])
    with inner.open("wb") as file:
        while True:
            with refusing_damage():
                block = member[1].read(1 << 20)
            if not block:
                return inner
            if file.tell() + len(block) > MOST_UNPACKED:
                raise InputError(
                    f"unpacks to more than {MOST_UNPACKED / 1e9:g} GB; unpack it yourself first"
                )
            file.write(block)


def _only_member(path: Path, head: bytes, files: ExitStack) -> tuple[str, IO[bytes]] | None:
    for mark, module in _COMPRESSORS.items():
        if head.startswith(mark):
            return path.stem, files.enter_context(importlib.import_module(module).open(path))
    import zipfile

    archive = files.enter_context(zipfile.ZipFile(path))
    # Folders, and the hidden files that macOS adds, are no members.
    members = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.[^./]|__MACOSX)", n)]
    if any(name.endswith(".npy") for name in members):
        return None
    if {"[Content_Types].xml", "mimetype"} & set(members):
        raise InputError("is a workbook; save the record as CSV")
    if len(members) != 1:
        raise InputError(f"is an archive of {len(members)} files; unpack it, and name the records")
    if archive.getinfo(members[0]).flag_bits & 1:
        raise InputError("is encrypted; unpack it first")
    return members[0], files.enter_context(archive.open(members[0]))


# numpy and MATLAB


def _numpy(path: Path, files: ExitStack) -> Iterator[Stored]:
    loaded = np.load(files.enter_context(path.open("rb")), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        yield from in_memory("", loaded)
        return
    for member in files.enter_context(loaded).zip.namelist():
        if member.endswith(".npy"):
            yield from in_memory(member.removesuffix(".npy"), loaded[member])


def _matlab(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The arrays in a file before version 7.3, those in structures included."""
    from scipy.io import loadmat

    # scipy trusts the type of each element, and a damaged one crashes the interpreter.
    content = memoryview(path.read_bytes())
    order = "<" if content[126:128] == b"IM" else ">"
    for kind, body in _elements(content[128:], order):
        if kind == _COMPRESSED:
            kind, body = next(_elements(memoryview(zlib.decompress(body)), order))
        if kind == _MATRIX:
            _check_matrix(body, order)
    for key, value in loadmat(files.enter_context(path.open("rb"))).items():
        if isinstance(value, np.ndarray) and not key.startswith("__"):
            yield from in_memory(key, value)


def _check_matrix(body: memoryview, order: str) -> None:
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


# NetCDF and HDF5


def _inherited(outer: Attributes, own: Attributes) -> dict[str, object]:
    used = {key: own[key] for key in own if _is_used(key)}
    return {key: value for key, value in outer.items() if key not in (*_OWN, *used)} | used


def _is_used(key: str) -> bool:
    return bool(_USED.fullmatch(key) or _USED.fullmatch(names.name_and_unit(key)[0]))


def _decoded(values: np.ndarray, attributes: Attributes) -> np.ndarray:
    """Stored values as the CF conventions have them: scaled, and NaN where one is missing."""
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
    # Keysight's scale and offset apply to counts, and stay in a file that holds volts.
    keys = ("YInc", "YOrg") if "YInc" in numbers and values.dtype.kind != "f" else _OWN[2:4]
    if packing := [numbers[key] for key in keys if key in numbers]:
        values = values.astype(np.result_type(values, *packing, np.float32))
        values = values * numbers.get(keys[0], [1])[0] + numbers.get(keys[1], [0])[0]
    return np.where(missing, np.nan, values) if missing.any() else np.asarray(values)


def _classic_netcdf(path: Path, files: ExitStack) -> Iterator[Stored]:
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

    # The user's own threads take xarray's lock.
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
        if getattr(variable.dtype, "kind", "U") in "fiuV":
            path = f"{group.path}/{name}".lstrip("/")
            attributes = _inherited(shared, variable.__dict__)
            load = partial(_netcdf_values, variable, attributes)
            yield Stored(path, variable.shape, load, variable.dimensions, attributes)
    for inner in group.groups.values():
        yield from _netcdf_group(inner, shared)


def _netcdf_values(variable: "netCDF4.Variable", attributes: Attributes) -> np.ndarray:
    from netCDF4 import default_fillvals

    values = np.asarray(variable[...])
    if "_FillValue" not in attributes and values.size >= 4 and values.itemsize > 1:
        # What was never written holds a default, which for integers is a full-scale sample too.
        # Only a run of it at the very end tells the two apart.
        unwritten = default_fillvals.get(values.dtype.str[1:], np.nan)
        if (values.ravel()[-4:] == unwritten).all():
            attributes = {**attributes, "_FillValue": unwritten}
    return _decoded(values, attributes)


def _hdf5(path: Path, files: ExitStack) -> Iterator[Stored]:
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
    return _hdf5_group(files.enter_context(_open_hdf5(path)), "", {}, ())


def _open_hdf5(path: Path) -> "h5py.File":
    """The file, opened with no lock, or else in the way that this process already has it open."""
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
    """The arrays under a group by every name that they have, links included."""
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
            # It may be the current, so it must not be passed over for another array.
            yield Stored(
                path, (2,), partial(_refuse_missing, path, getattr(link, "filename", link.path))
            )
            continue
        if isinstance(item, h5py.Group) and item.id not in ancestors:
            yield from _hdf5_group(item, f"{path}/", shared, ancestors)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            at_home = _around(item, link.path, shared) if hasattr(link, "path") else shared
            yield from _hdf5_arrays(item, path, _inherited(at_home, item.attrs))


def _in_counting_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name)


def _around(dataset: "h5py.Dataset", target: str, attributes: Attributes) -> Attributes:
    """A link's attributes, and over them those of the groups in which its array really lies."""
    for home in reversed(PurePosixPath("/", target).parents):
        if str(home) in dataset.file:
            attributes = _inherited(attributes, dataset.file[str(home)].attrs)
    return attributes


def _refuse_missing(path: str, target: str) -> np.ndarray:
    raise InputError(f"{path}: is a link to {target}, which cannot be opened; put that in place")


def _hdf5_arrays(dataset: "h5py.Dataset", path: str, attributes: Attributes) -> Iterator[Stored]:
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
        yield from in_memory(
            path, dataset[...], **{k: v for k, v in attributes.items() if k not in _OWN}
        )
    elif matlab_class == b"char":
        yield Stored(path, (), load, words="".join(map(chr, dataset[...].ravel()[:100])))
    elif dataset.dtype.kind in "fiuc" or fields:
        shape = dataset.shape if matlab_class is None else dataset.shape[::-1]
        labels = tuple(axis.label for axis in dataset.dims) if matlab_class is None else ()
        yield Stored(path, shape, load, labels, attributes, dataset.id)
    elif dataset.dtype.kind in "SO" and dataset.size == 1:
        yield Stored(path, (), load, words=as_text(dataset[()]) or "")
