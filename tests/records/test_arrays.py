"""NetCDF, HDF5, MATLAB and numpy files."""

import contextlib
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations

import h5py
import netCDF4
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
    path = save({"t": times, "current": np.resize(SHOTS, len(times))}, ".npz")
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


ONE = CURRENT[:1, :, :1]


@pytest.mark.parametrize("kind", ["external", "soft", "hard"])
def test_a_link_named_current_wins_over_an_array_beside_it(save, tmp_path, kind):
    with h5py.File(tmp_path / "raw.h5", "w") as raw:
        raw["run/ch1"] = SHOTS[0]
        raw["run"].attrs["dt"] = 0.25
    path = save({"monitor": SHOTS[1], "a/ch1": SHOTS[0], "a/t": TIMES}, ".h5")
    with h5py.File(path, "r+") as file:
        external, soft = h5py.ExternalLink("raw.h5", "run/ch1"), h5py.SoftLink("/a/ch1")
        file["current"] = {"external": external, "soft": soft, "hard": file["a/ch1"]}[kind]
    assert_reads(path, ONE)


def test_links_to_one_array_count_once_and_loops_end(save):
    path = save({"run3/volts": SHOTS[0], "run3/t": TIMES}, ".h5")
    with h5py.File(path, "r+") as file:
        file["latest"], file["run3/up"] = h5py.SoftLink("/run3"), h5py.SoftLink("/")
    assert_reads(path, ONE)


def test_a_current_whose_file_is_gone_is_never_replaced_by_another_array_or_by_zeros(save, refusal):
    path = save({"monitor": SHOTS[1], "dt": 0.25}, ".h5")
    with h5py.File(path, "r+") as file:
        file["current"] = h5py.ExternalLink("gone.h5", "ch1")
    assert "gone.h5" in refusal(path)
    layout = h5py.VirtualLayout((20,), float)
    layout[:] = h5py.VirtualSource("gone.h5", "ch1", (20,))
    with h5py.File(path, "w") as file:
        file.create_virtual_dataset("current", layout)
    assert "gone.h5" in refusal(path, dt=1)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"scale_factor": 0.5, "add_offset": 1.0}, [2, -48.5, 4]),
        ({"add_offset": 1}, [3, -98, 7]),
        ({"YInc": 0.5, "YOrg": 1.0}, [2, -48.5, 4]),
        ({"_Unsigned": "true"}, [2, 65437, 6]),
        ({"_FillValue": -99, "scale_factor": 0.5}, None),
        ({"missing_value": [-99, -98]}, None),
        ({"valid_range": [-10, 10]}, None),
    ],
)
def test_plain_hdf5_is_unpacked_as_netcdf_is(save, refusal, attributes, expected):
    path = save({"current": np.array([2, -99, 6], np.int16), "dt": 0.25}, ".h5")
    with h5py.File(path, "r+") as file:
        file["current"].attrs.update(attributes)
    if expected:
        assert read_record(path).current.ravel().tolist() == expected
    else:
        assert "current[1]" in refusal(path)


@pytest.mark.parametrize(("kind", "extreme"), [("i2", -32767), ("u2", 65535), ("u1", 255)])
def test_netcdf_keeps_a_full_scale_sample(save, kind, extreme):
    counts = np.array([3, extreme, 7, 1, extreme], kind)
    path = save(xr.Dataset({"current": ("bin", counts)}, attrs={"dt": 0.25}))
    assert_reads(path, counts.astype(float).reshape(1, 5, 1))


def test_netcdf_samples_that_were_never_written_are_refused(tmp_path, refusal):
    with netCDF4.Dataset(path := tmp_path / "record.nc", "w") as file:
        file.createDimension("bin", 20)
        file.createVariable("current", "i2", "bin")[:12] = 5
    assert "current[12]" in refusal(path, dt=1)


@pytest.mark.parametrize("suffix", [".nc", ".h5", ".npz", ".csv"])
def test_nanoseconds_since_1970_keep_their_step(save, write, refusal, suffix):
    def saved(times):
        if suffix == ".csv":
            return write(["time_ns,current", *map("{},{}".format, times, SHOTS[0])])
        if suffix == ".nc":
            time = ("time", times, {"units": "nanoseconds since 1970-01-01"})
            return save(xr.Dataset({"current": ("time", SHOTS[0])}, {"time": time}))
        name, kind = ("time", "M8[ns]") if suffix == ".npz" else ("time_ns", int)
        return save({"current": SHOTS[0], name: times.astype(kind)}, suffix)

    times = 1_790_000_000_123_456_789 + 4 * np.arange(20)
    assert assert_reads(saved(times), ONE, 4).time_unit == "ns"
    assert_reads(saved(times), ONE[:, 2:], 4, start=8)
    assert "gap" in refusal(saved(times + 4 * (np.arange(20) > 9)))


def test_threads_may_read_netcdf_at_once_and_leave_the_warnings_alone(save):
    path = save(xr.Dataset({"current": (AXES, CURRENT)}, attrs={"dt": 0.25}))
    read_record(path)
    filters = warnings.filters[:]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: assert_reads(path, CURRENT), range(120)))
    assert warnings.filters == filters


@pytest.mark.parametrize("how", [{"mode": "r"}, {"mode": "r+"}, {"mode": "r", "locking": False}])
@pytest.mark.parametrize("netcdf", [False, True])
def test_a_file_that_the_user_has_open_is_read_and_stays_open(save, how, netcdf):
    content = {"current": SHOTS[0], "dt": 0.25}
    path = save(xr.Dataset(content | {"current": ("bin", SHOTS[0])}) if netcdf else content, ".h5")
    with h5py.File(path, **how) as file:
        current = file["current"]
        assert_reads(path, ONE)
        assert current[0] == SHOTS[0, 0]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(
    "settings",
    [
        {"XInc": 4e-9, "XOrg": -12e-9},
        {"Spacing": 4e-9, "StartTime": -12e-9},
        {"increment": 4e-9, "start": -12e-9},
        {"Tinterval": 4e-9, "Tstart": -12e-9},
        {"sampleInterval": 4e-9, "zeroIndex": 3, "horizontalUnits": "s"},
        {"dt_ns": 4, "t0_us": -0.012},
        {"time": 4e-9 * np.arange(-3, 17), "horizontalUnits": "s"},
    ],
)
def test_a_stated_step_trigger_and_unit_are_used(save, refusal, suffix, settings):
    path = save({"data": SHOTS[0], **settings}, suffix)
    assert_reads(path, ONE[:, 3:], 4, start=0, time_unit="ns", gain=1)
    assert "step is 4 ns" in refusal(path, time_unit="ns", dt=5)


def test_settings_may_be_attributes_of_the_group(save):
    path = save({"Waveforms/Channel 2/Channel 2Data": SHOTS[0].astype("f4")}, ".h5")
    with h5py.File(path, "r+") as file:
        file["Waveforms/Channel 2"].attrs.update(XInc=4e-9, XOrg=-12e-9, XUnits="Second", YInc=7.0)
    expected = ONE[:, 3:].astype("f4").astype(float)
    assert assert_reads(path, expected, 4e-9, start=0).time_unit == "s"


def test_common_words_and_dates_are_not_taken_for_a_clock(save, refusal):
    assert "no step" in refusal(save({"current": SHOTS[0], "spacing": 3.0}, ".npz"))
    path = save({"current": SHOTS[0], "dt": 0.25, "start_time": 1.79e9}, ".npz")
    assert_reads(path, ONE[:, 1:], start=0.25)


def test_qutips_measurement_has_its_bins_last_and_their_edges_as_times(save):
    measurement = CURRENT.transpose(0, 2, 1)
    assert_reads(save(measurement, ".npy"), CURRENT, dt=0.25)
    assert_reads(save({"measurement": measurement, "tlist": np.arange(21) / 4}, ".npz"), CURRENT)
    assert_reads(save(measurement[:, :1] + 0j, ".npy"), CURRENT[..., :1], dt=0.25)


def test_channels_are_chosen_as_columns_are(save, refusal):
    path = save({"ch1": SHOTS[0], "ch2": CURRENT[0, :, 1], "short": [1, 2], "t": TIMES}, ".npz")
    assert_reads(path, CURRENT[:1], columns="CH1,ch2")
    assert_reads(path, CURRENT[:1, :, 1:], columns=2)
    assert "differ in shape" in refusal(path, columns="ch1,short")


def test_numbered_arrays_are_shots_in_counting_order_if_the_user_says_so(save):
    path = save({f"Seg{n}": shot for n, shot in zip((1, 2, 10), SHOTS, strict=True)}, ".h5")
    assert_reads(path, SHOTS[..., None], dt=0.25, shots="columns")


def test_a_numbered_mode_with_no_current_at_all_is_not_monitored(save):
    current = np.insert(CURRENT, 1, np.nan, axis=2)
    path = save(xr.Dataset({"current": (AXES, current)}, {"mode": [1, 2, 3]}, {"dt": 0.25}))
    assert assert_reads(path, CURRENT).modes == (1, 3)
