"""One job's worth of QuTiP trajectories. Nothing here depends on the engine."""

from zlib import crc32

import numpy as np
import xarray as xr

from cmm.checks.schema import Schema
from cmm.errors import NumericalError
from cmm.model.model import Model
from cmm.paper.validation.fock import FockModel
from cmm.paper.validation.labels import labelled


class FockRun(Schema):
    """Some records of a model. Runs that share a stream and `finest` share their Wiener paths."""

    model: Model
    duration: float
    cutoff: int
    finest: float
    """The step on which the noise is drawn."""
    step: float
    width: float
    """Of the bins that are kept."""
    seed: int
    stream: str
    records: tuple[int, int]
    """The number of the first record, and one past the last."""
    dephasing: float = 0.0
    """γ, of white frequency noise."""
    detuning_spread: float = 0.0
    """σ, of a detuning that is drawn for each record."""

    def solve(self) -> xr.Dataset:
        fock = FockModel(self.model, self.cutoff)
        shots = [self._trajectory(fock, record) for record in range(*self.records)]
        data = xr.concat(shots, "trajectory", data_vars="all")
        if not (abs(data["tail"]) < 1).all():
            raise NumericalError(
                f"QuTiP diverged at cutoff {self.cutoff} with a step of {self.step:g}; "
                "shorten the step"
            )
        return labelled(data).assign_attrs(run=self.model_dump_json(exclude_defaults=True))

    def _trajectory(self, fock: FockModel, record: int) -> xr.Dataset:
        generator = np.random.default_rng([self.seed, crc32(self.stream.encode()), record])
        detuning = generator.normal(scale=self.detuning_spread)
        steps, channels = round(self.duration / self.step), len(fock.system.monitored)
        fine = generator.normal(size=(steps, round(self.step / self.finest), channels))
        return fock.trajectory(
            fine.sum(axis=1) * np.sqrt(self.finest),
            self.step,
            every=round(self.width / self.step),
            detuning=detuning,
            dephasing=self.dephasing,
        )
