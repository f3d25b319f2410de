"""Hashes of values, and of what the package's code does."""

import ast
import hashlib
import json
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1]

_SPEAKING = {"warn", "add_note", "Progress", "doing"}  # functions whose arguments are messages
_LABELS = {"label", "unit", "description", "help"}  # keywords whose values are labels
# Two words with only a space between them. No expression of a model has that, and no key or name.
_PROSE = re.compile(r"[A-Za-z] [A-Za-z]{2}|[A-Za-z]{2} [A-Za-z]")
_WRITES_CODE = PACKAGE / "compiler"  # its strings are LLVM and C, which would pass for prose


def digest(value: object) -> str:
    """A hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def source_files(*patterns: str) -> list[Path]:
    """The source files that these patterns match within cmm. A package stands for all its files."""
    files: set[Path] = set()
    for pattern in patterns:
        found = set(PACKAGE.glob(pattern if pattern.endswith(".py") else f"{pattern}/**/*.py"))
        if not found:  # otherwise a file that was moved would drop out of the hash unnoticed
            raise FileNotFoundError(f"no file of {PACKAGE} matches {pattern!r}")
        files |= found
    return sorted(files)


@cache
def source_digest(*patterns: str) -> str:
    """A hash of every byte of these files of the package."""
    hashes = (hashlib.sha256(path.read_bytes()).hexdigest() for path in source_files(*patterns))
    return digest(list(hashes))


def logic_digest(*patterns: str, wording: bool = False) -> str:
    """A hash of what these files compute. See `logic_of`."""
    files = source_files(*patterns)
    return digest([logic_of(x.read_bytes(), wording or _WRITES_CODE in x.parents) for x in files])


def logic_of(source: bytes | str, wording: bool = False) -> str:
    """Python source as text that ignores layout, comments, docstrings, errors and warnings.

    Labels, other sentences and type annotations are ignored too, unless `wording` is true. It
    should be true for the code of a figure or a table, whose words are part of the result.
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
        elif _is_message(node) or (not wording and _PROSE.search(_text_of(node))):
            words.append("words")
        else:
            words.append(type(node).__name__)
            if isinstance(node, ast.Attribute) and node.attr == "split":
                words.append(_text_of(node.value))  # "q p".split() is a list of names
            for name, value in ast.iter_fields(node):
                if isinstance(value, list):
                    value = [item for item in value if not _is_left_out(item, wording)]
                # Empty fields are skipped, as each version of Python adds some.
                if value not in (None, []) and (wording or name not in ("annotation", "returns")):
                    pending += [value, name]
    return " ".join(words)


def _text_of(node: object) -> str:
    """The text of a string or an f-string, with {} for each value. Other nodes have none."""
    if isinstance(node, ast.JoinedStr):
        return "".join(_text_of(part) or "{}" for part in node.values)
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""


def _is_left_out(node: object, wording: bool) -> bool:
    """Whether this is a docstring, or a keyword argument that only gives a label."""
    label = isinstance(node, ast.keyword) and node.arg in _LABELS and not wording
    return (label or isinstance(node, ast.Expr)) and bool(_text_of(getattr(node, "value", None)))


def _is_message(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "attr", getattr(node.func, "id", None)) in _SPEAKING
    return isinstance(node, ast.Raise)
