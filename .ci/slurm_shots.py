"""Simulate the data files of slurm-check's experiment, in the working folder."""

from pathlib import Path

import numpy as np

import cmm

mode = cmm.Mode(kappa=1, eta=0.8, squeezing_db=3)
model = cmm.Model(modes=[mode], hamiltonian="Q^3/3", nullifiers={"N": "P + Q^2"})
Path("data/3dB").mkdir(parents=True)
for seed in range(2):
    angles = np.radians([-22, 0, 22, 90])
    shots = cmm.simulate(model, 1, 2000, steps=20, seed=seed, keep_record=True, angles=angles)
    np.savez(
        f"data/3dB/{seed}.npz", trace=shots.current[..., 0], theta=shots.angle, x=shots.outcome
    )
