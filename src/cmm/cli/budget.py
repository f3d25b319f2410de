"""The command that gives a model's tolerances."""

from typing import Annotated

import typer

import cmm
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    Duration,
    Feedforward,
    ModelFile,
    OptionalOutput,
    Witness,
    running,
)


def budget(
    model: ModelFile,
    duration: Duration,
    output: OptionalOutput = None,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    time_unit: Annotated[
        str | None,
        typer.Option(metavar="UNIT", help="The unit of 1/kappa, such as us, to show rates in Hz."),
    ] = None,
    settings: Settings = None,
) -> None:
    """Find how large each imperfection may be before the squeezing is lost."""
    from cmm.cli.output import write_and_print
    from cmm.reports.tables.budget import budget_text

    loaded = load_for_command(model, settings, output)
    with running(model):
        data = cmm.budget(
            loaded, duration, feedforward=feedforward, witness=witness, time_unit=time_unit
        )
    write_and_print(data, output, [budget_text(data)])
