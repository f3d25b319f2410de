"""What every kind of study declares: its keys, its section of the config, and its reports.

A study holds checked keys, and computes nothing. Its numbers come from `cmm.calculations`, and
`results.py` makes its dataset, figures and tables. A kind is a subclass in a file of its own, with
a line in `kinds.py`.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

from cmm.calculations.points import USUAL
from cmm.checks import Schema
from cmm.model.model import Model, keys_of


class Study(Schema):
    """The keys of one study."""

    section: ClassVar[str]  # the section of the config, which is also the folder of the results

    @classmethod
    def with_paths(cls, keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
        """A study's keys before they are checked, with each path taken from the config's folder."""
        if isinstance(keys.get("model"), str):
            return {**keys, "model": folder / os.path.expanduser(keys["model"])}  # noqa: PTH111
        return dict(keys)

    @property
    def figures(self) -> tuple[str, ...]:
        """Names from `reports.plots.figures.FIGURES`."""
        return ()

    @property
    def tables(self) -> tuple[str, ...]:
        """Names from `reports.tables.catalogue.TABLES`."""
        return ()

    def check(self) -> None:
        """Refuse at once what would otherwise fail after some of the work."""

    def config_text(self) -> str:
        """The keys as JSON, with a model written out, so that they can be run again."""

        def plain(value: Schema) -> object:
            return keys_of(value) if isinstance(value, Model) else dict(value)

        usual = USUAL | {"goal": "xi"}
        keys = {key: value for key, value in self if value not in (None, usual.get(key))}
        return json.dumps(keys, default=plain)
