"""What rates that vary cost in an ensemble, against constant ones."""

import time

import numpy as np
from measure import Targets

import cmm

TIMES = np.linspace(0, 1, 10_000)
RATES = {
    "constant": {"kappa": 1, "eta": 0.8, "n_th": 0.05},
    "smooth": {"kappa": "2*t", "eta": "0.8*cos(t)", "n_th": "0.05*t"},
    "pulsed": {"kappa": "0.2 + 1.6*pulse(0.43215, 1)", "eta": 0.8, "n_th": 0.05},
    "sampled at 10,000 points": {"kappa": "shape(t)", "eta": 0.8, "n_th": 0.05},
}


def model_of(name):
    shape = {"shape": {"times": TIMES, "values": 1 + np.sin(3 * TIMES)}}
    return cmm.Model(
        modes=[RATES[name] | {"squeezing_db": 7}],
        waveforms=shape if "sampled" in name else {},
        hamiltonian="Q^3/3",
        nullifiers={"N": "P + Q^2"},
    )


def seconds(model, trajectories, steps):
    """Of a whole call, with the integration of the rates and the estimate of the step's error."""
    duration = 1 - 1e-9 * np.random.default_rng().random()  # so that no earlier table serves
    start = time.process_time()
    cmm.simulate(model, duration, trajectories, steps=steps, save=2)
    return time.process_time() - start


if __name__ == "__main__":
    targets, models = Targets(), [model_of(name) for name in RATES]
    for trajectories, steps in ((1_000_000, 200), (50_000, 10_000)):
        # In turns, as a shared machine's speed drifts.
        turns = [[seconds(model, trajectories, steps) for model in models] for _ in range(3)]
        constant, *others = np.min(turns, axis=0)
        for name, own in zip(list(RATES)[1:], others, strict=True):
            work = f"{trajectories:,} trajectories of {steps:,} steps, rates {name}, over constant"
            targets.add(work, own / constant, "×", most=1.2, note=f"{own:.2f} s")
    targets.show()
