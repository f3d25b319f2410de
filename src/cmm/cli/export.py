"""The command that writes a model's filter as C."""

from pathlib import Path
from typing import Annotated

import typer

from cmm.cli.options import (
    Duration,
    Feedforward,
    ModelFile,
    check_output,
    running,
)
from cmm.cli.settings import Settings, load_with_settings, model_files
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

    check_output(output, model_files(model, settings))
    loaded = load_with_settings(model, settings)
    with running(model):
        source = CFilter(loaded, dt, duration, feedforward)
    write_text(sealed(source.text, "/* {} */"), output)
    print(f"Wrote {output}, for {source.bins:,} bins of {dt:g}. A sample takes {source.cost}.")
