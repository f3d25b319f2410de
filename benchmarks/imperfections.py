"""cmm's lead over the coupled density matrices, at equal accuracy.

    python benchmarks/imperfections.py

The work is ξ of a mild cubic gate, under detuning, dephasing and a phase error together. For each
accuracy, Fock space gets the lowest cutoff in steps of 10 that comes that close to cmm, and a
tolerance no tighter than it needs. cmm keeps its full accuracy. The paper's own gate would need a
cutoff above a thousand. Times are CPU seconds on one thread.
"""

from time import process_time

from measure import Targets
from threadpoolctl import threadpool_limits

from cmm.paper.coupled import CoupledRun, LabSizes
from cmm.paper.imperfections import CUBIC, Case

CASE = Case(CUBIC, 1, LabSizes(detuning=0.05, dephasing=0.005, phase=0.1))


def timed(function):
    start = process_time()
    return function(), process_time() - start


def fock_space(values, accuracy, lowest):
    """The first cutoff that reaches the accuracy, and its time."""
    for cutoff in range(lowest, 160, 10):
        run = CoupledRun(**dict(CASE.run(cutoff)) | {"tolerance": accuracy / 3})
        data, seconds = timed(run.solve)
        if abs(data.to_array().values.ravel() / values - 1).max() <= accuracy:
            return cutoff, seconds
    raise SystemExit(f"Fock space does not come within {accuracy:g} of cmm")


def main():
    CASE.run(10).solve()  # so that no time includes an import
    CASE._replace(lab=LabSizes()).in_cmm()
    (values, error), first = timed(CASE.in_cmm)
    later = min(timed(CASE.in_cmm)[1] for _ in range(5))
    targets, cutoff = Targets(), 30
    targets.add("cmm, the first value", first, "s", note=f"series_error {error:.0e}")
    targets.add("cmm, a later value", later, "s")
    for accuracy in (1e-4, 1e-6):
        cutoff, seconds = fock_space(values, accuracy, cutoff)
        targets.add(f"Fock space, to {accuracy:.0e}", seconds, "s", note=f"cutoff {cutoff}")
        note = f"{seconds / first:.1f} times for the first"
        targets.add(f"cmm's lead at {accuracy:.0e}", seconds / later, "times", note=note)
    targets.show()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
