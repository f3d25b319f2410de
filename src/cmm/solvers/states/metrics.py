"""The figures of merit of the first mode's average state, as sweeps and projections need them.

Each function takes one model and some times, and gives arrays over those times. A figure that
cannot be resolved is NaN, and so is a fidelity whose default target is not pure.
"""

from collections.abc import Sequence

import numpy as np

from cmm.model.model import Model, system_of
from cmm.model.recovery import Recovery
from cmm.solvers.states import averages
from cmm.solvers.states.refinement import Demand
from cmm.solvers.states.sampled_average import Draws


def has_exact_average(model: Model) -> bool:
    """Whether `exact_metrics` gives the corrected figures."""
    system = system_of(model)
    return averages.is_exact(system) and not averages.why_no_correction(system)


def exact_metrics(
    model: Model, times: np.ndarray, recovery: Recovery, names: Sequence[str], kinds: Sequence[str]
) -> dict[str, np.ndarray]:
    """Figures such as `negativity_unc`, and `state_error`. Corrected ones are NaN unless exact."""
    system, demands = system_of(model), _demands(model, times, names)
    results = {f"{name}_{kind}": np.full(len(times), np.nan) for name in names for kind in kinds}
    results["state_error"] = np.zeros(len(times))
    found = {}
    if "unc" in kinds:
        found["unc"] = averages.ignoring_the_record(system, times, 0, demands)
    if "corr" in kinds and has_exact_average(model):
        found["corr"] = averages.corrected(system, times, 0, demands, recovery.feedforward)
    for kind, each in found.items():
        for k, own in enumerate(each):
            results["state_error"][k] = max(results["state_error"][k], own.found.error.item())
            for name in own.found.figures.keys() & set(names):
                results[f"{name}_{kind}"][k] = own.found.figures[name].item()
    return results


def sampled_metrics(
    model: Model, times: np.ndarray, recovery: Recovery, names: Sequence[str], draws: Draws
) -> dict[str, np.ndarray]:
    """The corrected figures with `_low` and `_high`, for a model that has no exact average."""
    system, demands = system_of(model), _demands(model, times, names)
    ends = ("", "_low", "_high")
    results = {f"{name}_corr{end}": np.full(len(times), np.nan) for name in names for end in ends}
    if averages.why_no_correction(system):
        return results
    found = averages.corrected(system, times, 0, demands, recovery.feedforward, draws)
    for k, own in enumerate(found):
        for name in own.found.figures.keys() & set(names):
            results[f"{name}_corr"][k] = value = own.found.figures[name].item()
            for end in ("low", "high"):
                results[f"{name}_corr_{end}"][k] = own.intervals.get((name, end), value)
    return results


def _demands(model: Model, times: np.ndarray, names: Sequence[str]) -> list[Demand]:
    averages.check_covered(system := system_of(model))
    demands = []
    for time in times.tolist():
        target = averages.default_target(model, time, 0)[0] if "fidelity" in names else None
        own = [name for name in names if target or name != "fidelity"] or ["purity"]
        demands.append(Demand(own, averages.tolerance_of(system), target))
    return demands
