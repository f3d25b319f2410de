"""What the record is used for, and how the result is judged."""

from dataclasses import dataclass
from typing import Literal, get_args

from cmm.checks import OneOf, checked

Feedforward = Literal["displacement", "shear"]
Witness = Literal["fixed", "best"]
FEEDFORWARD = OneOf(*get_args(Feedforward))
WITNESS = OneOf(*get_args(Witness))


@dataclass(frozen=True)
class Recovery:
    """A correction and a witness. The defaults are the paper's."""

    feedforward: Feedforward = "displacement"
    witness: Witness = "fixed"

    def __post_init__(self) -> None:
        checked("feedforward", self.feedforward, FEEDFORWARD)
        checked("witness", self.witness, WITNESS)


PAPER = Recovery()
