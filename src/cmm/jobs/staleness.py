"""How the workflow decides what is stale, which means that it has to be made again.

A *point* is stale if the store does not hold it. The store files a point under its settings and a
hash of the numerical code, so after a change to either the point is simply not found. A job that
computes points leaves an empty *marker* file, which only tells Snakemake that the job has run.

A *result* is a dataset, a figure or a table. Its *recipe* is a hash of the settings and the code
that make it. Its *receipt* is a small file that holds that recipe and the result's checksum. The
result is stale unless its receipt has today's recipe and the checksum of the file as it now is.

Snakemake knows nothing of receipts, and compares the dates of files. So each result's rule has an
extra input, its *stamp*. The stamp is dated 1970 if the result is up to date, and today if not.

A stale result is moved to results/previous, and stays there until its replacement is whole.
"""

import hashlib
import json
import os
import shutil
import sys
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

from cmm.runtime.digests import digest, logic_digest, source_digest
from cmm.runtime.files import backup_name, before_replacing, write_text

RESULTS = Path("results")
PREVIOUS = RESULTS / "previous"
STATE = Path(".snakemake", "cmm")  # cmm's scratch files, which may be deleted between runs
_RECEIPTS = RESULTS / ".receipts"

# The packages that decide the numbers of a stored point.
NUMERICAL_CODE = ("model", "compiler", "hierarchy", "solvers", "calculations")


def user_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111


@cache
def code_digest(*patterns: str, wording: bool) -> str:
    """A hash of what these packages or files of cmm do; see `logic_digest`.

    Parsing them takes a second, so the answer is kept in the user's cache folder, under a hash of
    their bytes.
    """
    source = digest(
        [source_digest(*patterns, "runtime/digests.py"), patterns, wording, sys.version]
    )
    path = user_cache() / "cmm" / source
    with suppress(OSError):
        if len(known := path.read_text(errors="replace")) == len(source):
            return known
    found = logic_digest(*patterns, wording=wording)
    with suppress(OSError):
        write_text(found, path, sync=False)
    return found


def numerical_code() -> str:
    """A hash that changes with what cmm computes, and not with a comment, message or label."""
    return code_digest(*NUMERICAL_CODE, wording=False)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Receipt:
    """Records from which recipe a file was made, and for which study."""

    path: str
    checksum: str
    recipe: str
    study: str | None  # such as sweeps/my_gate
    adopted: bool = False  # by --touch, in which case the file may be the user's own

    @classmethod
    def of(cls, path: str | Path) -> "Receipt | None":
        return cls._read(_receipt_file(path))

    @classmethod
    def all(cls) -> Iterator["Receipt"]:
        return filter(None, map(cls._read, sorted(_RECEIPTS.glob("*.json"))))

    @classmethod
    def _read(cls, file: Path) -> "Receipt | None":
        try:
            receipt = cls(**json.loads(file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        if receipt.study and "/" not in receipt.study:
            # Release 0.2 left out the section. The study's dataset shows it, if there is only one.
            datasets = list(RESULTS.glob(f"*/{receipt.study}.nc"))
            if len(datasets) == 1:
                return replace(receipt, study=f"{datasets[0].parent.name}/{receipt.study}")
        return receipt

    def write(self) -> None:
        write_text(json.dumps(asdict(self)), _receipt_file(self.path))

    def remove(self) -> None:
        _receipt_file(self.path).unlink(missing_ok=True)

    @property
    def intact(self) -> bool:
        """Whether the file is there, and unchanged."""
        return Path(self.path).is_file() and _checksum(Path(self.path)) == self.checksum

    @property
    def own(self) -> bool:
        """Whether the file is as cmm made it, so that cmm may remove it."""
        return not self.adopted and self.intact


def _receipt_file(path: str | Path) -> Path:
    return _RECEIPTS / f"{digest(Path(path).as_posix())}.json"


def is_current(path: str, recipe: str) -> bool:
    """Whether this result was made by this recipe, and has not been changed since."""
    receipt = Receipt.of(path)
    return receipt is not None and receipt.recipe == recipe and receipt.intact


@dataclass(frozen=True)
class Stamp:
    """The files that one job makes, and their recipe."""

    outputs: Sequence[str]
    recipe: str
    study: str | None = None

    @property
    def path(self) -> Path:
        # Each has its own folder. Snakemake lists a folder once, and overlooks later files in it.
        return STATE / "stamped" / digest(asdict(self)) / "stamp"

    @classmethod
    def read(cls, path: str | Path) -> "Stamp":
        return cls(**json.loads(Path(path).read_bytes())["stamp"])

    def place(self) -> None:
        """Write the stamp's file, with a date that tells Snakemake whether to run the job."""
        # Snakemake ignores a newer input if its bytes are unchanged, so the time is written in too.
        text = json.dumps({"stamp": asdict(self), "time": time.time_ns()})
        write_text(text, self.path, sync=False)
        if all(is_current(path, self.recipe) for path in self.outputs):
            os.utime(self.path, (1, 1))

    def signing(self) -> AbstractContextManager[None]:
        """Within this block, each output gets its receipt just before the file gets its name.

        In that order, a kill never leaves a result that cmm cannot recognise as its own.
        """
        outputs = {Path(path).resolve(): path for path in self.outputs}

        def sign(target: Path, whole: Path) -> None:
            if target in outputs:
                Receipt(outputs[target], _checksum(whole), self.recipe, self.study).write()

        return before_replacing(sign)

    def accept(self) -> None:
        """Take the files as made by this recipe, for `--touch`. A damaged one stays stale."""
        for path in filter(os.path.isfile, self.outputs):
            known = Receipt.of(path) or Receipt(path, _checksum(Path(path)), "", None, adopted=True)
            replace(known, recipe=self.recipe, study=self.study).write()


def set_aside(studies: Mapping[str, str | None]) -> list[str]:
    """Move results to results/previous. `studies` gives, by path, the study that will replace each.

    A file that cmm did not make for that study is kept for good, with the ending .bak. Returns a
    warning for each of those.
    """
    warnings = []
    # All are read first, since an old receipt's study is found from files that are about to move.
    receipts = {path: Receipt.of(path) for path in sorted(studies) if Path(path).is_file()}
    for name, receipt in receipts.items():
        path = Path(name)
        place = PREVIOUS / Path(*path.parts[path.parts[0] == RESULTS.name :])
        place.parent.mkdir(parents=True, exist_ok=True)
        if not receipt or receipt.adopted:
            why = "is not known to be cmm's"
        elif not receipt.intact:
            why = "was changed or damaged"
        else:
            why = "" if receipt.study == studies[name] else f"belongs to the study {receipt.study}"
        if receipt and not why:
            earlier = Receipt.of(place)
            if place.exists() and not (earlier and earlier.intact):
                place.rename(backup_name(place))
            replace(receipt, path=place.as_posix()).write()
        else:
            place = backup_name(place)
            warnings.append(f"{path} {why}, and is kept as {place}")
        shutil.move(path, place)
        if receipt:
            receipt.remove()
    return warnings


def files_of(study: str, folder: str) -> list[str]:
    """The unchanged results in this folder that cmm has made for a study, under any config."""
    made = (r for r in Receipt.all() if r.study == study and Path(folder) in Path(r.path).parents)
    return [r.path for r in made if PREVIOUS not in Path(r.path).parents and r.own]


def clear_previous(finished: Iterable[str]) -> list[str]:
    """Empty results/previous of the files that have been replaced, or whose study is finished.

    Returns the paths of the results that are still waiting there.
    """
    kept, finished = [], set(finished)
    for receipt in Receipt.all():
        if PREVIOUS in (path := Path(receipt.path)).parents:
            original = path.relative_to(PREVIOUS)
            new = Receipt.of(RESULTS / original) or Receipt.of(original)
            replaced = new and new.study == receipt.study and new.intact
            if not path.exists() or replaced or receipt.study in finished:
                if receipt.intact:
                    path.unlink()
                receipt.remove()
            else:
                kept.append(receipt.path)
    for folder, _, _ in os.walk(PREVIOUS, topdown=False):
        with suppress(OSError):
            Path(folder).rmdir()
    return kept
