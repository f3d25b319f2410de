"""Arguments that several commands share."""

import os
from collections.abc import Iterable
from contextlib import AbstractContextManager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from cmm.errors import InputError, about


class Method(StrEnum):
    splitting = "splitting"
    euler = "euler"


def number(text: Any) -> Any:
    """A number as a config reads it, so that 2e4 is a count and a seed has any length."""
    from cmm.checks.document import plain_value

    return plain_value(str(text))


def count(description: str, metavar: str) -> Any:
    return typer.Option(parser=number, metavar=metavar, help=description)


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model, in YAML.")]
Output = Annotated[
    Path, typer.Option("--output", "-o", help="A NetCDF file to write; a flat table if named .csv.")
]
Duration = Annotated[float, typer.Option(help="In the time unit of the model's kappa.")]
Integrator = Annotated[
    Method, typer.Option(help="The default step, or the paper's Euler-Maruyama.")
]


def check_output(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before the work, a path that cannot be written or that would destroy an input."""
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if output.exists() and not output.is_file():
        raise InputError(f"{output}: is not a regular file; name a file to write")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{output}: cannot be written in {folder}; choose another folder")
    if any(path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output}: is another of this command's files; choose another name")


def running(model: Path) -> AbstractContextManager[None]:
    """Name the model's file in a refusal that comes only when it is run."""
    return about(f"running {model}")
