"""Instruments' own formats, each read by a library and held to what its header says.

All but WAV need the extra `instruments`.
"""

import io
import re
import struct
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cmm.errors import InputError, RecordWarning, require, warn
from cmm.records.reading.processed import not_raw
from cmm.records.reading.trace import Lister, Stored, in_memory

_RIGOL = (b"\xa5\xa5", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"RG01", b"RG03")
# Keysight's and Rigol's .bin files number the kinds of waveform alike.
_PEAK_DETECT, _AVERAGE = 2, 3
_ROHDE_SCHWARZ_PROCESSED = re.compile(
    r'"(?:TraceType|DecimationMode|TraceArithmetics)"[^>]*? Value="\w*?(AVERAGE|ENVELOPE|P\w*DET)'
)


def instrument_lister(path: Path, head: bytes) -> Lister | None:
    """What lists the channels of a file that begins with `head`, if an instrument wrote it."""
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head.startswith(b"WAVE", 8):
        return _wav
    if head.startswith(b"TDSm"):
        return _tdms
    # A LabVIEW file of one segment is an ordinary table, which the reader of text handles.
    if head.startswith(b"LabVIEW Measurement") and path.read_bytes().count(b"\nX_Value") > 1:
        return _labview_segments
    if head.startswith((b"AG01", b"AG03", b"AG10")) and b"\0" in head[:16]:
        return _keysight
    if head.startswith((b"\x0f\x0f:WFM#", b"\xf0\xf0:WFM#")):
        return _tektronix_wfm
    if b":CURV" in head and re.search(rb":CURVE? #\d", head):
        return _tektronix_isf
    if b"WAVEDESC" in head[:64]:
        return _lecroy
    if head.startswith(_RIGOL) or (head.startswith(b"\2\0\0\0") and path.suffix.lower() == ".wfm"):
        return partial(_rigol, head)
    is_settings = head.startswith(b"<?xml") and b'SaveItemType="Data"' in head
    if is_settings or path.name.lower().endswith(".wfm.bin"):
        return _rohde_schwarz
    return None


def _library(module: str, format_name: str) -> ModuleType:
    try:
        return require(module, "instruments")
    except InputError as error:
        raise InputError(f"is {format_name}; {error}") from None


def _parsed(library: ModuleType, layout: str, content: bytes) -> Any:
    """A file's fields, from RigolWFM's parser of that layout. Its class is named as its module."""
    return getattr(getattr(library, layout), layout.title().replace("_", "")).from_bytes(content)


def _channel(name: str, values: np.ndarray, step: float, origin: float, unit: str | None) -> Stored:
    """A channel of one shot or of several, as (trajectory, bin), with its times in seconds."""
    attributes = {"dt": _in_few_digits(step), "t0": float(origin), "time_unit": "s", "units": unit}
    dimensions = ("trajectory", "bin")[-values.ndim :]
    return Stored(name, values.shape, lambda: values, dimensions, attributes)


def _in_few_digits(step: float) -> float:
    """A step of 1e-9 that was stored in single precision still means 1e-9."""
    return float(str(np.float32(step))) if float(np.float32(step)) == step else float(step)


def _stacked(name: str, shots: list[np.ndarray]) -> np.ndarray:
    if len({len(shot) for shot in shots}) > 1:
        raise InputError(f"the segments of {name} differ in length; save them one to a file")
    return np.stack(shots)


def _wav(path: Path, files: ExitStack) -> Iterator[Stored]:
    from scipy.io import wavfile

    # Recorders add chunks of notes, which scipy rightly skips.
    warnings.filterwarnings("ignore", "Chunk", wavfile.WavFileWarning)
    content = path.read_bytes()
    if content.startswith(b"RIFF") and int.from_bytes(content[4:8], "little") > len(content) - 7:
        raise ValueError("it is shorter than its header says")
    rate, counts = wavfile.read(io.BytesIO(content))
    if counts.dtype == np.uint8:
        counts = counts - 128.0
    elif counts.dtype.kind == "i" and counts.itemsize > 2:
        # scipy puts samples of 24 bits into the top of its 32-bit integers.
        counts = counts >> (8 * counts.itemsize - _wav_bits(content))
    for number, channel in enumerate(np.atleast_2d(counts.T), 1):
        yield _channel(f"CH{number}", channel, 1 / rate, 0, None)


def _wav_bits(content: bytes) -> int:
    """The bits in a sample. The extensible format may use fewer than it stores."""
    order, start = ">" if content.startswith(b"RIFX") else "<", content.index(b"fmt ") + 8
    kind, stored, _, valid = struct.unpack_from(f"{order}H12x3H", content, start)
    return valid if kind == 0xFFFE and 0 < valid < stored else stored


def _tdms(path: Path, files: ExitStack) -> Iterator[Stored]:
    file = files.enter_context(_library("nptdms", "a TDMS file").TdmsFile.open(path))
    cut = file.file_status.incomplete_final_segment
    status = {"cut_off": "its last segment is cut off; save or copy it again"} if cut else {}
    for group in file.groups():
        for channel in group.channels():
            name = f"{group.name}/{channel.name}"
            attributes = {**file.properties, **group.properties, **channel.properties, **status}
            if channel.dtype.kind in "fiuc":
                yield Stored(name, (len(channel),), channel.read_data, (), attributes)
            elif channel.dtype.kind == "M":
                yield from in_memory(name, channel[:])


def _labview_segments(path: Path, files: ExitStack) -> Iterator[Stored]:
    """A LabVIEW file's channels.

    If each segment's times go on where the last one's ended, all are one shot. Otherwise each
    segment is a shot.
    """
    lvm_read = _library("lvm_read", "a LabVIEW file of several segments")
    # The library's `read` would load any pickle that lies beside the file, so it is given the text.
    content = lvm_read.read_str(path.read_text(encoding="utf-8", errors="replace"))
    segments = [content[number] for number in range(content["Segments"])]
    first = segments[0]
    if any(segment["Channel names"] != first["Channel names"] for segment in segments):
        raise InputError("its segments hold different channels; save them one to a file")
    has_times = first["Channel names"][0] == "X_Value"
    lengths = np.array([len(segment["data"]) for segment in segments])
    goes_on = np.allclose(
        np.diff([s["X0"][0] for s in segments]) / first["Delta_X"][0], lengths[:-1], 1e-3, 0.1
    )
    if not goes_on and lengths.max() == 1:
        raise InputError("has a header for each sample; save it with one header only")
    # A column of comments comes last, and may be empty.
    for position, name in enumerate(first["Channel names"][: first["data"].shape[1]]):
        parts = [segment["data"][:, position] for segment in segments]
        if position == 0 and has_times:
            yield from in_memory("time", np.concatenate(parts) if goes_on else parts[0], units="s")
        elif name not in ("X_Value", "Comment"):
            steps = {segment["Delta_X"][position - has_times] for segment in segments}
            if len(steps) > 1:
                raise InputError(f"the segments of {name} differ in step; save them one to a file")
            values = np.concatenate(parts) if goes_on else _stacked(name, parts)
            yield _channel(name, values, steps.pop(), first["X0"][position - has_times], None)


def _scope(format_name: str, path: Path, files: ExitStack) -> Iterator[Stored]:
    """The channels of a file with one shot, for formats that RigolWFM reads by itself."""
    try:
        waveform = _library("RigolWFM", format_name).Wfm.from_file(str(path))
    except ValueError as error:
        if isinstance(error, InputError) or "support" not in str(error):
            raise
        reason = str(error).partition(". ")[0]
        raise InputError(
            f"is {format_name} that cannot be read ({reason}); save it as CSV"
        ) from None
    if not waveform.channels:
        raise not_raw("has no analog channel")
    for channel in waveform.channels:
        name, unit = channel.name.replace(" ", ""), "V" if channel.unit.name == "v" else None
        yield _channel(name, channel.volts, channel.seconds_per_point, channel.times[0], unit)


def _rigol(head: bytes, path: Path, files: ExitStack) -> Iterator[Stored]:
    """Rigol does not describe its .wfm files, so they are trusted only where its CSV agrees."""
    library = _library("RigolWFM", "a Rigol waveform")
    if head.startswith(b"\x01\xff\xff\xff"):
        raise InputError(
            "is a waveform of Rigol's 1000Z series, whose volts and trigger time cannot be read "
            "correctly; save it as CSV"
        )
    channels = list(_scope("a Rigol waveform", path, files))
    if head.startswith(b"RG"):
        kind, _, _, sweeps = struct.unpack_from("<4I", head, 16 if head[3:4] == b"1" else 20)
        processed = kind in (_PEAK_DETECT, _AVERAGE) or sweeps > 1
    else:
        series = library.wfm.detect_model(str(path))
        mode = getattr(library.rigol.parse_file(series, str(path))[0].header, "acquisition_mode", 0)
        processed = getattr(mode, "name", "") in ("average", "peak")
        if series == "4":
            warn(
                f"{path}: in waveforms of Rigol's 4000 series, the trigger time and the zero of "
                "the volts can differ from the scope's own. Check them, or save the record as CSV.",
                RecordWarning,
            )
    if processed:
        raise not_raw("is a Rigol waveform that was averaged or peak-detected")
    return iter(channels)


def _rohde_schwarz(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The samples are in NAME.Wfm.bin and the settings in NAME.bin. Either may be named."""
    settings = path.with_name(re.sub(r"\.wfm(?=\.bin$)", "", path.name, flags=re.I))
    if not settings.exists():
        raise InputError(
            f"is a Rohde & Schwarz waveform; put its settings, {settings.name}, beside it"
        )
    if found := _ROHDE_SCHWARZ_PROCESSED.search(settings.read_text(errors="replace")):
        raise not_raw(f"is a Rohde & Schwarz waveform of the kind {found[1]}")
    return _scope("a Rohde & Schwarz waveform", settings, files)


def _lecroy(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Each segment of a sequence is a shot."""
    library = _library("RigolWFM", "a LeCroy trace")
    header = library.lecroy.from_file(str(path)).header
    ((slot, volts),) = [(n, v) for n, v in enumerate(header.channel_data) if v is not None]
    content = path.read_bytes()
    content = content[content.index(b"WAVEDESC") :]
    template = "1_0" if content.startswith(b"LECROY_1_0", 16) else "2_3"
    order = "le" if content[34] == 1 else "be"
    description = _parsed(library, f"lecroy_{template}_{order}_trc", content).wavedesc
    # The other types of record are interleaved sweeps, histograms, spectra, extrema and the like.
    if int(description.record_type) != 0 or not description.hor_unit.upper().startswith(b"S"):
        raise not_raw("is a LeCroy trace of another type than one sweep against time")
    if description.sweeps_per_acq > 1:
        raise not_raw(f"is a LeCroy trace that combines {description.sweeps_per_acq} sweeps")
    values, skipped = _lecroy_segments(volts, description)
    # A trace that was fetched remotely may hold only every n-th point, from a later one on.
    every = max(getattr(description, "sparsing_factor", 1), 1)
    first = max(getattr(description, "first_point", 0), 0) + skipped * every
    interval = _in_few_digits(header.x_increment)
    origin = header.x_origin + first * interval
    yield _channel(f"CH{slot + 1}", values, float(f"{interval * every:.15g}"), origin, "V")


def _lecroy_segments(volts: np.ndarray, description: Any) -> tuple[np.ndarray, int]:
    """The valid samples as (segment, sample), and how many were dropped at their start."""
    first = max(description.first_valid_pnt, 0)
    # Programs that write this format may leave the last valid point at 0.
    last = description.last_valid_pnt
    end = min(last + 1, len(volts)) if last > 0 else len(volts)
    acquired, planned = max(description.subarray_count, 1), description.nom_subarray_count
    # A sequence that was aborted is padded to the number of segments that was planned.
    padded = end < len(volts) and planned > acquired and len(volts) % planned == 0
    segments = volts.reshape(planned if padded else acquired, -1)
    if len(segments) == 1:
        return segments[:, first:end], first
    length = segments.shape[1]
    return segments[-(-first // length) : min(end // length, acquired)], 0


def _keysight(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Each segment of a segmented memory is a shot."""
    library = _library("RigolWFM", "a Keysight waveform")
    channels = defaultdict(list)
    for waveform in _parsed(library, "agilent_agxx_bin", path.read_bytes()).waveforms:
        kinds = [getattr(b.data_header.buffer_type, "name", "") for b in waveform.buffers]
        header = waveform.wfm_header
        against_time = getattr(header.x_units, "name", "") in ("s", "unknown")
        processed = int(header.waveform_type) in (_PEAK_DETECT, _AVERAGE) or header.count > 1
        if kinds == ["normal_float32"] and against_time and not processed:
            channels[header.waveform_label.strip()].append(waveform)
    if not channels:
        raise not_raw("holds only averages, envelopes, spectra or digital channels")
    for label, segments in channels.items():
        name, header = f"CH{label}" if label.isdigit() else label, segments[0].wfm_header
        values = _stacked(name, [np.frombuffer(s.buffers[0].data_raw, "<f4") for s in segments])
        unit = "V" if getattr(header.y_units, "name", "") == "v" else None
        yield _channel(name, values, header.x_increment, header.x_origin, unit)


def _tektronix_wfm(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Each frame of a FastFrame set is a shot."""
    library = _library("RigolWFM", "a Tektronix waveform")
    header = library.tek.from_file(str(path)).header
    if header.channel_data[0] is None:
        raise not_raw("has no analog channel")
    content, is_iq = path.read_bytes(), header.ch[0].name == "I"
    version, order = "001" if content[7:10] == b"001" else "002", "le" if content[0] == 15 else "be"
    file = _parsed(library, f"tektronix_wfm_{version}_{order}_wfm", content)
    stated = file.wfm_header
    # I and Q are stored as pairs, and carry the same mark as pairs of minima and maxima.
    if int(stated.data_type) != 2 or int(stated.exp_dim1.storage_type) > int(is_iq):
        raise not_raw("is a Tektronix waveform of minima and maxima, or a histogram")
    if int(stated.time_base1.type_of_base) in (1, 2) or stated.imp_dim1.units.startswith(b"Hz"):
        raise not_raw("is a Tektronix spectrum")
    # A summary frame, which comes last, is the average or the envelope of the others.
    frames = header.frame_count - bool(int(getattr(stated, "summary_frame_type", 0)))
    if frames == 0:
        raise not_raw("holds only the summary frame of a Tektronix FastFrame set")
    if header.frame_count > 1:
        values = _tektronix_frames(file, "<" if order == "le" else ">")[:frames]
    else:
        values = np.stack([v for v in header.channel_data if v is not None], axis=1).reshape(1, -1)
    if is_iq:
        # The file's step is that from I to Q, so a pair takes two.
        pairs = values[:, 0::2] + 1j * values[:, 1::2]
        yield _channel("IQ", pairs, 2 * header.x_increment, header.x_origin, "V")
    else:
        yield _channel("CH1", values, header.x_increment, header.x_origin, "V")


def _tektronix_frames(file: Any, order: str) -> np.ndarray:
    """All frames at once, since the library would parse the whole file again for each."""
    curve, axis = file.wfm_header.curve, file.wfm_header.exp_dim1
    kind = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")[int(axis.format)]
    frames = np.frombuffer(file.curve_buffer, np.uint8).reshape(file.n_frames, -1)
    # The first frame's offsets hold for all. Some scopes write others that are wrong.
    counts = frames[:, curve.data_start_offset : curve.postcharge_start_offset].view(order + kind)
    return counts.astype(np.float64) * axis.dim_scale + axis.dim_offset


def _tektronix_isf(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The one channel of an ISF file.

    The samples are scaled here, since the library drops a last byte that looks like a line break,
    and ignores whether they are signed (BN_FMT).
    """
    library = _library("RigolWFM", "a Tektronix ISF waveform")
    file = _parsed(library, "tektronix_internal_isf", path.read_bytes())

    def setting(key: str, default: str | None = None) -> str:
        # A key may be cut to its first letters, as XINCR to XIN.
        found = re.findall(rf'(?:^|[;:]){key}\w* "?([^;"]*)', file.header_text) or [default]
        if found[-1] is None:
            raise ValueError(f"its header has no {key}")
        return found[-1]

    if setting("PT_F", "Y") != "Y" or setting("XUN", "s") != "s":
        raise not_raw("holds an envelope or a spectrum")
    if found := re.search(r"(?i)(Average|Envelope|Pk Detect|Peak Detect) mode", setting("WFI", "")):
        raise not_raw(f"was taken in {found[0]}")
    order = ">" if setting("BYT_O", "MSB") == "MSB" else "<"
    kind = {"RI": "i", "RP": "u", "FP": "f"}[setting("BN_F", "RI")] + setting("BYT_N")
    size = int(file.byte_count_str) // int(setting("BYT_N"))
    counts = np.frombuffer(file.curve_data, order + kind, size).astype(np.float64)
    zero, scale, offset = map(float, (setting("YOF", "0"), setting("YMU"), setting("YZE", "0")))
    volts = (counts - zero) * scale + offset
    step = float(setting("XIN"))
    origin = float(setting("XZE", "0")) - float(setting("PT_O", "0")) * step
    yield _channel("CH1", volts, step, origin, setting("YUN", "V"))
