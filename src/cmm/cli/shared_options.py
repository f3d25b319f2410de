"""Arguments that several commands share."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from cmm.errors import InputError, about
from cmm.runtime.files import spare
from cmm.runtime.progress import doing

# These words are written out again, since importing their owners would make --help wait for numpy.
FeedforwardWord = Literal["displacement", "shear"]


def number(text: object) -> object:
    """A number as a config reads it, so that 2e4 is a count and a seed has any length."""
    from cmm.checks import plain_value

    return plain_value(str(text))


def count(description: str, metavar: str) -> Any:
    return typer.Option(parser=number, metavar=metavar, help=description)


def points(description: str) -> Any:
    """An option that takes a list of numbers, or an even range."""
    return typer.Option(help=description, metavar="A,B,...|LOW:HIGH:COUNT")


def points_in(option: str, text: str | None) -> list[float] | None:
    """The values of a `points` option. Each number may be arithmetic, such as pi/4."""
    import numpy as np

    from cmm.checks import Count
    from cmm.model.expression import evaluate

    if text is None:
        return None
    with about(option):
        if ":" not in text:
            return [float(evaluate(part, {})) for part in text.split(",")]
        if len(parts := text.split(":")) != 3:
            raise InputError("a range is LOW:HIGH:COUNT, as in -5:5:101")
        low, high = (float(evaluate(part, {})) for part in parts[:2])
        return np.linspace(low, high, Count(2, 10**7)(parts[2])).tolist()


ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model, in YAML.")]
_OUTPUT = typer.Option("--output", "-o", help="A NetCDF file to write; a flat table if named .csv.")
Output = Annotated[Path, _OUTPUT]
OptionalOutput = Annotated[Path | None, _OUTPUT]
Duration = Annotated[float, typer.Option(help="In the time unit of the model's kappa.")]
Integrator = Annotated[
    Literal["splitting", "euler"],
    typer.Option(help="The default step, or the paper's Euler-Maruyama."),
]
Feedforward = Annotated[
    FeedforwardWord, typer.Option(help="Shift P only, or shear it first: P goes to P - bQ.")
]
Witness = Annotated[
    Literal["fixed", "best"],
    typer.Option(help="The nullifiers' own coefficients, or those of least xi."),
]


def check_output(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse, before the work, a path that cannot be written or that would destroy an input.

    Any other file there that cmm did not make will be moved aside, and not overwritten.
    """
    folder = next(parent for parent in output.absolute().parents if parent.exists())
    if output.exists() and not output.is_file():
        raise InputError(f"{output}: is not a regular file; name a file to write")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"{output}: cannot be written in {folder}; choose another folder")
    if any(path.resolve() == output.resolve() for path in inputs):
        raise InputError(f"{output}: is another of this command's files; choose another name")
    if output.exists():
        from cmm.cli.output import made_by_cmm

        if not made_by_cmm(output):
            spare(output)


def check_plot(plot: Path | None, inputs: Iterable[Path]) -> None:
    """The same for the file of --plot, if there is one, which must also name a picture."""
    if plot:
        if plot.suffix.lower() not in (pictures := (".png", ".pdf", ".svg")):
            raise InputError(f"{plot}: --plot writes {', '.join(pictures)}; name such a file")
        check_output(plot, inputs)


@contextmanager
def running(model: Path) -> Iterator[None]:
    """Name the model's file in a refusal that comes only when it is run."""
    with about(f"running {model}"), doing(f"running {model}"):
        yield
