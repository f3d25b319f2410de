"""The step, its unit and the start."""

import numpy as np
import pytest

from cmm.errors import InputError
from cmm.records.read_record import read_record

NOISE = np.random.default_rng(4).normal(size=3000).round(4)


def table(times, form="{!r}", header="time,current"):
    times = np.asarray(times).tolist()
    return [header, *(f"{form.format(t)},{v}" for t, v in zip(times, NOISE, strict=False))]


@pytest.mark.parametrize("form", ["{:.3f}", "{:.4f}", "{:.4g}", "{:.5e}"])
@pytest.mark.parametrize("origin", [0, -1.2345])
def test_times_rounded_in_print_give_the_true_step(write, form, origin):
    record = read_record(write(table(origin + np.arange(1000) / 300, form)))
    assert record.dt == pytest.approx(1 / 300, rel=1e-4)


@pytest.mark.parametrize(
    ("step", "form"), [(1 / 300, "{:.3f}"), (0.001, "{:.3f}"), (0.002, "{:g}"), (0.1, "{!r}")]
)
@pytest.mark.parametrize("lost", [1, 2, 500, 998])
def test_one_lost_sample_is_a_gap_however_times_are_printed(write, refusal, step, form, lost):
    message = refusal(write(table(np.delete(np.arange(1000) * step, lost), form)))
    assert f"line {lost + 2}:" in message
    assert "gap" in message


def test_giving_the_step_does_not_excuse_a_gap(write, refusal):
    path = write(table(np.delete(np.arange(1000) * 0.001, 500), "{:.3f}"))
    assert "line 502:" in refusal(path, dt=0.001)


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t + 0.001 * (t > 0.999),
        lambda t: t + 0.0006 * (np.arange(1000) == 500),
        lambda t: np.where(t > 0.999, 0.998 + 1.01 * (t - 0.998), t),
    ],
)
def test_an_uneven_step_is_refused_where_it_begins(write, refusal, change):
    assert "line 502:" in refusal(write(table(change(np.arange(1000) * 0.002), "{:.9g}")))


@pytest.mark.parametrize("header", ["time,current", "# no names"])
def test_time_may_not_run_backwards_or_repeat(write, refusal, header):
    times = np.arange(50) * 0.5
    assert "backwards" in refusal(write(table(times[::-1], header=header)))
    assert "line 52:" in refusal(write(table(np.tile(times, 2), header=header)))
    assert "line 12:" in refusal(write(table(np.insert(times, 10, times[9]), header=header)))


def test_times_too_coarse_to_show_the_step_are_checked_against_a_given_one(write, refusal):
    times = np.arange(3000) * 0.0004
    path = write(table(times, "{:.3f}"))
    assert "--dt" in refusal(path)
    assert read_record(path, dt=0.0004).dt == 0.0004
    refusal(path, dt=0.0005)
    refusal(write(table(np.delete(times, 700), "{:.3f}")), dt=0.0004)


@pytest.mark.parametrize("header", ["# no names", "index,current", ",current", "X,CH1"])
def test_an_index_alone_gives_no_step(write, refusal, header):
    path = write(table(np.arange(1, 40), header=header))
    assert "--dt" in refusal(path)
    assert read_record(path, dt=0.5).current.ravel().tolist() == NOISE[:39].tolist()
    assert "line 7:" in refusal(write(table(np.delete(np.arange(40), 5), header=header)), dt=0.5)


def test_a_given_step_must_agree_with_the_times_unless_they_are_ignored(write, refusal):
    path = write(table(np.arange(30) * 0.5))
    assert read_record(path, dt=0.5).dt == 0.5
    assert "--time-column none" in refusal(path, dt=0.25)
    record = read_record(path, dt=0.25, time_column="none")
    assert (record.dt, record.current.shape) == (0.25, (1, 30, 1))


def test_a_stated_interval_must_agree_with_the_times(write, refusal):
    rows = table(np.arange(30) * 0.002)
    assert "line 1:" in refusal(write(["Sample Interval,0.001", *rows]))
    record = read_record(write(["Sample Interval,2,ms", *rows]))
    assert (record.dt, record.time_unit) == (0.002, "s")


@pytest.mark.parametrize("line", ["Sample Interval,4 ns", "time step: 4 ns", "# Delta t = 4 ns"])
def test_a_step_of_two_words_is_found_above_a_single_column(write, refusal, line):
    path = write([line, "CH1", *map(str, NOISE[:30])])
    assert (read_record(path).dt, read_record(path).time_unit) == (4, "ns")
    assert "step is 4 ns" in refusal(path, time_unit="ns", dt=1)


def test_a_rounded_interval_yields_to_the_times(write):
    path = write(["Sample Interval,0.003333", *table(np.arange(900) / 300)])
    assert read_record(path).dt == pytest.approx(1 / 300, rel=1e-14)


@pytest.mark.parametrize("increments", [False, True])
def test_converting_the_unit_keeps_shot_noise_at_one_over_dt(write, increments):
    path = write(table(np.arange(30) * 4, header="time (ns),current"))
    native = read_record(path, increments=increments)
    converted = read_record(path, increments=increments, time_unit="us")
    assert (native.dt, native.time_unit, converted.dt, converted.time_unit) == (
        4,
        "ns",
        0.004,
        "µs",
    )
    np.testing.assert_allclose(converted.current * 0.004**0.5, native.current * 4**0.5)


def test_times_with_no_unit_are_converted_only_with_the_step_in_the_new_unit(write, refusal):
    path = write(table(np.arange(30) * 4e-9))
    assert "--dt" in refusal(path, time_unit="us")
    record = read_record(path, time_unit="us", dt=0.004)
    np.testing.assert_allclose(record.current.ravel() * 0.004**0.5, NOISE[:30] * 4e-9**0.5)


def test_start_drops_the_samples_before_it(write, refusal):
    path = write(table(np.arange(-10, 20) * 4, header="time (ns),current"))
    assert read_record(path, start=0).current.ravel().tolist() == NOISE[10:30].tolist()
    record = read_record(path, start=0.009, time_unit="us", gain=1)
    assert record.current.ravel().tolist() == NOISE[12:30].tolist()
    assert record.provenance["start"] == pytest.approx(0.008)
    assert "-40 to 76 ns" in refusal(path, start=-50)
    refusal(path, start=80)


def test_several_files_are_shots_in_the_order_given(write):
    paths = [write(["t,current", f"{n},{n}", f"{n}.5,7"], f"{n}.csv") for n in (2, 1)]
    record = read_record(paths)
    assert record.current[..., 0].tolist() == [[2, 7], [1, 7]]
    assert all(path.name in record.source for path in paths)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (["t (s),current_1 (V)", "0,1", "0.25,2"], "step of 0.25"),
        (["t (ms),current_1 (V)", "0,1", "0.5,2"], "step of 0.5 ms"),
        (["t (s),current_1 (V)", "0,1", "0.5,2", "1,0"], "3 samples"),
        (["t (s),current_2 (V)", "0,1", "0.5,2"], "modes"),
        (["t (s),current_1 (mV)", "0,1", "0.5,2"], "mV"),
    ],
)
def test_files_read_together_must_be_alike(write, other, words):
    first = write(["t (s),current_1 (V)", "0,1", "0.5,2"], "a.csv")
    with pytest.raises(InputError, match=rf"b\.csv: .*{words}.*a\.csv"):
        read_record([first, write(other, "b.csv")])


def test_times_printed_in_pairs_are_checked_against_a_given_step(write, refusal):
    times = np.arange(40) // 2 * 0.002 - 2
    path = write(table(times, "{:.5E}"))
    assert "--dt" in refusal(path)
    assert read_record(path, dt=0.001).current.size == 40
    for lost in ([11], [10, 11]):
        message = refusal(write(table(np.delete(times, lost), "{:.5E}")), dt=0.001)
        assert "repeats" in message
        assert "--time-column none" not in message


@pytest.mark.parametrize(
    "above",
    [
        ["X,CH1,Start,Increment,", "Sequence,Volt,-2.0e-08,4.0e-09,"],
        ["Sample Interval,4e-9,s", "Zero Index,3", "Sample,CH1"],
        ["XIncrement,4 ns", "XOrigin,-0.012 us", "Point,CH1"],
    ],
)
def test_a_preamble_places_the_trigger(write, refusal, above):
    path = write([*above, *table(np.arange(2, 10))[1:]])
    record = read_record(path, start=0, time_unit="ns", gain=1)
    assert (record.dt, record.current.ravel().tolist()) == (4, NOISE[3:8].tolist())
    assert "step is 4 ns" in refusal(path, time_unit="ns", dt=1)
