"""The commands that need only a model."""

from typing import Annotated

import typer

import cmm
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    Duration,
    Feedforward,
    Integrator,
    ModelFile,
    Output,
    Witness,
    count,
    points,
    points_in,
    running,
)
from cmm.errors import InputError


def simulate(
    model: ModelFile,
    duration: Duration,
    trajectories: Annotated[int, count("How many to simulate.", "N")],
    output: Output,
    steps: Annotated[
        int | None, count("By default, enough to add less than 1e-4 to a variance.", "K")
    ] = None,
    seed: Annotated[int, count("Any whole number that is not negative.", "S")] = 0,
    save: Annotated[int, count("The number of output times.", "K")] = 11,
    keep_record: Annotated[
        bool, typer.Option("--keep-record", help="Store the currents too.")
    ] = False,
    cores: Annotated[int, count("Threads to use. They change no number.", "C")] = 1,
    integrator: Integrator = "splitting",
    feedforward: Feedforward = "displacement",
    angles: Annotated[
        str | None, points("Add a final outcome to each shot, at these angles in turn, in radians.")
    ] = None,
    settings: Settings = None,
) -> None:
    """Simulate trajectories, each driven by its own noise."""
    from cmm.cli.output import summarise, write

    if keep_record and output.suffix.lower() == ".csv":
        raise InputError(f"{output}: a table cannot hold the records; name a .nc file")
    loaded = load_for_command(model, settings, output)
    with running(model):
        data = cmm.simulate(
            loaded,
            duration,
            trajectories,
            steps=steps,
            seed=seed,
            save=save,
            keep_record=keep_record,
            cores=cores,
            integrator=integrator,
            angles=points_in("--angles", angles),
            feedforward=feedforward,
        )
    write(data, output)
    print(f"Simulated {data.trajectories:,} trajectories of {data.steps:,} steps.")
    summarise(data, output)


def exact(
    model: ModelFile,
    duration: Duration,
    output: Output,
    save: Annotated[int, count("The number of output times.", "K")] = 101,
    feedforward: Feedforward = "displacement",
    witness: Witness = "fixed",
    settings: Settings = None,
) -> None:
    """Compute the statistics over all records, with no sampling."""
    from cmm.cli.output import summarise, write

    loaded = load_for_command(model, settings, output)
    with running(model):
        data = cmm.exact(loaded, duration, save=save, feedforward=feedforward, witness=witness)
    write(data, output)
    summarise(data, output)


def size(model: ModelFile, settings: Settings = None) -> None:
    """Show a model's degree bounds and coefficient counts, without running it."""
    found = cmm.size(load_for_command(model, settings))
    print(f"Degree {found.degree}, momentum order {found.order}.")
    print("Highest degree in q of the sections, by order:", *found.degree_bounds)
    print(f"Dense count: {found.dense:,} coefficients.")
    print(
        "Carried:",
        "past the limit." if found.carried is None else f"{found.carried:,} coefficients.",
    )
