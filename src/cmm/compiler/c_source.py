"""Print a program's instructions on rows as statements of C, for one trajectory."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cmm.compiler.assembly import Instruction
from cmm.compiler.lowering import LOG, ONE, PRODUCT, RECIPROCAL, SCALE, SQRT, ZERO

_FUNCTIONS = {
    RECIPROCAL: ("division", "1.0 / {}"),
    SQRT: ("square root", "sqrt({})"),
    LOG: ("logarithm", "log({})"),
}


def needed(table: np.ndarray, rows: Iterable[int]) -> tuple[list[Instruction], set[int]]:
    """The instructions that these rows' final values depend on, and the rows that they read."""
    live, kept = set(rows), []
    for kind, target, factor, value, addend in reversed(table.tolist()):
        if target in live:
            kept.append((kind, target, factor, value, addend))
            live.remove(target)
            live.update((value, addend) if kind == SCALE else (factor, value, addend))
    return kept[::-1], live - {ZERO, ONE}


def weights_of(instructions: Iterable[Instruction]) -> list[int]:
    """The scalars that these instructions read."""
    return sorted({factor for kind, _, factor, _, _ in instructions if kind == SCALE} - {ONE})


class CStatements:
    """Instructions as lines of C. Each result is a new `const double`, unless it is a copy.

    `rows` and `scalars` give the C expression for each value that the instructions start from.
    Afterwards, the attribute `rows` gives the C expression for each result.
    """

    def __init__(
        self,
        instructions: Sequence[Instruction],
        rows: Mapping[int, str],
        scalars: Mapping[int, str],
    ) -> None:
        self.rows, self.lines, self.operations = {ONE: "1.0", **rows}, list[str](), Counter[str]()
        for kind, target, factor, value, addend in instructions:
            if kind in (PRODUCT, SCALE):
                first = (
                    "1.0" if factor == ONE else (scalars if kind == SCALE else self.rows)[factor]
                )
                factors = [x for x in (first, self.rows[value]) if x != "1.0"] or ["1.0"]
                terms = [" * ".join(factors)] + ([] if addend == ZERO else [self.rows[addend]])
                cost = Counter(multiplication=len(factors) - 1, addition=len(terms) - 1)
                text = " + ".join(terms)
            else:
                name, form = _FUNCTIONS[kind]
                cost, text = Counter([name]), form.format(self.rows[value])
            self.operations += cost
            self.rows[target] = f"v{len(self.lines)}" if cost.total() else text
            if cost.total():
                self.lines.append(f"const double {self.rows[target]} = {text};")


class Weights:
    """The scalars' values (bin, scalar), as C. One that never changes is written as a plain number.

    The others become the columns of a constant table, which has a row for each bin.
    """

    def __init__(self, name: str, slots: Sequence[int], values: np.ndarray) -> None:
        self.name, self.expressions = name, dict[int, str]()
        columns: dict[bytes, int] = {}
        for slot, column in zip(slots, values.T, strict=True):
            if (column == column[0]).all():
                self.expressions[slot] = repr(column[0].item())
            else:
                self.expressions[slot] = f"w[{columns.setdefault(column.tobytes(), len(columns))}]"
        self.table = np.frombuffer(b"".join(columns)).reshape(len(columns), len(values)).T

    def definition(self) -> list[str]:
        bins, columns = self.table.shape
        if not columns:
            return []
        rows = (f"    {{{', '.join(map(repr, row))}}}," for row in self.table.tolist())
        return [f"static const double {self.name}[{bins}][{columns}] = {{", *rows, "};", ""]

    def lookup(self, index: str) -> list[str]:
        """The line of C that selects a bin's row of the table, as the `w` of `expressions`."""
        return [f"const double *const w = {self.name}[{index}];"] if self.table.size else []


def comment(text: str) -> list[str]:
    """Text as the lines of a C comment, in ASCII.

    A user's names go into it, so anything that C could read as the comment's end is broken up.
    """
    lines = []
    for line in text.split("\n"):
        plain = "".join(c if " " <= c <= "~" else ascii(c)[1:-1] for c in line)
        parted = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)
        lines.append(f" * {parted}".rstrip() + ("." if parted.rstrip().endswith("\\") else ""))
    return ["/*", *lines, " */"]
