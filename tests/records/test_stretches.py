"""--start and --stop choose a stretch, and only damage that harms it blocks the file."""

import numpy as np
import pytest

from cmm.records.options import Selection
from cmm.records.read_record import read_record
from cmm.records.reading.shots import read_shots

VALUES = np.random.default_rng(9).normal(size=60).round(4)
TIMED = [f"{(n - 10) / 2},{value:.4f}" for n, value in enumerate(VALUES)]
COUNTED = [f"{n},{value:.4f}" for n, value in enumerate(VALUES)]
PLAIN = [f"{value:.4f}" for value in VALUES]
# Each gives the rows that take the place of one.
DAMAGE = {
    "overrange": lambda row: [row.split(",")[0] + ",∞"],
    "overload": lambda row: [row.split(",")[0] + ",9.9e37"],
    "no time": lambda row: ["," + row.split(",")[1]],
    "wrong time": lambda row: ["777," + row.split(",")[1]],
    "lost": lambda row: [],
    "repeated": lambda row: [row, row],
    "words": lambda row: ["buffer overflow"],
    "merged": lambda row: [row + "," + row],
    "zeros": lambda row: ["\0" * 20],
}


def damaged(rows, kind, at):
    return [*rows[:at], *DAMAGE[kind](rows[at]), *rows[at + 1 :]]


def samples(path, **options):
    return read_record(path, **options).current.ravel().tolist()


def test_stop_ends_the_record_before_the_nearest_sample(write, refusal):
    path = write(["time,current", *TIMED])
    for stop in (1.8, 2, 2.2):
        assert samples(path, start=0, stop=stop) == VALUES[10:14].tolist()
    assert samples(path, stop=25) == VALUES.tolist()
    assert read_record(path, stop=2.2).provenance["stop"] == 2
    assert "-4.5 to 25" in refusal(path, stop=26)
    assert "0.5 to 25" in refusal(path, start=0, stop=0)


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("clock", ["time", "index"])
def test_damage_blocks_only_the_stretch_that_holds_it(write, refusal, kind, clock):
    rows, origin = (TIMED, -5) if clock == "time" else (COUNTED, 0)
    stretch = {"start": origin + 10, "stop": origin + 20, "dt": 0.5}
    for at in (1, 18, 41, 58):
        path = write([f"{clock},current", *damaged(rows, kind, at)])
        assert samples(path, **stretch) == VALUES[20:40].tolist()
        assert "line" in refusal(path, dt=0.5)
    for at in (20, 30, 38 if kind == "repeated" else 39):
        assert "line" in refusal(write([f"{clock},current", *damaged(rows, kind, at)]), **stretch)


@pytest.mark.parametrize("line", ["", "buffer overflow"])
def test_with_no_times_a_line_that_may_be_a_sample_blocks_all_that_follows(write, refusal, line):
    path = write(["current", *PLAIN[:20], line, *PLAIN[20:]])
    assert samples(path, dt=1, stop=20) == VALUES[:20].tolist()
    assert "line 22:" in refusal(path, dt=1, start=30)


def test_with_no_times_an_overrange_mark_keeps_its_place(write):
    path = write(["current", *PLAIN[:20], "∞", *PLAIN[21:]])
    assert samples(path, dt=1, start=30) == VALUES[30:].tolist()


def test_a_file_that_is_cut_off_is_good_up_to_the_cut(write, refusal):
    path = write("\n".join(["Record Length,60", "time,current", *TIMED[:40], TIMED[40][:-3]]))
    assert "cut off" in refusal(path)
    assert samples(path, stop=15) == VALUES[:40].tolist()


def test_a_stretch_that_comes_twice_is_refused(write, refusal):
    assert "backwards" in refusal(write(["time,current", *TIMED, *TIMED]), start=0, stop=5)


def test_arrays_too_may_be_damaged_outside_the_stretch(save, refusal):
    values = np.stack([VALUES, VALUES])
    values[1, [3, 50]] = np.nan
    path, options = save(values, ".npy"), {"dt": 1, "shots": "rows"}
    assert samples(path, start=4, stop=50, **options) == 2 * VALUES[4:50].tolist()
    assert "array[1, 50]" in refusal(path, start=4, stop=51, **options)


def test_files_of_different_lengths_are_shots_up_to_a_common_stop(write):
    paths = [write(["time,current", *TIMED[:count]], f"{count}.csv") for count in (60, 50)]
    assert samples(paths, stop=20) == 2 * VALUES[:50].tolist()


@pytest.mark.parametrize("kind", ["overrange", "lost", "words"])
def test_the_lead_reaches_back_to_the_last_damage_in_any_file(write, kind):
    paths = [write(["t,I", *rows], n) for n, rows in (("a", TIMED), ("b", damaged(TIMED, kind, 3)))]
    shots = read_shots(paths, Selection(start=0, lead=True))
    assert shots.samples[:, : shots.lead, 0].tolist() == 2 * [VALUES[4:10].tolist()]
