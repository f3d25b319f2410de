"""Hashes of values, and of what the package's code does."""

import ast
import hashlib
import json
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]

_SPEAKING = {"warn", "add_note", "Progress", "doing"}  # calls whose arguments are for people
_LABELS = {"label", "unit", "description", "help"}  # keywords whose text is


def digest(value: object) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def source_files(*patterns: str) -> list[Path]:
    """The package's files that match, without those of any pattern that starts with `!`."""
    files: set[Path] = set()
    for pattern in patterns:
        found = set(PACKAGE.glob(pattern.removeprefix("!")))
        if not found:  # or moving a file would hide its changes from then on
            raise FileNotFoundError(f"no file of {PACKAGE} matches {pattern!r}")
        files = files - found if pattern.startswith("!") else files | found
    return sorted(files)


@cache
def source_digest(*patterns: str) -> str:
    """A hash of every byte of these files of the package."""
    hashes = (hashlib.sha256(path.read_bytes()).hexdigest() for path in source_files(*patterns))
    return digest(list(hashes))


def logic_digest(*patterns: str, labels: bool = False) -> str:
    """A hash of what these files compute. See `logic_of`."""
    return digest([logic_of(path.read_bytes(), labels) for path in source_files(*patterns)])


def logic_of(source: bytes | str, labels: bool = False) -> str:
    """The syntax tree, without layout, comments, docstrings and messages.

    Labels and annotations are left out too, unless they are asked for.
    """
    words: list[str] = []
    pending: list[object] = [ast.parse(source)]
    while pending:
        node = pending.pop()
        if isinstance(node, list):
            words.append(str(len(node)))
            pending += node
        elif not isinstance(node, ast.AST):
            words.append(repr(node))
        else:
            words.append(type(node).__name__)
            for name, value in () if _is_message(node) else ast.iter_fields(node):
                if isinstance(value, list):
                    value = [item for item in value if not _is_wording(item, labels)]
                # Empty fields are skipped, as each version of Python adds some.
                if value not in (None, []) and (labels or name not in ("annotation", "returns")):
                    pending += [value, name]
    return " ".join(words)


def _is_wording(node: object, labels: bool) -> bool:
    label = isinstance(node, ast.keyword) and node.arg in _LABELS and not labels
    value = getattr(node, "value", None)
    is_text = isinstance(value, ast.Constant) and isinstance(value.value, str)
    return is_text and (label or isinstance(node, ast.Expr))


def _is_message(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", getattr(node.func, "id", None)) in _SPEAKING
    return isinstance(node, ast.Raise)
