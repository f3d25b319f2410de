"""The command that gives a model's tolerances."""

from pathlib import Path
from typing import Annotated

import typer

import cmm
from cmm.cli.options import (
    Coefficient,
    Correction,
    Duration,
    Feedforward,
    ModelFile,
    Witness,
    check_output,
    running,
)
from cmm.cli.settings import Settings, load_with_settings, model_files


def budget(
    model: ModelFile,
    duration: Duration,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A NetCDF file to write; a flat table if named .csv."),
    ] = None,
    feedforward: Feedforward = Correction.displacement,
    witness: Witness = Coefficient.fixed,
    time_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="The unit of 1/kappa, such as us, to show rates in Hz."),
    ] = None,
    settings: Settings = None,
) -> None:
    """Find how large each imperfection may be before the squeezing is lost."""
    from cmm.cli.output import write
    from cmm.reports.tables.budget import budget_text

    if output:
        check_output(output, model_files(model, settings))
    loaded = load_with_settings(model, settings)
    with running(model):
        data = cmm.budget(
            loaded,
            duration,
            feedforward=feedforward.value,
            witness=witness.value,
            time_unit=time_unit,
        )
    if output:
        write(data, output)
    print(budget_text(data))
    if output:
        print(f"Wrote {output}")
