"""Write the example's two simulated scope traces: one shot, and the shot noise."""

from pathlib import Path

import numpy as np

import cmm

HERE = Path(__file__).parent
GAIN, OFFSET = 2e-3, 0.015  # volts per unit of current, and volts

signal = cmm.load_model(HERE / "model.yaml")
vacuum = cmm.Model(modes=[cmm.Mode(kappa=0.5)], observables={"Q": "Q"})
for name, model, duration, seed in (("trace", signal, 2, 1), ("vacuum", vacuum, 16, 2)):
    run = cmm.simulate(model, duration, 1, steps=250 * duration, seed=seed, keep_record=True)
    np.savetxt(
        HERE / f"{name}.csv",
        np.column_stack([1000 * run.bin_start, OFFSET + GAIN * run.current.values.ravel()]),
        fmt=["%.0f", "%.5f"],
        delimiter=",",
        header="# Simulated by cmm, and not measured.\nTime (ns),CH1 (V)",
        comments="",
    )
