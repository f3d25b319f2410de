"""The commands that plan and run the workflow, from any folder."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated

import typer

from cmm.errors import InputError, require
from cmm.runtime.progress import doing

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the workflow inside the package; a checkout has it at the top.
ROOT = _PACKAGE / "bundle" if (_PACKAGE / "bundle").is_dir() else _PACKAGE.parents[1]
DEFAULT_CONFIG = ROOT / "config" / "config.yaml"


def plan(
    config: Annotated[Path | None, typer.Argument(help="By default, the built-in one.")] = None,
) -> None:
    """Check a config, and show its points, its jobs, and their estimated CPU time and disk."""
    from cmm.jobs.run import Run

    print(Run.checked(config or DEFAULT_CONFIG).estimate())


def run(
    arguments: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[CONFIG] [SNAKEMAKE OPTIONS]",
            help="By default, the built-in config on all cores.",
        ),
    ] = None,
    target: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A rule or a file, such as paper.")
    ] = None,
    verbose: Annotated[
        int,
        typer.Option(
            "--verbose",
            count=True,
            show_default=False,
            help="Show Snakemake's log in place of progress bars; twice, with its debugging.",
        ),
    ] = 0,
    configfile: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the workflow into ./results. Other options go to Snakemake.

    Finished points are kept, and are not computed again unless you give --forceall.
    """
    if {"slurm", "--profile=slurm", "--executor=slurm"} & {Path(a).name for a in arguments or ()}:
        require("snakemake_executor_plugin_slurm", "slurm")

    from cmm.jobs.snakemake_link import launch

    def choose_config(unclaimed: list[str]) -> Path:
        configs = [*map(Path, unclaimed), *filter(None, [configfile])]
        if len(configs) > 1:
            raise InputError("give one config file, and name a target with --target")
        config = configs[0] if configs else DEFAULT_CONFIG
        if not config.exists() and config.name in ("all", "paper", "validation"):
            raise InputError(f"{config}: is no config file; for the target, use --target {config}")
        return config

    words = [f"--snakefile={ROOT / 'Snakefile'}", *(["--verbose"] if verbose > 1 else [])]
    words += [_bundled_profile(word, before) for before, word in pairwise(["", *(arguments or ())])]
    with doing("planning the jobs"):
        if not launch(words, target or (), choose_config, verbose > 0):
            raise typer.Exit(1)


def _bundled_profile(word: str, before: str) -> str:
    """Outside a checkout, let `--profile profiles/slurm` mean the profile that comes with cmm."""
    flag, equals, name = word.partition("=") if word.startswith("--profile=") else ("", "", word)
    bundled = ROOT / "profiles" / name.removeprefix("profiles/")
    if (flag or before == "--profile") and not Path(name).exists() and bundled.is_dir():
        return f"{flag}{equals}{bundled}"
    return word
