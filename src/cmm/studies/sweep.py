"""Sweeps and projections from Python, with the workflow's numbers and none of its files."""

import warnings
from typing import Any

import xarray as xr

from cmm.checks import arguments
from cmm.runtime.progress import Progress
from cmm.studies.gather import gather
from cmm.studies.kinds import Projection, Study, sweep_from
from cmm.studies.stages import check_points, stages_of


def sweep(*, seed: int = 0, cores: int = 1, **keys: Any) -> xr.Dataset:
    """Run a sweep, given the keys that it has in a config. `model` may be a `Model`.

    >>> data = cmm.sweep(z=1, kappa_t=1, squeezing_db=7, eta=[0.2, 0.6], trajectories=0)
    >>> data.xi_corr_exact.values.round(4), round(data.least_eta.item(), 2)
    (array([1.0504, 0.8425]), 0.29)
    """
    return _run(sweep_from(keys), seed, cores)


def project(*, seed: int = 0, cores: int = 1, **keys: Any) -> xr.Dataset:
    """Run a hardware projection, given the keys that it has in a config.

    >>> device = dict(t1_us=28, t2_star_us=2.8, squeezing_db=5.3, z0=0.33, n_th=0.024)
    >>> data = cmm.project(**device, dephasing=["none", "white"], trajectories=0)
    >>> data.lifetime_corr_exact.values.round(2).tolist()
    [23.78, 0.05]
    """
    return _run(Projection(**keys), seed, cores)


def _run(study: Study, seed: int, cores: int) -> xr.Dataset:
    seed, cores = arguments.count("seed", seed, 0), arguments.count("cores", cores, 1, 4096)
    check_points(study)
    stages = [stages_of(study, seed)[name] for name in ("bootstrap", "exact")]
    with Progress("computing", sum(map(len, stages))) as progress:
        pieces = [stage.run(range(len(stage)), None, cores, progress=progress) for stage in stages]
    data = gather(study, seed, pieces)
    for line in data.attrs["warnings"].splitlines():
        warnings.warn(line, RuntimeWarning, stacklevel=3)
    return data
