"""Whole states: in a map, in a stack of shots, and against QuTiP on a shared record.

QuTiP follows the same 3000 bins with `smesolve`'s solver and then runs `wigner`. Its cutoff rises
until its Wigner function is within 1e-4 of cmm's for the cubic, and 1e-3 for the quartic, which are
the accuracies that cmm aims at. Only that last run is timed. If the highest cutoff still falls
short, the true ratio is larger than the one shown. All times are CPU times.
"""

from time import process_time

import numpy as np
from measure import Targets, alone, cpu, normal_draw
from threadpoolctl import threadpool_limits

import cmm
from cmm.paper.qutip_trajectories import FockModel

POINTS = {"q": np.linspace(-5, 5, 101), "p": np.linspace(-10, 5, 151)}
# Each cutoff, with the steps in a bin that keep QuTiP stable there.
CUBIC_LADDER = [(40, 1), (60, 1), (80, 1), (100, 1), (120, 2)]
QUARTIC_LADDER = [(20, 1), (30, 1), (40, 2), (50, 4), (60, 6), (80, 12)]


def gate(hamiltonian="Q^3/3", kappa=1, squeezing_db=7):
    mode = cmm.Mode(kappa=kappa, eta=0.8, squeezing_db=squeezing_db)
    return cmm.Model(modes=[mode], hamiltonian=hamiltonian, nullifiers={"N": "P + Q^2"})


def simulated(model, shots, bins):
    run = cmm.simulate(model, 1, shots, steps=bins, save=2, keep_record=True)
    return cmm.Record(run.current, run.dt)


def seconds_for_a_point_of_a_map():
    """Both averages, each with its three figures, and all else that a sweep does for a point."""
    axes = {"eta": np.linspace(0.3, 1, 8), "n_th": np.linspace(0, 0.1, 5)}
    study = {"z": 1, "kappa_t": 1, "squeezing_db": 7, "trajectories": 0}
    metrics = ["negativity", "purity", "fidelity"]
    return cpu(lambda: cmm.sweep(**study, **axes, metrics=metrics), 2) / 40


def against_qutip(model, ladder, accuracy):
    """QuTiP's time over cmm's, and a note of both times and of the error that QuTiP reached."""
    record = simulated(model, 1, 3000)
    ours = cmm.conditional_state(model, record, **POINTS).wigner.squeeze().values
    seconds = cpu(lambda: cmm.conditional_state(model, record, **POINTS))
    for cutoff, parts in ladder:
        fock, step = FockModel(model, cutoff), record.dt / parts
        solver, current = fock.solver(step, "platen"), record.current[0].repeat(parts, axis=0)
        solver.options["store_states"], solver.options["store_final_state"] = False, True
        start = process_time()
        times = step * np.arange(len(current) + 1)
        run = solver.run_from_experiment(fock.state, times, current.T, measurement=True)
        theirs = fock.qutip.wigner(run.final_state, *POINTS.values()).T
        taken, error = process_time() - start, np.abs(theirs - ours).max()
        if error < accuracy:
            break
    note = f"{1e3 * seconds:.0f} ms against {taken:.2g} s at cutoff {cutoff}, off by {error:.1g}"
    return taken / seconds, note


def seconds_for_each_shot(shots, **keywords):
    model = gate()
    record = simulated(model, shots, 70)
    cmm.conditional_state(model, cmm.Record(record.current[:2], record.dt))
    with threadpool_limits(1):
        start = process_time()
        cmm.conditional_state(model, record, **keywords)
        return (process_time() - start) / shots


def main():
    targets, point = Targets(), seconds_for_a_point_of_a_map()
    work = "A cubic's exact average states with three figures, for a point of a map"
    targets.add(work, point / normal_draw(), "draws", most=2_000_000, note=f"{1e3 * point:.0f} ms")

    ratio, note = against_qutip(gate(), CUBIC_LADDER, 1e-4)
    targets.add("A cubic's Wigner function, against QuTiP", ratio, "×", least=100, note=note)
    ratio, note = against_qutip(gate("Q^4/12", 0.5, 2), QUARTIC_LADDER, 1e-3)
    targets.add("A quartic's Wigner function, against QuTiP", ratio, "×", least=10, note=note)

    each = seconds_for_each_shot(1000, **POINTS)
    targets.add("Each shot of 70 bins, with its Wigner function", 1e3 * each, "ms", most=1)
    (_, few), (each, many) = (alone(seconds_for_each_shot, shots) for shots in (1000, 30_000))
    note = f"{many:.0f} MB for 30,000 shots with their records, and {few:.0f} MB for 1000"
    targets.add("Each shot of 70 bins, figures of merit only", 1e3 * each, "ms", most=1, note=note)

    each = cpu(lambda: cmm.simulate(gate(), 1, 50_000, angles=[-0.3, 0, 0.3, 1.5]), 1) / 50_000
    targets.add("Each simulated shot with a final outcome", 1e6 * each, "µs")
    targets.show()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
