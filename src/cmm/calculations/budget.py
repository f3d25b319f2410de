"""The numbers of a budget, which are found for one point at a time."""

import numpy as np

from cmm.calculations.model_batch import model_at, recovery_of
from cmm.calculations.points import Arrays, Batch


def budgets(batch: Batch) -> Arrays:
    from cmm.solvers.exact.tolerances import budget_of

    found = [budget_of(model_at(p), p["duration"], recovery_of(p)) for p in batch.points()]
    return {name: np.stack([own[name] for own in found]) for name in found[0]}
