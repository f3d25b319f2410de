"""How hard the exact solver works on an imperfect lab."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cmm.hierarchy.readout import Request
from cmm.model.system import System
from cmm.solvers.exact.imperfect_lab import LabTerms, lab_terms

TRUSTED = 1e-2  # a value whose estimated relative error is larger is withheld
ROUGH = 1e-3  # a value whose error is larger is worth a long wait for a better one


@dataclass(frozen=True)
class Effort:
    """Accuracies, limits and shortcuts. A budget or a search has others than a single result."""

    aim: float = 1e-6  # a series is extended until its relative error is below this
    trusted: float = TRUSTED
    terms: Callable[[System, np.ndarray, Request, int], LabTerms] = lab_terms  # finds the series
    # The longest that one cutoff of the number basis may take, while a value is `ROUGH` and after.
    # They are in the seconds of `Schedule.seconds`, which are the same on every machine.
    patience: tuple[float, float] = (20.0, 0.6)
    memory: dict[Any, Any] | None = None  # where a search keeps its runs in the number basis

    @property
    def basis_aim(self) -> float:
        """The number basis is tried where a series' error is above this, and aims at this."""
        return max(self.aim, 1e-5)


USUAL = Effort()
