"""The command that writes a model's filter as C."""

from pathlib import Path
from typing import Annotated

import typer

from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    Duration,
    Feedforward,
    ModelFile,
    running,
)
from cmm.runtime.files import sealed, write_text


def export(
    model: ModelFile,
    dt: Annotated[float, typer.Option(help="The width of a bin, in the unit of the duration.")],
    duration: Duration,
    output: Annotated[Path, typer.Option("--output", "-o", help="The C file to write.")],
    feedforward: Feedforward = "displacement",
    settings: Settings = None,
) -> None:
    """Write the filter as one C99 file, for a real-time controller."""
    from cmm.api.export import CFilter

    loaded = load_for_command(model, settings, output)
    with running(model):
        source = CFilter(loaded, dt, duration, feedforward)
    write_text(sealed(source.text, "/* {} */"), output)
    print(f"Wrote {output}, for {source.bins:,} bins of {dt:g}. A sample takes {source.cost}.")
