"""The command that gives a whole state, along records or averaged over all of them."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cmm
from cmm.cli.records import Reading, reads_records
from cmm.cli.settings import Settings, load_for_command
from cmm.cli.shared_options import (
    FeedforwardWord,
    ModelFile,
    Output,
    check_output,
    count,
    points,
    points_in,
    running,
)
from cmm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

_MERITS = ("negativity", "purity", "fidelity")


@reads_records
def state(
    model: ModelFile,
    records: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[RECORD...]", help="One file, or several as shots."),
    ] = None,
    *,
    output: Output,
    duration: Annotated[
        float | None, typer.Option(help="In place of records: average over all of this length.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the state.", metavar="FILE")] = None,
    feedforward: Annotated[
        FeedforwardWord | None,
        typer.Option(help="By default a shot is left as it is, and an average is displaced."),
    ] = None,
    q: Annotated[str | None, points("The values of Q for the Wigner function.")] = None,
    p: Annotated[str | None, points("The values of P for the Wigner function.")] = None,
    angles: Annotated[str | None, points("Add the marginals at these angles, in radians.")] = None,
    x: Annotated[str | None, points("The outcomes at which to give the marginals.")] = None,
    photons: Annotated[int | None, count("Add the density matrix up to this number.", "N")] = None,
    target: Annotated[
        str | None,
        typer.Option(
            help="The fidelity's target: a model, whose state at t = 0 is meant, or amplitudes.",
            metavar="MODEL|A,B,...",
        ),
    ] = None,
    mode: Annotated[int, count("The mode whose state is wanted, from 1.", "J")] = 1,
    save: Annotated[
        int | None, count("The number of output times; by default, only the end.", "K")
    ] = None,
    trajectories: Annotated[int, count("For an average that needs an ensemble.", "N")] = 2000,
    seed: Annotated[int, count("Of that ensemble.", "S")] = 0,
    reading: Reading,
    settings: Settings = None,
) -> None:
    """Give the whole state: its Wigner function, negativity, purity and fidelity."""
    from cmm.cli.output import write

    if bool(records) == (duration is not None):
        raise InputError(
            "give either records, for each shot's state, or --duration, for the average"
        )
    if not records and reading != Reading():
        raise InputError("the options for reading need a record, and --duration takes none")
    amplitudes = _amplitudes(target)
    inputs = reading.files(records or []) + ([Path(target)] if target and not amplitudes else [])
    axes = {
        name: points_in(f"--{name}", text)
        for name, text in {"q": q, "p": p, "angles": angles, "x": x}.items()
    }
    table = output.suffix.lower() == ".csv"
    if table and not plot and (photons is not None or any(axes.values())):
        raise InputError(f"{output}: a table holds only the figures of merit; name a .nc file")

    loaded = load_for_command(model, settings, output, plot, inputs)
    keywords: dict[str, Any] = {**axes, "photons": photons, "mode": mode, "save": save}
    keywords["target"] = amplitudes or (cmm.load_model(target) if target else None)
    if feedforward:
        keywords["feedforward"] = feedforward
    record = reading.read(records) if records else None
    with running(model):
        if record is not None:
            data = cmm.conditional_state(loaded, record, **keywords)
        else:
            assert duration is not None
            data = cmm.average_state(
                loaded, duration, trajectories=trajectories, seed=seed, **keywords
            )
    write(data.drop_dims(set(data.dims) - {"trajectory", "time"}) if table else data, output)
    _summarise(data)
    print(f"Wrote {output}")
    if plot:
        _draw(data, plot)


def _amplitudes(text: str | None) -> list[complex] | None:
    """The numbers in a list such as 1,0,0.5j; or None, if the text is a file's name."""
    try:
        return [complex(part) for part in (text or "").split(",")]
    except ValueError:
        return None


def _summarise(data: "xr.Dataset") -> None:
    end, shots = data.isel(time=-1), data.sizes.get("trajectory", 1)
    print(
        f"At t = {end.time.item():g}" + (f", averaged over {shots:,} shots:" if shots > 1 else ":")
    )
    for suffix, label in {"": "", "_unc": "record ignored: ", "_corr": "corrected: "}.items():
        words = []
        for name in (name for name in _MERITS if name + suffix in end):
            words.append(f"{name} = {end[name + suffix].values.mean():.4f}")
            if f"{name}{suffix}_low" in end:
                low, high = (end[f"{name}{suffix}_{side}"].item() for side in ("low", "high"))
                words[-1] += f" ({low:.4f} to {high:.4f})"
        if words:
            print(f"  {label}{', '.join(words)}")
    print(f"  state_error is at most {end.state_error.values.max():.1g}")
    notes = [x.attrs.get("comment") for x in data.values()]
    if absent := data.attrs.get("corrected_absent"):
        notes.append(f"No corrected state: {absent}.")
    for note in dict.fromkeys(filter(None, notes)):
        print(note)


def _draw(data: "xr.Dataset", path: Path) -> None:
    """The first figure takes the path itself, and any other has its name added."""
    from cmm.reports.plots.states import figures_of_states
    from cmm.reports.plots.style import save

    figures = figures_of_states(data)
    if not figures:
        raise InputError(f"{path}: there is nothing to draw; give --q and --p several values each")
    for k, (name, figure) in enumerate(figures.items()):
        own = path.with_stem(f"{path.stem}_{name}") if k else path
        check_output(own, [])
        save(figure, own)
        print(f"Wrote {own}")
