"""The commands that measure the witness, and that plan its measurement."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cmm
from cmm.cli.records import Reading, reads_records
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    Duration,
    Feedforward,
    ModelFile,
    OptionalOutput,
    Witness,
    points_in,
    running,
)

if TYPE_CHECKING:
    import xarray as xr

Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the result.")]
Degrees = Annotated[bool, typer.Option("--degrees", help="The angles are in degrees, not radians.")]
_SHOWN = 8  # nullifiers in a summary


@reads_records
def certify(
    model: ModelFile,
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="The shots: angles, outcomes, and any records."),
    ],
    *,
    angle: Annotated[
        str, typer.Option(metavar="NAME", help="The column or array of the final angles.")
    ],
    outcome: Annotated[
        str, typer.Option(metavar="NAME", help="The column or array of the final outcomes.")
    ],
    output: OptionalOutput = None,
    plot: Plot = None,
    degrees: Degrees = False,
    outcome_vacuum: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="The vacuum's outcomes, to scale those in volts."),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(help="With no record: the time of the final measurement.")
    ] = None,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    reading: Reading,
    settings: Settings = None,
) -> None:
    """Measure xi and its error, from each shot's final homodyne outcome."""
    import numpy as np

    from cmm.records.calibration import summary
    from cmm.records.measurements import read_measurements, read_values

    inputs = [*reading.files(files), *(outcome_vacuum or ())]
    loaded = load_for_command(model, settings, output, plot, inputs)
    read = read_measurements(files, angle=angle, outcome=outcome, **reading.keywords())
    vacuum = read_values(outcome_vacuum, outcome) if outcome_vacuum else None
    assert read.angles is not None and read.outcomes is not None
    with running(model):
        data = cmm.certify(
            loaded,
            np.radians(read.angles) if degrees else read.angles,
            read.outcomes,
            read.record,
            duration,
            feedforward=feedforward,
            witness=witness,
            outcome_vacuum=vacuum,
        )
    lines = [summary(read.record.provenance)] if read.record else []
    records = "with their records" if read.record else "with no record"
    lines.append(f"Measured on {data.shots:,} shots at t = {data.duration:g}, {records}:")
    _finish(data, [*lines, *_measured(data)], output, plot)


def shots(
    model: ModelFile,
    duration: Duration,
    sigma: Annotated[float, typer.Option(help="The significance, in standard errors.")] = 5,
    angles: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B,...",
            help="The settings, in radians; by default the best. Repeat it for each further mode.",
        ),
    ] = None,
    degrees: Degrees = False,
    output: OptionalOutput = None,
    plot: Plot = None,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    settings: Settings = None,
) -> None:
    """Plan a measurement of xi: how many shots it takes, and at which angles."""
    import numpy as np

    loaded, given = load_for_command(model, settings, output, plot), None
    if angles:
        columns = [points_in("--angles", text) or [] for text in angles]
        if len(set(map(len, columns))) > 1:
            raise cmm.InputError("--angles: give each mode one angle for every setting")
        given = np.transpose(columns) * (np.pi / 180 if degrees else 1)
    with running(model):
        data = cmm.shots_needed(
            loaded, duration, sigma, given, feedforward=feedforward, witness=witness
        )
    lines = [f"Shots for xi < 1 at {sigma:g} standard errors, at t = {duration:g}:"]
    for kind, label in (("unc", "record ignored"), ("corr", "corrected")):
        count = data[f"shots_{kind}"].item()
        xi = data[f"xi_{kind}_exact" if f"xi_{kind}_exact" in data else f"xi_joint_{kind}_exact"]
        words = "no number will do" if math.isinf(count) else f"{float(f'{count:.3g}'):,.0f}"
        lines.append(f"  {label}: {words} (xi = {float(xi):.4g})")
    lines.append("The corrected shots are best shared as:")
    for setting, share in zip(np.degrees(data["angle"].values), data["share"].values, strict=True):
        lines.append(
            f"  {100 * share:4.1f} % at {', '.join(f'{x:.4g}°' for x in np.ravel(setting))}"
        )
    _finish(data, lines, output, plot)


def _finish(data: "xr.Dataset", lines: list[str], output: Path | None, plot: Path | None) -> None:
    """Write the files, and print the lines and the variables' comments."""
    from cmm.cli.output import write_and_print

    comments = dict.fromkeys(filter(None, (x.attrs.get("comment") for x in data.values())))
    write_and_print(data, output, [*lines, *comments])
    if plot:
        from cmm.reports.plots.style import save

        (figure,) = cmm.plot(data).values()
        save(figure, plot)
        print(f"Wrote {plot}")


def _measured(data: "xr.Dataset") -> list[str]:
    """A few lines for each nullifier, and for their joint witness."""

    def line(values: "xr.Dataset", name: str, significance: str = "") -> list[str]:
        if name not in values or values[name].isnull():
            return []
        value, error, low, high = (values[name + x].item() for x in ("", "_error", "_low", "_high"))
        digits = max(0, 1 - math.floor(math.log10(error))) if error > 0 else 3
        text = f"    {name} = {value:.{digits}f} +/- {error:.{digits}f}"
        text += f" (95 %: {low:.{digits}f} to {high:.{digits}f})"
        if f"{name}_exact" in values:
            text += f", predicted {values[f'{name}_exact'].item():.{digits}f}"
        if significance:
            below = values[significance].item()
            text += f"; {abs(below):.1f} standard errors {'below' if below > 0 else 'above'} 1"
        return [text]

    lines, kinds = [], ("unc", "corr")
    for a, name in enumerate(data["nullifier"].values[:_SHOWN]):
        own = data.isel(nullifier=a)
        lines.append(f"  {name}:")
        for kind in kinds:
            lines += (
                line(own, f"xi_{kind}", f"significance_{kind}")
                or line(own, f"xi_hyperedge_{kind}", f"significance_{kind}")
                or line(own, f"variance_{kind}")
            )
        lines += line(own, "xi_difference") + line(own, "recovered")
        if chosen := [f"z_{k} = {own[f'z_{k}'].item():.3g}" for k in kinds if f"z_{k}" in own]:
            lines.append(f"    {', '.join(chosen)}")
    if data.sizes["nullifier"] > _SHOWN:
        lines.append(f"  and {data.sizes['nullifier'] - _SHOWN} more")
    if joint := [x for k in kinds for x in line(data, f"xi_joint_{k}", f"significance_joint_{k}")]:
        lines += ["  together:", *joint]
    if "rotation_unc" in data:
        turned = ", ".join(f"{math.degrees(x):.1f}°" for x in data["rotation_unc"].values)
        lines.append(f"  The best frame has its Q axis at {turned}.")
    return lines
