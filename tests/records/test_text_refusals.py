"""A damaged or ambiguous text file is refused with its place, and never misread."""

import os

import numpy as np
import pytest

from cmm.errors import InputError
from cmm.records.read_record import read_record

VALUES = np.random.default_rng(3).normal(0, 22, 50)
ROWS = [f"{n * 0.002:g},{value:.7g}" for n, value in enumerate(VALUES)]
COLUMN = [f"{value:.7g}" for value in VALUES]


@pytest.mark.parametrize("row", [0, 1, 20, 49])
@pytest.mark.parametrize(
    "damage",
    ["{t},nan", "{t},inf", "{t},", "{t}", ",1.5", "{t},1.2x3", "x{t},1.5", "oops,oops", "{t},#N/A",
     "{t},1,234.5", '{t},"1,234.5"', "{t},9.91E+37", "{t},1e999", '{t},"1.5',
     "{t},1.\0\0", "{t},True"],
)  # fmt: skip
def test_a_damaged_row_is_refused_with_its_line_wherever_it_is(write, refusal, row, damage):
    rows = ROWS.copy()
    rows[row] = damage.format(t=f"{row * 0.002:g}")
    path = write(["time,current", *rows])
    assert f"line {row + 2}:" in refusal(path)
    with pytest.raises(InputError, match=f"trace.csv: line {row + 2}:"):
        read_record([write(["time,current", *ROWS], "sound.csv"), path])


@pytest.mark.parametrize("above", [[], ["Run 3"], ["Tijd,Stroom"], ["Gain,10", "Tijd,Stroom"]])
@pytest.mark.parametrize("first", ["0,1.2x3", "0,", "0", "x0,1.5", ",1.5", "0,nan"])
def test_a_damaged_first_row_is_not_taken_for_preamble(write, refusal, above, first):
    assert f"line {len(above) + 1}:" in refusal(write([*above, first, *ROWS[1:]]))


@pytest.mark.parametrize("missing", ["", '""', "#N/A", "#DIV/0!", "####", "NaN", "-", "overload"])
def test_a_lost_sample_in_a_single_column_is_refused(write, refusal, missing):
    assert "line 11:" in refusal(write(["current", *COLUMN[:9], missing, *COLUMN[9:]]), dt=1)


def test_a_lost_first_sample_in_a_single_column_is_refused(write, refusal):
    assert "line 2:" in refusal(write(["current", '""', *COLUMN]), dt=1)


def test_a_second_header_does_not_hide_the_rows_above_it(write, refusal):
    assert "line 4:" in refusal(write(["time,current", *ROWS[:2], "time,current", *ROWS[2:]]))


def test_a_named_current_that_is_empty_throughout_is_refused(write, refusal):
    assert "current_2" in refusal(write(["time,current_1,current_2", *ROWS]))


@pytest.mark.parametrize(
    ("form", "scale", "last"),
    [
        ("{:.7g}", 1, "0.1"),
        ("{:.7g}", 1, "0.1,"),
        ("{:.7g}", 1, "0.1,-"),
        ("{:.7g}", 1, "0.1,6."),
        ("{:.5f}", 1, "0.1,12.3456"),
        ("{:.6e}", 1, "0.1,1.234567"),
        ("{:.6e}", 1, "0.1,1.234567e-0"),
        ("{:.7g}", 1e-5, "0.1,1.234567"),
    ],
)
def test_a_cut_off_last_line_is_refused(write, refusal, form, scale, last):
    rows = [f"{n * 0.002:g},{form.format(scale * value)}" for n, value in enumerate(VALUES)]
    assert "line 52:" in refusal(write("\n".join(["time,current", *rows, last])))


@pytest.mark.parametrize(("stated", "cause"), [(64, "cut off"), (25, "several shots")])
def test_a_stated_record_length_must_hold(write, refusal, stated, cause):
    message = refusal(write(["Model,X1", f"Record Length,{stated}", "TIME,CH1", *ROWS]))
    assert "line 2:" in message
    assert cause in message


@pytest.mark.parametrize(
    "rows",
    [
        ["0\t1,234", "1\t987", "2\t-2,001"],
        ["0;1.234", "1;987"],
        ["0,5;12,5", "1,0;1.234,5", "1,5;3,5"],
    ],
)
def test_thousands_separators_are_never_read_as_decimal_marks(write, refusal, rows):
    header = "time" + ("\t" if "\t" in rows[0] else ";") + "current"
    assert "thousands" in refusal(write([header, *rows]))


@pytest.mark.parametrize("header", [[], ["Time,CH1,CH2"]])
def test_unlabelled_columns_are_neither_modes_nor_shots(write, refusal, header):
    message = refusal(write([*header, *(f"{a},{b}" for a, b in zip(ROWS, COLUMN, strict=True))]))
    assert "--columns" in message
    assert "--shots" in message
    assert ("CH1, CH2" if header else "column 2, column 3") in message


def test_two_time_columns_need_a_choice(write, refusal):
    path = write(["t (s),t (ms),current", "0,0,4", "0.002,2,-3", "0.004,4,1"])
    assert "--time-column" in refusal(path)
    assert read_record(path, time_column=2).dt == 2


def test_modes_numbered_from_zero_are_refused(write, refusal):
    assert "from 1" in refusal(write(["time,current_0,current_1", "0,1,2", "0.5,3,1"]))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"columns": "CH9"}, "column 2 (current)"),
        ({"columns": 1}, "includes the time"),
        ({"columns": "2,current"}, "twice"),
        ({"variable": "current"}, "no variables"),
        ({"shots": "rows"}, "--shots columns"),
    ],
)
def test_an_option_that_does_not_fit_the_file_is_refused(write, refusal, options, words):
    assert words in refusal(write(["time,current", *ROWS]), **options)


@pytest.mark.parametrize(
    "options",
    [{"dt": 0}, {"dt": "x"}, {"columns": 0}, {"columns": []}, {"time_column": 1.5}, {"variable": 1},
     {"shots": True}, {"start": np.nan}, {"increments": "no"}, {"time_unit": "weeks"}, {"gain": 0},
     {"gain": "x"}, {"offset": np.inf}, {"invert": None}, {"average": 1.5}, {"vacuum": 3},
     {"stop": np.inf}, {"phase": "x"}, {"whiten": 1}],
)  # fmt: skip
def test_a_senseless_option_is_refused_by_name(write, options):
    with pytest.raises(InputError, match=f"{next(iter(options))}= in Python"):
        read_record(write(ROWS), **options)


def test_what_is_no_record_at_all_is_refused(write, refusal, tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "folder" in refusal(tmp_path)
    assert "empty" in refusal(write(""))
    assert "no rows of numbers" in refusal(write(["time,current"]))
    noise = tmp_path / "trace.raw"
    noise.write_bytes(np.random.default_rng(0).bytes(500))
    assert "unknown format" in refusal(noise)
    refusal(tmp_path / ("long" * 100))
    refusal("null\0byte")
    for nothing in ([], None, np.ones(3)):
        with pytest.raises(InputError, match="path"):
            read_record(nothing)


def test_an_unreadable_file_is_refused(write, refusal):
    path = write(ROWS)
    path.chmod(0)
    if os.access(path, os.R_OK):
        pytest.skip("this user may read any file")
    assert "cannot be read" in refusal(path)


def test_a_header_of_column_numbers_is_not_taken_for_a_sample(write, refusal):
    assert "line 1:" in refusal(write(["0", *COLUMN]), dt=1)
    assert read_record(write(["current", "0", *COLUMN]), dt=1).current.size == 51


def test_times_whose_current_is_missing_are_not_taken_for_the_current(write, refusal):
    assert "only times" in refusal(write([f"{n * 0.002:g}; " for n in range(1, 50)]), dt=0.002)


def test_two_unlabelled_rows_do_not_show_which_column_is_the_time(write, refusal):
    assert "--columns" in refusal(write(["-0.4,205", "0.5,207.5"]))
