"""The workflow's config. Its JSON schema is generated from these types."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator, model_validator

from cmm.checks.schema import (
    POSITIVE,
    Name,
    PlacedError,
    Schema,
    counted,
    quoted,
)
from cmm.errors import InputError
from cmm.studies.kinds import GateSweep, ModelSweep, Projection, Study, sweep_from


def _address(value: Any) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"([a-z]+://)?[\w.:\[\]-]+:\d+", value):
        raise InputError(f"must be an address such as tcp://host:8786, not {quoted(value)}")
    return value


def _slurm_name(value: Any) -> str:
    if type(value) not in (str, int) or not re.fullmatch(r"[\w.,@:+-]+", str(value)):
        raise InputError(f"must be a name that Slurm knows, not {quoted(value)}")
    return str(value)


Seed = Annotated[int, counted(0)]
_Sweep = Annotated[Study, PlainValidator(sweep_from, json_schema_input_type=GateSweep | ModelSweep)]


class Config(Schema):
    """What a run of the workflow computes, and how it is cut into jobs."""

    seed: Seed = 0
    """Any whole number that is not negative."""
    sweeps: dict[Name, _Sweep] = {}
    """Sweeps by name."""
    projections: dict[Name, Projection] = {}
    """Hardware projections by name."""
    job_minutes: Annotated[float, BeforeValidator(POSITIVE)] = 2.0
    """The target length of a job. It changes no number."""
    job_threads: Annotated[int, counted(1, 4096)] = 1
    """Threads for each ensemble and bootstrap job. It changes no number."""
    scheduler: Annotated[str, BeforeValidator(_address)] | None = None
    """The address of a dask.distributed scheduler that is to run the chunks."""
    slurm_account: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    """The account that Slurm charges; by default, the one that you used last."""
    slurm_partition: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    """The partition that Slurm jobs go to; by default, the cluster's."""

    @property
    def studies(self) -> dict[str, Study]:
        return {**self.sweeps, **self.projections}

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        seen: set[str] = set()
        for section in ("sweeps", "projections"):
            for name in getattr(self, section):
                if name.lower() in seen:  # some file systems ignore case
                    raise PlacedError((section, name), "another study has this name; rename one")
                seen.add(name.lower())
        return self


def with_model_paths(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A config's keys, with empty sections dropped and its models' paths taken from `folder`."""
    keys = {k: v for k, v in keys.items() if v is not None or k not in ("sweeps", "projections")}
    for sweep in keys["sweeps"].values() if isinstance(keys.get("sweeps"), dict) else ():
        if isinstance(sweep, dict) and isinstance(sweep.get("model"), str):
            sweep["model"] = folder / os.path.expanduser(sweep["model"])  # noqa: PTH111
    return keys
