"""What each job of the targets `paper` and `validation` does. Each imports only what it needs."""

import json
import pkgutil
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path

import pandas as pd
import xarray as xr

import cmm
from cmm.checks import SEED, at, checked
from cmm.checks.document import Document, load
from cmm.paper import comparisons
from cmm.runtime.files import write_netcdf, write_text
from cmm.runtime.parallel import run_task


def run_study(name: str, keys: dict, seed: int, cores: int = 1) -> xr.Dataset:
    """One study of config/paper.yaml."""
    if name == "baselines":
        from cmm.paper.figure3 import Baselines, held_out

        return held_out(Baselines(**keys), seed, cores)
    return (cmm.project if name == "hardware" else cmm.sweep)(**keys, seed=seed, cores=cores)


def study(setups: Path, name: str, output: Path, cores: int) -> None:
    document = Document(setups)
    with document.located():
        seed = checked("seed", document.data.get("seed"), SEED)
        with at(name):
            data = run_study(name, document.data.get(name, {}), seed, cores)
    write_netcdf(data, output)


def reference(schema: str, keys: str, output: Path) -> None:
    """Solve a run in Fock space."""
    run = pkgutil.resolve_name(schema)(**json.loads(keys))
    write_netcdf(run_task(run.solve), output)


def compare(config: str, name: str, output: Path, *runs: Path) -> None:
    """Compare cmm with the runs in Fock space of one of the validation's studies."""
    from cmm.paper.validation import Validation

    solved = [xr.load_dataset(path) for path in runs]
    write_netcdf(Validation(**json.loads(config)).compare(name, solved), output)


def figure(name: str, png: Path, pdf: Path, *results: Path) -> None:
    from cmm.reports.plots.style import save, styled

    with styled():
        save(import_module(f"cmm.paper.{name}").draw(_studies(results)), png, pdf)


def comparison(quotes: Path, csv: Path, markdown: Path, *results: Path) -> None:
    """Our numbers beside the paper's, for the studies that are given."""
    from cmm.paper.quotes import Quotes

    table = pd.DataFrame(load(Quotes, quotes).rows(_studies(results)))
    write_text(table.to_csv(index=False), csv)
    write_text(comparisons.comparison_markdown(table), markdown)


def checks(csv: Path, markdown: Path, *results: Path) -> None:
    from cmm.paper.validation import all_checks

    table = all_checks(_studies(results))
    write_text(table.to_csv(index=False), csv)
    write_text(comparisons.check_markdown(table), markdown)


def verdict(csv: Path, output: Path) -> None:
    write_text(comparisons.verdict(pd.read_csv(csv)), output)


def _studies(results: Iterable[Path]) -> comparisons.Studies:
    return {path.stem: xr.load_dataset(path) for path in results}
