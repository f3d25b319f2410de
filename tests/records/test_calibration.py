"""Volts to current, on simulated detectors of known gain and offset."""

import numpy as np
import pytest

from cmm.errors import InputError, RecordWarning
from cmm.records.read_record import read_record

STEP, GAIN, OFFSET = 0.01, 0.003, 0.2


@pytest.fixture
def save(tmp_path):
    def to_file(name, values, dt=STEP):
        np.savez(tmp_path / name, **{name: values, "dt": dt})
        return tmp_path / f"{name}.npz"

    return to_file


def shot_noise(*shape):
    return np.random.default_rng(6).normal(0, STEP**-0.5, shape)


@pytest.mark.parametrize(
    ("options", "current"),
    [
        ({"gain": 2, "offset": 1}, [0, 1, 3, 2, 4]),
        ({"gain": 2, "offset": 1, "invert": True}, [0, -1, -3, -2, -4]),
        ({"increments": True}, [100, 300, 700, 500, 900]),
        ({"average": 2}, [2, 6]),
        ({"average": 2, "increments": True, "gain": 2, "offset": 1}, [50, 250]),
        ({"average": 2, "start": STEP}, [5, 7]),
    ],
)
def test_current_is_volts_less_offset_over_gain(save, options, current):
    record = read_record(save("volts", [1, 3, 7, 5, 9]), **options)
    assert record.current.ravel().tolist() == pytest.approx(current)
    assert record.dt == STEP * options.get("average", 1)


def test_each_mode_may_have_its_own_gain(save, refusal):
    path = save("volts", [[[2, 3], [4, 9]]])
    for gain in ([2, -3], "2,-3"):
        assert read_record(path, gain=gain).current.tolist() == [[[1, -1], [2, -3]]]
    assert "--gain" in refusal(path, gain=[1, 2, 3])


@pytest.mark.parametrize("average", [1, 4])
@pytest.mark.parametrize("increments", [False, True])
def test_a_vacuum_trace_recovers_each_modes_gain_and_offset(save, average, increments):
    gains = np.array([GAIN, 5 * GAIN])
    scale = gains * (STEP if increments else 1)
    vacuum = save("vacuum", OFFSET + scale * shot_noise(1, 200_000, 2))
    volts = save("volts", OFFSET + scale * np.full((3, 4, 2), 40.0))
    record = read_record(volts, vacuum=vacuum, average=average, increments=increments)
    np.testing.assert_allclose(record.current, 40, rtol=0.01)
    found = [float(gain) for gain in record.provenance["gain"].split(",")]
    np.testing.assert_allclose(found, gains, rtol=0.01)


def test_averaging_recovers_the_gain_of_a_narrow_detector(save):
    smeared = np.convolve(shot_noise(1_000_000), np.ones(4) / 4, "valid")
    path = save("vacuum", OFFSET + GAIN * smeared)
    # Sample by sample, a four-sample boxcar shows only half of the noise's amplitude.
    with pytest.warns(RecordWarning, match="narrow bandwidth"):
        record = read_record(path, vacuum=path)
    assert record.provenance["gain"] == pytest.approx(GAIN / 2, rel=0.01)
    record = read_record(path, vacuum=path, average=100)
    assert record.provenance["gain"] == pytest.approx(GAIN, rel=0.03)
    assert record.current.var(ddof=1) * record.dt == pytest.approx(1)


def test_the_recorded_gain_and_offset_reproduce_the_calibration(save):
    volts, vacuum = save("volts", shot_noise(3, 40)), save("vacuum", 1 + shot_noise(1000))
    options = {"shots": "rows", "variable": "volts", "average": 2, "invert": True, "start": 0.1}
    first = read_record(volts, vacuum=vacuum, **options)
    again = read_record(volts, **{k: first.provenance[k] for k in ("gain", "offset")}, **options)
    np.testing.assert_array_equal(again.current, first.current)
    assert first.provenance["vacuum"] == str(vacuum)
    assert first.provenance["gain_relative_error"] == pytest.approx(1000**-0.5)


def test_an_offset_given_by_hand_overrules_the_vacuum_traces(save):
    path = save("vacuum", shot_noise(200))
    assert read_record(path, vacuum=path, offset=3).provenance["offset"] == 3


@pytest.mark.parametrize(
    ("values", "dt", "words"),
    [
        (shot_noise(500), 2 * STEP, "one sampling rate"),
        (shot_noise(50), STEP, "longer vacuum"),
        (np.full(500, 0.1), STEP, "constant"),
        (shot_noise(1, 500, 2), STEP, "modes"),
    ],
)
def test_a_vacuum_trace_that_cannot_calibrate_is_refused(save, values, dt, words):
    with pytest.raises(InputError, match=rf"vacuum\.npz: .*{words}"):
        read_record(save("volts", shot_noise(10)), vacuum=save("vacuum", values, dt))


def test_contradictory_or_impossible_calibration_is_refused(save, refusal):
    path = save("volts", shot_noise(200))
    with pytest.raises(InputError, match="both set the gain"):
        read_record(path, vacuum=path, gain=1)
    assert "--average" in refusal(path, average=201)
    refusal(path, gain=1e-320)
