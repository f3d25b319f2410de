"""The `cmm` command. Each subcommand imports what it needs, so that --help answers at once."""

from typing import Annotated

import typer

from cmm.cli import budget, export, fit, models, records, state, witness, workflow
from cmm.errors import reporting
from cmm.runtime.progress import doing, narrated
from cmm.runtime.startup import start_quickly
from cmm.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command(context_settings={"ignore_unknown_options": True})(workflow.run)
app.command()(workflow.plan)
app.command("filter")(records.filter_)
app.command()(fit.fit)
app.command()(models.simulate)
app.command()(models.exact)
app.command()(state.state)
app.command()(witness.shots)
app.command()(witness.certify)
app.command()(budget.budget)
app.command()(models.size)
app.command()(export.export)


def _version(asked: bool) -> None:
    if asked:
        print(f"cmm {__version__}")
        raise typer.Exit


@app.callback()
def _cmm(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Conditional momentum moments of monitored nonlinear bosonic modes."""


def main() -> None:
    start_quickly()
    with reporting(), narrated(), doing("loading libraries and reading the input"):
        app(prog_name="cmm")
