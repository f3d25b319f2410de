"""A text file of any usual encoding, as blocks of whole lines."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

from cmm.errors import InputError

BLOCK = 1 << 20
# The marks of UTF-32 come first, since one begins with a mark of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORDY_LINE = re.compile(r'^["#% ]*[A-Za-z][ -~\t\0]*$', re.M)
_PLAIN = {"\ufeff": "", "\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " "}


def text_blocks(path: Path) -> Iterator[tuple[int, str]]:
    """Each block with the number of its first line. Only the file's last line may lack its end."""
    line = 1
    with path.open(encoding=_encoding(path), errors="replace") as file:
        while block := file.read(BLOCK) + file.readline():
            if "\0" in block:
                # Instruments pad the words of a preamble with zero bytes.
                block = _WORDY_LINE.sub(lambda match: match[0].replace("\0", " "), block)
            if "\0" in block:
                line += block.count("\n", 0, block.index("\0"))
                raise InputError(
                    f"line {line}: holds binary data, so the file is damaged or of an unknown "
                    "format; save it as CSV, NetCDF, HDF5, .mat, .npy or .npz, uncompressed"
                )
            if not block.isascii():
                for fancy, plain in _PLAIN.items():
                    block = block.replace(fancy, plain)
            # Some DOS programs end a file with Ctrl-Z.
            yield line, block.removesuffix("\x1a")
            line += block.count("\n")


def line_text(path: Path, number: int) -> str:
    """One line, read again for a message."""
    for first, block in text_blocks(path):
        lines = block.removesuffix("\n").split("\n")
        if number < first + len(lines):
            return lines[number - first]
    return ""


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 16)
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
