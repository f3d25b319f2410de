"""The exact solver: maps, many nullifiers, a best setting, imperfections and a budget."""

import time
import warnings

import numpy as np
from measure import Targets, alone, cpu, normal_draw

import cmm

GATE = {"z": 1, "kappa_t": 1, "trajectories": 0}
DEVICE = {"t1_us": 28, "z0": 0.33, "squeezing_db": 5.3, "time_us": 1, "trajectories": 0}
CUBIC = {
    "modes": [{"kappa": 1, "squeezing_db": 7}],
    "hamiltonian": "Q^3/3",
    "nullifiers": {"N": "P + Q^2"},
}


def first_call(name, keys):
    """CPU seconds of a first call, tracing included, once the libraries are loaded."""
    cmm.exact(cmm.Model(modes=[{"kappa": 1}], observables={"P": "P"}), 1)
    function, start = getattr(cmm, name), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        function(cmm.Model(**keys), 1, **({"save": 2} if name == "exact" else {}))
    return time.process_time() - start


def main():
    targets, draw = Targets(), normal_draw()
    axes = {"eta": np.linspace(0, 1, 101), "n_th": np.linspace(0, 0.25, 101)}
    each = cpu(lambda: cmm.sweep(**GATE, squeezing_db=7, **axes), 3) / 101**2
    note = f"{1e6 * each:.0f} µs, least_eta included"
    targets.add("One point of a 101 × 101 exact map", each / draw, "draws", most=20_000, note=note)
    model = cmm.Model(**CUBIC)
    targets.add(
        "`exact` for the cubic gate, at 101 times", 1e3 * cpu(lambda: cmm.exact(model, 1)), "ms"
    )
    coarse = {name: values[::5] for name, values in axes.items()}
    best = cpu(lambda: cmm.sweep(**GATE, squeezing_db={"best": [0, 15]}, **coarse), 1)
    targets.add("A 21 × 21 map with one best setting", best, "s")
    lifetimes = cpu(lambda: cmm.project(**DEVICE, **coarse), 1)
    targets.add("A device's lifetimes over a 21 × 21 map", lifetimes, "s")
    many = CUBIC | {"nullifiers": {f"N{k}": f"P + {k / 1000}*Q^2" for k in range(1, 1001)}}
    seconds, peak = alone(first_call, "exact", many)
    targets.add("`exact` for 1000 nullifiers", seconds, "s", note=f"{peak:.0f} MB")

    lab = cmm.Model(**CUBIC, imperfections={"detuning": 0.05, "dephasing": 0.002, "phase": 0.1})
    value = cpu(lambda: cmm.exact(lab, 1, save=2))
    targets.add("Detuning, dephasing and phase together, once traced", value, "s", most=0.1)
    targets.add(
        "A whole budget, tracing included", alone(first_call, "budget", CUBIC)[0], "s", most=1.5
    )
    targets.show()


if __name__ == "__main__":
    main()
