"""The option --set, which gives a model's parameters other values than those in its file."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

import cmm
from cmm.cli.shared_options import check_output, check_plot
from cmm.errors import InputError, about, warn

Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE|FILE",
        help="A value for a parameter of the model, or a result of cmm fit for its estimates. "
        "Repeat it as needed; a later one wins.",
    ),
]


def load_for_command(
    model: Path,
    settings: list[str] | None,
    output: Path | None = None,
    plot: Path | None = None,
    data: Iterable[Path] = (),
) -> "cmm.Model":
    """The model in a file, with the values of --set in place of its own.

    First it checks that the command's `output` and `plot` can be written, and that neither would
    replace a file that is read: the model, a file of --set, or one of the `data`.
    """
    from cmm.checks import check_parameter

    inputs = [model, *(Path(text) for text in settings or () if _names_a_file(text)), *data]
    if output:
        check_output(output, inputs)
        inputs.append(output)
    check_plot(plot, inputs)
    loaded = cmm.load_model(model)
    if not settings:
        return loaded
    values: dict[str, float] = {}
    for text in settings:
        with about(f"--set {text}"):
            given = _estimates(Path(text)) if _names_a_file(text) else _assignment(text)
            for name in given:
                check_parameter(name, loaded.parameters)
        values |= given
    # All values change at once, since the model may be invalid with only some of them changed.
    with about(f"{model} with --set"):
        return loaded.with_parameters(**values)


def _names_a_file(text: str) -> bool:
    """A file's name may hold an equals sign too, as in kappa=1.nc."""
    name, equals, _ = text.partition("=")
    return not (equals and name.strip().isidentifier()) or text.lower().endswith((".nc", ".csv"))


def _assignment(text: str) -> dict[str, float]:
    """NAME=VALUE, where the value is a number or arithmetic such as 2*pi*0.1."""
    from cmm.model.expression import evaluate

    name, _, value = text.partition("=")
    return {name.strip(): float(evaluate(value, {}))}


def _estimates(path: Path) -> dict[str, float]:
    """The estimates in a result of `cmm fit`, whether it was written as NetCDF or as a table."""
    import pandas as pd
    import xarray as xr

    if not path.is_file():
        raise InputError("is neither NAME=VALUE nor a file; give one value, as in --set eta=0.8")
    try:
        if path.suffix.lower() == ".csv":
            table = pd.read_csv(path, converters={"parameter": str}, float_precision="round_trip")
            found = table.set_index("parameter")["estimate"]
        else:
            with xr.open_dataset(path, engine="netcdf4") as data:
                found = data["estimate"].transpose("parameter").to_series()
        estimates = {str(name): float(value) for name, value in found.items()}
    except (OSError, ValueError, KeyError):
        raise InputError("is not a result of `cmm fit`; write one with its option -o") from None
    known = {name: value for name, value in estimates.items() if not math.isnan(value)}
    if missing := [name for name in estimates if name not in known]:
        warn(f"{path} has no estimate of {', '.join(missing)}, so it leaves that as it was")
    return known
