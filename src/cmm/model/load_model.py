"""A model from its file."""

import os

from cmm.checks.document import load
from cmm.model.model import Model


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model from a YAML file.

    Args:
        path: A file with the keys of `Model`. JSON is valid too, such as the attribute `model` of
            any result. A mistake in it is reported with its line.

    Returns:
        The model.

    Example:
        >>> _ = Path("model.yaml").write_text("modes: [{kappa: 1e-3}]\\nobservables: {P: P}")
        >>> cmm.load_model("model.yaml").modes[0].kappa
        0.001
    """
    return load(Model, path)
