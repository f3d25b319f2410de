"""The options that say how to read records, and the command that filters them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.models import OptionInfo

import cmm
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    Feedforward,
    Integrator,
    ModelFile,
    Output,
    count,
    running,
)

RecordFiles = Annotated[
    list[Path], typer.Argument(metavar="RECORD...", help="One file, or several as shots.")
]


def _option(description: str, metavar: str) -> OptionInfo:
    return typer.Option(help=description, metavar=metavar)


@dataclass(frozen=True)
class Reading:
    """The keywords of `read_record`, as a command takes them."""

    dt: Annotated[
        float | None, _option("The step between samples, if the file has none.", "STEP")
    ] = None
    columns: Annotated[
        str | None, _option("The currents' columns: names, or positions from 1.", "A,B")
    ] = None
    time_column: Annotated[str | None, _option("The column of times, or none.", "COLUMN")] = None
    variable: Annotated[str | None, _option("The array that holds the current.", "NAME")] = None
    shots: Annotated[str | None, _option("Where a table's shots lie.", "rows|columns")] = None
    axes: Annotated[
        str | None, _option("What each axis of the array is: shot, bin, mode or iq.", "A,B,...")
    ] = None
    start: Annotated[float | None, _option("The time in the file that is t = 0.", "TIME")] = None
    stop: Annotated[float | None, _option("The time in the file to end before.", "TIME")] = None
    phase: Annotated[
        str | None, _option("The quadrature of I/Q data, for all modes or each.", "RADIANS")
    ] = None
    carrier: Annotated[
        float | None, _option("The frequency of I/Q data, in cycles per unit of time.", "F")
    ] = None
    increments: Annotated[
        bool, typer.Option("--increments", help="The values are dY, not dY/dt.")
    ] = False
    time_unit: Annotated[
        str | None, _option("The unit of 1/kappa, to convert times to.", "s|ms|us|ns")
    ] = None
    vacuum: Annotated[
        list[Path] | None, _option("Shot noise, to fix the offset and the gain.", "FILE")
    ] = None
    gain: Annotated[
        str | None, _option("Volts per unit of current, for all modes or each.", "G")
    ] = None
    offset: Annotated[str | None, _option("Volts at zero current, for all modes or each.", "V")] = (
        None
    )
    invert: Annotated[bool, typer.Option("--invert", help="Reverse the current's sign.")] = False
    average: Annotated[int, count("Neighbouring samples to average into one bin.", "N")] = 1
    whiten: Annotated[
        bool, typer.Option("--whiten", help="Undo the detector's response, as --vacuum shows it.")
    ] = False

    def files(self, records: list[Path]) -> list[Path]:
        """Every file that will be read, which an output must not replace."""
        return [*records, *(self.vacuum or ())]

    def keywords(self) -> dict[str, Any]:
        """The options as `read_record` and `read_measurements` take them."""
        return asdict(replace(self, vacuum=self.vacuum or None))

    def read(self, records: list[Path]) -> "cmm.Record":
        return cmm.read_record(records, **self.keywords())


def reads_records(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command all the options for reading records.

    The command declares one keyword, `reading`. On the command line that becomes an option for each
    field of `Reading`.
    """
    fields = inspect.signature(Reading).parameters

    @functools.wraps(command)
    def with_options(**given: object) -> None:
        reading = Reading(**{name: given.pop(name) for name in fields})  # type: ignore[arg-type]
        command(**given, reading=reading)

    parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, own in inspect.signature(command).parameters.items()
        for parameter in (fields.values() if name == "reading" else [own])
    ]
    with_options.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_options.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_options


@reads_records
def filter_(
    model: ModelFile,
    records: RecordFiles,
    *,
    output: Output,
    save: Annotated[
        int | None, count("The number of output times; by default, every bin.", "K")
    ] = None,
    plot: Annotated[
        Path | None, _option("Draw the current and the conditional mean.", "FILE")
    ] = None,
    reading: Reading,
    integrator: Integrator = "splitting",
    feedforward: Feedforward = "displacement",
    settings: Settings = None,
) -> None:
    """Follow measured records: the conditional moments, and each shot's displacement."""
    from cmm.cli.output import summarise, write

    loaded = load_for_command(model, settings, output, plot, reading.files(records))
    record = reading.read(records)
    with running(model):
        data = cmm.filter_record(
            loaded, record, save=save, integrator=integrator, feedforward=feedforward
        )
    write(data, output)
    _describe(loaded, record)
    summarise(data, output)
    if plot:
        from cmm.reports.plots.record import record_figure
        from cmm.reports.plots.style import save as save_figure

        save_figure(record_figure(record, data), plot)
        print(f"Wrote {plot}")


def _describe(model: "cmm.Model", record: "cmm.Record") -> None:
    """Print the record's size, its calibration and its length in decay times.

    Calibrated shot noise looks right in any unit of time, so κT is how the user sees a wrong unit.
    """
    from cmm.model.model import system_of
    from cmm.records.calibration import summary
    from cmm.solvers.timescales import decay_times

    shots, bins, _ = record.current.shape
    unit = f" {record.time_unit}" if record.time_unit else ""
    decays = decay_times(system_of(model), bins * record.dt)
    print(
        f"Filtered {shots:,} shot(s) of {bins:,} bins of {record.dt:g}{unit}, "
        f"so kappa*T = {decays:.4g}."
    )
    if record.time_unit:
        print(
            f"Times are in{unit}, and kappa was taken in 1/{record.time_unit}; "
            "--time-unit changes that."
        )
    print(summary(record.provenance))
