"""Every job's command: python -m cmm.jobs [--stamp FILE] MODULE:FUNCTION WORD...

It calls that function with the words as its arguments. Each word is converted to the type in its
parameter's annotation. With a stamp, each result that the job writes gets a receipt.
"""

import faulthandler
import inspect
import pkgutil
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path

from cmm.errors import reporting
from cmm.jobs.staleness import Stamp
from cmm.runtime.startup import start_quickly


def call(function: Callable[..., object], words: Sequence[str]) -> None:
    signature = inspect.signature(function)
    arguments: list[object] = []
    for name, given in signature.bind(*words).arguments.items():
        annotation = signature.parameters[name].annotation
        named = annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")
        kind = {"int": int, "float": float, "Path": Path}.get(named, str)
        arguments += map(kind, given if isinstance(given, tuple) else [given])
    function(*arguments)


def main(words: Sequence[str]) -> None:
    with reporting():
        stamp = Stamp.read(words[1]) if words[0] == "--stamp" else None
        name, *rest = words[2:] if stamp else words
        with stamp.signing() if stamp else nullcontext():
            call(pkgutil.resolve_name(name), rest)


if __name__ == "__main__":
    faulthandler.enable()  # otherwise a crash would leave an empty log
    start_quickly()
    main(sys.argv[1:])
