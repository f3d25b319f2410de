"""Clipping, stretches of one value, times of any name, and files that are not one raw trace."""

import io
import tarfile

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from scipy.signal import butter, lfilter

from cmm.detector.damage import clipped, held
from cmm.errors import RecordWarning
from cmm.records.read_record import read_record

NOISE = np.random.default_rng(21).normal(size=(50, 100))
ROWS = {"shots": "rows", "dt": 0.5}


def warning(path, **options):
    with pytest.warns(RecordWarning) as caught:
        read_record(path, **options)
    (only,) = caught
    return str(only.message)


@pytest.mark.parametrize("steps", [4, 60, None])
def test_clipping_is_counted(save, steps):
    values = (NOISE if steps is None else np.rint(steps * NOISE) / steps).clip(-1.5, 1.5)
    message = warning(save(values, ".npy"), **ROWS)
    assert "clipping" in message
    assert f"{np.count_nonzero(abs(values) == 1.5):,} samples" in message


def test_one_shot_that_clips_is_named_with_its_file(tmp_path):
    values = NOISE.copy()
    values[31] += 4
    paths = [tmp_path / f"{n}.npy" for n in range(5)]
    for path, part in zip(paths, np.split(values.clip(max=4.5), 5), strict=True):
        np.save(path, part)
    assert f"1 of 50 shots (31, counted from 0; the first is in {paths[3]})" in warning(
        paths, **ROWS
    )


def test_clipping_of_q_is_seen_at_any_phase_and_in_the_vacuum(save, tmp_path):
    damaged = NOISE[::-1] + 1j * NOISE.clip(-1, 1)
    assert ", Q: " in warning(save(damaged, ".npy"), phase=0.7, carrier=0.3, **ROWS)
    np.save(vacuum := tmp_path / "vacuum.npy", NOISE.clip(-1, 1).ravel())
    assert warning(save(NOISE, ".npy"), vacuum=vacuum, **ROWS).startswith(str(vacuum))


@pytest.mark.parametrize("steps", [10, None])
@pytest.mark.parametrize("value", [0, 0.3])
def test_a_stretch_of_one_value_is_named_unless_it_is_left_out(save, steps, value):
    values = NOISE.copy() if steps is None else np.rint(steps * NOISE) / steps
    values[[7, 9], 39:61] = [1, *[value] * 20, 1]
    path = save(values, ".npy")
    message = warning(path, **ROWS)
    assert "40 samples (0.8 %) in 2 of 50 shots (7, 9," in message
    assert f"20 samples of {value}, from the time 20 to 30" in message
    read_record(path, stop=20, **ROWS)


def test_a_shot_of_zeros_and_a_buffer_lost_in_every_shot_are_found(save):
    values = NOISE.copy()
    values[3] = 0
    assert "(3, counted" in warning(save(values, ".npy"), **ROWS)
    values[:, 30:] = 0
    assert "50 of 50 shots" in warning(save(values, ".npy"), **ROWS)
    assert "100 samples" in warning(save(values[3], ".npy"), dt=1)


@pytest.mark.parametrize("bandwidth", [0.99, 0.1])
def test_sound_records_of_few_bits_raise_under_one_false_alarm_in_a_thousand(bandwidth):
    rng, alarms = np.random.default_rng(22), 0
    for steps in (0.5, 1, 2, 8):
        for shape, count in (((1, 100), 600), ((20, 200), 150)):
            noise = lfilter(*butter(2, bandwidth), rng.normal(size=(count, shape[0], 300)))
            noise = steps * noise[..., -shape[1] :] / noise.std() + rng.random((count, 1, 1))
            alarms += sum(clipped(v) is not None or held(v) is not None for v in np.rint(noise))
    assert alarms < 3  # of 3000


# Times

GAPPED = np.arange(100) + 20 * (np.arange(100) >= 10)


@pytest.mark.parametrize("form", ["ticks", "coordinates", "dimension", "column", "each shot"])
def test_a_gap_is_refused_whatever_its_times_are_called(save, write, refusal, form):
    def saved(numbers):
        ticks, seconds = 10**12 + 64 * numbers.astype("u8"), ("n", numbers / 2, {"units": "s"})
        if form == "ticks":
            return save({"a/timestamp": ticks, "a/v": NOISE[0]}, ".h5"), {"variable": "v"}
        if form == "column":
            return write(["Stamp (ticks),v", *map("{},{}".format, ticks, NOISE[0])]), {
                "columns": "v"
            }
        if form == "each shot":
            times = np.array([np.arange(100), 900 + numbers]) / 2
            return save({"t": times, "v": NOISE[:2]}, ".npz"), {"shots": "rows"}
        name = "x0" if form == "coordinates" else "n"
        return save(xr.Dataset({"y0": ("n", NOISE[0])}, {name: seconds})), {}

    path, options = saved(np.arange(100))
    assert read_record(path, dt=0.5, **options).current[0, :, 0].tolist() == NOISE[0].tolist()
    path, options = saved(GAPPED)
    for step in (None, 0.5):
        message = refusal(path, dt=step, **options)
        assert "gap" in message
        assert "--time-column none" not in message


@pytest.mark.parametrize("heading", ["time", "Timestamp"])
def test_a_gap_in_times_of_day_warns(write, heading):
    def saved(numbers):
        stamps = np.datetime64("2025-03-01T23:59:59.900") + np.timedelta64(20, "ms") * numbers
        return write([f"{heading},v", *map("{},{}".format, stamps, NOISE[0])])

    read_record(saved(np.arange(100)), dt=0.02, time_column="none")
    assert "line 12: the time of day jumps by 0.42 s" in warning(
        saved(GAPPED), dt=0.02, time_column="none"
    )


def test_coordinates_with_a_unit_of_time_give_the_step(save, refusal):
    times = ("dim_0", 2e-8 * np.arange(100), {"units": "s"})
    path = save(xr.Dataset({"y0": ("dim_0", NOISE[0])}, {"x0": times}))
    assert (read_record(path).dt, read_record(path).time_unit) == (2e-8, "s")
    assert "2e-08 s" in refusal(path, dt=0.02)


def test_a_ramp_that_is_no_clock_does_not_overrule_the_step(save):
    sawtooth, sweep = np.arange(100) % 30 * 0.1, np.linspace(3, 7, 100)
    path = save({"current": NOISE[0], "piezo": sawtooth, "sweep": sweep, "dt": 0.5}, ".npz")
    assert read_record(path).dt == 0.5


@pytest.mark.parametrize("name", ["delay_us", "frequency"])
def test_a_setting_swept_over_as_many_shots_as_there_are_bins_gives_no_step(save, name):
    path = save({"v": NOISE[:, :50], name: np.arange(50.0)}, ".npz")
    assert read_record(path, **ROWS).dt == 0.5


def test_times_that_are_one_more_than_the_bins_are_their_edges(save):
    path = save({"measurements": NOISE[:3, None], "edges": np.arange(101) / 4}, ".npz")
    record = read_record(path, time_column="edges")
    assert (record.current.shape, record.dt) == ((3, 100, 1), 0.25)


@pytest.mark.parametrize("later", ["gap", "backwards", "no time"])
@pytest.mark.parametrize("first", ["gap", "no value"])
def test_the_first_damage_is_named_and_its_stop_works(write, refusal, first, later):
    times, values = np.arange(40) / 50, NOISE[0, :40].copy()
    times[30:] += {"gap": 1, "backwards": -3, "no time": [np.nan, *[0] * 9]}[later]
    if first == "gap":
        times[5:] += 0.02
    else:
        values[5] = np.nan
    path = write(["time,current", *map("{:.2f},{}".format, times, values)])
    assert "line 7:" in refusal(path)
    assert "--stop 0.1 " in refusal(path)
    assert read_record(path, stop=0.1).current.size == 5


# What is not one raw trace

ENVELOPE = np.sort(NOISE[0].reshape(-1, 2)).ravel()


def test_an_envelope_is_refused_by_its_values(save, write, refusal):
    paired = map("{},{}".format, np.arange(16) // 2 * 0.002, ENVELOPE)
    paths = [
        write(["in s,C1 in V", *paired]),
        save(ENVELOPE, ".npy"),
        save({"v": -ENVELOPE}, ".h5"),
    ]
    for path in paths:
        for step in (None, 0.001):
            assert "envelope" in refusal(path, dt=step)


@pytest.mark.parametrize(
    ("key", "value"),
    [("Acquisition Mode", "Average"), ("Point Format", "ENV"), ("Horizontal Units", "Hz")],
)
def test_a_stated_average_envelope_or_spectrum_is_refused(save, write, refusal, key, value):
    text = write([f"{key},{value}", "Sample Interval,0.5", "CH1", *map(str, NOISE[0])])
    assert "no single record" in refusal(text)
    path = save({"v": NOISE[0], "dt": 0.5}, ".h5")
    with h5py.File(path, "r+") as file:
        file["v"].attrs[key] = value
    assert "no single record" in refusal(path)


def test_values_against_frequencies_are_a_spectrum(save, write, refusal):
    rows = list(map("{},{}".format, 10 * np.arange(100) + 5, NOISE[0]))
    for heading in ("Frequency,Power", "f (MHz),Power (dBm)"):
        assert "spectrum" in refusal(write([heading, *rows]), dt=1)
    path = save({"freq": np.arange(100.0), "psd": NOISE[0]}, ".npz")
    assert "spectrum" in refusal(path, variable="psd", dt=1)


def test_keysights_hdf5_says_if_it_is_an_average(save, refusal):
    path = save({"Channel 1/data": NOISE[0]}, ".h5")
    with h5py.File(path, "r+") as file:
        file["Channel 1"].attrs.update(XInc=1e-9, WaveformType=3, Count=16)
    assert "average" in refusal(path)


# Formats


def test_matlabs_level_4_is_read_and_a_cut_is_noticed(tmp_path, refusal):
    content = {"Tstart": -4e-8, "Tinterval": 2e-8, "Length": 100, "A": NOISE[:1].T}
    scipy.io.savemat(path := tmp_path / "pico.mat", content, format="4")
    record = read_record(path, start=0)
    assert (record.current.ravel().tolist(), record.dt) == (NOISE[0, 2:].tolist(), 2e-8)
    path.write_bytes(path.read_bytes()[:-8])
    assert "cut off" in refusal(path)


def test_complex_netcdf_is_iq(save):
    dataset = xr.Dataset({"v": ("time", NOISE[0] + 1j * NOISE[1])}, {"time": np.arange(100) / 2})
    record = read_record(save(dataset, auto_complex=True), phase=np.pi / 2)
    np.testing.assert_allclose(record.current.ravel(), NOISE[1], atol=1e-15)


@pytest.mark.parametrize("kind", ["tar", "tar.gz", "Parquet", "Feather"])
def test_a_format_that_is_not_read_is_named_and_not_called_damaged(tmp_path, refusal, kind):
    path = tmp_path / "record"
    if kind.startswith("tar"):
        with tarfile.open(path, f"w:{kind[4:]}") as archive:
            archive.addfile(tarfile.TarInfo("a.csv"), io.BytesIO())
    else:
        path.write_bytes({"Parquet": b"PAR1\x15\x04", "Feather": b"ARROW1\0\0"}[kind] + bytes(99))
    problem = refusal(path).removeprefix(str(path))
    assert f"is a {kind.removesuffix('.gz')}" in problem
    assert "damaged" not in problem
