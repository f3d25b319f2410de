"""Solve the equations for averages over all records."""

import numpy as np
from scipy.integrate import solve_ivp

from cmm.compiler import kernel
from cmm.compiler.program import Program
from cmm.hierarchy.equations import equations_for
from cmm.hierarchy.readout import Request, check_digits, check_finite
from cmm.hierarchy.structure import structure_of
from cmm.hierarchy.symbols import Numbers
from cmm.model.system import System
from cmm.solvers.timescales import resolving_steps, smooth_time

_TOLERANCE = 1e-12
_LEAST_VARIANCE = 1e-9  # of the terms that cancel in it


def averages(system: System, times: np.ndarray, request: Request) -> dict[str, np.ndarray]:
    """The exact statistics at these increasing times, each shaped (time, ...).

    `expectation` is the observables' mean. `covariance_unc` and `covariance_corr` follow
    `Structure.pairs`.
    """
    structure, numbers = structure_of(system), Numbers(system)
    equations = equations_for(structure, request)
    scalars, duration = equations.scalars.copy(), float(times[-1])

    def run(program: Program, rows: int = 1, **inputs: np.ndarray) -> np.ndarray:
        out = np.empty((rows, len(program.tables.outputs)))
        kernel.evaluate(program.tables, program.pack(numbers.constants | inputs), scalars, out)
        return out

    state = run(equations.start)[0]
    check_finite(state)
    states = np.tile(state, (len(times), 1))
    if duration > 0:
        signals = numbers.hamiltonian
        longest = smooth_time(signals, duration)
        resolving_steps(system, duration, longest)  # refuses a run that would never end
        steady = signals(times[:1]) if signals.constant else None

        # Each piece is solved over s from 0 to 1, so that no tolerance depends on the time unit.
        def rate(s: float, state: np.ndarray, start: float, length: float) -> np.ndarray:
            hamiltonian = steady
            if hamiltonian is None:
                s = min(max(s, 1e-15), 1 - 1e-15)  # sin(t)/t and its like are undefined at an end
                hamiltonian = signals(
                    np.array([start + s * length]), np.array([start + length / 2])
                )
            return run(equations.rate, state=state[None], hamiltonian=hamiltonian)[0] * length

        for start, stop in signals.pieces(duration):
            inside, length = (times > start) & (times <= stop), stop - start
            stops, where = np.unique(
                np.append((times[inside] - start) / length, 1), return_inverse=True
            )
            with np.errstate(all="ignore"):
                solution = solve_ivp(
                    rate,
                    (0, 1),
                    state,
                    "DOP853",
                    stops,
                    args=(start, length),
                    rtol=_TOLERANCE,
                    atol=_TOLERANCE / 100,
                    max_step=longest / length,
                )
            check_finite(solution.y if solution.success else np.array(np.nan))
            states[inside], state = solution.y.T[where[:-1]], solution.y[:, -1]

    out = run(equations.read, len(times), state=states, operators=numbers.operators(times))
    check_finite(out)
    results = {name: out[:, columns] for name, columns in equations.columns.items()}
    uncorrected = results["covariance"]
    corrected = uncorrected - results["covariance_of_means"]
    diagonal = structure.diagonal
    check_digits(
        corrected[:, diagonal], results["scale"] + uncorrected[:, diagonal], _LEAST_VARIANCE
    )
    return results | {"covariance_unc": uncorrected, "covariance_corr": corrected}
