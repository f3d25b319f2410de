"""What the record is used for, and how the result is judged."""

from dataclasses import dataclass
from typing import Literal

Feedforward = Literal["displacement", "shear"]
Witness = Literal["fixed", "best"]


@dataclass(frozen=True)
class Recovery:
    """A correction and a witness. The defaults are the paper's."""

    feedforward: Feedforward = "displacement"
    witness: Witness = "fixed"


PAPER = Recovery()
