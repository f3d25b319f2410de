"""Hashes of values, and of what the package's code does."""

import ast
import hashlib
import json
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]

_SPEAKING = {"warn", "add_note", "Progress", "doing"}  # calls whose arguments are for people
_WORDING = {"label", "unit", "description", "help"}  # keywords whose text is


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


def logic_digest(*patterns: str) -> str:
    """A hash of what these files compute, whatever their layout, comments and wording."""
    return digest([logic_of(path.read_bytes()) for path in source_files(*patterns)])


def logic_of(source: bytes | str) -> str:
    """The syntax tree without docstrings, annotations, messages and labels."""
    words: list[str] = []
    pending: list[object] = [ast.parse(source)]
    while pending:
        node = pending.pop()
        if isinstance(node, list):
            kept = [item for item in node if not _is_wording(item)]
            words.append(str(len(kept)))
            pending += kept
        elif isinstance(node, ast.AST):
            words.append(type(node).__name__)
            if not _is_message(node):
                fields = ast.iter_fields(node)
                # Empty fields are skipped, as each version of Python adds some.
                for name, value in fields:
                    if name not in ("annotation", "returns") and value not in (None, []):
                        pending += [value, name]
        else:
            words.append(repr(node))
    return " ".join(words)


def _is_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_wording(node: object) -> bool:
    if isinstance(node, ast.keyword):
        return node.arg in _WORDING and _is_text(node.value)
    return isinstance(node, ast.Expr) and _is_text(node.value)


def _is_message(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", getattr(node.func, "id", None)) in _SPEAKING
    return isinstance(node, ast.Raise)
