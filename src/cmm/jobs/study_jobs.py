"""What a study's jobs do. `run` is the environment variable that names the run's snapshot."""

import json
import os
import time
from contextlib import suppress
from pathlib import Path

from cmm.errors import InputError
from cmm.jobs.plan import WORK, Plan
from cmm.jobs.run import Run
from cmm.jobs.staleness import STATE
from cmm.runtime.digests import digest
from cmm.runtime.files import write_netcdf, write_text


def tally_file(marker: str | Path) -> Path:
    """Where a running job keeps the count of its finished points, for the progress bars."""
    return STATE / "progress" / digest(Path(marker).as_posix())


def headline_file(result: str | Path) -> Path:
    """Where a study's headline and warnings are kept, so that showing them opens no dataset."""
    return STATE / "headlines" / digest(Path(result).as_posix())


class _Tally:
    def __init__(self, marker: Path) -> None:
        self.path, self._done, self._due = tally_file(marker), 0.0, time.monotonic()
        self._interval = 10 if "SLURM_JOB_ID" in os.environ else 0.3  # seconds

    def __call__(self, points: float) -> None:
        self._done += points
        if time.monotonic() > self._due:
            self._due = time.monotonic() + self._interval
            with suppress(OSError):
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.path.write_text(str(self._done))


def points(run: str, study: str, stage: str, marker: Path, threads: int) -> None:
    """Put a job's points in the store. Its marker's path says which they are."""
    whole_run = Run.from_snapshot(os.environ[run])
    plan = whole_run.plans[study]
    if marker.parent.name != plan.version(stage):
        raise InputError("cmm changed while the workflow ran; start the workflow again")
    tally, generation = _Tally(marker), whole_run.generations.get(stage, 0)
    try:
        plan.compute(stage, marker.stem, generation, threads, tally)
    finally:
        tally.path.unlink(missing_ok=True)
    write_text("", marker)


def gather(run: str, study: str, *results: Path) -> None:
    """Write a study's datasets from the store, and remove the markers of its earlier plans."""
    plan = Run.from_snapshot(os.environ[run]).plans[study]
    for data, path in zip(plan.gathered(), results, strict=True):
        write_netcdf(data, path)
    headline_of(plan, results[0])
    root = results[0].parents[2]  # not the working folder, under a module's prefix
    for stage, markers in plan.markers.items():
        found = set((root / WORK / study / stage).glob("*/*.done"))
        for marker in found - {root / path for path in markers}:
            marker.unlink()
            with suppress(OSError):
                marker.parent.rmdir()


def headline_of(plan: Plan, result: Path) -> dict[str, list[str]]:
    """A study's main numbers and its warnings, read from its dataset once."""
    key, path = [result.stat().st_size, plan.recipe], headline_file(result)
    with suppress(OSError, ValueError, KeyError):
        if (known := json.loads(path.read_bytes()))["key"] == key:
            return known["lines"]
    import xarray as xr

    from cmm.studies.results import headline

    with xr.open_dataset(result, engine="netcdf4") as data:
        warnings = data.attrs.get("warnings", "").splitlines()
        lines = {"headline": headline(plan.study, data), "warnings": warnings}
    write_text(json.dumps({"key": key, "lines": lines}), path)
    return lines


def show(run: str, study: str, result: Path) -> None:
    """Draw a study's figures and write its tables, in the folders beside its dataset's."""
    import xarray as xr

    from cmm.reports.plots.style import save
    from cmm.studies.results import figure, table

    plan, data = (
        Run.from_snapshot(os.environ[run]).plans[study],
        xr.load_dataset(result, engine="netcdf4"),
    )
    root = result.parents[2]  # not the working folder, under a module's prefix
    for name, stem in plan.tables.items():
        for kind, text in table(plan.study, name, study, data).items():
            write_text(text, root / f"{stem}.{kind}")
    for name, stem in plan.figures.items():
        save(figure(plan.study, name, data), root / f"{stem}.png", root / f"{stem}.pdf")
