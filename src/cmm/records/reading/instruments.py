"""Instruments' own formats, as libraries read them. All but WAV need the extra `instruments`."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from cmm.errors import InputError, require
from cmm.records.reading.trace import Stored, in_memory

Lister = Callable[[Path, ExitStack], Iterator[Stored]]

_RIGOL = (b"\xa5\xa5", b"\xa1\xa5\0\0", b"\x01\xff\xff\xff", b"RG01", b"RG03")
_NO_SAMPLES = "save an analog channel against time, in the scope's sample mode"


def instrument_lister(path: Path, head: bytes) -> Lister | None:
    """What lists the channels of a file that begins with `head`, if an instrument wrote it."""
    if head.startswith((b"RIFF", b"RIFX", b"RF64")) and head.startswith(b"WAVE", 8):
        return _wav
    if head.startswith(b"TDSm"):
        return _tdms
    # With one segment it is a table like any other.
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
        return partial(_scope, "a Rigol waveform")
    is_settings = head.startswith(b"<?xml") and b'SaveItemType="Data"' in head
    if is_settings or path.name.lower().endswith(".wfm.bin"):
        return _rohde_schwarz
    return None


def _library(module: str, format_name: str) -> ModuleType:
    try:
        return require(module, "instruments")
    except InputError as error:
        raise InputError(f"is {format_name}; {error}") from None


def _channel(name: str, values: np.ndarray, step: float, origin: float, unit: str | None) -> Stored:
    """A channel of one shot or of several, as (trajectory, bin), with its times in seconds."""
    # A step of 1e-9 that was stored in single precision still means 1e-9.
    step = float(str(np.float32(step))) if float(np.float32(step)) == step else float(step)
    attributes = {"dt": step, "t0": float(origin), "time_unit": "s", "units": unit}
    dimensions = ("trajectory", "bin")[-values.ndim :]
    return Stored(name, values.shape, lambda: values, dimensions, attributes)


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
    counts = counts - 128.0 if counts.dtype == np.uint8 else counts
    for number, channel in enumerate(np.atleast_2d(counts.T), 1):
        yield _channel(f"CH{number}", channel, 1 / rate, 0, None)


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
    """Segments whose times go on from one to the next are one shot. Others are a shot each."""
    lvm_read = _library("lvm_read", "a LabVIEW file of several segments")
    # Its `read` would load any pickle that lies beside the file.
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
    """The channels of a file with one shot."""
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
        raise InputError(f"has no analog channel; {_NO_SAMPLES}")
    for channel in waveform.channels:
        name, unit = channel.name.replace(" ", ""), "V" if channel.unit.name == "v" else None
        yield _channel(name, channel.volts, channel.seconds_per_point, channel.times[0], unit)


def _rohde_schwarz(path: Path, files: ExitStack) -> Iterator[Stored]:
    """The samples are in NAME.Wfm.bin and the settings in NAME.bin. Either may be named."""
    settings = path.with_name(re.sub(r"\.wfm(?=\.bin$)", "", path.name, flags=re.I))
    if not settings.exists():
        raise InputError(
            f"is a Rohde & Schwarz waveform; put its settings, {settings.name}, beside it"
        )
    return _scope("a Rohde & Schwarz waveform", settings, files)


def _lecroy(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Each segment of a sequence is a shot."""
    library = _library("RigolWFM", "a LeCroy trace")
    header = library.lecroy.from_file(str(path)).header
    ((slot, volts),) = [(n, v) for n, v in enumerate(header.channel_data) if v is not None]
    content = path.read_bytes()
    content = content[content.index(b"WAVEDESC") :]
    segments = 1
    if not content.startswith(b"LECROY_1_0", 16):
        little, big = (
            library.lecroy_2_3_le_trc.Lecroy23LeTrc,
            library.lecroy_2_3_be_trc.Lecroy23BeTrc,
        )
        description = (little if content[34] == 1 else big).from_bytes(content).wavedesc
        # Types above 1 are histograms, spectra, extrema and the like.
        if int(description.record_type) > 1 or not description.hor_unit.upper().startswith(b"S"):
            raise InputError(f"is a LeCroy trace of no plain samples; {_NO_SAMPLES}")
        segments = max(description.subarray_count, 1)
    values = volts.reshape(segments, -1)
    yield _channel(f"CH{slot + 1}", values, header.x_increment, header.x_origin, "V")


def _keysight(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Each segment of a segmented memory is a shot."""
    library = _library("RigolWFM", "a Keysight waveform")
    channels = defaultdict(list)
    for waveform in library.agilent_agxx_bin.AgilentAgxxBin.from_bytes(path.read_bytes()).waveforms:
        kinds = [getattr(b.data_header.buffer_type, "name", "") for b in waveform.buffers]
        against_time = getattr(waveform.wfm_header.x_units, "name", "") in ("s", "unknown")
        if kinds == ["normal_float32"] and against_time:
            channels[waveform.wfm_header.waveform_label.strip()].append(waveform)
    if not channels:
        raise InputError(f"has no channel of plain samples; {_NO_SAMPLES}")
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
        raise InputError(f"has no analog channel; {_NO_SAMPLES}")
    if header.frame_count > 1:
        values = _tektronix_frames(library, path.read_bytes())
    else:
        values = np.stack([v for v in header.channel_data if v is not None], axis=1).reshape(1, -1)
    if header.ch[0].name == "I":
        # The file's step is that from I to Q, so a pair takes two.
        pairs = values[:, 0::2] + 1j * values[:, 1::2]
        yield _channel("IQ", pairs, 2 * header.x_increment, header.x_origin, "V")
    else:
        yield _channel("CH1", values, header.x_increment, header.x_origin, "V")


def _tektronix_frames(library: ModuleType, content: bytes) -> np.ndarray:
    """All frames at once: the library's own way parses the whole file again for each."""
    version, order = "001" if content[7:10] == b"001" else "002", "Le" if content[0] == 15 else "Be"
    module = getattr(library, f"tektronix_wfm_{version}_{order.lower()}_wfm")
    file = getattr(module, f"TektronixWfm{version}{order}Wfm").from_bytes(content)
    curve, axis = file.wfm_header.curve, file.wfm_header.exp_dim1
    kind = ("i2", "i4", "u4", "u8", "f4", "f8", "u1", "i1")[int(axis.format)]
    frames = np.frombuffer(file.curve_buffer, np.uint8).reshape(file.n_frames, -1)
    valid = [
        frame[own.data_start_offset : own.postcharge_start_offset]
        for frame, own in zip(frames, [curve, *file.frame_curve_objects], strict=True)
    ]
    counts = _stacked("CH1", valid).view(("<" if order == "Le" else ">") + kind)
    return counts.astype(np.float64) * axis.dim_scale + axis.dim_offset


def _tektronix_isf(path: Path, files: ExitStack) -> Iterator[Stored]:
    """Scaled here: the library drops a last byte that looks like a line end, and ignores BN_FMT."""
    library = _library("RigolWFM", "a Tektronix ISF waveform")
    file = library.tektronix_internal_isf.TektronixInternalIsf.from_bytes(path.read_bytes())

    def setting(key: str, default: str | None = None) -> str:
        # A key may be cut to its first letters, as XINCR to XIN.
        found = re.findall(rf'(?:^|[;:]){key}\w* "?([^;"]*)', file.header_text) or [default]
        if found[-1] is None:
            raise ValueError(f"its header has no {key}")
        return found[-1]

    if setting("PT_F", "Y") != "Y" or setting("XUN", "s") != "s":
        raise InputError(f"holds an envelope or a spectrum, and no samples; {_NO_SAMPLES}")
    order = ">" if setting("BYT_O", "MSB") == "MSB" else "<"
    kind = {"RI": "i", "RP": "u", "FP": "f"}[setting("BN_F", "RI")] + setting("BYT_N")
    size = int(file.byte_count_str) // int(setting("BYT_N"))
    counts = np.frombuffer(file.curve_data, order + kind, size).astype(np.float64)
    volts = (counts - float(setting("YOF", "0"))) * float(setting("YMU")) + float(
        setting("YZE", "0")
    )
    step = float(setting("XIN"))
    origin = float(setting("XZE", "0")) - float(setting("PT_O", "0")) * step
    yield _channel("CH1", volts, step, origin, setting("YUN", "V"))
