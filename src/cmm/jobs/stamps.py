"""Files that tell Snakemake of a change in code or settings, by their age alone."""

from collections.abc import Sequence
from pathlib import Path

from cmm.runtime.files import write_text
from cmm.studies.points import digest

STATE = Path(".snakemake", "cmm")


def stamp(name: str) -> str:
    """An empty file that is as old as the first sight of a hash, for a rule to take as an input.

    Snakemake forgets a rule's params with its .snakemake folder, and then takes any old output
    for current. A stamp goes with that folder, and comes back newer than the output.
    """
    path = STATE / name
    if not path.exists():
        write_text("", path)
    return str(path)


def retire_stamps(jobs: Sequence[tuple[list[str], list[str]]]) -> None:
    """Remove the stamps that these (outputs, inputs) had last, so going back is a change too."""
    needed = {str(path) for _, inputs in jobs for path in inputs}
    for outputs, inputs in jobs:
        if stamps := [path for path in inputs if Path(path).parent == STATE]:
            ledger = STATE / f"{digest(outputs)}.stamps"
            for path in set(ledger.read_text().split() if ledger.exists() else ()) - needed:
                Path(path).unlink(missing_ok=True)
            write_text("\n".join(stamps), ledger)
