"""The paper's studies, as config/paper.yaml gives them."""

import xarray as xr

from cmm.checks.schema import Schema
from cmm.jobs.config import Seed
from cmm.paper.baselines import Baselines, held_out
from cmm.studies.project import Projection, project
from cmm.studies.sweep import GateSweep, ModelSweep, sweep


class Setups(Schema):
    """A seed, and each study under the name of its file."""

    seed: Seed
    course: ModelSweep
    baselines: Baselines
    map: GateSweep
    cubic: GateSweep
    quartic: GateSweep
    quintic: GateSweep
    triad: ModelSweep
    hardware: Projection

    def run(self, name: str, cores: int = 1) -> xr.Dataset:
        study = getattr(self, name)
        if isinstance(study, Baselines):
            return held_out(study, self.seed, cores)
        method = project if isinstance(study, Projection) else sweep
        return method(seed=self.seed, cores=cores, **dict(study))
