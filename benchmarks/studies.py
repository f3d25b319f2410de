"""Time exact maps and searches, in normal draws by numpy on the same core.

Run it as `python benchmarks/studies.py`. It exits with 1 if a target is missed.
"""

import sys
import time

import numpy as np

import cmm

GATE = {"z": 1, "kappa_t": 1, "trajectories": 0}
DEVICE = {"t1_us": 28, "z0": 0.33, "squeezing_db": 5.3, "time_us": 1, "trajectories": 0}


def grid(size):
    return {
        "eta": {"start": 0, "stop": 1, "num": size},
        "n_th": {"start": 0, "stop": 0.25, "num": size},
    }


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


# Each work with its points, and the most draws that a point may cost, if there is a target.
WORKS = {
    "an exact 101 × 101 map, with least_eta": (
        lambda: cmm.sweep(**GATE, squeezing_db=7, **grid(101)),
        101**2,
        20_000,
    ),
    "a 21 × 21 map with the best squeezing": (
        lambda: cmm.sweep(**GATE, squeezing_db={"best": [-5, 15]}, **grid(21)),
        21**2,
        1_000_000,
    ),
    "lifetimes over a 21 × 21 map": (lambda: cmm.project(**DEVICE, **grid(21)), 21**2, None),
}


def main():
    cmm.sweep(**GATE, squeezing_db=7, **grid(2))  # loads the libraries, and compiles
    generator = np.random.default_rng(0)
    draw = min(seconds(lambda: generator.normal(size=10**6)) for _ in range(5)) / 10**6
    missed = False
    for name, (work, points, target) in WORKS.items():
        taken = seconds(work)
        draws = taken / points / draw
        missed |= target is not None and draws > target
        aim = f" (target {target:,})" if target else ""
        print(f"{name}: {taken:.2f} s, {draws:,.0f} draws a point{aim}")
    return missed


if __name__ == "__main__":
    sys.exit(main())
