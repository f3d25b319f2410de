"""A text file of any usual encoding, read in blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from cmm.errors import InputError
from cmm.records.reading.formats import HEAD

BLOCK = 1 << 20  # characters
# Byte-order marks. Those of UTF-32 are tried first, since one of them begins like one of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDY_LINE = re.compile(r'^["#% ]*[A-Za-z][ -~\t\0]*$', re.M)
_PLAIN = {"\ufeff": "", "\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19\x1c-\x1f]")


class TextFile:
    """A text file, given its first bytes. `head` is its first block of lines."""

    def __init__(self, path: Path, start: bytes) -> None:
        self.path, self.encoding = path, _encoding(start)
        self.size = len(start) if len(start) < HEAD else path.stat().st_size
        self.content = start if len(start) < HEAD else None
        blocks = self._read()
        self.head = next(blocks, (1, ""))[1]
        self.is_short = self.size < BLOCK
        probe = self.head[:1000]
        if len(_CONTROL.findall(probe)) > 2 + len(probe) / 100 or "\0" in probe.partition("\n")[0]:
            raise InputError(
                "holds binary data, so the file is damaged or of an unknown format; save it as "
                "CSV, NetCDF, HDF5, .mat, .npy or .npz"
            )

    def blocks(self, first_line: int = 1) -> Iterator[tuple[int, str]]:
        """Each block with the number of its first line. Only the last line may lack its end."""
        for first, block in [(1, self.head)] if self.is_short else self._read():
            skipped = max(first_line - first, 0)
            if skipped <= block.count("\n") and (rest := block.split("\n", skipped)[-1]):
                yield first + skipped, rest

    def line(self, number: int) -> str:
        return next(self.blocks(number), (0, ""))[1].partition("\n")[0]

    def _read(self) -> Iterator[tuple[int, str]]:
        line = 1
        raw = self.path.open("rb") if self.content is None else io.BytesIO(self.content)
        with io.TextIOWrapper(raw, self.encoding, errors="replace") as file:
            while block := file.read(min(BLOCK, self.size)) + file.readline():
                if "\0" in block:
                    # Instruments pad the words of a preamble with zero bytes.
                    block = _WORDY_LINE.sub(lambda match: match[0].replace("\0", " "), block)
                if not block.isascii():
                    for fancy, plain in _PLAIN.items():
                        block = block.replace(fancy, plain)
                # Some DOS programs end a file with Ctrl-Z.
                yield line, block.removesuffix("\x1a")
                line += block.count("\n")


def _encoding(head: bytes) -> str:
    """The encoding that a file's byte-order mark names, or else the one that its bytes suggest."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.9 * len(zeros):
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
