"""However a text file is laid out, it gives the same numbers."""

import re
import subprocess
import sys

import numpy as np
import pytest

from cmm.records.read_record import read_record
from cmm.records.reading import text_file

VALUES = np.random.default_rng(1).normal(0, 22, 60).round(5).tolist()


def rows(template, origin=0.0, comma=False):
    lines = [template.format(n=n, t=origin + n * 0.002, v=v) for n, v in enumerate(VALUES)]
    return [line.replace(".", ",") for line in lines] if comma else lines


PLAIN = rows("{t:g},{v}")
NOTES = ["Record Length,60,Points", "Sample Interval,2e-3,s", "Source,CH1,"] + [",,"] * 57
LABVIEW = [
    "LabVIEW Measurement\t", "Writer_Version\t2", "Reader_Version\t2", "Separator\tTab",
    "Time\t12:00:00,5", "***End_of_Header***", "\t", "Channels\t1\t", "Samples\t10\t",
    "X_Dimension\tTime\t", "X0\t0,0E+0\t", "Delta_X\t2,0E-3\t", "***End_of_Header***",
    "X_Value\tDetector\tComment",
]  # fmt: skip
LAYOUTS = {
    "clean": ["time,current", *PLAIN],
    "no header": PLAIN,
    "other order and case": ["CURRENT,Time", *rows("{v},{t:g}")],
    "other order, no header": rows("{v},{t:g}"),
    "index": [",time,current", *rows("{n},{t:g},{v}")],
    "index, no header": rows("{n},{t:g},{v}"),
    "row names": ['"time" "current"', *rows('"{n}" {t:g} {v}')],
    "quotes": ['"time","current"', *rows('"{t:g}","{v}"')],
    "quoted decimal commas": [
        "time,current",
        *(r.replace("|", ",") for r in rows('"{t:g}"|"{v}"', comma=True)),
    ],
    "tabs and decimal commas": ["Zeit\tStrom", *rows("{t:g}\t{v}", comma=True)],
    "blanks and decimal commas": rows("{t:g}  {v}", comma=True),
    "spreadsheet": ["Run 3;", ";", "Time;Current", *rows("{t:g};{v}", comma=True), ";"],
    "bars": ["| time | current |", "|---|---|", *rows("| {t:g} | {v} |")],
    "savetxt": ["# time current", *rows("{t:.18e} {v:.18e}")],
    "fortran": rows("  {t:.6E}  {v:.9E}"),
    "fortran doubles": [row.replace("E", "D") for row in rows("{t:.6E} {v:.9E}")],
    "lock-in": ["% Module: Scope", "% Time (s); Amplitude (V)", *rows("{t:g}; {v}")],
    "preamble": ["Model,X1", "", "Sample Interval,0.002", "Record Length,60", "TIME,CH1", *PLAIN],
    "preamble, no header": ["Model,X1", "Sample Interval,0.002", "Gain,10", *PLAIN],
    "numbers in the preamble": ["60,1", "time,current", *PLAIN],
    "padded preamble": ["Model,X1\0\0", "Record Length,1 000", "TIME,CH1", *PLAIN],
    "segments": [
        "Segments,1,SegmentSize,60",
        "#1,01-Jan-2026,0",
        "Time,Ampl",
        *rows("{t:g},{v}", -0.05),
    ],
    "units row": ["x-axis,1", "second,Volt", *rows("{t:+.6E},{v:+.7E}")],
    "numbered channel": ["x-axis,1", *PLAIN],
    "side notes": [f"{note},{row}," for note, row in zip(NOTES, PLAIN, strict=True)],
    "comments": ["time,current", *PLAIN[:9], "# LO 5,3 mW", "", ",", *PLAIN[9:], "# end"],
    "comment after a row": ["time,current", PLAIN[0] + " # first", *PLAIN[1:]],
    "text column": ["time,state,current,note", *rows("{t:g},ok,{v},fine")],
    "unused column of NaN": ["time,current,monitor", *rows("{t:g},{v},nan")],
    "typographic minus": ["time,current", *(row.replace("-", "−") for row in PLAIN)],
    "late start": ["time,current", *rows("{t:.3f},{v}", 1.7e9)],
    "step only in the preamble": ["# dt = 0.002", "current", *rows("{v}")],
    "one column of decimal commas": ["# dt = 0,002", "current", *rows("{v}", comma=True)],
    "dashes for units": ["time,current", "-,-", *PLAIN],
    "rigol": ["X,CH1,Start,Increment,", "Sequence,Volt,-0.01,2e-03,", *rows("{n},{v},")],
    "rigol, retyped": ["increment,start,x,ch1", "0.002,0,sequence,volt", *rows(",,{n},{v}")],
    "pasted": ["```csv", "time,current", *PLAIN, "```"],
    "labview": [*LABVIEW, *rows("\t{v}", comma=True)],
    "labview with times": [*LABVIEW, *rows("{t:g}\t{v}", comma=True)],
    "one row": ["# dt = 0.002", " ".join(rows("{v}"))],
    "index and interval": ["Sample Interval,0.002", "Sample,CH1", *rows("{n},{v}")],
}


def assert_is_the_record(record):
    assert record.current.ravel().tolist() == VALUES
    assert record.dt == 0.002


@pytest.mark.parametrize("block", [text_file.BLOCK, 700], ids=["short", "long"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_record(write, monkeypatch, layout, block):
    monkeypatch.setattr(text_file, "BLOCK", block)
    assert_is_the_record(read_record(write(LAYOUTS[layout])))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends_change_nothing(write, encoding, ending):
    record = read_record(write(ending.join(["Time (µs),CH1", *PLAIN]), encoding=encoding))
    assert_is_the_record(record)
    assert record.time_unit == "µs"


def test_line_numbers_hold_across_blocks(write, refusal, monkeypatch):
    monkeypatch.setattr(text_file, "BLOCK", 200)
    lines = LAYOUTS["comments"].copy()
    assert_is_the_record(read_record(write(lines)))
    del lines[49]
    assert "line 50:" in refusal(write(lines))


def test_floats_are_read_to_the_last_bit(write):
    values = (np.random.default_rng(2).normal(size=200) * 1e-9).tolist()
    for form in ("{!r}", "{:.18e}", "{:.30f}"):
        path = write([form.format(value) for value in values])
        assert read_record(path, dt=1).current.ravel().tolist() == values


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        (["Time (ns),CH1"], "ns"),
        (["t [us],current"], "µs"),
        (["time_ms,current"], "ms"),
        (["t/μs,U/V"], "µs"),
        (["Time,Channel A", "(ms),(mV)"], "ms"),
        (["Horizontal Units,s", "TIME,CH1"], "s"),
        (["# Time (ns)  Signal (V)"], "ns"),
        (["time (1/kappa),current"], "1/kappa"),
        (["time,current"], None),
    ],
)
def test_the_header_gives_the_unit_of_time(write, header, unit):
    assert read_record(write([*header, *PLAIN])).time_unit == unit


def test_blank_separated_headings_keep_their_units(write):
    assert read_record(write(["Time (ns) Signal (V)", *rows("{t:g} {v}")])).time_unit == "ns"


def test_numbered_currents_are_modes_in_the_order_of_their_numbers(write):
    record = read_record(write(["current_3,time,current_1", "5,0,7", "6,0.5,8"]))
    assert (record.modes, record.current.tolist()) == ((1, 3), [[[7, 5], [8, 6]]])


def test_columns_are_chosen_by_name_or_position(write):
    path = write(["Time,CH1 (V),CH2 (V)", "0,5,7", "0.5,3,2"])
    for choice in ("ch2", "CH2 (V)", 3, "3", "column 3", "column 3 (CH2 (V))"):
        assert read_record(path, columns=choice).current.tolist() == [[[7], [2]]]
    for choice in ("CH2,CH1", [3, "CH1"]):
        assert read_record(path, columns=choice).current.tolist() == [[[7, 5], [2, 3]]]


def test_columns_are_shots_when_the_user_says_so(write):
    record = read_record(write(["time,1,2", "0,5,7", "0.5,3,2"]), shots="columns")
    assert record.current.tolist() == [[[5], [3]], [[7], [2]]]


@pytest.mark.parametrize(
    "lines",
    [
        ["1.5,-2,4,0.5", "3,1.5,-1,2"],
        [",0,1,2,3", "0,1.5,-2,4,0.5", "1,3,1.5,-1,2"],
        ["0,0.25,0.5,0.75", "1.5,-2,4,0.5", "3,1.5,-1,2"],
    ],
)
def test_rows_are_shots_when_the_user_says_so_but_labels_are_not_samples(write, lines):
    record = read_record(write(lines), shots="rows", dt=0.25)
    assert record.current[..., 0].tolist() == [[1.5, -2, 4, 0.5], [3, 1.5, -1, 2]]


@pytest.mark.parametrize("count", [2, 3, 5])
def test_a_preamble_longer_than_the_data_is_still_a_preamble(write, count):
    preamble = [f"Setting {letter},{n}" for n, letter in enumerate("abcdefgh")]
    record = read_record(write([*preamble, "time,current", *PLAIN[:count]]))
    assert record.current.ravel().tolist() == VALUES[:count]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_read_together_give_what_each_gives_alone(write, layout):
    def variant(lines):
        return [re.sub(r"12([.,])7|1([.,])27", r"31\1\g<2>5", line) for line in lines]

    lines = LAYOUTS[layout]
    contents = [lines, variant(lines), lines, LAYOUTS["other order and case"], variant(lines)]
    paths = [write(content, f"{n}.csv") for n, content in enumerate(contents)]
    alone = np.concatenate([read_record(path).current for path in paths])
    assert alone[0, 7] != alone[1, 7]
    np.testing.assert_array_equal(read_record(paths).current, alone)


def test_each_of_many_files_keeps_its_own_header_and_preamble(write):
    def shot(name, first, header="CH1,CH2"):
        return write(["dt,0.5", f"t0,{first}", header, "1.5,7", "2.5,-8", "0.5,9", "4.5,3"], name)

    paths = [shot("a", 0), shot("b", -0.5), shot("c", -1, "CH2,CH1")]
    record = read_record(paths, columns="CH1", start=0, stop=1)
    assert record.current[..., 0].tolist() == [[1.5, 2.5], [2.5, 0.5], [9, 3]]


def test_a_short_table_imports_no_heavy_library(write):
    program = "import sys, cmm; cmm.read_record(sys.argv[1]); print(*sys.modules)"
    command = [sys.executable, "-c", program, write(LAYOUTS["preamble"])]
    loaded = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()
    heavy = {"pandas", "xarray", "scipy", "h5py", "netCDF4", "matplotlib", "pydantic", "rich"}
    assert not heavy & set(loaded)
