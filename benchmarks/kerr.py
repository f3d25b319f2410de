"""Kerr at the strength of real devices, which takes the route in the number basis.

    python benchmarks/kerr.py

The device is the paper's, with 1 kHz of Kerr. The gate is Q³/3 at 2.5 dB, on which Kerr acts while
it is driven. With K = 0.02 a runaway tail rules its variance, which is then NaN, and with K = 0.2
it has a value. Times are CPU seconds on one thread. A first call also imports and traces.
"""

import warnings
from functools import partial
from time import process_time

import numpy as np
from measure import Targets, cpu
from threadpoolctl import threadpool_limits

import cmm

DEVICE = {
    "modes": [{"kappa": 1 / 28, "n_th": 0.024, "n_input": 0.024, "squeezing_db": 5.3}],
    "nullifiers": {"N": "P + 0.33*exp(t/56)*Q^2"},
    "imperfections": {"kerr": 2 * np.pi / 1000},
}
STORED = cmm.Model(**DEVICE, gate="0.11*Q^3")
PULSED = cmm.Model(**DEVICE, hamiltonian="0.11/0.04*pulse(0, 0.04)*Q^3")


def gate(kerr):
    return cmm.Model(
        modes=[cmm.Mode(kappa=1, eta=0.8, squeezing_db=2.5)],
        hamiltonian="Q^3/3",
        nullifiers={"N": "P + Q^2"},
        imperfections={"kerr": kerr},
    )


def at_the_end(model, duration, save=2):
    """The seconds of one call, and what it finds."""
    start = process_time()
    end = cmm.exact(model, duration, save=save).isel(time=-1, nullifier=0)
    return process_time() - start, f"ξ = {end.xi_corr:.5f}, error {end.series_error:.0e}"


def main():
    targets = Targets()
    cmm.exact(cmm.Model(**DEVICE | {"imperfections": None}), 1)
    first, found = at_the_end(STORED, 5, save=101)
    targets.add("The device's ξ at 101 times up to 5 µs, the first call", first, "s", note=found)
    targets.add("The same, a later call", cpu(partial(cmm.exact, STORED, 5), 3), "s", most=0.5)
    for duration in (10, 42):
        project = partial(cmm.project, model=STORED, duration=duration)
        note = f"{project().lifetime_corr_exact.item():.4f} µs"
        work = f"Its lifetime, with ξ at 151 times up to {duration} µs"
        targets.add(work, cpu(project, 1), "s", most=3, note=note)
    seconds, found = at_the_end(PULSED, 5, save=101)
    targets.add("Its ξ up to 5 µs, with the gate as a pulse of 40 ns", seconds, "s", note=found)

    at_the_end(gate(1e-9), 1)
    (value, found), (nan, withheld) = (at_the_end(gate(kerr), 1) for kerr in (0.2, 0.02))
    targets.add("The gate with K = 0.2", value, "s", note=found)
    targets.add("The gate with K = 0.02", nan, "s", note=withheld)
    targets.add("A NaN over a value", nan / value, "times", most=1)
    targets.show()


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        main()
