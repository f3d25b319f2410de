"""Instruments' own formats, and compressed files, as this file writes them from their layouts."""

import bz2
import gzip
import lzma
import struct
import sys
import wave
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

from cmm.records.read_record import read_record
from cmm.records.reading import formats

# Three shots of 16-bit counts. The first ends on the byte of a line break.
COUNTS = np.random.default_rng(12).integers(-3000, 3000, (3, 12), dtype=np.int16)
COUNTS[0, -1] = 0x010A
VOLTS = 0.001 * COUNTS + 0.5
STEP, FIRST = 4e-9, -12e-9


def block(size, order, fields):
    """Zeros, but for some values at their offsets."""
    content = bytearray(size)
    for offset, (kind, *values) in fields.items():
        struct.pack_into(order + kind, content, offset, *values)
    return bytes(content)


def lecroy(counts, order="<", unit=b"S", fields=None):
    description = {
        0: ("16s16s", b"WAVEDESC", b"LECROY_2_3"),
        32: ("hhi", 1, order == "<", 346),
        48: ("i", 16 * len(counts)),
        60: ("i", counts.nbytes),
        116: ("i", counts.size),
        124: ("4i", 0, counts.size - 1, 0, 1),
        144: ("ii", len(counts), 1),
        156: ("ff", 0.001, -0.5),
        176: ("fd", STEP, FIRST),
        196: ("48s48s", b"V", unit),
    }
    triggers = bytes(16 * len(counts))
    data = counts.astype(order + "i2").tobytes()
    return b"#9000000000" + block(346, order, description | (fields or {})) + triggers + data


def tektronix_wfm(counts, tail=b"", fields=None):
    more, size = len(counts) - 1, counts[0].nbytes
    curve = block(30, "<", {14: ("4I", 4, size + 4, size + 8, size + 8)})
    header = {
        0: ("10s", b"\x0f\x0f:WFM#003"),
        15: ("Bi", 2, 838 + 54 * more),
        72: ("I", more),
        78: ("i", more > 0),
        122: ("i", 2),
        142: ("I", 1),
        168: ("dd", 0.001, 0.5),
        488: ("dd", STEP, FIRST),
    }
    frames = np.pad(counts, ((0, 0), (2, 2)), constant_values=77).tobytes()
    # Only the first frame's offsets are to be trusted.
    others = bytes(24 * more) + block(30, "<", {14: ("4I", 0, 2, 2, 2)}) * more
    return block(808, "<", header | (fields or {})) + curve + others + frames + tail


def tektronix_isf(counts, coding="RI", points="Y"):
    shift = 2**15 if coding == "RP" else 0
    header = (
        f":WFMPRE:BYT_NR 2;BN_FMT {coding};BYT_OR MSB;NR_PT {counts.size};PT_FMT {points};"
        f'XUNIT "s";XINCR {STEP};XZERO 0;PT_OFF 3;YMULT 1E-3;YOFF {shift};YZERO 0.5;:CURVE #224'
    )
    return header.encode() + (counts.astype(int) + shift).astype(">u2").tobytes() + b"\n"


def keysight(counts, mark=b"AG10", first=FIRST, labels=None, kind=1, sweeps=1):
    waveforms = b""
    for number, shot in enumerate(0.001 * counts + 0.5):
        label = labels[number] if labels else b"1"
        fields = {0: ("5I", 140, kind, 1, len(shot), sweeps), 32: ("ddII", STEP, first, 2, 1)}
        waveforms += block(140, "<", fields | {112: ("16s", label)})
        waveforms += struct.pack("<IHHI", 12, 1, 4, 4 * len(shot)) + shot.astype("<f4").tobytes()
    return mark + struct.pack("<II", 12 + len(waveforms), len(counts)) + waveforms


def labview(counts, advance=0):
    lines = ["LabVIEW Measurement\t", "Separator\tTab", "X_Columns\tNo", "***End_of_Header***"]
    for number, shot in enumerate(0.001 * counts + 0.5):
        lines += ["\t", "Channels\t1\t", f"X0\t{FIRST + number * advance}\t"]
        lines += [f"Delta_X\t{STEP}\t", "***End_of_Header***", "X_Value\tDetector\tComment"]
        lines += [f"\t{value:.3f}" for value in shot]
    return "\n".join([*lines, ""]).encode()


FILES = {
    "LeCroy": (lecroy, 1),
    "LeCroy sequence": (lecroy, 3),
    "LeCroy, big-endian": (lambda counts: lecroy(counts, ">"), 3),
    "Tektronix": (tektronix_wfm, 1),
    "Tektronix FastFrame": (tektronix_wfm, 3),
    "Tektronix ISF": (tektronix_isf, 1),
    "Tektronix ISF, unsigned": (lambda counts: tektronix_isf(counts, "RP"), 1),
    "Keysight": (keysight, 1),
    "Keysight segments": (keysight, 3),
    "Rigol": (lambda counts: keysight(counts, b"RG01", -FIRST), 1),
    "LabVIEW segments": (labview, 3),
}


@pytest.fixture
def put(tmp_path):
    def to_file(content, name="trace.bin"):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return to_file


@pytest.mark.parametrize("name", FILES)
def test_a_scopes_file_gives_its_volts_shots_step_and_trigger(put, refusal, name):
    make, shots = FILES[name]
    path = put(make(COUNTS[:shots]))
    record = read_record(path, start=0)
    np.testing.assert_allclose(record.current[..., 0], VOLTS[:shots, 3:], atol=1e-6, strict=True)
    assert (record.dt, record.time_unit) == (STEP, "s")
    assert "step is 4e-09 s" in refusal(path, dt=1e-9)
    refusal(put(make(COUNTS[:shots])[:-14]))


@pytest.mark.parametrize("name", FILES)
def test_without_the_extra_the_format_and_the_remedy_are_named(put, refusal, monkeypatch, name):
    for module in ("RigolWFM", "lvm_read"):
        monkeypatch.setitem(sys.modules, module, None)
    make, shots = FILES[name]
    message = refusal(put(make(COUNTS[:shots])))
    assert f"is a {name.split()[0].strip(',')}" in message
    assert "[instruments]" in message


def test_a_scopes_channels_are_chosen_by_name(put, refusal):
    path = put(keysight(COUNTS, labels=[b"1", b"2", b"4"]))
    assert "CH1, CH2, CH4" in refusal(path)
    np.testing.assert_allclose(
        read_record(path, columns="CH4,CH1").current[0].T, VOLTS[[2, 0]], 1e-6
    )


def test_a_tektronix_iq_waveform_is_complex_and_a_pair_takes_two_steps(put, refusal):
    settings = b"tekmeta!" + struct.pack("<II7sBd", 1, 7, b"IQ_span", 3, 1e6)
    path = put(tektronix_wfm(COUNTS[:1], settings, {244: ("i", 1)}))
    assert "--phase" in refusal(path)
    record = read_record(path, phase=np.pi / 2)
    np.testing.assert_allclose(record.current.ravel(), VOLTS[0, 1::2], atol=1e-6)
    assert record.dt == 2 * STEP


def test_labview_segments_that_follow_each_other_are_one_shot(put):
    record = read_record(put(labview(COUNTS, advance=12 * STEP)))
    np.testing.assert_allclose(record.current, VOLTS.reshape(1, 36, 1), atol=1e-9, strict=True)


ONE = COUNTS[:1]
NOT_RAW = {
    "ISF envelope": tektronix_isf(ONE, points="ENV"),
    "ISF average": tektronix_isf(ONE).replace(b"XUNIT", b'WFID "Ch1, Average mode";XUNIT'),
    "LeCroy spectrum": lecroy(ONE, unit=b"Hz"),
    "LeCroy average": lecroy(ONE, fields={148: ("i", 16)}),
    "LeCroy interleaved": lecroy(ONE, fields={316: ("h", 1)}),
    "LeCroy peak detection": lecroy(ONE, fields={316: ("h", 9)}),
    "Tektronix envelope": tektronix_wfm(ONE, fields={244: ("i", 1)}),
    "Tektronix spectrum": tektronix_wfm(ONE, fields={768: ("i", 1)}),
    "Tektronix summary": tektronix_wfm(ONE, fields={154: ("h", 1)}),
    "Keysight peak detection": keysight(ONE, kind=2),
    "Keysight average": keysight(ONE, kind=3),
    "Keysight sweeps": keysight(ONE, sweeps=8),
    "Rigol peak detection": keysight(ONE, b"RG01", kind=2),
    "Rigol average": keysight(ONE, b"RG01", kind=3),
}


@pytest.mark.parametrize("name", NOT_RAW)
def test_envelopes_averages_and_spectra_are_refused(put, refusal, name):
    assert "no single record" in refusal(put(NOT_RAW[name]))


def test_a_fastframe_sets_summary_is_left_out(put):
    record = read_record(put(tektronix_wfm(COUNTS, fields={154: ("h", 2)})))
    np.testing.assert_allclose(record.current[..., 0], VOLTS[:2], atol=1e-6, strict=True)


def test_rigols_1000z_series_is_to_be_saved_as_csv(put, refusal):
    assert "save it as CSV" in refusal(put(b"\x01\xff\xff\xff" + bytes(4000), "trace.wfm"))


def test_lecroys_padding_is_dropped_and_thinned_points_keep_their_times(put):
    # The valid points are 2 to 9, of every fifth point from the 30th on.
    record = read_record(put(lecroy(ONE, fields={124: ("4i", 2, 9, 30, 5)})))
    np.testing.assert_allclose(record.current.ravel(), VOLTS[0, 2:10], atol=1e-6, strict=True)
    assert record.dt == 2e-8
    assert record.provenance["start"] == pytest.approx(FIRST + 40 * STEP, rel=1e-9, abs=0)


@pytest.mark.parametrize("acquired", [2, 3])
def test_an_aborted_lecroy_sequence_keeps_its_whole_segments(put, acquired):
    fields = {128: ("i", 23 + 5 * (acquired == 3)), 144: ("i", acquired), 174: ("h", 3)}
    record = read_record(put(lecroy(COUNTS, fields=fields)))
    np.testing.assert_allclose(record.current[..., 0], VOLTS[:2], atol=1e-6, strict=True)


def test_a_wav_file_of_24_bits_gives_its_counts(tmp_path):
    counts = [-(2**23), -1, 0, 1, 70_000]
    with wave.open(str(path := tmp_path / "trace.wav"), "wb") as file:
        file.setparams((1, 3, 48_000, 0, "NONE", ""))
        file.writeframes(b"".join(n.to_bytes(3, "little", signed=True) for n in counts))
    assert read_record(path).current.ravel().tolist() == counts


def test_tdms_channels_have_their_own_steps_and_a_cut_is_noticed(tmp_path, put, refusal):
    from nptdms import ChannelObject, TdmsWriter

    path = tmp_path / "trace.tdms"
    with TdmsWriter(path) as file:
        for name, step, values in (("Dev1/ai1", 1.0, VOLTS[1]), ("Dev1/ai0", STEP, VOLTS[0])):
            properties = {"wf_increment": step, "wf_start_offset": FIRST}
            file.write_segment([ChannelObject("run", name, values, properties)])
    record = read_record(path, columns="Dev1/ai0", start=0)
    assert (record.current.ravel().tolist(), record.time_unit) == (VOLTS[0, 3:].tolist(), "s")
    assert "another step" in refusal(path, columns="ai0,ai1")
    cut = put(path.read_bytes()[:-16])
    assert "cut off" in refusal(cut, columns="ai0")
    assert read_record(cut, columns="ai0", stop=0).current.size == 3


def test_a_wav_file_gives_its_counts_and_its_rate(tmp_path, put, refusal):
    wavfile.write(path := tmp_path / "trace.wav", 48_000, COUNTS[:2].T)
    record = read_record(path, columns=2)
    assert (record.current.ravel().tolist(), record.dt) == (COUNTS[1].tolist(), 1 / 48_000)
    assert "cut off" in refusal(put(path.read_bytes()[:-4]), columns=2)


TABLE = b"time,current\n0,1.5\n0.5,-2\n1,4\n"


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_compressed_file_reads_as_what_it_holds(put, refusal, module):
    assert read_record(put(module.compress(TABLE))).current.ravel().tolist() == [1.5, -2, 4]
    assert read_record(put(module.compress(lecroy(COUNTS)))).current.shape == (3, 12, 1)
    assert "cut off" in refusal(put(module.compress(TABLE)[:-9]))


def test_a_zip_must_hold_one_record_of_a_limited_size(tmp_path, refusal, monkeypatch):
    def archive(*names):
        with zipfile.ZipFile(tmp_path / "trace.zip", "w", zipfile.ZIP_DEFLATED) as file:
            for name in names:
                file.writestr(name, TABLE)
        return tmp_path / "trace.zip"

    assert read_record(archive("../run/a.csv", "__MACOSX/run/._a.csv")).current.size == 3
    assert "2 files" in refusal(archive("a.csv", "b.csv"))
    assert "workbook" in refusal(archive("[Content_Types].xml", "xl/sheet1.xml"))
    monkeypatch.setattr(formats, "MOST_UNPACKED", len(TABLE) - 1)
    assert "unpacks to more than" in refusal(archive("a.csv"))
