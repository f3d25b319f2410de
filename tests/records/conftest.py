import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from cmm.errors import InputError
from cmm.records.read_record import read_record


@pytest.fixture
def write(tmp_path):
    """Save text, or a list of lines, and give the path."""

    def save(content, name="trace.csv", encoding="utf-8"):
        text = content if isinstance(content, str) else "".join(f"{line}\n" for line in content)
        path = tmp_path / name
        path.write_bytes(text.encode(encoding))
        return path

    return save


@pytest.fixture
def refusal():
    """The message with which a file is refused, which must name that file."""

    def message(path, **options):
        with pytest.raises(InputError) as caught:
            read_record(path, **options)
        assert str(path) in str(caught.value)
        return str(caught.value)

    return message


@pytest.fixture
def save(tmp_path):
    """Save an array, a dictionary of arrays or a Dataset, and give the path."""

    def to_file(content, suffix="", **options):
        path = tmp_path / f"record{suffix}"
        if isinstance(content, xr.Dataset):
            content.to_netcdf(path, **options)
        elif suffix == ".npy":
            np.save(path, content)
        elif suffix == ".npz":
            np.savez(path, **content)
        elif suffix == ".mat":
            scipy.io.savemat(path, content)
        else:
            save_hdf5(path, content, matlab=suffix == ".v73.mat")
        return path

    return to_file


def save_hdf5(path, content, matlab):
    with h5py.File(path, "w", userblock_size=512 if matlab else 0) as file:
        for name, values in content.items():
            file[name] = np.atleast_2d(values).T if matlab else values
            if matlab:
                file[name].attrs["MATLAB_class"] = np.bytes_("double")
    if matlab:
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
