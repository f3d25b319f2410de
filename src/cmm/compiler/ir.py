"""Write LLVM's intermediate representation (IR) with Python's operators, loops and `with`.

Python runs once, as the text is written. Each operator on a `Term` adds one instruction.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count

WORD, DOUBLE, POINTER = "i64", "double", "ptr"
_UNROLLED = 4  # a loop known to repeat at most this often is written out, with no counter


def vector(width: int) -> str:
    return DOUBLE if width == 1 else f"<{width} x double>"


class Term:
    """A value in the IR: a 64-bit word, a double, a vector of doubles or a Boolean."""

    def __init__(self, code: Code, type: str, name: str) -> None:
        self.code, self.type, self.name = code, type, name

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def _with(self, other: Operand, on_words: str, on_doubles: str = "", type: str = "") -> Term:
        operation = on_doubles if DOUBLE in self.type else on_words
        text = f"{operation} {self}, {self.code.term(other, self.type).name}"
        return self.code.emit(type or self.type, text)

    def __add__(self, other: Operand) -> Term:
        return self._with(other, "add", "fadd")

    def __sub__(self, other: Operand) -> Term:
        return self._with(other, "sub", "fsub")

    def __mul__(self, other: Operand) -> Term:
        return self._with(other, "mul", "fmul")

    __radd__, __rmul__ = __add__, __mul__

    def __rtruediv__(self, other: float) -> Term:
        return self.code.term(other, self.type)._with(self, "udiv", "fdiv")

    def __floordiv__(self, other: Operand) -> Term:
        return self._with(other, "udiv")

    def __and__(self, other: Operand) -> Term:
        return self._with(other, "and")

    def __or__(self, other: Operand) -> Term:
        return self._with(other, "or")

    def __xor__(self, other: Operand) -> Term:
        return self._with(other, "xor")

    def __lshift__(self, other: Operand) -> Term:
        return self._with(other, "shl")

    def __rshift__(self, other: Operand) -> Term:
        return self._with(other, "lshr")

    def __lt__(self, other: Operand) -> Term:
        return self._with(other, "icmp slt", "fcmp olt", "i1")

    def __gt__(self, other: Operand) -> Term:
        return self._with(other, "icmp sgt", "fcmp ogt", "i1")

    def equals(self, other: Operand) -> Term:
        return self._with(other, "icmp eq", "fcmp oeq", "i1")

    def choose(self, if_true: Term, if_false: Term) -> Term:
        return self.code.emit(if_true.type, f"select {self}, {if_true}, {if_false}")

    def at_most(self, other: Operand) -> Term:
        return (self < other).choose(self, self.code.term(other))

    def to_double(self) -> Term:
        return self.code.emit(DOUBLE, f"sitofp {self} to double")

    def spread(self, width: int) -> Term:
        """A vector that has this double in each lane."""
        if width == 1:
            return self
        type = vector(width)
        first = self.code.emit(type, f"insertelement {type} poison, {self}, i32 0")
        text = f"shufflevector {first}, {type} poison, <{width} x i32> zeroinitializer"
        return self.code.emit(type, text)

    def pointer_to(self, element: str = DOUBLE) -> Array:
        """The array that starts at the address that this word holds."""
        return Array(self.code.emit(POINTER, f"inttoptr {self} to ptr"), element)


Operand = Term | int | float
Index = Term | int


class Array:
    """An array in memory, of 64-bit words, 32-bit indices or doubles.

    As with a pointer in C, `array + n` is the array that starts n entries later.
    """

    def __init__(self, start: Term, element: str = DOUBLE) -> None:
        self.start, self.element, self.code = start, element, start.code

    def __add__(self, index: Index) -> Array:
        text = f"getelementptr {self.element}, {self.start}, {self.code.term(index)}"
        return Array(self.code.emit(POINTER, text), self.element)

    def __getitem__(self, index: Index) -> Term:
        return self.load(index)

    def load(self, index: Index, width: int = 1) -> Term:
        """The entry at `index`, or a vector of `width` entries that starts there."""
        type = vector(width) if self.element == DOUBLE else self.element
        value = self.code.emit(type, f"load {type}, {(self + index).start}, align 4")
        return self.code.emit(WORD, f"zext {value} to i64") if type == "i32" else value

    def __setitem__(self, index: Index, value: Term) -> None:
        self.code.write(f"store {value}, {(self + index).start}, align 4")


class Local:
    """A variable of the generated function. LLVM keeps it in a register."""

    def __init__(self, first: Term) -> None:
        self._code, self._type = first.code, first.type
        self._place = first.code.reserve(first.type)
        self.value = first

    @property
    def value(self) -> Term:
        return self._code.emit(self._type, f"load {self._type}, {self._place}")

    @value.setter
    def value(self, value: Term) -> None:
        self._code.write(f"store {value}, {self._place}")


class Code:
    """A module of IR, with the function that is being written."""

    def __init__(self) -> None:
        self._numbers = count()
        self._finished: dict[str, None] = {}
        self._locals: list[str] = []
        self._lines: list[str] = []

    def __str__(self) -> str:
        return "\n".join(self._finished)

    def fresh(self) -> str:
        return f"n{next(self._numbers)}"

    def write(self, line: str) -> None:
        self._lines.append(line)

    def emit(self, type: str, instruction: str) -> Term:
        result = Term(self, type, f"%{self.fresh()}")
        self.write(f"{result.name} = {instruction}")
        return result

    def reserve(self, type: str) -> Term:
        place = Term(self, POINTER, f"%{self.fresh()}")
        self._locals.append(f"{place.name} = alloca {type}")
        return place

    def term(self, x: Operand, type: str = WORD) -> Term:
        if isinstance(x, Term):
            return x
        if DOUBLE not in type:
            return Term(self, type, str(x))
        bits = f"0x{struct.pack('>d', x).hex()}"
        return Term(self, type, bits if type == DOUBLE else f"splat (double {bits})")

    def constants(self, values: list[int] | list[float]) -> Array:
        name, type = f"@{self.fresh()}", WORD if isinstance(values[0], int) else DOUBLE
        entries = ", ".join(str(self.term(value, type)) for value in values)
        self._finished[f"{name} = private constant [{len(values)} x {type}] [{entries}]"] = None
        return Array(Term(self, POINTER, name), type)

    @contextmanager
    def function(self, name: str, *types: str) -> Iterator[list[Term]]:
        """Write a function that returns nothing; it may be begun in the middle of another."""
        outer, self._locals, self._lines = (self._locals, self._lines), [], []
        arguments = [Term(self, type, f"%{self.fresh()}") for type in types]
        yield arguments
        head = f"define void @{name}({', '.join(map(str, arguments))}) nounwind {{"
        self._finished["\n".join([head, *self._locals, *self._lines, "ret void", "}"])] = None
        self._locals, self._lines = outer

    def call(self, function: str | Term, *arguments: Operand | Array) -> None:
        """Call a function of this module by its name, or any function at its address."""
        name = f"@{function}" if isinstance(function, str) else function.pointer_to().start.name
        terms = (x.start if isinstance(x, Array) else self.term(x) for x in arguments)
        self.write(f"call void {name}({', '.join(map(str, terms))})")

    def math(self, name: str, *arguments: Term) -> Term:
        """One of LLVM's functions of doubles or vectors, such as fma, sqrt, exp or log."""
        type = arguments[0].type
        name = f"@llvm.{name}.{'' if type == DOUBLE else 'v' + type[1:].split()[0]}f64"
        self._finished[f"declare {type} {name}({', '.join([type] * len(arguments))})"] = None
        return self.emit(type, f"call {type} {name}({', '.join(map(str, arguments))})")

    def label(self, name: str) -> None:
        self.write(f"br label %{name}\n{name}:")

    def jump(self, label: str) -> None:
        self.write(f"br label %{label}\n{self.fresh()}:")

    def jump_if(self, condition: Term, label: str, odds: float = 1) -> None:
        """Jump to the label if the condition holds.

        `odds` says how much likelier jumping is than going on. LLVM makes the likely path the fast
        one.
        """
        onward = self.fresh()
        weights = f'!{{!"branch_weights", i32 {round(1000 * odds)}, i32 1000}}'
        self.write(f"br {condition}, label %{label}, label %{onward}, !prof {weights}\n{onward}:")

    @contextmanager
    def when(self, condition: Term, odds: float = 1) -> Iterator[None]:
        end = self.fresh()
        self.jump_if(condition ^ 1, end, 1 / odds)
        yield
        self.label(end)

    def range(self, start: Index, stop: Index, step: int = 1) -> Iterable[Index]:
        """A loop of the generated function: `for i in code.range(0, n)` writes its body."""
        known = isinstance(start, int) and isinstance(stop, int) and range(start, stop, step)
        if known is not False and len(known) <= _UNROLLED:
            return known
        return self.loop(start, stop, step)

    def loop(self, start: Index, stop: Index, step: int = 1) -> Iterator[Term]:
        """As `range`, but always a real loop, even if it repeats only a few times."""
        counter, top, end = Local(self.term(start)), self.fresh(), self.fresh()
        self.jump_if((counter.value < stop) ^ 1, end, 0.01)
        self.label(top)
        yield counter.value
        counter.value += step
        self.jump_if(counter.value < stop, top, 20)
        self.label(end)
