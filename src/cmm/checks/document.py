"""Read a YAML file into plain data, without YAML 1.1's traps, and keep its line numbers.

Here 1e-3 is a number, 010 is ten, `no` is text, and a repeated key is an error.
"""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import yaml

from cmm.checks.schema import Place, PlacedError, Schema
from cmm.errors import InputError

_S = TypeVar("_S", bound=Schema)

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000  # counted with aliases expanded
MAX_DEPTH = 20

_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_INTEGER = re.compile(r"[-+]?[0-9]+(_[0-9]+)*")
_FLOAT = re.compile(r"[-+]?([0-9]+(_[0-9]+)*\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.?(nan|inf)")


class Document:
    """A YAML file whose top level is a mapping."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._lines: dict[Place, int] = {}
        self._values = 0
        with self.located():
            root = self._compose()
            if not isinstance(root, yaml.MappingNode):
                raise InputError("must hold `key: value` lines, and has none")
            self.data: dict[str, Any] = self._convert(root, ())

    @contextmanager
    def located(self) -> Iterator[None]:
        """Add this file's name, and the line where it is known, to any bad input found."""
        try:
            yield
        except InputError as error:
            place = error.place if isinstance(error, PlacedError) else ()
            while place and place not in self._lines:
                place = place[:-1]
            line = f", line {self._lines[place]}" if place else ""
            raise InputError(f"{self.path}{line}: {error}") from None

    def _compose(self) -> yaml.Node | None:
        try:
            with self.path.open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}); check the path") from None
        if len(raw) > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES:,} bytes; is it YAML?")
        try:
            wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            text = raw.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
        # Text pasted from a page has trailing tabs and no-break spaces, which YAML refuses.
        text = "\n".join(line.rstrip() for line in text.replace("\xa0", " ").split("\n"))
        try:
            return yaml.compose(text, yaml.BaseLoader)
        except yaml.MarkedYAMLError as error:
            line = f" at line {error.problem_mark.line + 1}" if error.problem_mark else ""
            raise InputError(
                f"is not valid YAML{line} ({error.problem}); check the indentation and brackets, "
                "use spaces and not tabs, and quote an expression that holds a comma or a colon"
            ) from None
        except (yaml.YAMLError, ValueError, OverflowError):
            raise InputError("holds characters that are not text; save it as UTF-8") from None
        except RecursionError:
            raise InputError(f"nests more than {MAX_DEPTH} deep; flatten it") from None

    def _convert(self, node: yaml.Node, place: Place) -> Any:
        self._values += 1
        if self._values > MAX_VALUES or len(place) > MAX_DEPTH:
            raise PlacedError(
                place[:1],
                f"with its aliases expanded, the file has more than {MAX_VALUES:,} values or "
                f"nests more than {MAX_DEPTH} deep; use a range for a long list",
            )
        self._lines.setdefault(place, node.start_mark.line + 1)
        if not node.tag.endswith((":str", ":seq", ":map")):
            raise PlacedError(place, "YAML tags (!...) are not supported; write a plain value")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else plain_value(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self._convert(item, (*place, i)) for i, item in enumerate(node.value)]
        return self._mapping(node, place)

    def _mapping(self, node: yaml.Node, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise PlacedError(place, "a key must be a plain name")
            here = (*place, key.value)
            first, self._lines[here] = self._lines.get(here), key.start_mark.line + 1
            if key.value in own:
                raise PlacedError(here, f"repeats the key of line {first}; keep one of the two")
            own[key.value] = self._convert(value, here)
        merged = own.pop("<<", [])
        for base in merged if isinstance(merged, list) else [merged]:
            if not isinstance(base, dict):
                raise PlacedError((*place, "<<"), "can merge only `key: value` pairs")
            own = base | own
        return own


def load(schema: type[_S], path: str | os.PathLike[str]) -> _S:
    """A file that one schema fills. Bad input is reported with the file's name and the line."""
    document = Document(path)
    with document.located():
        return schema(**document.data)


def plain_value(text: str) -> Any:
    """What unquoted text stands for."""
    word = text.lower().replace("−", "-")
    if word in _WORDS:
        return _WORDS[word]
    if _INTEGER.fullmatch(word):
        return int(Decimal(word))  # int() alone refuses very long seeds
    if _NOT_FINITE.fullmatch(word):
        return float(word.replace(".", ""))
    return float(word) if _FLOAT.fullmatch(word) else text
