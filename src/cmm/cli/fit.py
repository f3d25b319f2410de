"""The command that fits a model's parameters to measured records."""

import math
from itertools import combinations
from typing import TYPE_CHECKING, Annotated

import typer

import cmm
from cmm.cli.records import Reading, RecordFiles, reads_records
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    ModelFile,
    OptionalOutput,
    running,
)

if TYPE_CHECKING:
    import xarray as xr

_STRONG = 0.3  # a weaker correlation is not printed


@reads_records
def fit(
    model: ModelFile,
    records: RecordFiles,
    *,
    parameters: Annotated[
        str, typer.Option(metavar="A,B", help="The model's parameters to estimate.")
    ],
    output: OptionalOutput = None,
    reading: Reading,
    settings: Settings = None,
) -> None:
    """Estimate a model's parameters from measured records, with standard errors."""
    from cmm.api.fit import left_out
    from cmm.cli.output import write_and_print
    from cmm.records.calibration import summary

    loaded = load_for_command(model, settings, output, data=reading.files(records))
    record = reading.read(records)
    with running(model):
        data = cmm.fit(loaded, record, parameters)
    shots, bins, _ = record.current.shape
    unit = record.time_unit
    step = f"{record.dt:g} {unit}, with rates in 1/{unit}" if unit else f"{record.dt:g}"
    heading = [summary(record.provenance), f"Fitted {shots:,} shot(s) of {bins:,} bins of {step}:"]
    write_and_print(data, output, heading + _lines(data, left_out(loaded)))


def _lines(data: "xr.Dataset", ignored: set[str]) -> list[str]:
    names = data["parameter"].values.tolist()
    numbers = zip(names, data["estimate"].values, data["standard_error"].values, strict=True)
    lines = []
    for name, estimate, error in numbers:
        if not math.isnan(estimate):
            lines.append(f"  {name} = {_with_error(estimate, error)}")
        elif name in ignored:
            lines.append(f"  {name}: the fit leaves out the imperfections")
        else:
            lines.append(f"  {name}: the record cannot tell")
    for i, j in combinations(range(len(names)), 2):
        if abs(correlation := data["correlation"].values[i, j]) > _STRONG:
            lines.append(f"  correlation of {names[i]} and {names[j]} = {correlation:.3f}")
    return [*lines, f"  log_likelihood = {data['log_likelihood'].item():.2f}"]


def _with_error(estimate: float, error: float) -> str:
    """An estimate to the second digit of its error."""
    digits = max(
        1, 2 + math.floor(math.log10(abs(estimate) or error)) - math.floor(math.log10(error))
    )
    return f"{estimate:#.{digits}g} +/- {error:#.2g}"
