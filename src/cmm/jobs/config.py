"""The workflow's config. Its JSON schema is generated from these types."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Field, create_model, model_validator

from cmm.checks import CORES, POSITIVE, SEED, Name, PlacedError, Schema, quoted
from cmm.checks.document import Document
from cmm.errors import InputError
from cmm.studies.kinds import FORMS, SECTIONS
from cmm.studies.study import Study

Keys = dict[str, Any]  # as YAML gives them
NAMES = ("slurm_account", "slurm_partition")  # keys whose values are text, however they look


def _address(value: object) -> str:
    if not isinstance(value, str) or not re.fullmatch(r"([a-z]+://)?[\w.:\[\]-]+:\d+", value):
        raise InputError(f"must be an address such as tcp://host:8786, not {quoted(value)}")
    return value


def _slurm_name(value: object) -> str:
    if type(value) not in (str, int) or not re.fullmatch(r"[\w.,@:+-]+", str(value)):
        raise InputError(f"must be a name that Slurm knows, not {quoted(value)}")
    return str(value)


Seed = Annotated[int, BeforeValidator(SEED)]

if TYPE_CHECKING:
    _Sections = Schema
else:
    _Sections = create_model(
        "_Sections",
        __base__=Schema,
        **{
            section: (dict[Name, kind], Field({}, description=f"{section.capitalize()} by name."))
            for section, kind in SECTIONS.items()
        },
    )


class Config(_Sections):
    """What a run of the workflow computes, and how it is cut into jobs."""

    seed: Seed = 0
    """Any whole number that is not negative."""
    job_minutes: Annotated[float, BeforeValidator(POSITIVE)] = 2.0
    """A job's target length, in minutes. Small points are packed up to it; a huge one is split."""
    job_threads: Annotated[int, BeforeValidator(CORES)] = 1
    """Threads for each ensemble and bootstrap job. On one machine, a few long jobs get more."""
    scheduler: Annotated[str, BeforeValidator(_address)] | None = None
    """The address of a dask.distributed scheduler that is to run the chunks."""
    slurm_account: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    """The account that Slurm charges; by default, your default account."""
    slurm_partition: Annotated[str, BeforeValidator(_slurm_name)] | None = None
    """The partition that Slurm jobs go to; by default, the cluster's."""

    @property
    def studies(self) -> dict[str, Study]:
        return {name: x for section in SECTIONS for name, x in getattr(self, section).items()}

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        seen: set[str] = set()
        for section in SECTIONS:
            for name in getattr(self, section):
                if name.lower() in seen:  # some file systems ignore case
                    raise PlacedError((section, name), "another study has this name; rename one")
                seen.add(name.lower())
        return self


def with_paths(keys: Mapping[str, Any], folder: Path) -> Keys:
    """A config's keys, with empty sections dropped, and its studies' paths taken from `folder`."""
    found = {key: value for key, value in keys.items() if value is not None or key not in SECTIONS}
    for section, forms in FORMS.items():
        if isinstance(found.get(section), Mapping):
            found[section] = {
                name: forms[-1].with_paths(study, folder) if isinstance(study, Mapping) else study
                for name, study in found[section].items()
            }
    return found


def overrides_from(words: Iterable[str]) -> Keys:
    """The keys of `--config KEY=VALUE ...`, read as they would be in a file."""
    keys: Keys = {}
    for word in words:
        key, equals, value = word.partition("=")
        if not equals:
            raise InputError(f"--config: must be followed by KEY=VALUE, not {quoted(word)}")
        indented = value.replace("\n", "\n  ")
        keys |= Document("--config", NAMES, text=f"{key}:\n  {indented}").data
    return with_paths(keys, Path())
