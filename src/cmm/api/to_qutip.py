"""Hand a model to QuTiP, for what cmm cannot do."""

from typing import Any

import numpy as np

from cmm.api.qutip_model import QutipModel
from cmm.checks import Count, check_memory, checked
from cmm.errors import warn
from cmm.model.model import Model, system_of


def to_qutip(model: Model, cutoff: int) -> dict[str, Any]:
    """The lab of a model as the arguments of QuTiP's solvers, in the lowest number states.

    `qutip.smesolve(**parts, tlist=times)` then simulates it. The lab has the model's true
    parameters, and its `detuning`, `kerr`, `dephasing` and `phase`. A `delay` and `assumed`
    parameters belong to the filter, so they change no dynamics. A `detuning_spread` differs from
    shot to shot, so it is left out, with a warning. This needs the package qutip.

    Args:
        model: The modes, their Hamiltonian, and what to compute. Its input cannot be `sections`.
        cutoff: The number of levels of each mode. A nonlinear gate needs many, so raise it until
            your result no longer changes.

    Returns:
        A dict. `H` is the Hamiltonian, and `rho0` the state at t = 0, after the `gate`. `sc_ops`
        lists what each detector sees, in the order of a record, and `c_ops` the rest of the loss
        and the noise. `e_ops` holds each observable and each nullifier under its name, and a
        nullifier's square under its name with "^2". An observable that shares such a name is under
        "observable NAME". An operator is a `QobjEvo` if it depends on time, and else a `Qobj`.

    Example:
        >>> import qutip
        >>> mode = cmm.Mode(kappa=1, squeezing_db=3)
        >>> model = cmm.Model(modes=[mode], gate="0.1*Q^3", nullifiers={"N": "P + 0.3*Q^2"})
        >>> parts = cmm.to_qutip(model, cutoff=40)
        >>> round(qutip.variance(parts["e_ops"]["N"], parts["rho0"]), 3)
        0.251
    """
    system, cutoff = system_of(model), checked("cutoff", cutoff, Count(2, 10**5))
    # Exponentiating the gate holds about ten complex matrices at once.
    check_memory(20 * float(cutoff) ** min(2 * system.modes, 60), "lower the cutoff")
    lab = QutipModel(model, cutoff, "CSR")
    if "detuning_spread" in system.sizes:
        warn(
            "detuning_spread is left out, as it differs from shot to shot; draw a detuning for "
            "each shot, and add it times the number operator to H"
        )

    def size(name: str, mode: int) -> float:
        return float(np.ravel(system.sizes[name])[mode]) if name in system.sizes else 0.0

    def plain(operator: Any) -> Any:
        return operator(0) if operator.isconstant else operator

    hamiltonian, (seen, missed) = lab.operator(lab.system.hamiltonian), lab.channels
    for j, a in enumerate(lab.lowering):
        number = a.dag() * a
        hamiltonian += size("detuning", j) * number + size("kerr", j) / 2 * number * (number - 1)
        if rate := size("dephasing", j):
            missed.append(np.sqrt(2 * rate) * number)
    phases = (size("phase", modes[0]) for modes in lab.system.structure.detector_modes)

    operators: dict[str, Any] = {}
    for name, polynomial in system.nullifiers.items():
        nullifier = plain(lab.operator(polynomial))
        operators |= {name: nullifier, f"{name}^2": nullifier * nullifier}
    for name, polynomial in lab.system.observables.items():
        operators[f"observable {name}" if name in operators else name] = plain(
            lab.operator(polynomial)
        )
    return {
        "H": plain(hamiltonian),
        "rho0": lab.state,
        "c_ops": missed,
        "sc_ops": [np.exp(-1j * phase) * jump for phase, jump in zip(phases, seen, strict=True)],
        "e_ops": operators,
    }
