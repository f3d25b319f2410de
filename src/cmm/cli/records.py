"""The command that filters measured records."""

from pathlib import Path
from typing import Annotated, Any

import typer

import cmm
from cmm.cli.options import Integrator, Method, ModelFile, Output, check_output, count, running
from cmm.errors import InputError

_PICTURES = (".png", ".pdf", ".svg")


def _option(description: str, metavar: str) -> Any:
    return typer.Option(help=description, metavar=metavar)


def filter_(
    model: ModelFile,
    records: Annotated[
        list[Path], typer.Argument(metavar="RECORD...", help="One file, or several as shots.")
    ],
    output: Output,
    save: Annotated[
        int | None, count("The number of output times; by default, every bin.", "K")
    ] = None,
    plot: Annotated[
        Path | None, _option("Draw the current and the conditional mean.", "FILE")
    ] = None,
    dt: Annotated[
        float | None, _option("The step between samples, if the file has none.", "STEP")
    ] = None,
    columns: Annotated[
        str | None, _option("The currents' columns: names, or positions from 1.", "A,B")
    ] = None,
    time_column: Annotated[str | None, _option("The column of times, or none.", "COLUMN")] = None,
    variable: Annotated[str | None, _option("The array that holds the current.", "NAME")] = None,
    shots: Annotated[str | None, _option("Where a table's shots lie.", "rows|columns")] = None,
    start: Annotated[float | None, _option("The time in the file that is t = 0.", "TIME")] = None,
    increments: Annotated[
        bool, typer.Option("--increments", help="The values are dY, not dY/dt.")
    ] = False,
    time_unit: Annotated[
        str | None, _option("The unit of 1/kappa, to convert times to.", "s|ms|us|ns")
    ] = None,
    vacuum: Annotated[
        list[Path] | None, _option("Shot noise, to fix the offset and the gain.", "FILE")
    ] = None,
    gain: Annotated[
        str | None, _option("Volts per unit of current, for all modes or each.", "G")
    ] = None,
    offset: Annotated[
        str | None, _option("Volts at zero current, for all modes or each.", "V")
    ] = None,
    invert: Annotated[bool, typer.Option("--invert", help="Reverse the current's sign.")] = False,
    average: Annotated[int, count("Neighbouring samples to average into one bin.", "N")] = 1,
    integrator: Integrator = Method.splitting,
) -> None:
    """Follow measured records: the conditional moments, and each shot's displacement."""
    from cmm.cli.output import summarise, write

    inputs = [model, *records, *(vacuum or ())]
    check_output(output, inputs)
    if plot:
        check_output(plot, [output, *inputs])
        if plot.suffix.lower() not in _PICTURES:
            raise InputError(f"{plot}: --plot writes {', '.join(_PICTURES)}; name such a file")
    loaded = cmm.load_model(model)
    record = cmm.read_record(
        records,
        dt=dt,
        columns=columns,
        time_column=time_column,
        variable=variable,
        shots=shots,  # type: ignore[arg-type]
        start=start,
        increments=increments,
        time_unit=time_unit,
        vacuum=vacuum or None,
        gain=gain,  # type: ignore[arg-type]
        offset=offset,  # type: ignore[arg-type]
        invert=invert,
        average=average,
    )
    with running(model):
        data = cmm.filter_record(loaded, record, save=save, integrator=integrator.value)
    write(data, output)
    _describe(loaded, record)
    summarise(data, output)
    if plot:
        from cmm.plots.record import record_figure
        from cmm.plots.style import save as save_figure

        save_figure(record_figure(record, data), plot)
        print(f"Wrote {plot}")


def _describe(model: "cmm.Model", record: "cmm.Record") -> None:
    """Say how time was understood: shot noise alone may not show that kappa is in another unit."""
    from cmm.model.model import system_of

    shots, bins, _ = record.current.shape
    unit = f" {record.time_unit}" if record.time_unit else ""
    decays = system_of(model).kappa.max() * bins * record.dt
    print(
        f"Filtered {shots:,} shot(s) of {bins:,} bins of {record.dt:g}{unit}, "
        f"so kappa*T = {decays:.4g}."
    )
    if record.time_unit:
        print(
            f"Times are in{unit}, and kappa was taken in 1/{record.time_unit}; "
            "--time-unit changes that."
        )
