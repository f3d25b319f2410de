"""A model from its file."""

import os

from cmm.checks.document import load
from cmm.model.model import Model


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a YAML file.

    >>> _ = Path("model.yaml").write_text("modes: [{kappa: 1e-3}]\\nobservables: {P: P}")
    >>> cmm.load_model("model.yaml").modes[0].kappa
    0.001
    """
    return load(Model, path)
