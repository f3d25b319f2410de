"""Choose the route to an average state, and say which models and targets are not covered."""

from dataclasses import dataclass, field, replace

import numpy as np

from cmm.errors import InputError
from cmm.model.model import Model, replaced, system_of
from cmm.model.recovery import Feedforward
from cmm.model.system import System
from cmm.solvers.exact.number_basis.states import density_matrices
from cmm.solvers.states.correction import Correction
from cmm.solvers.states.exact_average import ExactAverage
from cmm.solvers.states.lines import ONE, Levels, States
from cmm.solvers.states.number_basis import NumberState
from cmm.solvers.states.refinement import (
    CUBIC_TOLERANCE,
    OTHER_TOLERANCE,
    Demand,
    Resolved,
    resolve,
    withheld,
)
from cmm.solvers.states.sampled_average import Draws, Intervals, SampledAverage
from cmm.solvers.states.steps import degree_of

_TURNING = ("detuning", "detuning_spread", "dephasing", "kerr")  # these mix the lines
_PURE = 1 - 2e-5  # the least purity of a target


@dataclass(frozen=True)
class Average:
    """One average state, with its figures. It has no `levels` if it could not be built."""

    levels: Levels | None
    found: Resolved
    intervals: Intervals = field(default_factory=dict)


def check_covered(system: System) -> None:
    """Refuse a model whose whole state cannot be given."""
    if system.input.sections is not None:
        raise InputError(
            "input.sections: these give only some moments of P, and do not fix the whole state; "
            "give the input by the modes' own keys, or by a mean and a covariance, with a `gate`"
        )
    if system.modes > 1 and (degree := _degree(system)) > 3:
        raise InputError(
            f"the whole state of a model with several modes needs a degree of at most 3, and this "
            f"one has the degree {degree}: each line would need a grid over all the modes. Its "
            "moments are still given by cmm.exact and cmm.filter_record"
        )


def lab_of(system: System) -> System:
    return system.truth or system


def _degree(system: System) -> int:
    """The higher of the degrees of the filter's model and of the lab's."""
    return max(degree_of(system), degree_of(lab_of(system)))


def tolerance_of(system: System) -> float:
    """The `state_error` that refinement aims at."""
    return CUBIC_TOLERANCE if _degree(system) <= 3 else OTHER_TOLERANCE


def why_no_correction(system: System) -> str:
    """Why a model has no corrected average state, or nothing if it has one."""
    if not system.nullifiers:
        return "the model has no nullifier, so no correction is defined"
    if names := [name for name in (*_TURNING, "phase") if name in system.sizes]:
        return (
            f"with the imperfection `{names[0]}`, only the state that ignores the record is "
            "known; cmm.exact gives the corrected variance"
        )
    return ""


def is_exact(system: System) -> bool:
    """Whether the corrected average needs no ensemble."""
    quadratic = all(len(term) <= 2 for n in system.structure.nullifiers for term in n)
    return _degree(system) <= 3 and quadratic and not system.input.photons


def why_not_pure(levels: Levels) -> str:
    (found,) = resolve(levels, 1, Demand(["purity"], 1 - _PURE))
    if found.reason:
        return f"cannot be resolved: {found.reason}"
    purity = found.figures["purity"].item()
    return "" if purity >= _PURE else f"is not pure: its purity is {purity:.5f}"


def default_target(model: Model, time: float, mode: int) -> tuple[Levels | None, str]:
    """The state with no loss, channel, `n_input` or imperfection; or why it is no target."""
    flaws = {"kappa": 0.0, "eta": 0.0, "n_th": 0.0, "n_input": 0.0}
    modes = [own.model_copy(update=flaws) for own in model.modes]
    ideal = system_of(replaced(model, modes=modes, channels={}, imperfections=None))
    levels = ExactAverage(ideal, time, mode)
    plainly_pure = ideal.modes == 1 and not (model.input or ideal.input.photons)
    if plainly_pure or not (flaw := why_not_pure(levels)):
        return levels, ""
    return None, f"The fidelity is NaN, as the model's state without loss {flaw}; give a target."


def ignoring_the_record(
    system: System, times: np.ndarray, mode: int, demands: list[Demand]
) -> list[Average]:
    """The state of the lab at each time."""
    if not system.sizes.keys() & set(_TURNING):
        return [
            _resolved(ExactAverage(lab_of(system), time, mode), demand)
            for time, demand in zip(times.tolist(), demands, strict=True)
        ]
    return list(map(_from_the_number_basis, *density_matrices(system, times), demands))


def _from_the_number_basis(matrix: np.ndarray, error: float, demand: Demand) -> Average:
    """A density matrix with its error in the trace norm. A purity errs by up to twice that."""
    if not np.isfinite(matrix).all():
        reason = "under these imperfections it has too many photons for the number basis"
        return Average(None, withheld(ONE, demand, reason))
    own = _resolved(fixed(NumberState(matrix)), demand)
    return replace(own, found=replace(own.found, error=own.found.error + 2 * error))


def corrected(
    system: System,
    times: np.ndarray,
    mode: int,
    demands: list[Demand],
    feedforward: Feedforward,
    draws: Draws | None = None,
) -> list[Average]:
    """The average of the corrected shots at each time. `draws` are needed unless it is exact."""
    lab, results = lab_of(system), []
    for time, demand in zip(times.tolist(), demands, strict=True):
        correction = Correction.in_the_lab(system, feedforward, time)
        if is_exact(system):
            results.append(_resolved(ExactAverage(lab, time, mode, correction), demand))
            continue
        assert draws, "only an exact average needs no draws"
        ensemble = SampledAverage(lab, correction, mode, draws)
        state, found, intervals = ensemble.solved(replace(demand, tolerance=OTHER_TOLERANCE))
        results.append(Average(fixed(state) if state else None, found, intervals))
    return results


def fixed(state: States) -> Levels:
    """A state that has no time steps, at every level."""
    return lambda level, shots: state


def _resolved(levels: Levels, demand: Demand) -> Average:
    (found,) = resolve(levels, 1, demand)
    return Average(levels if found.grid else None, found)
