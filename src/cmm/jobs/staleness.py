"""What is stale: the whole account.

A *point* is stale if the store lacks it. The store files a point under its settings, its part's
options and `numerical_code()`, so a change to any of these simply asks for another point. A job's
own output is an empty file that says it has run; nothing is read from it.

A *result* (a dataset, a figure or a table) is stale unless its receipt is right. The receipt is
written with the result, and holds its checksum and its recipe: a hash of its settings and its code.

Snakemake sees neither, so each result's rule has a *stamp* as an input. The stamp is dated 1970
while the receipts are right, and is made new when they are not.

A stale result waits in results/previous until its replacement is whole.
"""

import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

from cmm.runtime.digests import digest, logic_digest, source_digest
from cmm.runtime.files import backup_name, write_text

RESULTS = Path("results")
PREVIOUS = RESULTS / "previous"
STATE = Path(".snakemake", "cmm")  # what may be deleted between runs, at no cost
_RECEIPTS = RESULTS / ".receipts"

NUMERICAL_CODE = (
    *(f"{layer}/**/*.py" for layer in ("model", "compiler", "hierarchy", "solvers", "studies")),
    *("calculations/**/*.py", "execution/**/*.py", "!execution/costs.py"),
    *(f"!studies/{name}.py" for name in ("warnings", "gather", "plot", "sections")),
)


@cache
def code_digest(*patterns: str, labels: bool) -> str:
    """The hash of what these files do. Parsing them is slow, so it is kept under their bytes'."""
    source = digest([source_digest(*patterns, "runtime/digests.py"), labels])
    path = STATE / "code" / source
    if path.exists() and len(known := path.read_text(errors="replace")) == len(source):
        return known
    write_text(found := logic_digest(*patterns, labels=labels), path)
    return found


def numerical_code() -> str:
    """Changes with what cmm computes, and not with a comment, a docstring, a message or a label."""
    return code_digest(*NUMERICAL_CODE, labels=False)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Receipt:
    """Says from what a file was made, and for which study."""

    path: str
    checksum: str
    recipe: str
    study: str | None
    adopted: bool = False  # by --touch, so that it may be a user's own file

    @classmethod
    def of(cls, path: str | Path) -> "Receipt | None":
        return cls._read(_receipt_file(path))

    @classmethod
    def all(cls) -> Iterator["Receipt"]:
        return filter(None, map(cls._read, sorted(_RECEIPTS.glob("*.json"))))

    @classmethod
    def _read(cls, file: Path) -> "Receipt | None":
        try:
            return cls(**json.loads(file.read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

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


@dataclass(frozen=True)
class Stamp:
    """The files that one job makes, and their recipe."""

    outputs: Sequence[str]
    recipe: str
    study: str | None = None

    @property
    def path(self) -> Path:
        return STATE / "stamps" / digest(asdict(self))

    @classmethod
    def read(cls, path: str | Path) -> "Stamp":
        return cls(**json.loads(Path(path).read_bytes())["stamp"])

    @property
    def current(self) -> bool:
        receipts = map(Receipt.of, self.outputs)
        return all(r is not None and r.recipe == self.recipe and r.intact for r in receipts)

    def place(self) -> None:
        # Snakemake overlooks a newer input whose bytes it has seen, so the time is written in it.
        current = self.current
        write_text(json.dumps({"stamp": asdict(self), "time": time.time_ns()}), self.path)
        if current:
            os.utime(self.path, (1, 1))

    def sign(self) -> None:
        """Write the receipts, once the job has made its files."""
        for path in self.outputs:
            Receipt(path, _checksum(Path(path)), self.recipe, self.study).write()

    def accept(self) -> None:
        """Take the files as made by this recipe, for `--touch`. A damaged one stays stale."""
        for path in filter(os.path.isfile, self.outputs):
            known = Receipt.of(path) or Receipt(path, _checksum(Path(path)), "", None, adopted=True)
            replace(known, recipe=self.recipe, study=self.study).write()


def set_aside(paths: Iterable[str]) -> list[str]:
    """Move these results to results/previous. Gives a warning for each that is not cmm's own."""
    warnings = []
    for path in filter(Path.is_file, map(Path, sorted(set(paths)))):
        place = PREVIOUS / Path(*path.parts[path.parts[0] == RESULTS.name :])
        place.parent.mkdir(parents=True, exist_ok=True)
        receipt, earlier = Receipt.of(path), Receipt.of(place)
        if receipt and receipt.own:
            if place.exists() and not (earlier and earlier.intact):
                place.rename(backup_name(place))
            replace(receipt, path=place.as_posix()).write()
        else:
            place = backup_name(place)
            made = receipt and not receipt.adopted
            why = "was changed or damaged" if made else "is not known to be cmm's"
            warnings.append(f"{path} {why}, and is kept as {place}")
        shutil.move(path, place)
        if receipt:
            receipt.remove()
    return warnings


def files_of(study: str) -> list[str]:
    """The results that cmm has made for a study, under any config, and that are still its own."""
    own = (r for r in Receipt.all() if r.study == study and PREVIOUS not in Path(r.path).parents)
    return [receipt.path for receipt in own if receipt.own]


def clear_previous(finished: Iterable[str]) -> list[str]:
    """Remove the old results that are replaced, and those of finished studies. Gives the rest."""
    kept, finished = [], set(finished)
    for receipt in Receipt.all():
        if PREVIOUS in (path := Path(receipt.path)).parents:
            original = path.relative_to(PREVIOUS)
            replaced = Receipt.of(RESULTS / original) or Receipt.of(original)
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
