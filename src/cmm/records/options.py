"""What a user says about a record that its file cannot tell, and how messages name it."""

from collections.abc import Sequence
from dataclasses import dataclass

ColumnName = str | int
PerMode = float | Sequence[float]


@dataclass(frozen=True)
class Selection:
    """Which numbers of a file are the record, and on what clock.

    With `lead` the samples before `start` are kept too. With `whole`, as for a vacuum trace,
    the user has no way to choose a stretch.
    """

    dt: float | None
    columns: tuple[ColumnName, ...] | None
    time_column: ColumnName | None
    variable: str | None
    shots: str | None
    start: float | None
    stop: float | None
    phase: tuple[float, ...] | None
    time_unit: str | None
    lead: bool
    whole: bool = False

    @property
    def ignores_times(self) -> bool:
        return self.time_column == "none"


@dataclass(frozen=True)
class Calibration:
    """How the file's values become a current. Gain and offset hold one number, or one per mode."""

    increments: bool
    gain: tuple[float, ...] | None
    offset: tuple[float, ...] | None
    invert: bool
    average: int
    whiten: bool = False


def flag(option: str, value: str | float | None = None) -> str:
    """An option as a message names it, for the command line and for Python."""
    dashed = "--" + option.replace("_", "-")
    if value is None:
        return f"{dashed} ({option}= in Python)"
    if isinstance(value, str):
        return f'{dashed} {value} ({option}="{value}" in Python)'
    return f"{dashed} {value:.15g} ({option}={value:.15g} in Python)"


def listed(names: Sequence[str]) -> str:
    """Candidates for a message, kept short."""
    shown = ", ".join(name[:120] for name in names[:8])
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"
