"""The whole density matrix of one mode in an imperfect lab, with the record ignored."""

from dataclasses import replace

import numpy as np

from cmm.errors import InputError
from cmm.hierarchy.moments.coupled_equations import coupled_equations
from cmm.hierarchy.moments.imperfect_equations import LabStructure, lab_for
from cmm.hierarchy.readout import Request
from cmm.model.system import System
from cmm.runtime.progress import Progress
from cmm.solvers.exact.effort import ROUGH, TRUSTED, USUAL
from cmm.solvers.exact.number_basis.averages import remaining
from cmm.solvers.exact.number_basis.evolution import Evolution
from cmm.solvers.exact.number_basis.schedule import CUTOFFS, Schedule, Shape, size_of

_AIM = 1e-4
_SHAPE = Shape(matrices=1, band=6, whole=True)  # the steps resolve the turning of six diagonals


@np.errstate(all="ignore")
def density_matrices(system: System, times: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The lab's ρ in the number basis at each of some increasing times, and its error (time,).

    `system` is a single model. The matrices may differ in size. The error is an estimate in the
    trace norm, so it bounds that of any probability. Where it is past 0.01 the matrix is NaN.
    """
    lab = replace(system.truth or system, sizes=system.sizes, nullifiers={}, observables={})
    if lab.modes > 1 or lab.input.sections is not None:
        raise InputError(
            "the state under detuning, dephasing or Kerr is found in the number basis, which takes "
            "one mode and no input.sections; `cmm.to_qutip` gives the model to QuTiP"
        )
    horizon = float(times[-1]) or 1e-100
    schedule, turning = Schedule(lab, horizon, _SHAPE), {}
    if not schedule.mixes_until:  # a rotation then commutes with all else, and can come last
        turning = {k: size_of(lab, k) for k in ("detuning", "detuning_spread", "dephasing")}
        lab = replace(lab, sizes={k: x for k, x in lab.sizes.items() if k not in turning})
        schedule = Schedule(lab, horizon, _SHAPE)

    matrices = [np.zeros((1, 1), complex)] * len(times)
    errors, changes = np.full((2, len(times)), np.inf)
    going = np.ones(len(times), bool)
    with Progress("finding the state in the number basis", len(CUTOFFS)) as progress:
        for rung in range(len(CUTOFFS)):
            going &= schedule.seconds(rung, times) <= np.where(errors > ROUGH, *USUAL.patience)
            if not going.any():
                break
            found = _on_rung(schedule, rung, times[going])
            for k, (rho, correction) in zip(np.flatnonzero(going), found, strict=True):
                if turning:
                    angle = np.subtract.outer(*[np.arange(len(rho))] * 2) * times[k]
                    rho *= np.exp(
                        -1j * turning["detuning"] * angle
                        - (turning["detuning_spread"] * angle) ** 2 / 2
                        - turning["dephasing"] * angle**2 / (times[k] or 1)
                    )
                change = _trace_norm(rho - np.pad(matrices[k], (0, len(rho) - len(matrices[k]))))
                steps = schedule.splitting_error(change, _trace_norm(correction))
                lost = np.sqrt(max(0, 1 - rho.trace().real))
                error = max(remaining(change, changes[k]) + steps, 2 * lost)
                matrices[k], changes[k], errors[k] = rho, change, error if rung > 1 else np.inf
            going &= errors > _AIM
            progress(1)
    return [
        x if e <= TRUSTED else x * np.nan for x, e in zip(matrices, errors, strict=True)
    ], errors


def _on_rung(schedule: Schedule, rung: int, times: np.ndarray) -> np.ndarray:
    """For each time, ρ and what extrapolating to a step of zero has added to it."""
    structure = LabStructure(schedule.system.structure, None, frozenset(), corrected=False)
    equations, cutoff = coupled_equations(lab_for(structure, Request(False))), CUTOFFS[rung]
    real = np.zeros((len(times), 2, cutoff, cutoff))
    for weights, detuning, halves in schedule.runs(rung):
        evolution = Evolution(schedule, equations, rung, detuning, halves)
        state = evolution.start()
        for total, time in zip(real, times, strict=True):
            state = evolution.reached(state, time)
            total += np.multiply.outer(weights, state.values.reshape(cutoff, cutoff))
    return ((1 + 1j) * real + (1 - 1j) * real.mT) / 2


def _trace_norm(matrix: np.ndarray) -> np.ndarray:
    return abs(np.linalg.eigvalsh(matrix)).sum() if np.isfinite(matrix).all() else np.array(np.inf)
