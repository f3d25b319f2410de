"""Read a YAML file into plain data, without YAML 1.1's traps, and keep its line numbers.

Here 1e-3 is a number, 010 is ten, `no` is text, and a repeated key is an error. Keys are
always text, a typeset minus is a minus, and 2024-05-01 is no date. No YAML library reads all of
these in that way, so the library only finds the file's structure, and the values are made here.
"""

import codecs
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import yaml

from cmm.checks.refusals import Place, PlacedError
from cmm.checks.schema import Schema
from cmm.checks.values import plain_value
from cmm.errors import InputError

_S = TypeVar("_S", bound=Schema)

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000  # counted with aliases expanded
MAX_DEPTH = 20


class Document:
    """A YAML file whose top level is a mapping.

    The value of a key that is in `names` stays as it was written, so that 0123 is not 123.
    With `text`, no file is read, and `path` only says in messages where the text came from.
    """

    def __init__(
        self, path: str | os.PathLike[str], names: Collection[str] = (), text: str | None = None
    ) -> None:
        self.path = Path(path)
        self._names = names
        self._lines: dict[Place, int] = {}
        self._values = 0
        with self.located():
            root = self._compose(self._read() if text is None else text)
            if root is None:
                raise InputError("is empty; it must hold `key: value` lines, and has none")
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

    def _read(self) -> str:
        try:
            with self.path.open("rb") as file:
                raw = file.read(MAX_BYTES + 1)
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}); check the path") from None
        if len(raw) > MAX_BYTES:
            raise InputError(f"is larger than the limit of {MAX_BYTES:,} bytes; is it YAML?")
        try:
            wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
            return raw.decode("utf-16" if wide else "utf-8-sig")
        except UnicodeDecodeError:
            return raw.decode("cp1252", errors="replace")

    def _compose(self, text: str) -> yaml.Node | None:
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
            value = node.value if node.style else plain_value(node.value)
            return node.value if value is not None and place[-1] in self._names else value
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
    """Read a YAML file into this schema. A refusal gives the file's name and the line."""
    document = Document(path)
    with document.located():
        return schema(**document.data)
