"""An experiment's data files: finding them by a pattern, their checksums, and their batches."""

import glob
import hashlib
import json
import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple, TypeVar

from cmm.checks import quoted
from cmm.errors import InputError
from cmm.runtime.files import write_text
from cmm.runtime.progress import Progress

_T = TypeVar("_T")

# The pieces of a pattern: {name}, a [class] of characters, **/, or any one character.
_PIECE = re.compile(r"\{[A-Za-z]\w*\}|\[!?\]?[^\]/]*\]|(?<![^/])\*\*/|.", re.DOTALL | re.ASCII)
_WILDCARDS = {"*": "[^/]*", "?": "[^/]", "**/": "(?:.*/)?"}
_SETTLED_SECONDS = 2  # a file's dates cannot show a second change that comes sooner than this


def escaped(folder: str) -> str:
    """A folder's path, as a part of a pattern that matches nothing else."""
    return re.sub(r"[][*?{}]", r"[\g<0>]", folder)


class FilePattern:
    """A path with a shell's wildcards, in which each {name} matches part of a name and keeps it."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        shell, expression = [], []
        for piece in _PIECE.findall(os.path.normpath(text)):
            if piece in "{}":
                raise InputError(
                    "braces must hold one plain name, as in data/{input_db}dB/*.npz; for a brace "
                    "in a file's name, write [{] or [}]"
                )
            shell.append("?*" if piece[0] == "{" else piece)
            if piece[0] == "{":
                name = piece[1:-1]
                expression.append(f"(?P={name})" if name in self.names else f"(?P<{name}>[^/]+?)")
                self.names += [] if name in self.names else [name]
            elif piece[0] == "[" and len(piece) > 2:
                members = re.sub(r"[][\\^&~|]", r"\\\g<0>", piece[1:-1])
                expression.append(f"[^{members[1:]}]" if piece[1] == "!" else f"[{members}]")
            else:
                expression.append(_WILDCARDS.get(piece) or re.escape(piece))
        self._shell = "".join(shell)
        try:
            self._expression = re.compile("".join(expression), re.DOTALL)
        except re.error:
            raise InputError(f"{quoted(text)} has brackets that hold no valid range") from None

    def values(self, path: str) -> dict[str, str] | None:
        """The text that each name stands for in this path, or None if the path does not match."""
        match = self._expression.fullmatch(path)
        return match and match.groupdict()

    def matches(self) -> list[str]:
        """The files that match, in the order of their names, with shot2 before shot10."""
        found = glob.glob(self._shell, recursive=True)  # noqa: PTH207  (it skips hidden files)
        # A broken link is kept, so that it is reported and its shots are not silently left out.
        files = {x for x in found if not Path(x).is_dir() and self.values(x) is not None}
        return sorted(files, key=lambda x: (re.sub(r"\d+", lambda n: n[0].zfill(24), x), x))


pattern_of = cache(FilePattern)


class DataFile(NamedTuple):
    """A file as it was when the run began."""

    path: str
    checksum: str  # SHA-256, in hexadecimal
    size: int  # bytes
    dates: str  # these change whenever the file may have; empty if it is too new for that

    @classmethod
    def at(cls, path: str, known: "DataFile | None" = None) -> "DataFile":
        """The file as it is now. It is read only if it may differ from the `known` one."""
        try:
            status = Path(path).stat()
            dates = f"{status.st_mtime_ns} {status.st_ctime_ns} {status.st_ino}"
            if known and (known.size, known.dates) == (status.st_size, dates):
                return known
            settled = time.time() > status.st_ctime + _SETTLED_SECONDS
            with Path(path).open("rb") as file:
                checksum = hashlib.file_digest(file, "sha256").hexdigest()
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror})") from None
        return cls(path, checksum, status.st_size, dates if settled else "")

    def refuse_change(self) -> None:
        """Refuse a file that no longer has this checksum, as its results would be mislabelled."""
        if DataFile.at(self.path, self).checksum != self.checksum:
            raise InputError(f"{self.path}: changed while the workflow ran; run it again")


def data_files(paths: Sequence[str], memory: Path) -> list[DataFile]:
    """These files with their checksums. `memory` is a file that keeps those for the next run."""
    known: dict[str, DataFile] = {}
    with suppress(OSError, ValueError, TypeError):
        known = {row[0]: DataFile(*row) for row in json.loads(memory.read_bytes())}
    files = []
    with Progress("taking the files' checksums", len(paths)) as progress:
        pool = ThreadPoolExecutor(4)
        try:
            for file in pool.map(DataFile.at, paths, map(known.get, paths)):
                files.append(file)
                progress(1)
        finally:
            pool.shutdown(cancel_futures=True)
    if files != list(known.values()):
        write_text(json.dumps(files), memory, sync=False)
    return files


def buckets(
    items: Sequence[_T], name: Callable[[_T], str], size: Callable[[_T], float], limit: float
) -> Iterator[list[_T]]:
    """Share items among lists whose sizes add up to at most `limit`, or that hold just one item.

    A list that is too large is halved by the next bit of a hash of each item's name. So a new item
    joins one list, which may then split, and every other list stays as it was. Cutting the sorted
    items into runs would instead shift all the lists that come after the new one.
    """
    hashes = [int.from_bytes(hashlib.sha256(os.fsencode(name(x))).digest()) for x in items]

    def split(members: list[int], bit: int) -> Iterator[list[_T]]:
        if len(members) > 1 and bit < 256 and sum(size(items[i]) for i in members) > limit:
            for side in (0, 1):
                yield from split([i for i in members if hashes[i] >> bit & 1 == side], bit + 1)
        elif members:
            yield [items[i] for i in members]

    return split(list(range(len(items))), 0)
