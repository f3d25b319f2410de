"""NetCDF, HDF5, MATLAB and numpy files."""

import contextlib
import pickle
from itertools import permutations

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr

from cmm.errors import InputError
from cmm.records.read_record import read_record

CURRENT = np.random.default_rng(5).normal(size=(3, 20, 2))
SHOTS = CURRENT[..., 0]
TIMES = np.arange(20) * 0.25
AXES = ("trajectory", "bin", "mode")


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


def assert_reads(path, expected, dt=0.25, /, **options):
    record = read_record(path, **options)
    np.testing.assert_array_equal(record.current, expected, strict=True)
    assert record.dt == dt
    return record


@pytest.mark.parametrize("bins", [1, 20])
@pytest.mark.parametrize("dt", [1 / 3, 1.0])
def test_a_simulated_record_reads_with_its_exact_step(save, bins, dt):
    dataset = xr.Dataset(
        {"current": (AXES, CURRENT[:, :bins]), "expectation": (("trajectory", "time"), SHOTS)},
        {"bin_start": ("bin", np.arange(bins) * dt), "mode": [1, 3], "time": TIMES},
        {"dt": dt, "simulated": "yes"},
    )
    record = assert_reads(save(dataset), CURRENT[:, :bins], dt)
    assert (record.modes, record.provenance["simulated"]) == ((1, 3), "yes")


def test_results_without_their_record_point_to_keep_record(save, refusal):
    assert "--keep-record" in refusal(save(xr.Dataset({"expectation": ("time", TIMES)})))


@pytest.mark.parametrize("order", list(permutations(AXES)))
@pytest.mark.parametrize("name", ["time", "bin"])
def test_netcdf_dimensions_may_come_in_any_order(save, order, name):
    dataset = xr.Dataset({"current": (AXES, CURRENT)}, {name: ("bin", TIMES, {"units": "us"})})
    assert assert_reads(save(dataset.transpose(*order)), CURRENT).time_unit == "µs"


def test_a_cut_off_classic_netcdf_file_is_refused(save, refusal):
    dataset = xr.Dataset({"current": (AXES, CURRENT)}, attrs={"dt": 0.25})
    path = save(dataset, format="NETCDF3_64BIT")
    assert_reads(path, CURRENT)
    path.write_bytes(path.read_bytes()[:-40])
    assert "cut off" in refusal(path)


def test_packed_netcdf_values_are_unpacked_and_missing_ones_refused(save, refusal):
    packing = {"current": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -99}}
    dataset = xr.Dataset({"current": ("time", [1.5, -2, 4])}, {"time": TIMES[:3]})
    assert_reads(save(dataset, encoding=packing), np.array([[[1.5], [-2], [4]]]))
    assert "current[2]" in refusal(save(dataset.where(dataset.time < 0.5), encoding=packing))


def test_a_netcdf_record_thinned_after_its_step_was_stated_is_refused(save, refusal):
    dataset = xr.Dataset({"current": (AXES, CURRENT)}, {"bin_start": ("bin", TIMES)}, {"dt": 0.25})
    assert "attribute dt" in refusal(save(dataset.isel(bin=slice(None, None, 2))))
    assert "bin_start[5]" in refusal(save(dataset.drop_isel(bin=5)))


def test_netcdf_bins_that_only_count_give_no_step_and_modes_start_at_one(save, refusal):
    dataset = xr.Dataset({"current": (AXES, CURRENT)}, {"bin": np.arange(20)})
    assert "--dt" in refusal(save(dataset))
    assert "from 1" in refusal(save(dataset.assign_coords(mode=[0, 1])), dt=1)
    path = save(dataset.assign_coords(mode=[2, 4]))
    assert assert_reads(path, CURRENT[..., 1:], dt=0.25, columns="current_4").modes == (4,)


def test_an_axis_of_unknown_name_holds_shots_only_if_the_user_says_so(save, refusal):
    path = save(xr.Dataset({"volts": (("run", "time"), SHOTS)}, {"time": TIMES}))
    assert "--shots" in refusal(path)
    refusal(path, shots="columns")
    assert_reads(path, SHOTS[..., None], shots="rows")


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".v73.mat", ".h5"])
def test_every_container_gives_the_same_shots(save, refusal, suffix):
    assert_reads(save({"current": CURRENT, "dt": 0.25}, suffix), CURRENT)
    assert_reads(save({"volts": SHOTS[0], "t": TIMES}, suffix), CURRENT[:1, :, :1])
    assert_reads(save({"volts": CURRENT[0], "t": TIMES}, suffix), CURRENT[:1])
    modes = {"current_2": CURRENT[0, :, 1], "current_1": SHOTS[0], "time": TIMES}
    assert assert_reads(save(modes, suffix), CURRENT[:1]).modes == (1, 2)
    path = save({"volts": SHOTS, "t": TIMES}, suffix)
    assert "--shots" in refusal(path)
    assert_reads(path, SHOTS[..., None], shots="rows")
    path = save({"ch1": SHOTS[0], "ch2": SHOTS[1], "t": TIMES}, suffix)
    assert "ch1, ch2; choose with --variable" in refusal(path)
    assert_reads(path, CURRENT[1:2, :, :1], variable="ch2")
    assert "19 times" in refusal(save({"current": SHOTS[0], "t": TIMES[1:]}, suffix))
    assert "complex" in refusal(save({"current": 1j * SHOTS[0], "t": TIMES}, suffix))


def test_a_two_dimensional_array_is_bin_by_mode_unless_it_holds_shots(save, refusal):
    assert_reads(save(CURRENT[0], ".npy"), CURRENT[:1], dt=0.25)
    assert_reads(save(SHOTS.T, ".npy"), SHOTS[..., None], dt=0.25, shots="columns")
    assert_reads(save(SHOTS, ".npy"), SHOTS[..., None], dt=0.25, shots="rows")
    assert "--shots rows" in refusal(save(SHOTS, ".npy"), dt=0.25)


def test_times_inside_an_array_are_not_taken_for_a_mode_or_a_shot(save):
    pair = np.array([TIMES, SHOTS[0]])
    assert_reads(save(pair.T, ".npy"), CURRENT[:1, :, :1])
    assert_reads(save(pair, ".npy"), CURRENT[:1, :, :1], shots="rows")
    assert_reads(save(np.rec.fromarrays(pair, names="time,current"), ".npy"), CURRENT[:1, :, :1])


@pytest.mark.parametrize("shape", [(2, 2), (3, 2), (5, 4), (20, 2)])
def test_small_or_noiseless_arrays_lose_no_row_or_column_to_a_supposed_clock(save, shape):
    rng = np.random.default_rng(8)
    for values in (np.arange(float(np.prod(shape))).reshape(shape), *rng.normal(size=(9, *shape))):
        path = save(values, ".npy")
        assert_reads(path, values[None], dt=0.25)
        assert_reads(path, values[..., None], dt=0.25, shots="rows")


def test_a_matlab_structure_is_looked_into(save):
    path = save({"scope": {"t": TIMES, "volts": SHOTS[0], "label": "CH1"}}, ".mat")
    assert_reads(path, CURRENT[:1, :, :1])


def test_compressed_matlab_files_read_whatever_else_they_hold(tmp_path):
    others = {"note": "simulated", "cells": np.array(["a", 1], object), "none": np.empty((0, 0))}
    path = tmp_path / "record.mat"
    scipy.io.savemat(path, {"current": CURRENT, "dt": 0.25, **others}, do_compression=True)
    assert_reads(path, CURRENT)


def test_no_damaged_byte_in_a_matlab_files_structure_crashes_the_reader(save):
    path = save({"current": SHOTS[0], "dt": 0.25}, ".mat")
    content = path.read_bytes()
    for at in range(128, 200):
        for byte in (b"\x08", b"\x5a"):
            path.write_bytes(content[:at] + byte + content[at + 1 :])
            with contextlib.suppress(InputError):
                read_record(path)


def test_each_modes_array_may_hold_shots(save):
    path = save({"current_1": SHOTS, "current_2": CURRENT[..., 1], "t": TIMES}, ".npz")
    assert assert_reads(path, CURRENT, shots="rows").modes == (1, 2)


def test_each_hdf5_group_has_its_own_times(save, refusal):
    content = {"a/current": SHOTS[0], "a/t": 2 * TIMES, "b/current": SHOTS[1], "b/t": TIMES}
    path = save({**content, "preview": np.ones(4, np.float16), "note": "simulated"}, ".h5")
    assert "a/current, b/current" in refusal(path)
    assert_reads(path, CURRENT[1:2, :, :1], variable="b/current")


def test_an_hdf5_attribute_gives_the_step_and_full_scale_counts_are_kept(save):
    path = save({"run/counts": np.array([65535, 0, 7], np.uint16)}, ".h5")
    with h5py.File(path, "r+") as file:
        file["run"].attrs.update(dt=np.float32(0.002), time_unit="us")
    assert assert_reads(path, np.array([[[65535.0], [0], [7]]]), 0.002).time_unit == "µs"


def test_single_precision_times_are_even(save):
    times = (np.arange(400_000) * 0.003).astype(np.float32)
    path = save({"t": times, "current": np.ones(len(times), np.int8)}, ".npz")
    assert read_record(path).dt == pytest.approx(0.003, rel=1e-8)


def test_a_nan_is_refused_with_its_index(save, refusal):
    values = CURRENT.copy()
    values[2, 7, 1] = np.nan
    assert "current[2, 7, 1]" in refusal(save({"current": values}, ".npz"), dt=1)


def test_pickles_are_never_loaded(save, refusal, tmp_path):
    objects = np.array([{"current": 1}])
    assert "pickles" in refusal(save(objects, ".npy"))
    assert "pickles" in refusal(save({"current": objects}, ".npz"))
    path = tmp_path / "record.pkl"
    path.write_bytes(pickle.dumps(SHOTS))
    assert "pickles" in refusal(path)
