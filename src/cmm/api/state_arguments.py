"""Checks of the arguments that say where, and against what, a whole state is wanted."""

import numpy as np

from cmm.checks import quoted
from cmm.errors import InputError
from cmm.model.model import Model, system_of
from cmm.solvers.states import averages
from cmm.solvers.states.exact_average import ExactAverage
from cmm.solvers.states.lines import Levels
from cmm.solvers.states.number_basis import MAX_STATE_PHOTONS, NumberState


def finite_values(value: object) -> np.ndarray:
    """One finite number or a list of them, as an array."""
    try:
        values = np.array(value, ndmin=1)
    except ValueError:
        values = np.array([None])
    if values.dtype.kind not in "iuf" or values.ndim != 1 or not values.size:
        raise InputError(f"must be a number or a list of numbers, not {quoted(value)}")
    if not np.isfinite(values).all():
        raise InputError("must be finite numbers")
    return values.astype(float)


def angles_in_radians(value: object) -> np.ndarray:
    angles = finite_values(value)
    if (largest := np.abs(angles).max()) > 4 * np.pi:
        raise InputError(f"must be in radians, and {largest:g} looks like degrees; use np.radians")
    return angles


def target_of(target: object, mode: int) -> Levels:
    """A model's state at t = 0, or amplitudes in the number basis."""
    if isinstance(target, Model):
        averages.check_covered(system := system_of(target))
        if 1 < system.modes <= mode:
            raise InputError(f"has no mode {mode + 1}; give a model of one mode, or of as many")
        levels = ExactAverage(averages.lab_of(system), 0.0, mode if system.modes > 1 else 0)
        if flaw := averages.why_not_pure(levels):
            raise InputError(f"its state at t = 0 {flaw}; a fidelity needs a pure target")
        return levels
    if hasattr(target, "isket") and (not target.isket or len(target.dims[0]) != 1):  # type: ignore[attr-defined]
        raise InputError("must be a ket of one mode, since a fidelity needs a pure target")
    try:
        amplitudes = np.array(target.full() if hasattr(target, "full") else target)
    except ValueError:
        amplitudes = np.array(None)
    if amplitudes.ndim == 2 and amplitudes.shape[1] == 1:
        amplitudes = amplitudes[:, 0]
    if amplitudes.dtype.kind not in "iufc" or amplitudes.ndim != 1:
        raise InputError(
            "must be a list of amplitudes in the number basis, such as [0, 1] for one photon; "
            f"a QuTiP ket; or a cmm.Model, and not {quoted(target)}"
        )
    amplitudes = np.trim_zeros(amplitudes.astype(complex), "b")
    if not (amplitudes.size and np.isfinite(amplitudes).all()):
        raise InputError("must have finite amplitudes that are not all 0")
    if len(amplitudes) > MAX_STATE_PHOTONS + 1:
        raise InputError(f"has more than {MAX_STATE_PHOTONS:,} photons; give it as a cmm.Model")
    amplitudes /= np.abs(amplitudes).max()
    return averages.fixed(NumberState(amplitudes / np.linalg.norm(amplitudes)))
